"""Quantiles of more values than can be kept, from counts that can be merged."""

import copy
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.stats.quantiles import interpolate, ranks_of, windows
from epiplume.stats.reductions import tally

_HISTOGRAM_BYTES = 2**25

Counts = tuple[Any, Array, Array]  # the cells that are not empty, their counts, and the extremes
# How many values there are; and by [row][level], how many are below a cell and those within it.
InCells = tuple[int, list[list[tuple[int, Array, Any]]]]


class Histograms:
    """Fine bins around each quantile, placed by a pilot sample.

    Counts are whole numbers, so they add up alike in any order. The exact quantile is known to
    lie in one cell, which gives an error bound that holds however poor the pilot was.
    """

    def __init__(self, pilot: Array, levels: Sequence[float]) -> None:
        self.levels = p = np.array(levels)
        self._low, self._high = windows(pilot, p)
        self._bins = int(np.clip(_HISTOGRAM_BYTES // (8 * self._low.size), 8, 2048))
        self._shape = (len(pilot), len(p) * (self._bins + 1) + 1)
        self._parts: dict[int, tuple[Array, Array]] = {}  # each thread adds to its own
        self.at_home = True  # a copy on a cluster must send its counts back

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_parts": {}, "at_home": False}

    def blank(self) -> "Histograms":
        return copy.copy(self)

    def counts(self) -> Counts:
        counts, extremes = self._total()
        filled = np.flatnonzero(counts)
        return filled.astype(np.int32), counts.flat[filled], extremes

    def merge(self, other: Counts) -> None:
        counts, extremes = self._own()
        counts.flat[other[0]] += other[1]
        extremes[:, 0] = np.minimum(extremes[:, 0], other[2][:, 0])
        extremes[:, 1] = np.maximum(extremes[:, 1], other[2][:, 1])

    def _own(self) -> tuple[Array, Array]:
        """Counts, and for each row its least and its greatest value."""
        if (thread := threading.get_ident()) not in self._parts:
            extremes = np.tile([np.inf, -np.inf], (self._shape[0], 1))
            self._parts[thread] = np.zeros(self._shape), extremes
        return self._parts[thread]

    def _total(self) -> tuple[Array, Array]:
        self._own()
        counts, ends = zip(*self._parts.values(), strict=True)
        extremes = np.transpose([np.min(ends, axis=0)[:, 0], np.max(ends, axis=0)[:, 1]])
        return sum(counts[1:], start=counts[0]), extremes

    def add(self, rows: Array, weights: Array | None) -> None:
        """`weights` are shares of 1."""
        if not rows.size:
            return
        counts, extremes = self._own()
        units = np.ones(rows.shape[1]) if weights is None else np.rint(weights * 2.0**50)
        tally(rows, units, self._low, self._high, self._bins, counts, extremes)

    def _locate(self, p: Array) -> Iterator[Array]:
        """For each row: the estimates, and the two values that each exact quantile lies between."""
        counts, extremes = self._total()
        for cells, (least, greatest), low, high in zip(
            counts, extremes, self._low, self._high, strict=True
        ):
            edges = np.sort(np.linspace(low, high, self._bins + 1).ravel())
            edges = np.clip(np.concatenate([[least], edges, [greatest]]), least, greatest)
            passed = np.cumsum(cells)
            rank = p * (passed[-1] - 1)
            # An exact quantile is made of the values at the two ranks next to it.
            first, last = (np.searchsorted(passed, f(rank), "right") for f in (np.floor, np.ceil))
            share = (rank - (passed[first] - cells[first]) + 0.5) / cells[first]
            guess = edges[first] + np.clip(share, 0, 1) * (edges[first + 1] - edges[first])
            found = np.array([guess, edges[first], edges[last + 1]])
            yield np.where(p == 0, least, np.where(p == 1, greatest, found))

    @np.errstate(all="ignore")
    def quantiles(self, levels: Array | None = None) -> tuple[Array, Array]:
        """[level, row]: the estimates, and how far at most each is from the exact quantile."""
        found = list(self._locate(self.levels if levels is None else levels))
        guess, low, high = np.transpose(found, (1, 2, 0))
        return guess, np.maximum(guess - low, high - guess)

    @np.errstate(all="ignore")
    def cells(self) -> Array:
        """[row, level, 2]: a range that is sure to hold each quantile, rounding allowed for."""
        ends = np.array(list(self._locate(self.levels)))[:, 1:].transpose(0, 2, 1)
        margins = 1e-12 * (abs(ends) + abs(self._low[..., None]))
        return np.asarray(ends + margins * [-1, 1])


def in_cells(rows: Array, cells: Array) -> InCells:
    found = []
    for row, ranges in zip(rows, cells, strict=True):
        within = (np.unique(row[(row >= a) & (row <= b)], return_counts=True) for a, b in ranges)
        below = (int(np.count_nonzero(row < low)) for low, _ in ranges)
        found.append([(count, *pair) for count, pair in zip(below, within, strict=True)])
    return rows.shape[1], found


def from_cells(parts: Sequence[InCells], levels: Sequence[float]) -> Array:
    """[level, row], to the last digit what `quantiles_of` gives for all the values."""
    size = sum(count for count, _ in parts)
    pairs, ranks = np.full((len(parts[0][1]), len(levels), 2), np.nan), ranks_of(levels, size)
    for row, k in np.ndindex(pairs.shape[:2]):
        below, values, repeats = zip(*(found[row][k] for _, found in parts), strict=True)
        if len(x := np.concatenate(values)):
            passed = sum(below) + np.concatenate(repeats)[order := np.argsort(x)].cumsum()
            pairs[row, k] = x[order][
                np.searchsorted(passed[:-1], [ranks[k], ranks[k] + 1], "right")
            ]
    return interpolate(pairs, levels, size)
