"""Unweighted samples that stand for weighted ones."""

from typing import Any

import numpy as np

from epiplume.arrays import Array


def systematic(weights: Array, count: int, offset: float = 0.5) -> Any:
    """Indices at even steps through the weights. A uniform `offset` makes them unbiased."""
    return pick(weights, (np.arange(count) + offset) / count)


def pick(weights: Array, u: Array | float) -> Any:
    """The index at each share `u` of the total weight."""
    total = weights.sum()  # shares of 1 count as exactly that, or rounding would decide ties
    return np.searchsorted(weights.cumsum()[:-1], u if abs(total - 1) < 1e-12 else u * total)
