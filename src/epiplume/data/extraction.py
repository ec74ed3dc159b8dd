"""From a sheet to a track for each series that it has."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from epiplume.arrays import Array
from epiplume.data import periods
from epiplume.data.cells import text_of
from epiplume.data.censoring import read_measured
from epiplume.data.columns import Index, Mask, Numbers, combinations
from epiplume.data.conditions import suggest_where
from epiplume.data.locating import Place
from epiplume.data.names import Headings, split_name
from epiplume.data.numbers import is_missing
from epiplume.data.options import Reading
from epiplume.data.sheet import SUMMARY, Sheet
from epiplume.data.times import Times, read_times
from epiplume.data.tracks import Track, added_up, first_of_each
from epiplume.data.wanted import Wanted
from epiplume.errors import InputError, listing
from epiplume.messages import note, plural, warn

K = TypeVar("K")

_TOTAL = re.compile(r"(?i)(grand |sub)?total[e]?|sum|summe|gesamt|overall|all( \w+)?|both( sexes)?")


class Extraction:
    """The rows of a sheet that the `places` use and that have a time."""

    def __init__(
        self,
        sheet: Sheet,
        time: list[int],
        places: Mapping[str, Place],
        wanted: Wanted,
        reading: Reading,
    ) -> None:
        self.time, self.wanted, self.reading = time, wanted, reading
        self.extras = {
            (name, heading): _extra_place(sheet, name, heading, place)
            for name, place in places.items()
            for heading in wanted.columns.get(name, ())
        }
        everything = [*places.values(), *self.extras.values()]
        self.value_columns = {place.column for place in everything}
        kept = _with_a_time(sheet, time[0], everything)
        self.sheet = sheet.take(kept)
        self.places = _renumbered(places, kept)
        self.extras = _renumbered(self.extras, kept)
        self.times = read_times(self.sheet, time[0], wanted.axis, reading)
        self._measured: dict[tuple[int, bool], tuple[Array, Array | None]] = {}
        self._repeats = np.zeros(len(self.sheet), dtype=bool)
        self.added = False  # whether --sum has found rows to add
        self._ends: dict[float | None, Array] = {}

    def tracks(self) -> dict[str, Track]:
        found = {name: self._track(name, place) for name, place in self.places.items()}
        source, count = self.sheet.source, int(self._repeats.sum())
        if count and self.reading.get("sum"):
            warn(f"{source}: --sum adds {plural(count, 'row')} that repeat an earlier one exactly")
        elif count:
            warn(f"{source}: left out {plural(count, 'row')} that repeat an earlier one exactly")
        return found

    @cached_property
    def _starts(self) -> bool:
        counts, given = self.places.keys() & self.wanted.windows, self.reading.get("period_label")
        heading, axis = self.sheet.names[self.time[0]], self.wanted.axis
        return periods.labels_start(
            self.times, heading, given, axis, bool(counts), self.sheet.source
        )

    def _times_of(self, name: str) -> Times:
        if not (self._starts and (self.reading.get("period_label") or name in self.wanted.windows)):
            return self.times
        window, heading = self.wanted.window(name), self.sheet.names[self.time[0]]
        if window not in self._ends:
            self._ends[window] = periods.period_ends(
                self.times.known, heading, self.wanted.axis, window, self.sheet.source
            )
        return replace(self.times, known=self._ends[window])

    def _in_order(self, name: str, place: Place) -> tuple[Index, Array]:
        rows = np.arange(len(self.sheet)) if place.rows is None else place.rows
        times = self._times_of(name).at(rows)
        if (times[1:] >= times[:-1]).all():
            return rows, times
        order = np.argsort(times, kind="stable")
        return rows[order], times[order]

    def _values(self, column: int, whole: bool) -> tuple[Array, Array | None]:
        if (column, whole) not in self._measured:
            self._measured[column, whole] = read_measured(self.sheet, column, whole)
        return self._measured[column, whole]

    def _track(self, name: str, place: Place) -> Track:
        (rows, times), whole = self._in_order(name, place), name in self.wanted.whole
        if shared := (times[1:] == times[:-1]).any():
            repeats = self._exact_repeats(rows, times)
            self._repeats[rows[repeats]] = True
            if repeats.any() and not self.reading.get("sum"):
                rows, times = rows[~repeats], times[~repeats]
        values, bounds = self._values(place.column, whole)
        extras = {x: self._extra(name, x, rows) for x in self.wanted.columns.get(name, ())}
        taken = times, values.take(rows), self.sheet.lines.take(rows)
        bounds = None if bounds is None else bounds[:, rows]
        track = Track(self.sheet.source, place.heading, *taken, bounds, extras)
        if self.reading.get("sum") and len(rows):
            self._warn_of_totals(rows, place)
            track = added_up(track, whole, self.wanted.axis)
            self.added |= len(track.times) < len(rows)
            return track
        if shared:
            present = ~np.isnan(track.values)
            self._check_replicates(name, rows[present], times[present])
        return track

    def _extra(self, name: str, heading: str, rows: Index) -> Array:
        place = self.extras[name, heading]
        values, bounds = self._values(place.column, False)
        if bounds is not None:
            values = np.where(np.isnan(bounds[0]), values, np.nan)
        if place.column != self.places[name].column or place.rows is None:
            return values[rows]
        # It has rows of its own, which go with those of the series that are otherwise alike.
        both = np.r_[place.rows, rows]
        alike = [j for j in range(len(self.sheet.names)) if j not in (place.column, *place.labels)]
        keys = combinations([self.sheet.columns[j].take(both).codes for j in alike])
        found = np.full(keys.max(initial=0) + 1, np.nan)
        found[keys[: len(place.rows)]] = values[place.rows]
        return found[keys[len(place.rows) :]]

    def _exact_repeats(self, rows: Index, times: Array) -> Mask:
        """Among `rows`, which are in order of time."""
        found = np.zeros(len(rows), dtype=bool)
        starts = first_of_each(times)
        at: Index = np.arange(len(rows), dtype=np.int32)
        keys: Index = np.repeat(at[: len(starts)], np.diff(starts, append=len(rows)))
        # Each column can only split the groups, and a row left alone is settled.
        labels_first = sorted(range(len(self.sheet.names)), key=lambda j: j in self.value_columns)
        for j in (j for j in labels_first if j not in self.time):
            column = self.sheet.columns[j]
            codes = column.take(rows).codes if isinstance(column, Numbers) else column.codes[rows]
            keys = combinations([keys, codes])
            shared = np.bincount(keys) > 1
            if not shared.any():
                return found
            at, rows, keys = (x[shared[keys]] for x in (at, rows, keys))
        found[at] = True
        found[at[np.unique(keys, return_index=True)[1]]] = False
        return found

    def _other_columns(self) -> list[int]:
        used = {*self.time, *self.value_columns}
        return [j for j in range(len(self.sheet.names)) if j not in used]

    def _check_replicates(self, name: str, rows: Index, times: Array) -> None:
        """Two values at one time are replicates only if nothing tells them apart."""
        sheet = self.sheet
        if len(first_of_each(times)) >= len(times):
            return
        clash = rows[times == times[np.argmax(times[1:] == times[:-1])]]
        label = text_of(sheet.columns[self.time[0]][clash[0]])
        if advice := suggest_where(sheet, clash, rows, self._other_columns()):
            raise sheet.error(
                sheet.lines[clash[1]],
                f"{len(clash)} rows have the time {label}. Choose a series with {advice}, "
                "or add the rows up with --sum.",
            )
        warn(
            f"{sheet.source}: `{name}` has several values at one time, first at {label} "
            f"(lines {listing(sheet.lines[clash].tolist(), 4)}). They are used as replicates; "
            "--sum would add them up."
        )

    def _warn_of_totals(self, rows: Index, place: Place) -> None:
        for j in (j for j in self._other_columns() if j not in place.labels):
            column = self.sheet.columns[j]
            if isinstance(column, Numbers) or not any(map(_TOTAL.fullmatch, column.labels)):
                continue
            labels = column.take(rows).labels
            totals = [x for x in labels if _TOTAL.fullmatch(x)]
            if totals and len(totals) < len(labels):
                name = self.sheet.names[j]
                warn(
                    f"{self.sheet.source}: --sum adds the rows whose `{name}` is `{totals[0]}` to "
                    f"the others. If they are totals, give --where '{name}!={totals[0]}'."
                )


def _extra_place(sheet: Sheet, name: str, heading: str, place: Place) -> Place:
    """Where `column(heading)` is: in a column, perhaps the stratum's own, or in named rows."""
    of_stratum = heading + name.removeprefix(split_name(name)[0])
    for text in of_stratum, heading:
        hits = sheet.lookup.find(text)
        bracketed = hits and split_name(sheet.headings[hits[0]][0])[1] and split_name(name)[1]
        if hits and (text == of_stratum or not bracketed):
            return replace(place, column=sheet.need(text), heading=heading, labels=())
    for j in place.labels:
        names = Headings(sheet.columns[j].labels)
        if cells := names.find(of_stratum) or names.find(heading):
            rows = np.flatnonzero(np.isin(sheet.columns[j].codes, cells))
            return Place(place.column, heading, rows, (j,))
    raise sheet.lacks(heading, f'The model reads it with column("{heading}").')


