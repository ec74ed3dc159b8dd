"""Proposals: a weighted mixture of perturbed particles, which can also give its own density."""

import math
from typing import Any

import numpy as np

from epiplume.arrays import Array, effective_size
from epiplume.inference.objective import Space
from epiplume.lazy import special
from epiplume.stats.quantiles import quantiles_of
from epiplume.stats.resampling import pick, systematic

KERNELS = ("normal", "uniform")
_MOST_CENTRES = 1000
_DECADES = 100  # the ratio of a prior's outer deciles, above which it spans orders of magnitude
# Runs are cheap, so steps are long, and a fifth of them longer still: that evens the weights of
# draws far out in a tail.
_REACHES, _SHARES = np.array([1.3, 2.2]), np.array([0.8, 0.2])


class Mixture:
    """Around `centres` [input, particle]. Inputs that are `whole` take steps of whole numbers."""

    def __init__(
        self, kind: str, centres: Array, weights: Array, whole: Any, spread: Array
    ) -> None:
        """`spread` is the size of each input's prior, for when the centres do not differ."""
        weights = weights / weights.sum()
        offsets = centres - (centres @ weights)[:, None]
        sd = np.maximum(np.sqrt(offsets**2 @ weights), 1e-15 * abs(centres).max(axis=1))
        sd = sd if len(weights) > 1 else spread
        if len(weights) > _MOST_CENTRES:  # any mixture will do, and its cost grows with its size
            centres = centres[:, systematic(weights, _MOST_CENTRES)]
        self._kind, self._whole, self._centres = kind, whole, centres
        self._weights = (
            weights if len(weights) <= _MOST_CENTRES else np.full(_MOST_CENTRES, 1 / _MOST_CENTRES)
        )
        self._jumps = np.maximum(sd[whole], 0.6)
        if kind == "uniform":
            self._shape = np.diag(np.maximum(np.ptp(centres, axis=1) / 2, sd)[~whole])
        else:
            scaled = (offsets / sd[:, None])[~whole]
            # Few particles cannot tell a full covariance, so it is drawn towards its diagonal.
            shrink = 1e-10 + (effective_size(weights) < 2 * len(scaled))
            correlation = (scaled * weights) @ scaled.T + shrink * np.eye(len(scaled))
            self._shape = sd[~whole, None] * np.linalg.cholesky(correlation)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        picks = pick(self._weights, rng.random(count))
        reach = np.where(rng.random(count) < _SHARES[0], *_REACHES)
        shape = (len(self._shape), count)
        steps = rng.uniform(-1, 1, shape) if self._kind == "uniform" else rng.standard_normal(shape)
        points = self._centres[:, picks]
        points[~self._whole] += np.einsum("ij,jm->im", self._shape, steps * reach)
        points[self._whole] += np.rint(rng.normal(0, self._jumps, (count, len(self._jumps))).T)
        return points

    def log_density(self, points: Array) -> Array:
        parts = [self._density(points[:, i : i + 256]) for i in range(0, points.shape[1], 256)]
        return np.asarray(np.log(np.concatenate(parts)) - np.log(np.diag(self._shape)).sum())

    def _density(self, points: Array) -> Array:
        origin, size = self._centres[~self._whole, :1], len(self._shape)
        ours, theirs = (
            np.linalg.solve(self._shape, x[~self._whole] - origin) for x in (points, self._centres)
        )
        gaps = np.zeros((ours.shape[1], theirs.shape[1]))
        for a, b in zip(ours, theirs, strict=True):
            gap = a[:, None] - b
            gaps = np.maximum(gaps, abs(gap)) if self._kind == "uniform" else gaps + gap**2
        density = np.zeros_like(gaps)
        for reach, share in zip(_REACHES, _SHARES, strict=True):
            if self._kind == "uniform":
                density += share * (gaps <= reach * (1 + 1e-9)) / (2 * reach) ** size
            else:
                density += np.exp(gaps * (-0.5 / reach**2)) * (
                    share / (reach * math.tau**0.5) ** size
                )
        for x, centres, sd in zip(
            points[self._whole], self._centres[self._whole], self._jumps, strict=True
        ):
            jumps = abs(x[:, None] - centres)
            density *= special.ndtr((0.5 - jumps) / sd) - special.ndtr((-0.5 - jumps) / sd)
        return np.asarray(np.einsum("ij,j->i", density, self._weights))


class ScaledMixture:
    """Inputs that span decades move by factors. Equal steps would not reach their small values."""

    def __init__(self, kind: str, centres: Array, weights: Array, space: Space) -> None:
        low, high = quantiles_of(space.sample, [0.1, 0.9])
        self._logged = (space.low >= 0) & (high > _DECADES * low) & ~space.whole
        spread = np.where(
            self._logged, np.ptp(self._scaled(np.array([low, high]).T), axis=1), space.spread
        )
        self._mixture = Mixture(kind, self._scaled(centres), weights, space.whole, spread)

    def _scaled(self, points: Array) -> Array:
        return np.where(self._logged[:, None], np.log(np.maximum(points, 1e-300)), points)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        points = self._mixture.sample(count, rng)
        points[self._logged] = np.exp(points[self._logged])
        return points

    def log_density(self, points: Array) -> Array:
        scaled = self._scaled(points)
        return np.asarray(self._mixture.log_density(scaled) - scaled[self._logged].sum(axis=0))
