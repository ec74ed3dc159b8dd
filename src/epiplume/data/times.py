"""A column of a sheet as model time."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta

import numpy as np

from epiplume.arrays import Array
from epiplume.data.dates import ORDERS, Spelling, read_date
from epiplume.data.grids import Cell, is_value
from epiplume.data.numbers import tidy
from epiplume.data.sheet import Sheet, loose, text_of
from epiplume.errors import InputError, listing, unknown
from epiplume.messages import note, warn
from epiplume.model import TimeAxis

_UNITS = ("day", "week", "month", "year", "hour")
TIME_NAMES = ("time", "t", "date", *_UNITS, *(f"{unit}s" for unit in _UNITS))
_SERIAL_ZERO = datetime(1899, 12, 30)  # of spreadsheets


def spelling(cell: Cell, near: int = 2000) -> Spelling | None:
    if isinstance(cell, datetime):
        return Spelling({"": cell.replace(tzinfo=None)})
    if isinstance(cell, date):
        return Spelling({"": datetime(cell.year, cell.month, cell.day)})
    return read_date(tidy(cell), near) if isinstance(cell, str) else None


def _share(sheet: Sheet, column: int, test: Callable[[Cell], object]) -> float:
    cells = [row[column] for _, row in sheet.rows[:50]]
    return sum(bool(test(cell)) for cell in cells) / len(cells)


def find_time_column(sheet: Sheet, axis: TimeAxis, taken: set[int]) -> int:
    """By content and name. Failing those, the first column."""
    free = [
        j for j in range(len(sheet.names)) if j not in taken and _share(sheet, j, is_value) >= 0.5
    ]
    dated = [j for j in free if _share(sheet, j, spelling) >= 0.5]
    plain = [j for j in free if j not in dated]
    preferred = (
        [axis.unit.lower(), axis.unit.lower() + "s", *TIME_NAMES] if axis.unit else TIME_NAMES
    )
    named = [j for name in preferred for j in free if loose(sheet.names[j]) == name]
    for kind in (dated, plain) if axis.origin else (plain, dated):
        if found := [j for j in named if j in kind]:
            return found[0]
        if kind is dated and len(dated) == 1:
            return dated[0]
        if kind is dated and dated:
            raise InputError(
                f"{sheet.source} has several columns of dates: "
                f"{listing(sheet.names[j] for j in dated)}. Choose one with --time-column."
            )
    first = next((j for j, name in enumerate(sheet.names) if name), None)
    if first in plain:
        return first
    raise InputError(
        f"{sheet.source} has no column that looks like the time. Name it with --time-column. "
        f"The columns are: {listing(filter(None, sheet.names), 25)}."
    )


def read_times(sheet: Sheet, column: int, axis: TimeAxis, order: str | None) -> Array:
    if order is not None and order not in ORDERS:
        raise unknown("--date-order", order, ORDERS)
    near = axis.origin.year if axis.origin else int(axis.start) if _in_years(axis) else 2000
    spellings = [spelling(row[column], near) for _, row in sheet.rows]
    if not any(spellings):
        return _from_numbers(sheet, column, axis)
    for (line, row), found in zip(sheet.rows, spellings, strict=True):
        if found is None:
            shown = text_of(row[column])[:40]
            raise sheet.error(line, f"`{shown}` is not a date, as the rest of its column is.")
    known = [found for found in spellings if found]
    if period := known[0].period:
        note(f"{sheet.source}: each {period} stands for its last day")
    return _from_dates(sheet, _settle_order(sheet, column, known, order), axis)


def _settle_order(
    sheet: Sheet, column: int, spellings: list[Spelling], order: str | None
) -> list[datetime]:
    orders = [order] if order else ["dmy", "mdy"]  # 20/03/04 is read year first only on request
    for (line, row), found in zip(sheet.rows, spellings, strict=True):
        if "" not in found.dates and not (orders := [x for x in orders if x in found.dates]):
            raise sheet.error(
                line,
                f"`{text_of(row[column])}` does not fit the order of day, month and year "
                f"{'given' if order else 'of the dates above it'}. "
                "Correct it, or give --date-order.",
            )
    readings = [[found.dates.get("") or found.dates[x] for found in spellings] for x in orders]
    for (line, row), one, other in zip(sheet.rows, readings[0], readings[-1], strict=True):
        if one != other:
            raise sheet.error(
                line,
                f"`{text_of(row[column])}` is ambiguous: it could be {one.day} {one:%B} or "
                f"{other.day} {other:%B}. Give --date-order dmy (day first) or --date-order mdy.",
            )
    return readings[0]


def _in_years(axis: TimeAxis) -> bool:
    return axis.unit.lower() in ("year", "") and 1000 <= axis.start <= 3000


def _from_dates(sheet: Sheet, moments: list[datetime], axis: TimeAxis) -> Array:
    days = [datetime(moment.year, moment.month, moment.day) for moment in moments]
    if days != moments and len(set(days)) == len(set(moments)) and axis.interval >= 1:
        note(f"{sheet.source}: there is one time a day, so the time of day is left out")
        moments = days
    if axis.origin:
        return np.array([axis.since_origin(moment) for moment in moments])
    if not _in_years(axis):
        first, last = min(moments).date(), max(moments).date()
        raise InputError(
            f"{sheet.source} has dates, and the model's time has none. Give the model dates, as in "
            f"--set 'time {first} to {last} every 1 day', or name a column of numbers with "
            "--time-column."
        )
    note(f"{sheet.source}: dates are read as years and their fractions")
    return np.array([_decimal_year(moment) for moment in moments])


def _decimal_year(moment: datetime) -> float:
    start = datetime(moment.year, 1, 1)
    return moment.year + (moment - start) / (datetime(moment.year, 12, 31) - start + timedelta(1))


def _from_numbers(sheet: Sheet, column: int, axis: TimeAxis) -> Array:
    values, name = sheet.numbers(column), sheet.names[column]
    unit = loose(name).removesuffix("s")
    if axis.origin:
        texts = sheet.texts(column)
        compact = [re.fullmatch(r"([12]\d{3})([01]\d)([0-3]\d)", text) for text in texts]
        dates = [match and read_date("-".join(match.groups())) for match in compact]
        if all(dates):
            return _from_dates(sheet, [found.dates[""] for found in dates if found], axis)
        serial = values + axis.since_origin(_SERIAL_ZERO)
        if values.min() > 20_000 and abs(serial).min() < 3650:
            note(f"{sheet.source}: `{name}` is read as a spreadsheet's numbers for dates")
            return serial
        note(f"{sheet.source}: `{name}` is read as days since {axis.origin}")
    if unit in _UNITS and axis.unit.lower() in _UNITS and unit != axis.unit.lower():
        warn(
            f"{sheet.source}: the time column is named `{name}`, but the model counts in "
            f"{axis.unit}s. The numbers are taken as {axis.unit}s: convert them if they are not."
        )
    return values
