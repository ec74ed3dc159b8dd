"""Observed series: a table's columns against a model's time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from epiplume.arrays import Array
from epiplume.data import layouts
from epiplume.data.grids import Source, is_value
from epiplume.data.numbers import is_missing
from epiplume.data.options import Reading, pairs
from epiplume.data.sheet import SUMMARY, Sheet, read_sheet, text_of
from epiplume.data.times import TIME_NAMES, find_time_column, read_times
from epiplume.errors import InputError, listing, unknown
from epiplume.messages import note, plural, warn
from epiplume.model import TimeAxis


@dataclass(frozen=True)
class Series:
    """Times ascend and may repeat. A value that is missing is NaN."""

    source: str
    times: Array
    values: Mapping[str, Array]
    lines: Array
    # For a series with censored values, [2, row]: low <= y < high, or NaN where y is exact.
    # `values` then holds a number inside that range.
    bounds: Mapping[str, Array] = field(default_factory=dict)
    # By (series, heading): what `column(heading)` is in each row.
    columns: Mapping[tuple[str, str], Array] = field(default_factory=dict)

    def place(self, name: str, row: int) -> str:
        """The file and the line of a value."""
        return f"{self.source}:{self.lines[row]:.0f}"

    def take(self, rows: object) -> "Series":
        index = np.asarray(rows)
        values = {name: column[index] for name, column in self.values.items()}
        bounds = {name: ends[:, index] for name, ends in self.bounds.items()}
        columns = {key: column[index] for key, column in self.columns.items()}
        return Series(self.source, self.times[index], values, self.lines[index], bounds, columns)


def read_series(
    source: Source, names: Sequence[str], axis: TimeAxis, reading: Reading, need_all: bool = True
) -> Series:
    """The series `names`, or without `need_all` those of them that the table has."""
    renamed = pairs(reading.get("column"), "--column", "OBSERVED=COLUMN")
    for name in renamed.keys() - set(names):
        raise unknown("observed quantity", name, names)
    wanted = {name: renamed.get(name, name) for name in names}
    headings, time_name = list(dict.fromkeys(wanted.values())), reading.get("time_column")
    sheet = read_sheet(source, [*headings, *([time_name] if time_name else TIME_NAMES)], reading)
    sheet = layouts.select(sheet, pairs(reading.get("where"), "--where", "COLUMN=VALUE"))
    turned = layouts.from_wide(sheet, headings)
    if turned is not sheet:
        sheet, time = turned, 0
    else:
        taken = {j for heading in headings if (j := sheet.find(heading)) is not None}
        time = sheet.need(time_name) if time_name else find_time_column(sheet, axis, taken)
        sheet, time = layouts.from_long(sheet, headings, time)
    columns = _find_columns(sheet, wanted, time, set(names) if need_all else set(renamed))
    sheet = _rows_of_data(sheet, time, list(columns.values()))
    times = read_times(sheet, time, axis, reading.get("date_order"))
    values = {name: sheet.numbers(j) for name, j in columns.items()}
    lines = np.array([line for line, _ in sheet.rows], dtype=float)
    series = _without_repeats(sheet, Series(sheet.source, times, values, lines), time, columns)
    _say_what_was_read(sheet, series, time, columns, axis)
    return series


def _find_columns(
    sheet: Sheet, wanted: Mapping[str, str], time: int, needed: set[str]
) -> dict[str, int]:
    columns = {}
    for name, heading in wanted.items():
        found = sheet.find(heading)
        if name in needed:
            found = sheet.need(heading, f"Say which it is with --column {name}=COLUMN.")
        # S and s may be two variables; a column belongs to the one that it matches exactly.
        claimed = found is not None and sheet.names[found] in set(wanted.values()) - {heading}
        if found is not None and found != time and not claimed:
            columns[name] = found
        elif name in needed:
            raise InputError(
                f"{sheet.source} has no column of its own for `{name}`. Give --column."
            )
    if not columns:
        first = next(iter(wanted), "NAME")
        raise InputError(
            f"{sheet.source} has no column for any of {listing(wanted)}. Its columns are: "
            f"{listing(filter(None, sheet.names), 25)}. Match them with --column {first}=COLUMN."
        )
    return columns


def _rows_of_data(sheet: Sheet, time: int, columns: list[int]) -> Sheet:
    """Without the rows of units, totals and footnotes, which have no time."""
    rows, skipped = [], []
    for line, cells in sheet.rows:
        label = text_of(cells[time])
        if is_value(cells[time]):
            rows.append((line, cells))
        elif not any(is_value(cells[j]) for j in columns) or any(
            SUMMARY.match(text_of(cell)) for cell in (cells[time], cells[0])
        ):
            skipped.append(line)
        else:
            problem = "the time is missing" if is_missing(label) else f"`{label[:40]}` is no time"
            raise sheet.error(
                line,
                f"{problem} in column `{sheet.names[time]}`. "
                "Write a number or a date such as 2020-03-15, or remove the row.",
            )
    if not rows:
        raise InputError(f"{sheet.source} has no times in column `{sheet.names[time]}`")
    if skipped:
        note(f"{sheet.source}: skipped what has no time, in line {listing(skipped, 6)}")
    return sheet.keep(rows)


def _without_repeats(sheet: Sheet, series: Series, time: int, columns: Mapping[str, int]) -> Series:
    """In order of time. Two values at one time are replicates only if nothing tells them apart."""
    first = {
        tuple(map(text_of, cells)): i for i, (_, cells) in reversed(list(enumerate(sheet.rows)))
    }
    if repeats := len(sheet.rows) - len(first):
        warn(
            f"{sheet.source}: left out {plural(repeats, 'row')} that repeat an earlier one exactly"
        )
    order = np.array(sorted(first.values(), key=lambda i: (series.times[i], i)))
    others = [j for j in range(len(sheet.names)) if j != time and j not in columns.values()]
    for name, column in series.values.items():
        present = order[~np.isnan(column[order])]
        twice = np.flatnonzero(np.diff(series.times[present]) == 0)
        if not len(twice):
            continue
        rows = [
            sheet.rows[i] for i in present if series.times[i] == series.times[present[twice[0]]]
        ]
        label = text_of(rows[0][1][time])
        if advice := layouts.suggest_where(sheet, rows, others):
            raise sheet.error(
                rows[1][0],
                f"{len(rows)} rows have the time {label}. Choose a series with {advice}.",
            )
        warn(
            f"{sheet.source}: `{name}` has several values at one time, first at {label} "
            f"(lines {listing((line for line, _ in rows), 4)}). They are used as replicates."
        )
    return series.take(order)


def _say_what_was_read(
    sheet: Sheet, series: Series, time: int, columns: Mapping[str, int], axis: TimeAxis
) -> None:
    parts = []
    times = len(set(series.times.tolist()))
    for name, column in series.values.items():
        heading, present = sheet.names[columns[name]], column[~np.isnan(column)]
        if not len(present):
            raise InputError(f"{sheet.source}: column `{heading}` has no values")
        label = name if heading == name else f"{name} from `{heading}`"
        gaps = f", {times - len(present)} missing" if len(present) < times else ""
        parts.append(f"{label} ({present.min():.6g} to {present.max():.6g}{gaps})")
        if present.min() in (-9, -99, -999, -9999) and not np.any(
            present[present < 0] > present.min()
        ):
            warn(
                f"{sheet.source}: `{heading}` has the value {present.min():g}. "
                "If that marks a missing value, leave the cell empty instead."
            )
    span = f"{axis.show(series.times[0])} to {axis.show(series.times[-1])}"
    note(
        f"read {plural(len(series.times), 'row')} from {sheet.source}: "
        f"{sheet.names[time] or 'time'} {span}; {listing(parts)}"
    )


def read_curve(
    path: Path, column: str, axis: TimeAxis, reading: Reading
) -> tuple[list[float], list[float]]:
    """The points of an `interpolate` call."""
    series = read_series(path, [column], axis, reading)
    series = series.take(~np.isnan(series.values[column]))
    if np.any(np.diff(series.times) == 0):
        raise InputError(f"{path} has two values of `{column}` at one time")
    if series.times[0] > axis.start or series.times[-1] < (axis.end or axis.start):
        warn(
            f"{path} covers only {axis.show(series.times[0])} to {axis.show(series.times[-1])}. "
            f"Outside that, `{column}` is held at its first or last value."
        )
    return series.times.tolist(), series.values[column].tolist()
