"""A vector or a matrix with a value for each stratum, from a table."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from epiplume.arrays import Array
from epiplume.data.cells import Cell, is_value, text_of
from epiplume.data.columns import body_of
from epiplume.data.conditions import condition_of, suggest_where, written
from epiplume.data.grids import read_grids
from epiplume.data.headers import find_header
from epiplume.data.labels import Labelled, Labels, find_strata, rows_by_stratum
from epiplume.data.layouts import select
from epiplume.data.names import label_key, loose
from epiplume.data.options import Reading, flag, pairs
from epiplume.data.raw import Grid
from epiplume.data.sheet import SUMMARY, Sheet, sheet_of, under_header
from epiplume.errors import InputError, listing
from epiplume.messages import note, warn

_OF_SERIES = "time_column", "weeks", "period_label", "cumulative", "count", "skip_negative"


def read_by_stratum(
    path: Path, column: str | None, labels: Sequence[Labels], reading: Reading
) -> Array:
    """From a long table with a column of labels for each index, or else from a block of numbers."""
    grid = next((grid for grid in read_grids(path, reading) if grid.rows), None)
    if grid is None:
        raise InputError(f"{path} is empty")
    warn(*grid.warnings)
    if idle := [flag(name) for name in _OF_SERIES if reading.get(name)]:
        warn(f"{listing(idle)} has no effect on {path}, since `read` takes no times")
    spelt = pairs(reading.get("column"), "--column", "LABEL=SPELLING")
    sheet = _with_header(grid, column, labels, reading)
    if sheet and (values := _from_long(sheet, column, labels, spelt, bool(reading.get("sum")))):
        found = np.reshape(values, [len(x) for x in labels])
    elif len(labels) > 2 or reading.get("sum"):
        raise InputError(f"{path} should have a column of labels for each index, and one of values")
    else:
        labels = [[spelt.get(x, x) for x in own] for own in labels]
        found = _from_block(_chosen(grid, sheet, reading), column, labels, reading)
    note(f"read {' by '.join(str(len(x)) for x in labels)} values from {path}")
    return found


def _with_header(
    grid: Grid, column: str | None, labels: Sequence[Labels], reading: Reading
) -> Sheet | None:
    """The rows that `where` leaves, if the table may be a long one."""
    asked = any(reading.get(x) for x in ("where", "sum", "fill_down"))
    # A block has a row for each stratum, and a vector without a named column is a block.
    long = (grid.bulk or len(grid.rows) > len(labels[0]) + 1) and (column or len(labels) > 1)
    if not (asked or long or len(labels) > 2):
        return None
    try:
        at = 0 if grid.headed else find_header(grid, {loose(column or "value")})
        sheet = under_header(grid, at, reading)
    except InputError:
        if asked:
            raise
        return None
    return select(sheet, reading.get("where"), reading.get("date_order"))


def _from_long(
    sheet: Sheet, column: str | None, labels: Sequence[Labels], spelt: dict[str, str], add: bool
) -> list[float] | None:
    value = sheet.need(column) if column else None
    free = [j for j in range(len(sheet.names)) if j != value]
    columns = find_strata(sheet, labels, {}, free, spelt)
    if not columns or any(item.found < len(item.labels) for item in columns):
        if columns and len(columns) > 1 and not all(map(is_value, labels[0])):
            _raise_for_absent_label(sheet, columns)
        return None
    free = [j for j in free if j not in (item.j for item in columns)]
    if len(labels) > 1 and len(sheet) <= len(labels[0]) < math.prod(map(len, labels)):
        return None  # a block whose numbers happen to be the labels
    if value is None:
        numeric = [j for j in free if sheet.names[j] and sheet.columns[j].valued().any()]
        if len(numeric) != 1:
            names = listing(sheet.names[j] for j in numeric) or "none of numbers"
            raise InputError(
                f"{sheet.source} has several columns ({names}). "
                "Name the one to read, after the file's name."
            )
        value = numeric[0]
    for item in columns:
        item.say_what_is_left_out()
    if len(columns) > 1:
        order = ", then ".join(f"`{sheet.names[item.j]}`" for item in columns)
        note(f"{sheet.source}: the indices are {order}")
    return _by_stratum(sheet, value, columns, [j for j in free if j != value], add)


def _raise_for_absent_label(sheet: Sheet, columns: list[Labelled]) -> None:
    for item in columns:
        for label in (x for k, x in enumerate(item.labels) if k not in item.places):
            raise InputError(f"{sheet.source}: {item.lacks(label)}")


def _by_stratum(
    sheet: Sheet, value: int, columns: list[Labelled], others: list[int], add: bool
) -> list[float]:
    rows, found = rows_by_stratum(columns), []
    used = np.all([item.of_rows() >= 0 for item in columns], axis=0)
    numbers = np.full(len(sheet), np.nan)
    numbers[used] = sheet.take(used).numbers(value)
    for key in product(*(item.labels for item in columns)):
        if key not in rows:
            raise InputError(f"{sheet.source} has no row for {listing(key)}. Add it, if only as 0.")
        own = rows[key]
        if len(own) > 1 and not add:
            advice = suggest_where(sheet, own, np.flatnonzero(used), others) or "--where"
            advice = re.sub(r"--where(?: '(.*?)'(?= \(it))?", r'where = "\1"', advice, count=1)
            raise sheet.error(
                sheet.lines[own[1]],
                f"{len(own)} rows are for {listing(key)}. Choose with {advice}, "
                "or add them up with sum = 1.",
            )
        for row in own[np.isnan(numbers[own])][:1]:
            raise sheet.error(sheet.lines[row], "a value is missing. Fill it in.")
        found.append(float(numbers[own].sum()))
    return found


def _chosen(grid: Grid, sheet: Sheet | None, reading: Reading) -> Grid:
    """The block that `where` leaves, without the columns that chose it."""
    if sheet is None or not reading.get("where"):
        return replace(grid, rows=list(grid.all_rows()))
    conditions = [condition_of(x, sheet.names) for x in written(reading.get("where"))]
    fixed = {sheet.need(x.column) for x in conditions if x.sign == "="}
    kept = [j for j in range(len(sheet.names)) if j not in fixed or len(sheet.columns[j].cells) > 1]
    rows = [sheet.header, *sheet.rows]
    return replace(grid, rows=[(line, [cells[j] for j in kept]) for line, cells in rows])


def _from_block(
    grid: Grid, column: str | None, labels: Sequence[Labels], reading: Reading
) -> Array:
    """Rows are the first index. Headings are optional; those that are labels set the order."""
    path, across = grid.source, labels[1] if len(labels) == 2 else None
    sheet = _last_rows(grid, labels[0], reading)
    filled = [j for j, x in enumerate(sheet.columns) if any(map(text_of, x.cells))]
    columns = _columns(sheet, filled, column, across)
    sides = [sheet.texts(j) for j in filled if j not in columns]
    side = next((x for x in sides if _are(x, labels[0])), sides[0] if sides else [])
    heads = [sheet.names[j] for j in columns]
    # Numbers above the table are one row too many, unless they are known to be headings.
    known = column or _are(heads, labels[-1]) or heads == side
    if any(map(is_value, heads)) and not known:
        raise InputError(
            f"{path} has {len(sheet) + 1} rows of numbers for {len(sheet)} strata. "
            "Remove the extra row; or if the first is a heading, name the column to read."
        )
    values = np.array([sheet.numbers(j) for j in columns]).T
    if (gaps := np.isnan(values).any(axis=1)).any():
        raise sheet.error(sheet.lines[gaps.argmax()], "a value is missing. Fill it in.")
    values = values[_order(side, labels[0], path)]
    return values[:, _order(heads, across, path)] if across else values[:, 0]


def _last_rows(grid: Grid, labels: Labels, reading: Reading) -> Sheet:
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
    return sheet_of(grid, ((above or body)[-1][0], [*names]), body_of(body), reading)


def _key(label: str) -> str:
    return label_key(loose(label))


def _columns(sheet: Sheet, filled: list[int], name: str | None, across: Labels | None) -> list[int]:
    """Those with the values: by their headings, or else all but the one with the row names."""
    count = len(across) if across else 1
    if name and count == 1:
        return [sheet.need(name)]
    if name:
        raise InputError("a matrix is read whole. Leave out the name of the column.")
    if across:
        wanted = set(map(_key, across))
        named = [j for j in filled if _key(sheet.names[j]) in wanted]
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
    return bool(SUMMARY.fullmatch(text)) and _key(text) not in map(_key, labels)


def _are(texts: Sequence[str], labels: Labels) -> bool:
    return sorted(map(_key, texts)) == sorted(map(_key, labels))


def _order(texts: Sequence[str], labels: Labels, path: str) -> list[int]:
    if sorted(texts) == sorted(labels):
        return [texts.index(label) for label in labels]
    found = [_key(text) for text in texts]
    if _are(texts, labels):
        return [found.index(_key(label)) for label in labels]
    if set(found) & set(map(_key, labels)):
        warn(f"the headings of {path} are not all the index's labels, so their order is used")
    return list(range(len(labels)))
