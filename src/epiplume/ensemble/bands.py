"""Means and quantiles over time: what every forecast has, and the exact one."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.failures import Failures
from epiplume.ensemble.predictive import PREDICTIVE, curve_of
from epiplume.ensemble.summary import Summary
from epiplume.errors import listing
from epiplume.expr import graph
from epiplume.lazy import xr
from epiplume.messages import note, warn
from epiplume.model import Model
from epiplume.options import quantile_name
from epiplume.results import ModelResult, Table, Tables, called, figure, with_interval
from epiplume.stats.quantiles import quantiles_of


class Bands(ModelResult):
    """The mean, sd, standard error and quantiles of each variable at each time."""

    times: Array
    variables: tuple[str, ...]
    quantiles: tuple[float, ...]
    summary: Summary

    def to_xarray(self) -> "xr.Dataset":
        """`mean`, `sd` and `se` by `time` and `variable`; `quantiles` also by `quantile`."""
        summary, axes = self.summary, ("time", "variable")
        arrays: dict[str, Any] = {k: (axes, getattr(summary, k).T) for k in ("mean", "sd", "se")}
        arrays["quantiles"] = ((*axes, "quantile"), summary.quantiles.T)
        labels = {"time": self.times, "variable": [*self.variables], "quantile": [*self.quantiles]}
        return xr.Dataset(arrays, labels)

    def sentences(self) -> Iterable[str]:
        model, rows = self.model, self.summary.quantiles.swapaxes(0, 1)
        for name, (low, middle, high) in zip(self.variables[:4], rows, strict=False):
            if name.endswith(PREDICTIVE):
                break
            end, top = with_interval(low[-1], middle[-1], high[-1]), np.nan_to_num(middle).argmax()
            if max(abs(low[-1]), abs(high[-1])) < 1e-4 * middle[top]:
                end = "almost 0"
            first = middle[1] if len(middle) > 1 and _is_incidence(model, name) else middle[0]
            text = f"goes from {figure(first)} to {end} by {model.axis.phrase(self.times[-1])}."
            if middle[top] > 1.2 * max(first, middle[-1]) > 0:
                when = model.axis.phrase(self.times[top])
                text += f" Its median peaks at {figure(middle[top])}, at {when}."
            yield f"{called(model, name)} {text}"

    def _main_table(self) -> Table:
        summary = self.summary
        values = {"mean": summary.mean.T, "sd": summary.sd.T, "se": summary.se.T}
        values |= dict(zip(map(quantile_name, self.quantiles), summary.quantiles.mT, strict=True))
        if summary.bounds is not None:
            values["quantile_bound"] = summary.bounds.max(axis=0).T
        return Table.of_grid({"time": self.times, "variable": self.variables}, values)


class ExactForecast(Bands):
    """From the master equation. `lost` is the probability that has left its states, by time."""

    lost: Array
    _size: int

    def description(self) -> list[str]:
        return [f"Exact, from the master equation on {self._size:,} states"]

    def usual_tables(self) -> Tables:
        lost = {"lost": np.repeat(self.lost, len(self.variables))}
        return {"forecast": lambda: self._main_table().beside(lost)}

    def plots(self) -> list[str]:
        return ["bands.fan"]


def exact_forecast(
    model: Model, names: Sequence[str], times: Array, levels: tuple[float, ...]
) -> ExactForecast:
    from epiplume.engine.master.forecast import solve_master

    if held := [*model.uncertain, *model.fuzzy]:
        warn(f"held at the nominal value: {listing(held)}. --solver gillespie varies inputs too.")
    rows, lost, size = [], [], 0
    for p, values in solve_master(model, names, times):
        lost.append(max(0.0, 1 - p.sum()))
        rows.append([_describe(x, p / p.sum(), levels) for x in values])
        size = len(p)
    if lost[-1] > 1e-10:
        text = f"the states are cut off, and a probability of {lost[-1]:.1e} is lost beyond them"
        (warn if lost[-1] > 1e-4 else note)(text)
    mean, sd, *quantiles = np.transpose(rows)
    return ExactForecast(
        model=model,
        times=times,
        variables=tuple(names),
        quantiles=levels,
        lost=np.array(lost),
        _size=size,
        summary=Summary(mean, sd, 0 * sd, np.array(quantiles), None, None, Failures()),
    )


def _describe(x: Array, p: Array, levels: Sequence[float]) -> list[float]:
    possible = p > 1e-18
    x, p = x[possible], p[possible]
    mean = float(x @ p)
    quantiles = quantiles_of(x[None], levels, p)[:, 0]
    return [mean, float(np.sqrt((x - mean) ** 2 @ p)), *quantiles]


def _is_incidence(model: Model, name: str) -> bool:
    """Then its 0 at the start says only that nothing has been counted yet."""
    return any(x.op == "incidence" for x in graph.walk(model.resolve([curve_of(model, name)])))
