"""Arrays of floats."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def aligned(*shape: int) -> Array:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    raw = np.empty(size + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + size].reshape(shape)
