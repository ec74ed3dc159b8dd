"""An ensemble over the uncertain inputs, with its intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import command
from epiplume.engine.settings import choose_settings
from epiplume.engine.simulate import Simulator
from epiplume.ensemble.bands import Bands, ExactForecast, exact_forecast
from epiplume.ensemble.diagnosis import warn_of_gaps
from epiplume.ensemble.members import Members, choose_members
from epiplume.ensemble.predictive import PREDICTIVE, Predictive, data_for
from epiplume.ensemble.solver_error import CHECKED, ErrorBudget, check_solver_error
from epiplume.ensemble.summary import MEMORY_LIMIT, Summary, summarise
from epiplume.errors import InputError
from epiplume.io.loading import Lines, ModelLike, prepare
from epiplume.io.runs import fitted_until
from epiplume.messages import note, percent, warn
from epiplume.model.draws import Draws
from epiplume.model.time_axis import TimeLike
from epiplume.options import choices
from epiplume.options.choices import Names, Numbers, Options, Times
from epiplume.options.presets import apply_preset
from epiplume.results.result import Tables
from epiplume.results.table import Table
from epiplume.stats.scoring import HUB_QUANTILES

if TYPE_CHECKING:
    import xarray as xr

    from epiplume.data.series import Series

MAX_SAVED_DRAWS = 10**7  # values
PRECISION_LIMIT = 2**23  # members, unless --samples says otherwise


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast(Bands):
    """The bands of an ensemble, whose members can be had on request."""

    samples: int
    failed: int
    _budget: ErrorBudget
    _simulator: Simulator
    _members: Members
    _predictive: Predictive
    _data: "Series | None"
    _paths: int

    @property
    def draws(self) -> Draws:
        """The inputs of every member."""
        return self._members.all().keyed(None)

    def paths(self, count: int | None = None) -> "xr.DataArray":
        """The first `count` members, or all, by `time`, `variable` and `member`.

        They are solved again, with the same result. A member that failed is NaN.
        """
        import xarray as xr

        names, values = self._solve(self._members.first(count or self.samples), self.times)
        axes = [("time", self.times), ("variable", names), ("member", np.arange(values.shape[2]))]
        return xr.DataArray(values.transpose(1, 0, 2), axes)

    def _solve(self, draws: Draws, times: Array) -> tuple[list[str], Array]:
        names, full = self._predictive.curves, self._simulator
        if 8 * len(names) * len(times) * len(draws) > MEMORY_LIMIT:
            raise InputError("so many paths do not fit in memory. Ask for fewer, or fewer times.")
        simulator = Simulator(self.model, times, full.keep[: len(names)], full.settings, full.end)
        return names, simulator.run(draws).values

    def _again(self, times: Array, levels: Sequence[float]) -> Summary:
        """The same members, summarised at other times or levels."""
        simulator = Simulator(self.model, times, self._simulator.keep, self._simulator.settings)
        return summarise(simulator, self._members, levels, self._predictive.transform)

    def _heading(self) -> list[str]:
        band = self.quantiles[-1] - self.quantiles[0]
        what = f"{100 * band:.4g}% interval" if band else "Forecast"
        return [self.model.title, f"{what} from {self._members}; {self._simulator.settings}"]

    def _tables(self) -> Tables:
        return {"forecast": self._main_table, "budget": self._budget.table}

    def _on_request(self) -> Tables:
        return {"paths": self._paths_table, "final": self._final_table, "hub": self._hub_table}

    def _draws(self) -> Draws | None:
        if self.samples * (len(self._members.first(1).columns) + 1) <= MAX_SAVED_DRAWS:
            return self.draws
        note("there are too many draws to save; the seed in run.json makes them again")
        return None

    def _paths_table(self) -> Table:
        draws = self._members.first(self._paths)
        names, values = self._solve(draws, self.times)
        axes = {"member": np.arange(len(draws)), "time": self.times}
        table = Table.of_grid(axes, dict(zip(names, values.mT, strict=True)))
        if draws.weights is None:
            return table
        return table.beside({"weight": np.repeat(draws.weights, len(self.times))})

    def _hub_table(self) -> Table:
        """In the hubverse's layout: what will be observed, at each time after the data."""

        axis, origin = self.model.axis, fitted_until(self.options.get("draws"))
        if origin is None:
            seen = self._data is not None and self._data.times[-1] < self.times[-1]
            origin = float(self._data.times[-1]) if seen and self._data else axis.start
        times = self.times[self.times > origin]
        if not len(times):
            raise InputError(
                f"the forecast ends with the data, at {axis.show(origin)}: give --until"
            )
        names = [x for x in self._predictive.curves if x in self.model.observations]
        names = names or self._predictive.curves
        rows = [
            self.variables.index(x + PREDICTIVE if x + PREDICTIVE in self.variables else x)
            for x in names
        ]
        values = self._again(times, HUB_QUANTILES).quantiles[:, rows].transpose(1, 2, 0)
        grid = Table.of_grid({"target": names, "t": times, "p": HUB_QUANTILES}, {"value": values})
        columns = {
            "reference_date": [axis.show(origin)] * len(grid),
            "target": grid["target"],
            "horizon": np.round((grid["t"] - origin) / axis.interval, 9),
            "target_end_date": list(map(axis.show, grid["t"])),
            "output_type": ["quantile"] * len(grid),
            "output_type_id": grid["p"],
            "value": grid["value"],
        }
        return Table(columns)

    def _final_table(self) -> Table:
        draws = self.draws
        names, values = self._solve(self._members.all(), self.times[-1:])
        table = Table({"member": np.arange(len(draws))}).beside(
            dict(zip(names, values[:, 0], strict=True))
        )
        weights = {} if draws.weights is None else {"weight": draws.weights}
        return table.beside({k: v for k, v in draws.columns.items() if k not in names}).beside(
            weights
        )


