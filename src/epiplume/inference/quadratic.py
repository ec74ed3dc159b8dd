"""A quadratic fitted to a log-likelihood about its peak. It averages out a filter's noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epiplume.arrays import Array
from epiplume.inference.unbounded import Unbounded

_ROUNDS = 5
_EXACT = 1e-3  # a misfit so small leaves no noise to average out


@dataclass(frozen=True)
class Quadratic:
    """On the unbounded scale. Where it is flat, the covariance is that of the range searched."""

    peak: Array
    covariance: Array
    misfit: float  # the sd of the log-likelihood about it


def fit_quadratic(
    log_likelihood: Callable[[Array], Array],
    scale: Unbounded,
    centre: Array,
    radius: float,
    rng: np.random.Generator,
) -> Quadratic:
    """Each round draws points `radius` standard errors about the centre, as the last gave them."""
    size, spread, whole = len(centre), scale.spread[:, None], scale.space.whole[:, None]
    shape, found = np.diag(0.05 * scale.spread), Quadratic(centre, np.diag(scale.spread**2), np.inf)
    rows, columns = np.triu_indices(size)
    for _ in range(_ROUNDS):
        z = rng.standard_normal((size, 30 + 4 * len(rows)))
        x = centre[:, None] + radius * shape @ np.hstack([z, -z])
        x = np.where(whole, scale.freed(_neighbours(scale, x, rng)), x)
        logs = np.where(scale.allows(x), log_likelihood(scale.bounded(x)), -np.inf)
        near = logs > logs.max() - 6 - 2 * size
        if near.sum() < 3 * (len(rows) + size + 1):
            shape = shape / 3
            continue
        u = (x[:, near] - centre[:, None]) / spread
        terms = np.vstack([np.ones(u.shape[1]), u, u[rows] * u[columns]]).T
        weights = np.linalg.lstsq(terms, logs[near])[0]
        curvature = np.zeros((size, size))
        curvature[rows, columns] = -weights[1 + size :]
        values, vectors = np.linalg.eigh(curvature + curvature.T)
        shape = spread * vectors / np.sqrt(np.maximum(values, 1))
        step = shape.T @ (weights[1 : 1 + size] / scale.spread)
        peak = centre + shape @ step / max(1, float(np.linalg.norm(step)) / 2)
        last = np.diag(found.covariance)
        found = Quadratic(peak, shape @ shape.T, float(np.std(logs[near] - terms @ weights)))
        if found.misfit < _EXACT and np.allclose(np.diag(found.covariance), last, 0.02, 0):
            break
    return found


def _neighbours(scale: Unbounded, x: Array, rng: np.random.Generator) -> Array:
    """A whole number shows its curvature only if it moves by one at least."""
    moved = scale.bounded(x) + rng.integers(-1, 2, x.shape)
    return np.asarray(np.clip(moved, scale.space.low[:, None], scale.space.high[:, None]))
