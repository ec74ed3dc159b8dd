"""The `report` command: a survey of the model, laid out as a page."""

import base64
import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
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
from epiplume.present import plots
from epiplume.present.report import tables, typeset
from epiplume.present.report.diagram import flow_diagram
from epiplume.present.report.prose import Folders, distinct, sentence
from epiplume.results import ModelResult, Result, Table, Tables

_MARK = '<meta name="generator" content="epiplume'
_MOST_EQUATIONS = 40

_SHOWN_ELSEWHERE = re.compile("error budget|give --seed|from the draws$|^R0 is for")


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
    data = request["data"] if isinstance(request["data"], list | tuple) else [request["data"]]
    folders = Folders(loaded, [source, request["draws"], *data])
    words = _command(source, {**options, **run, "out": "report.html"})
    with collecting():
        said = Messages([*heard.notes, *messages.notes], distinct(heard.warnings))
        html = _render(found, said, words, run, folders)
    if out is not None:
        write_whole({Path(out): html.encode(errors="replace")})
        note(f"saved {out}")
    return Report(model=loaded, seed=request.seed, html=html, findings=tuple(found.findings()))


def _check_target(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out names the report's file, such as report.html, not `{path}`")
    if os.path.lexists(path) and _MARK.encode() not in read_bytes(path, 2**30)[:1000]:
        raise InputError(f"{path} exists and is no report, so it is left as it is. Choose another.")


def _command(source: str, options: Mapping[str, Any]) -> list[str]:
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
    return parts


def _picture(result: Result, caption: str, kind: str | None = None) -> dict[str, str]:
    """Drawn twice: the panels stand in two columns on a page, and in one on a phone."""
    from epiplume.present.plots.style import in_columns

    found = {"caption": caption}
    for key, columns in ("wide", 2), ("narrow", 1):
        with in_columns(columns):
            figure = plots.plot(result, kind=kind)
        if kind is None:  # its title is the model's, which the page has
            figure.suptitle("").set_visible(False)
        svg = plots.image(figure, "svg")
        found[key] = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    return found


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
    worst = table.take(
        [own[-1 - np.nan_to_num(table["solver_error"][own])[::-1].argmax()] for own in rows]
    )
    errors = {
        k.replace("_", " "): [float(f"{x:.2g}") for x in worst[k]]
        for k in ("solver_error", "sampling_error")
    }
    times = map(forecast.model.axis.show, worst["time"])
    return Table({"variable": worst["variable"], "time": times, **errors, "width": worst["width"]})


def _render(
    found: ReportParts,
    messages: Messages,
    words: list[str],
    run: Mapping[str, Any],
    folders: Folders,
) -> str:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    model, bands = found.forecast.model, found.forecast
    main = bands.table()
    formula = found.stability and found.stability.R0_formula
    loader = FileSystemLoader(Path(__file__).parent)
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, finalize=folders.hidden
    )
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
        command=shlex.join(shown := [str(folders.hidden(x)) for x in words]),
        moved=shown != words or folders.hidden(model.text) != model.text,
        sentence=partial(
            sentence,
            names={
                *model.inputs,
                *model.states,
                *model.definitions,
                *model.outcomes,
                *model.observations,
            },
        ),
        diagram=flow_diagram(model),
        equations=(equations := _equations(model)),
        more_equations=len(model.states) + len(model.definitions) - len(equations),
        formula=formula,
        ending=main.take(main["time"] == bands.times[-1]),
        budget=_worst_errors(bands) if isinstance(bands, Forecast) else None,
        cells=tables.cells,
        picture=_picture,
    )
