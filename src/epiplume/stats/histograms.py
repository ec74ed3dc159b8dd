"""Quantiles of more values than can be kept, from counts that can be merged."""

import copy
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epiplume.arrays import Array
from epiplume.stats.quantile_filter import Filtered, QuantileFilter
from epiplume.stats.quantiles import interpolate, ranks_of, slices, window_levels
from epiplume.stats.reductions import tally

_HISTOGRAM_BYTES = 2**25

_CELLS_AT_ONCE = 2**18
SAFE_ERRORS = 5.5  # standard errors, on either side of a quantile, that its bins span

Counts = tuple[Any, Array, Array]  # the cells that are not empty, their counts, and the extremes
# How many values there are; and by [row][level], how many are below a cell and those within it.
InCells = tuple[int, list[list[tuple[int, Array, Any]]]]


class _Tallies(NamedTuple):
    counts: Array  # [row, cell]
    extremes: Array  # [row, least or greatest]
    outside: Array  # [row, window]: of the values in no window, those below each; then all


class Histograms:
    """Fine bins around each quantile, placed by a pilot sample.

    Counts are whole numbers, so they add up alike in any order. The exact quantile is known to
    lie in one cell, which gives an error bound that holds however poor the pilot was.
    """

    def __init__(self, near: QuantileFilter, levels: Sequence[float], share: float = 1.0) -> None:
        """Windows that are narrow need only a `share` of the memory for the same accuracy."""
        self.levels, self.near = np.array(levels), near
        self._bins = int(np.clip(share * _HISTOGRAM_BYTES / (8 * near.low.size), 8, 2048))
        with np.errstate(all="ignore"):
            self._scale = np.minimum(self._bins / (near.high - near.low), 1e300)
        self._shape = (len(near.low), len(levels) * (self._bins + 1) + 1)
        self._parts: dict[int, _Tallies] = {}  # each thread adds to its own
        self.at_home = True  # a copy on a cluster must send its counts back

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_parts": {}, "at_home": False}

    def blank(self) -> "Histograms":
        blank = copy.copy(self)
        blank.at_home = self.at_home
        return blank

    def counts(self) -> Counts:
        counts, extremes = self._total()
        filled = np.flatnonzero(counts)
        return filled.astype(np.int32), counts.flat[filled], extremes

    def merge(self, other: Counts) -> None:
        self._own().counts.flat[other[0]] += other[1]
        self._widen(*other[2].T)

    def _widen(self, least: Array, greatest: Array) -> None:
        extremes = self._own().extremes
        extremes[:, 0] = np.minimum(extremes[:, 0], least)
        extremes[:, 1] = np.maximum(extremes[:, 1], greatest)

    def _own(self) -> _Tallies:
        if (thread := threading.get_ident()) not in self._parts:
            extremes = np.tile([np.inf, -np.inf], (self._shape[0], 1))
            outside = np.zeros((self._shape[0], len(self.levels) + 1))
            self._parts[thread] = _Tallies(np.zeros(self._shape), extremes, outside)
        return self._parts[thread]

    def _total(self, rows: slice = slice(None)) -> tuple[Array, Array]:
        self._own()
        counts, ends, outside = (
            [x[rows] for x in each] for each in zip(*self._parts.values(), strict=True)
        )
        extremes = np.transpose([np.min(ends, axis=0)[:, 0], np.max(ends, axis=0)[:, 1]])
        total = sum(counts, start=np.zeros(1))
        total[:, :: self._bins + 1] += np.diff(np.sort(np.sum(outside, axis=0)), prepend=0)
        return total, extremes

    def add(self, rows: Array, weights: Array | None) -> None:
        """`weights` are shares of 1."""
        if weights is None:
            self.add_filtered(self.near(rows), rows.shape[1])
        elif rows.size:
            starts = np.arange(len(rows) + 1) * rows.shape[1]
            self._tally(np.ascontiguousarray(rows), starts, np.rint(weights * 2.0**50))
            self._widen(rows.min(axis=1), rows.max(axis=1))

    def add_filtered(self, part: Filtered, size: int) -> None:
        """What `near` made of so many members."""
        if size:
            self._tally(part.values, part.starts, np.ones(size))
            self._widen(*part.extremes.T)
            outside = self._own().outside
            outside[:, :-1] += part.dropped
            outside[:, -1] += size - np.diff(part.starts)

    def _tally(self, values: Array, starts: Any, units: Array) -> None:
        tally(values, starts, units, self.near.low, self._scale, self._bins, self._own().counts)

    def _locate(self, p: Array) -> Array:
        """[3, level, row]: the estimates, and the two values that each quantile is between."""
        groups = slices(self._shape[0], _CELLS_AT_ONCE // self._shape[1])
        return np.concatenate([self._locate_in(rows, p) for rows in groups], axis=1).mT

    @np.errstate(all="ignore")
    def _locate_in(self, rows: slice, p: Array) -> Array:
        cells, extremes = self._total(rows)
        least, greatest = extremes[:, :1], extremes[:, 1:]
        low, high = self.near.low[rows, :, None], self.near.high[rows, :, None]
        edges = low + (high - low) * np.linspace(0, 1, self._bins + 1)
        edges = np.hstack([least, np.sort(edges.reshape(len(cells), -1)), greatest])
        edges, passed = np.clip(edges, least, greatest), cells.cumsum(axis=1)
        rank, row = p * (passed[:, -1:] - 1), np.arange(len(cells))[:, None]
        # An exact quantile is made of the values at the two ranks next to it.
        first, last = (
            (passed[:, None, :-1] <= f(rank)[..., None]).sum(axis=2) for f in (np.floor, np.ceil)
        )
        share = (rank - (passed[row, first] - cells[row, first]) + 0.5) / cells[row, first]
        guess = edges[row, first] + np.clip(share, 0, 1) * (
            edges[row, first + 1] - edges[row, first]
        )
        found = np.array([guess, edges[row, first], edges[row, last + 1]])
        return np.where(p == 0, least, np.where(p == 1, greatest, found))

    def narrowed(self, size: int) -> QuantileFilter:
        """The windows that the `size` members counted so far give, as a larger pilot."""
        _, below, above = self._locate(window_levels(self.levels, size, SAFE_ERRORS))
        count, near = len(self.levels), self.near
        low, high = np.fmax(below[:count].T, near.low), np.fmin(above[count:].T, near.high)
        ends = np.where(low <= high, [low, high], [near.low, near.high])
        return QuantileFilter(*np.ascontiguousarray(ends))

    @np.errstate(all="ignore")
    def quantiles(self, levels: Array | None = None) -> tuple[Array, Array]:
        """[level, row]: the estimates, and how far at most each is from the exact quantile."""
        guess, low, high = self._locate(self.levels if levels is None else levels)
        return guess, np.maximum(guess - low, high - guess)

    @np.errstate(all="ignore")
    def cells(self) -> Array:
        """[row, level, 2]: a range that is sure to hold each quantile, rounding allowed for."""
        ends = self._locate(self.levels)[1:].T
        margins = 1e-12 * (abs(ends) + abs(self.near.low[..., None]))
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
