"""Approximate Bayesian computation: posteriors, and the choice between models."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.ensemble.solver_error import finer_hint
from epiplume.errors import ComputationError, InputError, listing, unknown
from epiplume.inference.abc.checkpoint import NAME, Checkpoint, checkpoint_from
from epiplume.inference.abc.distances import Distance, choose_distance
from epiplume.inference.abc.kernels import KERNELS
from epiplume.inference.abc.population import Population, RunLimit, RunLimitError, Sampler
from epiplume.inference.abc.schedule import NEGLIGIBLE, Progress, Row, Schedule, UnreachableError
from epiplume.inference.checkpoints import identity_of, resumed
from epiplume.inference.estimates import Estimates
from epiplume.inference.problem import Problem
from epiplume.io.loading import ModelLike
from epiplume.messages import note, warn
from epiplume.model import Draws
from epiplume.model.draws import file_columns
from epiplume.model.model import distinct_names
from epiplume.model.timing import warn_of_timing
from epiplume.options import Numbers, Option, choices
from epiplume.options.shared import Calibration, CheckpointFolder, MaxRuns, Quantiles, Resume
from epiplume.results import ModelResult, Table, Tables

MAX_PARTICLES = 10**6


class Abc(Estimates):
    """Weighted draws whose simulated data are within `tolerance` of the observed."""

    tolerance: float
    log_evidence: float
    rows: Sequence[Row]

    def description(self) -> list[str]:
        size = f"{len(self.draws):,} particles (effective size {self.draws.effective_size:.0f})"
        return [f"{size} within tolerance {self.tolerance:.6g}"]

    def usual_tables(self) -> Tables:
        return {
            "abc": self.summary_table,
            "generations": lambda: Table.of_rows(Row._fields, self.rows),
        }

    def plots(self) -> list[str]:
        return [*super().plots(), "abc.generations"]


class ModelChoice(ModelResult):
    """`model` and `draws` are those of the most probable; `posteriors` has all that are left."""

    probabilities: dict[str, float]
    posteriors: dict[str, Abc]
    tolerance: float
    _progress: Progress

    @property
    def draws(self) -> Draws:
        return self.best.draws

    @property
    def best(self) -> Abc:
        return self.posteriors[max(self.posteriors, key=self.probabilities.__getitem__)]

    def saved_draws(self) -> Draws:
        return self.draws

    def record(self) -> dict[str, Any]:
        texts = {name: x.model.text for name, x in self.posteriors.items()}
        return {**self.best.record(), "models": texts}

    def heading(self) -> list[str]:
        return [f"Model probabilities at tolerance {self.tolerance:.6g}, from equal priors"]

    def usual_tables(self) -> Tables:
        rows = self._progress.rows
        tables = {
            "abc": self._main_table,
            "probabilities": self._by_generation,
            "generations": lambda: Table.of_rows(Row._fields, rows),
        }
        for i, name in enumerate(self.probabilities, 1):
            if found := self.posteriors.get(name):
                tables[f"parameters-{i}"] = found.summary_table
                tables[f"draws-{i}"] = Table(file_columns(found.draws)).copy
        return tables

    def plots(self) -> list[str]:
        return ["abc.probabilities", *(self.best.plots()[:-1] if self.best.problem.free else ())]

    @np.errstate(all="ignore")
    def _main_table(self) -> Table:
        logs = np.array(self._progress.evidence[-1])
        p, best = _shares(logs), int(logs.argmax())
        errors = np.array([x.error if x else 0 for x in self._progress.whole])
        factors = np.exp(logs - logs[best])
        columns = {
            "model": list(self.probabilities),
            "probability": p,
            "se": p * np.sqrt(((np.eye(len(p)) - p) ** 2) @ errors**2),
            "bayes_factor": factors,
            "bayes_factor_se": factors
            * np.hypot(errors, errors[best])
            * (np.arange(len(p)) != best),
            "log_evidence": logs,
        }
        return Table(columns)

    def _by_generation(self) -> Table:
        progress = self._progress
        axes = {"generation": range(len(progress.tolerances)), "model": self.probabilities}
        shares = np.array([_shares(np.array(logs)) for logs in progress.evidence])
        tolerances = np.array(progress.tolerances)[:, None]
        return Table.of_grid(axes, {"tolerance": tolerances, "probability": shares})


def _shares(logs: Array) -> Array:
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


_COMMAND = Command()


@_COMMAND
def abc(
    *models: ModelLike,
    particles: Annotated[int, Option("N", "Accepted draws in each generation.")] = 1000,
    tolerance: Annotated[float | None, Option("E", "The distance to reach.")] = None,
    tolerances: Annotated[Numbers, Option("E,E", "The distance for each generation.")] = None,
    distance: Annotated[str | Distance, Option("NAME", "rmse, mae or relative.")] = "rmse",
    kernel: Annotated[str, Option("NAME", "The perturbation: normal or uniform.")] = "normal",
    generations: Annotated[int | None, Option("N", "Stop after this many generations.")] = None,
    max_runs: MaxRuns = 50_000_000,
    max_seconds: Annotated[float | None, Option("S", "Stop after this long.")] = None,
    quantiles: Quantiles = None,
    out: CheckpointFolder = None,
    resume: Resume = False,
    **options: Unpack[Calibration],
) -> Abc | ModelChoice:
    """Sample the posterior by ABC-SMC, or choose between models.

    Tables: abc, generations; for several models also probabilities, parameters-K, draws-K. Plots:
    marginals, pairs, predictive, generations; for several models probabilities.
    """
    requests = [Request(_COMMAND, x, options, quantiles=quantiles) for x in models]
    goals = _goals(tolerance, tolerances)
    size = choices.whole(particles, "--particles", 10, MAX_PARTICLES)
    if kernel not in KERNELS:
        raise unknown("kernel", kernel, KERNELS)
    if max_seconds is not None and not max_seconds > 0:
        raise InputError(f"--max-seconds must be above 0, not {max_seconds:g}")
    problems = [x.problem(candidate=len(models) > 1) for x in requests]
    names, levels = _names(problems), requests[0].levels
    problems = _on_the_same_data(problems, names)
    if any(problem.likelihoods for problem in problems):
        note("simulated data include the noise of the `observe` lines")
    identity = identity_of(
        problems, seed=options.get("seed"), particles=size, distance=distance, kernel=kernel
    )
    folder = None if out is None else Path(out)
    state = _starting_point(folder, resume, options.get("seed"), identity, len(problems))
    measure = choose_distance(distance, problems[0].y)
    schedule = Schedule(
        [Sampler(x, measure, kernel, size, state.seed, i) for i, x in enumerate(problems)],
        names,
        goals,
        None if generations is None else choices.whole(generations, "--generations"),
        RunLimit(choices.whole(max_runs, "--max-runs", most=1e15), max_seconds),
        lambda _: state.write(folder) if folder else None,
    )
    finished = _run(schedule, state.progress, folder)
    if folder and finished:
        replace(state, finished=True).write(folder)
    return _result(problems, names, state, levels, measure, keep_priors=not options.get("free"))


def _goals(tolerance: float | None, tolerances: Numbers) -> list[float]:
    if tolerance is not None and tolerances is not None:
        raise InputError("give --tolerance or --tolerances, not both")
    given = tolerance if tolerances is None else tolerances
    goals = [] if given is None else choices.numbers(given, "--tolerances")
    if not all(0 <= x < math.inf for x in goals) or any(a <= b for a, b in pairwise(goals)):
        raise InputError("tolerances must not be negative, and each must be below the last")
    return goals


def _names(problems: Sequence[Problem]) -> list[str]:
    if not problems:
        raise InputError("`abc` needs a model")
    return distinct_names([problem.model for problem in problems])


def _on_the_same_data(problems: list[Problem], names: list[str]) -> list[Problem]:
    """In one order, too, which a distance of the user's may rely on."""
    first, hint = problems[0].series, "Models can be compared only on the same data."
    for name, problem in zip(names[1:], problems[1:], strict=True):
        other = problem.series
        if other.values.keys() != first.values.keys():
            raise InputError(
                f"{names[0]} observes {listing(first.values)}, but {name} observes "
                f"{listing(other.values)}. {hint} Give them the same `observe` names."
            )
        for key, column in first.values.items():
            if not np.array_equal(column, other.values[key], equal_nan=True):
                raise InputError(
                    f"the values of `{key}` differ between {names[0]} ({first.source}) and "
                    f"{name} ({other.source}). {hint} Give one file with --data."
                )
    ordered = (replace(x.series, values=first.values) for x in problems)
    return [Problem(x.model, s, x.free, x.settings) for x, s in zip(problems, ordered, strict=True)]


