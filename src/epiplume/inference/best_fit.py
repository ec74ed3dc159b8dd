"""The best fit, with all that could make it misleading."""

from dataclasses import dataclass

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.solver_error import finer_hint
from epiplume.errors import ComputationError, InputError, NoGradientError, listing, unknown
from epiplume.inference.multistart import Multistart
from epiplume.inference.optimisers import OPTIMISERS, Found
from epiplume.inference.problem import Problem
from epiplume.inference.smoothing import smoothed
from epiplume.inference.staircases import best_step, warn_of_steps, without_errors
from epiplume.inference.standard_errors import StandardErrors, standard_errors
from epiplume.messages import plural, warn
from epiplume.model import Stream, stream
from epiplume.model.timing import warn_of_timing
from epiplume.options import choices
from epiplume.results import figure

_EQUAL = 1.92  # of log-likelihood: a fit this near the best is inside its 95% interval
NEWTON = "newton"
_FEW_INPUTS = 12  # up to which differences cost less than compiling a gradient
_BARRIER = 0.5
_SHIFT = 0.3  # standard errors, by which solver error may move an estimate


@dataclass(frozen=True)
class BestFit:
    """`search` and `centre` are those of the smooth likelihood, on which the errors rest."""

    point: Array
    errors: StandardErrors
    search: Multistart
    centre: Array
    optimiser: str


def best_fit(problem: Problem, optimiser: str | None, starts: int, seed: int) -> BestFit:
    values, inputs = len(problem.y), len(problem.free)
    if values < inputs + problem.scale_is_estimated:
        raise InputError(
            f"{plural(values, 'value')} cannot determine {plural(inputs, 'input')} and the noise. "
            "Estimate fewer with --free, or give more data."
        )
    if optimiser not in (None, NEWTON, *OPTIMISERS):
        raise unknown("optimizer", str(optimiser), [*OPTIMISERS, NEWTON])
    by_gradient = optimiser == NEWTON or (optimiser is None and inputs > _FEW_INPUTS)
    asked, optimiser = optimiser, optimiser if optimiser in OPTIMISERS else "levenberg-marquardt"
    search = Multistart.of(smoothed(problem), optimiser)
    starts, rounded = choices.whole(starts, "--starts", most=10_000), search.problem is not problem
    near = _by_newton(search, starts, seed, bool(asked)) if by_gradient else None
    try:
        found = near or search.best(starts, seed)
    except ComputationError:
        if not rounded:
            raise
        search = Multistart.of(problem, optimiser)  # only the rounding makes the data possible
        found = search.best(starts, seed)
    point = centre = found.points[:, 0]
    errors = standard_errors(search, centre)
    if not errors.unknown.any():
        _other_optima(search, found, errors)
    if rounded and search.problem is problem:
        errors = without_errors(errors)
    elif rounded:
        warn_of_steps(problem, search.problem, centre, errors)
    if rounded:
        point = best_step(Multistart.of(problem), centre, errors, seed)
    check_calibration(search.problem, centre[:, None])
    return BestFit(point, errors, search, centre, NEWTON if near else optimiser)


def _by_newton(search: Multistart, starts: int, seed: int, asked: bool) -> Found | None:
    """The optima of the gradient's fixed steps, each then polished under the model's own solver."""
    from epiplume.inference.posterior.approximation import find_modes

    try:
        modes = find_modes(search.problem, stream(seed, Stream.STARTS), True, starts)
    except NoGradientError as reason:
        if asked:
            raise InputError(f"--optimizer newton does not support {reason}") from None
        return None
    return search.from_points(np.hstack([x.density.values(x.centre) for x in modes]))


def _other_optima(search: Multistart, found: Found, errors: StandardErrors) -> None:
    """Those that fit as well, lie outside the intervals, and have a ridge between."""
    problem, best = search.problem, found.points[:, :1]
    reach = 3 * np.where(np.isfinite(errors.se), errors.se, 1e-3 * search.space.spread)[:, None]
    apart = (abs(found.points - best) > reach) & (found.values < found.values[0] + _EQUAL)
    for k in np.flatnonzero(apart.any(axis=0) & found.converged)[:4]:
        between = best + (found.points[:, [k]] - best) * np.linspace(0, 1, 33)
        if -problem.log_likelihood(problem.solve(between)).min() > found.values[k] + _BARRIER:
            moved = np.flatnonzero(apart[:, k])
            where = listing(f"{problem.free[j]} = {found.points[j, k]:.4g}" for j in moved)
            warn(
                f"another optimum fits about as well, at {where}; its log-likelihood is lower by "
                f"{found.values[k] - found.values[0]:.2g}. The intervals describe one of the two. "
                "Choose one with a `require` line, or use `mcmc` or `abc`, which weigh both."
            )
            for j in moved:
                errors.flags[j] = errors.flags[j] or "several optima"
            return


@np.errstate(all="ignore")
def check_calibration(problem: Problem, points: Array) -> None:
    """Solver error, against the scatter of the data. That bounds its effect in standard errors."""
    settings = problem.settings
    warn_of_timing(problem.model, problem.draws(points))
    if settings.random:
        return
    found, exact = (
        x.solve(points) for x in (problem, problem.using(settings=settings.tightened()))
    )
    squares = np.zeros(points.shape[1])
    for term in problem.terms:
        y, ours, theirs = (
            problem.y[term.span, None],
            *(x[term.curve, term.at] for x in (found, exact)),
        )
        if term.family:
            gaps = term.given(found).residuals(y, ours) - term.given(exact).residuals(y, theirs)
        else:
            gaps = (ours - theirs) / np.maximum(np.std(y - ours, axis=0), 1e-5 * abs(y).max())
        squares += np.nansum(gaps**2, axis=0)
    if (shift := float(np.median(np.sqrt(squares)))) > _SHIFT:
        warn(
            f"solver error ({settings}) matters: it can move the estimates by up to "
            f"{figure(shift)} standard errors. {finer_hint(settings)}"
        )
