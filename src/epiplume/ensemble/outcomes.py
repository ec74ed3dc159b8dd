"""Numbers read off single runs: variables at given times, and outcomes.

The solver watches for peaks and crossings as it steps. An outcome that uses another, as
`first(I > max(I) / 2)` does, takes a further run along the same path. What the solver cannot
work out as it goes, such as a delayed count, is read from a fine grid of times.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import Settings, Simulator
from epiplume.engine.system import Watch
from epiplume.ensemble.failures import Failures
from epiplume.ensemble.grid_outcomes import GridReader, margin_of
from epiplume.errors import InputError
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas, evaluate
from epiplume.expr.graph import OVER_TIME, TIME, ZERO, Node, choose, node, number, symbol
from epiplume.model import Draws, Model
from epiplume.parallel import in_worker, map_on_workers, report_progress

_MAX_BYTES = 2 * 10**9


class OutcomeReader:
    """`labels` has a (time, name) for each row of values; an outcome's time is NaN."""

    def __init__(
        self, model: Model, names: Sequence[str], times: Array, settings: Settings
    ) -> None:
        self.model, self._names = model, names
        variables = [name for name in names if name not in model.outcomes]
        outcomes = [name for name in names if name in model.outcomes]
        self.labels = [(t, x) for x in variables for t in times.tolist()]
        self.labels += [(np.nan, x) for x in outcomes]
        self._readings: dict[Node, Node] = {}  # the symbol of each part that looks at the whole run
        self._depths: dict[Node, int] = {}  # by that symbol: how many others it waits for

        def rule(item: Node) -> Node:
            return self._named(item) if item.op in OVER_TIME else item

        def to_the_end(item: Node) -> Node:
            return self._named(node("final", item)) if item.op == "cumulative" else item

        rest = graph.rewrite(model.resolve(model.outcomes[name].value for name in outcomes), rule)
        self._formulas = Formulas(graph.rewrite(rest, to_the_end))
        end = max(float(times.max()), model.axis.stop if outcomes else -np.inf)
        late = graph.depending(self._readings, lambda item: item.op in ("delayed", "radius"))
        self._watched = [item for item in self._readings if item not in late]
        watches = [_watch(model, item, end) for item in self._watched]
        self.simulator = Simulator(model, times, variables, settings, end, watches)
        gridded = [item for item in self._readings if item in late]
        self._grid = GridReader(model, gridded, settings) if gridded else None
        self.chunk = min(x.simulator.chunk for x in (self, self._grid) if x)

    def _named(self, item: Node) -> Node:
        name = self._readings.setdefault(item, symbol(f"reading {len(self._readings)}"))
        self._depths[name] = 1 + max(self._depths.get(x, -1) for x in graph.walk([item]))
        return name

    def using(self, settings: Settings) -> "OutcomeReader":
        return OutcomeReader(self.model, self._names, self.simulator.times, settings)

    def __reduce__(self) -> tuple[Any, ...]:
        return OutcomeReader, (
            self.model,
            self._names,
            self.simulator.times,
            self.simulator.settings,
        )

    def read(self, draws: Draws) -> tuple[Array, Any, Failures]:
        """[row, member], which members are solved, and what went wrong."""
        one = draws if draws.columns else Draws({})  # members that are all alike are solved once
        found = {name.value: np.full(len(one), np.nan) for name in self._readings.values()}
        for _ in range(1 + max(self._depths.values(), default=0)):
            given = Draws({**one.columns, **found}, one.weights, size=len(one))
            run = self.simulator.run(given)
            read = dict(zip(self._watched, run.watched, strict=True))
            for item, (value, time) in (read | (self._grid(given) if self._grid else {})).items():
                found[self._readings[item].value] = _reading(item.op, value, time)
        read_off = self._formulas({**found, **self.model.values(one.columns)})
        values = np.empty((len(self.labels), len(draws)))
        values[: len(values) - len(read_off)] = run.values.reshape(-1, len(one))
        for row, value in zip(values[len(values) - len(read_off) :], read_off, strict=True):
            row[:] = value
        return values, np.broadcast_to(run.ok, len(draws)), Failures.of(self.simulator, one, run)

    def read_all(self, draws: Draws) -> tuple[Array, Any, Failures]:
        if 8 * len(self.labels) * len(draws) > _MAX_BYTES:
            raise InputError("members by values is past the limit of 250 million. Ask for fewer.")
        settings = self.simulator.settings
        size = self.chunk if in_worker() else min(self.chunk, max(256, len(draws) // 16))
        size = size if draws.columns else len(draws)
        starts = range(0, len(draws), size)
        parts = map_on_workers(
            self.read, (draws.take(slice(i, i + size)) for i in starts), settings
        )
        values = np.empty((len(self.labels), len(draws)))
        solved = np.empty(len(draws), bool)
        failures = Failures()
        for i, (part, ok, found) in zip(starts, parts, strict=True):
            values[:, i : i + size], solved[i : i + size] = part, ok
            failures.add(found)
            report_progress("solving", i + size, len(draws))
        return values, solved, failures


def _watch(model: Model, item: Node, end: float) -> Watch:
    axis, when = model.axis, (*item.args, number(model.axis.stop))[1]
    known = set(graph.names(when)) <= model.nominal.keys() and item.op in ("at", "final")
    t = np.array([float(evaluate(when, model.nominal))] if known and axis.months else [])
    window = float((t - axis.window_starts(t))[0]) if len(t) and np.isfinite(t[0]) else axis.window

    def with_window(x: Node) -> Node:
        return node(x.op, *x.args, value=x.value or window) if x.op == "incidence" else x

    (value,) = graph.rewrite(item.args[:1], with_window)
    if item.op == "integral":
        for reading in (symbol(x) for x in graph.names(value) if x.startswith("reading ")):
            value = choose(node("eq", reading, reading), value, ZERO)  # unknown in the first run
        value = choose(node("lt", TIME, when), value, ZERO) if end > axis.stop else value
        return Watch("at", node("integral", value), time=number(end))
    if item.op in ("at", "final"):
        return Watch("at", value, time=when)
    within = node("le", TIME, number(axis.stop)) if end > axis.stop else None  # --at runs further
    if item.op == "first":
        return Watch("first", margin_of(value), node("and", value, within) if within else value)
    value = -value if item.op in ("lowest", "argmin") else value
    return Watch("peak", choose(within, value, number(-np.inf)) if within else value)


def _reading(op: str, value: Array, time: Array) -> Array:
    if op in ("at", "final", "integral"):
        return np.where(value == -np.inf, np.nan, value)  # its time is outside the run
    return value if op == "highest" else -value if op == "lowest" else time
