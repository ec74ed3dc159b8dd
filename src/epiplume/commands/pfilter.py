"""The states and the likelihood of a stochastic model, given data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.engine import SOLVERS, Numerics, Simulator
from epiplume.ensemble.predictive import curve_of
from epiplume.errors import InputError, listing
from epiplume.inference.particle_filter import tuning
from epiplume.inference.particle_filter.paths import after_the_data
from epiplume.inference.particle_filter.sweep import MAX_PARTICLES, ParticleFilter, Sweep
from epiplume.inference.problem import Problem
from epiplume.inference.setup import FILTERED
from epiplume.io.loading import ModelLike
from epiplume.messages import note, plural, warn
from epiplume.model import Draws, Feature, Stream, require_support, stream
from epiplume.model.timing import warn_of_timing
from epiplume.options import Option, choices, quantile_name
from epiplume.options.shared import Data, DataUntil, Edits, Level, Quantiles, Seed, Variables
from epiplume.parallel import report_progress
from epiplume.results import ModelResult, Table, Tables
from epiplume.stats.moments import Moments
from epiplume.stats.quantiles import quantiles_of

_RANKED = 2048  # particles of each filter, from which its quantiles are taken
_FEW = 10  # effective particles


class Filtered(ModelResult):
    """`log_likelihood` is the log of the filters' mean likelihood, and `se` its standard error."""

    log_likelihood: float
    se: float
    times: Array
    variables: tuple[str, ...]
    levels: tuple[float, ...]
    summary: Array  # [mean, sd and each quantile; variable; time]
    effective_size: Array
    problem: Problem
    _gains: Array

    def description(self) -> list[str]:
        filters = plural(self.options["replicates"], "filter")
        error = f" ± {self.se:.2g}" * math.isfinite(self.se)
        return [
            f"{filters} of {self.options['particles']:,} particles; {self.problem.settings}",
            f"log-likelihood {self.log_likelihood:.3f}{error}",
        ]

    def usual_tables(self) -> Tables:
        figures = {"log_likelihood": [self.log_likelihood], "se": [self.se]}
        rows = {"time": self.times, "ess": self.effective_size, "log_likelihood": self._gains}
        return {
            "pfilter": self._states,
            "likelihood": partial(Table, figures),
            "ess": partial(Table, rows),
        }

    def large_tables(self) -> Tables:
        return {"paths": self._paths_table}

    def plots(self) -> list[str]:
        return ["pfilter.states", "pfilter.ess", "pfilter.paths"]

    def _states(self) -> Table:
        names = "mean", "sd", *map(quantile_name, self.levels)
        values = dict(zip(names, self.summary.mT, strict=True))
        return Table.of_grid({"time": self.times, "variable": self.variables}, values)

    @cached_property
    def sampled_paths(self) -> tuple[Array, Array]:
        """Times, and [variable, time, path]: given all the data. The filter runs again for them."""
        problem, seed, count = self.problem, self.seed or 0, self.options["paths"]
        particles = min(self.options["particles"], _RANKED * 8)
        model, draws = after_the_data(problem, Draws({}), count, particles, seed)
        times = np.union1d(model.axis.adjusted(self.times[-1]).times(), self.times)
        keep = [curve_of(model, name) for name in self.variables]
        draws = draws.keyed(stream(seed, Stream.SOLVER))
        return times, Simulator(model, times, keep, problem.settings).run(draws).values

    def _paths_table(self) -> Table:
        times, values = self.sampled_paths
        axes = {"member": np.arange(values.shape[2]), "time": times}
        return Table.of_grid(axes, dict(zip(self.variables, values.mT, strict=True)))


class _Options(Numerics, Edits, total=False):
    data: Data
    until: DataUntil
    variables: Variables
    seed: Seed
    level: Level
    quantiles: Quantiles


_COMMAND = Command(
    supports=FILTERED,
    cluster=False,
    defaults={"level": 0.9, "solver": None},
    helps={"solver": f"{listing(SOLVERS, 99)}. Default: gillespie, or auto with random walks."},
)


