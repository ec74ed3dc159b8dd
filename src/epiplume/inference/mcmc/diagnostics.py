"""Whether Markov chains can be trusted."""

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import listing
from epiplume.inference.multistart import Multistart
from epiplume.inference.problem import Problem
from epiplume.lazy import special
from epiplume.messages import warn
from epiplume.model import Draws
from epiplume.stats.convergence import convergence

_R_HAT = 1.01
_LEAST_SIZE = 400
_R_HAT_TO_STOP = 1.007
_WORTH = 0.4  # of an independent draw


def diagnose(x: Array) -> dict[str, Array]:
    """NaN for an input that never moves."""
    found = np.where(np.ptp(x, axis=(1, 2)) > 0, convergence(x), np.nan)
    return dict(zip(("r_hat", "ess_bulk", "ess_tail"), found, strict=True))


def good_enough(found: dict[str, Array]) -> bool:
    """Stricter than `converged`, so that a run does not stop on a lucky figure."""
    least = np.min([found["ess_bulk"], found["ess_tail"]])
    return bool(np.max(found["r_hat"]) < _R_HAT_TO_STOP and least > 2 * _LEAST_SIZE)


def nearly_independent(found: dict[str, Array], draws: int) -> bool:
    """Stricter than `converged`, so that a run does not stop on a lucky figure."""
    least = np.nanmin([found["ess_bulk"], found["ess_tail"]], initial=np.inf)
    return bool(np.nanmax(found["r_hat"], initial=1) < _R_HAT_TO_STOP and least > _WORTH * draws)


def converged(problem: Problem, found: dict[str, Array]) -> bool:
    sizes = np.minimum(found["ess_bulk"], found["ess_tail"])
    bad = (found["r_hat"] > _R_HAT) | (sizes < _LEAST_SIZE)
    if bad.any():
        warn(
            f"the chains have not converged for {listing(np.array(problem.free)[bad])}: R-hat is "
            f"up to {np.nanmax(found['r_hat']):.3f} (should be below {_R_HAT}) and the effective "
            f"size down to {np.nanmin(sizes):.0f} (should be above {_LEAST_SIZE}). Do not rely on "
            "these draws. Raise --max-runs or --samples, narrow the priors, or free fewer inputs."
        )
    return not bad.any()


def warn_of_far_tails(problem: Problem, values: Array) -> None:
    some = values.reshape(len(values), -1)[:, :: 1 + values[0].size // 64]
    given, model = problem.inputs(some), problem.model
    names = [name for name in problem.free if name not in model.steps]
    scores = (special.ndtri(model.inputs[x].frozen(given).level(given[x])) for x in names)
    if far := [name for name, z in zip(names, scores, strict=True) if abs(z).mean() > 5]:
        warn(
            f"the posterior of {listing(far)} is far out in the tail of its prior. Check the "
            "prior; for a rate of unknown size, use loguniform."
        )


def nothing_missed(problem: Problem, draws: Draws, seed: int) -> bool:
    """Chains can agree with each other and still all miss a narrow peak; an optimiser checks."""

    peak = Multistart.of(problem).from_many(8, seed).points[:, :1]
    visited = np.array(list(draws.take(slice(None, None, 1 + len(draws) // 500)).columns.values()))
    points = np.hstack([peak, visited])
    heights = problem.log_likelihood(problem.solve(points)) + problem.log_prior(points)
    if missed := heights[0] > heights[1:].max() + 10 + len(peak):
        where = listing(f"{k} = {x:.4g}" for k, x in zip(problem.free, peak[:, 0], strict=True))
        warn(f"the chains missed a much better fit, at {where}. Narrow the priors around it.")
    return not missed
