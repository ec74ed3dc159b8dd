"""From states at the solver's times to the quantities that were asked for."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.delays import Delay
from epiplume.engine.lags import flows_counted, with_earlier_states
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node, symbol
from epiplume.model import Model
from epiplume.model.model import counter_of

_ALL = slice(None)


def _totals(roots: Sequence[Node], states: set[str]) -> dict[Node, list[str]]:
    """The roots that add up states which no other root needs, such as a total over strata."""
    found = {}
    for root in roots:
        terms = graph.summands(root)
        if len(terms) > 1 and all(x.op == "sym" and x.value in states for x in terms):
            found[root] = [x.value for x in terms]
    needed = set(graph.names(*(root for root in roots if root not in found)))
    return {root: names for root, names in found.items() if needed.isdisjoint(names)}


def _delay(model: Model, item: Node, times: Array, rtol: float, causal: bool) -> Delay:
    """The error falls as the fourth power of the cells, so they follow the tolerance."""
    axis, finer = model.axis, min(1.0, max(rtol / 1e-6, 1e-4) ** 0.125)
    span = (axis.own_end or axis.end or times.max()) - axis.start
    return Delay(model, item, times, finer / 4, finer * (span or 1.0) / 150, causal)


class Outputs:
    """The solver gives `sums` of states at `solver_times`, for the expressions at `times`."""

    def __init__(
        self,
        model: Model,
        expressions: Sequence[Node],
        times: Array,
        rtol: float,
        causal: bool = False,
    ) -> None:
        """If `causal`, no output needs the states at a later time."""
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

        roots, self.saved = model.resolve(expressions), list[Node]()
        nodes = graph.walk(roots)
        if any(x.op == "lag" for x in nodes):
            self.counted |= flows_counted(nodes)
            roots = with_earlier_states(model, roots)
            self.saved = [x for x in graph.walk(roots) if x.op == "earlier"]
            roots = graph.replace(
                roots, {x: symbol(f"earlier {k}") for k, x in enumerate(self.saved)}
            )
        delays = {
            x: symbol(f"delay {k}") for k, x in enumerate(graph.walk(roots)) if x.op == "delayed"
        }
        self._delays = {
            name.value: _delay(model, x, times, rtol, causal) for x, name in delays.items()
        }
        self.counted |= {flow for delay in self._delays.values() for flow in delay.flows}
        convolved = [symbol(x) for delay in self._delays.values() for x in delay.counters]
        roots = graph.rewrite(graph.replace(roots, delays), rule)
        known = {*model.states, *map(counter_of, self.counted)}
        totals = _totals([*roots, *convolved], known)
        known |= {f"earlier {k}" for k in range(len(self.saved))}
        roots = [symbol(" + ".join(totals[x])) if x in totals else x for x in roots]
        self._formulas = Formulas(roots)
        terms = {x: [x] for x in known} | {" + ".join(x): x for x in totals.values()}
        self._names = [name for name in graph.names(*roots, *convolved) if name in terms]
        self.sums = [terms[name] for name in self._names]
        self._plain = self._formulas.roots == [symbol(name) for name in self._names]
        self.lagging = bool(self._lags) or any(x.lagging for x in self._delays.values())
        # The solver gives the initial state for any time before the start.
        earlier = {k: model.axis.window_starts(times, x) for k, (_, x) in self._lags.items()}
        lattices = [delay.times for delay in self._delays.values()]
        every = np.concatenate([times, *earlier.values(), *lattices])
        self.solver_times = np.array(sorted({*every.tolist()}))
        self._rows = {name: np.searchsorted(self.solver_times, t) for name, t in earlier.items()}
        self._lattices = {
            k: np.searchsorted(self.solver_times, x.times) for k, x in self._delays.items()
        }
        self._same = np.array_equal(times, self.solver_times)
        self.places = np.searchsorted(self.solver_times, times)

    def __call__(
        self, states: Array, inputs: Mapping[str, Any], rows: slice = _ALL, first: int = 0
    ) -> Array:
        """[expression, time, member] from [sum, solver time, member].

        For some `rows` of the times, the states may begin at the solver time `first`.
        """
        now = _ALL if self._same and rows == _ALL else self.places[rows] - first
        if self._plain:
            return states[:, now]
        paths, times = dict(zip(self._names, states, strict=True)), self._times[rows]
        values = {**inputs, "t": times[:, None]}
        values.update({name: path[now] for name, path in paths.items()})
        for name, earlier in self._rows.items():
            values[name] = paths[self._lags[name][0]][earlier[rows] - first]
        for name, delay in self._delays.items():
            low, high = np.searchsorted(self._lattices[name], [first, first + states.shape[1]])
            own = self._lattices[name][low:high] - first
            totals = reduce(np.add, (paths[x][own] for x in delay.counters))
            values[name] = delay(totals, inputs, rows, low)
        out = np.empty((len(self._formulas.roots), len(times), states.shape[2]))
        for row, value in zip(out, self._formulas(values), strict=True):
            row[...] = value
        return out

    def earliest(self, row: int, inputs: Mapping[str, Any]) -> int:
        """The first solver time that the output times from `row` on need."""
        if row == len(self._times):
            return len(self.solver_times)
        found = [self._lattices[k][x.earliest(row, inputs)] for k, x in self._delays.items()]
        return int(min([self.places[row], *(x[row] for x in self._rows.values()), *found]))
