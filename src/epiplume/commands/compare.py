"""Methods side by side, against reference values or a highly accurate solution."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Unpack

import numpy as np
from numpy.polynomial import polynomial

from epiplume.analysis.power_series import SERIES_METHODS, coefficients_of
from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.data.observations import read_observations
from epiplume.data.options import Reading, reading_in
from epiplume.engine import ODE_SOLVERS, SOLVERS, Numerics, Simulator, choose_settings
from epiplume.engine.settings import Tolerances
from epiplume.ensemble.failures import Failures
from epiplume.ensemble.members import Members
from epiplume.ensemble.observed_data import usable
from epiplume.ensemble.summary import summarise
from epiplume.errors import InputError
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import symbol
from epiplume.io.loading import ModelLike
from epiplume.messages import note, warn
from epiplume.model import Design, Draws, Model, TimeLike
from epiplume.options import Names, Numbers, Option, Times, choices
from epiplume.options.choices import PRESETS
from epiplume.options.shared import Data, Order, Seed, Shown
from epiplume.results import ModelResult, Table, Tables

_NOMINAL = Draws({})


@dataclass(frozen=True)
class Trial:
    """One method with one setting. Arrays are [variable, time], with the start as first time."""

    method: str
    step: float | None
    samples: int | None
    values: Array
    se: Array | float = np.nan
    order: Array | float = np.nan  # by variable
    steps: float = np.nan
    seconds: float = np.nan

    def __str__(self) -> str:
        step = f" h={self.step:g}" if self.step else ""
        return self.method + step + (f" n={self.samples}" if self.samples else "")


class Comparison(ModelResult):
    times: Array
    variables: tuple[str, ...]
    reference: Array
    _against: str
    trials: tuple[Trial, ...]

    def heading(self) -> list[str]:
        end = self.model.axis.show(self.times[-1])
        return [f"{self.model.title}: value and error at {end}, against {self._against}"]

    def usual_tables(self) -> Tables:
        return {"compare": lambda: Table.stacked([self._rows(trial) for trial in self.trials])}

    def plots(self) -> list[str]:
        return ["compare.lines"]

    def view(self) -> Table:
        table = self.table()
        labels = np.repeat([str(trial) for trial in self.trials], len(table) // len(self.trials))
        shown = ("variable", "value", "error", "mse", "order", "seconds")
        note("--format csv has every time, with relative error, growth and steps")
        view = Table({"method": labels.tolist(), **{name: table[name] for name in shown}})
        return view.take(table["time"] == self.times[-1])

    @np.errstate(all="ignore")
    def _rows(self, trial: Trial) -> Table:
        start, values = trial.values[:, :1], trial.values[:, 1:]
        error = abs(values - self.reference)
        known = ~np.isnan(self.reference)
        growth = abs(values - start) / abs(start)
        columns = {
            "value": values,
            "error": error,
            "reference": self.reference,
            "relative_error": error / abs(self.reference),
            "mse": (np.where(known, error**2, 0).sum(axis=1) / known.sum(axis=1))[:, None],
            "order": np.reshape(trial.order, (-1, 1)),
            "growth": growth,
            "growth_per_time": growth / (self.times - self.model.axis.start),
            "se": np.broadcast_to(trial.se, trial.values.shape)[:, 1:],
            "steps": trial.steps,
            "seconds": trial.seconds,
        }
        axes = {
            "method": [trial.method],
            "step": np.array([trial.step], dtype=object),
            "samples": np.array([trial.samples], dtype=object),
            "time": self.times,
            "variable": self.variables,
        }
        return Table.of_grid(axes, {name: np.transpose(x) for name, x in columns.items()})


class _Options(Tolerances, Shown, total=False):
    pass


_COMMAND = Command(helps={"data": "Reference values. Without them, a highly accurate solution."})


@_COMMAND
def compare(
    model: ModelLike,
    *,
    method: Annotated[
        Names, Option("A,B", "Solvers, presets, adm and vim.", also="--methods")
    ] = "euler,central,rk4",
    step: Annotated[Numbers, Option("H,H", "The steps to try.", also="--steps")] = None,
    samples: Annotated[Numbers, Option("N,N", "The numbers of members, for presets.")] = 1000,
    order: Order = 3,
    seed: Seed = None,
    data: Data = None,
    **options: Unpack[_Options],
) -> Comparison:
    """Set solvers, presets and series side by side."""
    request = Request(_COMMAND, model, options)
    model = request.model
    at = request["at"]
    until = request["until"]
    variables = request["variables"]
    lowered = [name.lower() for name in choices.split(method)]
    methods = choices.among(lowered, [*ODE_SOLVERS, *PRESETS, *SERIES_METHODS], "method")
    if not methods or not model.states:
        raise InputError("`compare` needs a method, and a model with states")
    steps = [] if step is None else choices.numbers(step, "--step")
    sizes = [choices.whole(x, "--samples") for x in choices.numbers(samples, "--samples")]
    if any(name in PRESETS for name in methods):
        seed = choices.choose_seed(seed)
        note("a preset's value is a mean over the inputs, which differs from any single run")
    names = choices.among(variables, [*model.states, *model.definitions], "variable")
    names, reference, against = names or list(model.states), None, "an accurate solution"
    if data is None:
        times = model.axis.times(at)
    else:
        names, times, reference, against = _from_data(model, data, names, at, until, options)
    bench = _Bench(model, names, times, request.given)
    trials = [trial for x in methods for trial in bench.run(x, steps, sizes, order, seed or 0)]
    return Comparison(
        model=model,
        seed=seed,
        times=times,
        variables=tuple(names),
        reference=bench.exact[:, 1:] if reference is None else reference,
        _against=against,
        trials=tuple(trials),
    )


def _from_data(
    model: Model, data: Any, names: list[str], at: Times, until: TimeLike | None, reading: Reading
) -> tuple[list[str], Array, Array, str]:
    series = read_observations(model, data, names, reading_in(reading), need_all=False)
    series = usable(model, series, until)
    series = series if at is None else series.take(np.isin(series.times, model.axis.times(at)))
    if not len(series.times):
        raise InputError(f"{series.source} has no values at the times asked for")
    times, rows = np.unique(series.times, return_inverse=True)
    values = np.array(list(series.values.values()))
    with np.errstate(all="ignore"):  # replicates are averaged
        sums, counts = (
            [np.bincount(rows, x) for x in y] for y in (np.nan_to_num(values), values == values)
        )
        return list(series.values), times, np.divide(sums, counts), series.source


class _Bench:
    def __init__(self, model: Model, names: list[str], times: Array, options: Numerics) -> None:
        self._model, self._names, self._options = model, names, options
        self._times = np.append(model.axis.start, times)
        settings = choose_settings(model, {"max_steps": 10**6}, rtol=1e-12)
        simulator = Simulator(model, self._times, names, settings)
        run = simulator.run(_NOMINAL)
        Failures.of(simulator, _NOMINAL, run).report(simulator, _NOMINAL)
        self.exact = run.values[..., 0]

    def run(
        self, method: str, steps: Sequence[float], sizes: Sequence[int], order: int, seed: int
    ) -> Iterator[Trial]:
        if method in SERIES_METHODS:
            yield self._series(method, order)
            return
        sampler, solver = PRESETS.get(method, (None, method))
        # Adaptive solvers are compared as they are meant to be used.
        adaptive = SOLVERS[solver].error_order
        for step in [None] if adaptive else steps or [self._model.axis.interval]:
            single = self._single(method, solver, step)
            if sampler is None:
                yield single
            for size in sizes if sampler else ():
                members = Members(Design(self._model, size, sampler or "", seed))
                yield self._ensemble(single, self._simulator(solver, step), members)

    def _simulator(self, solver: str, step: float | None) -> Simulator:
        options: Numerics = {**self._options, "solver": solver, "step": step}
        if step is not None:
            options["rtol"] = options["atol"] = None
        return Simulator(
            self._model, self._times, self._names, choose_settings(self._model, options)
        )

    @np.errstate(all="ignore")
    def _single(self, method: str, solver: str, step: float | None) -> Trial:
        simulator = self._simulator(solver, step)
        simulator.run(_NOMINAL)  # compiling is not part of the cost
        started = time.perf_counter()
        run = simulator.run(_NOMINAL)
        seconds = time.perf_counter() - started
        trial = Trial(method, step, None, run.values[..., 0], steps=run.steps[0], seconds=seconds)
        if not run.ok[0]:
            warn(f"{trial} fails by {self._model.axis.phrase(run.reached[0])}")
        if step is None:
            return trial
        finer = self._simulator(solver, step / 2).run(_NOMINAL).values[..., 0]
        coarse, fine = (abs(x - self.exact).max(axis=1) for x in (trial.values, finer))
        measurable = fine > 1e-11 * abs(self.exact).max(axis=1)
        return replace(trial, order=np.where(measurable, np.log2(coarse / fine), np.nan))

    def _ensemble(self, single: Trial, simulator: Simulator, members: Members) -> Trial:
        started = time.perf_counter()
        summary = summarise(simulator, members, [0.5])
        trial = replace(single, samples=members.size, values=summary.mean, se=summary.se)
        trial = replace(
            trial, steps=trial.steps * members.size, seconds=time.perf_counter() - started
        )
        if failed := summary.failures.failed.total():
            warn(f"{trial}: {failed:,} members failed and are left out, so its mean is biased")
        return trial

    @np.errstate(all="ignore")
    def _series(self, method: str, order: int) -> Trial:
        model, started = self._model, time.perf_counter()
        found = coefficients_of(model, method, order)
        values = {x: polynomial.polyval(self._times - self._times[0], c) for x, c in found.items()}
        outputs = Formulas(model.in_states(map(symbol, self._names)))
        try:
            rows = outputs({**model.nominal, **values, "t": self._times})
        except KeyError:
            raise InputError(f"{method} gives the states, but not the totals of flows") from None
        array = np.array([np.broadcast_to(row, self._times.shape) for row in rows])
        return Trial(method, None, None, array, seconds=time.perf_counter() - started)
