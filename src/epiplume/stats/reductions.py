"""Compiled passes over rows of member values. They would otherwise cost more than the solving."""

from collections.abc import Iterator, Sequence
from operator import add
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.jit.ir import BOOL, F64, I32, I64, Function, Operand, Value
from epiplume.jit.native import Native, compiled_once, new_function
from epiplume.jit.packing import store_packed

LANES = 8
ROWS = "n_rows size stride"  # the integers that `row_arguments` gives
_SAMPLE = 16
WORTH_COMPILING = 2_000_000  # values
_selected = 0


def order_statistics(rows: Array, ranks: Sequence[int], many: bool) -> Array:
    """[row, rank, 2]: the values at each rank and at the next. Rows must be free of NaN.

    NumPy's own selection is several times slower. Compiling pays for `many` values, or once the
    calls so far add up to that many.
    """
    global _selected
    size, _selected = rows.shape[1], _selected + rows.size
    if not (many or _selected > WORTH_COMPILING) or size < 4 * _SAMPLE:
        pairs = np.minimum(np.add.outer(ranks, [0, 1]), size - 1)
        return np.partition(rows, pairs.ravel(), axis=1)[:, pairs]
    out = np.empty((len(rows), len(ranks), 2))
    wanted, spare = np.array(ranks, dtype=np.int64), np.empty((2, size + LANES))
    _selection()(np.ascontiguousarray(rows), wanted, *spare, out, len(rows), size, len(ranks))
    out[..., 1] = np.where(np.isinf(out[..., 1]), out[..., 0], out[..., 1])
    return out


@compiled_once
def _selection() -> Native:
    fn = new_function(LANES, "rows ranks one other out", "n_rows size n_ranks")
    args = fn.args
    for row in fn.range(0, args["n_rows"]):
        for k in fn.range(0, args["n_ranks"]):
            values, rank = args["rows"].at(row * args["size"]), args["ranks"].at(k).load(I64)
            pair = select(fn, values, args["size"], rank)
            for j, value in enumerate(pair):
                args["out"].at((row * args["n_ranks"] + k) * 2 + j).store(value)
    return Native(fn.module)


def select(fn: Function, row: Value, length: Value, wanted: Value) -> tuple[Value, Value]:
    """Quickselect that copies only the side where the rank is expected, and redoes a wrong guess.

    Every second round at least drops the pivot, so it ends.
    """
    source, size, rank = fn.variable(row), fn.variable(length), fn.variable(wanted)
    above, retry = fn.variable(float("inf")), fn.variable(False, BOOL)
    target, spare = fn.variable(fn.args["one"]), fn.variable(fn.args["other"])
    with fn.loop():
        pivot = _pivot(fn, source.get(), size.get(), rank.get())
        # Keeping what is above the pivot is keeping what is below it, with the signs turned.
        keep_lower = (rank.get() * 2 < size.get()) ^ retry.get()
        sign = fn.select(keep_lower, 1.0, -1.0)
        kept, others = _split(fn, source.get(), size.get(), pivot, sign, target.get())
        n_less = fn.select(keep_lower, kept, others)
        not_more = size.get() - fn.select(keep_lower, others, kept)
        lower, higher = rank.get() < n_less, rank.get() >= not_more
        fn.leave_if(~lower & ~higher)
        retry.set(lower ^ keep_lower)
        with fn.when(~retry.get()):
            source.set(written := target.get())
            target.set(spare.get())
            spare.set(written)
            size.set(kept)
            rank.set(rank.get() - not_more, higher)
            above.set(pivot, lower)
    least = fn.variable(fn.vector(above.get()))
    for _, x in row_vectors(fn, source.get(), size.get(), float("nan")):
        least.set(fn.least(x, least.get()), x > pivot)
    return pivot, fn.select(rank.get() + 1 < not_more, pivot, least.get().fold(fn.least))


def row_vectors(
    fn: Function, row: Value, size: Value, padding: Operand
) -> Iterator[tuple[Value, Value]]:
    """A loop over a row: (position, vector). Its body is traced again for the last part."""
    whole = size & -LANES
    for i in fn.range(0, whole, LANES):
        yield i, row.at(i).load(F64, LANES)
    yield whole, row.at(whole).load_where(fn.pack(range(LANES), I64) < size - whole, padding)


def _pivot(fn: Function, source: Value, size: Value, rank: Value) -> Value:
    """From a scattered sample, a value a little nearer the middle than the one wanted."""
    spots = [(0.3 + i * 0.6180339887498949) % 1 for i in range(_SAMPLE)]
    sample = source.gather((fn.pack(spots) * size.to(F64)).to(I32).to(I64))
    places = fn.lift(0.0, F64, _SAMPLE)
    for i in range(_SAMPLE):
        places += fn.select(sample.lane(i) <= sample, 1.0, 0.0)
    target = (rank.to(F64) + 0.5) / size.to(F64) * (_SAMPLE - 4) + 2.0
    return fn.select(places >= target, sample, float("inf")).fold(fn.least)


