"""A result that is draws of the inputs: what bootstrap, abc and mcmc have in common."""

from typing import Any

import numpy as np

from epiplume.inference.particle_filter.record import recorded
from epiplume.inference.problem import Problem
from epiplume.messages import note, plural
from epiplume.model import Draws, Model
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

    def view(self) -> Table:
        return without_steps(self.model, self.table())

    def plots(self) -> list[str]:
        pairs = ["estimates.pairs"] * (len(self.problem.free) > 1)
        return ["estimates.marginals", *pairs, "estimates.predictive"]

    def record(self) -> dict[str, Any]:
        return {
            **super().record(),
            "fitted_until": float(self.problem.times.max()),
            **recorded(self.problem),
        }

    def _more_columns(self) -> dict[str, Any]:
        return {}

    def summary_table(self) -> Table:
        names = self.problem.free
        found = describe(np.array([self.draws[x] for x in names]), self.levels, self.draws.weights)
        columns = dict(zip(("mean", "sd", *map(quantile_name, self.levels)), found, strict=True))
        return Table({"parameter": names, **columns, **self._more_columns()})


def without_steps(model: Model, table: Table) -> Table:
    """For a terminal, where the steps of walks would crowd out the rest."""
    steps = np.array([name in model.steps for name in table["parameter"]])
    if steps.all() or not steps.any():
        return table
    note(f"{plural(int(steps.sum()), 'step')} of random walks are not shown; --format csv has them")
    return table.take(~steps)
