"""Means and variances that can be merged chunk by chunk without losing precision."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.stats.reductions import offset_sums

_WORTH_COMPILING = 100_000  # values in one chunk


@dataclass(frozen=True)
class Moments:
    """Of each row: the total weight, the mean, and the weighted sum of squared deviations."""

    weight: float = 0.0
    mean: Array | float = 0.0
    squares: Array | float = 0.0

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, rows: Array, weights: Array | None = None, sums: Array | None = None) -> "Moments":
        """`sums` are the rows' `offset_sums`, if they are at hand."""
        size = rows.shape[1]
        if not size:
            return cls()
        total = float(size if weights is None else weights.sum())
        # About one of the values, so that a constant row has its exact mean and no spread.
        anchor = rows[:, 0 if weights is None else int(weights.argmax())]
        if weights is None and rows.size > _WORTH_COMPILING:
            first, second = offset_sums(rows) if sums is None else sums
        else:
            offsets = rows - anchor[:, None]
            weighted = offsets if weights is None else offsets * weights
            first, second = weighted.sum(axis=1), np.einsum("ij,ij->i", weighted, offsets)
        return cls(total, anchor + first / total, np.maximum(second - first**2 / total, 0))

    def variance(self, size: float) -> Any:
        """Unbiased, for this effective size."""
        return np.divide(self.squares / np.float64(self.weight) * size, size - 1)

    @np.errstate(all="ignore")
    def __add__(self, other: "Moments") -> "Moments":
        if not self.weight or not other.weight:
            return self if self.weight else other
        total, gap = self.weight + other.weight, other.mean - self.mean
        between = gap**2 * (self.weight * other.weight / total)
        return Moments(
            total, self.mean + gap * (other.weight / total), self.squares + other.squares + between
        )


def is_constant(rows: Array) -> Any:
    """Or not finite, or varying by rounding alone."""
    return np.asarray(~(np.ptp(rows, axis=1) > 1e-12 * abs(rows).max(axis=1)))
