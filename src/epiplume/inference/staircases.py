"""Likelihoods that `round` or `floor` turn into a staircase, which has no gradient to follow.

The search and the standard errors use the model without the rounding. The estimate is then the
best point near theirs under the model as it is written.
"""

from dataclasses import replace

import numpy as np

from epiplume.arrays import Array
from epiplume.inference.multistart import Multistart
from epiplume.inference.objective import Objective
from epiplume.inference.optimisers import nelder_mead
from epiplume.inference.problem import Problem
from epiplume.inference.standard_errors import StandardErrors
from epiplume.messages import warn
from epiplume.model import Stream, stream

_TRIED = 4096  # points about the smooth optimum
_MATTERS = 0.1  # of log-likelihood


def best_step(search: Multistart, point: Array, errors: StandardErrors, seed: int) -> Array:
    """The best of many points near `point`, on the staircase of `search`."""
    space, rng = search.space, stream(seed, Stream.STAIRCASE)
    objective, y = (
        Objective(search.problem, space, 1e8 * space.constrained),
        search.problem.y[:, None],
    )
    sizes, directions = np.linalg.eigh(np.nan_to_num(errors.covariance))
    steps = directions * np.sqrt(np.maximum(sizes, 0)) @ rng.standard_normal((len(point), _TRIED))
    near = np.clip(
        point[:, None] + steps * 10 ** rng.uniform(-2, 0.7, _TRIED),
        space.low[:, None],
        space.high[:, None],
    )
    near[space.whole] = point[space.whole, None]
    near = np.hstack([point[:, None], near])
    best = near[:, np.argsort(objective.value(near, y))[:8]]
    starts = search.searches(best).take(np.arange(best.shape[1]))
    starts.low[space.whole] = starts.high[space.whole] = best[space.whole]
    found = nelder_mead(objective, starts, 1e-6)
    return found.points[:, found.values.argmin()]


def warn_of_steps(problem: Problem, smooth: Problem, point: Array, errors: StandardErrors) -> None:
    moves = np.diag(np.nan_to_num(errors.se, posinf=0))
    points = point[:, None] + np.hstack([moves * share for share in (-1, -0.5, 0, 0.5, 1)])
    with np.errstate(invalid="ignore"):
        gaps = abs(np.subtract(*(x.log_likelihood(x.solve(points)) for x in (problem, smooth))))
    if (gaps > _MATTERS).any():
        warn(
            "`round` or `floor` makes the likelihood a staircase. The errors and intervals are "
            "those of the model without that rounding; `mcmc` needs no such change."
        )


def without_errors(errors: StandardErrors) -> StandardErrors:
    warn(
        "`round` or `floor` makes the likelihood a staircase, so there are no standard errors, "
        "and a bootstrap or a profile is too narrow. Use `mcmc`."
    )
    return replace(errors, se=np.full_like(errors.se, np.nan), flags=["staircase"] * len(errors.se))
