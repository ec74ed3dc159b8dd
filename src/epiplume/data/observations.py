"""The data of a model: one series for each name, from all its files."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from epiplume.data.cells import spelling
from epiplume.data.columns import Numbers
from epiplume.data.conditions import condition_of, written
from epiplume.data.grids import Source
from epiplume.data.layouts import times_on_top
from epiplume.data.locating import Locator
from epiplume.data.names import loose, matches, split_name
from epiplume.data.options import Reading, flag, listed, reading_of
from epiplume.data.reading import FileReading, open_sheet, renames, warn_of_idle
from epiplume.data.series import Series, gives_nothing, merged, read_one
from epiplume.data.sheet import Sheet
from epiplume.data.wanted import Wanted
from epiplume.errors import InputError, listing
from epiplume.messages import warn
from epiplume.model import Model

# These name something in a file, so among several files they are for those that have it.
_BY_NAME = ("where", "column", "time_column", "cumulative", "fill_down", "count")


def read_observations(
    model: Model, data: Any, names: Sequence[str], reading: Reading, need_all: bool = True
) -> Series:
    """From `data`, which is a table or a list of them, or else from the model's `data` lines."""
    if isinstance(data, Series):  # one command has read them for another
        return data
    wanted = Wanted.of(model, names)
    given: Any = {k: x for k, x in reading.items() if x is not None}
    files: list[tuple[Source, Reading]]
    if data is None:
        files = [(model.folder / x.path, reading_of(x.options)) for x in model.data]
    else:
        files = [(x, {}) for x in (data if isinstance(data, list | tuple) else [data])]
    if not files:
        raise InputError("the list of data is empty")
    if len(files) == 1:
        return read_one(files[0][0], wanted, on_top(files[0][1], given, wanted), need_all)
    return _read_several(files, wanted, given, need_all)


def on_top(own: Reading, given: Reading, wanted: Wanted) -> Reading:
    """A command's options replace a line's, or add to them where they are about other columns."""
    both: Any = {**own, **given}
    both["column"] = renames(wanted, own) | renames(wanted, given)
    layers: Any = own, given
    for name in "missing", "cumulative", "fill_down":
        both[name] = list(dict.fromkeys(x for layer in layers for x in listed(layer.get(name))))
    newer = written(given.get("where"))
    replaced = {_subject(x) for x in newer}
    both["where"] = [*(x for x in written(own.get("where")) if _subject(x) not in replaced), *newer]
    reading: Reading = both
    return reading


def _subject(text: str) -> tuple[str, str]:
    condition = condition_of(text)
    return condition.column.casefold(), text if condition.sign == "!=" else condition.sign[0]


def _read_several(
    files: list[tuple[Source, Reading]], wanted: Wanted, given: Reading, need_all: bool
) -> Series:
    read, used = [], set[str]()
    for source, own in files:
        sheet = open_sheet(source, wanted, on_top(own, given, wanted))
        fitting = _fitting(given, sheet, wanted, own)
        used |= set(_as_written(fitting))
        read.append(FileReading(sheet, wanted, on_top(own, fitting, wanted)))
    sources = listing(dict.fromkeys(file.sheet.source for file in read))
    for option in (x for x in _as_written(given) if x not in used):
        raise InputError(f"{option} fits none of the files {sources}. Check its spelling.")
    for file in (file for file in read if not file.tracks):
        if need_all or not any(x.tracks for x in read):
            raise gives_nothing(file)
        warn(f"a file is left out: {gives_nothing(file)}")
    for name in (x for x in wanted.names if need_all and not any(x in f.tracks for f in read)):
        hints = (file.locator.hints[name] for file in read if name in file.locator.hints)
        hint = next(hints, f"Say which column it is with --column '{name}=COLUMN'.")
        raise InputError(f"none of the files {sources} has data for `{name}`. {hint}")
    for file, (_, own) in zip(read, files, strict=True):
        ours = {flag(name) for name in own}
        idle = file.idle.items()
        warn_of_idle(
            {k: x for k, x in idle if k.split()[0] in ours or all(k in f.idle for f in read)}
        )
    return merged([file.tracks for file in read if file.tracks], wanted)


def _as_written(reading: Any) -> list[str]:
    found = []
    for name in (name for name in _BY_NAME if reading.get(name)):
        values = [""] if name == "count" else written(reading[name])
        found += [f"{flag(name)} {value}".strip() for value in values]
    return found


def _fitting(given: Reading, sheet: Sheet, wanted: Wanted, own: Reading) -> Reading:
    """Those of a command's options that are about what this file has."""
    has = partial(_has, sheet)
    fitting: Any = dict(given)
    columns = [(x, *map(str.strip, x.split("=", 1))) for x in written(given.get("column"))]
    fitting["column"] = [x for x, _, heading in columns if has(heading)]
    locator = Locator(wanted, renames(wanted, on_top(own, fitting, wanted)))
    headed = locator.own_columns(sheet)
    series = {x for name in headed for x in (name, split_name(name)[0])}
    series |= {x for x in wanted.bases if not headed and has(locator.heading(x))}
    if wide := not headed and bool(times_on_top(sheet)):
        series |= {"time", "date", "value", *wanted.bases}
    subjects = {x: condition_of(x, sheet.names).column for x in written(given.get("where"))}
    fitting["where"] = [x for x, name in subjects.items() if sheet.has(name) or name in series]
    fitting["cumulative"] = [x for x in listed(given.get("cumulative")) if has(x) or x in series]
    fitting["fill_down"] = [x for x in listed(given.get("fill_down")) if sheet.has(x)]
    time = given.get("time_column") or ""
    if not (sheet.has(time) or all(sheet.has(x.strip()) for x in time.split(","))):
        fitting.pop("time_column", None)
    # A line list has dates, and not numbers, under a series' name.
    if wide or any(not any(map(spelling, sheet.columns[j].cells[:50])) for j in headed.values()):
        fitting.pop("count", None)
    reading: Reading = fitting
    return reading


def _has(sheet: Sheet, text: str) -> bool:
    """Whether a text heads a column of the sheet, or labels some of its rows."""
    if loose(text) in map(loose, [*sheet.names, *["value"] * bool(times_on_top(sheet))]):
        return True
    columns = (x for x in sheet.columns if not isinstance(x, Numbers))
    return sheet.has(text) or any(matches(text, column.labels[:5000]) for column in columns)
