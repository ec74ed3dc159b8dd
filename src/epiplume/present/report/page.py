"""The `report` command: a survey of the model, laid out as a page."""

import base64
import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np

from epiplume import __version__
from epiplume.commands.base import Command, Request
from epiplume.commands.forecast import Forecast
from epiplume.commands.report import ReportOptions, ReportParts, run_parts
from epiplume.engine import SOLVERS
from epiplume.errors import InputError
from epiplume.expr import graph
from epiplume.files import PathLike, read_bytes, write_whole
from epiplume.io.loading import ModelLike
from epiplume.messages import Messages, collecting, note
from epiplume.model import Model
from epiplume.options import Option, choices
from epiplume.options.shared import Span
from epiplume.present import plots, terminal
from epiplume.present.report import typeset
from epiplume.present.report.diagram import flow_diagram
from epiplume.results import ModelResult, Result, Table, Tables

_MARK = '<meta name="generator" content="epiplume'
_MOST_ROWS = 60
_MOST_EQUATIONS = 40

_SHOWN_ELSEWHERE = re.compile("error budget|give --seed")


class Report(ModelResult):
    """`html` is the whole page, and `findings` the sentences that it leads with."""

    html: str
    findings: tuple[str, ...]

    def usual_tables(self) -> Tables:
        return {"report": lambda: Table({"finding": self.findings})}


_COMMAND = Command(solvers=(*SOLVERS, "master"), defaults={"level": 0.9, "rtol": None})


@_COMMAND
def report(
    model: ModelLike,
    *,
    out: Annotated[
        PathLike | None, Option("FILE", "The HTML file; by default report.html.")
    ] = None,
    **options: Unpack[ReportOptions],
) -> Report:
    """Run all that a model allows, and write one HTML file."""
    if out is not None:
        _check_target(Path(out))
    with collecting(pass_on=True) as heard:
        request = Request(_COMMAND, model, options)
        choices.interval(request["level"])
        loaded, run = request.model, {"seed": request.seed, "level": request["level"]}
        rest = {key: x for key, x in request.given.items() if key not in Span.__annotations__}
        with collecting() as messages:
            found = run_parts(loaded, rest | run)

        heard.warnings += [text for text in messages.warnings if text not in heard.warnings]
    source = os.fspath(model) if isinstance(model, str | os.PathLike) else f"{loaded.name}.plume"
    repeat = _command(source, {**options, **run, "out": "report.html"})
    with collecting():
        html = _render(
            found, Messages([*heard.notes, *messages.notes], heard.warnings), repeat, run
        )
    if out is not None:
        write_whole({Path(out): html.encode(errors="replace")})
        note(f"saved {out}")
    return Report(model=loaded, seed=request.seed, html=html, findings=tuple(found.findings()))


def _check_target(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out names the report's file, such as report.html, not `{path}`")
    if os.path.lexists(path) and _MARK.encode() not in read_bytes(path, 2**30)[:1000]:
        raise InputError(f"{path} exists and is no report, so it is left as it is. Choose another.")


def _command(source: str, options: Mapping[str, Any]) -> str:
    parts = ["epiplume", "report", source]
    for key, value in options.items():
        if isinstance(value, Mapping) and key in ("where", "column"):
            value = [f"{a}={b}" for a, b in value.items()]
        listed = [",".join(choices.split(value))] if key == "free" and value else value
        for item in listed if isinstance(listed, list | tuple) else [listed]:
            if item is True:
                parts.append(f"--{key.replace('_', '-')}")
            elif item is not None and item is not False and key != "cluster":
                plain = isinstance(item, str | int | float | os.PathLike)
                parts += [f"--{key.replace('_', '-')}", str(item) if plain else "FILE"]
    return shlex.join(parts)


def _picture(result: Result, caption: str, kind: str | None = None) -> dict[str, str]:
    """Drawn twice: the panels stand in two columns on a page, and in one on a phone."""
    from epiplume.present.plots.style import in_columns

    found = {"caption": caption}
    for key, columns in ("wide", 2), ("narrow", 1):
        with in_columns(columns):
            svg = plots.image(plots.plot(result, kind=kind), "svg")
        found[key] = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    return found


def _cells(table: Table) -> dict[str, Any]:
    columns = terminal.cells(table.take(slice(_MOST_ROWS)))
    head, *rows = zip(*(texts for texts, _ in columns), strict=True)
    return {
        "head": head,
        "rows": rows,
        "text": [text for _, text in columns],
        "left": max(0, len(table) - _MOST_ROWS),
    }


def _equations(model: Model) -> list[str]:
    rates = [(state, model.rate(state), True) for state in model.states]
    defined = [
        (k, x.value, False)
        for k, x in model.definitions.items()
        if x.value and k not in model.walks
    ]
    short = (x for x in [*rates, *defined][:_MOST_EQUATIONS] if len(graph.walk([x[1]])) < 400)
    return [typeset.equation(*parts) for parts in short]


def _worst_errors(forecast: Forecast) -> Table:
    table = forecast.table("budget")
    rows = [np.flatnonzero(table["variable"] == name) for name in dict.fromkeys(table["variable"])]
    return table.take(
        [own[-1 - np.nan_to_num(table["solver_error"][own])[::-1].argmax()] for own in rows]
    )


def _render(found: ReportParts, messages: Messages, repeat: str, run: Mapping[str, Any]) -> str:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    model, bands = found.forecast.model, found.forecast
    main = bands.table()
    formula = found.stability and found.stability.R0_formula
    loader = FileSystemLoader(Path(__file__).parent)
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    environment.trim_blocks = environment.lstrip_blocks = True
    return environment.get_template("page.html").render(
        found=found,
        model=model,
        version=__version__,
        level=f"{100 * run['level']:.4g}%",
        findings=found.findings(),
        methods=" ".join(found.methods(**run)),
        messages=replace(
            messages, notes=[x for x in messages.notes if not _SHOWN_ELSEWHERE.search(x)]
        ),
        command=repeat,
        diagram=flow_diagram(model),
        equations=(equations := _equations(model)),
        more_equations=len(model.states) + len(model.definitions) - len(equations),
        formula=formula,
        ending=main.take(main["time"] == bands.times[-1]),
        budget=_worst_errors(bands) if isinstance(bands, Forecast) else None,
        cells=_cells,
        picture=_picture,
    )