@command
def forecast(
    model: ModelLike,
    *,
    samples: int | None = None,
    sampler: str | None = None,
    method: str | None = None,
    draws: Any = None,
    seed: int | None = None,
    level: float = 0.9,
    quantiles: Numbers = None,
    precision: float | None = None,
    until: TimeLike | None = None,
    every: float | None = None,
    at: Times = None,
    variables: Names = None,
    paths: int = 100,
    allow_failures: bool = False,
    data: Any = None,
    amounts: bool = False,
    scenario: str | None = None,
    set: Lines = None,
    **options: Unpack[Options],
) -> Forecast | ExactForecast:
    """Forecast with intervals, from many draws of the inputs.

    Tables: forecast, budget, paths, final, hub. Plots: fan, paths, box.
    """
    model = prepare(model, set, until, every, scenario, amounts)
    sampler, options = apply_preset(method, sampler, options)
    levels, times = choices.choose_quantiles(level, quantiles), model.axis.times(at)
    if options.get("solver") == "master":
        if draws is not None or samples or precision:
            raise InputError(
                "--solver master has no members, so --draws and --samples do not apply"
            )
        return exact_forecast(model, choices.choose_variables(model, variables), times, levels)
    settings = choose_settings(model, options, may_be_random=True)
    seed = choices.choose_seed(seed)
    if draws is not None and method:
        sampler = None
    most = 4096 if precision is None else PRECISION_LIMIT
    reading = options if data is None and model.data is None else Options()  # else for the data
    members = choose_members(model, draws, samples, sampler, seed, reading, most, settings.random)
    if not model.uncertain and draws is None and not settings.random:
        note("no input is uncertain, so all members are alike. Add a spread: `beta = 0.3 ± 20%`.")
    predictive = Predictive(model, variables, members.first(1), seed)
    series = data_for(model, data, predictive.curves, options)
    simulator = Simulator(model, times, predictive.keep, settings)
    if precision is None:
        summary = summarise(simulator, members, levels, predictive.transform)
    else:
        members, summary = _to_precision(simulator, members, levels, predictive, precision)
    typical = members.typical(256 if summary.failures.failed else CHECKED)
    summary.failures.report(simulator, typical, allow_failures)
    warn_of_gaps(model, predictive.names, times, summary.mean)
    curves = slice(len(predictive.curves))
    width = summary.quantiles[-1] - summary.quantiles[0]
    if levels[-1] - levels[0] < 0.5:  # these quantiles make no interval; this is a 90% one's width
        width = 3.29 * summary.sd
    _comment_on_bounds(summary, width)
    checked = members.typical(CHECKED)
    return Forecast(
        model=model,
        seed=seed,
        times=times,
        variables=tuple(predictive.names),
        quantiles=levels,
        samples=members.size,
        failed=summary.failures.failed.total(),
        _summary=summary,
        _budget=check_solver_error(
            simulator, predictive.curves, checked, summary.se[curves], width[curves]
        ),
        _simulator=simulator,
        _members=members,
        _predictive=predictive,
        _data=series,
        _paths=choices.whole(paths, "--paths"),
    )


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
