"""One table as it was known at different times, and the separate series within it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epiplume.data import layouts
from epiplume.data.conditions import condition_of, written
from epiplume.data.observations import on_top, read_observations
from epiplume.data.options import Reading, reading_of
from epiplume.data.reading import FileReading, open_sheet, warn_of_idle
from epiplume.data.series import Series, gives_nothing, merged
from epiplume.data.sheet import Sheet
from epiplume.data.times import read_times
from epiplume.data.wanted import Wanted
from epiplume.errors import InputError
from epiplume.messages import collecting, note, warn
from epiplume.model import Model

MAX_SERIES = 10_000


class Vintages:
    """`labels` are the values in the column `by`. `as_of` has the time when a row was published."""

    def __init__(
        self, model: Model, data: Any, reading: Reading, as_of: str | None, by: str | None
    ) -> None:
        self._wanted, self._start = Wanted.of(model, list(model.observations)), model.axis.start
        self._read: dict[tuple[str, float], Series] = {}
        self._parts: dict[str, tuple[Sheet, Any]] = {}
        if not (as_of or by):
            self._read["", -np.inf] = read_observations(model, data, self._wanted.names, reading)
            self.labels, self._published = [""], {"": np.array([-np.inf])}
            return
        sheet = self._opened(model, data, reading)
        rows, keys = np.arange(len(sheet)), [sheet.need(x) for x in (as_of, by) if x]
        times = np.full(len(sheet), -np.inf)
        if as_of:
            own: Reading = {"date_order": self._reading.get("date_order")}
            if np.isnan(times := read_times(sheet, keys[0], model.axis, own).at(rows)).any():
                raise sheet.error(sheet.lines[np.isnan(times).argmax()], f"`{as_of}` has no value")
        labels, codes = [""], np.zeros(len(sheet), int)
        if by:
            names, places = np.unique(sheet.columns[keys[-1]].labels, return_inverse=True)
            labels, codes = names.tolist(), places[sheet.columns[keys[-1]].codes]
        if len(used := np.unique(codes)) > MAX_SERIES:
            raise InputError(f"--by {by} gives more than the limit of {MAX_SERIES:,} series")
        sheet = _without(sheet, keys)
        self._parts = {labels[k]: (sheet.take(codes == k), times[codes == k]) for k in used}
        self.labels, self._published = (
            list(self._parts),
            {k: np.unique(x) for k, (_, x) in self._parts.items()},
        )

    def _opened(self, model: Model, data: Any, reading: Reading) -> Sheet:
        files: list[tuple[Any, Reading]] = [
            (model.folder / x.path, reading_of(x.options)) for x in model.data
        ]
        if data is not None:
            files = [(x, {}) for x in (data if isinstance(data, list | tuple) else [data])]
        if len(files) != 1:
            raise InputError(
                "--as-of and --by take one table of data. Join the files, or give one."
            )
        self._reading = on_top(files[0][1], reading, self._wanted)
        sheet = open_sheet(files[0][0], self._wanted, self._reading)
        conditions = {
            x: condition_of(x, sheet.names).column for x in written(self._reading.get("where"))
        }
        early = [
            x
            for x, column in conditions.items()
            if sheet.has(column) and not self._is_value(column)
        ]
        self._reading["where"] = [x for x in conditions if x not in early]
        return layouts.select(sheet, early, self._reading.get("date_order"))

    def _is_value(self, column: str) -> bool:
        return column in (*self._wanted.names, *self._wanted.bases)

    def known(self, label: str, when: float = np.inf) -> Series | None:
        """The newest value for each time. A vintage that reaches the start is taken as whole."""
        published, found = self._published[label], None
        for time in published[published <= when][::-1]:
            older = self._vintage(label, time)
            found = older if found is None else _overlaid(found, older)
            if older.times[0] <= self._start:
                break
        if found is None or not (kept := found.times <= when + 1e-9).any():
            return None
        return found.take(kept)

    def _vintage(self, label: str, time: float) -> Series:
        if (label, time) not in self._read:
            sheet, times = self._parts[label]
            with collecting() as heard:
                file = FileReading(
                    replace(sheet.take(times == time), before=None), self._wanted, self._reading
                )
                if not file.tracks:
                    raise gives_nothing(file)
                warn_of_idle(file.idle if not self._read else {})
                found = merged([file.tracks], self._wanted)
            if not self._read:  # the others would say much the same
                note(*heard.notes)
                warn(*heard.warnings)
            self._read[label, time] = found
        return self._read[label, time]


def _without(sheet: Sheet, columns: Sequence[int]) -> Sheet:
    def rest(items: Sequence[Any]) -> list[Any]:
        return [x for j, x in enumerate(items) if j not in columns]

    header = sheet.header[0], rest(sheet.header[1])
    parts = {name: rest(getattr(sheet, name)) for name in ("names", "columns", "aliases")}
    return replace(sheet, header=header, before=None, **parts)  # type: ignore[arg-type]


def _overlaid(newer: Series, older: Series) -> Series:
    """With the older values wherever the newer have none."""
    times = np.union1d(newer.times, older.times)

    def joined(new: Mapping[Any, Any], old: Mapping[Any, Any]) -> dict[Any, Any]:
        found = {k: np.full((*x.shape[:-1], len(times)), np.nan) for k, x in {**old, **new}.items()}
        for series, columns in (older, old), (newer, new):
            for key, column in found.items():
                given = ~np.isnan(
                    series.values.get(
                        key if isinstance(key, str) else key[0], series.times * np.nan
                    )
                )
                column[..., np.searchsorted(times, series.times[given])] = (
                    columns[key][..., given] if key in columns else np.nan
                )
        return found

    lines = np.zeros(len(times))
    for series in older, newer:
        lines[np.searchsorted(times, series.times)] = series.lines
    parts = (joined(getattr(newer, x), getattr(older, x)) for x in ("values", "bounds", "columns"))
    return Series(newer.source, times, next(parts), lines, next(parts), next(parts))