def _starting_point(
    folder: Path | None, resume: bool, seed: int | None, identity: dict[str, Any], count: int
) -> Checkpoint:
    if found := resumed(folder and folder / NAME, resume, identity, checkpoint_from):
        note(f"going on from generation {len(found.progress.tolerances) - 1}, seed {found.seed}")
        return found

    seed = choices.choose_seed(seed)
    return Checkpoint(Progress([None] * count, [None] * count), seed, {**identity, "seed": seed})


def _run(schedule: Schedule, progress: Progress, folder: Path | None) -> bool:
    """Whether there is nothing more that --resume could do."""
    try:
        schedule.run(progress)
    except (RunLimitError, UnreachableError) as reason:
        if not progress.tolerances:
            raise ComputationError(f"{reason} before the first generation is whole") from None
        short = isinstance(reason, RunLimitError)
        closest = min(x.distances.min(initial=math.inf) for x in progress.whole if x)
        warn(
            f"stopped within generation {len(progress.tolerances)}: {reason}. The result is the "
            f"last whole generation, at tolerance {progress.tolerances[-1]:.6g}; its closest run "
            f"is at {closest:.6g}.{' --resume goes on from here.' * bool(short and folder)}"
        )
        return not short
    if not schedule.goals:
        note("no --tolerance was given. The smaller it is, the narrower the posterior: choose it")
    elif progress.tolerances[-1] > schedule.goals[-1]:
        warn(f"stopped by --generations at tolerance {progress.tolerances[-1]:.6g}")
        return False
    return True


