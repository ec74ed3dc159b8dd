"""Means and quantiles over time: what every forecast has, and the exact one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.failures import Failures
from epiplume.ensemble.summary import Summary
from epiplume.errors import listing
from epiplume.messages import note, warn
from epiplume.model.model import Model
from epiplume.options.choices import quantile_name
from epiplume.results.result import ModelResult, Tables
from epiplume.results.table import Table

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bands(ModelResult):
    """The mean, sd, standard error and quantiles of each variable at each time."""

    times: Array
    variables: tuple[str, ...]
    quantiles: tuple[float, ...]
    _summary: Summary

    def to_xarray(self) -> "xr.Dataset":
        """`mean`, `sd` and `se` by `time` and `variable`; `quantiles` also by `quantile`."""
        import xarray as xr

        summary, axes = self._summary, ("time", "variable")
        arrays: dict[str, Any] = {k: (axes, getattr(summary, k).T) for k in ("mean", "sd", "se")}
        arrays["quantiles"] = ((*axes, "quantile"), summary.quantiles.T)
        labels = {"time": self.times, "variable": [*self.variables], "quantile": [*self.quantiles]}
        return xr.Dataset(arrays, labels)

    def _main_table(self) -> Table:
        summary = self._summary
        values = {"mean": summary.mean.T, "sd": summary.sd.T, "se": summary.se.T}
        values |= dict(zip(map(quantile_name, self.quantiles), summary.quantiles.mT, strict=True))
        if summary.bounds is not None:
            values["quantile_bound"] = summary.bounds.max(axis=0).T
        return Table.of_grid({"time": self.times, "variable": self.variables}, values)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExactForecast(Bands):
    """From the master equation. `lost` is the probability that has left its states, by time."""

    lost: Array
    _size: int

    def _heading(self) -> list[str]:
        return [self.model.title, f"Exact, from the master equation on {self._size:,} states"]

    def _tables(self) -> Tables:
        lost = {"lost": np.repeat(self.lost, len(self.variables))}
        return {"forecast": lambda: self._main_table().beside(lost)}


def exact_forecast(
    model: Model, names: Sequence[str], times: Array, levels: tuple[float, ...]
) -> ExactForecast:
    from epiplume.engine.master import solve_master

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
        _summary=Summary(mean, sd, 0 * sd, np.array(quantiles), None, None, Failures()),
    )


def _describe(x: Array, p: Array, levels: Sequence[float]) -> list[float]:
    possible = p > 1e-18
    x, p = x[possible], p[possible]
    mean = float(x @ p)
    quantiles = np.quantile(x, levels, weights=p, method="inverted_cdf")
    return [mean, float(np.sqrt((x - mean) ** 2 @ p)), *quantiles]
