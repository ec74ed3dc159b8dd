"""--count: a row for each case, counted by date."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epiplume.arrays import Array
from epiplume.data.cells import spelling, text_of
from epiplume.data.columns import Index, Mask
from epiplume.data.conditions import Condition, keep_rows
from epiplume.data.locating import Locator, Place
from epiplume.data.numbers import is_missing
from epiplume.data.options import Reading
from epiplume.data.sheet import SUMMARY, Sheet
from epiplume.data.time_columns import with_time_column
from epiplume.data.times import Times, read_times
from epiplume.data.tracks import Track
from epiplume.errors import InputError, listing
from epiplume.messages import collecting, note, plural, warn
from epiplume.model import TimeAxis
from epiplume.model.time_axis import DAYS_A_MONTH, MAX_TIMES


def count_rows(
    sheet: Sheet, conditions: list[Condition], locator: Locator, reading: Reading
) -> tuple[dict[str, Track], bool]:
    """The counts, and whether the times were numbered weeks."""
    tracks: dict[str, Track] = {}
    wanted, order, weekly = locator.wanted, reading.get("date_order"), False
    for base, (whole, time) in _dates_by_name(sheet, locator, reading).items():
        chosen = keep_rows(whole, conditions, order)
        chosen = chosen.take(_dated(chosen, time[0]))
        times = read_times(chosen, time[0], wanted.axis, reading, wanted.axis.interval >= 1)
        # A day with cases in other groups alone is a zero for this one.
        span, weekly = times.known, weekly or times.numbered_weeks
        with suppress(InputError), collecting():
            rest = keep_rows(whole, [x for x in conditions if whole.find(x.column) in time], order)
            rest = rest.take(rest.without_gaps(rest.columns[time[0]]).timed())
            span = read_times(rest, time[0], wanted.axis, reading, wanted.axis.interval >= 1).known
        for name, rows in _rows_by_name(chosen, base, time, locator).items():
            ends = _period_ends(times, span, wanted.axis, wanted.window(name), sheet.source)
            tracks[name] = _counted(chosen, time[0], times, rows, ends)
    return tracks, weekly


def _dates_by_name(
    sheet: Sheet, locator: Locator, reading: Reading
) -> dict[str, tuple[Sheet, list[int]]]:
    """A quantity is counted by the column that it names, or else by the time."""
    wanted, given = locator.wanted, reading.get("time_column")
    own = {k: j for k, j in locator.own_columns(sheet).items() if k in wanted.bases}
    for name, j in own.items():
        cells = sheet.columns[j].cells[:50]
        if name not in locator.renamed and not any(map(spelling, cells)):
            raise InputError(
                f"--count counts rows, but {sheet.source} has a column `{sheet.names[j]}`. "
                f"To add that up, give --sum. If it has the times, give --column {name}=COLUMN."
            )
    if own:
        return {k: with_time_column(sheet, wanted.axis, (), sheet.names[j]) for k, j in own.items()}
    if len(wanted.bases) > 1:
        raise InputError(
            f"the rows of {sheet.source} could count any of {listing(wanted.bases)}. Give each "
            f"that they count its column of dates, as in --column {wanted.bases[0]}=COLUMN."
        )
    # The first column of a line list numbers the cases, as a rule.
    return {wanted.bases[0]: with_time_column(sheet, wanted.axis, (), given, guess=False)}


def _dated(sheet: Sheet, time: int) -> Mask:
    column, name = sheet.without_gaps(sheet.columns[time]), sheet.names[time]
    dated = column.timed()
    others = np.flatnonzero(~dated)
    for row in others[~column.take(others).test(is_missing)]:
        text = text_of(column[row])[:40]
        if not SUMMARY.match(text) and sum(bool(text_of(x[row])) for x in sheet.columns) > 1:
            raise sheet.error(
                sheet.lines[row],
                f"`{text}` is no time in column `{name}`. Correct it, or give --missing '{text}'.",
            )
    if not dated.any():
        raise InputError(f"{sheet.source} has no times in column `{name}`")
    if len(others):
        warn(
            f"{sheet.source}: not counted, since they have no `{name}`: "
            f"{plural(len(others), 'row')} (line {listing(sheet.lines[others[:50]], 4)})"
        )
    return dated


def _rows_by_name(sheet: Sheet, base: str, time: list[int], locator: Locator) -> dict[str, Index]:
    wanted, none = locator.wanted, np.arange(0)
    found: dict[str, Index] = {base: np.arange(len(sheet))} if base in wanted.names else {}
    if base in wanted.strata:
        free = [j for j in range(len(sheet.names)) if j not in time]
        places = locator.strata(sheet, base, Place(time[0], base), free)
        for name in wanted.strata[base] if places else ():
            rows = places[name].rows if name in places else None
            found[name] = none if rows is None else rows
            if rows is None:
                warn(f"{sheet.source} has no row of {name}, so it is 0. {locator.hints[name]}")
    return found


def _period_ends(
    times: Times, span: Array, axis: TimeAxis, window: float | None, source: str
) -> Array:
    """The ends of the periods that cover `span`: the file's own, or else the model's."""
    first, last = float(span.min()), float(span.max())
    months = {"month": 1, "year": 12}.get(times.period, 0 if window else axis.months)
    step, anchor = window or axis.interval, axis.start
    if times.period in ("week", "month", "year"):
        if not axis.origin:
            step, anchor = 1 if times.period == axis.unit.lower() or not axis.unit else step, first
        elif times.period != "week" or step % 7 or months:
            step, anchor, months = 7, first, 0 if times.period == "week" else months
    months = months if axis.origin else 0
    length = months * DAYS_A_MONTH or step
    low, high = math.floor((first - anchor) / length) - 1, math.ceil((last - anchor) / length) + 1
    if high - low > MAX_TIMES:
        raise InputError(
            f"{source} spans over {MAX_TIMES:,} periods, from {axis.show(first)} to "
            f"{axis.show(last)}. Correct those times, or leave them out with --where."
        )
    ends = anchor + step * np.arange(low, high + 1, dtype=float)
    if months:
        moved = (replace(axis, months=-k * months) for k in range(low, high + 1))
        ends = np.array([x.window_starts(np.r_[anchor])[0] if x.months else anchor for x in moved])
    ends = ends[np.searchsorted(ends, first - 1e-9) : np.searchsorted(ends, last - 1e-9) + 1]
    if axis.origin and ends[-1] - last >= 1:
        warn(
            f"{source} ends on {axis.show(last)}, so the count up to {axis.show(ends[-1])} may be "
            "incomplete. If it is, leave it out with --until."
        )
    return ends


def _counted(sheet: Sheet, time: int, times: Times, rows: Index, ends: Array) -> Track:
    periods = np.searchsorted(ends, times.known - 1e-9)
    periods = periods[rows if times.codes is None else times.codes[rows]]
    lines = np.full(len(ends), sheet.header[0], dtype=np.int32)
    lines[periods[::-1]] = sheet.lines[rows][::-1]
    note(f"{sheet.source}: rows are counted by `{sheet.names[time]}`, with 0 where there is none")
    counts = np.bincount(periods, minlength=len(ends)).astype(float)
    return Track(sheet.source, sheet.names[time], ends, counts, lines)
