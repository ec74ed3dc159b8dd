"""The best fit of a model with random walks, whose steps are integrated out by Laplace's method.

Steps with no prior would follow the noise, and the sd of steps that are merely fitted goes to 0.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import InputError, NoGradientError, listing
from epiplume.inference.best_fit import check_calibration
from epiplume.inference.posterior.approximation import Mode, find_modes
from epiplume.inference.problem import Problem
from epiplume.inference.standard_errors import StandardErrors
from epiplume.lazy import special
from epiplume.messages import warn
from epiplume.model import Stream, stream

_NUDGE = 1e-4
_FLAT = 30  # sds of the prior: an error so large means that the likelihood is flat


@dataclass(frozen=True)
class MarginalFit:
    point: Array
    errors: StandardErrors
    intervals: Array
    log_likelihood: float
    inputs: int  # that are estimated, and not integrated out


def marginal_fit(problem: Problem, starts: int | None, level: float, seed: int) -> MarginalFit:
    try:
        mode, *others = find_modes(problem, stream(seed, Stream.STARTS), True, starts)
    except NoGradientError as reason:
        raise InputError(f"`fit` of a random walk does not support {reason}. Use `mcmc`.") from None
    density, size = mode.density, mode.density.size
    if not mode.converged:
        warn("the search did not converge within its budget; a better fit may lie nearby")
    if any(x.height > mode.height - 1.92 for x in others):
        warn("another optimum fits about as well. Use `mcmc`, which weighs both.")
    axes = mode.axes.dense()
    values = density.values(mode.centre + np.hstack([np.zeros((size, 1)), _NUDGE * axes]))
    point, slopes = values[:, 0], (values[:, 1:] - values[:, :1]) / _NUDGE
    se, steps = np.linalg.norm(slopes, axis=1), np.isin(np.arange(size), density.levels)
    # A bounded input's interval is symmetric in its own coordinate, and so stays within bounds.
    reach = special.ndtri((1 + level) / 2) * np.array([[-1.0], [1.0]])
    intervals, spread = point + reach * se, np.linalg.norm(axes, axis=1)
    for k in np.flatnonzero(~steps):
        moved = mode.centre + np.eye(size)[:, [k]] * np.clip(reach.T * spread[k], -700, 700)
        intervals[:, k] = density.values(moved)[k]
    flags = _flags(mode, steps, spread)
    unknown = flags == "not identifiable"
    se = np.where(unknown, np.inf, np.where(flags == "on a bound", np.nan, se))
    intervals[:, flags == "on a bound"] = np.nan
    root = mode.axes.solve(np.eye(size)[:, steps])
    volume = steps.sum() * math.log(2 * math.pi) - np.linalg.slogdet(root.T @ root)[1]
    check_calibration(problem, point[:, None])
    errors = StandardErrors(slopes @ slopes.T, se, flags.tolist(), unknown)
    return MarginalFit(point, errors, intervals, mode.height + volume / 2, int((~steps).sum()))


def _flags(mode: Mode, steps: Any, spread: Array) -> Any:
    priors, names = mode.density.priors, np.array(mode.density.problem.free)
    flat = ~steps & (spread > _FLAT * mode.scale)
    far = abs(mode.centre[:, 0] - mode.middle) > 3 * mode.scale
    on_bound = flat & far & [any(priors.bounds.get(name, ())) for name in names]
    if on_bound.any():
        warn(f"{listing(names[on_bound])} is on a bound of its range, so it has no standard error")
    if (unknown := flat & ~on_bound).any():
        warn(f"not identifiable: {listing(names[unknown])}. Fix it, or use `mcmc`.")
    return np.select([on_bound, unknown], ["on a bound", "not identifiable"], "")
