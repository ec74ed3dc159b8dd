"""The columns of a long table that say which stratum each row is of."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from epiplume.data.cells import is_value
from epiplume.data.columns import Column, Index, Numbers
from epiplume.data.names import label_key, loose
from epiplume.data.sheet import Sheet
from epiplume.errors import InputError, closest, listing
from epiplume.messages import note, warn

Labels = Sequence[str]

_MOST_LABELS = 50_000  # a column with more distinct cells holds something else


class Labelled:
    """A column, matched with the labels of an index. `spelt` has those that the user renamed."""

    def __init__(self, sheet: Sheet, j: int, labels: Labels, spelt: Mapping[str, str]) -> None:
        self.sheet, self.j, self.labels = sheet, j, labels
        texts = sheet.columns[j].labels
        exact = {spelt.get(label, label): k for k, label in enumerate(labels)}
        keys = [label_key(text) for text in exact]
        # Two labels that look alike are told apart only by their exact spellings.
        unique = {key for key, count in Counter(keys).items() if count == 1}
        near = {key: k for key, k in zip(keys, exact.values(), strict=True) if key in unique}
        self.places = np.array([exact.get(x, near.get(label_key(x), -1)) for x in texts])
        self._exact = np.array([text in exact for text in texts])
        self.found = len(set(self.places.tolist()) - {-1})

    def prefer_exact(self, time: Column) -> None:
        """Beside the exact spelling, another at the same times is some other stratum."""
        codes, places = self.sheet.columns[self.j].codes, self.places
        contested = ~self._exact & np.isin(places, places[self._exact])
        for k in np.unique(places[contested]).tolist():
            own, other = (((places == k) & x)[codes] for x in (self._exact, contested))
            if np.isin(time.codes[other], time.codes[own]).any():
                places[(places == k) & contested] = -1

    def of_rows(self) -> Index:
        """The position of each row's label, or -1."""
        return np.asarray(self.places.astype(np.int32)[self.sheet.columns[self.j].codes])

    @property
    def unused(self) -> list[str]:
        texts = self.sheet.columns[self.j].labels
        return list(dict.fromkeys(x for x, k in zip(texts, self.places, strict=True) if k < 0))

    def say_what_is_left_out(self) -> None:
        source, name = self.sheet.source, self.sheet.names[self.j]
        keys, unused = set(map(label_key, self.labels)), list(filter(None, self.unused))
        if unused:
            (warn if keys & set(map(label_key, unused)) else note)(
                f"{source}: left out the rows whose `{name}` is no label of the model: "
                f"{listing(unused, 6)}"
            )
        blank = self.sheet.columns[self.j].blank()
        if blank.any() and self.sheet.take(blank).valued().any():
            warn(
                f"{source}: rows with nothing in `{name}` are left out. If they belong to the "
                f"label above them, give --fill-down '{name}'."
            )

    def lacks(self, label: str) -> str:
        guess = closest(label, self.unused[:5000])
        has = f"Did you mean `{guess}`?" if guess else f"It also has: {listing(self.unused)}."
        return (
            f"`{self.sheet.names[self.j]}` has no label `{label}`. {has * bool(self.unused)} "
            f"If the file spells it otherwise, give --column '{label}={guess or 'LABEL'}'."
        )


def find_labels(
    sheet: Sheet,
    labels: Labels,
    indices: Labels,
    free: Collection[int],
    spelt: Mapping[str, str],
    repeated: bool = False,
) -> Labelled | None:
    """The column named as one of `indices`, or else the one that has most of the labels.

    If the index is `repeated`, as in a contact matrix, the first of several is taken.
    """
    for index in indices:
        if index in spelt and sheet.has(spelt[index]) and sheet.need(spelt[index]) in free:
            return Labelled(sheet, sheet.need(spelt[index]), labels, spelt)
    names, numeric = set(map(loose, indices)), all(map(is_value, labels))
    found = []
    for j in free:
        named = loose(sheet.names[j]) in names
        if isinstance(sheet.columns[j], Numbers) and not (named or numeric):
            continue
        if len(sheet.columns[j].cells) <= _MOST_LABELS:
            item = Labelled(sheet, j, labels, spelt)
            # Any column of numbers may have a 1 and a 2 in it.
            if item.found and (named or not numeric or not any(item.unused)):
                found.append(((named, item.found), item))
    best = [item for rank, item in found if rank == max(rank for rank, _ in found)]
    if not repeated and any((x.of_rows() != best[0].of_rows()).any() for x in best[1:]):
        raise InputError(
            f"{sheet.source} has the labels {listing(labels, 3)} in several columns: "
            f"{listing(sheet.names[x.j] for x in best)}. "
            f"Choose one with --column {next(iter(indices), 'INDEX')}=COLUMN."
        )
    return best[0] if best else None


def find_strata(
    sheet: Sheet,
    labels: Sequence[Labels],
    indices: Mapping[str, Labels],
    free: Collection[int],
    spelt: Mapping[str, str],
) -> list[Labelled] | None:
    """A column for each subscript, whose possible `labels` are given."""
    found: list[Labelled] = []
    for own in labels:
        names = [name for name, known in indices.items() if set(own) <= set(known)]
        left = [j for j in free if j not in (item.j for item in found)]
        repeated = sum(bool(set(own) & set(other)) for other in labels) > 1
        if not (item := find_labels(sheet, own, names, left, spelt, repeated)):
            return None
        found.append(item)
    return found


def rows_by_stratum(
    columns: Sequence[Labelled], rows: Index | None = None
) -> dict[tuple[str, ...], Index]:
    """The rows, among `rows`, of each combination of labels that occurs."""
    shape = [len(item.labels) + 1 for item in columns]  # 0 is for what is no label
    small = np.min_scalar_type(math.prod(shape))  # up to 16 bits, sorting takes linear time
    keys: Any = 0
    for item, size in zip(columns, shape, strict=True):
        codes = item.sheet.columns[item.j].codes
        keys = keys * size + (item.places + 1).astype(small).take(
            codes if rows is None else codes[rows]
        )
    order: Index = np.argsort(keys, kind="stable")
    counts = np.bincount(keys)
    order = order if rows is None else rows[order]
    present, ends = np.flatnonzero(counts), np.cumsum(counts).tolist()
    places = np.transpose(np.unravel_index(present, shape)).tolist()
    found: dict[tuple[str, ...], Index] = {}
    for key, place in zip(present.tolist(), places, strict=True):
        if all(place):
            labels = tuple(item.labels[k - 1] for item, k in zip(columns, place, strict=True))
            found[labels] = order[ends[key] - counts[key] : ends[key]]
    return found
