"""From states at the solver's times to the quantities that were asked for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node, symbol
from epiplume.model import Model
from epiplume.model.model import counter_of


def _totals(roots: Sequence[Node], states: set[str]) -> dict[Node, list[str]]:
    """The roots that add up states which no other root needs, such as a total over strata."""
    found = {}
    for root in roots:
        terms = graph.summands(root)
        if len(terms) > 1 and all(x.op == "sym" and x.value in states for x in terms):
            found[root] = [x.value for x in terms]
    needed = set(graph.names(*(root for root in roots if root not in found)))
    return {root: names for root, names in found.items() if needed.isdisjoint(names)}


class Outputs:
    """The solver gives `sums` of states at `solver_times`, for the expressions at `times`."""

    def __init__(self, model: Model, expressions: Sequence[Node], times: Array) -> None:
        self._times = times
        self._lags: dict[str, tuple[str, float | None]] = {}
        self.counted: set[str] = set()

        def rule(item: Node) -> Node:
            if item.op not in ("cumulative", "incidence"):
                return item
            self.counted.add(item.args[0].value)
            counter = counter_of(item.args[0].value)
            if item.op == "cumulative":
                return symbol(counter)
            window = item.value
            self._lags[f"{counter} - {window!r}"] = (counter, window)
            return symbol(counter) - symbol(f"{counter} - {window!r}")

        roots = graph.rewrite(model.resolve(expressions), rule)
        known = {*model.states, *map(counter_of, self.counted)}
        totals = _totals(roots, known)
        roots = [symbol(" + ".join(totals[x])) if x in totals else x for x in roots]
        self._formulas = Formulas(roots)
        terms = {x: [x] for x in known} | {" + ".join(x): x for x in totals.values()}
        self._names = [name for name in graph.names(*self._formulas.roots) if name in terms]
        self.sums = [terms[name] for name in self._names]
        self._plain = self._formulas.roots == [symbol(name) for name in self._names]
        self.lagging = bool(self._lags)
        # The solver gives the initial state for any time before the start.
        earlier = {k: model.axis.window_starts(times, x) for k, (_, x) in self._lags.items()}
        self.solver_times = np.array(sorted({*np.concatenate([times, *earlier.values()]).tolist()}))
        self._rows = {name: np.searchsorted(self.solver_times, t) for name, t in earlier.items()}
        same = np.array_equal(times, self.solver_times)
        self._now = slice(None) if same else np.searchsorted(self.solver_times, times)

    def __call__(self, states: Array, inputs: Mapping[str, Any]) -> Array:
        """[expression, time, member] from [sum, solver time, member]."""
        if self._plain:
            return states[:, self._now]
        paths = dict(zip(self._names, states, strict=True))
        values = {**inputs, "t": self._times[:, None]}
        values.update({name: path[self._now] for name, path in paths.items()})
        values.update({name: paths[self._lags[name][0]][rows] for name, rows in self._rows.items()})
        out = np.empty((len(self._formulas.roots), len(self._times), states.shape[2]))
        for row, value in zip(out, self._formulas(values), strict=True):
            row[...] = value
        return out
