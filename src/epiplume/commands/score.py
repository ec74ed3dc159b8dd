"""A forecast against data that it has not seen."""

from dataclasses import replace
from typing import Annotated, Unpack

import numpy as np

from epiplume.commands.base import Command, Request
from epiplume.data.series import Series
from epiplume.engine import Simulator
from epiplume.ensemble.observed_data import censored, usable, with_columns
from epiplume.ensemble.predictive import PREDICTIVE, Predictive
from epiplume.ensemble.solver_error import CHECKED, check_solver_error
from epiplume.errors import InputError, listing
from epiplume.inference.setup import read_observed
from epiplume.io.loading import ModelLike
from epiplume.io.runs import fitted_until
from epiplume.messages import note, plural, warn
from epiplume.model import TimeLike
from epiplume.model.walks import reaching
from epiplume.options import Option, choices
from epiplume.options.shared import Data, DataUntil, Filtering, Running, Variables
from epiplume.results import ModelResult, Table, Tables
from epiplume.stats.scoring import HUB_QUANTILES, WIS_PARTS, interval_scores


class Score(ModelResult):
    points: Table

    def description(self) -> list[str]:
        level = f"{100 * self.options.get('level', 0):.4g}%"
        return [
            f"Coverage of the {level} interval, and mean scores; lower is better",
        ]

    def usual_tables(self) -> Tables:
        return {"score": self._means, "points": self.points.copy}

    def plots(self) -> list[str]:
        return ["score.intervals"]

    def _means(self) -> Table:
        points, rows = self.points, []
        for name in dict.fromkeys(points["variable"]):
            own = points.take(points["variable"] == name)
            means = [own[key].mean() for key in ("covered", "wis", "error", *WIS_PARTS)]
            rows.append((name, *means, len(own)))
        return Table.of_rows(("variable", "coverage", "wis", "mae", *WIS_PARTS, "values"), rows)


class _Options(Running, Filtering, total=False):
    pass


_COMMAND = Command(defaults={"level": 0.9})


@_COMMAND
def score(
    model: ModelLike,
    *,
    data: Data = None,
    after: Annotated[TimeLike | None, Option("TIME", "Score only the data after this.")] = None,
    until: DataUntil = None,
    variables: Variables = None,
    **options: Unpack[_Options],
) -> Score:
    """Score a forecast against later data.

    Tables: score, points.
    """
    request = Request(_COMMAND, model, options)
    model, series = read_observed(request.model, data, options)
    axis, seen = model.axis, fitted_until(request["draws"])
    origin = max(axis.start, seen or axis.start) if after is None else axis.read(after, "--after")
    if seen is not None and origin < seen:
        warn(f"the draws were fitted to data up to {axis.show(seen)}, which flatters their score")
    note(f"the data after {axis.show(origin)} are scored")
    series = usable(model, series, until, origin)
    request.reach(series.times.max())
    if "solver" in request.given and request.settings.random:
        _follow_earlier_data(request, series, origin)
    members = request.members(reading=False)
    model = reaching(
        with_columns(request.model if request.past else model, series), series.times.max()
    )
    series = series.take(series.times > origin)
    if hidden := sum(int(censored(series, name).sum()) for name in series.values):
        note(f"left out {plural(hidden, 'value')} that are censored, and so have no score")
        exact = {k: np.where(censored(series, k), np.nan, x) for k, x in series.values.items()}
        series = replace(series, values=exact)
    names = choices.among(variables, series.values, "observed quantity") or list(series.values)
    if all(np.isnan(series.values[name]).all() for name in names):
        raise InputError(
            f"{series.source} has no values after {axis.show(origin)}. Give later data, or hold "
            "some back by fitting with --until."
        )
    seed, level, settings = request.seed, request["level"], request.settings
    predictive = Predictive(model, names, members.first(1), seed)
    bare = [name for name in names if name + PREDICTIVE not in predictive.names]
    if bare and not settings.random:
        warn(f"the intervals of {listing(bare)} lack observation noise, so they cover too little")
    times, places = np.unique(series.times, return_inverse=True)
    simulator = Simulator(model, times, predictive.keep, settings)
    levels = sorted({*HUB_QUANTILES, *choices.interval(level)})
    summary = predictive.summarise(simulator, members, levels)
    summary.failures.report(simulator, members.typical(256), request["allow_failures"])
    width = (summary.quantiles[-1] - summary.quantiles[0])[: len(names)]
    check_solver_error(simulator, names, members.typical(CHECKED), summary.se[: len(names)], width)
    tables = []
    for name in names:
        row = predictive.names.index(name if name in bare else name + PREDICTIVE)
        y = series.values[name]
        quantiles = dict(zip(levels, summary.quantiles[:, row, places], strict=True))
        if len(blank := series.times[np.isnan(quantiles[0.5]) & ~np.isnan(y)]):
            raise InputError(
                f"the forecast of {name} is not a number at {axis.show(blank[0])}, so it cannot "
                "be scored. Check that the arguments of its observe line are valid for every draw."
            )
        table = Table({"time": series.times, "variable": [name] * len(y)})
        tables.append(
            table.beside(interval_scores(y, quantiles, choices.interval(level))).take(~np.isnan(y))
        )
    return Score(model=model, seed=seed, points=Table.stacked(tables))


def _follow_earlier_data(request: Request, series: Series, origin: float) -> None:
    axis = request.model.axis
    until = axis.read(request.given.get("filter_until", origin), "--filter-until")
    if until > origin:
        raise InputError("--filter-until must not pass --after, or the forecast would see its data")
    earlier = series.take(series.times <= until)
    request.given["data"] = earlier
    if not len(earlier.times):
        request.given["filter_until"] = axis.start
