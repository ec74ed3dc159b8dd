"""Observed series, on one axis of times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from epiplume.arrays import Array
from epiplume.data.columns import Index, combinations
from epiplume.data.grids import Source
from epiplume.data.limits import MAX_CELLS, too_large
from epiplume.data.options import Reading
from epiplume.data.reading import FileReading, open_sheet, warn_of_idle
from epiplume.data.tracks import Track, first_of_each
from epiplume.data.wanted import Wanted
from epiplume.errors import InputError, listing
from epiplume.messages import plural, warn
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
    # Where one row draws on several lines, [2, row] by series: which of `files`, and which line.
    origins: Mapping[str, Index] = field(default_factory=dict)
    files: Sequence[str] = ()

    def place(self, name: str, row: int) -> str:
        """The file and the line of a value."""
        if name not in self.origins:
            return f"{self.source}:{self.lines[row]:.0f}"
        file, line = self.origins[name][:, row]
        return f"{self.files[file]}:{line}"

    def take(self, rows: object) -> "Series":
        index = np.asarray(rows)
        return replace(
            self,
            times=self.times[index],
            values={name: column[index] for name, column in self.values.items()},
            lines=self.lines[index],
            bounds={name: ends[:, index] for name, ends in self.bounds.items()},
            columns={key: column[index] for key, column in self.columns.items()},
            origins={name: origin[:, index] for name, origin in self.origins.items()},
        )


def read_series(
    source: Source, names: Sequence[str], axis: TimeAxis, reading: Reading, need_all: bool = True
) -> Series:
    """The series `names` of one table, or without `need_all` those of them that it has."""
    return read_one(source, Wanted(names, axis), reading, need_all)


def read_one(source: Source, wanted: Wanted, reading: Reading, need_all: bool) -> Series:
    file = FileReading(open_sheet(source, wanted, reading), wanted, reading)
    for name in (x for x in wanted.names if need_all and x not in file.tracks):
        raise file.lacks(name)
    if not file.tracks:
        raise gives_nothing(file)
    warn_of_idle(file.idle)
    return merged([file.tracks], wanted)


def gives_nothing(file: FileReading) -> InputError:
    names, sheet = file.wanted.names, file.sheet
    if hinted := next(iter(file.locator.hints), names[0] if len(names) == 1 else None):
        return file.lacks(hinted)
    return InputError(
        f"{sheet.source} has no column for any of {listing(names)}. Its columns are: "
        f"{listing(filter(None, sheet.names), 25)}. "
        f"Match them with --column {next(iter(names), 'NAME')}=COLUMN."
    )


def merged(files: Sequence[Mapping[str, Track]], wanted: Wanted) -> Series:
    """A row for each time, and further rows for replicates."""
    sources = [next(iter(tracks.values())).source for tracks in files]
    tracks, origins = {}, {}
    for name in wanted.names:
        if parts := {k: found[name] for k, found in enumerate(files) if name in found}:
            tracks[name], origins[name] = _of_all_files(name, parts, wanted.axis)
    times, rows = _common_rows([track.times for track in tracks.values()])
    values, bounds, lines = {}, {}, np.zeros(len(times))
    columns: dict[tuple[str, str], Array] = {}

    def spread(column: Array, at: Index | slice) -> Array:
        if isinstance(at, slice):
            return column
        full = np.full((*column.shape[:-1], len(times)), np.nan)
        full[..., at] = column
        return full

    places = {}
    for (name, track), at in zip(tracks.items(), rows, strict=True):
        values[name], lines[at] = spread(track.values, at), track.lines
        columns |= {(name, heading): spread(x, at) for heading, x in track.columns.items()}
        if track.bounds is not None and track.censored.any():
            bounds[name] = spread(track.bounds, at)
        if len(files) > 1 or len(tracks) > 1:
            places[name] = np.zeros((2, len(times)), dtype=np.int32)
            places[name][0, at], places[name][1, at] = origins[name], track.lines
    source = " and ".join(dict.fromkeys(sources))
    return Series(source, times, values, lines, bounds, columns, places, sources)


def _common_rows(times: list[Array]) -> tuple[Array, Sequence[Index | slice]]:
    """The times of all rows, and the rows of each series. Its k-th replicates share a row."""
    if all(np.array_equal(x, times[0]) for x in times[1:]):
        return times[0], [slice(None)] * len(times)
    distinct = np.unique(np.concatenate(times))
    most, found = np.zeros(len(distinct), dtype=int), []
    for own in times:
        at, starts = np.searchsorted(distinct, own), first_of_each(own)
        sizes = np.diff(starts, append=len(own))
        most[at[starts]] = np.maximum(most[at[starts]], sizes)
        found.append((at, np.arange(len(own)) - np.repeat(starts, sizes)))
    if most.sum() * len(times) > 4 * MAX_CELLS:
        raise too_large("the table of all series at all their times")
    first = np.cumsum(most) - most
    return np.repeat(distinct, most), [first[at] + rank for at, rank in found]


def _of_all_files(
    name: str, parts: Mapping[int, Track], axis: TimeAxis
) -> tuple[Track, Index | int]:
    """One series from the files that have it, and the file of each value."""
    if len(parts) == 1:
        return next((track, k) for k, track in parts.items())
    tracks = [x.take(~np.isnan(x.values)) for x in parts.values()]
    files = np.repeat(list(parts), [len(x.times) for x in tracks])
    bounds = [np.full((2, len(x.times)), np.nan) if x.bounds is None else x.bounds for x in tracks]
    whole = Track(
        " and ".join(dict.fromkeys(x.source for x in tracks)),
        name,
        np.concatenate([x.times for x in tracks]),
        np.concatenate([x.values for x in tracks]),
        np.concatenate([x.lines for x in tracks]),
        np.hstack(bounds),
        {key: np.concatenate([x.columns[key] for x in tracks]) for key in tracks[0].columns},
    )
    facts = whole.times, whole.values, *whole.columns.values()
    alike = combinations([np.unique(x, return_inverse=True)[1] for x in facts])
    _, first, groups = np.unique(alike, return_index=True, return_inverse=True)
    kept = np.flatnonzero(files == files[first][groups])
    if repeats := len(files) - len(kept):
        warn(f"{whole.source} overlap: left out {plural(repeats, 'repeated value')} of `{name}`")
    kept = kept[np.argsort(whole.times[kept], kind="stable")]
    whole, files = whole.take(kept), files[kept]
    for row in np.flatnonzero((np.diff(whole.times) == 0) & (np.diff(files) != 0))[:1]:
        warn(
            f"{whole.source} differ on `{name}`, first at {axis.show(whole.times[row])}. Both "
            "values are used, as replicates. If one file revises the other, give --where on a "
            "`data` line to leave the older rows out."
        )
    return whole, files


def read_curve(
    path: Path, column: str, axis: TimeAxis, reading: Reading
) -> tuple[list[float], list[float]]:
    """The points of an `interpolate` call."""
    series = read_series(path, [column], axis, reading)
    if column in series.bounds:
        place = series.place(column, int(np.isnan(series.bounds[column][0]).argmin()))
        raise InputError(
            f"{place}: `{column}` is only a range here, and a curve needs a number. "
            'Give one, or name the mark as a gap, as in missing = "<5".'
        )
    series = series.take(~np.isnan(series.values[column]))
    if np.any(np.diff(series.times) == 0):
        raise InputError(f"{path} has two values of `{column}` at one time")
    if series.times[0] > axis.start or series.times[-1] < (axis.end or axis.start):
        warn(
            f"{path} covers only {axis.show(series.times[0])} to {axis.show(series.times[-1])}. "
            f"Outside that, `{column}` is held at its first or last value."
        )
    return series.times.tolist(), series.values[column].tolist()
