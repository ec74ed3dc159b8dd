"""A library function as a command: its keywords become options, and its result is printed."""

import inspect
import shutil
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

import epiplume
from epiplume.cli.help import GroupedOptions
from epiplume.cli.options import OUTPUT, click_option
from epiplume.cli.progress import showing_progress
from epiplume.commands.base import declared_options
from epiplume.data.options import flag
from epiplume.errors import InputError, listing
from epiplume.io.loading import gallery_table
from epiplume.messages import note, warn
from epiplume.options import Option
from epiplume.options.docstrings import summary
from epiplume.present import formats, terminal
from epiplume.results import Table

_OUTPUTS = {
    "check": ("format", "table", "out", "quiet"),
    "report": ("format", "quiet"),
    "models": ("format", "quiet"),
    "convert": ("quiet",),
    "explore": ("quiet",),
}


def make_command(name: str) -> click.Command:
    function = getattr(epiplume, name)
    declared = getattr(function, "declaration", None)
    own = declared.options if declared else declared_options(function)
    options = own | {key: OUTPUT[key] for key in _OUTPUTS.get(name, OUTPUT) if key not in own}
    # A flag that has no effect stays, so that no script breaks, but is not offered.
    hidden = "cluster" if declared and not declared.cluster else ""
    flags = [click_option(key, option, key == hidden) for key, option in options.items()]
    text = summary(function)
    make = partial(GroupedOptions, name, help=text)
    if name == "models":
        return make(params=[*flags], callback=lambda format, quiet: _print(gallery_table(), format))
    if name == "convert":
        files = [click.Argument(["model"]), click.Argument(["file"], required=False)]
        out = click_option("out", Option("FILE", "The same as giving FILE after the model."))
        return make(params=[*files, out, *flags], callback=_convert)
    subject = next(iter(inspect.signature(function).parameters))
    metavar = {"models": "MODEL...", "model": "MODEL"}.get(subject, "FILE")
    several = subject == "models"

    def run(model: Any, **given: Any) -> None:
        given = {key: x for key, x in given.items() if x is not None and x is not False and x != ()}
        if len(given.get("data", ())) == 1:
            given["data"] = given["data"][0]
        _run(function, model if several else (model,), given)

    argument = click.Argument(["model"], nargs=-1 if several else 1, required=True, metavar=metavar)
    if metavar != "FILE":
        text += "\n\nMODEL is a model file, or a name from `epiplume models`."
    return make(params=[argument, *flags], callback=run, help=text)


def _convert(model: str, file: str | None, out: str | None, quiet: bool, **options: Any) -> None:
    text = epiplume.convert(model, file or out, **options)
    if not (file or out):
        sys.stdout.write(text)


def _run(function: Any, models: Sequence[str], given: dict[str, Any]) -> None:
    own = {key: x for key, x in given.items() if key in function.declaration.options}
    if function.__name__ == "report":  # which writes its own file, and always one
        own["out"] = given.pop("out", "report.html")
    _check_destinations(function.__name__, given)
    with showing_progress(not given.get("quiet")):
        result = function(*models, **own)
        for_people = "table" not in given and given.get("format", "table") == "table"
        table = result.view() if for_people else result.table(given.get("table"))
    heading = [] if "table" in given else result.heading()
    try:
        _print(
            table,
            given.get("format"),
            heading,
            "at" not in given,
            "at" in function.declaration.options,
        )
    finally:  # files are wanted even if the reader of the table has gone, as `head` does
        if "out" in given:
            epiplume.save(result, given["out"], [given["table"]] if "table" in given else [])
            note(f"saved in {given['out']}")
        if "plot" in given:
            epiplume.plot(result, given["plot"], kind=given.get("kind"))
            note(f"saved {given['plot']}")


def _check_destinations(name: str, given: dict[str, Any]) -> None:
    """Before the work, which may be long."""
    if "plot" in given:
        from epiplume.present.plots import format_of

        format_of(Path(given["plot"]))
    elif "kind" in given:
        raise InputError("--kind says which plot --plot draws; give --plot FILE too")
    if name == "forecast" and given.get("table") != "hub":
        from epiplume.ensemble.hub import HubOptions

        if unused := [flag(key) for key in HubOptions.__annotations__ if key in given]:
            warn(f"{listing(unused)} has no effect without --table hub")
    if "out" in given:
        from epiplume.present.saving import check_folder

        check_folder(Path(given["out"]), [f"{name}.csv", f"{name}.png"])


def _print(
    table: Table,
    format: str | None,
    heading: Sequence[str] = (),
    thin: bool = False,
    has_at: bool = False,
) -> None:
    if format == "csv":
        formats.write_csv(table, sys.stdout)
    elif format == "json":
        formats.write_json(table, sys.stdout)
    else:
        width, height = shutil.get_terminal_size()
        print(terminal.render(table, heading, max(width, 30), height - 4, thin, has_at))
    sys.stdout.flush()
