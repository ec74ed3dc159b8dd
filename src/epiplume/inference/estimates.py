"""A result that is draws of the inputs: what bootstrap, abc and mcmc have in common."""

from typing import Any

import numpy as np

from epiplume.inference.problem import Problem
from epiplume.model import Draws
from epiplume.options import quantile_name
from epiplume.results import ModelResult, Table, Tables
from epiplume.stats.quantiles import describe


class Estimates(ModelResult):
    """Give it, or its `draws`, to `forecast(draws=...)`."""

    draws: Draws
    problem: Problem
    levels: tuple[float, ...]

    def saved_draws(self) -> Draws:
        return self.draws

    def usual_tables(self) -> Tables:
        return {self.command: self.summary_table}

    def plots(self) -> list[str]:
        pairs = ["estimates.pairs"] * (len(self.problem.free) > 1)
        return ["estimates.marginals", *pairs, "estimates.predictive"]

    def record(self) -> dict[str, Any]:
        return {**super().record(), "fitted_until": float(self.problem.times.max())}

    def _more_columns(self) -> dict[str, Any]:
        return {}

    def summary_table(self) -> Table:
        names = self.problem.free
        found = describe(np.array([self.draws[x] for x in names]), self.levels, self.draws.weights)
        columns = dict(zip(("mean", "sd", *map(quantile_name, self.levels)), found, strict=True))
        return Table({"parameter": names, **columns, **self._more_columns()})
