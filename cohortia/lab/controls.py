"""Choosing a model, and changing its numbers."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import solara

from cohortia.library import bundled

NOTCHES = 100  # of a parameter's slider, which reaches twice the value in the model's file


@solara.component
def ModelPicker(source: str, on_source: Callable[[str], None]) -> None:
    browsing, set_browsing = solara.use_state(False)

    def opened(path: Path) -> None:
        set_browsing(False)
        on_source(str(path))

    solara.Select("Model", list(dict.fromkeys([source, *bundled()])), value=source, on_value=on_source)
    with solara.Row():
        solara.Button("Open a file", on_click=lambda: set_browsing(not browsing), outlined=True, small=True)
        solara.Button("Reload", on_click=lambda: on_source(source), outlined=True, small=True)
    if browsing:
        solara.FileBrowser(Path.cwd(), on_file_open=opened, filter=_worth_showing)


def _worth_showing(path: Path) -> bool:
    return not path.name.startswith(".") and (path.suffix.lower() == ".toml" or path.is_dir())


@solara.component
def TextBox(label: str, text: str, on_text: Callable[[str], None], width: int) -> None:
    """Leaves unfinished typing to the browser. Solara's own box wipes it whenever the page is drawn again."""
    box = solara.v.TextField(label=label, value=text, hide_details=True, style_=f"flex: 0 0 {width}px")
    solara.v.use_event(box, "change", lambda _widget, _event, entered: on_text(entered))


@solara.component
def Number(name: str, written: float, text: str, on_text: Callable[[str], None]) -> None:
    """A slider about the value that the file gives, and a box that takes any other."""
    reach = 2 * written or 1.0
    try:
        notch = round(min(max(float(text) / reach, 0), 1) * NOTCHES)
    except ValueError:
        notch = NOTCHES // 2

    def slid(to: int) -> None:
        if to != notch:
            on_text(f"{reach * to / NOTCHES:.6g}")

    with solara.Row(gap="8px", style="align-items: center"):
        TextBox(name, text, on_text, 96)
        solara.v.Slider(v_model=notch, on_v_model=slid, min=0, max=NOTCHES, hide_details=True, class_="lab-number")
