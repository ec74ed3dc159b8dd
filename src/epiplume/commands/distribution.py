"""How the distribution of the solution evolves: its moments, its shape and its normality."""

import warnings
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.engine import Settings, Simulator
from epiplume.ensemble.members import Members
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.ensemble.solver_error import CHECKED, check_solver_error, warn_of_no_effect
from epiplume.errors import InputError
from epiplume.io.loading import ModelLike
from epiplume.lazy import special, xr
from epiplume.messages import note
from epiplume.model import Design, Draws
from epiplume.options import choices
from epiplume.options.shared import Forecasting
from epiplume.results import ModelResult, Table, Tables
from epiplume.stats.moments import is_constant
from epiplume.stats.quantiles import quantiles_of
from epiplume.stats.shape import density, normality

TESTED = 2000  # members; with many more, the tests reject departures too small to matter
LEVEL = 0.001  # low, since many times and variables are tested
_MOST_TIMES = 500


class DistributionOverTime(ModelResult):
    """`normal_until[variable]` is the time at which normality is lost, or None if it never is."""

    times: Array
    variables: tuple[str, ...]
    normal_until: dict[str, float | None]
    columns: dict[str, Array]  # each [variable, time]
    shown: Any  # the positions of the times whose densities are kept
    values: Array  # [variable, shown time, member]
    _members: Members
    _settings: Settings

    def to_xarray(self) -> "xr.Dataset":
        """The main table's columns, by `time` and `variable`."""
        arrays = {name: (("time", "variable"), x.T) for name, x in self.columns.items()}
        return xr.Dataset(arrays, {"time": self.times, "variable": [*self.variables]})

    def heading(self) -> list[str]:
        level = f"{100 * self.options.get('level', 0):.4g}%"
        lines = [self.model.title, f"Moments of {self._members}, with {level} confidence intervals"]
        for name, t in list(self.normal_until.items())[:8]:
            said = "not rejected" if t is None else f"lost by {self.model.axis.phrase(t)}"
            lines.append(f"Normality of {name}: {said}")
        return lines

    def usual_tables(self) -> Tables:
        axes = {"time": self.times, "variable": self.variables}
        lost = {"variable": self.variables, "time": np.array([*self.normal_until.values()], float)}
        return {
            "distribution": lambda: Table.of_grid(axes, {k: x.T for k, x in self.columns.items()}),
            "density": self._density_table,
            "normality": Table(lost).copy,
        }

    def plots(self) -> list[str]:
        kinds = ["density", "cdf", *["evolution"] * int(self.times[-1] > self.model.axis.start)]
        kinds += ["normality", *["cloud"] * (len(self.variables) > 1)]
        return [f"distribution.{kind}" for kind in kinds]

    def typical_paths(self, times: Array, names: Sequence[str]) -> Array:
        simulator = Simulator(self.model, times, names, self._settings)
        return simulator.run(self._members.typical(10_000)).values

    def view(self) -> Table:
        table = self.table()
        hidden = ("_lower", "_upper", "ks_p", "iqr", "sd")

        note("--format csv also has the intervals, the interquartile range and the KS test")
        return Table({name: x for name, x in table.columns.items() if not name.endswith(hidden)})

    def _density_table(self) -> Table:
        tables = []
        for name, rows in zip(self.variables, self.values, strict=True):
            for t, x in zip(self.times[self.shown], rows, strict=True):
                grid, heights = density(x)
                cdf = np.searchsorted(np.sort(x), grid, "right") / len(x)
                keys = {"time": np.full(len(grid), t), "variable": [name] * len(grid)}
                tables.append(Table({**keys, "value": grid, "density": heights, "cdf": cdf}))
        return Table.stacked(tables)


_COMMAND = Command(defaults={"samples": 10_000, "sampler": "mc"})


