"""Declared options as flags, and the options that only the command line has."""

from contextlib import suppress
from functools import partial
from typing import Any, get_args

import click

from epiplume.errors import InputError, listing
from epiplume.options import Option


class _Count(click.ParamType):  # type: ignore[type-arg]
    """A whole number, also as 1e6 or 1_000_000."""

    name = "whole number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        with suppress(ValueError):
            if float(value).is_integer():
                return int(value) if str(value).isdecimal() else int(float(value))
        raise click.BadParameter(f"`{value}` is not a whole number.", ctx, param)


class _Number(click.ParamType):  # type: ignore[type-arg]
    """Also a fraction, as in --step 1/7."""

    name = "number"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        top, slash, bottom = str(value).partition("/")
        with suppress(ValueError, ZeroDivisionError):
            return float(top) / float(bottom if slash else 1)
        raise click.BadParameter(f"`{value}` is not a number.", ctx, param)


OUTPUT = {
    "format": Option("NAME", "table (default), csv or json."),
    "table": Option("NAME", "Print another of the result's tables instead of the main one."),
    "plot": Option("FILE", "Save a plot as .png, .svg or .pdf."),
    "kind": Option("NAME", "Which plot --plot draws."),
    "out": Option("DIR", "Save the tables, plots, draws and a record of the run here."),
    "quiet": Option("", "No notes and no progress bar. Warnings still show."),
}


def click_option(name: str, option: Option, hidden: bool = False) -> click.Option:
    """The default is only shown: an option that is left out is not passed to the function."""
    flag = [f"--{name.replace('_', '-')}", *option.also.split(), name]
    if not option.metavar:
        return click.Option(flag, is_flag=True, help=option.help)
    text = option.help + " Repeatable." * option.repeatable
    text += "" if option.default is None else f" Default: {option.default}."
    takes = set(get_args(option.type) or [option.type]) - {type(None)}
    kind: Any = _Count() if takes == {int} else _Number() if takes == {float} else str
    kind = click.Choice(["table", "csv", "json"]) if name == "format" else kind
    shown: Any = {"metavar": option.metavar, "help": text, "hidden": hidden}
    return click.Option(flag, type=kind, multiple=True, callback=partial(_joined, option), **shown)


def _joined(option: Option, context: click.Context, flag: click.Parameter, values: Any) -> Any:
    """Lists add up. Any other option that is given twice would lose one of its values."""
    if option.repeatable or not values:
        return values or None
    if "," in option.metavar:
        return ",".join(values)
    if len(set(values)) > 1:
        raise InputError(f"{flag.opts[0]} takes one value, but is given as {listing(values)}")
    return values[0]
