"""One fit and forecast of a backtest, as a task for a thread or a cluster."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiplume.commands.bootstrap import bootstrap
from epiplume.commands.mcmc import mcmc
from epiplume.data.series import Series
from epiplume.engine import ODE_SOLVERS, Simulator
from epiplume.ensemble.hub_columns import times_at
from epiplume.ensemble.members import Members
from epiplume.ensemble.predictive import PREDICTIVE, Predictive
from epiplume.errors import EpiplumeError, InputError
from epiplume.inference.backtesting.checkpoint import Refit
from epiplume.inference.backtesting.origins import Case
from epiplume.inference.estimates import Estimates
from epiplume.inference.particle_filter.paths import after_the_data
from epiplume.io.loading import prepare
from epiplume.messages import collecting
from epiplume.model import Model
from epiplume.model.families import FAMILIES
from epiplume.stats.scoring import HUB_QUANTILES

Task = tuple[int, Case]  # the number of the model, and what it is to forecast


@dataclass(frozen=True)
class Refitter:
    models: Sequence[Model]
    names: Sequence[str]
    window: int | None
    seed: int
    options: Mapping[str, Any]

    def key(self, task: Task) -> str:
        k, case = task
        digest = hashlib.sha256(repr((self.models[k].text, case.label, *case.targets)).encode())
        for column in (case.known.times, *case.known.values.values()) if case.known else ():
            digest.update(column.tobytes())
        return digest.hexdigest()[:32]

    def __call__(self, task: Task) -> Refit:
        k, case = task
        # From nothing that comes after the origin, and from no other task.
        text = repr((self.seed, case.label, case.origin))
        seed = int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])
        with collecting():
            try:
                return self._forecast(*self._placed(self.models[k], case), seed)
            except EpiplumeError as error:
                shape = len(self.names), len(HUB_QUANTILES), len(case.targets)
                return Refit(np.full(shape, np.nan), "failed", str(error))

    def _placed(self, model: Model, case: Case) -> tuple[Model, Series, Any]:
        """The model, the data and the targets, on the axis of the window if there is one."""
        if case.known is None:
            raise InputError("no data were known at this origin")
        axis, shift = model.axis, 0.0
        if self.window and (start := times_at(axis, case.origin, [-self.window])[0]) > axis.start:
            end = max(case.targets[-1], case.origin)
            model = prepare(
                model, f"time {axis.show(start)} to {axis.show(end)} every {axis.spacing}"
            )
            shift = start - model.axis.start
        known = replace(case.known, times=case.known.times - shift)
        return model, known.take(known.times >= model.axis.start), case.targets - shift

    def _forecast(self, model: Model, known: Series, targets: Any, seed: int) -> Refit:
        stated = all(x.distribution for x in model.observations.values())
        stated |= self.options.get("solver", "auto") not in ODE_SOLVERS  # `mcmc` says what is amiss
        command: Any = mcmc if stated else bootstrap
        found: Estimates = command(
            model, data=known, seed=seed, **command.declaration.accepted(self.options)
        )
        model, names = found.model, [x for x in self.names if x in found.model.observations]
        predictive = Predictive(model, names, found.draws, seed)
        settings = replace(found.problem.settings, max_steps=10 * found.problem.settings.max_steps)
        members = Members(found.problem.with_unused_inputs(found.draws, seed))
        if settings.random:
            model, draws = after_the_data(
                found.problem, members.all(), members.size, self.options.get("particles"), seed
            )
            members = Members(draws, seed)
        simulator = Simulator(model, targets, predictive.keep, settings)
        summary = predictive.summarise(simulator, members, HUB_QUANTILES)
        summary.failures.report(simulator, members.typical(256), False)
        quantiles = np.full((len(self.names), *summary.quantiles.shape[::2]), np.nan)
        for row, name in zip(quantiles, self.names, strict=True):
            if name + PREDICTIVE in predictive.names:
                row[:] = summary.quantiles[:, predictive.names.index(name + PREDICTIVE)]
                family = model.observations[name].distribution
                row[:] = np.rint(row) if family and FAMILIES[family.family].discrete else row
        doubtful = not getattr(found, "converged", True)
        return Refit(quantiles, "not converged" * doubtful, " ".join(found.warnings))
