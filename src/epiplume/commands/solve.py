"""One run at the nominal values."""

from typing import Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.engine import Simulator
from epiplume.ensemble.diagnosis import warn_of_gaps
from epiplume.ensemble.failures import Failures
from epiplume.ensemble.solver_error import ErrorBudget, check_solver_error, warn_of_no_effect
from epiplume.errors import unknown
from epiplume.expr.evaluate import evaluate
from epiplume.io.loading import ModelLike
from epiplume.lazy import xr
from epiplume.messages import warn
from epiplume.model import Draws, Stream, stream
from epiplume.model.timing import warn_of_timing
from epiplume.options.choices import choose_variables
from epiplume.options.shared import Amounts, Seed, Solving
from epiplume.results import ModelResult, Table, Tables


class Solution(ModelResult):
    """`solution["I"]` is a variable's values at `times`."""

    times: Array
    variables: tuple[str, ...]
    _values: Array
    _budget: ErrorBudget
    _method: str

    def __getitem__(self, variable: str) -> Array:
        if variable not in self.variables:
            raise unknown("variable", variable, self.variables)
        return np.asarray(self._values[self.variables.index(variable)])

    def heading(self) -> list[str]:
        return [f"{self.model.title}: nominal values ({self._method})"]

    def usual_tables(self) -> Tables:
        columns = dict(zip(self.variables, self._values, strict=True))
        return {
            "solve": lambda: Table({"time": self.times}).beside(columns),
            "budget": self._budget.table,
        }

    def plots(self) -> list[str]:
        return ["solve.lines"]

    def to_xarray(self) -> "xr.DataArray":
        """With the dimensions `time` and `variable`."""
        return xr.DataArray(self._values.T, [("time", self.times), ("variable", [*self.variables])])


_COMMAND = Command(cluster=False, defaults={"rtol": 1e-9})


@_COMMAND
def solve(
    model: ModelLike, *, seed: Seed = None, amounts: Amounts = False, **options: Unpack[Solving]
) -> Solution:
    """Run the model once, at its nominal values.

    Tables: solve, budget.
    """
    request = Request(_COMMAND, model, options, seed=seed, amounts=amounts)
    model, settings = request.model, request.settings
    names = choose_variables(model, request["variables"])
    seed = request.seed if settings.random else None
    simulator = Simulator(model, request.times, names, settings)
    for requirement in model.requirements:
        if not evaluate(requirement.condition, model.nominal):
            warn(f"the nominal values break {requirement.line.quote()}")
    nominal = Draws({}).keyed(None if seed is None else stream(seed, Stream.SOLVER))
    warn_of_timing(model, nominal, [request["scenario"]])
    run = simulator.run(nominal)
    Failures.of(simulator, nominal, run).report(simulator, nominal)
    warn_of_no_effect(simulator, nominal)
    warn_of_gaps(model, names, simulator.times, run.values[..., 0])
    return Solution(
        model=model,
        seed=seed,
        times=simulator.times,
        variables=tuple(names),
        _values=run.values[..., 0].copy(),
        _budget=check_solver_error(simulator, names, nominal),
        _method=str(settings),
    )
