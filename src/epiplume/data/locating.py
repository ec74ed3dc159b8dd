"""Where in a sheet each of a model's series is: in which column, and in which rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epiplume.data.columns import Index, Numbers
from epiplume.data.labels import find_strata, rows_by_stratum
from epiplume.data.names import Headings, loose, split_name
from epiplume.data.numbers import is_missing
from epiplume.data.sheet import Sheet
from epiplume.data.time_columns import TIME_NAMES
from epiplume.data.wanted import Wanted
from epiplume.errors import InputError
from epiplume.messages import note, warn

_VALUE_NAMES = ("value", "values", "count", "observed", "obsvalue", "number")


@dataclass(frozen=True)
class Place:
    column: int
    heading: str
    rows: Index | None = None  # all, if none are given
    labels: tuple[int, ...] = ()  # the columns that chose the rows


class Locator:
    """`renamed` is --column. Its keys are names, base names, indices or labels."""

    def __init__(self, wanted: Wanted, renamed: Mapping[str, str]) -> None:
        self.wanted, self.renamed = wanted, renamed
        self.hints: dict[str, str] = {}  # on why a name was not found
        self._sought = list(dict.fromkeys([*wanted.names, *wanted.strata]))

    def heading(self, name: str) -> str:
        """What a name is called in the file."""
        if name in self.renamed or not self.renamed:
            return self.renamed.get(name, name)
        base, labels = split_name(name)
        if labels and self.renamed.keys() & {base, *labels}:
            return f"{self.heading(base)}[{', '.join(self.renamed.get(x, x) for x in labels)}]"
        return name

    def _among(self, texts: list[str]) -> dict[str, list[int]]:
        headings = Headings(texts, self.wanted.label_keys)
        plain = [name for name in self._sought if self.heading(name) == name]
        renamed = (name for name in self._sought if self.heading(name) != name)
        found = {x: headings.find(self.heading(x), x not in self.renamed) for x in renamed}
        # A text that --column gives to one name goes to another only if it is that name.
        given = {i for hits in found.values() for i in hits}
        for name, hits in headings.share_out(plain, self.wanted.others).items():
            found[name] = [i for i in hits if i not in given or texts[i] == name]
        return {name: found[name] for name in self._sought if found.get(name)}

    def own_columns(self, sheet: Sheet) -> dict[str, int]:
        """The names and the base names that head a column."""
        found = self._among([name for name, _ in sheet.headings])
        # Below a heading that spans its strata, a base name has no column of its own.
        of_strata = {sheet.headings[i][1] for k, x in found.items() if split_name(k)[1] for i in x}
        for base in found.keys() & self.wanted.strata:
            found[base] = [i for i in found[base] if sheet.headings[i][1] not in of_strata]
        columns = {name: sheet.only(self.heading(name), hits) for name, hits in found.items()}
        own = {name: j for name, j in columns.items() if j is not None}
        return own or self._headed_by_labels(sheet)

    def _headed_by_labels(self, sheet: Sheet) -> dict[str, int]:
        """With one quantity to read, a column named `north` can only be `cases[north]`."""
        if len(self.wanted.strata) != 1:
            return {}
        members = next(iter(self.wanted.strata.values()))
        headings = {k: " ".join(self.renamed.get(x, x) for x in v) for k, v in members.items()}
        if any(x[:1].isdigit() for x in headings.values()) and not any(map(sheet.has, TIME_NAMES)):
            return {}  # these numbers are times along the top
        return {name: sheet.need(x) for name, x in headings.items() if sheet.has(x)}

    def places(
        self, sheet: Sheet, own: Mapping[str, int], time: Sequence[int], value: int | None
    ) -> dict[str, Place]:
        """`value` is the column of values in a table that had times along the top."""
        free = [j for j in range(len(sheet.names)) if j not in (*time, *own.values(), value)]
        found = {name: Place(j, sheet.names[j]) for name, j in own.items() if j not in time}
        if not own:
            found = self._named_in_a_column(sheet, free, value)
        if not found and not own and len(self.wanted.bases) == 1:
            named = [j for j in free if loose(sheet.names[j]) in _VALUE_NAMES]
            if value is not None or (self.wanted.strata and len(named) == 1):
                base = self.wanted.bases[0]
                found = {base: Place(named[0] if value is None else value, self.heading(base))}
        for base in self.wanted.strata:
            if base in found and not found.keys() & self.wanted.strata[base].keys():
                strata = self.strata(sheet, base, found[base], free, time[0])
                found |= strata
                if strata and self.heading(base) == found[base].heading:
                    del found[base]  # the column is the strata's, and not their total's
        return {name: found[name] for name in self.wanted.names if name in found}

    def strata(
        self, sheet: Sheet, base: str, whole: Place, free: list[int], time: int | None = None
    ) -> dict[str, Place]:
        """The rows of `whole`, shared out by columns of labels."""
        members = self.wanted.strata[base]
        labels = [list(dict.fromkeys(x)) for x in zip(*members.values(), strict=False)]
        free = [j for j in free if j not in (whole.column, *whole.labels)]
        columns = find_strata(sheet, labels, self.wanted.indices, free, self.renamed)
        if not columns:
            hint = f"`{whole.heading}` is not split by a column with the labels of its strata."
            self.hints |= dict.fromkeys(members, hint)
            return {}
        if time is not None:
            for item in columns:
                item.prefer_exact(sheet.columns[time])
        rows, found = rows_by_stratum(columns, whole.rows), {}
        used = (*whole.labels, *(item.j for item in columns))
        for item in columns:
            item.say_what_is_left_out()
        for name, own in members.items():
            if own in rows:
                found[name] = Place(whole.column, whole.heading, rows[own], used)
                continue
            absent = (
                item.lacks(label)
                for item, label in zip(columns, own, strict=False)
                if item.labels.index(label) not in item.places
            )
            self.hints[name] = next(absent, "No row has that combination of labels.")
        by = " and ".join(f"`{sheet.names[item.j]}`" for item in columns)
        note(f"{sheet.source}: the strata of {base} are told by {by}")
        return found

    def _named_in_a_column(
        self, sheet: Sheet, free: list[int], value: int | None
    ) -> dict[str, Place]:
        """A long table, with a column of names and a column of values."""
        found: dict[str, Place] = {}
        for j in (j for j in free if not isinstance(sheet.columns[j], Numbers)):
            column = sheet.columns[j]
            for name, cells in self._among(column.labels).items():
                if value is None:
                    value = _value_column(sheet, j, free, self.wanted.indices)
                    note(
                        f"{sheet.source}: `{sheet.names[j]}` names the series in "
                        f"`{sheet.names[value]}`"
                    )
                self._warn_of_other_spellings(sheet, j, cells)
                rows = np.flatnonzero(np.isin(column.codes, cells))
                found.setdefault(name, Place(value, column.labels[cells[0]], rows, (j,)))
        return found

    def _warn_of_other_spellings(self, sheet: Sheet, j: int, cells: list[int]) -> None:
        labels = sheet.columns[j].labels
        used, known = {labels[i] for i in cells}, {*self.wanted.others, *self._sought}
        folded = {text.casefold() for text in used}
        for text in (x for x in labels if x.casefold() in folded and x not in used | known):
            warn(
                f"{sheet.source}: the rows named `{text}` are left out, for `{min(used)}` is exact"
            )


def _value_column(sheet: Sheet, key: int, free: list[int], indices: Collection[str]) -> int:
    top, labels = np.arange(min(200, len(sheet))), set(map(loose, indices))
    numeric = []
    for j in free:
        column = sheet.columns[j].take(top)
        mostly = 2 * column.valued().sum() > (~column.test(is_missing)).sum()
        if j != key and sheet.names[j] and loose(sheet.names[j]) not in labels and mostly:
            numeric.append(j)
    found = [j for j in free if j != key and loose(sheet.names[j]) in _VALUE_NAMES]
    found = [j for j in found if j in numeric] or numeric or found
    if len(found) != 1:
        raise InputError(
            f"{sheet.source} names its series in `{sheet.names[key]}`, but it is not clear which "
            "column has the values. Name that column `value`, or use --where and --column."
        )
    return found[0]
