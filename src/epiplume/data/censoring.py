"""Values that a file gives only as a range, such as the `<5` of a suppressed count."""

import math
import re

import numpy as np

from epiplume.arrays import Array
from epiplume.data.cells import Cell, text_of
from epiplume.data.columns import Column, Numbers
from epiplume.data.sheet import Sheet

_LIMIT = re.compile(r"(<=|>=|<|>|≤|≥) ?([-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?%?)")
_RANGE = re.compile(r"(\d{1,9}) ?(?:-|to) ?(\d{1,9})")


def read_measured(sheet: Sheet, j: int, whole: bool) -> tuple[Array, Array | None]:
    """The values, and the `Series.bounds` if any is censored. `whole` says that they are counts."""
    column = sheet.without_gaps(sheet.columns[j])
    ranges = {} if isinstance(column, Numbers) else _ranges(column.cells, whole)
    if not ranges:
        return sheet.numbers(j), None
    # The limits are read among the other numbers, so that they share a decimal mark.
    cells = [ranges[i][1] if i in ranges else cell for i, cell in enumerate(column.cells)]
    values = sheet.with_column(j, Column(cells, column.codes)).numbers(j)
    limits = np.empty(len(cells))
    limits[column.codes] = values
    ends = np.full((2, len(cells)), np.nan)
    for i, (sign, _) in ranges.items():
        ends[:, i] = _ends(sign, limits[i], whole) if not np.isnan(limits[i]) else np.nan
    bounds = ends[:, column.codes]
    for row in np.flatnonzero(bounds[0] >= bounds[1])[:1]:
        shown = text_of(column[row])
        raise sheet.error(
            sheet.lines[row],
            f"no count is `{shown}`. Correct it, or if it marks a gap, give --missing '{shown}'.",
        )
    return np.where(np.isnan(bounds[0]), values, inside(bounds, whole)), bounds


def _ranges(cells: list[Cell], whole: bool) -> dict[int, tuple[str, str]]:
    """By position: the sign or else the range's start, and the limit."""
    found = {}
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and not cell.isdecimal() and re.search("[-<>≤≥o–]", cell):
            text = text_of(cell)
            if match := _LIMIT.fullmatch(text) or (whole and _RANGE.fullmatch(text)):
                found[i] = match[1].replace("≤", "<=").replace("≥", ">="), match[2]
    return found


def _ends(sign: str, limit: float, whole: bool) -> tuple[float, float]:
    if not whole:
        return (-math.inf, limit) if "<" in sign else (limit, math.inf)
    edge = math.ceil(limit) if sign in ("<", ">=") else math.floor(limit) + 1
    if sign.isdecimal():
        return int(sign), edge
    return (0, edge) if "<" in sign else (max(edge, 0), math.inf)


@np.errstate(invalid="ignore")
def inside(bounds: Array, whole: bool) -> Array:
    """A number in each range, for plots and first guesses."""
    low, high = bounds
    middle = np.floor((low + high - 1) / 2) if whole else (low + high) / 2
    below = np.where(high > 0, high / 2, high - 1)
    return np.asarray(np.select([np.isinf(high), np.isinf(low)], [low, below], middle))