def _result(
    problems: list[Problem],
    names: list[str],
    state: Checkpoint,
    levels: tuple[float, ...],
    measure: Distance,
    keep_priors: bool,
) -> Abc | ModelChoice:
    progress, posteriors = state.progress, {}

    def posterior(problem: Problem, name: str, population: Population) -> Abc:
        draws = Draws(problem.draws(population.points).columns, population.weights)
        _check_solver(problem, population.points[:, :8], progress.tolerances[-1], measure)
        if population.effective_size < min(100, 0.2 * len(draws)):
            warn(
                f"{name}: the effective size is only {draws.effective_size:.0f}; raise --particles"
            )
        return Abc(
            model=problem.model,
            seed=state.seed,
            command="abc",
            draws=problem.with_unused_inputs(draws, state.seed) if keep_priors else draws,
            tolerance=progress.tolerances[-1],
            log_evidence=population.log_evidence,
            rows=[row for row in progress.rows if row.model == name],
            problem=problem,
            levels=levels,
        )

    for problem, name, found, log in zip(
        problems, names, progress.whole, progress.evidence[-1], strict=True
    ):
        if found and log > -math.inf:
            posteriors[name] = posterior(problem, name, found)
        else:
            note(f"{name} has probability 0: its evidence is below {NEGLIGIBLE:g} of the best")
    if len(problems) == 1:
        return posteriors[names[0]]
    shares = dict(zip(names, _shares(np.array(progress.evidence[-1])).tolist(), strict=True))
    return ModelChoice(
        model=problems[int(np.argmax(progress.evidence[-1]))].model,
        seed=state.seed,
        probabilities=shares,
        posteriors=posteriors,
        tolerance=progress.tolerances[-1],
        _progress=progress,
    )


@np.errstate(all="ignore")
def _check_solver(problem: Problem, points: Array, tolerance: float, measure: Distance) -> None:
    settings = problem.settings
    warn_of_timing(problem.model, problem.draws(points))
    if settings.random:
        return
    finer = problem.using(settings=settings.tightened())
    errors = np.subtract(*(x.curves(x.solve(points)) for x in (problem, finer)))
    distances = np.asarray(measure(problem.y + errors.T, problem.y), dtype=float)
    if (error := float(np.median(distances))) > 0.2 * tolerance > 0:
        warn(
            f"solver error ({settings}) matters: it is a distance of {error:.2g}, beside a "
            f"tolerance of {tolerance:.2g}. {finer_hint(settings)}"
        )
