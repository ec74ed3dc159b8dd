"""Planes between the modes of a posterior, which give each mode's chains a part of their own.

Chains that cross between two modes now and then would converge slowly, and would count the same
mass twice. A border is a row (a, b), and a point x is on its near side where a x + b <= 0.
"""

from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.inference.posterior.approximation import Mode


def border(mode: Mode, other: Mode) -> Array | None:
    """Fisher's discriminant, in the coordinates that all modes share; None if they agree there."""
    shared = np.setdiff1d(np.arange(mode.density.size), mode.density.levels)
    roots = [x.axes.dense()[shared] for x in (mode, other)]
    gap = (other.centre - mode.centre)[shared, 0]
    normal = np.linalg.lstsq(sum(x @ x.T for x in roots), gap)[0]
    near, far = (float(np.linalg.norm(normal @ x)) for x in roots)
    if not normal @ gap > near + far:
        return None
    row = np.zeros(mode.density.size + 1)
    row[shared], row[-1] = normal, -normal @ (mode.centre[shared, 0] + gap * near / (near + far))
    return row


def distances(borders: Array, points: Array) -> Array:
    """[border, point]"""
    return np.asarray(-borders[:, :-1] @ points - borders[:, -1:])


def within(borders: Array, points: Array) -> Any:
    return (distances(borders, points) >= 0).all(axis=0)
