"""Quantiles of each row over an ensemble: exact while the values fit, else from histograms."""

import threading
from collections.abc import Sequence

import numpy as np

from epiplume.engine import parallel
from epiplume.engine.reductions import WORTH_COMPILING, order_statistics, tally
from epiplume.model.evaluate import Array

_GROUP = 2**19  # values that are gathered at a time
_HISTOGRAM_BYTES = 2**25


def quantiles_of(
    rows: Array, levels: Sequence[float], weights: Array | None = None, many: bool = False
) -> Array:
    """[level, row]. As `numpy.quantile`: linear, or with weights the inverse of the cdf."""
    p, size = np.array(levels), rows.shape[1]
    if weights is not None:
        return np.asarray(np.quantile(rows, p, axis=1, weights=weights, method="inverted_cdf"))
    place = p * (size - 1)
    pairs = order_statistics(rows, place.astype(int).tolist(), many or rows.size > WORTH_COMPILING)
    with np.errstate(all="ignore"):
        return np.transpose(pairs[..., 0] + (place % 1) * (pairs[..., 1] - pairs[..., 0]))


def exact_quantiles(
    chunks: Sequence[Array],
    weights: Array | None,
    levels: Sequence[float],
    usable: Array,
    threads: int,
) -> Array:
    """Of chunks [row, member] side by side. Rows that are not `usable` get NaN."""
    size, count = sum(chunk.shape[1] for chunk in chunks), len(usable)
    group = max(1, min(_GROUP // size, -(-count // threads)))

    def work(start: int) -> Array:
        rows = np.concatenate([chunk[start : start + group] for chunk in chunks], axis=1)
        rows[usable[start : start + group] == 0] = 0
        return quantiles_of(rows, levels, weights, size * count > WORTH_COMPILING)

    def task(starts: range) -> Array:
        return np.concatenate([work(start) for start in starts], axis=1)

    starts = range(0, count, group)
    each = max(1, min(32, len(starts) // (4 * threads)))
    tasks = (starts[i : i + each] for i in range(0, len(starts), each))
    found = np.concatenate(list(parallel.in_order(task, tasks, threads)), axis=1)
    return np.where(usable, found, np.nan)


class Histograms:
    """Fine bins around each quantile, placed by a pilot sample.

    Counts are whole numbers, so they add up alike in any order. The exact quantile is known to
    lie in one cell, which gives an error bound that holds however poor the pilot was.
    """

    def __init__(self, pilot: Array, levels: Sequence[float]) -> None:
        self.levels = p = np.array(levels)
        reach = 5.5 * np.sqrt(p * (1 - p) / pilot.shape[1]) + 4 / pilot.shape[1]
        ends = np.clip(np.concatenate([p - reach, p + reach]), 0, 1).tolist()
        found = quantiles_of(np.nan_to_num(pilot, posinf=0, neginf=0), ends).T
        self._low, self._high = found[:, : len(p)].copy(), found[:, len(p) :].copy()
        self._bins = int(np.clip(_HISTOGRAM_BYTES // (8 * self._low.size), 8, 2048))
        self._shape = (len(pilot), len(p) * (self._bins + 1) + 1)
        self._parts: dict[int, tuple[Array, Array]] = {}  # each thread adds to its own

    def empty(self) -> tuple[Array, Array]:
        """Counts, and for each row its least and its greatest value."""
        return np.zeros(self._shape), np.tile([np.inf, -np.inf], (self._shape[0], 1))

    def add(self, rows: Array, weights: Array | None) -> None:
        """`weights` are shares of 1."""
        if not rows.size:
            return
        thread = threading.get_ident()
        counts, extremes = self._parts.get(thread) or self._parts.setdefault(thread, self.empty())
        units = np.ones(rows.shape[1]) if weights is None else np.rint(weights * 2.0**50)
        tally(rows, units, self._low, self._high, self._bins, counts, extremes)

    @np.errstate(all="ignore")
    def quantiles(self, levels: Array | None = None) -> tuple[Array, Array]:
        """[level, row]: the estimates, and how far at most each is from the exact quantile."""
        p = self.levels if levels is None else levels
        counts = sum((part for part, _ in self._parts.values()), start=np.zeros(self._shape))
        extremes = np.array([ends for _, ends in self._parts.values()])
        estimates, bounds = np.empty((2, len(p), len(counts)))
        for row, cells in enumerate(counts):
            least, greatest = extremes[:, row, 0].min(), extremes[:, row, 1].max()
            edges = np.linspace(self._low[row], self._high[row], self._bins + 1).ravel()
            edges = np.clip(np.concatenate([[least], np.sort(edges), [greatest]]), least, greatest)
            passed = np.cumsum(cells)
            rank = p * (passed[-1] - 1)
            # An exact quantile is made of the values at the two ranks next to it.
            first, last = (np.searchsorted(passed, f(rank), "right") for f in (np.floor, np.ceil))
            share = (rank - (passed[first] - cells[first]) + 0.5) / cells[first]
            guess = edges[first] + np.clip(share, 0, 1) * (edges[first + 1] - edges[first])
            guess = np.where(p == 0, least, np.where(p == 1, greatest, guess))
            bound = np.maximum(guess - edges[first], edges[last + 1] - guess)
            estimates[:, row], bounds[:, row] = guess, np.where(p % 1 == 0, 0, bound)
        return estimates, bounds
