"""The best fit of a stochastic model: by iterated filtering, or from the exact likelihood."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from epiplume.arrays import Array
from epiplume.inference.estimates import Estimates
from epiplume.inference.exact_likelihood import ExactProblem
from epiplume.inference.multistart import Multistart
from epiplume.inference.objective import Space
from epiplume.inference.particle_filter import tuning
from epiplume.inference.particle_filter.iterated import iterate
from epiplume.inference.particle_filter.sweep import ParticleFilter
from epiplume.inference.problem import Problem
from epiplume.inference.profile_likelihood import Profile, profile_table, profiles
from epiplume.inference.quadratic import Quadratic, fit_quadratic
from epiplume.inference.standard_errors import StandardErrors, warn_of_bounds
from epiplume.inference.unbounded import Unbounded
from epiplume.lazy import special
from epiplume.messages import note, plural, warn
from epiplume.model import Draws, Stream, stream
from epiplume.model.timing import warn_of_timing
from epiplume.options import choices
from epiplume.results import Table, Tables

_VARIANCE = 0.06  # of the log-likelihood of one filter, where fits are compared
_REPEATS = 8


class StochasticFit(Estimates):
    """Its one draw is the estimate, from which `forecast` goes on at the end of the data."""

    estimates: dict[str, float]
    log_likelihood: float
    log_likelihood_se: float
    aic: float
    errors: StandardErrors
    profiles: list[Profile]
    trace: Array | None  # [pass, search]: the log-likelihood during iterated filtering
    _intervals: Array

    def description(self) -> list[str]:
        how = "from the master equation" if self.trace is None else "by iterated filtering"
        error = f" ± {self.log_likelihood_se:.2g}" * (self.trace is not None)
        level, kind = 100 * self.options.get("level", 0), "profile" if self.profiles else "Wald"
        return [
            f"Maximum likelihood {how} on {plural(len(self.problem.y), 'value')}, "
            f"{level:.4g}% {kind} intervals",
            f"log-likelihood {self.log_likelihood:.3f}{error}, AIC {self.aic:.6g}",
        ]

    def usual_tables(self) -> Tables:
        names = self.problem.free
        tables: Tables = {
            "fit": self._main_table,
            "correlation": partial(self.errors.correlations, names),
        }
        profile = partial(profile_table, names, self.profiles)
        return {**tables, "profile": profile} if self.profiles else tables

    def view(self) -> Table:
        return Table(dict(list(self.table().columns.items())[:6]))

    def plots(self) -> list[str]:
        kinds = {
            "fit.profile": self.profiles,
            "estimates.predictive": True,
            "pfilter.climbs": self.trace is not None,
        }
        return [kind for kind, possible in kinds.items() if possible]

    def _main_table(self) -> Table:
        """It has no RMSE, since the model has no one curve."""
        figures = {x: getattr(self, x) for x in ("log_likelihood", "aic", "log_likelihood_se")}
        return self.errors.table(self.estimates, self._intervals, {"rmse": np.nan, **figures})


@dataclass(frozen=True)
class _Best:
    point: Array
    centre: Array  # the point, unbounded
    quadratic: Quadratic
    log_likelihood: float
    error: float = 0.0
    trace: Array | None = None


def fit_stochastic(
    problem: Problem, starts: int, particles: int | None, level: float, profile: bool, seed: int
) -> StochasticFit:
    scale, rng = Unbounded(Space(problem)), stream(seed, Stream.ITERATED_FILTER)
    search = Multistart(problem, scale.space, "nelder-mead")
    if isinstance(problem, ExactProblem):
        best = _exactly(problem, search, scale, starts, seed)
    else:
        best = _by_filtering(ParticleFilter(problem), scale, starts, particles, rng)
    point, errors = best.point, _errors(problem, scale, best)
    reach = special.ndtri((1 + level) / 2) * np.sqrt(np.diag(best.quadratic.covariance))
    intervals = scale.bounded(best.centre[:, None] + np.outer(reach, [-1, 1])).T
    intervals[:, np.isnan(errors.se)] = np.nan  # on a bound
    found = profiles(search, point, errors, level, np.ones(len(point), bool)) if profile else []
    warn_of_timing(problem.model, problem.draws(point[:, None]))
    return StochasticFit(
        model=problem.model,
        seed=seed,
        problem=problem,
        levels=choices.interval(level),
        draws=problem.draws(point[:, None]),
        estimates=dict(zip(problem.free, point.tolist(), strict=True)),
        log_likelihood=best.log_likelihood,
        log_likelihood_se=best.error,
        aic=2 * (len(point) - best.log_likelihood),
        errors=errors,
        profiles=found,
        trace=best.trace,
        _intervals=np.array([(x.lower, x.upper) for x in found]).T if found else intervals,
    )


def _exactly(
    problem: ExactProblem, search: Multistart, scale: Unbounded, starts: int, seed: int
) -> _Best:
    nominal = np.clip(
        [problem.model.nominal[x] for x in problem.free], scale.space.low, scale.space.high
    )
    points = np.column_stack([nominal, problem.near_data, scale.space.sample[:, : 4 * starts]])
    heights = problem.solve(points)[0, 0]
    if not np.isfinite(heights).any():
        raise problem.impossible(Draws({}))
    chosen = np.argsort(-heights, kind="stable")[: min(starts, np.isfinite(heights).sum())]
    found = search.from_points(points[:, chosen])
    _agreement(-found.values)
    problem.check_room(found.points[:, :1])
    centre, rng = scale.freed(found.points[:, :1])[:, 0], stream(seed, Stream.ITERATED_FILTER)
    quadratic = fit_quadratic(lambda x: problem.solve(x)[0, 0], scale, centre, 0.05, rng)
    return _Best(found.points[:, 0], centre, quadratic, -float(found.values[0]))


def _by_filtering(
    of: ParticleFilter, scale: Unbounded, starts: int, given: int | None, rng: np.random.Generator
) -> _Best:
    problem, climbs = of.problem, iterate(of, scale, starts, given, rng)
    first = int(np.median(climbs.trace[-5:], axis=0).argmax())
    leader = problem.draws(scale.bounded(climbs.ends[:, [first]]))
    particles = tuning.choose_particles(of, leader, _VARIANCE, rng, climbs.particles)[0]

    def filtered(points: Array) -> Array:
        return of.log_likelihood(problem.draws(points), particles, rng)

    def judged(x: Array) -> tuple[Array, Array]:
        logs = filtered(scale.bounded(x).repeat(_REPEATS, axis=1))
        return tuning.pooled(logs.reshape(-1, _REPEATS))

    heights = judged(climbs.ends)[0]
    if not np.isfinite(heights).any():
        raise tuning.collapse(of, leader, particles)
    _agreement(heights)
    centre = climbs.ends[:, [int(heights.argmax())]]
    quadratic = fit_quadratic(filtered, scale, centre[:, 0], 1.0, rng)
    both = np.hstack(
        [centre, np.where(scale.allows(peak := quadratic.peak[:, None]), peak, centre)]
    )
    centre = both[:, [int(judged(both)[0].argmax())]]
    (height,), (error,) = judged(centre)  # afresh, since the best of noisy values is too high
    if error > tuning.ROUGH:
        tuning.warn_of_roughness(of, tuning.hardest_row(of, leader, particles))
    if quadratic.misfit > 0.7:
        warn("the log-likelihood is far from quadratic, so the intervals are rough. Use `mcmc`.")
    point = scale.bounded(centre)[:, 0]
    return _Best(point, centre[:, 0], quadratic, float(height), float(error), climbs.trace)


def _agreement(heights: Array) -> None:
    agreeing, count = int((heights > heights.max() - 1).sum()), len(heights)
    if agreeing == 1 < count:
        warn(f"only 1 of {count} starts found this fit, so a better may exist: raise --starts")
    elif count > 1:
        note(f"{agreeing} of {count} starts came within 1 of the best log-likelihood")


def _errors(problem: Problem, scale: Unbounded, best: _Best) -> StandardErrors:
    space, sd = scale.space, np.sqrt(np.diag(best.quadratic.covariance))
    moves = np.where(space.whole, 1, 1e-4) * sd
    low, point, high = scale.bounded(best.centre[:, None] + np.outer(moves, [-1, 0, 1])).T
    slopes, vague = (high - low) / (2 * moves), sd > 0.7 * scale.spread
    on_bound = vague & (np.minimum(point - space.low, space.high - point) < 0.02 * space.spread)
    warn_of_bounds(problem, best.point, on_bound, vague & ~on_bound)
    flags = np.select([on_bound, vague], ["on a bound", "poorly determined"], "").tolist()
    covariance = best.quadratic.covariance * np.outer(slopes, slopes)
    return StandardErrors(
        covariance, np.where(on_bound, np.nan, sd * slopes), flags, np.zeros(len(sd), bool)
    )
