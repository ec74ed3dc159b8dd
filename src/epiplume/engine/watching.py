"""Peaks, crossings and values at given times, read from every step as it is taken.

A step is scanned at a few points. Where they bracket a peak, a golden-section search finds it, and
where a condition has turned true, bisection finds when. A crossing is also looked for at the peak
of its margin, so that one which lasts only a moment is not missed.
"""

import math
from collections.abc import Iterable
from functools import reduce

from epiplume.engine.dense_output import DenseOutput, Step
from epiplume.engine.solvers.explicit import Stepper
from epiplume.engine.solvers.stochastic import StochasticStepper
from epiplume.engine.workspace import Workspace
from epiplume.expr import graph
from epiplume.expr.graph import TIME
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import Index, Operand, Value, Variable, Vectors

_SCAN = (0.0, 1e-6, 0.25, 0.5, 0.75, 1 - 1e-6, 1.0)  # those next to the ends show the slope there
_GOLDEN = (3 - math.sqrt(5)) / 2
_SECTIONS, _BISECTIONS = 40, 52


class Watcher:
    """`values` and `times` have the peak of each watch, or where its condition first held."""

    def __init__(self, ws: Workspace, stepper: Stepper) -> None:
        self._ws, self._fn, self._stepper = ws, ws.fn, stepper
        self._watches = watches = ws.system.watches
        self._count = len(watches)
        roots = [x.value for x in watches] + [x.condition for x in watches]
        self._routine, self._out = Routine(ws.fn, roots), ws.vectors(len(roots))
        self._when = ws.vectors(self._count)
        Routine(ws.fn, [x.time for x in watches])(ws.t.get(), ws.y, ws.constants, self._when)
        self._states = sorted(x.value for x in graph.walk(roots) if x.op == "state")
        self._point = ws.vectors()
        self.values, self.times = ws.vectors(self._count), ws.vectors(self._count)
        for k in self._each():
            self.values[k], self.times[k] = -math.inf, math.inf

        # Between the jumps of a stochastic path, only time and a window can change anything.
        timed = ws.system.lags or TIME in graph.walk([*roots, *ws.system.tests])
        self._flat = isinstance(stepper, StochasticStepper) and not timed

    def _each(self) -> Iterable[Index]:
        return range(self._count) if self._count == 1 else self._fn.range(0, self._count)

    def _used(self) -> Iterable[Index]:
        return self._ws.each_of(self._states)

    def _is(self, k: Index, kind: str) -> Value:
        table = self._fn.table([float(x.kind == kind) for x in self._watches])
        result: Value = self._fn.vector(table.at(k).load()).ne(0.0)
        return result

    def _has(self, kind: str) -> bool:
        return any(x.kind == kind for x in self._watches)

    def at_point(self, t: Value, y: Vectors, lanes: Value, slack: Operand = 0.0) -> None:
        """At the start, after an event, or after a jump."""
        for i in self._used():
            self._point[i] = y[i]
        self._routine(t, self._point, self._ws.constants, self._out)
        for k in self._each():
            self._offer_peak(k, self._out[k], t, lanes)
            self.times.set(k, t, lanes & self._holds(k) & ~self.times[k].finite())
            self.values.set(k, self._out[k], lanes & (abs(self._when[k] - t) <= slack))

    def _holds(self, k: Index) -> Value:
        result: Value = self._out[self._count + k].ne(0.0)
        return result

    def _offer_peak(self, k: Index, value: Value, t: Value, lanes: Value) -> None:
        higher = lanes & self._is(k, "peak") & (value > self.values[k])
        self.values.set(k, value, higher)
        self.times.set(k, t, higher)

    def within(self, step: Step) -> None:
        dense = DenseOutput(self._stepper, step, self._used)
        if self._has("at"):
            self._at_given_times(dense)
        if self._flat:
            self.at_point(step.end, self._ws.y1, step.taken)
        elif self._has("peak") or self._has("first"):
            self._scan(dense)

    def _evaluate(self, dense: DenseOutput, time: Value) -> None:
        for i, value in dense.at(time):
            self._point[i] = value
        self._ws.look_back(time)
        self._routine(time, self._point, self._ws.constants, self._out)

    def _at_given_times(self, dense: DenseOutput) -> None:
        step = dense.step
        for k in self._each():
            due = step.taken & (self._when[k] > step.t) & (self._when[k] <= step.end)
            with self._fn.when(due.any()):
                self._evaluate(dense, self._fn.select(due, self._when[k], step.end))
                self.values.set(k, self._out[k], due)

    def _time(self, step: Step, point: Index) -> Value:
        share = self._fn.table(_SCAN).at(point).load()
        result: Value = step.end - (step.end - step.t) * (1.0 - share)
        return result

    def _scan(self, dense: DenseOutput) -> None:
        fn, step, count = self._fn, dense.step, self._count
        found = self._ws.vectors(2 * count * len(_SCAN))
        for point in fn.range(0, len(_SCAN)):
            self._evaluate(dense, self._time(step, point))
            for k in self._ws.each(2 * count):
                found[k * len(_SCAN) + point] = self._out[k]
        for k in self._each():
            values = [found[k * len(_SCAN) + j] for j in range(len(_SCAN))]
            times = [self._time(step, j) for j in range(len(_SCAN))]
            first = fn.variable(fn.vector(math.inf))  # a time at which the condition holds
            for j in range(1, len(_SCAN)):
                self._offer_peak(k, values[j], times[j], step.taken)
                holds = found[(count + k) * len(_SCAN) + j].ne(0.0)
                first.set(fn.least(times[j], first.get()), holds)
            waiting = step.taken & self._is(k, "first") & ~self.times[k].finite()
            self._refine_peak(dense, k, values, times, waiting, first)
            if self._has("first"):
                self._bisect(dense, k, first.get(), waiting & first.get().finite())

    def _refine_peak(
        self,
        dense: DenseOutput,
        k: Index,
        values: list[Value],
        times: list[Value],
        waiting: Value,
        first: Variable,
    ) -> None:
        fn = self._fn
        top, low, middle, high = fn.vector(-math.inf), times[0], times[1], times[2]
        for j in range(1, len(_SCAN) - 1):
            peak = (values[j] > values[j - 1]) & (values[j] >= values[j + 1]) & (values[j] > top)
            pairs = zip((values[j], *times[j - 1 : j + 2]), (top, low, middle, high), strict=True)
            top, low, middle, high = (fn.select(peak, new, old) for new, old in pairs)
        # A peak rises above the highest point of the scan by less than that is above the lowest.
        reach = 2.0 * top - reduce(fn.least, values)
        lanes = dense.step.taken & self._is(k, "peak") & (reach > self.values[k])
        lanes |= waiting & (reach >= 0.0)
        with fn.when(lanes.any()):
            a, x, b, best = (fn.variable(value) for value in (low, middle, high, top))
            for _ in fn.range(0, _SECTIONS):
                right = b.get() - x.get() > x.get() - a.get()
                trial = x.get() + (fn.select(right, b.get(), a.get()) - x.get()) * _GOLDEN
                self._evaluate(dense, trial)
                first.set(fn.least(trial, first.get()), lanes & self._holds(k))
                better = self._out[k] > best.get()
                a.set(fn.select(better, x.get(), trial), ~(right ^ better))
                b.set(fn.select(better, x.get(), trial), right ^ better)
                x.set(trial, better)
                best.set(self._out[k], better)
            self._offer_peak(k, best.get(), x.get(), lanes)

    def _bisect(self, dense: DenseOutput, k: Index, holding: Value, lanes: Value) -> None:
        fn, step = self._fn, dense.step
        with fn.when(lanes.any()):
            before, after = fn.variable(step.t), fn.variable(fn.select(lanes, holding, step.end))
            for _ in fn.range(0, _BISECTIONS):
                self._evaluate(dense, middle := (before.get() + after.get()) * 0.5)
                after.set(middle, self._holds(k))
                before.set(middle, ~self._holds(k))
            self.times.set(k, after.get(), lanes)
