"""Exact quantiles of each row over an ensemble."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from epiplume.arrays import Array, effective_size
from epiplume.parallel import map_on_threads
from epiplume.stats.moments import Moments
from epiplume.stats.quantile_filter import Filtered, QuantileFilter, ranked
from epiplume.stats.reductions import WORTH_COMPILING, order_statistics

_GROUP = 2**19  # values that are gathered at a time
_FILTER_ERRORS = 4.5  # standard errors on either side of a quantile; a miss costs a second run


def quantiles_of(
    rows: Array, levels: Sequence[float], weights: Array | None = None, many: bool = False
) -> Array:
    """[level, row]. As `numpy.quantile`: linear, or with weights the inverse of the cdf."""
    size = rows.shape[1]
    if weights is not None:
        return np.asarray(np.quantile(rows, levels, axis=1, weights=weights, method="inverted_cdf"))
    return interpolate(order_statistics(rows, ranks_of(levels, size).tolist(), many), levels, size)


def ranks_of(levels: Sequence[float], size: int) -> Any:
    """A quantile lies between the sorted values at this rank and at the next."""
    return (np.array(levels) * (size - 1)).astype(np.int64)


@np.errstate(all="ignore")
def interpolate(pairs: Array, levels: Sequence[float], size: int) -> Array:
    """[level, row] from those two values, [row, level, 2]."""
    share = np.array(levels) * (size - 1) % 1
    return np.transpose(pairs[..., 0] + share * (pairs[..., 1] - pairs[..., 0]))


@np.errstate(all="ignore")
def describe(rows: Array, levels: Sequence[float], weights: Array | None = None) -> Array:
    """[figure, row]: the mean, the sd and the quantiles of a sample."""
    moments = Moments.of(rows, weights)
    size = rows.shape[1] if weights is None else effective_size(weights)
    return np.array(
        [moments.mean, moments.variance(size) ** 0.5, *quantiles_of(rows, levels, weights)]
    )


def window_levels(p: Array, size: int, errors: float) -> Array:
    """The lower and then the upper ends of a range of so many standard errors about each level."""
    reach = errors * np.sqrt(p * (1 - p) / size) + 4 / size
    return np.asarray(np.clip(np.concatenate([p - reach, p + reach]), 0, 1))


def windows(pilot: Array, p: Array, errors: float) -> tuple[Array, Array]:
    """[row, level]: the pilot's values at those ends."""
    ends = window_levels(p, pilot.shape[1], errors).tolist()
    finite = pilot if np.isfinite(pilot).all() else np.nan_to_num(pilot, posinf=0, neginf=0)
    found = quantiles_of(finite, ends, many=True).T
    return found[:, : len(p)].copy(), found[:, len(p) :].copy()


def place_filter(
    pilot: Sequence[Array], levels: Sequence[float], threads: int, errors: float = _FILTER_ERRORS
) -> QuantileFilter:
    """From some chunks of an ensemble."""

    def work(rows: slice) -> tuple[Array, Array]:
        return windows(np.concatenate([x[rows] for x in pilot], axis=1), np.array(levels), errors)

    groups = slices(len(pilot[0]), _GROUP // 4 // sum(x.shape[1] for x in pilot))
    return QuantileFilter(
        *map(np.concatenate, zip(*map_on_threads(work, groups, threads), strict=True))
    )


def narrowed_filter(
    near: QuantileFilter,
    parts: Sequence[Filtered],
    size: int,
    levels: Sequence[float],
    threads: int,
) -> QuantileFilter:
    """With all `size` members so far as the pilot. An end that is not among those kept stays."""
    ends = window_levels(np.array(levels), size, _FILTER_ERRORS).tolist()
    ranks = ranks_of(ends, size) - np.tile(sum(part.dropped for part in parts), 2)
    found = np.hsplit(_ranked(parts, ranks, threads)[..., 0], 2)
    low, high = (
        np.where((x >= near.low) & (x <= near.high), x, old)
        for x, old in zip(found, (near.low, near.high), strict=True)
    )
    return QuantileFilter(low, high)


def _ranked(parts: Sequence[Filtered], ranks: Any, threads: int) -> Array:
    groups = slices(len(ranks), len(ranks) // (4 * threads))
    return np.concatenate(list(map_on_threads(partial(ranked, parts, ranks), groups, threads)))


def filtered_quantiles(
    near: QuantileFilter,
    parts: Sequence[Filtered],
    size: int,
    levels: Sequence[float],
    usable: Array,
    threads: int,
) -> Array | None:
    """As `exact_quantiles` of `size` members, or None if any quantile fell outside its window."""
    ranks = ranks_of(levels, size) - sum(part.dropped for part in parts)
    ranks[usable == 0] = -1
    pairs = _ranked(parts, ranks, threads)
    if not ((pairs[..., 0] >= near.low) & (pairs[..., 1] <= near.high))[usable != 0].all():
        return None
    return interpolate(pairs, levels, size)


def slices(count: int, each: int) -> list[slice]:
    each = max(1, each)
    return [slice(start, start + each) for start in range(0, count, each)]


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
    found = np.concatenate(list(map_on_threads(task, tasks, threads)), axis=1)
    return np.where(usable, found, np.nan)
