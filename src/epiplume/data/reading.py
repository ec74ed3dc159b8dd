"""One file, read for a model: each option takes its turn, and what was read is said."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from epiplume.data import layouts
from epiplume.data.conditions import Condition, condition_of, keep_rows, written
from epiplume.data.extraction import Extraction
from epiplume.data.grids import Source
from epiplume.data.line_lists import count_rows
from epiplume.data.locating import Locator
from epiplume.data.names import loose, matches, split_name
from epiplume.data.options import Reading, flag, listed, pairs
from epiplume.data.sheet import Sheet, read_sheet
from epiplume.data.time_columns import TIME_NAMES, with_time_column
from epiplume.data.tracks import Track, differenced, differences, looks_cumulative
from epiplume.data.wanted import Wanted
from epiplume.data.weeks import stated_system
from epiplume.errors import InputError, listing, unknown
from epiplume.messages import note, plural, warn

_SHOWN = 12  # series in the note on what was read
_GAP_CODES = (-9, -99, -999, -9999)


def renames(wanted: Wanted, reading: Reading) -> dict[str, str]:
    """--column, with each key as the model spells it."""
    if not reading.get("column"):
        return {}
    known = list(dict.fromkeys([*wanted.names, *wanted.strata, *wanted.indices, *wanted.labels]))
    spelt = {name.replace(" ", ""): name for name in known}
    given = pairs(reading.get("column"), "--column", "OBSERVED=COLUMN")
    for name in (x for x in given if x.replace(" ", "") not in spelt):
        raise unknown("observed quantity", name, wanted.names)
    return {spelt[name.replace(" ", "")]: heading for name, heading in given.items()}


def open_sheet(source: Source, wanted: Wanted, reading: Reading) -> Sheet:
    locator, time = Locator(wanted, renames(wanted, reading)), reading.get("time_column")
    headings = [
        locator.heading(x)
        for x in (*wanted.bases, *(x for x in wanted.names if x in locator.renamed))
    ]
    times = [time, *time.split(",")] if time else TIME_NAMES
    return read_sheet(source, [*headings, *times], {**reading, "fill_down": None})


class FileReading:
    """`tracks` has the series that the sheet gives. `idle` has the options that did nothing."""

    def __init__(self, sheet: Sheet, wanted: Wanted, reading: Reading) -> None:
        self.sheet, self.wanted, self.reading = sheet, wanted, reading
        self.locator = Locator(wanted, renames(wanted, reading))
        self.idle: dict[str, str] = {}  # by the option as written, why
        self._time_name, self._weekly, self._wide = "time", False, False
        stated_system(reading.get("weeks"), "")
        sheet = sheet.filled_down(listed(reading.get("fill_down")))
        conditions = [condition_of(x, sheet.names) for x in written(reading.get("where"))]
        late = [x for x in conditions if self._is_of_series(x)]
        early = [x for x in conditions if x not in late]
        tracks = self._counted(sheet, early) if reading.get("count") else self._read(sheet, early)
        self._check_renames(tracks)
        tracks = self._differenced(tracks)
        self.tracks = self._filtered(tracks, late)
        self._find_idle_options()
        if self.tracks:
            self._check_values()
            self._say_what_was_read()

    def _named(self, text: str) -> list[str]:
        """The series that a text in an option stands for."""
        names = self.wanted.names
        own = [(x, split_name(x)[0]) for x in names]
        forms = [(*pair, *map(self.locator.heading, pair)) for pair in own]
        texts = list(dict.fromkeys(x for group in forms for x in group))
        found = {texts[i] for i in matches(text, texts)}
        return [name for name, group in zip(names, forms, strict=True) if found & set(group)]

    def _is_of_series(self, condition: Condition) -> bool:
        """Whether it is about values that no column has: differences, counts or named rows."""
        names = set(self._named(condition.column))
        if not self.sheet.has(condition.column):
            return bool(names)
        totals = listed(self.reading.get("cumulative"))
        return any(names & set(self._named(x)) for x in totals)

    def _counted(self, sheet: Sheet, conditions: list[Condition]) -> dict[str, Track]:
        if clash := [x for x in ("sum", "cumulative", "period_label") if self.reading.get(x)]:
            raise InputError(f"--count takes a row as one case, so {flag(clash[0])} does not apply")
        tracks, self._weekly = count_rows(sheet, conditions, self.locator, self.reading)
        for name in (name for name in tracks if self.wanted.columns.get(name)):
            raise InputError(f"`{name}` uses column(...), which has no value in counted rows")
        return tracks

    def _read(self, sheet: Sheet, conditions: list[Condition]) -> dict[str, Track]:
        own, order = self.locator.own_columns(sheet), self.reading.get("date_order")
        top = [] if own else layouts.times_on_top(sheet)
        after = [x for x in conditions if top and not sheet.has(x.column)]
        sheet = keep_rows(sheet, [x for x in conditions if x not in after], order, own.values())
        if top:
            self._wide, sheet = True, layouts.from_wide(sheet, top)
            value = len(sheet.names) - 1
            sheet, time = keep_rows(sheet, after, order, [value]), [value - 1]
            own = {k: value for k, x in self.locator.renamed.items() if x == "value"}
        else:
            indices = set(map(loose, self.wanted.indices)) - set(TIME_NAMES)
            taken = {*own.values(), *(j for j, x in enumerate(sheet.names) if loose(x) in indices)}
            given = self.reading.get("time_column")
            sheet, time = with_time_column(sheet, self.wanted.axis, taken, given)
        places = self.locator.places(sheet, own, time, len(sheet.names) - 1 if top else None)
        if not places:
            return {}
        extraction = Extraction(sheet, time, places, self.wanted, self.reading)
        self._time_name, self._weekly = sheet.names[time[0]], extraction.times.numbered_weeks
        tracks = extraction.tracks()
        if self.reading.get("sum") and not extraction.added:
            self.idle["--sum"] = f"no two rows of {sheet.source} have the same time"
        return tracks

    def _check_renames(self, tracks: Collection[str]) -> None:
        given = {x for name in tracks for x in (name, split_name(name)[0])}
        for key, heading in self.locator.renamed.items():
            if key in self.wanted.indices:
                self.sheet.need(heading)
            elif key in (*self.wanted.names, *self.wanted.strata) and key not in given:
                raise self.lacks(next(iter(self.wanted.strata.get(key, [key]))))

    def lacks(self, name: str) -> InputError:
        """The error for a series that the file should have had."""
        sheet, base = self.sheet, split_name(name)[0]
        if hint := self.locator.hints.get(name):
            return InputError(f"{sheet.source} has no data for `{name}`. {hint}")
        heading = self.locator.heading(base if base in self.locator.renamed else name)
        if self._wide:
            return InputError(
                f"{sheet.source} has times along the top, but no row labelled {heading}. Say which "
                f"row it is with --column {base}=LABEL, or take all with --column {base}=value."
            )
        hint = f"Say which it is with --column '{name}=COLUMN'." if name != base else ""
        hint = hint or f"Say which it is with --column {name}=COLUMN."
        if sheet.has(heading):
            return InputError(
                f"{sheet.source} has no column of its own for `{name}`: "
                f"`{sheet.names[sheet.headings[sheet.lookup.find(heading)[0]][1]]}` is taken "
                f"for something else in the model. {hint}"
            )
        return sheet.lacks(heading, f"{hint} If each row is one case, give --count.")

    def _differenced(self, tracks: dict[str, Track]) -> dict[str, Track]:
        totals, extras = set[str](), set[str]()
        headings = sorted({x for track in tracks.values() for x in track.columns})
        for text in listed(self.reading.get("cumulative")):
            names = {x for x in tracks if matches(text, [tracks[x].heading])}
            names |= tracks.keys() & self._named(text)
            columns = {headings[i] for i in matches(text, headings)}
            if tracks and not names and not columns:
                known = dict.fromkeys([*(x.heading for x in tracks.values()), *headings])
                raise unknown(f"series in {self.sheet.source} for --cumulative", text, known)
            totals, extras = totals | names, extras | columns
        for name, track in tracks.items():
            own = extras & track.columns.keys()
            if (name in totals or own) and (np.diff(track.times) == 0).any():
                raise InputError(
                    f"{track.source} has several totals of `{name}` at one time, so --cumulative "
                    "cannot take differences. Give --sum or --where."
                )
            changed = {x: differences(track.times, track.columns[x]) for x in own}
            track = replace(track, columns={**track.columns, **changed})
            if own and name not in totals:
                track = track.without(np.arange(len(track.times)) == 0)
            tracks[name] = differenced(track, self.wanted.axis) if name in totals else track
        counts = [x for x in tracks if x in self.wanted.windows and x not in totals]
        suspects = [x for x in counts if looks_cumulative(tracks[x])]
        if suspects and not self.reading.get("count"):
            warn(
                f"{self.sheet.source}: {listing(suspects, 3)} should be new counts, but hardly "
                "ever falls. If the file has cumulative totals, give "
                f"--cumulative {split_name(suspects[0])[0]}."
            )
        return tracks

    def _filtered(self, tracks: dict[str, Track], late: list[Condition]) -> dict[str, Track]:
        """These leave gaps in their own series, and other series keep the row."""
        rules = [(f"--where '{x}'", x, self._named(x.column)) for x in late]
        if self.reading.get("skip_negative"):
            rules.append(("--skip-negative", Condition("", ">=", "0"), list(tracks)))
        for option, condition, names in rules:
            count = 0
            for name in tracks.keys() & names:
                values = tracks[name].values
                failed = ~condition.holds(values) & ~np.isnan(values)
                tracks[name], count = tracks[name].without(failed), count + int(failed.sum())
            note(f"{self.sheet.source}: {option} leaves out {plural(count, 'value')}")
        return tracks

    def _find_idle_options(self) -> None:
        sheet, given = self.sheet, self.reading
        for mark in (x for x in sheet.missing if x not in sheet.gaps_met):
            self.idle[f"--missing {mark}"] = f"no value that is read from {sheet.source} is that"
        if given.get("weeks") and not self._weekly:
            self.idle["--weeks"] = f"the times of {sheet.source} are not a year and a week"
        if given.get("sheet") and not sheet.part:
            self.idle["--sheet"] = f"{sheet.source} has no sheets"
        if given.get("time_column") and self._wide:
            self.idle["--time-column"] = f"the times of {sheet.source} run along the top"

    def _check_values(self) -> None:
        for name, track in self.tracks.items():
            present = ~np.isnan(track.values)
            for heading, column in track.columns.items():
                for row in np.flatnonzero(present & np.isnan(column))[:1]:
                    raise self.sheet.error(
                        track.lines[row],
                        f"`{name}` has a value, but `{heading}`, which its `observe` line uses, "
                        f"has none. Fill it in, or leave the row out with --where '{heading}>=0'.",
                    )
            if not present.any():
                of = "" if track.heading == name else f" of `{name}`"
                raise InputError(f"{track.source}: column `{track.heading}` has no values{of}")
            self._warn_of_negatives(name, track)

    def _warn_of_negatives(self, name: str, track: Track) -> None:
        negative = track.values[track.values < 0]
        if len(negative) and negative.min() == negative.max() in _GAP_CODES:
            warn(
                f"{track.source}: `{track.heading}` has the value {negative[0]:g}. "
                f"If that marks a missing value, give --missing={negative[0]:g}."
            )
        elif len(negative) and name in self.wanted.whole:
            warn(
                f"{track.source}: `{track.heading}` has negative counts, as revisions leave. "
                "--skip-negative reads them as gaps."
            )

    def _say_what_was_read(self) -> None:
        tracks, axis = self.tracks, self.wanted.axis
        parts = [_described(k, x) if i < _SHOWN else k for i, (k, x) in enumerate(tracks.items())]
        first, last = (
            min(x.times[0] for x in tracks.values()),
            max(x.times[-1] for x in tracks.values()),
        )
        rows = max(len(x.times) for x in tracks.values())
        note(
            f"read {plural(rows, 'row')} from {self.sheet.source}: {self._time_name or 'time'} "
            f"{axis.show(first)} to {axis.show(last)}; {listing(parts, _SHOWN)}"
        )


def _described(name: str, track: Track) -> str:
    present = track.values[~np.isnan(track.values)]
    label = (
        name if track.heading in (name, split_name(name)[0]) else f"{name} from `{track.heading}`"
    )
    counts = {"missing": len(track.values) - len(present), "censored": track.censored.sum()}
    more = "".join(f", {count} {kind}" for kind, count in counts.items() if count)
    return f"{label} ({present.min():.6g} to {present.max():.6g}{more})"


def warn_of_idle(idle: Mapping[str, str]) -> None:
    warn(*(f"{option} has no effect: {why}" for option, why in idle.items()))
