"""A vector or a matrix with a value for each stratum, from a table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from epiplume.data.grids import Cell, is_value, read_grids
from epiplume.data.sheet import Sheet, loose, text_of
from epiplume.errors import InputError
from epiplume.model.evaluate import Array
from epiplume.remarks import note, warn


def read_by_stratum(path: Path, column: str | None, labels: Sequence[Sequence[str]]) -> Array:
    """Rows are the first index. Headings are optional; those that are labels set the order."""
    grid = next((grid for grid in read_grids(path, {}) if grid.rows), None)
    if grid is None or len(labels) > 2:
        raise InputError(f"{path} is empty" if grid is None else "a file gives one index or two")
    size, width = len(labels[0]), max(len(cells) for _, cells in grid.rows[-len(labels[0]) :])
    rows = [(line, [*cells, *[None] * width][:width]) for line, cells in grid.rows]
    above, body = rows[:-size], rows[-size:]
    if len(body) < size or sum(any(map(is_value, cells)) for _, cells in above[:-1]):
        raise InputError(f"{path} should have {size} rows of numbers, one for each stratum")
    heading = [text_of(cell) for cell in (grid.rows[len(above) - 1][1] if above else ())]
    names = ([""] * width + heading)[-width:]
    sheet = Sheet(grid.source, names, body, grid.separator, None, (above or body)[-1])
    filled = [j for j in range(width) if any(text_of(cells[j]) for _, cells in body)]
    count = len(labels[1]) if len(labels) == 2 else 1
    columns = [sheet.need(column)] if column else filled[-count:]
    if len(columns) != count or (not column and len(filled) > count + 1):
        raise InputError(f"{path} should have {count} columns of numbers; or name the one to read")
    if (
        above
        and all(is_value(x) for x in heading if x)
        and not _are([names[j] for j in columns], labels[-1])
    ):
        raise InputError(f"{path} has {size + 1} rows of numbers for {size} strata")
    values = np.array([sheet.numbers(j) for j in columns]).T
    if np.isnan(values).any():
        raise sheet.error(body[int(np.isnan(values).any(axis=1).argmax())][0], "a value is missing")
    if filled[0] not in columns:
        values = values[_order([cells[filled[0]] for _, cells in body], labels[0], path)]
    note(f"read {' by '.join(str(len(x)) for x in labels)} values from {path}")
    if len(labels) == 1:
        return values[:, 0]
    return values[:, _order([names[j] for j in columns], labels[1], path)]


def _are(cells: Sequence[Cell], labels: Sequence[str]) -> bool:
    return sorted(loose(text_of(cell)) for cell in cells) == sorted(map(loose, labels))


def _order(cells: Sequence[Cell], labels: Sequence[str], path: Path) -> list[int]:
    found = [loose(text_of(cell)) for cell in cells]
    if _are(cells, labels):
        return [found.index(loose(label)) for label in labels]
    if set(found) & set(map(loose, labels)):
        warn(f"the headings of {path} are not all the index's labels, so their order is used")
    return list(range(len(labels)))