@_COMMAND
def pfilter(
    model: ModelLike,
    *,
    particles: Annotated[int, Option("N", "Particles in each filter.")] = 4096,
    replicates: Annotated[int, Option("N", "Independent filters, for the standard error.")] = 8,
    paths: Annotated[int, Option("N", "Members in --table paths and --kind paths.")] = 100,
    **options: Unpack[_Options],
) -> Filtered:
    """Follow the states of a stochastic model through the data, and give its likelihood.

    Tables: pfilter, likelihood, ess, paths. Plots: states, ess, paths.
    """
    particles = choices.whole(particles, "--particles", 2, MAX_PARTICLES)
    filters = Draws({}, size=choices.whole(replicates, "--replicates", most=10**5))
    choices.whole(paths, "--paths", most=10**5)
    request = Request(_COMMAND, model, options)
    problem, levels = _problem(request), request.levels
    model = problem.model
    names = choices.choose_variables(model, request["variables"], list(model.observations))
    of = ParticleFilter(problem, [curve_of(model, name) for name in names])
    follow, parts = partial(_follow, of, len(names), levels), []
    for part in of.map(follow, filters, particles, stream(request.seed, Stream.FILTER)):
        parts.append(part)
        report_progress("filtering", sum(x.gains.shape[1] for x in parts), len(filters))
    gains, sizes, figures = (
        np.concatenate(x, axis=-1) for x in zip(*(p.arrays for p in parts), strict=True)
    )
    logs = gains.cumsum(axis=0)
    if not np.isfinite(logs[-1]).any():
        raise tuning.collapse(of, filters, particles)
    pooled, errors = tuning.pooled(logs)
    weights = np.exp(logs - pooled[:, None]) / len(filters)
    se = float(errors[-1])
    _comment(of, sizes, particles, se, sum(x.failed for x in parts))
    return Filtered(
        model=model,
        seed=request.seed,
        log_likelihood=float(pooled[-1]),
        se=se,
        times=of.times,
        variables=tuple(names),
        levels=levels,
        summary=_pooled(figures, weights),
        effective_size=sizes.mean(axis=1),
        problem=problem,
        _gains=np.diff(pooled, prepend=0),
    )


def _problem(request: Request) -> Problem:
    if "solver" not in request.given and not request.model.walks:
        request.given["solver"] = "gillespie"
    problem = request.problem(estimating=False)
    model = problem.model
    require_support(model, "`pfilter`", FILTERED)  # the data may have added lines
    if not problem.settings.random:
        require_support(model, "an ODE solver", FILTERED - {Feature.EXACT_COUNTS})
    if not (problem.settings.random or model.walks):
        raise InputError(
            f"nothing is random with --solver {problem.settings.solver}, so there is nothing to "
            "filter. Use --solver gillespie or binomial, or give a rate a `random_walk`."
        )
    if held := [x for x in (*model.uncertain, *model.fuzzy) if x not in model.steps]:
        note(f"held at the nominal value: {listing(held)}. --set gives another.")
    warn_of_timing(model, Draws({}))
    return problem


@dataclass(frozen=True)
class _Part:
    """Filters are the last axis, and times the one before."""

    gains: Array
    sizes: Array
    figures: Array
    failed: int

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.gains, self.sizes, self.figures


def _follow(of: ParticleFilter, count: int, levels: Sequence[float], sweep: Sweep) -> _Part:
    shape = len(of.times), len(sweep.log_likelihood)
    gains, sizes, figures = (
        np.empty(shape),
        np.empty(shape),
        np.empty((2 + len(levels), count, *shape)),
    )
    for update in sweep:
        gains[update.index], sizes[update.index] = update.log_likelihood, update.effective_size
        rows = update.values[-count:].take(update.ancestors, axis=1).reshape(-1, sweep.particles)
        moments, some = Moments.of(rows), rows[:, :: -(-sweep.particles // _RANKED)]
        known = np.isfinite(moments.mean)
        some = some if np.all(known) else np.nan_to_num(some)
        quantiles = np.where(known, quantiles_of(some, levels), np.nan)
        found = [moments.mean, moments.variance(sweep.particles), *quantiles]
        figures[:, :, update.index] = np.array(found).reshape(len(figures), count, -1)
    return _Part(gains, sizes, figures, sweep.failed)


@np.errstate(all="ignore")
def _pooled(figures: Array, weights: Array) -> Array:
    """Each filter counts by its likelihood so far. Quantiles are the median of the filters' own."""
    figures = np.where(weights > 0, figures, 0)
    mean = (figures[0] * weights).sum(axis=-1)
    variance = ((figures[1] + (figures[0] - mean[..., None]) ** 2) * weights).sum(axis=-1)
    every = np.broadcast_to(weights, figures[2:].shape)
    quantiles = np.quantile(figures[2:], 0.5, axis=-1, weights=every, method="inverted_cdf")
    return np.array([mean, np.sqrt(variance), *quantiles])


def _comment(of: ParticleFilter, sizes: Array, particles: int, se: float, failed: int) -> None:
    if failed:
        tuning.report_failures(of, Draws({}))
        warn(f"the solver failed in {plural(failed, 'move')} of particles, which were then dropped")
    lost = (sizes == 0).cumsum(axis=0) == 1
    index = int(
        (lost & (sizes == 0)).sum(axis=1).argmax() if lost.any() else sizes.mean(axis=1).argmin()
    )
    where, hint = of.place(index), tuning.advice(of, index)
    if lost.any():
        count = int(lost.any(axis=0).sum())
        warn(f"{count} of {sizes.shape[1]} filters collapse, most often at {where}. {hint}")
    elif (least := sizes[index].mean()) < min(_FEW, 0.1 * particles):
        warn(
            f"the filter nearly collapses at {where}: its {particles:,} particles are worth "
            f"{least:.2g}. The log-likelihood may be too low by more than its error. {hint}"
        )
    elif se > tuning.ROUGH:
        tuning.warn_of_roughness(of, index)
