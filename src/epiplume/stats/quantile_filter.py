"""Exact order statistics from only the values that lie near them.

Each chunk is filtered while it is still in the cache, so most values never reach memory.
"""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from operator import add

import numpy as np
from numpy.typing import NDArray

from epiplume.arrays import Array
from epiplume.jit.ir import I64, PTR, Function, Value, Variable
from epiplume.jit.native import Native, compiled_once, new_function
from epiplume.jit.packing import store_packed
from epiplume.stats.reductions import LANES, ROWS, OffsetSums, row_arguments, row_vectors, select

Integers = NDArray[np.int64]
_SHELF = 2**22  # values


@dataclass(frozen=True)
class Filtered:
    values: Array  # those inside any window, row after row
    starts: Integers  # of each row in `values`, and then the end
    dropped: Integers  # [row, window]: how many values below the window were not kept
    sums: Array  # [2, row], as from `offset_sums`
    extremes: Array  # [row, 2]: the least and the greatest of all the values


class Shelf(threading.local):
    """Room for values that are kept. Large arrays get huge pages, and so fill faster."""

    def __init__(self) -> None:
        self.free = np.empty(0)

    def room(self, count: int) -> Array:
        if len(self.free) < count:
            self.free = np.empty(count + _SHELF)
        return self.free


@dataclass(frozen=True)
class QuantileFilter:
    """`low` and `high` are [row, window], with a window for each wanted rank."""

    low: Array
    high: Array

    def __post_init__(self) -> None:
        """Both ends must rise from one window to the next. Where they do not, they are widened."""
        self.low[:] = np.minimum.accumulate(self.low[:, ::-1], axis=1)[:, ::-1]
        self.high[:] = np.maximum.accumulate(self.high, axis=1)

    def __call__(self, rows: Array, shelf: Shelf | None = None) -> Filtered:
        """Without a `shelf`, the result holds as much memory as the rows: use it, and drop it."""
        values = shelf.room(rows.size + LANES) if shelf else np.empty(rows.size + LANES)
        starts, dropped = np.zeros(len(rows) + 1, np.int64), np.zeros(self.low.shape, np.int64)
        sums, extremes = np.empty((2, len(rows), 2))
        if rows.size:
            arrays = self.low, self.high, values, starts, dropped, sums, extremes
            _filter(self.low.shape[1])(*arrays, **row_arguments(rows))
        if shelf:
            shelf.free = values[starts[-1] :]
        return Filtered(values[: starts[-1]], starts, dropped, sums.T, extremes)


def ranked(parts: Sequence[Filtered], ranks: Integers, rows: slice) -> Array:
    """[row, window, 2]: the kept values at `ranks` and at the next ones, or else inf.

    They are the order statistics of all the values only if they lie inside their window.
    """
    starts = np.array([part.starts[rows.start : rows.stop + 1] for part in parts]).T.copy()
    most = int(np.diff(starts, axis=0).sum(axis=1).max()) + LANES
    out = np.full((*ranks[rows].shape, 2), np.nan)
    addresses = np.array([part.values.ctypes.data for part in parts], np.int64)
    arrays = addresses, starts, np.ascontiguousarray(ranks[rows]), *np.empty((3, most)), out
    _ranked()(*arrays, len(parts), len(out), ranks.shape[1])
    return out


@compiled_once
def _filter(windows: int) -> Native:
    fn = new_function(LANES, "low high values starts dropped sums extremes rows", ROWS)
    kept = fn.variable(0, I64)
    for row in fn.range(0, fn.args["n_rows"]):
        _filter_row(fn, row, windows, kept)
        fn.args["starts"].at(row + 1).store(kept.get())
    return Native(fn.module)


def _filter_row(fn: Function, row: Value, windows: int, kept: Variable) -> None:
    args, size = fn.args, fn.args["size"]
    low, high = (
        [fn.vector(args[name].at(row * windows + k).load()) for k in range(windows)]
        for name in ("low", "high")
    )
    above, before = [fn.variable(fn.vector(0.0)) for _ in low], kept.get()
    sums = OffsetSums(fn, values := args["rows"].at(row * args["stride"]))
    least, greatest = fn.variable(sums.anchor), fn.variable(sums.anchor)
    for is_last, (i, x) in enumerate(row_vectors(fn, values, size, sums.anchor)):
        sums.add(x)
        least.set(fn.least(least.get(), x))
        greatest.set(fn.greatest(greatest.get(), x))
        if is_last:
            x = fn.select(fn.pack(range(LANES), I64) < size - i, x, float("nan"))
        reached, top = [x >= end for end in low], high[0]
        for lanes, end in zip(reached[1:], high[1:], strict=True):
            top = fn.select(lanes, end, top)
        inside = reached[0] & (x <= top)
        store_packed(args["values"].at(kept.get()), x, inside)
        kept.set(kept.get() + inside.count())
        outside = fn.select(inside, 0.0, 1.0)
        for count, lanes in zip(above, reached, strict=True):
            count.set(count.get() + outside, lanes)
    for k, count in enumerate(above):
        below = size - (kept.get() - before) - count.get().fold(add).to(I64)
        args["dropped"].at(row * windows + k).store(below)
    sums.store(args["sums"].at(row * 2))
    args["extremes"].at(row * 2).store(least.get().fold(fn.least))
    args["extremes"].at(row * 2 + 1).store(greatest.get().fold(fn.greatest))


@compiled_once
def _ranked() -> Native:
    fn = new_function(LANES, "parts starts ranks row one other out", "n_parts n_rows n_ranks")
    args = fn.args
    for row in fn.range(0, args["n_rows"]):
        size = _gather(fn, row)
        for k in fn.range(row * args["n_ranks"], (row + 1) * args["n_ranks"]):
            rank = args["ranks"].at(k).load(I64)
            with fn.when((rank >= 0) & (rank < size)):
                for j, value in enumerate(select(fn, args["row"], size, rank)):
                    args["out"].at(k * 2 + j).store(value)
    return Native(fn.module)


def _gather(fn: Function, row: Value) -> Value:
    """Put a row's values from all parts side by side, and count them."""
    args, size = fn.args, fn.variable(0, I64)
    for part in fn.range(0, args["n_parts"]):
        start, end = (
            args["starts"].at((row + k) * args["n_parts"] + part).load(I64) for k in (0, 1)
        )
        source = args["parts"].at(part).load(PTR).at(start)
        for i, x in row_vectors(fn, source, end - start, 0.0):
            args["row"].at(size.get() + i).store(x)
        size.set(size.get() + end - start)
    return size.get()
