"""How the distribution of the solution evolves: its moments, its shape and its normality."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from scipy import special

from epiplume.arrays import Array
from epiplume.commands.base import command
from epiplume.engine.settings import choose_settings
from epiplume.ensemble.members import Members, choose_members
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.ensemble.solver_error import CHECKED, check_solver_error
from epiplume.errors import InputError
from epiplume.io.loading import Lines, ModelLike, prepare
from epiplume.messages import note
from epiplume.model.draws import Draws
from epiplume.model.sampling import Design
from epiplume.model.time_axis import TimeLike
from epiplume.options import choices
from epiplume.options.choices import Names, Options, Times
from epiplume.results.result import ModelResult, Tables
from epiplume.results.table import Table
from epiplume.stats.density import density
from epiplume.stats.moments import is_constant
from epiplume.stats.normality import normality
from epiplume.stats.quantiles import quantiles_of

if TYPE_CHECKING:
    import xarray as xr

TESTED = 2000  # members; with many more, the tests reject departures too small to matter
LEVEL = 0.001  # low, since many times and variables are tested
_MOST_TIMES = 500


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DistributionOverTime(ModelResult):
    """`normal_until[variable]` is the time at which normality is lost, or None if it never is."""

    times: Array
    variables: tuple[str, ...]
    normal_until: dict[str, float | None]
    _columns: dict[str, Array]  # each [variable, time]
    _shown: Any  # the positions of the times whose densities are kept
    _values: Array  # [variable, shown time, member]
    _members: Members
    _reader: OutcomeReader

    def to_xarray(self) -> "xr.Dataset":
        """The main table's columns, by `time` and `variable`."""
        import xarray as xr

        arrays = {name: (("time", "variable"), x.T) for name, x in self._columns.items()}
        return xr.Dataset(arrays, {"time": self.times, "variable": [*self.variables]})

    def _heading(self) -> list[str]:
        level = f"{100 * self.options.get('level', 0):.4g}%"
        lines = [self.model.title, f"Moments of {self._members}, with {level} confidence intervals"]
        for name, t in list(self.normal_until.items())[:8]:
            said = "not rejected" if t is None else f"lost by {self.model.axis.phrase(t)}"
            lines.append(f"Normality of {name}: {said}")
        return lines

    def _tables(self) -> Tables:
        axes = {"time": self.times, "variable": self.variables}
        lost = {"variable": self.variables, "time": np.array([*self.normal_until.values()], float)}
        return {
            "distribution": lambda: Table.of_grid(axes, {k: x.T for k, x in self._columns.items()}),
            "density": self._density_table,
            "normality": Table(lost).copy,
        }

    def _view(self) -> Table:
        table = self._table()
        hidden = (
            "variance_lower",
            "variance_upper",
            "mean_lower",
            "mean_upper",
            "ks_p",
            "iqr",
            "sd",
        )
        note("--format csv also has the intervals, the interquartile range and the KS test")
        return Table({name: x for name, x in table.columns.items() if name not in hidden})

    def _density_table(self) -> Table:
        tables = []
        for name, rows in zip(self.variables, self._values, strict=True):
            for t, x in zip(self.times[self._shown], rows, strict=True):
                grid, heights = density(x)
                cdf = np.searchsorted(np.sort(x), grid, "right") / len(x)
                keys = {"time": np.full(len(grid), t), "variable": [name] * len(grid)}
                tables.append(Table({**keys, "value": grid, "density": heights, "cdf": cdf}))
        return Table.stacked(tables)


@command
def distribution(
    model: ModelLike,
    *,
    samples: int | None = None,
    sampler: str | None = None,
    draws: Any = None,
    seed: int | None = None,
    level: float = 0.95,
    until: TimeLike | None = None,
    every: float | None = None,
    at: Times = None,
    variables: Names = None,
    allow_failures: bool = False,
    scenario: str | None = None,
    set: Lines = None,
    **options: Unpack[Options],
) -> DistributionOverTime:
    """Follow the density, moments and normality over time.

    Tables: distribution, density, normality. Plots: density, cdf, evolution, normality, cloud.
    """
    model = prepare(model, set, until, every, scenario)
    choices.interval(level)
    settings, seed = choose_settings(model, options, may_be_random=True), choices.choose_seed(seed)
    sampler = sampler or ("mc" if draws is None else None)
    members = choose_members(model, draws, samples, sampler, seed, options, 10_000, settings.random)
    size = round(members.all().effective_size) if members.weighted else members.size
    if not 8 <= size <= 10**7:
        raise InputError("a distribution takes from 8 to 10,000,000 independent members")
    names, times = (
        choices.choose_variables(model, variables),
        choices.few_times(model, at, _MOST_TIMES),
    )
    reader, given = OutcomeReader(model, names, times, settings), members.typical(size)
    values, solved, failures = reader.read_all(given)
    failures.report(reader.simulator, members.typical(256), allow_failures)
    values = values if solved.all() else values[:, solved]
    columns = _moments(values, level) | _tests(_independent(reader, members, values, seed))
    columns = {name: x.reshape(len(names), len(times)) for name, x in columns.items()}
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
        _columns=columns,
        _shown=shown,
        _values=values.reshape(len(names), len(times), -1)[:, shown],
        _members=members,
        _reader=reader,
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
    variance, kurtosis, t = (
        second * n / (n - 1),
        fourth / second**2,
        special.stdtrit(n - 1, (1 + level) / 2),
    )
    reach, factor = (
        t * np.sqrt(variance / n),
        np.exp(t * np.sqrt((kurtosis - (n - 3) / (n - 1)) / n)),
    )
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
