"""The marginal likelihood from draws, by bridge sampling (Meng and Wong 1996)."""

import math

import numpy as np

from epiplume.arrays import Array
from epiplume.inference.mcmc.borders import within
from epiplume.inference.mcmc.nuts import Nuts
from epiplume.inference.posterior.arrow import Arrow
from epiplume.lazy import special
from epiplume.stats.convergence import size_of_mean

_ROUNDS = 200
_LEAST_OVERLAP = 20  # draws that lie where both the posterior and the Gaussian have mass


def gaussian_log_density(z: Array, axes: Arrow) -> Array:
    """Of centre + axes z."""
    constant = np.log(axes.diagonal()).sum() + len(z) / 2 * math.log(2 * math.pi)
    return np.asarray(-0.5 * (z**2).sum(axis=0) - constant)


@np.errstate(all="ignore")
def log_evidence(chains: Nuts, rng: np.random.Generator) -> tuple[float, float]:
    """With its standard error. Half of the chains shape a Gaussian, and the rest bridge to it."""
    density, draws, heights, axes = (
        chains.density,
        chains.state.draws,
        chains.state["lp"],
        chains.state.axes,
    )
    size, half = len(draws), draws.shape[1] // 2
    first, later = draws[:, :half].reshape(size, -1), draws[:, half:].reshape(size, -1)
    centre, width = first.mean(axis=1, keepdims=True), axes.layout.width
    weight = 1 / (1 + first.shape[1] / (8 * width))
    axes = axes @ axes.layout.covariance(axes.solve(first)).block_factor(1, weight)
    z = rng.standard_normal((size, min(later.shape[1], 4096)))
    proposed = density(points := centre + axes.times(z)).value - gaussian_log_density(z, axes)
    proposed[~within(chains.borders, points)] = -np.inf
    drawn = heights[half:].ravel() - gaussian_log_density(axes.solve(later - centre), axes)
    found = float(np.median(drawn))
    for _ in range(_ROUNDS):
        up, down = special.expit(proposed - found), special.expit(found - drawn)
        found += (change := float(np.log(up.mean() / down.mean())))
        if not abs(change) > 1e-6:
            break
    if not min(up.sum(), down.sum()) > _LEAST_OVERLAP:
        return math.nan, math.nan
    effective = size_of_mean(down.reshape(1, -1, draws.shape[2]))[0]
    variance = up.var() / up.mean() ** 2 / len(up) + down.var() / down.mean() ** 2 / effective
    return found, math.sqrt(variance)