def _split(
    fn: Function, source: Value, size: Value, pivot: Value, sign: Value, target: Value
) -> tuple[Value, Value]:
    """Copy the values on one side of the pivot; count them and those on the other side."""
    kept, others = fn.variable(0, I64), fn.variable(0, I64)
    limit, signs = fn.vector(pivot * sign), fn.vector(sign)
    for _, x in row_vectors(fn, source, size, float("nan")):
        store_packed(target.at(kept.get()), x, mask := x * signs < limit)
        kept.set(kept.get() + mask.count())
        others.set(others.get() + (x * signs > limit).count())
    return kept.get(), others.get()


def row_arguments(rows: Array) -> dict[str, Any]:
    rows = rows if rows.strides[1] == 8 else np.ascontiguousarray(rows)
    return dict(
        zip(["rows", *ROWS.split()], (rows, *rows.shape, rows.strides[0] // 8), strict=True)
    )


def offset_sums(rows: Array) -> Array:
    """[2, row]: the sums of the offsets from each row's first value, and of their squares."""
    out = np.empty((len(rows), 2))
    _offset_sums()(**row_arguments(rows), out=out)
    return out.T


class OffsetSums:
    """The same within a kernel. All that use it round alike."""

    def __init__(self, fn: Function, row: Value) -> None:
        self.anchor = fn.vector(row.load())
        self._sums = [fn.variable(fn.vector(0.0)) for _ in range(2)]

    def add(self, x: Value) -> None:
        first, second = self._sums
        first.set(first.get() + (offset := x - self.anchor))
        second.set(second.get() + offset * offset)

    def store(self, address: Value) -> None:
        for k, total in enumerate(self._sums):
            address.at(k).store(total.get().fold(add))


@compiled_once
def _offset_sums() -> Native:
    fn = new_function(LANES, "out rows", ROWS)
    for row in fn.range(0, fn.args["n_rows"]):
        values = fn.args["rows"].at(row * fn.args["stride"])
        sums = OffsetSums(fn, values)
        for _, x in row_vectors(fn, values, fn.args["size"], sums.anchor):
            sums.add(x)
        sums.store(fn.args["out"].at(row * 2))
    return Native(fn.module)


def tally(
    values: Array, starts: Any, weights: Array, low: Array, scale: Array, bins: int, counts: Array
) -> None:
    """Add each value's weight to its cell in `counts`, a histogram for each row.

    The rows lie in `values` from one of `starts` to the next. `low` and `scale` are [row, window].
    Each window has bins + 1 edges, 1 / scale apart, and a value's cell is the number of edges, of
    all windows, that are not above it.
    """
    padded, spare = np.append(weights, np.zeros(LANES)), np.empty((2, len(weights) + 2 * LANES))
    _tally(low.shape[1])(values, starts, padded, low, scale, counts, *spare, bins, len(low))


@compiled_once
def _tally(windows: int) -> Native:
    fn = new_function(LANES, "values starts weights low scale counts cells amounts", "bins n_rows")
    for row in fn.range(0, fn.args["n_rows"]):
        _tally_row(fn, row, windows)
    return Native(fn.module)


def _tally_row(fn: Function, row: Value, windows: int) -> None:
    args, bins = fn.args, fn.args["bins"].to(F64)
    start, end = (args["starts"].at(row + k).load(I64) for k in (0, 1))
    counts = args["counts"].at(row * ((args["bins"] + 1) * windows + 1))

    # Most values fall between the windows. Added one by one, they would queue for those few
    # cells, so whole vectors of them are added aside.
    between, queued = fn.vectors(windows + 1), fn.variable(0, I64)
    for k in range(windows + 1):
        between[k] = 0.0
    for i, x in row_vectors(fn, args["values"].at(start), end - start, 0.0):
        real = fn.pack(range(LANES), I64) < end - start - i
        weight = fn.select(real, args["weights"].at(i).load(F64, LANES), 0.0)
        cell = fn.vector(0.0)
        for k in range(windows):
            low, scale = (args[name].at(row * windows + k).load() for name in ("low", "scale"))
            place = fn.math("floor", fn.least((x - low) * scale, bins))
            cell = fn.select(x >= low, cell + place + 1.0, cell)
        inside = real
        for k in range(windows + 1):
            here = cell.eq((bins + 1.0) * k)
            between.set(k, between[k] + weight, here)
            inside &= ~here
        store_packed(args["cells"].at(queued.get()), cell, inside)
        store_packed(args["amounts"].at(queued.get()), weight, inside)
        queued.set(queued.get() + inside.count())
    for j in fn.range(0, queued.get()):
        _add(counts.at(args["cells"].at(j).load().to(I64)), args["amounts"].at(j).load())
    for k in range(windows + 1):
        _add(counts.at((args["bins"] + 1) * k), sum(map(between[k].lane, range(LANES))))


def _add(address: Value, amount: Operand) -> None:
    address.store(address.load() + amount)
