"""The figures of an outcome, which in some runs may have no value."""

from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.stats.quantiles import describe


@np.errstate(all="ignore")
def describe_outcome(
    x: Array, weights: Array | None, blocks: Any, levels: tuple[float, ...]
) -> list[float]:
    """Over the runs that have a value; last comes the share of those that have none."""
    has = np.isfinite(x)
    never = float(np.average(~has, weights=weights))
    if not has.any():
        return [*[np.nan] * (3 + len(levels)), never]
    x, weights = x[has], None if weights is None else weights[has]

    mean, *rest = describe(x[None], levels, weights)[:, 0]
    se = mean_with_error(x, weights, None if blocks is None else blocks[has], mean)[1]
    return [mean, *rest, se, never]


@np.errstate(all="ignore")
def mean_with_error(
    x: Array, weights: Array | None, blocks: Any, mean: float | None = None
) -> tuple[float, float]:
    """The error comes from groups that are independent: blocks, or else single members."""
    shares = np.full(len(x), 1 / len(x)) if weights is None else weights / weights.sum()
    mean = float(np.average(x, weights=weights)) if mean is None else mean
    pulls = shares * (x - mean) if blocks is None else np.bincount(blocks, shares * (x - mean))
    return mean, float(np.sqrt(pulls @ pulls * len(pulls) / np.float64(len(pulls) - 1)))
