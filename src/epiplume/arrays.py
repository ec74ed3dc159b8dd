"""Arrays of floats, and of weights."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def aligned(*shape: int) -> Array:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)


def effective_size(weights: Array) -> float:
    """Kish's: how many equally weighted members would be as informative."""
    return float(effective_size_of_sums(weights.sum(), weights @ weights)) if len(weights) else 0.0


def effective_size_of_sums(total: Any, of_squares: Any) -> Any:
    return total**2 / of_squares
