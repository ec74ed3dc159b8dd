"""A column of a sheet as model time."""

import calendar
import re
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np

from epiplume.arrays import Array
from epiplume.data import weeks
from epiplume.data.cells import spelling, text_of
from epiplume.data.columns import Column, Index, Mask, Numbers
from epiplume.data.dates import ORDERS, Spelling, read_date, read_year_and_part
from epiplume.data.names import loose
from epiplume.data.numbers import is_number
from epiplume.data.options import Reading
from epiplume.data.sheet import Sheet
from epiplume.data.time_columns import TIME_NAMES as TIME_NAMES
from epiplume.data.time_columns import UNITS, in_years, unit_of
from epiplume.errors import InputError, unknown
from epiplume.messages import note, warn
from epiplume.model import TimeAxis

DAY = 86_400  # seconds, in which moments are counted from the calendar's start
_SERIAL_ZERO = datetime(1899, 12, 30)  # of spreadsheets
_NUMPY_ZERO = date(1970, 1, 1).toordinal() * DAY

Label = tuple[int, int, bool]  # a year, a part of it, and whether that is said to be a week


@dataclass(frozen=True)
class Times:
    """Row i has the time `known[codes[i]]`, or without codes `known[i]`."""

    known: Array
    codes: Index | None = None
    period: str = ""  # such as "week", if each label names a whole period, and stands for its end
    numbered_weeks: bool = False

    def at(self, rows: Index) -> Array:
        return self.known.take(rows if self.codes is None else self.codes.take(rows))


def seconds(moment: date) -> int:
    clock = moment if isinstance(moment, datetime) else datetime.min
    return moment.toordinal() * DAY + clock.hour * 3600 + clock.minute * 60 + clock.second


def read_times(
    sheet: Sheet, column: int, axis: TimeAxis, reading: Reading, by_day: bool = False
) -> Times:
    """With `by_day`, the time of day is left out."""
    held = sheet.columns[column]
    if labels := _period_labels(sheet, column, axis, reading):
        return _from_labels(sheet, column, labels, axis, reading)
    near = axis.origin.year if axis.origin else int(axis.start) if in_years(axis) else 2000
    if found := read_moments(sheet, column, reading.get("date_order"), near):
        moments, period = found
        if period:
            note(f"{sheet.source}: each {period} stands for its last day")
        moments = moments - moments % DAY if by_day else moments
        return Times(_from_moments(sheet, moments, axis), held.codes, period)
    # Numbers that were merged over rows are times in all of them.
    plain = [str(cell) if isinstance(cell, str) else cell for cell in _texts_of(held)]
    sheet = sheet.with_column(column, Column(plain, held.codes)) if plain else sheet
    return _from_numbers(sheet, column, replace(sheet, missing=()).numbers(column), axis)


def _texts_of(column: Column) -> list[str | float | date | None]:
    return [] if isinstance(column, Numbers) else column.cells


def _fault(sheet: Sheet, column: int, bad: Mask | list[bool], problem: str) -> InputError:
    """At the first row that has one of the `bad` cells."""
    held = sheet.columns[column]
    row = int(np.asarray(bad)[held.codes].argmax())
    return sheet.error(sheet.lines[row], f"`{text_of(held[row])[:60]}` {problem}")


def _period_labels(sheet: Sheet, column: int, axis: TimeAxis, reading: Reading) -> list[Label]:
    """For each distinct cell, if the column has numbered weeks or months."""
    held, unit = sheet.columns[column], unit_of(sheet.names[column])
    if not read_year_and_part(first := text_of(held[0])):
        return []
    periodic = unit in ("week", "month") or reading.get("weeks")
    if is_number(first) and not axis.origin and (not periodic or axis.start > 1e5):
        return []
    found = [read_year_and_part(text) for text in held.labels]
    if all(found):
        return [label for label in found if label]
    if unit == "week" and not any(map(spelling, held.cells)):
        raise _fault(sheet, column, [not x for x in found], "is not a year and a week.")
    return []


