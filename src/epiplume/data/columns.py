"""A table's columns. Surveillance files repeat few cells many times, so each is read once."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiplume.arrays import Array
from epiplume.data.cells import Cell, Row, is_blank, is_time, is_value, text_of

Index = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]

_ISO_LINES = re.compile(r"(?:[12]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?\n)*+")


class Column:
    """Row i holds `cells[codes[i]]`, and every cell is in some row."""

    def __init__(self, cells: list[Cell], codes: Index) -> None:
        self._coded = cells, codes

    @classmethod
    def of(cls, cells: Iterable[Cell]) -> "Column":
        known: dict[Cell, int] = {}
        codes = [known.setdefault(cell, len(known)) for cell in cells]
        return Column(list(known), np.array(codes, dtype=np.int32))

    @property
    def cells(self) -> list[Cell]:
        return self._coded[0]

    @property
    def codes(self) -> Index:
        return self._coded[1]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int | np.integer[Any]) -> Cell:
        return self.cells[int(self.codes[row])]

    def take(self, rows: Index) -> "Column":
        codes = self.codes[rows]
        used = np.zeros(len(self.cells), dtype=bool)
        used[codes] = True
        if used.all():
            return Column(self.cells, codes)
        renumbered = (np.cumsum(used) - 1).astype(codes.dtype)
        return Column([self.cells[i] for i in np.flatnonzero(used).tolist()], renumbered[codes])

    def test(self, holds: Callable[[Cell], object]) -> Mask:
        found = np.array([bool(holds(cell)) for cell in self.cells], dtype=bool)
        return found[self.codes] if found.any() else np.zeros(len(self), dtype=bool)

    def valued(self) -> Mask:
        return self.test(is_value)

    def timed(self) -> Mask:
        return self.test(is_time) if self.stamps is None else np.ones(len(self.codes), dtype=bool)

    def blank(self) -> Mask:
        return self.test(is_blank)

    @cached_property
    def labels(self) -> list[str]:
        """The text of each of `cells`."""
        return [text_of(cell) for cell in self.cells]

    @cached_property
    def stamps(self) -> NDArray[np.datetime64] | None:
        """`cells` as moments, if all are ISO dates, which NumPy reads far faster than we do."""
        texts: list[Any] = self.cells
        try:
            if _ISO_LINES.fullmatch("\n".join([*texts, ""])):
                return np.array(texts, dtype="datetime64[s]")
        except (TypeError, ValueError):
            pass
        return None


class Numbers(Column):
    """Plain numbers, with NaN for gaps. They may all differ, so they are coded only on demand."""

    def __init__(self, values: Array) -> None:
        self.values = values

    @cached_property
    def _coded(self) -> tuple[list[Cell], Index]:  # type: ignore[override]
        distinct, codes = np.unique(self.values, return_inverse=True)
        return distinct.tolist(), codes

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, row: int | np.integer[Any]) -> Cell:
        return float(self.values[row])

    def take(self, rows: Index) -> Column:
        return Numbers(self.values[rows])

    def valued(self) -> Mask:
        return ~self.blank()

    def timed(self) -> Mask:
        return ~self.blank()

    def blank(self) -> Mask:
        return np.isnan(self.values)


Body = tuple[Index, list[Column]]  # the line of each row, and the columns


def joined(parts: Sequence[Column]) -> Column:
    """One below the other."""
    if len(parts) == 1:
        return parts[0]
    numbers = [part.values for part in parts if isinstance(part, Numbers)]
    if len(numbers) == len(parts):
        return Numbers(np.concatenate(numbers))
    known: dict[Cell, int] = {}
    codes = [
        np.array([known.setdefault(cell, len(known)) for cell in x.cells], np.int32)[x.codes]
        for x in parts
    ]
    return Column(list(known), np.concatenate(codes))


def body_of(rows: Iterable[Row]) -> Body:
    """From rows of one length, in batches, so that they are never all in memory."""
    lines: list[int] = []
    batches, waiting = [], iter(rows)
    while batch := list(islice(waiting, 50_000)):
        lines += [line for line, _ in batch]
        batches.append([Column.of(cells) for cells in zip(*(x for _, x in batch), strict=True)])
    return np.array(lines, dtype=np.int32), [joined(x) for x in zip(*batches, strict=True)]


def combinations(keys: Sequence[Index]) -> Index:
    """A number for each row, which is the same where all the keys are. Some may be unused."""
    found = keys[0].astype(np.int64)
    for key in keys[1:]:
        found *= int(key.max(initial=0)) + 1
        found += key
        if found.max(initial=0) > 2 * len(found):  # so that they can index an array
            found = np.unique(found, return_inverse=True)[1]
    return found
