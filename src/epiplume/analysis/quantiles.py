"""Exact quantiles of each row over an ensemble."""

from collections.abc import Sequence

import numpy as np

from epiplume.engine import parallel
from epiplume.engine.reductions import WORTH_COMPILING, order_statistics
from epiplume.model.evaluate import Array

_GROUP = 2**19  # values that are gathered at a time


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
