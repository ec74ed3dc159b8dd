"""A vector or a matrix with a value for each stratum, from a table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from epiplume.arrays import Array
from epiplume.data.grids import Cell, Grid, is_value, read_grids
from epiplume.data.options import Reading
from epiplume.data.sheet import SUMMARY, Sheet, loose, text_of
from epiplume.errors import InputError
from epiplume.messages import note, warn

Labels = Sequence[str]


def read_by_stratum(
    path: Path, column: str | None, labels: Sequence[Labels], reading: Reading
) -> Array:
    """Rows are the first index. Headings are optional; those that are labels set the order."""
    grid = next((grid for grid in read_grids(path, reading) if grid.rows), None)
    if grid is None or len(labels) > 2:
        raise InputError(f"{path} is empty" if grid is None else "a file gives one index or two")
    sheet, across = _last_rows(grid, labels[0]), labels[1] if len(labels) == 2 else None
    filled = [j for j in range(len(sheet.names)) if any(sheet.texts(j))]
    columns = _columns(sheet, filled, column, across)
    sides = [sheet.texts(j) for j in filled if j not in columns]
    side = next((x for x in sides if _are(x, labels[0])), sides[0] if sides else [])
    heads = [sheet.names[j] for j in columns]
    # Numbers above the table are one row too many, unless they are known to be headings.
    known = column or _are(heads, labels[-1]) or heads == side
    if any(map(is_value, heads)) and not known:
        raise InputError(
            f"{path} has {len(sheet.rows) + 1} rows of numbers for {len(sheet.rows)} strata. "
            "Remove the extra row; or if the first is a heading, name the column to read."
        )
    values = np.array([sheet.numbers(j) for j in columns]).T
    if (gaps := np.isnan(values).any(axis=1)).any():
        raise sheet.error(sheet.rows[gaps.argmax()][0], "a value is missing. Fill it in.")
    note(f"read {' by '.join(str(len(x)) for x in labels)} values from {path}")
    values = values[_order(side, labels[0], path)]
    return values[:, _order(heads, across, path)] if across else values[:, 0]


def _last_rows(grid: Grid, labels: Labels) -> Sheet:
    """A row for each stratum, above any totals and footnotes and below any headings."""
    rows, size = list(grid.rows), len(labels)
    while rows and (not any(map(is_value, rows[-1][1])) or _is_total(rows[-1][1][0], labels)):
        rows.pop()
    above, body = rows[:-size], rows[-size:]
    if len(body) < size or any(any(map(is_value, cells)) for _, cells in above[:-1]):
        raise InputError(f"{grid.source} should have {size} rows of numbers, one for each stratum")
    width = max(len(cells) for _, cells in body)
    body = [(line, [*cells, *[None] * width][:width]) for line, cells in body]
    # R writes no name above its row names, so a short heading belongs on the right.
    heading = [text_of(cell) for cell in above[-1][1]] if above else []
    names = ([""] * (width - len(heading)) + heading)[:width]
    return Sheet(grid.source, names, body, grid.separator, None, (above or body)[-1])


def _columns(sheet: Sheet, filled: list[int], name: str | None, across: Labels | None) -> list[int]:
    """Those with the values: by their headings, or else all but the one with the row names."""
    count = len(across) if across else 1
    if name and count == 1:
        return [sheet.need(name)]
    if name:
        raise InputError("a matrix is read whole. Leave out the name of the column.")
    if across:
        wanted = set(map(loose, across))
        named = [j for j in filled if loose(sheet.names[j]) in wanted]
        if _are([sheet.names[j] for j in named], across):
            return named
        filled = [j for j in filled if not _is_total(sheet.names[j], across)]
    if len(filled) == count or (len(filled) == count + 1 and _names_rows(sheet, filled[0])):
        return filled[-count:]
    raise InputError(
        f"{sheet.source} should have {count} columns of numbers, and at most one of row names"
        if across
        else f"{sheet.source} has several columns. Name the one to read, after the file's name."
    )


def _names_rows(sheet: Sheet, column: int) -> bool:
    """Text, row numbers or ascending ages. Other numbers are data."""
    texts = sheet.texts(column)
    if not all(text.isdecimal() for text in texts):
        return not all(map(is_value, texts))
    numbers = np.array(texts, float)
    return bool((np.diff(numbers) > 0).all() or (np.diff(np.sort(numbers)) == 1).all())


def _is_total(cell: Cell, labels: Labels) -> bool:
    text = text_of(cell)
    return bool(SUMMARY.fullmatch(text)) and loose(text) not in map(loose, labels)


def _are(texts: Sequence[str], labels: Labels) -> bool:
    return sorted(map(loose, texts)) == sorted(map(loose, labels))


def _order(texts: Sequence[str], labels: Labels, path: Path) -> list[int]:
    found = [loose(text) for text in texts]
    if _are(texts, labels):
        return [found.index(loose(label)) for label in labels]
    if set(found) & set(map(loose, labels)):
        warn(f"the headings of {path} are not all the index's labels, so their order is used")
    return list(range(len(labels)))