@_COMMAND
def distribution(model: ModelLike, **options: Unpack[Forecasting]) -> DistributionOverTime:
    """Follow the density, moments and normality over time.

    Tables: distribution, density, normality. Plots: density, cdf, evolution, normality, cloud.
    """
    request = Request(_COMMAND, model, options)
    model, level, seed, at = request.model, request["level"], request.seed, request["at"]
    choices.interval(level)
    settings, members = request.settings, request.members()
    size = round(members.all().effective_size) if members.weighted else members.size
    if not 8 <= size <= 10**7:
        raise InputError("a distribution takes from 8 to 10,000,000 independent members")
    names = choices.choose_variables(model, request["variables"])
    times = choices.few_times(model, at, _MOST_TIMES)
    reader, given = OutcomeReader(model, names, times, settings), members.typical(size)
    values, solved, failures = reader.read_all(given)
    failures.report(reader.simulator, members.typical(256), request["allow_failures"])
    values = values if solved.all() else values[:, solved]
    columns = _moments(values, level) | _tests(_independent(reader, members, values, seed))
    columns = {name: x.reshape(len(names), len(times)) for name, x in columns.items()}
    warn_of_no_effect(reader.simulator, members.typical(CHECKED))
    error = columns["sd"] / np.sqrt(size)
    check_solver_error(
        reader.simulator, names, members.typical(CHECKED), error, 3.29 * columns["sd"]
    )
    few = len(times) <= (12 if at is not None else 5)
    shown = np.arange(len(times)) if few else np.linspace(0, len(times) - 1, 5).round().astype(int)
    return DistributionOverTime(
        model=model,
        seed=seed,
        times=times,
        variables=tuple(names),
        normal_until={x: _lost(times, p) for x, p in zip(names, columns["shapiro_p"], strict=True)},
        columns=columns,
        shown=shown,
        values=values.reshape(len(names), len(times), -1)[:, shown],
        _members=members,
        _settings=settings,
    )


@np.errstate(all="ignore")
def _moments(values: Array, level: float) -> dict[str, Array]:
    """The intervals rest on the central limit theorem; that of the variance uses the kurtosis."""
    n, moments = values.shape[1], []
    for x in values:
        offsets = x - (mean := x[0] + (x - x[0]).mean())
        squares = offsets * offsets
        moments.append(
            [mean, squares.mean(), (squares * offsets).mean(), (squares * squares).mean()]
        )
    mean, second, third, fourth = np.transpose(moments)
    variance = second * n / (n - 1)
    kurtosis = fourth / second**2
    t = special.stdtrit(n - 1, (1 + level) / 2)
    reach = t * np.sqrt(variance / n)
    factor = np.exp(t * np.sqrt((kurtosis - (n - 3) / (n - 1)) / n))
    factor = np.where(variance == 0, 1, factor)
    lower, upper = quantiles_of(np.nan_to_num(values), [0.25, 0.75])
    return {
        "mean": mean,
        "mean_lower": mean - reach,
        "mean_upper": mean + reach,
        "variance": variance,
        "variance_lower": variance / factor,
        "variance_upper": variance * factor,
        "sd": np.sqrt(variance),
        "iqr": upper - lower + 0 * mean,
        "skewness": third / second**1.5,
        "kurtosis": kurtosis - 3,
    }


def _independent(reader: OutcomeReader, members: Members, values: Array, seed: int) -> Array:
    """An even design is more normal than chance, which would fool the tests."""
    if not members.replicated:
        return values[:, :: max(1, values.shape[1] // TESTED)][:, :TESTED]
    design = Design(reader.model, min(TESTED, members.size), "mc", seed)
    draws: Draws = Members(design, members.seed).all()
    fresh, solved, _ = reader.read_all(draws)
    return fresh[:, solved]


def _tests(values: Array) -> dict[str, Array]:
    found = np.full((len(values), 2), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for i in np.flatnonzero(~is_constant(values)):
            found[i] = [p for _, p in normality(values[i])]
    return {"shapiro_p": found[:, 0], "ks_p": found[:, 1]}


def _lost(times: Array, p: Array) -> float | None:
    """The first of three rejections in a row, or of all that are left."""
    rejected = np.append(p < LEVEL, [True, True])
    lasting = np.flatnonzero(rejected[:-2] & rejected[1:-1] & rejected[2:])
    return float(times[lasting[0]]) if len(lasting) else None
