"""Compiled passes over rows of member values. They would otherwise cost more than the solving."""

from collections.abc import Sequence

import numpy as np

from epiplume.engine.ir import F64, I32, I64, PTR, Function, Value
from epiplume.engine.jit import Native, compiled_once, host, new_module
from epiplume.model.evaluate import Array

_LANES = 8
_SAMPLE = 16
WORTH_COMPILING = 2_000_000  # values


def order_statistics(rows: Array, ranks: Sequence[int], many: bool) -> Array:
    """[row, rank, 2]: the values at each rank and at the next. Rows must be free of NaN.

    NumPy's own selection writes with an instruction that AMD's AVX-512 processors emulate, at
    15 times the cost. Without AVX-512 it is the faster, and for few values not `many`.
    """
    size = rows.shape[1]
    if not many or host().width < _LANES or size < 4 * _SAMPLE:
        pairs = np.minimum(np.add.outer(ranks, [0, 1]), size - 1)
        return np.partition(rows, pairs.ravel(), axis=1)[:, pairs]
    out = np.empty((len(rows), len(ranks), 2))
    _selection()(
        rows=np.ascontiguousarray(rows),
        n_rows=len(rows),
        size=size,
        ranks=np.array(ranks, dtype=np.int64),
        n_ranks=len(ranks),
        less=np.empty(size + _LANES),
        more=np.empty(size + _LANES),
        out=out,
    )
    out[..., 1] = np.where(np.isinf(out[..., 1]), out[..., 0], out[..., 1])
    return out


@compiled_once
def _selection() -> Native:
    module = new_module(_LANES)
    fn = module.function(
        "select",
        rows=PTR,
        n_rows=I64,
        size=I64,
        ranks=PTR,
        n_ranks=I64,
        less=PTR,
        more=PTR,
        out=PTR,
    )
    args = fn.args
    for row in fn.range(0, args["n_rows"]):
        for k in fn.range(0, args["n_ranks"]):
            pair = _select(fn, args["rows"].at(row * args["size"]), args["ranks"].at(k).load(I64))
            for j, value in enumerate(pair):
                args["out"].at((row * args["n_ranks"] + k) * 2 + j).store(value)
    return Native(module)


def _select(fn: Function, row: Value, wanted: Value) -> tuple[Value, Value]:
    """Quickselect. Each round drops at least the pivot, so it ends."""
    source, size, rank = fn.variable(row), fn.variable(fn.args["size"]), fn.variable(wanted)
    value, above = fn.variable(0.0), fn.variable(float("inf"))
    with fn.loop():
        value.set(pivot := _pivot(fn, source.get(), size.get(), rank.get()))
        n_less, n_more, least_more = _split(fn, source.get(), size.get(), pivot)
        not_more = size.get() - n_more
        lower, higher = rank.get() < n_less, rank.get() >= not_more
        last_equal = (rank.get() + 1).eq(not_more)
        after_equals = fn.least(least_more, above.get())
        above.set(fn.select(last_equal, after_equals, pivot), ~higher)
        fn.leave_if(~lower & ~higher)
        source.set(fn.select(lower, fn.args["less"], fn.args["more"]))
        size.set(fn.select(lower, n_less, n_more))
        rank.set(rank.get() - not_more, higher)
        above.set(pivot, lower)
    return value.get(), above.get()


def _pivot(fn: Function, source: Value, size: Value, rank: Value) -> Value:
    """From a scattered sample, a value a little nearer the middle than the one wanted."""
    spots = [(0.3 + i * 0.6180339887498949) % 1 for i in range(_SAMPLE)]
    sample = source.gather((fn.pack(spots) * size.to(F64)).to(I32).to(I64))
    places = fn.lift(0.0, F64, _SAMPLE)
    for i in range(_SAMPLE):
        places += fn.select(sample.lane(i) <= sample, 1.0, 0.0)
    target = (rank.to(F64) + 0.5) / size.to(F64) * (_SAMPLE - 4) + 2.0
    return fn.select(places >= target, sample, float("inf")).reduce("fmin")


def _split(fn: Function, source: Value, size: Value, pivot: Value) -> tuple[Value, Value, Value]:
    """Values below the pivot to `less`, those above to `more`; either may be the source itself."""
    counts = [fn.variable(0, I64), fn.variable(0, I64)]
    least = fn.variable(fn.vector(float("inf")))

    def sort_out(x: Value) -> None:
        for count, name, mask in zip(counts, ("less", "more"), (x < pivot, x > pivot), strict=True):
            fn.args[name].at(count.get()).store(x.compress(mask))
            count.set(count.get() + mask.count())
        least.set(fn.least(x, least.get()), x > pivot)

    whole = size & -_LANES
    for i in fn.range(0, whole, _LANES):
        sort_out(source.at(i).load(F64, _LANES))
    tail = fn.pack(range(_LANES), I64) < size - whole
    sort_out(source.at(whole).load_where(tail, float("nan")))
    return counts[0].get(), counts[1].get(), least.get().reduce("fmin")


def tally(rows: Array, weights: Array, low: Array, high: Array, bins: int, counts: Array) -> None:
    """Add each value's weight to its cell in `counts`, a histogram for each row.

    `low` and `high` are [row, window]. Each window has bins + 1 evenly spaced edges, and a
    value's cell is the number of edges, of all windows, that are not above it.
    """
    assert rows.strides[1] == 8 or rows.shape[1] < 2
    with np.errstate(all="ignore"):
        scale = np.minimum(bins / (high - low), 1e300)
    _tally()(
        rows=rows,
        n_rows=len(rows),
        size=rows.shape[1],
        stride=rows.strides[0] // 8,
        weights=np.concatenate([weights, np.zeros(_LANES)]),
        low=np.ascontiguousarray(low),
        scale=np.ascontiguousarray(scale),
        windows=low.shape[1],
        bins=float(bins),
        counts=counts,
        cells=counts.shape[1],
    )


@compiled_once
def _tally() -> Native:
    module = new_module(_LANES)
    pointers = dict.fromkeys(("rows", "weights", "low", "scale", "counts"), PTR)
    sizes = dict.fromkeys(("n_rows", "size", "stride", "windows", "cells"), I64)
    fn = module.function("tally", **pointers, **sizes, bins=F64)
    args = fn.args
    for row in fn.range(0, args["n_rows"]):
        values, counts = (
            args["rows"].at(row * args["stride"]),
            args["counts"].at(row * args["cells"]),
        )
        for i in fn.range(0, args["size"], _LANES):
            x = values.at(i).load_where(fn.pack(range(_LANES), I64) < args["size"] - i, 0.0)
            cell = fn.variable(fn.vector(0.0))
            for k in fn.range(row * args["windows"], (row + 1) * args["windows"]):
                low = args["low"].at(k).load()
                place = fn.least((x - low) * args["scale"].at(k).load(), args["bins"])
                cell.set(cell.get() + fn.math("floor", place) + 1.0, x >= low)
            cells = cell.get().to(I32)
            for lane in range(_LANES):
                address = counts.at(cells.lane(lane).to(I64))
                address.store(address.load() + args["weights"].at(i + lane).load())
    return Native(module)
