"""One series on its way from a file: its rows added up, differenced and checked."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from epiplume.arrays import Array
from epiplume.data.censoring import inside
from epiplume.data.columns import Index, Mask
from epiplume.errors import listing
from epiplume.messages import note, plural, warn
from epiplume.model import TimeAxis

_RISING = 12  # values that never fall, before they are suspected of being a running total


@dataclass(frozen=True)
class Track:
    """Times ascend. `bounds` and `columns` are as in a `Series`."""

    source: str
    heading: str
    times: Array
    values: Array
    lines: Index
    bounds: Array | None = None
    columns: Mapping[str, Array] = field(default_factory=dict)

    @property
    def censored(self) -> Mask:
        return np.zeros(len(self.times), bool) if self.bounds is None else ~np.isnan(self.bounds[0])

    def take(self, rows: Index | Mask) -> "Track":
        bounds = None if self.bounds is None else self.bounds[:, rows]
        columns = {heading: x[rows] for heading, x in self.columns.items()}
        taken = self.times[rows], self.values[rows], self.lines[rows]
        return Track(self.source, self.heading, *taken, bounds, columns)

    def without(self, rows: Mask) -> "Track":
        """With gaps there."""
        bounds = None if self.bounds is None else np.where(rows, np.nan, self.bounds)
        return replace(self, values=np.where(rows, np.nan, self.values), bounds=bounds)


def first_of_each(times: Array) -> Index:
    return np.flatnonzero(np.r_[True, times[1:] != times[:-1]])


def added_up(track: Track, whole: bool, axis: TimeAxis) -> Track:
    """A sum with a missing part is missing, and one with a censored part is censored."""
    starts = first_of_each(track.times)
    sizes, total = np.diff(starts, append=len(track.times)), track.take(starts)
    values = np.add.reduceat(track.values, starts)
    partial = np.isnan(values) & np.logical_or.reduceat(~np.isnan(track.values), starts)
    place = f"{track.source}: --sum of `{track.heading}`"
    if partial.any():
        warn(
            f"{place} is missing at {plural(partial.sum(), 'time')} where a part is, first at "
            f"{axis.show(total.times[partial][0])}. To add the rest, give "
            f"--where '{track.heading}!=' with the file's mark for a gap after the sign."
        )
    if sizes.min() < sizes.max():
        warn(
            f"{place} has {sizes.max()} rows at some times, but {sizes.min()} at "
            f"{axis.show(total.times[sizes.argmin()])}. Rows that are absent count as 0."
        )
    columns = {heading: np.add.reduceat(x, starts) for heading, x in track.columns.items()}
    if track.bounds is None:
        return replace(total, values=values, columns=columns)
    # Below 5 is at most 4, and it is those that add up.
    last = np.array([[0], [whole]])
    ends = np.where(track.censored, track.bounds - last, track.values)
    censored = np.logical_or.reduceat(track.censored, starts) & ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        bounds = np.where(censored, np.add.reduceat(ends, starts, axis=1) + last, np.nan)
    unknown = np.isinf(bounds[0]) & np.isinf(bounds[1])
    values = np.where(censored, inside(bounds, whole), values)
    return replace(total, values=values, columns=columns, bounds=bounds).without(unknown)


def differences(times: Array, totals: Array) -> Array:
    """NaN unless the total of one usual step before is known, since the rest spans no period."""
    steps = np.diff(times)
    if not len(steps):
        return np.full(len(times), np.nan)
    usual = np.quantile(steps, 0.5, method="lower")
    counts = np.where(abs(steps - usual) <= 0.15 * usual, np.diff(totals), np.nan)
    return np.concatenate([[np.nan], counts])


def differenced(track: Track, axis: TimeAxis) -> Track:
    values = differences(track.times, track.without(track.censored).values)
    lost = np.flatnonzero(np.isnan(values) & ~np.isnan(track.values))[1:]
    place = f"{track.source}: `{track.heading}`"
    note(f"{place} is a running total, so its differences are used, from the second time on")
    if len(lost):
        warn(
            f"{place} gives no count at {plural(len(lost), 'time')}, where the total of one step "
            f"before is not known: {listing(map(axis.show, track.times[lost[:50]]), 3)}"
        )
    return replace(track, values=values, bounds=None)


def looks_cumulative(track: Track) -> bool:
    """Real counts go up and down. A running total falls only when it is revised."""
    values = track.values if track.bounds is None else track.values[~track.censored]
    values = values[values > 0]
    later, earlier = values[1:], values[:-1]
    named = re.search(r"(?i)^total|cumul|kumul|(?<![a-z])cum", track.heading)
    rises, falls = int(np.count_nonzero(later > earlier)), int(np.count_nonzero(later < earlier))
    return len(values) >= (4 if named else _RISING) and rises >= 3 + 25 * falls + 2 * (not named)
