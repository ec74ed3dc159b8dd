"""Pareto-smoothed importance weights (Vehtari et al. 2024)."""

import math

import numpy as np

from epiplume.arrays import Array


@np.errstate(all="ignore")
def smoothed_weights(logs: Array) -> tuple[Array, float]:
    """Relative to the largest, and the shape k of their tail (Zhang and Stephens 2009)."""
    weights, n = np.exp(logs - logs.max()), math.floor(min(len(logs) / 5, 3 * len(logs) ** 0.5))
    order = np.argsort(weights)[-n - 1 :]
    excess = weights[order[1:]] - weights[order[0]]
    if n < 5 or not (quartile := excess[int(n / 4 + 0.5) - 1]) > 0:
        return weights, -math.inf if n >= 5 and weights[order[0]] > 0.999 else math.inf
    count = 30 + math.isqrt(n)
    rates = 1 / excess[-1] + (1 - np.sqrt(count / (np.arange(count) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    heights = n * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(heights - heights.max()))
    shape = float(np.log1p(-rate * excess).mean())
    scale, shape = -shape / rate, (n * shape + 5) / (n + 10)  # with a weak prior at 0.5
    quantiles = scale * np.expm1(-shape * np.log1p(-(np.arange(n) + 0.5) / n)) / shape
    weights[order[1:]] = np.minimum(weights[order[0]] + quantiles, 1)
    return weights, shape
