"""Which column of a sheet has the times, or which columns have their parts."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from epiplume.data.cells import Cell, is_time, spelling, text_of
from epiplume.data.columns import Column, Index, combinations
from epiplume.data.dates import month_named, read_year_and_part
from epiplume.data.names import loose
from epiplume.data.numbers import read_number
from epiplume.data.sheet import Sheet
from epiplume.errors import InputError, listing
from epiplume.model import TimeAxis

UNITS = ("day", "week", "month", "year", "hour")
TIME_NAMES = ("time", "t", "date", *UNITS, *(f"{unit}s" for unit in UNITS))

# In English, Spanish, Portuguese, French, German and Italian.
_WORDS = {
    "week": r"week(?!ly|day)|semana\b|semaine|woche\b|settimana\b|\b(wk|kw|ew|epiwk|yearwk)\b",
    "month": r"month(?!ly)|monat\b|\b(mes|mês|mois|mese|yyyymm)\b",
    "year": r"year(?!ly)|jahr\b|\b(yr|año|ano|anio|année|annee|anno)\b",
    "day": r"^(day|día|dia|jour|tag|giorno)$",
}
_EDGES = {
    "start": r"\b(week|period|month)?(start(s|ing)?|begin(s|ning)?|commencing|week of|w/c)\b",
    "end": r"\b(week|period|month)?(end(s|ing|ed)?|w/e)\b",
}
_RANGES = {"year": (1000, 2999), "week": (1, 53), "month": (1, 12), "day": (1, 31)}


def _first_said(heading: str, patterns: dict[str, str]) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[_.\-]", " ", heading).casefold()
    return next((key for key, pattern in patterns.items() if re.search(pattern, words)), "")


def unit_of(heading: str) -> str:
    """The finest unit of the calendar that a heading names."""
    return _first_said(heading, _WORDS)


def edge_of(heading: str) -> str:
    """`start` or `end`, if the heading says which end of a period its dates are."""
    return _first_said(heading, _EDGES)


def in_years(axis: TimeAxis) -> bool:
    return axis.unit.lower() in ("year", "") and 1000 <= axis.start <= 3000


def with_time_column(
    sheet: Sheet, axis: TimeAxis, taken: Collection[int], given: str | None, guess: bool = True
) -> tuple[Sheet, list[int]]:
    """The columns of the time. A year and its parts are joined in a new one, which comes first.

    With `guess`, the first column serves if nothing else does.
    """
    if given and "," in given and not sheet.has(given):
        found = [sheet.need(name.strip()) for name in given.split(",")]
        if len(found) > 3:
            raise InputError("--time-column takes a column, YEAR,WEEK or YEAR,MONTH[,DAY]")
        found.sort(key=lambda j: not _holds(sheet, j, "year"))
    elif given:
        found = _with_year(sheet, axis, sheet.need(given), taken)
    else:
        found = _found(sheet, axis, taken, guess or len(sheet.names) == 1)
    if len(found) == 1:
        return sheet, found
    return _joined(sheet, found), [len(sheet.names), *found]


def _mostly(sheet: Sheet, column: int, test: Callable[[Cell], object]) -> bool:
    cells = [sheet.columns[column][i] for i in range(min(50, len(sheet)))]
    return 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def _part(cell: Cell, unit: str) -> int | None:
    text = text_of(cell)
    digits, (low, high) = re.sub(r"(?i)^(week|wk|w|kw|ew) ?", "", text), _RANGES[unit]
    for number in (read_number(digits, mark) for mark in ".,"):
        if number and low <= number <= high and number.is_integer():
            return int(number)
    return month_named(text) if unit == "month" and text.rstrip(".").isalpha() else None


def _holds(sheet: Sheet, column: int, unit: str) -> bool:
    return _mostly(sheet, column, lambda cell: _part(cell, unit))


def _named(sheet: Sheet, unit: str, taken: Collection[int]) -> list[int]:
    named = (j for j, name in enumerate(sheet.names) if j not in taken and unit_of(name) == unit)
    return [j for j in named if _holds(sheet, j, unit)]


def _found(sheet: Sheet, axis: TimeAxis, taken: Collection[int], guess: bool) -> list[int]:
    """By content and name."""
    free = [j for j in range(len(sheet.names)) if j not in taken and _mostly(sheet, j, is_time)]
    labelled = [j for j in free if _has_period_labels(sheet, j)]
    dated = [j for j in free if _mostly(sheet, j, spelling)]
    plain = [j for j in free if j not in dated]
    unit = axis.unit.lower()
    preferred = [unit, unit + "s", *TIME_NAMES] if unit else TIME_NAMES
    named = [j for name in preferred for j in free if loose(sheet.names[j]) == name]
    for kind in (dated, plain) if axis.origin else (plain, dated):
        if found := [j for j in named if j in kind]:
            first = labelled[0] if labelled and unit_of(sheet.names[found[0]]) == "year" else None
            return _with_year(sheet, axis, found[0] if first is None else first, taken)
        if kind is dated and dated:
            return [_one_of_dates(sheet, dated)]
    if labelled:
        return labelled[:1]
    for year in _named(sheet, "year", taken)[:1]:
        if len(parts := _with_year(sheet, axis, year, taken)) > 1:
            return parts
    first = next((j for j, name in enumerate(sheet.names) if name), None)
    if guess and first in plain:
        return [first]
    raise InputError(
        f"{sheet.source} has no column that looks like the time. Name it with --time-column. "
        f"The columns are: {listing(filter(None, sheet.names), 25)}."
    )


def _has_period_labels(sheet: Sheet, column: int) -> bool:
    return unit_of(sheet.names[column]) in ("week", "month") and _mostly(
        sheet, column, lambda cell: read_year_and_part(text_of(cell))
    )


def _one_of_dates(sheet: Sheet, dated: list[int]) -> int:
    edges = [edge_of(sheet.names[j]) for j in dated]
    if sorted(edges) == ["end", "start"] and unit_of(sheet.names[dated[0]]):
        return dated[edges.index("end")]
    if len(dated) > 1:
        raise InputError(
            f"{sheet.source} has several columns of dates: "
            f"{listing(sheet.names[j] for j in dated)}. Choose one with --time-column."
        )
    return dated[0]


def _with_year(sheet: Sheet, axis: TimeAxis, column: int, taken: Collection[int]) -> list[int]:
    """`column` alone, or the year and its parts if `column` is one of them."""
    unit = unit_of(sheet.names[column])
    years = _named(sheet, "year", taken) if unit and _holds(sheet, column, unit) else []
    if not years:
        return [column]
    years = [column] if unit == "year" else years
    weeks, months, days = (_named(sheet, x, taken) for x in ("week", "month", "day"))
    if months and days and (axis.origin or in_years(axis)):
        parts = [months, days]
    elif unit == "year":
        # With one row a year, another column of weeks is not part of the time.
        yearly = in_years(axis) or axis.months >= 12
        finer = not yearly or len(sheet.columns[column].cells) < len(sheet)
        parts = [weeks or months] if finer and (weeks or months) else []
    else:
        parts = [] if unit == "day" else [[column]]
    if not parts:
        return [column]
    found = [x[0] for x in (years, *parts)]
    if not (axis.origin or in_years(axis) or _starts_again(sheet, *found)):
        return [column]
    if any(len(x) > 1 for x in (years, *parts)):
        names = listing(sheet.names[j] for x in (years, *parts) for j in x)
        raise InputError(
            f"{sheet.source} has several columns of years or their parts: {names}. "
            "Choose with --time-column YEAR,WEEK."
        )
    return found


def _distinct_rows(sheet: Sheet, columns: list[int]) -> tuple[list[list[Cell]], Index]:
    codes = combinations([sheet.columns[j].codes for j in columns])
    rows = np.full(codes.max() + 1, -1)
    rows[codes] = np.arange(len(codes))
    cells = [[sheet.columns[j][i] for j in columns] for i in rows[rows >= 0].tolist()]
    return cells, (np.cumsum(rows >= 0) - 1)[codes]


def _starts_again(sheet: Sheet, year: int, part: int) -> bool:
    """Whether the numbers go back with a new year, and so are no running count."""
    unit = unit_of(sheet.names[part])
    pairs = [(_part(a, "year"), _part(b, unit)) for a, b in _distinct_rows(sheet, [year, part])[0]]
    return bool((np.diff([b for _, b in sorted({(a, b) for a, b in pairs if a and b})]) <= 0).any())


def _joined(sheet: Sheet, columns: list[int]) -> Sheet:
    name, second = " and ".join(sheet.names[j] for j in columns), sheet.names[columns[1]]
    monthly = unit_of(second) == "month" or not _holds(sheet, columns[1], "week")
    units = ["year", "month" if monthly or len(columns) == 3 else "week", "day"]
    if len(columns) == 2 and unit_of(name) != units[1]:
        name += f" ({units[1]})"
    rows, codes = _distinct_rows(sheet, columns)
    cells: list[Cell] = []
    for row in rows:
        parts = [_part(cell, unit) for cell, unit in zip(row, units, strict=False)]
        written = [text_of(cell) for cell, part in zip(row, parts, strict=True) if not part]
        if not written:
            cells.append("-".join(f"{part:02}" for part in parts))
        else:  # which must not pass for a time
            totals = written[0][:1].isalpha() or not written[0]
            cells.append(written[0] if totals else " and ".join(map(text_of, row)))
    return replace(
        sheet, names=[*sheet.names, name], columns=[*sheet.columns, Column(cells, codes)]
    )
