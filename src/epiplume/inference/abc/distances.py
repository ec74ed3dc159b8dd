"""How far simulated data are from the observed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import InputError, unknown

# From simulated [member, observation] and observed [observation], one distance for each member.
Distance = Callable[[Array, Array], Any]

DISTANCES: dict[str, Distance] = {
    "rmse": lambda simulated, y: np.sqrt(np.mean((simulated - y) ** 2, axis=1)),
    "mae": lambda simulated, y: np.mean(abs(simulated - y), axis=1),
    "relative": lambda simulated, y: np.mean(abs((simulated - y) / y), axis=1),
}


def choose_distance(given: str | Distance, y: Array) -> Distance:
    if callable(given):
        return given if _takes_batches(given, y) else lambda rows, y: [given(x, y) for x in rows]
    if given not in DISTANCES:
        raise unknown("distance", given, DISTANCES)
    if given == "relative" and not y.all():
        raise InputError("the data have a 0, so there is no relative distance. Use rmse or mae.")
    return DISTANCES[given]


def _takes_batches(distance: Distance, y: Array) -> bool:
    """A function may also be written for one member at a time."""
    try:
        return np.shape(distance(np.tile(y, (len(y) + 1, 1)), y)) == (len(y) + 1,)
    except (ValueError, TypeError, IndexError):
        return False
