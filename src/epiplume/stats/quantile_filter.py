"""Exact order statistics from only the values that lie near them.

Each chunk is filtered while it is still in the cache, so most values never reach memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epiplume.arrays import Array
from epiplume.jit.ir import BOOL, I64, PTR, Function, Value
from epiplume.jit.native import Native, compiled_once, new_function
from epiplume.jit.packing import store_packed
from epiplume.stats.reductions import LANES, ROWS, row_arguments, row_vectors, select

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Filtered:
    values: Array  # those inside any window, row after row
    starts: Integers  # of each row in `values`, and then the end
    dropped: Integers  # [row, window]: how many values below the window were not kept


@dataclass(frozen=True)
class QuantileFilter:
    """`low` and `high` are [row, window], with a window for each wanted rank."""

    low: Array
    high: Array

    def __call__(self, rows: Array) -> Filtered:
        values, starts = np.empty(rows.size + LANES), np.zeros(len(rows) + 1, np.int64)
        dropped = np.zeros(self.low.shape, np.int64)
        if rows.size:
            arrays = self.low, self.high, values, starts, dropped
            _filter(self.low.shape[1])(*arrays, **row_arguments(rows))
        return Filtered(values[: starts[-1]].copy(), starts, dropped)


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
    fn = new_function(LANES, "low high values starts dropped rows", ROWS)
    args, kept = fn.args, fn.variable(0, I64)
    for row in fn.range(0, args["n_rows"]):
        low, high = (
            [fn.vector(args[name].at(row * windows + k).load()) for k in range(windows)]
            for name in ("low", "high")
        )
        dropped = [fn.variable(0, I64) for _ in low]
        values = args["rows"].at(row * args["stride"])
        for _, x in row_vectors(fn, values, args["size"], float("nan")):
            inside = fn.vector(False, BOOL)
            for least, greatest in zip(low, high, strict=True):
                inside |= (x >= least) & (x <= greatest)
            store_packed(args["values"].at(kept.get()), x, inside)
            kept.set(kept.get() + inside.count())
            for count, least in zip(dropped, low, strict=True):
                count.set(count.get() + ((x < least) & ~inside).count())
        args["starts"].at(row + 1).store(kept.get())
        for k, count in enumerate(dropped):
            args["dropped"].at(row * windows + k).store(count.get())
    return Native(fn.module)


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
