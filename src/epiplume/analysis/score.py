"""A forecast against data that it has not seen."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from epiplume.analysis import choices
from epiplume.analysis.calibration.setup import read_observed
from epiplume.analysis.choices import Names, Options
from epiplume.analysis.ensemble import summarise
from epiplume.analysis.estimates import fitted_until
from epiplume.analysis.forecast import HUB_QUANTILES
from epiplume.analysis.loading import Lines, ModelLike, prepare
from epiplume.analysis.members import choose_members
from epiplume.analysis.observed import NEW, Reported
from epiplume.analysis.result import ModelResult, Tables, command
from epiplume.analysis.table import Table
from epiplume.engine.simulate import Simulator
from epiplume.engine.solvers import choose_settings
from epiplume.errors import InputError, listing
from epiplume.model.clock import Moment
from epiplume.model.evaluate import Array
from epiplume.remarks import note, warn

_PARTS = ("dispersion", "overprediction", "underprediction")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Score(ModelResult):
    _points: Table

    def _heading(self) -> list[str]:
        level = f"{100 * self.options.get('level', 0):.4g}%"
        return [
            self.model.title,
            f"Coverage of the {level} interval, and mean scores; lower is better",
        ]

    def _tables(self) -> Tables:
        return {"score": self._means, "points": self._points.copy}

    def _means(self) -> Table:
        points, rows = self._points, []
        for name in dict.fromkeys(points["variable"]):
            own = points.take(points["variable"] == name)
            means = [own[key].mean() for key in ("covered", "wis", "error", *_PARTS)]
            rows.append((name, *means, len(own)))
        return Table.of_rows(("variable", "coverage", "wis", "mae", *_PARTS, "values"), rows)


@command
def score(
    model: ModelLike,
    *,
    data: Any = None,
    draws: Any = None,
    after: Moment | None = None,
    until: Moment | None = None,
    variables: Names = None,
    samples: int | None = None,
    sampler: str | None = None,
    level: float = 0.9,
    seed: int | None = None,
    allow_failures: bool = False,
    set: Lines = None,
    **options: Unpack[Options],
) -> Score:
    """Score a forecast against later data.

    Tables: score, points.
    """
    model, series = read_observed(prepare(model, set), data, options)
    clock, seen = model.clock, fitted_until(draws)
    origin = (
        max(clock.start, seen or clock.start) if after is None else clock.read(after, "--after")
    )
    if seen is not None and origin < seen:
        warn(f"the draws were fitted to data up to {clock.show(seen)}, which flatters their score")
    note(f"the data after {clock.show(origin)} are scored")
    end = np.inf if until is None else clock.read(until, "--until")
    series = series.take((series.times > origin) & (series.times <= end))
    names = choices.among(variables, series.values, "observed quantity") or list(series.values)
    if all(np.isnan(series.values[name]).all() for name in names):
        raise InputError(
            f"{series.source} has no values after {clock.show(origin)}. Give later data, or hold "
            "some back by fitting with --until."
        )
    seed = choices.choose_seed(seed)
    settings = choose_settings(model, options, may_be_random=True)
    members = choose_members(model, draws, samples, sampler, seed, {}, random=settings.random)
    reported = Reported(model, names, members.first(1), seed)
    bare = [name for name in names if name + NEW not in reported.names]
    if bare and not settings.random:
        warn(f"the intervals of {listing(bare)} lack observation noise, so they cover too little")
    times, places = np.unique(series.times, return_inverse=True)
    simulator = Simulator(model, times, reported.keep, settings)
    levels = sorted({*HUB_QUANTILES, *choices.interval(level)})
    summary = summarise(simulator, members, levels, reported.transform)
    summary.incidents.report(simulator, members.typical(256), allow_failures)
    tables = []
    for name in names:
        row, y = reported.names.index(name if name in bare else name + NEW), series.values[name]
        quantiles = dict(zip(levels, summary.quantiles[:, row, places], strict=True))
        if len(blank := series.times[np.isnan(quantiles[0.5]) & ~np.isnan(y)]):
            raise InputError(
                f"the forecast of {name} is not a number at {clock.show(blank[0])}, so it cannot "
                "be scored. Check that the arguments of its observe line are valid for every draw."
            )
        table = Table({"time": series.times, "variable": [name] * len(y)})
        tables.append(table.beside(_scores(y, quantiles, level)).take(~np.isnan(y)))
    return Score(model=model, seed=seed, _points=Table.stacked(tables))


def _scores(y: Array, quantiles: dict[float, Array], level: float) -> dict[str, Array]:
    """The weighted interval score (Bracher et al. 2021), over the hubs' 11 central intervals."""
    median, count = quantiles[0.5], len(HUB_QUANTILES) / 2
    tails = np.array(HUB_QUANTILES[:11])[:, None]
    lows, highs = (
        np.array([quantiles[p] for p in ps]) for ps in (HUB_QUANTILES[:11], HUB_QUANTILES[:11:-1])
    )
    parts = (
        (tails * (highs - lows)).sum(axis=0) / count,
        (np.maximum(lows - y, 0).sum(axis=0) + np.maximum(median - y, 0) / 2) / count,
        (np.maximum(y - highs, 0).sum(axis=0) + np.maximum(y - median, 0) / 2) / count,
    )
    lower, upper = (quantiles[p] for p in choices.interval(level))
    return {
        "observed": y,
        "lower": lower,
        "median": median,
        "upper": upper,
        "covered": ((lower <= y) & (y <= upper)) * 1.0,
        "wis": np.sum(parts, axis=0),
        "error": abs(y - median),
        **dict(zip(_PARTS, parts, strict=True)),
    }
