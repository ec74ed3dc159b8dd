"""What drives a result: rank correlations, Sobol indices, sweeps, and principal components."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from epiplume.analysis.sensitivity.pca import principal_components
from epiplume.analysis.sensitivity.prcc import prcc
from epiplume.analysis.sensitivity.sobol import sobol
from epiplume.arrays import Array
from epiplume.commands.base import command
from epiplume.data.options import Pairs, pairs
from epiplume.engine.settings import Settings, choose_settings
from epiplume.ensemble.members import Members, choose_members
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.ensemble.solver_error import CHECKED, check_states
from epiplume.errors import InputError, listing, unknown
from epiplume.io.loading import Lines, ModelLike, prepare
from epiplume.messages import note, percent, warn
from epiplume.model.draws import Draws
from epiplume.model.model import Model
from epiplume.model.time_axis import TimeLike
from epiplume.options import choices
from epiplume.options.choices import Names, Options, Times, quantile_name
from epiplume.results.result import ModelResult, Tables
from epiplume.results.table import Table
from epiplume.stats.quantiles import quantiles_of

METHODS = {
    "prcc": "Partial rank correlation",
    "sobol": "Sobol indices",
    "sweep": "Each input varied alone",
    "pca": "Principal components",
}
ALL = "(all)"
_MOST_TIMES = 401


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sensitivity(ModelResult):
    method: str
    parameters: tuple[str, ...]
    _main: Table
    _summary: tuple[str, ...]
    _sample: tuple[Draws, dict[str, Array]] | None = None  # inputs, and results at the last time

    def _heading(self) -> list[str]:
        return [self.model.title, *self._summary]

    def _tables(self) -> Tables:
        return {"sensitivity": self._main.copy}

    def _latest(self) -> Table:
        """The outcomes, and the variables at the last time."""
        times = self._main["time"]
        return self._main.take(~(times < np.nanmax(times, initial=-np.inf)))

    def _view(self) -> Table:
        if self.method == "pca":
            loadings = self._main["loading"].reshape(-1, len(self.parameters)).round(3)
            columns = {f"pc{i}": x for i, x in enumerate(loadings, 1)}
            shares = self._main["share"][:: len(self.parameters)]
            rows = {
                k: [*x, percent(share)]
                for (k, x), share in zip(columns.items(), shares, strict=True)
            }
            return Table({"parameter": [*self.parameters, "(variance)"], **rows})
        table = self._main if "at" in self.options else self._latest()
        if len(table) < len(self._main):
            note("the last time is shown; --at picks others, --format csv has all")
        columns = dict(table.dated(self.model.axis).columns)
        for name in ("first", "total") if self.method == "sobol" else ():
            columns[f"{name}_error"] = (columns.pop(f"{name}_upper") - columns[name]).round(4)
            columns[name], _ = columns[name].round(4) + 0, columns.pop(f"{name}_lower")
        return Table({k: x for k, x in columns.items() if k != "df"})


@command
def sensitivity(
    model: ModelLike,
    *,
    method: str = "prcc",
    parameters: Names = None,
    group: Pairs | None = None,
    variables: Names = None,
    at: Times = None,
    until: TimeLike | None = None,
    every: float | None = None,
    samples: int | None = None,
    sampler: str | None = None,
    draws: Any = None,
    seed: int | None = None,
    level: float = 0.95,
    allow_failures: bool = False,
    scenario: str | None = None,
    set: Lines = None,
    **options: Unpack[Options],
) -> Sensitivity:
    """Find which inputs drive the results.

    Plots: tornado, time, scatter; for pca loadings.
    """
    model = prepare(model, set, until, every, scenario)
    _check_method(method, draws, group)
    levels, seed = choices.choose_quantiles(level), choices.choose_seed(seed)
    sampler = sampler or ("sobol" if method == "sobol" else None)
    usual = 16384 if method == "sobol" else 4096
    settings = choose_settings(model, options, 1e-7, may_be_random=method != "sobol")
    members = choose_members(model, draws, samples, sampler, seed, options, usual, settings.random)
    members, names = _narrowed(model, members, parameters)
    sample, summary = None, [f"{METHODS[method]}, from {members}"]
    if method == "pca":
        table, words = principal_components(members.all(), names)
        summary += words
    else:
        reader = _reader(model, variables, at, settings)
        check_states(model, settings, members.typical(CHECKED))
        if method == "sweep":
            groups = _groups(names, group)
            columns, keys = _sweep(reader, members, groups, levels, allow_failures), list(groups)
        elif members.design and method == "sobol":
            columns, keys = sobol(reader, members.design, level), names
        else:
            kept, values = _solve(reader, members, allow_failures)
            columns = prcc(np.array([kept[x] for x in names]), values, kept.weights, level)
            latest = {name: row for (_, name), row in zip(reader.labels, values, strict=True)}
            keys, sample = names, (kept, {name: row.copy() for name, row in latest.items()})
        table = _table(reader, keys, columns)
    return Sensitivity(
        model=model,
        seed=seed,
        method=method,
        parameters=tuple(names),
        _main=table,
        _summary=tuple(summary),
        _sample=sample,
    )


def _check_method(method: str, draws: Any, group: Pairs | None) -> None:
    if method not in METHODS:
        raise unknown("sensitivity method", method, METHODS)
    if method == "sobol" and draws is not None:
        raise InputError(
            "Sobol indices need independent inputs in a design of their own, and posterior or "
            "bootstrap draws are neither. Use --method prcc."
        )
    if method == "pca" and draws is None:
        raise InputError("--method pca describes --draws, from `bootstrap`, `abc` or `mcmc`")
    if group and method != "sweep":
        raise InputError("--group goes with --method sweep")


def _narrowed(model: Model, members: Members, given: Names) -> tuple[Members, list[str]]:
    if members.design:
        names = choices.choose_inputs(model, given)
        members = members.varying(names)
    else:
        columns = members.all().columns
        varied = [k for k, x in columns.items() if k in model.inputs and np.ptp(x)]
        wanted = [f"init {x}" if x in model.states else x for x in choices.split(given)]
        names = choices.among(wanted, varied, "input that varies") or varied
    if not names:
        raise InputError("no input is uncertain. Add a spread, as in `beta = 0.3 ± 20%`.")
    return members, names


def _reader(model: Model, variables: Names, at: Times, settings: Settings) -> OutcomeReader:
    names = choices.choose_variables(model, variables, list(model.outcomes))
    if not variables:
        moving = [x for x in names if x not in model.definitions or not model.is_constant(x)]
        names = moving or names
    timeless = all(name in model.outcomes for name in names)
    times = model.axis.times(at) if timeless else choices.few_times(model, at, _MOST_TIMES)
    return OutcomeReader(model, names, times, settings)


def _solve(reader: OutcomeReader, members: Members, allow_failures: bool) -> tuple[Draws, Array]:
    choices.whole(members.size, "--samples", most=10**7)
    draws = members.all()
    values, solved, failures = reader.read_all(draws)
    failures.report(reader.simulator, members.typical(256), allow_failures)
    return (draws, values) if solved.all() else (draws.take(solved), values[:, solved])


def _groups(names: Sequence[str], given: Pairs | None) -> dict[str, list[str]]:
    if isinstance(given, Mapping):
        given = {k: ",".join(x) if isinstance(x, list | tuple) else x for k, x in given.items()}
    groups = {
        name: choices.among(
            [f"init {x}" if f"init {x}" in names else x for x in choices.split(text)],
            names,
            "input",
        )
        for name, text in pairs(given, "--group", "NAME=A,B").items()
    }
    grouped = {name for members in groups.values() for name in members}
    return {x: [x] for x in names if x not in grouped} | groups | {ALL: list(names)}


@np.errstate(all="ignore")
def _sweep(
    reader: OutcomeReader,
    members: Members,
    groups: Mapping[str, list[str]],
    levels: tuple[float, ...],
    allow_failures: bool,
) -> dict[str, Array]:
    found = []
    for names in groups.values():
        draws, values = _solve(reader, members.varying(names), allow_failures)
        mean = np.average(values, axis=1, weights=draws.weights)
        sd = np.sqrt(np.average((values - mean[:, None]) ** 2, axis=1, weights=draws.weights))
        ends = quantiles_of(np.nan_to_num(values, nan=0, posinf=1e308), levels, draws.weights)
        found.append(
            [mean, sd, *np.where(np.isnan(mean), np.nan, np.where(ends > 1e307, np.inf, ends))]
        )
    return dict(
        zip(
            ("mean", "sd", *map(quantile_name, levels)), np.transpose(found, (1, 2, 0)), strict=True
        )
    )


def _table(reader: OutcomeReader, keys: Sequence[str], columns: dict[str, Array]) -> Table:
    times, names = (
        np.array(x, dtype=kind)
        for x, kind in zip(zip(*reader.labels, strict=True), (float, object), strict=True)
    )
    turns = columns.pop("turns", np.False_)
    undefined = np.isnan(next(iter(columns.values())))
    flags = np.where(undefined, "undefined", np.where(turns, "not monotone", "")).astype(object)
    grid = Table.of_grid({"row": range(len(times)), "parameter": keys}, {**columns, "flag": flags})
    row = grid.columns.pop("row")
    table = Table({"time": times[row], "variable": names[row], **grid.columns})
    if always := [x for x in dict.fromkeys(names) if undefined[names == x].all()]:
        note(f"undefined for {listing(always)}, which is constant or not always finite")
    bent = table.take(table["flag"] == "not monotone")
    if cases := dict.fromkeys(zip(bent["variable"], bent["parameter"], strict=True)):
        warn(
            f"not monotone, at least at times: {listing((f'{y} in {x}' for y, x in cases), 6)}. "
            "PRCC understates such an effect (see the column `flag`); --method sobol does not."
        )
    return table
