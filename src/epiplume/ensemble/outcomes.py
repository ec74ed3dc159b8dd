"""Numbers read off single runs: variables at given times, and outcomes.

A peak or a crossing is first placed on a grid. The run is then repeated with ever finer times
around that place, each member at its own, which is right at kinks and jumps too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import Settings, Simulator
from epiplume.engine.outputs import SHIFT
from epiplume.ensemble.failures import Failures
from epiplume.errors import InputError
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import OVER_TIME, Node, node, symbol
from epiplume.model import Draws, Model
from epiplume.parallel import in_worker, map_on_workers, report_progress

_GRID = (200, 2000)  # the least and the most intervals
_ZOOM = 32  # intervals in each closer look
_LOOKS = 4
_MAX_BYTES = 2 * 10**9


class OutcomeReader:
    """`labels` has a (time, name) for each row of values; an outcome's time is NaN."""

    def __init__(
        self, model: Model, names: Sequence[str], times: Array, settings: Settings
    ) -> None:
        self.model = model
        variables = [name for name in names if name not in model.outcomes]
        outcomes = [name for name in names if name in model.outcomes]
        self.labels = [(t, x) for x in variables for t in times.tolist()] + [
            (np.nan, x) for x in outcomes
        ]
        end = max(float(times.max()), model.axis.stop if outcomes else -np.inf)
        self.simulator = Simulator(model, times, variables, settings, end)
        self._searches: list[_Search] = []

        def rule(item: Node) -> Node:
            if item.op not in OVER_TIME:
                return item
            self._searches.append(_Search(model, item, f"reading {len(self._searches)}", settings))
            return symbol(self._searches[-1].name)

        def to_the_end(item: Node) -> Node:
            return rule(node("final", item)) if item.op == "cumulative" else item

        # The searches resolve their own parts, so what is left is resolved after them.
        rest = graph.rewrite((model.outcomes[name].value for name in outcomes), rule)
        self._formulas = Formulas(graph.rewrite(model.resolve(rest), to_the_end))
        self.chunk = min([self.simulator.chunk, *(x.chunk for x in self._searches)])

    def __reduce__(self) -> tuple[Any, ...]:
        names = list(dict.fromkeys(name for _, name in self.labels))
        return OutcomeReader, (self.model, names, self.simulator.times, self.simulator.settings)

    def read(self, draws: Draws) -> tuple[Array, Any, Failures]:
        """[row, member], which members are solved, and what went wrong."""
        run = self.simulator.run(draws)
        rows, columns = list(run.values.reshape(-1, len(draws))), dict(draws.columns)
        for search in self._searches:  # inner ones come first
            columns[search.name] = search(columns, len(draws))
        rows += self._formulas({**columns, **self.model.values(draws.columns)})
        values = np.array([np.broadcast_to(row, len(draws)) for row in rows])
        return values, run.ok, Failures.of(self.simulator, draws, run)

    def read_all(self, draws: Draws) -> tuple[Array, Any, Failures]:
        if 8 * len(self.labels) * len(draws) > _MAX_BYTES:
            raise InputError("members by values is past the limit of 250 million. Ask for fewer.")
        settings = self.simulator.settings
        size = self.chunk if in_worker() else min(self.chunk, max(256, len(draws) // 16))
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


class _Search:
    def __init__(self, model: Model, item: Node, name: str, settings: Settings) -> None:
        self.name, self._op, self._model = name, item.op, model
        self._start, self._end = start, end = model.axis.start, model.axis.stop
        self._when = Formulas(model.resolve(item.args[1:]) or [graph.number(end)])
        intervals = int(np.clip(np.ceil((end - start) / model.axis.interval), *_GRID))
        intervals = _GRID[1] if settings.random else intervals  # a ragged path has many peaks
        grids = [np.linspace(0, end - start, intervals + 1)]
        for _ in range(_LOOKS):
            grids.append(np.linspace(0, grids[-1][1] * (1 if item.op == "first" else 2), _ZOOM + 1))
        grids = [np.zeros(1)] if item.op in ("final", "at") else grids
        self._simulators = [Simulator(model, grid, item.args[:1], settings, end) for grid in grids]
        self.chunk = self._simulators[0].chunk

    def _look(
        self, simulator: Simulator, columns: dict[str, Any], since: Array
    ) -> tuple[Array, Array]:
        """The times, kept within the run, and the values: [time, member]."""
        span = simulator.times[-1]
        since = np.clip(np.nan_to_num(since), self._start, self._end - span)
        since = np.where(since + span > self._end, np.nextafter(since, -np.inf), since)
        values = simulator.run(Draws({**columns, SHIFT: since})).values[0]
        return since + simulator.times[:, None], values

    def __call__(self, columns: dict[str, Any], count: int) -> Array:
        if self._op in ("final", "at"):
            when = np.broadcast_to(self._when({**columns, **self._model.values(columns)})[0], count)
            values = self._look(self._simulators[0], columns, when)[1][0]
            return np.where((when >= self._start) & (when <= self._end), values, np.nan)
        since, each = np.full(count, self._start), np.arange(count)
        sign, best = -1 if self._op in ("lowest", "argmin") else 1, np.full(count, -np.inf)
        found = np.full(count, np.inf)
        for simulator in self._simulators:
            times, values = self._look(simulator, columns, since)
            values = (values != 0) * 1.0 if self._op == "first" else np.fmax(sign * values, -np.inf)
            place = values.argmax(axis=0)
            top, t = values[place, each], times[place, each]
            better = (top > best) | ((top == best) & (t < found))
            best, found = np.where(better, top, best), np.where(better, t, found)
            since = found - simulator.times[1]
        if self._op == "first":
            return np.where(best > 0, found, np.inf)
        return sign * best if self._op in ("highest", "lowest") else found
