"""The best fit of a model to data, with its errors and the checks of its residuals."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.engine import SOLVERS, Simulator
from epiplume.ensemble.predictive import expected
from epiplume.errors import InputError, listing
from epiplume.inference.best_fit import NEWTON, best_fit
from epiplume.inference.estimates import without_steps
from epiplume.inference.problem import Problem
from epiplume.inference.profile_likelihood import Profile, profile_table, profiles
from epiplume.inference.residual_checks import ResidualChecks, check_residuals
from epiplume.inference.residual_model import ResidualModel
from epiplume.inference.standard_errors import StandardErrors, critical_value
from epiplume.io.loading import ModelLike
from epiplume.lazy import special, stats
from epiplume.messages import note, plural, warn
from epiplume.model import Draws
from epiplume.options import Option, choices
from epiplume.options.shared import Fitting, Particles
from epiplume.results import ModelResult, Table, Tables, figure

if TYPE_CHECKING:
    from epiplume.inference.stochastic_fit import StochasticFit

_OPTIMISERS = {
    "levenberg-marquardt": "Levenberg–Marquardt",
    "nelder-mead": "Nelder–Mead",
    "newton": "Newton",
}


class Fit(ModelResult):
    estimates: dict[str, float]
    rmse: float
    log_likelihood: float
    aic: float
    checks: ResidualChecks
    errors: StandardErrors
    _intervals: Array
    profiles: list[Profile]
    residual_model: ResidualModel
    _optimiser: str

    def description(self) -> list[str]:
        problem = self.residual_model.problem
        how = "Maximum likelihood" if problem.likelihoods else "Least squares"
        kind = "profile" if self.profiles else "Wald"
        bounded = " (profile on a bound)" * (kind == "Wald" and "on a bound" in self.errors.flags)
        if not self.model.steps.isdisjoint(problem.free):
            how, bounded = "Maximum marginal likelihood", ""
        return [
            f"{how} on {plural(len(problem.y), 'value')}, "
            f"{100 * self.options.get('level', 0):.4g}% {kind} intervals{bounded}",
            f"RMSE {self.rmse:.6g}, log-likelihood {self.log_likelihood:.6g}, AIC {self.aic:.6g}",
            *self.checks.heading(),
        ]

    def usual_tables(self) -> Tables:
        tables: Tables = {
            "fit": self._main_table,
            "residuals": self._residual_table,
            "checks": self.checks.table,
            "correlation": partial(self.errors.correlations, list(self.estimates)),
        }
        profile = partial(profile_table, list(self.estimates), self.profiles)
        return {**tables, "profile": profile} if self.profiles else tables

    def plots(self) -> list[str]:
        kinds = {"profile": self.profiles, "curves": True, "residuals": self.checks.series}
        return [f"fit.{kind}" for kind, possible in kinds.items() if possible]

    def sentences(self) -> Iterable[str]:
        yield (
            f"The model is fitted to {plural(len(self.residual_model.fitted), 'observation')}, "
            f"with a typical error of {figure(self.rmse)}. Residuals: {self.checks.verdict}."
        )

    def methods(self) -> Iterable[str]:
        how = "maximum likelihood" if self.residual_model.problem.likelihoods else "least squares"
        walks = " Random walks were integrated out by Laplace's method." * bool(self.model.walks)
        yield (
            f"The inputs {listing(x for x in self.estimates if x not in self.model.steps)} were "
            f"estimated by {how}, with the "
            f"{_OPTIMISERS[self._optimiser]} method from many starts.{walks} The residuals "
            "were tested for autocorrelation (Ljung–Box) and, unless they are of counts, for "
            "normality (Shapiro–Wilk)."
        )

    def curves(self) -> tuple[Array, Array]:
        """Times close together, and the fitted curve of each observed quantity there."""
        model, problem = self.model, self.residual_model.problem
        first = problem.times.min() if problem.simulator.lagging else model.axis.start
        times = np.linspace(first, problem.times.max(), 400)
        simulator = Simulator(
            model, times, [expected(model, x.name) for x in problem.terms], problem.settings
        )
        return times, simulator.run(Draws(self.estimates)).values[..., 0]

    def view(self) -> Table:
        return without_steps(self.model, Table(dict(list(self.table().columns.items())[:6])))

    def _main_table(self) -> Table:
        figures = {name: getattr(self, name) for name in ("rmse", "log_likelihood", "aic")}
        return self.errors.table(self.estimates, self._intervals, figures)

    def _residual_table(self) -> Table:
        residual_model, problem = self.residual_model, self.residual_model.problem
        columns = {
            "time": problem.times,
            "variable": [term.name for term in problem.terms for _ in term.rows],
            "observed": problem.y,
            "fitted": residual_model.fitted,
            "residual": problem.y - residual_model.fitted,
            "standardised": residual_model.residuals,
        }
        return Table(columns)


_COMMAND = Command(solvers=(*SOLVERS, "master"), cluster=False, defaults={"rtol": 1e-10})


@_COMMAND
def fit(
    model: ModelLike,
    *,
    profile: Annotated[bool, Option("", "Give profile-likelihood intervals.")] = False,
    particles: Particles = None,
    **options: Unpack[Fitting],
) -> "Fit | StochasticFit":
    """Estimate the inputs from data, and check the residuals.

    Tables: fit, residuals, checks, correlation, profile. Plots: curves, residuals, profile.
    """
    request = Request(_COMMAND, model, options, particles=particles)
    problem, level, seed = request.likelihood(), request["level"], request.seed
    if problem.settings.random:
        return _stochastic(request, problem, profile)
    if not problem.model.steps.isdisjoint(problem.free):
        return _with_walks(request, problem, profile)
    best = best_fit(problem, request["optimizer"], request["starts"], seed)
    point, errors, search = best.point, best.errors, best.search
    residual_model = ResidualModel(problem, point)
    reach = critical_value(search, level) * errors.se
    intervals = np.clip([point - reach, point + reach], search.space.low, search.space.high)
    # An estimate on a bound has no standard error, but its profile still gives an interval.
    wanted = np.array([profile or flag == "on a bound" for flag in errors.flags])
    found = profiles(search, best.centre, errors, level, wanted)
    ends = np.array([(x.lower, x.upper) for x in found]).T
    intervals = np.where(
        wanted, [np.minimum(ends[0], point), np.maximum(ends[1], point)], intervals
    )
    log_likelihood = float(problem.log_likelihood(problem.solve(point[:, None]))[0])
    return Fit(
        model=problem.model,
        seed=seed,
        estimates=dict(zip(problem.free, point.tolist(), strict=True)),
        rmse=float(np.sqrt(np.mean((problem.y - residual_model.fitted) ** 2))),
        log_likelihood=log_likelihood,
        aic=2 * (len(point) + bool(problem.squares) - log_likelihood),
        checks=_check(problem, residual_model),
        errors=errors,
        _intervals=intervals,
        profiles=found if profile else [],
        residual_model=residual_model,
        _optimiser=best.optimiser,
    )


def _stochastic(request: Request, problem: Problem, profile: bool) -> "StochasticFit":
    from epiplume.inference.stochastic_fit import fit_stochastic

    exact = request["solver"] == "master"
    if request["optimizer"] not in (None, "nelder-mead" * exact) or (profile and not exact):
        option = "--profile" if profile and not exact else f"--optimizer {request['optimizer']}"
        raise InputError(f"{option} does not support --solver {request['solver']}. Leave it out.")
    starts = choices.whole(request.given.get("starts", 2 if exact else 8), "--starts", most=1000)
    return fit_stochastic(
        problem, starts, request.particles, request["level"], profile, request.seed
    )


def _with_walks(request: Request, problem: Problem, profile: bool) -> Fit:
    from epiplume.inference.marginal_fit import marginal_fit

    if profile or request["optimizer"] not in (None, NEWTON):
        option = "--profile" if profile else f"--optimizer {request['optimizer']}"
        raise InputError(f"{option} does not support `random_walk`. Leave it out, or use `mcmc`.")
    starts = request.given.get("starts") and choices.whole(request["starts"], "--starts", most=1000)
    found = marginal_fit(problem, starts, request["level"], request.seed)
    residual_model = ResidualModel(problem, found.point)
    return Fit(
        model=problem.model,
        seed=request.seed,
        estimates=dict(zip(problem.free, found.point.tolist(), strict=True)),
        rmse=float(np.sqrt(np.mean((problem.y - residual_model.fitted) ** 2))),
        log_likelihood=found.log_likelihood,
        aic=2 * (found.inputs + bool(problem.squares) - found.log_likelihood),
        checks=_check(problem, residual_model),
        errors=found.errors,
        _intervals=found.intervals,
        profiles=[],
        residual_model=residual_model,
        _optimiser=NEWTON,
    )


def _check(problem: Problem, residual_model: ResidualModel) -> ResidualChecks:
    names = [term.name for term in problem.terms]
    columns = dict(zip(names, residual_model.table().T, strict=True))
    checks = check_residuals(columns, counts=[x.name for x in problem.likelihoods if x.counts])
    if abs(problem.y - residual_model.fitted).max() < 1e-5 * abs(problem.y).max():
        return checks  # the data are the model's own, and what is left is rounding
    if checks.correlated:
        warn(
            f"the residuals fail their checks: {checks.verdict}. The model misses a pattern, so "
            "the intervals are too narrow; `bootstrap --method block` allows for that."
        )
    elif checks.passed is False:
        warn(f"the residuals fail their checks: {checks.verdict}. The intervals may be off.")
    _check_spread(residual_model)
    return checks


def _check_spread(residual_model: ResidualModel) -> None:
    """Whether the noise is as large, and as even, as the `observe` lines take it to be."""
    problem = residual_model.problem
    sizes = [np.mean(residual_model.residuals[x.span] ** 2) ** 0.5 for x in problem.squares]
    if sizes and max(sizes) > 2 * min(sizes):
        note("the series scatter unequally, which these intervals ignore and `bootstrap` does not")
    for term, residuals, fitted in zip(
        problem.terms,
        residual_model.table().T,
        residual_model.table(residual_model.fitted).T,
        strict=True,
    ):
        x, curve = residuals[~np.isnan(residuals)], fitted[~np.isnan(residuals)]
        left = len(x) - residual_model.lost()
        if term.family and left > 0 and x @ x > 2 * left and special.chdtrc(left, x @ x) < 1e-3:
            other = " Try negbin." if term.family in ("poisson", "binomial") else ""
            warn(
                f"`{term.name}` scatters {np.sqrt(x @ x / left):.3g} times as much as its "
                f"{term.family} distribution allows, so the intervals are too narrow.{other}"
            )
        if term.family in (None, "normal") and len(x) >= 12 and np.ptp(abs(x)) and np.ptp(curve):
            test = stats.spearmanr(abs(x), curve)
            if test.statistic > 0.4 and test.pvalue < 1e-3:
                warn(
                    f"the scatter of `{term.name}` grows with its level, so the intervals are too "
                    "narrow where it is high. Observe it as negbin or lognormal."
                )
