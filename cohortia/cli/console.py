"""What commands say on standard error, and their exit statuses."""

from __future__ import annotations

import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

DISAGREE, BAD_INPUT, INCONCLUSIVE, FAILED, INTERRUPTED = 1, 2, 3, 4, 130
_LOG_SECONDS = 10
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

Progress = Callable[[str, int, int | None], None]


def printable(text: str) -> str:
    """A user's text, without the characters that a terminal would obey."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}")


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Gives a `progress(label, done, total)`: a bar on a terminal, and an occasional line in a log."""
    if not sys.stderr.isatty():
        yield _logger()
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as shown:
        task = shown.add_task("starting (the first run compiles)", total=None)

        def update(label: str, done: int, total: int | None) -> None:
            shown.tasks[0].total = total  # `update` takes None to mean no change
            shown.update(task, description=printable(label), completed=done)

        yield update


def _logger() -> Progress:
    last = time.monotonic()

    def update(label: str, done: int, total: int | None) -> None:
        nonlocal last
        if time.monotonic() - last >= _LOG_SECONDS:
            last = time.monotonic()
            say(f"{label}: {done} of {total}" if total else label)

    return update
