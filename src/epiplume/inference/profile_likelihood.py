"""Profile likelihoods: hold one input at a value, refit the rest, and walk outwards."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.inference.multistart import Multistart
from epiplume.inference.standard_errors import StandardErrors, critical_value, freedom
from epiplume.messages import warn
from epiplume.parallel import report_progress
from epiplume.results import Table

_STEPS = 60
_STRIDE = 0.25  # of the root of the deviance, which is about linear in the input


@dataclass(frozen=True)
class Profile:
    """`deviance` is twice the fall in log-likelihood at `values`."""

    values: Array
    deviance: Array
    lower: float
    upper: float
    threshold: float


def profile_table(names: Sequence[str], found: Sequence[Profile]) -> Table:
    rows = [
        (name, *point)
        for name, profile in zip(names, found, strict=True)
        for point in zip(profile.values, profile.deviance, strict=True)
    ]
    return Table.of_rows(("parameter", "value", "deviance"), rows)


def profiles(
    search: Multistart, point: Array, errors: StandardErrors, level: float, wanted: Any
) -> list[Profile]:
    """All `wanted` inputs, in both directions, advance together."""
    problem, space, p = search.problem, search.space, len(point)
    cut = critical_value(search, level)
    if problem.scale_is_estimated:  # this makes the interval exact for a linear model
        cut = float(np.sqrt(len(problem.y) * np.log1p(cut**2 / freedom(search))))
    best = -problem.log_likelihood(problem.solve(point[:, None]))[0]
    which, sides = np.tile(np.arange(p), 2), np.repeat([-1.0, 1.0], p)
    guess = 0.05 * np.where(point == 0, space.spread, np.minimum(abs(point), space.spread))
    strides = np.where(errors.se < space.spread, _STRIDE * errors.se, guess)[which]
    ends = np.concatenate([space.low, space.high])
    points, roots = np.repeat(point[:, None], 2 * p, axis=1), np.zeros(2 * p)
    trails: list[list[tuple[float, float]]] = [[(point[j], 0.0)] for j in which]
    active = np.flatnonzero((point[which] != ends) & wanted[which])
    for step in range(_STEPS):
        if not len(active):
            break
        report_progress("profiling", step, _STEPS)
        j, columns = which[active], np.arange(len(active))
        searches = search.searches(points).take(active)
        stride = np.where(space.whole[j], np.ceil(strides[active]), strides[active])
        held = np.clip(points[j, active] + sides[active] * stride, space.low[j], space.high[j])
        searches.points[j, columns] = searches.low[j, columns] = searches.high[j, columns] = held
        found = search.descend(searches, 1e-7)
        if (found.values < best - 0.01).any():
            warn("profiling found a better fit than the search did: raise --starts")
        root = np.sqrt(2 * np.maximum(found.values - best, 0))
        rise = root - roots[active]
        # A leap over the threshold would leave the crossing poorly placed, so it is taken again.
        stands = (rise < 3 * _STRIDE) | (space.whole[j] & (stride == 1)) | (step > _STEPS - 10)
        strides[active] *= np.clip(_STRIDE / np.maximum(rise, 1e-9), 0.2, 2)
        points[:, active[stands]], roots[active[stands]] = found.points[:, stands], root[stands]
        for k, value, height in zip(active[stands], held[stands], root[stands], strict=True):
            trails[k].append((value, height))
        active = active[~stands | ((root < cut + 0.4) & (held != ends[active]))]
    limits = [_crossing(trail, cut, end) for trail, end in zip(trails, ends, strict=True)]
    tracks = [np.array(trails[j][:0:-1] + trails[j + p]).T for j in range(p)]
    return [Profile(x, z**2, limits[j], limits[j + p], cut**2) for j, (x, z) in enumerate(tracks)]


def _crossing(trail: list[tuple[float, float]], cut: float, end: float) -> float:
    """Where the root of the deviance passes `cut`; the end of the range if it never does."""
    for (x0, z0), (x1, z1) in pairwise(trail):
        if z1 >= cut:
            return float(x0 + (x1 - x0) * (cut - z0) / (z1 - z0))
    return float(end)
