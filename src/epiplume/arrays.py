"""Arrays of floats, and of weights."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def aligned(*shape: int) -> Array:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    raw = np.empty(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def effective_size(weights: Array) -> float:
    """Kish's: how many equally weighted members would be as informative."""
    return effective_size_of_sums(weights.sum(), float(weights @ weights)) if len(weights) else 0.0


def effective_size_of_sums(total: float, of_squares: float) -> float:
    return float(total**2 / of_squares)
