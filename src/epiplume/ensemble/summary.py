"""Solving an ensemble of any size, and summarising each quantity at each time as it goes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from epiplume.arrays import Array, effective_size_of_sums
from epiplume.engine import Simulator
from epiplume.ensemble.chunks import Ensemble, Transform
from epiplume.ensemble.failures import Failures
from epiplume.ensemble.members import Members
from epiplume.ensemble.quantiles import choose_method
from epiplume.parallel import report_progress
from epiplume.stats.moments import Moments


@dataclass(frozen=True)
class Summary:
    """Arrays are [quantity, time], and for quantiles [level, quantity, time]."""

    mean: Array
    sd: Array
    se: Array
    quantiles: Array
    bounds: Array | None  # on the error of the quantiles; None if they are exact
    quantile_se: Array | None
    failures: Failures


def summarise(
    simulator: Simulator,
    members: Members,
    levels: Sequence[float],
    transform: Transform | None = None,
    with_quantile_se: bool = False,
) -> Summary:
    ensemble = Ensemble(simulator, members, transform, any_order=True)
    method = choose_method(ensemble, levels, with_quantile_se)
    total, squared, block_means, failures = Moments(), Moments(), Moments(), Failures()
    for _, group in groupby(method.parts(), key=lambda part: part.block):
        block = Moments()
        for part in group:
            block = block + part.moments
            squared = squared + part.by_square_weight
            shape = part.shape
            failures.add(part.failures)
            report_progress("solving", failures.members, members.size)
        total += block
        block_means += Moments(1.0, block.mean) if block.weight else Moments()
    if not total.weight:  # every member failed, which the caller reports
        nothing = np.full((len(levels), *shape), np.nan)
        return Summary(nothing[0], nothing[0], nothing[0], nothing, None, None, failures)
    usable: Any = np.isfinite(total.mean)
    figures = [total.mean, *_spread(total, squared, block_means, members)]
    mean, sd, se = np.where(usable, np.array(figures), np.nan).reshape(3, *shape)
    quantiles = method.quantiles(usable).reshape(-1, *shape)
    errors = method.standard_errors(usable).reshape(-1, *shape) if with_quantile_se else None
    bounds = None if method.bounds is None else method.bounds.reshape(-1, *shape)
    return Summary(mean, sd, se, quantiles, bounds, errors, failures)


@np.errstate(all="ignore")
def _spread(
    total: Moments, squared: Moments, block_means: Moments, members: Members
) -> tuple[Array, Array]:
    """The standard deviation, and the standard error of the mean."""
    weight = np.float64(total.weight)
    effective = effective_size_of_sums(weight, squared.weight) if members.weighted else weight
    variance = total.variance(effective)
    if members.weighted:
        scatter = squared.squares + squared.weight * (squared.mean - total.mean) ** 2
        error = scatter / weight**2 * effective / np.float64(effective - 1)
    elif members.replicated:
        error = block_means.squares / np.float64(block_means.weight * (block_means.weight - 1))
    else:
        error = variance / weight
    return np.sqrt(variance), np.broadcast_to(np.sqrt(error), np.shape(variance))