def _renumbered(places: Mapping[K, Place], kept: Mask) -> dict[K, Place]:
    if kept.all():
        return dict(places)
    new = np.cumsum(kept) - 1
    return {
        key: x if x.rows is None else replace(x, rows=new[x.rows[kept[x.rows]]])
        for key, x in places.items()
    }


def _with_a_time(sheet: Sheet, time: int, places: list[Place]) -> Mask:
    """The rows that the places use, without those of units, totals and footnotes."""
    used: Mask = np.full(len(sheet), any(place.rows is None for place in places))
    for place in () if used.all() else places:
        used[place.rows] = True
    timed, name = sheet.columns[time].timed(), sheet.names[time]
    skipped = sheet.take(used & ~timed)
    valued = np.any([skipped.columns[j].valued() for j in {x.column for x in places}], axis=0)
    for j in time, 0:
        valued &= ~skipped.columns[j].test(lambda cell: SUMMARY.match(text_of(cell)))
    for row in np.flatnonzero(valued)[:1]:
        label = text_of(skipped.columns[time][row])
        problem = "the time is missing" if is_missing(label) else f"`{label[:40]}` is no time"
        raise sheet.error(
            skipped.lines[row],
            f"{problem} in column `{name}`. Write a number or a date such as 2020-03-15, or "
            f"leave the row out with --where '{name}!={label[:40]}'.",
        )
    if not (used & timed).any():
        raise InputError(f"{sheet.source} has no times in column `{name}`")
    if len(skipped):
        lines = listing(skipped.lines.tolist(), 6)
        note(f"{sheet.source}: skipped what has no time, in line {lines}")
    return used & timed
