"""The posterior by Markov chain Monte Carlo, for models with an observation distribution."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.engine import SOLVERS
from epiplume.errors import InputError, NoGradientError, listing, unknown
from epiplume.inference.best_fit import check_calibration
from epiplume.inference.checkpoints import identity_of, resumed
from epiplume.inference.estimates import Estimates
from epiplume.inference.mcmc.checkpoint import NAME, Checkpoint, checkpoint_from
from epiplume.inference.mcmc.de import sample_by_evolution
from epiplume.inference.mcmc.derived import changes_in_time, derived, observed_groups
from epiplume.inference.mcmc.diagnostics import diagnose
from epiplume.inference.mcmc.laplace import sample_by_laplace
from epiplume.inference.mcmc.modes import sample_by_nuts
from epiplume.inference.mcmc.sample import Sample
from epiplume.inference.problem import Problem
from epiplume.io.loading import ModelLike
from epiplume.lazy import xr
from epiplume.messages import collecting, note, warn
from epiplume.model import USUAL, Draws, Feature, Stream, require_support, stream
from epiplume.model.timing import warn_of_timing
from epiplume.options import Names, Option, choices, quantile_name
from epiplume.options.shared import (
    Calibration,
    CheckpointFolder,
    MaxRuns,
    Particles,
    Quantiles,
    Resume,
)
from epiplume.results import Table, Tables
from epiplume.stats.quantiles import describe

MAX_SAMPLES = 10**6
METHODS = {
    "nuts": "the No-U-Turn sampler",
    "de": "differential-evolution MCMC",
    "laplace": "Laplace's approximation",
}
_DESCRIBED = METHODS | {"particle": "particle marginal Metropolis–Hastings"}
_CHAINS = {"nuts": 16, "de": 64}
_RUNS = {"nuts": 20_000_000, "de": 2_000_000, "particle": 400_000}
_FEW_INPUTS = 12  # up to which differential evolution is worth a try where NUTS fails
_MOST_VALUES = 10**7  # in draws.csv by default, so that it can be read again


class Mcmc(Estimates):
    """`log_evidence` is the log of the marginal likelihood; a difference is a log Bayes factor."""

    method: str
    converged: bool
    log_evidence: float
    log_evidence_se: float
    chains: int
    divergences: int
    pareto_k: float | None
    particles: int | None
    variables: tuple[str, ...]
    _sample: Sample
    _derived: Table | None

    def to_xarray(self) -> "xr.Dataset":
        """By `chain` and `draw`, as ArviZ takes a posterior."""
        return self._by_chain(self.draws.columns)

    def _by_chain(self, columns: Mapping[str, Any]) -> "xr.Dataset":
        labels = {"chain": range(self.chains), "draw": range(len(self.draws) // self.chains)}
        values = {k: (("chain", "draw"), x.reshape(self.chains, -1)) for k, x in columns.items()}
        return xr.Dataset(values, labels)

    def to_arviz(self) -> "xr.DataTree":
        """With the groups that ArviZ needs for `loo` and for predictive plots."""
        if self.problem.settings.random:  # observations are not independent, given only the inputs
            return xr.DataTree.from_dict({"posterior": self.to_xarray()})
        groups = observed_groups(self.problem, self._sample.values, self.seed or 0)
        if statistics := self._sample.statistics:
            flags = {"diverging": statistics["diverging"] > 0}
            groups["sample_stats"] = self._by_chain(statistics | flags)
        return xr.DataTree.from_dict({"posterior": self.to_xarray(), **groups})

    def saved_draws(self) -> Draws:
        chain, draw = np.divmod(np.arange(len(self.draws)), len(self.draws) // self.chains)
        return Draws({"chain": chain, "draw": draw, **self.draws.columns})

    def description(self) -> list[str]:
        chains = {"nuts": f"{self.chains} NUTS chains", "de": f"{self.chains} chains"}
        if self.particles:
            chains["particle"] = (
                f"{self.chains} chains, with filters of {self.particles:,} particles"
            )
        text = f"{len(self.draws):,} draws from {chains.get(self.method, _DESCRIBED[self.method])}"
        evidence = f"; log evidence {self.log_evidence:.3f} ± {self.log_evidence_se:.1g}"
        return [text + evidence * math.isfinite(self.log_evidence)]

    def methods(self) -> Iterable[str]:
        yield f"Their uncertainty is from {_DESCRIBED[self.method]} ({self.heading()[-1]})."

    def usual_tables(self) -> Tables:
        tables = dict(super().usual_tables())
        if self._derived:
            tables = {self.command: self._derived.copy, "parameters": self.summary_table}
        return tables if self._sample.modes is None else {**tables, "modes": self._modes_table}

    def view(self) -> Table:
        table = self.table()
        if self._derived and np.isnan(self._derived["time"]).all():
            return Table({k: x for k, x in table.columns.items() if k != "time"})
        if self._derived:
            rest = {k: x for k, x in table.columns.items() if k != "parameter"}
            return Table({"variable": table["parameter"], "time": table["time"], **rest})
        return super().view()

    def curves(self) -> list[str]:
        """What changes in time and is worth a band: as asked, or else R_t, or else the walks."""
        model = self.model
        asked = [name for name in self.variables if changes_in_time(model, name)]
        numbers = [k for k, x in model.definitions.items() if x.value and x.value.op == "Rt"]
        return asked or numbers or list(model.walks)

    def plots(self) -> list[str]:
        kinds = [*super().plots(), *["estimates.traces"] * (self.method != "laplace")]
        if self.curves():
            kinds.insert(0 if self.curves()[0] in self.variables else len(kinds), "estimates.bands")
        return kinds

    def _more_columns(self) -> dict[str, Any]:
        return dict(self._sample.diagnostics)

    def _modes_table(self) -> Table:
        modes, tables = np.asarray(self._sample.modes), []
        for k, mode in enumerate(sorted(np.unique(modes), key=lambda x: -np.mean(modes == x)), 1):
            own = _summary(self._sample.values[:, modes == mode], self.levels)
            own |= {"share": np.full(len(self.problem.free), np.mean(modes == mode))}
            tables.append(
                Table({"mode": [k] * len(self.problem.free), "parameter": self.problem.free, **own})
            )
        return Table.stacked(tables)


def _summary(values: Array, levels: tuple[float, ...]) -> dict[str, Any]:
    return dict(
        zip(("mean", "sd", *map(quantile_name, levels)), describe(values, levels), strict=True)
    )


_COMMAND = Command(
    (*SOLVERS, "master"), USUAL - {Feature.LEAST_SQUARES}, cluster=False, defaults={"rtol": 1e-7}
)


@_COMMAND
def mcmc(
    model: ModelLike,
    *,
    method: Annotated[
        str | None, Option("NAME", "nuts, de or laplace; nuts where it can be.")
    ] = None,
    samples: Annotated[
        int | None, Option("N", "Draws to keep, over all chains; usually 8192.")
    ] = None,
    chains: Annotated[int | None, Option("N", "How many chains: 16 for nuts, 64 for de.")] = None,
    max_runs: MaxRuns = None,
    particles: Particles = None,
    variables: Annotated[Names, Option("A,B", "Summarise these definitions or outcomes.")] = None,
    quantiles: Quantiles = None,
    out: CheckpointFolder = None,
    resume: Resume = False,
    **options: Unpack[Calibration],
) -> Mcmc:
    """Sample the posterior by MCMC.

    Tables: mcmc, parameters, modes. Plots: marginals, pairs, predictive, traces, bands.
    """
    if method not in (None, *METHODS):
        raise unknown("method", str(method), METHODS)
    own = {"samples": samples, "chains": chains, "max_runs": max_runs, "out": out, "resume": resume}
    request = Request(_COMMAND, model, options, quantiles=quantiles, particles=particles, **own)
    levels, problem = request.levels, request.likelihood()
    require_support(problem.model, "`mcmc`", _COMMAND.supports)  # the data may have added lines
    names = (
        choices.choose_variables(problem.model, variables, [*problem.model.outcomes])
        if variables
        else []
    )
    method, sample, seed = _sample(request, problem, method)
    points = sample.values.reshape(len(problem.free), -1)
    draws = problem.draws(points)
    draws = problem.with_unused_inputs(draws, seed, problem.free if request["free"] else None)
    if problem.settings.random:  # the steps of walks belong to the filter's paths
        draws = Draws({k: x for k, x in draws.columns.items() if k not in problem.model.steps})
    share, share_error = problem.allowed_share
    return Mcmc(
        model=problem.model,
        seed=seed,
        draws=draws,
        method=method,
        converged=sample.converged,
        log_evidence=sample.log_evidence - math.log(share),
        log_evidence_se=math.hypot(sample.log_evidence_se, share_error),
        chains=sample.values.shape[1],
        divergences=int(np.sum(sample.statistics.get("diverging", 0))),
        pareto_k=sample.pareto_k,
        particles=sample.particles,
        variables=tuple(names),
        _sample=sample,
        _derived=_derived_table(problem, draws, names, levels, sample, seed) if names else None,
        problem=problem,
        levels=levels,
    )


def _sizes(request: Request, problem: Problem, method: str) -> tuple[int, int, int]:
    """The chains, the draws of each, and the runs."""
    usual = min(8192, max(2048, _MOST_VALUES // len(problem.model.uncertain) // 1024 * 1024))
    usual = 4096 if method == "particle" else usual
    samples = choices.whole(request.given.get("samples", usual), "--samples", most=MAX_SAMPLES)
    if method == "laplace":
        if unused := request.given.keys() & {"chains", "max_runs"}:
            flags = listing("--" + name.replace("_", "-") for name in sorted(unused))
            warn(f"--method laplace has no chains, and ignores {flags}")
        return 1, samples, 0
    # R-hat settles only in chains of some length.
    usual = min(16, max(4, samples // 256)) if method == "particle" else _CHAINS[method]
    chains = choices.whole(request.given.get("chains", usual), "--chains", 2, 4096)
    runs = choices.whole(request.given.get("max_runs", _RUNS[method]), "--max-runs", most=1e15)
    return chains, max(8, -(-samples // chains)), runs


def _sample(request: Request, problem: Problem, method: str | None) -> tuple[str, Sample, int]:
    """The method that was used, its draws and the seed."""
    if problem.settings.random:
        return _of_a_stochastic_model(request, problem, method)
    try:
        if method == "laplace" and not request["resume"]:
            sample = sample_by_laplace(problem, _sizes(request, problem, method)[1], request.seed)
            return method, _checked(problem, sample), request.seed
        if method in (None, "nuts"):
            return _by_nuts(request, problem, method is None)
    except NoGradientError as reason:
        if method:
            hint = "Use --method de."
            raise InputError(f"--method {method} does not support {reason}. {hint}") from None
        note(f"differential evolution is used, since NUTS does not support {reason}")
    if request["resume"]:
        raise InputError(
            "only NUTS and stochastic models keep checkpoints, so this cannot be resumed"
        )
    return "de", _by_evolution(request, problem), request.seed


def _by_evolution(request: Request, problem: Problem) -> Sample:
    return sample_by_evolution(problem, *_sizes(request, problem, "de"), request.seed)


def _of_a_stochastic_model(
    request: Request, problem: Problem, method: str | None
) -> tuple[str, Sample, int]:
    from epiplume.inference.mcmc.particle import sample_stochastic

    if method not in (None, "de"):
        raise InputError(
            f"--method {method} needs gradients, which --solver {request['solver']} does not give. "
            "Leave --method out."
        )
    sizes, exact = _sizes(request, problem, "particle"), request["solver"] == "master"
    checkpoint = _checkpoint(
        request, problem, *sizes[:2], particles=request["particles"], exact=exact
    )
    sample = sample_stochastic(problem, sizes, request.particles, checkpoint)
    _finish(checkpoint, sample)
    return "de" if exact else "particle", sample, checkpoint.seed


def _checkpoint(
    request: Request, problem: Problem, chains: int, length: int, **more: Any
) -> Checkpoint:
    folder = None if request["out"] is None else Path(request["out"])
    identity = identity_of([problem], seed=request["seed"], chains=chains, samples=length, **more)
    found = resumed(
        folder and folder / NAME, request["resume"], identity, partial(checkpoint_from, folder)
    )
    if found:
        note(f"going on from the checkpoint, seed {found.seed}")
    return found or Checkpoint(folder, request.seed, {**identity, "seed": request.seed})


def _finish(checkpoint: Checkpoint, sample: Sample) -> None:
    if sample.converged:
        checkpoint.remove()
    elif checkpoint.folder:
        checkpoint.write(finished=True)
        note("--resume with a larger --max-runs goes on from here")


def _by_nuts(request: Request, problem: Problem, chosen: bool) -> tuple[str, Sample, int]:
    """If NUTS was only `chosen` for the user, and fails on a small model, the other has a try."""
    chains, length, runs = _sizes(request, problem, "nuts")
    checkpoint = _checkpoint(request, problem, chains, length)
    fallback = chosen and len(problem.free) <= _FEW_INPUTS and not checkpoint.saved
    with collecting() as heard:
        method, sample = "nuts", sample_by_nuts(problem, chains, length, runs, checkpoint, fallback)
        _checked(problem, sample)
    if fallback and not sample.converged and chains * length >= 2048:
        with collecting() as said:
            note("differential evolution is used, since NUTS did not converge")
            other = _by_evolution(request, problem)
        if other.converged and (
            sample.modes is None or other.log_evidence > sample.log_evidence - 0.1
        ):
            method, sample, heard = "de", other, said
    note(*heard.notes)
    warn(*heard.warnings)
    _finish(checkpoint, sample)
    return method, sample, checkpoint.seed


def _checked(problem: Problem, sample: Sample) -> Sample:
    """The gradient's own steps have been checked against the solver, and this checks the solver."""
    some = sample.values[:, :8, -1]
    if problem.settings.step or problem.settings.rtol > _COMMAND.defaults["rtol"]:
        check_calibration(problem, some)
    else:
        warn_of_timing(problem.model, problem.draws(some))
    return sample


def _derived_table(
    problem: Problem,
    draws: Draws,
    names: list[str],
    levels: tuple[float, ...],
    sample: Sample,
    seed: int,
) -> Table:
    model = problem.model
    of_paths = problem.settings.random and any(
        x in model.outcomes or changes_in_time(model, x) for x in names
    )
    if of_paths:
        from epiplume.inference.particle_filter.paths import after_the_data

        model, draws = after_the_data(problem, draws, len(draws), None, seed)
        draws = draws.keyed(stream(seed, Stream.SOLVER))
    labels, values = derived(problem, model, draws, names)
    columns = _summary(np.nan_to_num(values, posinf=1e300), levels)
    columns = {
        k: np.where(np.isnan(values).any(axis=1), np.nan, np.where(x > 1e290, np.inf, x))
        for k, x in columns.items()
    }
    if "r_hat" in sample.diagnostics and len(values) <= 1000 and not of_paths:
        columns |= diagnose(values.reshape(len(values), *sample.values.shape[1:]))
    times, own = zip(*labels, strict=True)
    return Table({"parameter": own, **columns, "time": times})
