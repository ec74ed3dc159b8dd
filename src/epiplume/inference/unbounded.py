"""The free inputs on a scale without bounds: the logit within a range, the log beyond one end."""

from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.inference.objective import Space
from epiplume.stats.quantiles import quantiles_of


class Unbounded:
    def __init__(self, space: Space) -> None:
        self.space, self.constrained = space, space.constrained
        self._low, self._high = space.low - 0.5 * space.whole, space.high + 0.5 * space.whole
        self.spread = np.subtract(*quantiles_of(self.freed(space.sample), [0.84, 0.16])) / 2

    @np.errstate(all="ignore")
    def freed(self, points: Array) -> Array:
        """A point on a bound is moved a little inside."""
        found, least = points.copy(), 1e-4 * self.space.spread
        for row, low, high, gap in zip(found, self._low, self._high, least, strict=True):
            above, below = (np.log(np.where(x > 0, x, gap)) for x in (row - low, high - row))
            if np.isfinite(low) or np.isfinite(high):
                row[:] = (above if np.isfinite(low) else 0) - (below if np.isfinite(high) else 0)
        return found

    @np.errstate(all="ignore")
    def bounded(self, x: Array) -> Array:
        found = x.copy()
        for row, low, high, whole in zip(
            found, self._low, self._high, self.space.whole, strict=True
        ):
            if np.isfinite(low):
                row[:] = low + (
                    (high - low) / (1 + np.exp(-row)) if np.isfinite(high) else np.exp(row)
                )
            elif np.isfinite(high):
                row[:] = high - np.exp(-row)
            if whole:
                row[:] = np.clip(np.rint(row), low + 0.5, high - 0.5)
        return found

    def allows(self, x: Array) -> Any:
        """Whether the `require` lines do, and the ranges that follow other inputs."""
        return not self.constrained or (self.space.margins(self.bounded(x)) <= 1e-6).all(axis=0)
