"""An ensemble over the uncertain inputs, with its intervals."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.engine import SOLVERS, Numerics, Simulator
from epiplume.ensemble.bands import Bands, ExactForecast, exact_forecast
from epiplume.ensemble.diagnosis import warn_of_gaps
from epiplume.ensemble.hub import HubOptions, hub_table
from epiplume.ensemble.members import Members
from epiplume.ensemble.observed_data import data_for, with_columns
from epiplume.ensemble.predictive import Predictive
from epiplume.ensemble.quantiles import MEMORY_LIMIT
from epiplume.ensemble.solver_error import (
    CHECKED,
    ErrorBudget,
    check_solver_error,
    warn_of_no_effect,
)
from epiplume.ensemble.summary import Summary, summarise
from epiplume.errors import InputError
from epiplume.io.loading import ModelLike
from epiplume.lazy import xr
from epiplume.messages import note, percent, plural, warn
from epiplume.model import Draws
from epiplume.model.timing import warn_of_timing
from epiplume.options import Option, choices
from epiplume.options.choices import apply_preset
from epiplume.options.shared import Amounts, Data, Filtering, Forecasting, Quantiles
from epiplume.results import Table, Tables

if TYPE_CHECKING:
    from epiplume.data.series import Series

MAX_SAVED_DRAWS = 10**7  # values
PRECISION_LIMIT = 2**23  # members, unless --samples says otherwise


_SAMPLERS = {
    "lhs": "Latin hypercube sampling",
    "mc": "simple random sampling",
    "sobol": "scrambled Sobol points",
    "halton": "scrambled Halton points",
}
_SOLVERS = {
    "auto": "Tsitouras' 5(4) Runge–Kutta pair, or the Rosenbrock method RODAS where stiff,",
    "gillespie": "Gillespie's exact simulation",
    "tau-leap": "tau-leaping",
}


class Forecast(Bands):
    """The bands of an ensemble, whose members can be had on request."""

    samples: int
    failed: int
    _budget: ErrorBudget
    simulator: Simulator
    members: Members
    predictive: Predictive
    data: "Series | None"
    path_count: int

    @property
    def draws(self) -> Draws:
        """The inputs of every member."""
        return self.members.all().keyed(None)

    def paths(self, count: int | None = None) -> "xr.DataArray":
        """The first `count` members, or all, by `time`, `variable` and `member`.

        They are solved again, with the same result. A member that failed is NaN.
        """
        names, values = self.solve_members(self.members.first(count or self.samples), self.times)
        axes = [("time", self.times), ("variable", names), ("member", np.arange(values.shape[2]))]
        return xr.DataArray(values.transpose(1, 0, 2), axes)

    def solve_members(self, draws: Draws, times: Array) -> tuple[list[str], Array]:
        names, full = self.predictive.curves, self.simulator
        if 8 * len(names) * len(times) * len(draws) > MEMORY_LIMIT:
            raise InputError("so many paths do not fit in memory. Ask for fewer, or fewer times.")
        simulator = Simulator(self.model, times, full.keep[: len(names)], full.settings, full.end)
        return names, simulator.run(draws).values

    def summarise(self, times: Array, levels: Sequence[float]) -> Summary:
        """The same members, summarised at other times or levels."""
        simulator = Simulator(self.model, times, self.simulator.keep, self.simulator.settings)
        return self.predictive.summarise(simulator, self.members, levels)

    def description(self) -> list[str]:
        band = self.quantiles[-1] - self.quantiles[0]
        what = f"{100 * band:.4g}% interval" if band else "Forecast"
        return [f"{what} from {self.members}; {self.simulator.settings}"]

    def usual_tables(self) -> Tables:
        return {"forecast": self._main_table, "budget": self._budget.table}

    def plots(self) -> list[str]:
        return ["forecast.fan", "forecast.paths", "forecast.box"]

    def methods(self) -> Iterable[str]:
        settings, design = self.simulator.settings, self.members.design
        source = f"drawn by {_SAMPLERS[design.sampler]}" if design else "from the draws"
        accuracy = f" at a relative tolerance of {settings.rtol:g}" * (not settings.random)
        yield (
            f"The forecast is of {plural(self.samples, 'member')} {source}, solved with "
            f"{_SOLVERS.get(settings.solver, settings.solver)}"
            f"{f' with a step of {settings.step:g}' if settings.step else accuracy}."
        )

    def large_tables(self) -> Tables:
        hub = partial(
            hub_table, self.simulator, self.members, self.predictive, self.data, self.options
        )
        return {"paths": self._paths_table, "final": self._final_table, "hub": hub}

    def saved_draws(self) -> Draws | None:
        if self.samples * (len(self.members.first(1).columns) + 1) <= MAX_SAVED_DRAWS:
            return self.draws
        note("there are too many draws to save; the seed in run.json makes them again")
        return None

    def _paths_table(self) -> Table:
        draws = self.members.first(self.path_count)
        names, values = self.solve_members(draws, self.times)
        axes = {"member": np.arange(len(draws)), "time": self.times}
        table = Table.of_grid(axes, dict(zip(names, values.mT, strict=True)))
        if draws.weights is None:
            return table
        return table.beside({"weight": np.repeat(draws.weights, len(self.times))})

    def _final_table(self) -> Table:
        draws = self.draws
        names, values = self.solve_members(self.members.all(), self.times[-1:])
        table = Table({"member": np.arange(len(draws))}).beside(
            dict(zip(names, values[:, 0], strict=True))
        )
        weights = {} if draws.weights is None else {"weight": draws.weights}
        return table.beside({k: v for k, v in draws.columns.items() if k not in names}).beside(
            weights
        )


class _Options(HubOptions, Filtering, Forecasting, total=False):
    pass


_COMMAND = Command(solvers=(*SOLVERS, "master"), defaults={"level": 0.9})


@_COMMAND
def forecast(
    model: ModelLike,
    *,
    method: Annotated[
        str | None, Option("NAME", "Sampler and solver: mmcfd, mlhfd, mmcrk.")
    ] = None,
    quantiles: Quantiles = None,
    precision: Annotated[float | None, Option("E", "Add members until errors are below E.")] = None,
    paths: Annotated[int, Option("N", "Members in --table paths and --kind paths.")] = 100,
    data: Data = None,
    amounts: Amounts = False,
    **options: Unpack[_Options],
) -> Forecast | ExactForecast:
    """Forecast with intervals, from many draws of the inputs.

    Tables: forecast, budget, paths, final, hub. Plots: fan, paths, box.
    """
    preset = apply_preset(method, options)
    request = Request(
        _COMMAND, model, options, quantiles=quantiles, amounts=amounts, data=data, **preset
    )
    model, levels, times = request.model, request.levels, request.times
    if request["solver"] == "master":
        return _exact(request, precision)
    most: Any = {} if precision is None else {"samples": PRECISION_LIMIT}
    members = request.members(reading=data is None and not model.data, **most)
    model = request.model
    if not model.uncertain and members.design and not request.settings.random:
        note("no input is uncertain, so all members are alike. Add a spread: `beta = 0.3 ± 20%`.")
    names = choices.choose_variables(model, request["variables"], list(model.observations))
    unseen = request.past and request.past.values.keys().isdisjoint(names)
    recorded = request.past if unseen or (data is None and not model.data) else None
    series = recorded or data_for(model, data, names, options)
    model = with_columns(model, series) if set(names) & set(model.observations) else model
    predictive = Predictive(model, request["variables"], members.first(1), request.seed)
    simulator = Simulator(model, times, predictive.keep, request.settings)
    if precision is None:
        summary = predictive.summarise(simulator, members, levels)
    else:
        members, summary = _to_precision(simulator, members, levels, predictive, precision)
    typical = members.typical(256 if summary.failures.failed else CHECKED)
    summary.failures.report(simulator, typical, request["allow_failures"])
    warn_of_gaps(model, predictive.names, times, summary.mean)
    curves = slice(len(predictive.curves))
    width = summary.quantiles[-1] - summary.quantiles[0]
    if levels[-1] - levels[0] < 0.5:  # these quantiles make no interval; this is a 90% one's width
        width = 3.29 * summary.sd
    _comment_on_bounds(summary, width)
    checked = members.typical(CHECKED)
    warn_of_no_effect(simulator, checked)
    return Forecast(
        model=model,
        seed=request.seed,
        times=times,
        variables=tuple(predictive.names),
        quantiles=levels,
        samples=members.size,
        failed=summary.failures.failed.total(),
        summary=summary,
        _budget=check_solver_error(
            simulator, predictive.curves, checked, summary.se[curves], width[curves]
        ),
        simulator=simulator,
        members=members,
        predictive=predictive,
        data=series,
        path_count=choices.whole(paths, "--paths"),
    )


def _exact(request: Request, precision: float | None) -> ExactForecast:
    if precision or request.given.keys() & {"draws", "samples"}:
        raise InputError(
            "--solver master has no members, so --draws and --samples do not apply. "
            "--solver gillespie runs the same process for each draw."
        )
    ignored = [*Numerics.__annotations__, *Filtering.__annotations__]
    if request["data"] is not None or request.model.data:
        note("--solver master runs from the start; gillespie can go on from the data")
    if unused := [x for x in ignored if x in request.given and x != "solver"]:
        warn(f"--solver master is exact, and ignores --{', --'.join(unused).replace('_', '-')}")
    warn_of_timing(request.model, Draws({}), [request["scenario"]])
    names = choices.choose_variables(request.model, request["variables"])
    return exact_forecast(request.model, names, request.times, request.levels)


def _to_precision(
    simulator: Simulator,
    most: Members,
    levels: Sequence[float],
    predictive: Predictive,
    goal: float,
) -> tuple[Members, Summary]:
    """Each round is a whole design of its own, so the result is that of --samples N."""
    if most.design is None:
        raise InputError("--precision needs a sampler, since --draws cannot give more members")
    if not 0 < goal < math.inf:
        raise InputError(f"--precision must be above 0, not {goal:g}")
    size = min(1024, most.size)
    while True:
        members = Members(replace(most.design, size=size), most.seed)
        summary = summarise(simulator, members, levels, predictive.transform, with_quantile_se=True)
        if summary.quantile_se is None:
            return members, summary
        error = float(np.nan_to_num([summary.se, *summary.quantile_se[[0, -1]]]).max())
        if error <= goal or size == most.size:
            break
        # At least double. Errors fall as the root of the size, or faster with a good sampler.
        size = min(most.size, size << min(5, max(1, round(2 * math.log2(min(error / goal, 1e9))))))
    reached = f"{size:,} members give the means and interval ends a standard error of {error:.2g}"
    if error <= goal:
        note(f"{reached} at most")
    else:
        needed = size * min(error / goal, 1e100) ** 2
        warn(
            f"--precision {goal:g} was not reached within the budget: {reached}. "
            f"It takes about {needed:.1g} members; --samples sets the budget."
        )
    return members, summary


def _comment_on_bounds(summary: Summary, width: Array) -> None:
    if summary.bounds is None:
        return
    with np.errstate(all="ignore"):
        shares = summary.bounds.max(axis=0) / np.nanmax(width, axis=1, keepdims=True, initial=0)
    worst = float(np.nan_to_num(shares, posinf=0).max())
    (note if worst < 0.05 else warn)(
        "the members do not fit in memory, so the quantiles come from histograms: each is within "
        f"{percent(worst)} of the widest interval of the exact one (column quantile_bound)"
    )
