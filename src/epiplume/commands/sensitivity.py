"""What drives a result: rank correlations, Sobol indices, sweeps, and principal components."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Unpack

import numpy as np

from epiplume.analysis.sensitivity.pca import principal_components
from epiplume.analysis.sensitivity.prcc import prcc
from epiplume.analysis.sensitivity.sobol import sobol
from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.data.options import Pairs, pairs
from epiplume.engine import Settings
from epiplume.ensemble.members import Members
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.ensemble.solver_error import CHECKED, check_outcomes, warn_of_no_effect
from epiplume.errors import InputError, listing, unknown
from epiplume.io.loading import ModelLike
from epiplume.messages import note, percent, warn
from epiplume.model import Draws, Model
from epiplume.options import Names, Option, Times, choices, quantile_name
from epiplume.options.shared import Forecasting
from epiplume.results import ModelResult, Table, Tables
from epiplume.stats.quantiles import quantiles_of

METHODS = {
    "prcc": "Partial rank correlation",
    "sobol": "Sobol indices",
    "sweep": "Each input varied alone",
    "pca": "Principal components",
}
ALL = "(all)"
_MOST_TIMES = 401


class Sensitivity(ModelResult):
    method: str
    parameters: tuple[str, ...]
    main: Table
    _summary: tuple[str, ...]
    sample: tuple[Draws, dict[str, Array]] | None = None  # inputs, and results at the last time

    def description(self) -> list[str]:
        return [*self._summary]

    def usual_tables(self) -> Tables:
        return {"sensitivity": self.main.copy}

    def plots(self) -> list[str]:
        if self.method == "pca":
            return ["sensitivity.loadings"]
        times = np.unique(self.main["time"][np.isfinite(self.main["time"])])
        kinds = ["tornado", *["time"] * (len(times) > 1), *["scatter"] * bool(self.sample)]
        return [f"sensitivity.{kind}" for kind in kinds]

    def latest(self) -> Table:
        """The outcomes, and the variables at the last time."""
        times = self.main["time"]
        return self.main.take(~(times < np.nanmax(times, initial=-np.inf)))

    def view(self) -> Table:
        if self.method == "pca":
            loadings = self.main["loading"].reshape(-1, len(self.parameters)).round(3)
            columns = {f"pc{i}": x for i, x in enumerate(loadings, 1)}
            shares = self.main["share"][:: len(self.parameters)]
            rows = {
                k: [*x, percent(share)]
                for (k, x), share in zip(columns.items(), shares, strict=True)
            }
            return Table({"parameter": [*self.parameters, "(variance)"], **rows})
        table = self.main if "at" in self.options else self.latest()
        if len(table) < len(self.main):
            note("the last time is shown; --at picks others, --format csv has all")
        columns = dict(table.dated(self.model.axis).columns)
        for name in ("first", "total") if self.method == "sobol" else ():
            columns[f"{name}_error"] = (columns.pop(f"{name}_upper") - columns[name]).round(4)
            columns[name], _ = columns[name].round(4) + 0, columns.pop(f"{name}_lower")
        return Table({k: x for k, x in columns.items() if k != "df"})


_COMMAND = Command(
    defaults={"rtol": 1e-7},
    helps={
        "variables": "States, definitions or outcomes; by default all.",
        "samples": "How many members; for sobol, 16384 base points unless given.",
    },
)


@_COMMAND
def sensitivity(
    model: ModelLike,
    *,
    method: Annotated[str, Option("NAME", "prcc, sobol, pca or sweep.")] = "prcc",
    parameters: Annotated[Names, Option("A,B", "The inputs to study; others stay nominal.")] = None,
    group: Annotated[
        Pairs, Option("NAME=A,B", "Inputs to sweep together.", repeatable=True)
    ] = None,
    **options: Unpack[Forecasting],
) -> Sensitivity:
    """Find which inputs drive the results.

    Plots: tornado, time, scatter; for pca loadings.
    """
    request = Request(_COMMAND, model, options)
    _check_method(method, request, group)
    model, level, allow_failures = request.model, request["level"], request["allow_failures"]
    levels, settings = request.levels, request.settings
    usual: Any = {"samples": 16384, "sampler": "sobol"} if method == "sobol" else {}
    members, names = _narrowed(model, request.members(**usual), parameters)
    if not parameters and method != "sweep" and not model.steps.issuperset(names):
        if not model.steps.isdisjoint(names):
            note("random walks vary, but their steps are listed only if --parameters names them")
        names = [name for name in names if name not in model.steps]
    sample, summary = None, [f"{METHODS[method]}, from {members}"]
    if method == "pca":
        table, words = principal_components(members.all(), names)
        summary += words
    else:
        reader = _reader(model, request["variables"], request["at"], settings)
        check_outcomes(reader, members.typical(CHECKED))
        warn_of_no_effect(reader.simulator, members.typical(CHECKED))
        if method == "sweep":
            groups = _groups(model, names, group)
            if model.walks and members.design:
                note("a random walk stays at 0 while another input varies, even its own sd")
            columns, keys = _sweep(reader, members, groups, levels, allow_failures), list(groups)
        elif members.design and method == "sobol":
            columns, keys = sobol(reader, members.design, level), names
        else:
            kept, values = _solve(reader, members, allow_failures)
            columns = prcc(np.array([kept[x] for x in names]), values, kept.weights, level)
            latest = {name: row for (_, name), row in zip(reader.labels, values, strict=True)}
            keys, sample = names, (kept, {name: row.copy() for name, row in latest.items()})
        independent = members.design and not (model.requirements or settings.random)
        table = _table(reader, keys, columns, "sobol" if independent else "sweep")
    return Sensitivity(
        model=model,
        seed=request.seed,
        method=method,
        parameters=tuple(names),
        main=table,
        _summary=tuple(summary),
        sample=sample,
    )


def _check_method(method: str, request: Request, group: Pairs) -> None:
    if method not in METHODS:
        raise unknown("sensitivity method", method, METHODS)
    if method == "sobol" and request.settings.random:
        raise InputError(f"--method sobol does not support --solver {request['solver']}. Use prcc.")
    if method == "sobol" and request["draws"] is not None:
        raise InputError(
            "Sobol indices need independent inputs in a design of their own, and posterior or "
            "bootstrap draws are neither. Use --method prcc."
        )
    if method == "pca" and request["draws"] is None:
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


def _groups(model: Model, names: Sequence[str], given: Pairs) -> dict[str, list[str]]:
    if isinstance(given, Mapping):
        given = {k: ",".join(x) if isinstance(x, list | tuple) else x for k, x in given.items()}
    groups = {}
    for name, text in pairs(given, "--group", "NAME=A,B").items():
        wanted = [f"init {x}" if f"init {x}" in names else x for x in choices.split(text)]
        groups[name] = choices.among(wanted, names, "input")
    for name, walk in model.walks.items():
        if steps := [x for x in walk.steps if x in names]:
            groups.setdefault(name, steps)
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
    keys = ("mean", "sd", *map(quantile_name, levels))
    return dict(zip(keys, np.transpose(found, (1, 2, 0)), strict=True))


def _table(
    reader: OutcomeReader, keys: Sequence[str], columns: dict[str, Array], other: str
) -> Table:
    times, names = Table.of_rows(("time", "name"), reader.labels).columns.values()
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
            f"PRCC understates such an effect (see the column `flag`); --method {other} does not."
        )
    return table
