"""A result that is draws of the inputs: what bootstrap, abc and mcmc have in common."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.inference.problem import Problem
from epiplume.model.draws import Draws
from epiplume.options.choices import quantile_name
from epiplume.results.result import ModelResult, Tables
from epiplume.results.table import Table
from epiplume.stats.moments import Moments
from epiplume.stats.quantiles import quantiles_of


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimates(ModelResult):
    """Give it, or its `draws`, to `forecast(draws=...)`."""

    draws: Draws
    _problem: Problem
    _levels: tuple[float, ...]

    def _draws(self) -> Draws:
        return self.draws

    def _tables(self) -> Tables:
        return {self.command: self._summary}

    def _record(self) -> dict[str, Any]:
        return {**super()._record(), "fitted_until": float(self._problem.times.max())}

    def _more_columns(self) -> dict[str, Any]:
        return {}

    @np.errstate(all="ignore")
    def _summary(self) -> Table:
        names, weights = self._problem.free, self.draws.weights
        rows, size = np.array([self.draws[name] for name in names]), self.draws.effective_size
        moments = Moments.of(rows, weights)
        sd = np.sqrt(np.divide(moments.squares / moments.weight * size, size - 1))
        quantiles = quantiles_of(rows, self._levels, weights)
        columns = dict(zip(map(quantile_name, self._levels), quantiles, strict=True))
        return Table(
            {"parameter": names, "mean": moments.mean, "sd": sd, **columns, **self._more_columns()}
        )
