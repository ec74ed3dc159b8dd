"""Fuzzy inputs: for each level of membership, the range of the solution over time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any, Unpack

import numpy as np

from epiplume.analysis.fuzzy.arithmetic import interval_cuts
from epiplume.analysis.fuzzy.cuts import Cut
from epiplume.analysis.fuzzy.search import BoxSearch, Extremes
from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.engine import ODE_SOLVERS, Numerics, Settings, Simulator, choose_settings
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.ensemble.solver_error import check_outcomes, warn_of_no_effect
from epiplume.errors import InputError, listing, unknown
from epiplume.io.loading import ModelLike
from epiplume.lazy import xr
from epiplume.messages import Messages, collecting, note, warn
from epiplume.model import Model, Stream, stream
from epiplume.model.fuzzy import LEAST_ALPHA
from epiplume.model.timing import warn_of_timing
from epiplume.options import Numbers, Option, choices
from epiplume.options.shared import Seed, Solving
from epiplume.parallel import map_on_workers, report_progress
from epiplume.results import ModelResult, Table, Tables, figure

METHODS = ("search", "interval")
MAX_INPUTS = 40
MAX_ROWS = 50_000


class Cuts(ModelResult):
    alphas: tuple[float, ...]
    labels: Table  # the time and the variable of each row
    columns: dict[str, Array]  # each [alpha, row]
    _cuts: Sequence[Cut]
    times: Array
    _settings: Settings

    def description(self) -> list[str]:
        how = "interval arithmetic" if "overestimation" in self.columns else "search"
        return [f"Alpha-cuts by {how}, from fuzzy {listing(self.model.fuzzy)}"]

    def usual_tables(self) -> Tables:
        return {
            "fuzzy": self._main_table,
            "defuzzified": lambda: self.labels.beside({"value": self.centroids()}),
        }

    def plots(self) -> list[str]:
        bands = ["fuzzy.bands"] * (bool(self.timed) and len(self.times) > 1)
        return [*bands, "fuzzy.membership", *["fuzzy.phase"] * (len(self.timed) > 1)]

    def sentences(self) -> Iterable[str]:
        name = self.labels["variable"][0]
        row = np.flatnonzero(self.labels["variable"] == name)[-1]
        ends = " and ".join(figure(self.columns[key][0, row]) for key in ("lower", "upper"))
        yield f"Over all that the fuzzy inputs allow, {name} ends between {ends}."

    def methods(self) -> Iterable[str]:
        yield "Each alpha-cut was found by searching the box of the fuzzy inputs."

    @property
    def timed(self) -> list[str]:
        """The variables that are no outcomes."""
        return list(dict.fromkeys(self.labels["variable"][np.isfinite(self.labels["time"])]))

    def clouds(self, times: Array, names: Sequence[str]) -> Iterator[Array]:
        """For each cut, runs from all over its box."""
        simulator = Simulator(self.model, times, names, self._settings)
        unit = np.clip(
            np.random.default_rng(0).uniform(-0.1, 1.1, (len(self.model.fuzzy), 3000)), 0, 1
        ).T
        for cut in self._cuts:
            yield simulator.run(cut.draws(cut.within_constraints(unit[:, cut.wide]))).values

    def view(self) -> Table:
        table = self.table()
        shown = np.take(self.alphas, [0, len(self.alphas) // 2, -1])
        return table.take(np.isin(table["alpha"], shown)) if "alphas" not in self.options else table

    def _main_table(self) -> Table:
        columns = {name: x.T for name, x in self.columns.items()}
        columns["defuzzified"] = self.centroids()[:, None]
        grid = Table.of_grid({"row": range(len(self.labels)), "alpha": self.alphas}, columns)
        return self.labels.take(grid.columns.pop("row")).beside(grid.columns)

    @np.errstate(all="ignore")
    def centroids(self) -> Array:
        """Of the area under the membership function, taken as straight between the cuts."""
        lower, upper = self.columns["lower"], self.columns["upper"]
        width, middle, steps = upper - lower, (upper + lower) / 2, np.diff(self.alphas)
        moments = width[:-1] * (2 * middle[:-1] + middle[1:]) + width[1:] * (
            middle[:-1] + 2 * middle[1:]
        )
        area = steps @ (width[:-1] + width[1:]) / 2
        return np.where(area > 0, steps @ moments / 6 / area, middle[-1])

    def to_xarray(self) -> "xr.Dataset":
        """`lower` and `upper` by `time`, `variable` and `alpha`."""
        table = self.to_pandas().dropna(subset="time").set_index(["time", "variable", "alpha"])
        found: xr.Dataset = table[["lower", "upper"]].to_xarray()
        return found


_COMMAND = Command(solvers=ODE_SOLVERS, defaults={"rtol": 1e-8})


@_COMMAND
def fuzzy(
    model: ModelLike,
    *,
    alphas: Annotated[Numbers, Option("A,A", "The levels of membership to cut at.")] = None,
    method: Annotated[str, Option("NAME", "search, or interval arithmetic: interval.")] = "search",
    samples: Annotated[int | None, Option("N", "Points in each box to start from.")] = None,
    precision: Annotated[
        float | None, Option("E", "Stop when a bound has less than E to gain.")
    ] = None,
    seed: Seed = 0,
    **options: Unpack[Solving],
) -> Cuts:
    """Solve with fuzzy inputs, for the range at each level.

    Tables: fuzzy, defuzzified. Plots: bands, membership, phase.
    """
    request = Request(_COMMAND, model, options)
    model, times, variables = request.model, request.times, request["variables"]
    levels = _check(model, alphas, method)
    if precision is not None and not 0 < precision < np.inf:
        raise InputError(f"--precision must be above 0, not {precision:g}")
    fixed = method == "interval"
    names = choices.choose_variables(model, variables, () if fixed else list(model.outcomes))
    own: Numerics = {"threads": options.get("threads")}
    settings = choose_settings(model, own, request["rtol"]) if fixed else request.settings
    reader = OutcomeReader(model, names, times, settings)
    if len(reader.labels) > MAX_ROWS:
        raise InputError(
            f"times by variables is past the limit of {MAX_ROWS:,}: use --every or --at"
        )
    cuts = [Cut(model, alpha) for alpha in levels]
    usual = 64 * min(len(model.fuzzy), 8) ** 2
    size = choices.whole(usual if samples is None else samples, "--samples", most=1e6)
    columns = _search(reader, cuts, size, choices.choose_seed(seed), precision or 0.0)
    corners = cuts[0].draws(np.outer([0, 1], np.ones(len(cuts[0].wide))))
    check_outcomes(reader, corners)
    warn_of_no_effect(reader.simulator, corners)
    warn_of_timing(model, corners, [request["scenario"]])
    if fixed:
        rk4: Any = {"solver": "rk4", **request.given}
        stepping = choose_settings(model, rk4)
        if stepping.solver != "rk4":
            raise InputError("--method interval is RK4, so it takes --step but no other --solver")
        ends = interval_cuts(model, names, times, levels, stepping)
        columns = _overestimation(reader, columns, *ends.reshape(2, len(levels), -1))
    return Cuts(
        model=model,
        seed=seed,
        alphas=levels,
        labels=Table.of_rows(("time", "variable"), reader.labels),
        columns=columns,
        _cuts=cuts,
        times=times,
        _settings=settings,
    )


def _check(model: Model, alphas: Numbers, method: str) -> tuple[float, ...]:
    if method not in METHODS:
        raise unknown("fuzzy method", method, METHODS)
    if not model.fuzzy:
        raise InputError("no input is fuzzy. Write one like `beta ~ fuzzy(0.2, 0.3, 0.4)`.")
    if len(model.fuzzy) > MAX_INPUTS:
        raise InputError(f"there are more than the limit of {MAX_INPUTS} fuzzy inputs")
    levels = sorted(
        {*choices.numbers("0,0.25,0.5,0.75,1" if alphas is None else alphas, "--alphas")}
    )
    if not 0 < len(levels) <= 101 or not all(0 <= alpha <= 1 for alpha in levels):
        raise InputError("--alphas takes up to 101 numbers from 0 to 1")
    if model.uncertain:
        note(f"random, and so held at the nominal value here: {listing(model.uncertain)}")
    families = {item.fuzzy.family for item in model.inputs.values() if item.fuzzy}
    if "fuzzy_gaussian" in families and levels[0] < LEAST_ALPHA:
        note(f"a Gaussian fuzzy number has no end, so its widest cut is that at {LEAST_ALPHA:g}")
    return tuple(levels)


def _search(
    reader: OutcomeReader, cuts: Sequence[Cut], samples: int, seed: int, precision: float
) -> dict[str, Array]:

    def work(index: int) -> tuple[Extremes, Messages]:
        with collecting() as messages:
            return BoxSearch(reader, cuts[index]).run(
                samples, stream(seed, Stream.FUZZY, index), precision
            ), messages

    found: list[Extremes] = []
    for extremes, messages in map_on_workers(work, range(len(cuts)), reader.simulator.settings):
        if not found:  # the widest cut has all that the others could show
            warn(*messages.warnings)
        found.append(extremes)
        report_progress("searching", len(found), len(cuts))
    # What an inner cut has reached, the outer ones contain.
    lower = np.minimum.accumulate([x.lower for x in reversed(found)])[::-1]
    upper = np.maximum.accumulate([x.upper for x in reversed(found)])[::-1]
    lower, upper = np.where(lower > upper, np.nan, [lower, upper])
    change = np.array([x.change for x in found])
    note(
        f"the bounds are found by search, in {sum(x.runs for x in found):,} runs, so the true ones "
        f"are at least this wide. Its last rounds moved them by {change.max():.1e} at most."
    )
    if not all(x.settled for x in found):
        warn("the search had not settled when its budget ended; see the column `change`")
    return {"lower": lower, "upper": upper, "change": change}


@np.errstate(all="ignore")
def _overestimation(
    reader: OutcomeReader, true: dict[str, Array], lower: Array, upper: Array
) -> dict[str, Array]:
    width = true["upper"] - true["lower"]
    ratio = np.where(width > 1e-12 * abs(true["upper"]), (upper - lower) / width, np.nan)
    if (ratio > 1.05).any():
        t, name = reader.labels[int(np.nanargmax(ratio)) % ratio.shape[1]]
        how = "without bound" if np.isinf(np.nanmax(ratio)) else f"{np.nanmax(ratio):.3g} times"
        warn(
            f"interval arithmetic overestimates the width {how} (`{name}`, "
            f"{reader.model.axis.phrase(t)}). The default method gives the true range."
        )
    return {"lower": lower, "upper": upper, "overestimation": ratio}
