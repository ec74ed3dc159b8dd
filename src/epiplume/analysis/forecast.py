"""An ensemble over the uncertain inputs, with its intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from epiplume.analysis import choices
from epiplume.analysis.budget import CHECKED, Budget, check_budget
from epiplume.analysis.choices import Moments, Names, Numbers, Options, quantile_name
from epiplume.analysis.ensemble import MEMORY_BUDGET, Summary, summarise
from epiplume.analysis.loading import Lines, ModelLike, prepare
from epiplume.analysis.members import Members, choose_members
from epiplume.analysis.observed import Reported, data_for
from epiplume.analysis.presets import apply_preset
from epiplume.analysis.result import ModelResult, Tables, command
from epiplume.analysis.solve import warn_of_gaps
from epiplume.analysis.table import Table
from epiplume.engine.simulate import Simulator
from epiplume.engine.solvers import choose_settings
from epiplume.errors import InputError
from epiplume.model.clock import Moment
from epiplume.model.draws import Draws
from epiplume.model.evaluate import Array
from epiplume.remarks import note, percent, warn

if TYPE_CHECKING:
    import xarray as xr

    from epiplume.data.series import Series

MAX_SAVED_DRAWS = 10**7  # values
PRECISION_BUDGET = 2**23  # members, unless --samples says otherwise


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast(ModelResult):
    """The mean, sd, standard error and quantiles of each variable at each time."""

    times: Array
    variables: tuple[str, ...]
    quantiles: tuple[float, ...]
    samples: int
    failed: int
    _summary: Summary
    _budget: Budget
    _simulator: Simulator
    _members: Members
    _reported: Reported
    _data: "Series | None"
    _paths: int

    @property
    def draws(self) -> Draws:
        """The inputs of every member."""
        return self._members.all()

    def paths(self, count: int | None = None) -> "xr.DataArray":
        """The first `count` members, or all, by `time`, `variable` and `member`.

        They are solved again, with the same result. A member that failed is NaN.
        """
        import xarray as xr

        names, values = self._solve(self._members.first(count or self.samples), self.times)
        axes = [("time", self.times), ("variable", names), ("member", np.arange(values.shape[2]))]
        return xr.DataArray(values.transpose(1, 0, 2), axes)

    def to_xarray(self) -> "xr.Dataset":
        """`mean`, `sd` and `se` by `time` and `variable`; `quantiles` also by `quantile`."""
        import xarray as xr

        summary, axes = self._summary, ("time", "variable")
        arrays: dict[str, Any] = {k: (axes, getattr(summary, k).T) for k in ("mean", "sd", "se")}
        arrays["quantiles"] = ((*axes, "quantile"), summary.quantiles.T)
        labels = {"time": self.times, "variable": [*self.variables], "quantile": [*self.quantiles]}
        return xr.Dataset(arrays, labels)

    def _solve(self, draws: Draws, times: Array) -> tuple[list[str], Array]:
        names, full = self._reported.curves, self._simulator
        if 8 * len(names) * len(times) * len(draws) > MEMORY_BUDGET:
            raise InputError("so many paths do not fit in memory. Ask for fewer, or fewer times.")
        # The same end as the forecast's, so that the solver takes the same steps.
        same_span = np.append(times, self.times[-1])
        simulator = Simulator(self.model, same_span, full.keep, full.settings)
        return names, simulator.run(draws).values[: len(names), :-1]

    def _again(self, times: Array, levels: Sequence[float]) -> Summary:
        """The same members, summarised at other times or levels."""
        simulator = Simulator(self.model, times, self._simulator.keep, self._simulator.settings)
        return summarise(simulator, self._members, levels, self._reported.transform)

    def _heading(self) -> list[str]:
        band = self.quantiles[-1] - self.quantiles[0]
        what = f"{100 * band:.4g}% interval" if band else "Forecast"
        return [self.model.title, f"{what} from {self._members}; {self._simulator.settings}"]

    def _tables(self) -> Tables:
        return {"forecast": self._main_table, "budget": self._budget.table}

    def _on_request(self) -> Tables:
        return {"paths": self._paths_table, "final": self._final_table}

    def _draws(self) -> Draws | None:
        if self.samples * (len(self._members.first(1).columns) + 1) <= MAX_SAVED_DRAWS:
            return self.draws
        note("there are too many draws to save; the seed in run.json makes them again")
        return None

    def _main_table(self) -> Table:
        summary = self._summary
        values = {"mean": summary.mean.T, "sd": summary.sd.T, "se": summary.se.T}
        values |= dict(zip(map(quantile_name, self.quantiles), summary.quantiles.mT, strict=True))
        if summary.bounds is not None:
            values["quantile_bound"] = summary.bounds.max(axis=0).T
        return Table.of_grid({"time": self.times, "variable": self.variables}, values)

    def _paths_table(self) -> Table:
        draws = self._members.first(self._paths)
        names, values = self._solve(draws, self.times)
        axes = {"member": np.arange(len(draws)), "time": self.times}
        table = Table.of_grid(axes, dict(zip(names, values.mT, strict=True)))
        if draws.weights is None:
            return table
        return table.beside({"weight": np.repeat(draws.weights, len(self.times))})

    def _final_table(self) -> Table:
        draws = self.draws
        names, values = self._solve(draws, self.times[-1:])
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
    until: Moment | None = None,
    every: float | None = None,
    at: Moments = None,
    variables: Names = None,
    paths: int = 100,
    allow_failures: bool = False,
    data: Any = None,
    set: Lines = None,
    **options: Unpack[Options],
) -> Forecast:
    """Solve the model for many draws of its inputs, and give the intervals."""
    model = prepare(model, set, until, every)
    sampler, options = apply_preset(method, sampler, options)
    levels, times = choices.choose_quantiles(level, quantiles), model.clock.times(at)
    settings = choose_settings(model, options)
    seed = choices.choose_seed(seed)
    if draws is not None and method:
        sampler = None
    most = 4096 if precision is None else PRECISION_BUDGET
    reading = options if data is None and model.data is None else Options()  # else for the data
    members = choose_members(model, draws, samples, sampler, seed, reading, default=most)
    if not model.uncertain and draws is None:
        warn("no input is uncertain, so all members are alike. Add a spread: `beta = 0.3 ± 20%`.")
    reported = Reported(model, variables, members.first(1), seed)
    series = data_for(model, data, reported.curves, options)
    simulator = Simulator(model, times, reported.keep, settings)
    if precision is None:
        summary = summarise(simulator, members, levels, reported.transform)
    else:
        members, summary = _to_precision(simulator, members, levels, reported, precision)
    typical = members.typical(256 if summary.incidents.failed else CHECKED)
    summary.incidents.report(simulator, typical, allow_failures)
    warn_of_gaps(model, reported.names, times, summary.mean)
    curves = slice(len(reported.curves))
    width = summary.quantiles[-1] - summary.quantiles[0]
    if levels[-1] - levels[0] < 0.5:  # these quantiles make no interval; this is a 90% one's width
        width = 3.29 * summary.sd
    _remark_on_bounds(summary, width)
    checked = members.typical(CHECKED)
    return Forecast(
        model=model,
        seed=seed,
        times=times,
        variables=tuple(reported.names),
        quantiles=levels,
        samples=members.size,
        failed=summary.incidents.failed.total(),
        _summary=summary,
        _budget=check_budget(
            simulator, reported.curves, checked, summary.se[curves], width[curves]
        ),
        _simulator=simulator,
        _members=members,
        _reported=reported,
        _data=series,
        _paths=choices.whole(paths, "--paths"),
    )


def _to_precision(
    simulator: Simulator, most: Members, levels: Sequence[float], reported: Reported, goal: float
) -> tuple[Members, Summary]:
    """Each round is a whole design of its own, so the result is that of --samples N."""
    if most.design is None:
        raise InputError("--precision needs a sampler, since --draws cannot give more members")
    if not 0 < goal < math.inf:
        raise InputError(f"--precision must be above 0, not {goal:g}")
    size = min(1024, most.size)
    while True:
        members = Members(replace(most.design, size=size))
        summary = summarise(simulator, members, levels, reported.transform, with_quantile_se=True)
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


def _remark_on_bounds(summary: Summary, width: Array) -> None:
    if summary.bounds is None:
        return
    with np.errstate(all="ignore"):
        shares = summary.bounds.max(axis=0) / np.nanmax(width, axis=1, keepdims=True, initial=0)
    worst = float(np.nan_to_num(shares, posinf=0).max())
    (note if worst < 0.05 else warn)(
        "the members do not fit in memory, so the quantiles come from histograms: each is within "
        f"{percent(worst)} of the widest interval of the exact one (column quantile_bound)"
    )
