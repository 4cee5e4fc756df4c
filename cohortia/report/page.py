"""The report: one HTML file that needs no other, runs no script, and prints well."""

from __future__ import annotations

import base64
import io
import shlex
from typing import TYPE_CHECKING, Any

import jinja2
import matplotlib

from cohortia.equations import equations
from cohortia.library import bundled
from cohortia.report import tables
from comparison import bias
from comparison.rounding import figures, percent
from comparison.settings import Request
from comparison.verdict import Evidence

if TYPE_CHECKING:
    from cohortia.comparing import Comparison

_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader("cohortia.report", ""),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(result: Comparison, evidence: Evidence) -> str:
    solutions = evidence.solutions
    kinds = ["error", "trajectories", "bias"]
    kinds += ["flows"] * bool(solutions.watch.of_kind("flow")) + ["distributions"] * bool(evidence.top.distances)
    return _PAGES.get_template("report.html").render(
        result=result,
        life=result.model.life,
        findings=tables.findings(evidence),
        ladder=tables.ladder(evidence),
        biases=tables.biases(evidence),
        distances=tables.distances(evidence),
        methods=tables.methods(evidence),
        images={kind: _image(result, kind) for kind in kinds},
        sections=equations(result.model),
        top=figures(evidence.top.volume, 6),
        limit=solutions.method,
        margin=percent(evidence.margin),
        false_alarms=percent(bias.FALSE_ALARMS),
        command=_command(result),
    )


def _image(result: Comparison, kind: str) -> str:
    """As a separate image, so that nothing in it can reach the page."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "cohortia"}):
        result.plot(kind).savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _command(result: Comparison) -> str:
    """What repeats the comparison, with the model that the report holds saved as model.toml."""
    model, usual = result.model, vars(Request())
    shipped = model.origin in bundled() and type(model).from_file(bundled()[model.origin]).spec == model.spec
    words = ["cohortia", "compare", model.origin if shipped else "model.toml"]
    for name, value in result.settings.items():
        flag = "--" + name.replace("_", "-").replace("limits", "limit")
        if isinstance(value, dict):
            words += [word for key, item in value.items() for word in (flag, f"{key}={_typed(item)}")]
        elif value != usual[name]:
            words += [flag, _typed(value)]
    return shlex.join(words)


def _typed(value: Any) -> str:
    return ",".join(map(_typed, value)) if isinstance(value, list) else str(value).removesuffix(".0")
