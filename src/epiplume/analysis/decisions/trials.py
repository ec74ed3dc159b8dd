"""Policies tried on one set of members, so that they differ by the policy alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epiplume.analysis.decisions.goals import Goal
from epiplume.analysis.decisions.levers import Lever, Pairing, reached_by
from epiplume.arrays import Array
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.expr import graph
from epiplume.model import Draws

_BATCH_VALUES = 2**22


class Trials:
    """A policy is a row with a value for each lever. Each is solved once, many at a time.

    A policy has no figures if it breaks a `require` line, or if more than the share `tolerated`
    of its members fail.
    """

    def __init__(
        self,
        reader: OutcomeReader,
        levers: Sequence[Lever],
        goal: Goal,
        draws: Draws,
        tolerated: float,
        rng: np.random.Generator,
    ) -> None:
        self.reader, self.levers, self.goal, self.draws = reader, levers, goal, draws
        self.under = Pairing(reader.model, levers, draws, rng)
        self.forbidden = self.failed = 0
        self._tolerated = tolerated
        self._known: dict[tuple[float, ...], list[float]] = {}
        names = [name for _, name in reader.labels]
        self._rows = [names.index(item.expression) for item in goal.statistics]
        model = reader.model
        reached = reached_by(model, [lever.name for lever in levers])
        rules = (x for x in model.requirements if reached & set(graph.names(x.condition)))
        self._rules = replace(model, requirements=tuple(rules))

    @property
    def policies(self) -> Array:
        """All that have been tried, in order."""
        return np.array(list(self._known))

    def __call__(self, policies: Array) -> Array:
        """[policy, statistic]."""
        keys = list(map(tuple, policies.tolist()))
        new = [key for key in dict.fromkeys(keys) if key not in self._known]
        width = len(self.draws.columns) + len(self.levers) + len(self.reader.labels)
        size = max(1, _BATCH_VALUES // (len(self.draws) * width))
        for start in range(0, len(new), size):
            self._try(new[start : start + size])
        return np.array([self._known[key] for key in keys])

    def _try(self, keys: list[tuple[float, ...]]) -> None:
        self._known |= {key: [np.nan] * len(self._rows) for key in keys}
        allowed = [key for key, ok in zip(keys, self.allows(np.array(keys)), strict=True) if ok]
        self.forbidden += len(keys) - len(allowed)
        if not allowed:
            return
        for key, values, solved in zip(allowed, *self.run(np.array(allowed)), strict=True):
            if solved.any() and np.average(~solved, weights=self.draws.weights) <= self._tolerated:
                self._known[key] = self.figures(values, solved)
            else:
                self.failed += 1

    def allows(self, policies: Array) -> Any:
        if not self._rules.requirements:
            return np.ones(len(policies), bool)
        draws = self.under(policies)
        allowed = np.broadcast_to(self._rules.allows(self._rules.values(draws.columns)), len(draws))
        return allowed.reshape(len(policies), -1).all(axis=1)

    def run(self, policies: Array) -> tuple[Array, Any]:
        """[policy, outcome, member], and which of [policy, member] are solved."""
        values, solved, _ = self.reader.read_all(self.under(policies))
        shape = len(policies), len(self.draws)
        return values.reshape(-1, *shape).swapaxes(0, 1), solved.reshape(shape)

    def figures(self, values: Array, among: Any) -> list[float]:
        """The statistics of one policy's [outcome, member], over the members `among`."""
        weights = None if self.draws.weights is None else self.draws.weights[among]
        pairs = zip(self.goal.statistics, self._rows, strict=True)
        return [item.of(values[row, among], weights) for item, row in pairs]

    def replicates(self, values: Array, solved: Any, groups: Any) -> Array:
        """[group, statistic] with each group of members left out in turn, for `jackknife`."""
        return np.array([self.figures(values, solved & (groups != k)) for k in np.unique(groups)])


@np.errstate(all="ignore")
def jackknife(replicates: Array) -> Array:
    """The standard error of any statistic, quantiles and paired differences included."""
    if len(replicates) == 1:
        return np.zeros(replicates.shape[1:])
    return np.asarray(np.sqrt(len(replicates) - 1) * (replicates - replicates[0]).std(axis=0))