def _from_labels(
    sheet: Sheet, column: int, labels: list[Label], axis: TimeAxis, reading: Reading
) -> Times:
    held, name = sheet.columns[column], sheet.names[column]
    unit, past_december = unit_of(name), [part > 12 for _, part, _ in labels]
    said = unit == "week" or any(week for _, _, week in labels)
    if said or (unit != "month" and (reading.get("weeks") or any(past_december))):
        return Times(_from_weeks(sheet, column, labels, axis, reading), held.codes, "week", True)
    if any(past_december):
        raise _fault(sheet, column, past_december, "is not a year and a month. Correct it.")
    if unit != "month" and is_number(held.labels[0]):
        raise InputError(
            f"{sheet.source}: `{held.labels[0]}` in `{name}` could be a year and a week, or a year "
            "and a month. Give --weeks iso or --weeks mmwr, or name the column `month`."
        )
    if not axis.origin and axis.unit.lower() == "month":
        first = min(labels)[0]
        note(f"{sheet.source}: the time is the month of {first}, counted on through later years")
        return Times(np.array([12.0 * (y - first) + m for y, m, _ in labels]), held.codes, "month")
    note(f"{sheet.source}: each month stands for its last day")
    ends = [seconds(date(y, m, calendar.monthrange(y, m)[1])) for y, m, _ in labels]
    return Times(_from_moments(sheet, np.array(ends), axis), held.codes, "month")


def _from_weeks(
    sheet: Sheet, column: int, labels: list[Label], axis: TimeAxis, reading: Reading
) -> Array:
    name, pairs = sheet.names[column], [(year, week) for year, week, _ in labels]
    place, stated = f"{sheet.source}: `{name}`", weeks.stated_system(reading.get("weeks"), name)
    counting = not axis.origin and not in_years(axis) and axis.unit.lower() in ("week", "")
    iso_form = all(re.search(r"(?i)\d{4}[- ]?w\d", x) for x in sheet.columns[column].labels)
    systems = [stated] if stated else list(weeks.SYSTEMS)
    if not counting and any(x[1] < 53 for x in pairs):
        systems = [weeks.choose_system(set(pairs), stated, iso_form, axis, place)]
    absent = [week > max(weeks.weeks_in(year, x) for x in systems) for year, week in pairs]
    if any(absent):
        kinds = " or ".join(systems).upper()
        problem = f"is no {kinds} week: that year has 52. Correct it, or check --weeks."
        raise _fault(sheet, column, absent, problem)
    if counting:
        counts = weeks.counted_on(set(pairs), stated, place)
        return np.array([counts[pair] for pair in pairs], dtype=float)
    system = systems[0]
    if len(systems) > 1:
        system = weeks.choose_system(set(pairs), stated, iso_form, axis, place)
    ends = [seconds(weeks.last_day(*pair, system)) for pair in pairs]
    return _from_moments(sheet, np.array(ends), axis)


def read_moments(
    sheet: Sheet, column: int, order: str | None, near: int = 2000
) -> tuple[Index, str] | None:
    """The seconds of each distinct cell and the period that they name, if these are dates."""
    if order is not None and order not in ORDERS:
        raise unknown("--date-order", order, ORDERS)
    held = sheet.columns[column]
    if not _texts_of(held):
        return None
    if held.stamps is not None:
        return held.stamps.astype(np.int64) + _NUMPY_ZERO, ""
    spellings = [spelling(cell, near) for cell in held.cells]
    known = [found for found in spellings if found]
    if not known:
        return None
    if len(known) < len(spellings):
        problem = "is not a date, as the rest of its column is."
        raise _fault(sheet, column, [x is None for x in spellings], problem)
    moments = _settle_order(sheet, column, known, order)
    return np.array([seconds(moment) for moment in moments]), known[0].period


def _settle_order(
    sheet: Sheet, column: int, spellings: list[Spelling], order: str | None
) -> list[datetime]:
    orders = [order] if order else ["dmy", "mdy"]  # 20/03/04 is read year first only on request
    for found in spellings:
        if "" not in found.dates and not (orders := [x for x in orders if x in found.dates]):
            problem = (
                "does not fit the order of day, month and year "
                f"{'given' if order else 'of the other dates'}. Correct it, or give --date-order."
            )
            raise _fault(sheet, column, [x is found for x in spellings], problem)
    if len(orders) > 1 and any("" not in found.dates for found in spellings):
        orders = _orders_of_all_rows(sheet, column) or orders
    readings = [[found.dates.get("") or found.dates[x] for found in spellings] for x in orders]
    for found, one, other in zip(spellings, readings[0], readings[-1], strict=True):
        if one != other:
            problem = (
                f"is ambiguous: it could be {one.day} {one:%B} or {other.day} {other:%B}. "
                "Give --date-order dmy (day first) or --date-order mdy."
            )
            raise _fault(sheet, column, [x is found for x in spellings], problem)
    return readings[0]


