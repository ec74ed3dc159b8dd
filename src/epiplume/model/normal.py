"""The standard normal distribution without SciPy, whose import takes longer than a forecast."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.lazy import special

# Numerators and denominators, highest power first, from Wichura (1988), algorithm AS 241.
# fmt: off
_CENTRE = (
    (2509.0809287301227, 33430.575583588128, 67265.770927008701, 45921.953931549871,
     13731.693765509461, 1971.5909503065514, 133.14166789178438, 3.3871328727963666),
    (5226.4952788528546, 28729.085735721943, 39307.895800092711, 21213.794301586596,
     5394.1960214247511, 687.18700749205791, 42.313330701600911, 1.0),
)
_TAIL = (
    (7.7454501427834141e-4, 0.022723844989269185, 0.24178072517745061, 1.2704582524523684,
     3.6478483247632046, 5.7694972214606914, 4.6303378461565453, 1.4234371107496836),
    (1.0507500716444168e-9, 5.4759380849953449e-4, 0.015198666563616457, 0.14810397642748007,
     0.68976733498510000, 1.6763848301838038, 2.0531916266377588, 1.0),
)
_FAR_TAIL = (
    (2.0103343992922881e-7, 2.7115555687434876e-5, 1.2426609473880784e-3, 0.026532189526576123,
     0.29656057182850489, 1.7848265399172913, 5.4637849111641144, 6.6579046435011038),
    (2.0442631033899398e-15, 1.4215117583164459e-7, 1.8463183175100547e-5, 7.8686913114561326e-4,
     0.014875361290850615, 0.13692988092273581, 0.59983220655588794, 1.0),
)
# fmt: on


def ndtr(x: Any) -> Any:
    """The cdf. Truncating a prior needs it at single numbers only."""
    return np.float64(math.erfc(-x / math.sqrt(2)) / 2) if isinstance(x, float) else special.ndtr(x)


def ndtri(u: Any) -> Array:
    """The inverse of `ndtr`."""
    u = np.asarray(u, dtype=float)
    return _quantile(u - 0.5, np.minimum(u, 1 - u))


def half_normal_quantile(u: Any) -> Array:
    u = np.asarray(u, dtype=float)
    return _quantile(u / 2, (1 - u) / 2)


@np.errstate(all="ignore")
def _quantile(from_centre: Array, beyond: Array) -> Array:
    """The probability is given both ways, since each loses digits where the other is small."""
    q = from_centre.ravel()
    x = q * _ratio(_CENTRE, 0.180625 - q * q)
    if len(outer := np.flatnonzero(abs(q) > 0.425)):
        r = np.sqrt(-np.log(beyond.ravel()[outer]))
        far = _ratio(_TAIL, r - 1.6)
        if (r > 5).any():
            far = np.where(r > 5, np.where(np.isinf(r), r, _ratio(_FAR_TAIL, r - 5)), far)
        x[outer] = np.copysign(far, q[outer])
    return x.reshape(from_centre.shape)


def _ratio(polynomials: Sequence[Sequence[float]], x: Array) -> Array:
    first, *middle, last = np.transpose(polynomials)[..., None]
    both = first * x
    for coefficients in middle:
        both += coefficients
        both *= x
    both += last
    return np.asarray(both[0] / both[1])
