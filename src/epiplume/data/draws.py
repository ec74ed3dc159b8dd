"""Draws from a table, such as the draws.csv of an earlier run."""

import os
import re
from pathlib import Path

import numpy as np

from epiplume.arrays import Array
from epiplume.data.grids import Source
from epiplume.data.names import matches
from epiplume.data.options import Reading, warn_of_series_options
from epiplume.data.sheet import Sheet, read_sheet
from epiplume.errors import InputError, closest, listing
from epiplume.messages import note, plural, warn
from epiplume.model import Draws, Model
from epiplume.model.draws import file_columns, sd_column

_BOOKKEEPING = ("", "chain", "draw", "distance", "member", "index")


def read_draws(source: Source, model: Model, reading: Reading) -> Draws:
    """Checked against the model: every column that is kept names one of its inputs."""
    squares = [name for name, item in model.observations.items() if not item.distribution]
    known = [*(k for k, x in model.inputs.items() if not x.follows), *map(sd_column, squares)]
    if isinstance(source, Draws):
        if set(source.columns) <= set(known) and all(
            np.isfinite(x).all() for x in source.columns.values()
        ):
            return _checked(source, model, "the draws")
        source = file_columns(source)
    sheet = _numbered_rows(read_sheet(draws_file(source), [*known, "weight"], reading))
    warn_of_series_options(reading, "--draws")
    places = _places(sheet, model, known)
    weight = sheet.find("weight")
    if weight in places.values():
        weight = None
    weights = None if weight is None else _complete(sheet, weight)
    if weights is not None and weights.min(initial=0) < 0:
        raise sheet.error(sheet.lines[int(weights.argmin())], "a weight cannot be negative")
    used = {weight, *places.values()}
    for j, name in enumerate(sheet.names):
        if j not in used and name.casefold() not in _BOOKKEEPING and not _is_step(model, name):
            guess = closest(name, (other for other in known if other not in places))
            hint = f" Did you mean `{guess}`?" if guess else ""
            warn(f"{sheet.source}: `{name}` is not an input of the model, and is ignored.{hint}")
    if not places and (model.uncertain or weights is None):
        raise InputError(
            f"no column of {sheet.source} names an input of the model. "
            f"It has {listing(sheet.names)}; the model has {listing(model.inputs)}."
        )
    columns = {name: _complete(sheet, j) for name, j in places.items()}
    return _checked(Draws(columns, weights, size=len(sheet.lines)), model, sheet.source)


def draws_file(source: Source) -> Source:
    """The folder of a run stands for its draws."""
    is_folder = isinstance(source, str | os.PathLike) and os.path.isdir(source)
    return Path(source, "draws.csv") if is_folder else source


def _is_step(model: Model, heading: str) -> bool:
    """Of a random walk, though perhaps one that this run does not reach."""
    found = re.fullmatch(r"(.*)([\[,])\d+\]", heading)
    return found is not None and found[1] + "]" * (found[2] == ",") in model.walks


def _numbered_rows(sheet: Sheet) -> Sheet:
    valued = sheet.valued()
    if skipped := list(dict.fromkeys(sheet.lines[~valued].tolist())):
        note(f"{sheet.source}: skipped what has no number, in line {listing(skipped, 6)}")
    return sheet.take(valued)


def _places(sheet: Sheet, model: Model, known: list[str]) -> dict[str, int]:
    places: dict[str, int] = {}
    exact = {name: k for k, name in enumerate(known) if name != "weight"}
    for j, heading in enumerate(sheet.names):
        if heading in exact or _is_step(model, heading):
            found = [exact[heading]] if heading in exact else []
        elif heading == "input weight" or (
            heading == "weight" and "input weight" not in sheet.names
        ):
            found = matches("weight", known)
        else:
            found = [] if heading == "weight" else matches(heading, known)
        if not found and heading in model.states:
            found = matches(f"init {heading}", known)
        if len(found) > 1 or (found and places.setdefault(known[found[0]], j) != j):
            raise InputError(f"{sheet.source}: it is not clear which column is `{known[found[0]]}`")
    return places


def _complete(sheet: Sheet, column: int) -> Array:
    values = sheet.numbers(column)
    if np.isnan(values).any():
        raise sheet.error(
            sheet.lines[int(np.isnan(values).argmax())],
            f"`{sheet.names[column]}` has no value. Fill it in, or remove the row.",
        )
    return values


def _checked(draws: Draws, model: Model, source: str) -> Draws:
    if not len(draws):
        raise InputError(f"there are no draws in {source}")
    if draws.weights is not None:
        if not draws.weights.any():
            raise InputError(f"all the weights in {source} are 0")
        draws = draws.take(draws.weights > 0)
    if draws.weights is not None:
        weights = draws.weights / draws.weights.max()
        equal = weights.min() == 1
        draws = Draws(draws.columns, None if equal else weights / weights.sum(), size=len(draws))
    note(f"{plural(len(draws), 'draw')} of {listing(draws.columns) or 'nothing'} from {source}")
    if draws.weights is not None and draws.effective_size < 100:
        warn(
            f"the weights leave an effective sample size of {draws.effective_size:.3g}, "
            "too few for intervals to be trusted"
        )
    return draws