def _orders_of_all_rows(sheet: Sheet, column: int) -> list[str]:
    """The rows that were left out still show which of day and month comes first."""
    if sheet.before is None or column >= len(sheet.before.columns):
        return []
    spelt = map(spelling, sheet.before.columns[column].cells[:20_000])
    doubtful = [found.dates for found in spelt if found and "" not in found.dates]
    return [order for order in ("dmy", "mdy") if all(order in dates for dates in doubtful)]


def _from_moments(sheet: Sheet, moments: Index, axis: TimeAxis) -> Array:
    days, clock = np.divmod(moments, DAY)
    if clock.any() and axis.interval >= 1 and _distinct(days) == _distinct(moments):
        note(f"{sheet.source}: there is one time a day, so the time of day is left out")
        clock = np.zeros_like(clock)
    if axis.origin:
        return np.asarray(days - axis.origin.toordinal() + clock / DAY, dtype=float)
    if not in_years(axis):
        first, last = (date.fromordinal(int(day)) for day in (days.min(), days.max()))
        raise InputError(
            f"{sheet.source} has dates, and the model's time has none. Give the model dates, as in "
            f"--set 'time {first} to {last} every 1 day', or name a column of numbers with "
            "--time-column."
        )
    note(f"{sheet.source}: dates are read as years and their fractions")
    pairs = zip(days.tolist(), clock.tolist(), strict=True)
    return np.array([_decimal_year(datetime.fromordinal(x) + timedelta(0, s)) for x, s in pairs])


def _distinct(values: Index) -> int:
    return int(np.count_nonzero(np.diff(np.sort(values)))) + 1


def _decimal_year(moment: datetime) -> float:
    start = datetime(moment.year, 1, 1)
    return moment.year + (moment - start) / (datetime(moment.year, 12, 31) - start + timedelta(1))


def _from_numbers(sheet: Sheet, column: int, values: Array, axis: TimeAxis) -> Times:
    name = sheet.names[column]
    if axis.origin and (dated := _dates_in_numbers(sheet, name, values, axis)):
        return dated
    if unit_of(name) == "week" and values[0] > 1 and values.max() <= 53:
        for row in np.flatnonzero((values[:-1] >= 52) & (values[1:] == 1))[:1]:
            raise sheet.error(
                sheet.lines[row + 1],
                f"`{name}` starts again at 1, so these weeks are of another year. "
                f"Name the column of years too, as in --time-column 'YEAR,{name}'.",
            )
    if axis.origin:
        note(f"{sheet.source}: `{name}` is read as days since {axis.origin}")
    unit = loose(name).removesuffix("s")
    if unit in UNITS and axis.unit.lower() in UNITS and unit != axis.unit.lower():
        warn(
            f"{sheet.source}: the time column is named `{name}`, but the model counts in "
            f"{axis.unit}s. The numbers are taken as {axis.unit}s: convert them if they are not."
        )
    return Times(values)


def _dates_in_numbers(sheet: Sheet, name: str, values: Array, axis: TimeAxis) -> Times | None:
    """Such as 20200315, a year, or a spreadsheet's count of days."""
    low, high, whole = values.min(), values.max(), not (values % 1).any()
    yearly = unit_of(name) == "year" and low >= 1000 and high < 3000
    if whole and (yearly or (low >= 1e7 and high < 3e7)):
        distinct, codes = np.unique(values, return_inverse=True)
        texts = (f"{x:.0f}{'1231' * bool(yearly)}" for x in distinct.tolist())
        dates = [read_date(f"{x[:4]}-{x[4:6]}-{x[6:]}") for x in texts]
        if all(dates):
            if yearly:
                note(f"{sheet.source}: each year stands for its last day")
            moments = np.array([seconds(found.dates[""]) for found in dates if found])
            return Times(_from_moments(sheet, moments, axis), codes, "year" if yearly else "")
    serial = values + axis.since_origin(_SERIAL_ZERO)
    if low > 20_000 and abs(serial).min() < 3650:
        note(f"{sheet.source}: `{name}` is read as a spreadsheet's numbers for dates")
        return Times(serial)
    return None
