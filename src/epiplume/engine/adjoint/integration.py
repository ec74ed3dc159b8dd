"""Runge-Kutta steps on a tape, so that the gradient is exactly that of the steps taken.

Steps end at every time that is observed and at every switch. Where a switch or an event is at an
uncertain time, each step is cut in two at that time, clipped to the step. The time then moves the
result through the lengths of the two parts, which is the jump term of its gradient.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.adjoint.switches import repeats, switch_times
from epiplume.engine.adjoint.tape import Bindings, Cells, Tape
from epiplume.engine.lowering import Lowered
from epiplume.engine.solvers.tableaus import Tableau
from epiplume.engine.system import TimedEvent, constant, state
from epiplume.errors import NoGradientError
from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate
from epiplume.expr.graph import TIME, Node, choose, node, number, symbol

_MOST_SWITCHES = 8
_MOST_STEPS = 200_000
_LARGE = 400  # operations in the rates, above which a row is one stage and not a whole step
_FROM, _TO, _PAST, _LENGTH = (symbol(f"step {x}") for x in ("start", "end", "past", "length"))


class Integration:
    """The states `wanted`, and all that they depend on, up to the last of `times`."""

    def __init__(
        self,
        tape: Tape,
        lowered: Lowered,
        wanted: Collection[str],
        times: Array,
        step: float,
        tableau: Tableau,
    ) -> None:
        """The first of `times` is the start."""
        self._tape, self._system, self._tableau = tape, lowered.system, tableau
        system, self._index = lowered.system, {x: i for i, x in enumerate(lowered.states)}
        given = tape.value(lowered.inputs.roots)
        self._starts = given[system.hoisted :]
        tape.known |= {constant(i): x for i, x in enumerate(given[: system.hoisted])}
        self._held = {
            constant(i): x for i, x in enumerate(system.discontinuities.terms, system.hoisted)
        }
        numbers = {
            constant(i): number(float(tape.numbers(x)))
            for i, x in enumerate(given[: system.hoisted])
            if x < 0
        }
        start, end = times[0], times.max()
        self._digits = 10 - math.floor(math.log10(max(abs(start), abs(end), 1e-250)))
        scan = np.linspace(start, end, min(8 * math.ceil((end - start) / step) + 2, 10**6))
        known, self._uncertain = switch_times(system.discontinuities.jumps, numbers, scan)
        once = [x for x in system.events if TIME not in graph.walk([x.time])]
        self._when = dict(zip(once, tape.value([x.time for x in once]), strict=True))
        self._repeats = {
            x: graph.replace([x.time], numbers)[0] for x in system.events if x not in self._when
        }
        known += [
            t
            for x, time in self._repeats.items()
            if not x.changes
            for t in repeats(time, start, end)
        ]
        for event, cell in self._when.items():
            if cell < 0:
                known.append(float(tape.numbers(cell)))
                self._when[event] = tape.constant(np.round(known[-1], self._digits))
        self.grid = self._grid([*times, *(t for t in known if start < t < end)], step)
        self._paths: dict[int, Cells] = {}
        groups = self._groups([self._index[name] for name in wanted])
        self._group_of = {i: group for group in groups for i in group}

    def _grid(self, times: Sequence[float], step: float) -> Array:
        ends = np.unique(np.round(times, self._digits))
        counts = np.ceil(np.diff(ends) / step - 1e-6).clip(1)
        if counts.sum() > _MOST_STEPS:
            raise NoGradientError(f"more than {_MOST_STEPS:,} steps")
        totals = np.append(0, np.cumsum(counts))
        return np.asarray(np.interp(np.arange(totals[-1] + 1), totals, ends))

    def at(self, name: str, times: Array) -> Cells:
        """A group is solved when it is first needed, so that a region's work stays in the cache."""
        if (i := self._index[name]) not in self._paths:
            self._integrate(self._group_of[i])
        places = np.searchsorted(self.grid, np.round(times, self._digits))
        return self._paths[i][places]

    def _groups(self, wanted: list[int]) -> list[list[int]]:
        """States that depend on each other. Regions that do not are solved one after another."""
        uses: dict[int, list[int]] = {}
        while wanted:
            if (i := wanted.pop()) not in uses:
                parts = [x for event in self._system.events for k, x in event.changes if k == i]
                uses[i] = [
                    x.value for x in graph.walk([self._system.rates[i], *parts]) if x.op == "state"
                ]
                wanted += uses[i]
        return [sorted(x) for x in graph.connected([i, *others] for i, others in uses.items())]

    def _integrate(self, group: list[int]) -> None:
        tape, rates = self._tape, [self._system.rates[i] for i in group]
        events = [x for x in self._system.events if any(i in group for i, _ in x.changes)]
        held = {x: self._held[x] for x in graph.walk(rates) if x in self._held}
        switches = [t for x in graph.walk(held.values()) for t in self._uncertain.get(x, ())]
        cells = [*tape.value(switches), *(self._when[x] for x in events if x in self._when)]
        cuts = list(dict.fromkeys(int(x) for x in cells if x >= 0))
        edges = self._edges(cuts)
        edges = np.append(edges[0], edges) if events else edges  # for those at the very start
        if len(edges) == 1:
            self._paths |= {i: self._starts[i].reshape(1) for i in group}
            return
        times: dict[Node, Cells] = {_FROM: edges[:-1], _TO: edges[1:]}
        middle, times[_LENGTH] = tape.value([(_FROM + _TO) * 0.5, _TO - _FROM], times)
        times |= dict(zip(held, tape.value(list(held.values()), {TIME: middle}), strict=True))
        times[_PAST] = np.append(tape.constant(self.grid[0] - 10.0**-self._digits), edges[1:-1])
        times |= {symbol(f"event {k}"): self._time_of(x, len(cuts)) for k, x in enumerate(events)}
        simple = all(not any(row[:-1]) for row in self._tableau.a)
        large = simple and len(graph.walk(rates)) > _LARGE and not events
        path = (self._by_stage if large else self._by_step)(
            group, rates, events, times, len(edges) - 1
        )
        self._paths |= dict(zip(group, path[bool(events) :: len(cuts) + 1].T, strict=True))

    def _time_of(self, event: TimedEvent, cuts: int) -> Cells:
        """For one that repeats, its latest time at the end of each row."""
        if event in self._when:
            return self._when[event]
        ends = np.append(self.grid[0], self.grid[1:].repeat(cuts + 1)) + 10.0**-self._digits
        times = np.minimum(evaluate(self._repeats[event], {"t": ends}), 1e250)
        return self._tape.constant(np.round(times, self._digits))

    def _edges(self, cuts: Sequence[int]) -> Cells:
        if len(cuts) > _MOST_SWITCHES:
            raise NoGradientError(f"more than {_MOST_SWITCHES} switches at uncertain times")
        ordered, grid = list[Node](), self._tape.constant(self.grid)
        for time in (symbol(f"cut {cell}") for cell in cuts):
            for k, other in enumerate(ordered):
                ordered[k], time = node("min", other, time), node("max", other, time)
            ordered.append(time)
        if not cuts or len(grid) == 1:
            return grid
        bindings = {_FROM: grid[:-1], _TO: grid[1:], **{symbol(f"cut {x}"): x for x in cuts}}
        inner = self._tape.value(
            [node("min", node("max", x, _FROM), _TO) for x in ordered], bindings
        )
        return np.append(np.column_stack(np.broadcast_arrays(grid[:-1], *inner)), grid[-1])

    def _by_step(
        self,
        group: list[int],
        rates: list[Node],
        events: Sequence[TimedEvent],
        times: Bindings,
        rows: int,
    ) -> Cells:
        y, tableau, slopes = [state(i) for i in group], self._tableau, list[list[Node]]()

        def advanced(weights: Sequence[float]) -> list[Node]:
            # The newest slope comes last, since the others need not wait for it.
            factors = [(_LENGTH * w, k) for w, k in zip(weights, slopes, strict=True) if w]
            return [graph.total([x, *(h * k[j] for h, k in factors)]) for j, x in enumerate(y)]

        for c, weights in zip(tableau.c, ((), *tableau.a), strict=True):
            point = dict(zip(y, advanced(weights), strict=True))
            slopes.append(graph.replace(rates, {**point, TIME: _FROM + _LENGTH * c}))
        after = dict(zip(y, advanced(tableau.b), strict=True))
        for k, event in enumerate(events):
            when = symbol(f"event {k}")
            due = node("and", node("gt", when, _PAST), node("le", when, _TO))
            own = {state(i): x for i, x in event.changes if i in group}
            new = graph.replace(own.values(), {**after, TIME: _TO})
            after |= {x: choose(due, value, after[x]) for x, value in zip(own, new, strict=True)}
        path = np.vstack([[self._starts[i] for i in group], self._tape.new(rows, len(y))])
        self._tape.recur(
            list(after.values()), path[1:], dict(zip(y, path[:-1].T, strict=True)), times
        )
        return path

    def _by_stage(
        self,
        group: list[int],
        rates: list[Node],
        events: Sequence[TimedEvent],
        times: Mapping[Node, Cells],
        rows: int,
    ) -> Cells:
        """For a method whose every stage starts from the slope before it. The code is a quarter."""
        tape, tableau, n = self._tape, self._tableau, len(group)
        count, (c, a, b) = len(tableau.b), (symbol(f"stage {x}") for x in "cab")
        cells, first = tape.new(rows, count, 2, n), np.array([self._starts[i] for i in group])
        path = np.vstack([first, cells[:, -1, 1]])
        base = np.repeat(path[:-1, None, None], count, axis=1)
        given = np.concatenate([base.repeat(2, axis=2), base], axis=2)  # point, sum so far, base
        given[:, 1:, :2] = cells[:, :-1]
        leaves = [state(i) for i in group]
        leaves += [symbol(f"{x} {j}") for x in ("sum", "base") for j in range(n)]
        others = {key: np.repeat(np.broadcast_to(x, rows), count) for key, x in times.items()}
        weights = tableau.c, (*(row[-1] for row in tableau.a), 0), tableau.b
        others |= {
            x: np.tile(tape.constant(w), rows) for x, w in zip((c, a, b), weights, strict=True)
        }
        slopes = graph.replace(rates, {TIME: _FROM + _LENGTH * c})
        outputs = [x + _LENGTH * a * k for x, k in zip(leaves[2 * n :], slopes, strict=True)]
        outputs += [x + _LENGTH * b * k for x, k in zip(leaves[n : 2 * n], slopes, strict=True)]
        earlier = dict(zip(leaves, given.reshape(-1, 3 * n).T, strict=True))
        tape.recur(outputs, cells.reshape(-1, 2 * n), earlier, others)
        return path
