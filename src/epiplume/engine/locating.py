"""The first time in a step at which a comparison of the states changes, from its dense output.

A step is scanned at five points. Where a parabola through them comes near a threshold, the scan
zooms in on its tip, so that a path which only just crosses is not missed.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial, reduce

from epiplume.engine.dense_output import DenseOutput, Step
from epiplume.engine.solvers.explicit import Stepper
from epiplume.engine.solvers.stochastic import Gillespie, StochasticStepper
from epiplume.engine.system import constant, state
from epiplume.engine.workspace import Workspace
from epiplume.expr import graph
from epiplume.expr.evaluate import bounds
from epiplume.expr.graph import TIME, Node, node
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import BOOL, F64, I64, Index, Value, Vectors

_POINTS, _ZOOMS, _ITERATIONS = 5, 4, 100
_PATIENCE = 8  # passes


def _margin(test: Node) -> Node:
    """Above 0 where an inequality holds."""
    return node("sub", *(test.args[::-1] if test.op in ("lt", "le") else test.args))


def _undecided(ws: Workspace, states: Sequence[int]) -> list[Node]:
    """Whether a test may change, with the states and t anywhere within ranges.

    The lower ends are in the places of the states, and the upper ends follow them.
    """
    ranges = {state(i): (state(i), state(ws.size + i)) for i in states}
    found = bounds(ws.system.tests, ranges | {TIME: (TIME, state(2 * ws.size))})
    held = (constant(k) for k in range(ws.system.first_test, ws.system.first_lag))
    changes = (node("ne", end, x) for ends, x in zip(found, held, strict=True) for end in ends)
    return [reduce(partial(node, "or"), changes)]


class Locator:
    def __init__(self, ws: Workspace, stepper: Stepper, can_wait: bool) -> None:
        self._patience = _PATIENCE * can_wait
        self._ws, self._fn, self._stepper, tests = ws, ws.fn, stepper, ws.system.tests
        self._count, nodes = len(tests), graph.walk(tests)
        self._states = sorted(x.value for x in nodes if x.op == "state")
        self._routine = Routine(ws.fn, [*map(_margin, tests), *tests])
        self._point, self._out = ws.vectors(), ws.vectors(2 * len(tests))
        self._ranges = None if ws.system.lags else Routine(ws.fn, _undecided(ws, self._states))
        self._waited = ws.fn.variable(0, I64)
        self._before, self._after = (ws.fn.variable(ws.fn.vector(math.inf)) for _ in range(2))
        # A stochastic path changes where a step ends. Only Gillespie's steps can be cut short.
        timed = TIME in nodes or bool(ws.system.lags)
        self.scans = not isinstance(stepper, StochasticStepper) or (
            timed and isinstance(stepper, Gillespie)
        )

    def _each(self) -> Iterable[Index]:
        return range(self._count) if self._count <= 4 else self._fn.range(0, self._count)

    def _changed(self, time: Value, y: Vectors) -> Value:
        """Also leaves in `_out` the margins, signed so that they are above 0 before a change."""
        ws, fn, changed = self._ws, self._fn, self._fn.variable(self._fn.vector(False, BOOL))
        ws.look_back(time)
        self._routine(time, y, ws.constants, self._out)
        for k in self._each():
            held = ws.constants[ws.system.first_test + k]
            self._out[k] = fn.select(held > 0.0, self._out[k], -self._out[k])
            changed.set(changed.get() | self._out[self._count + k].ne(held))
        return changed.get()

    def _at(self, dense: DenseOutput, time: Value) -> Value:
        for i, value in dense.at(time):
            self._point[i] = value
        return self._changed(time, self._point)

    def cut(self, step: Step) -> tuple[Step, Value]:
        """The step up to the first change, and the lanes that have one.

        Finding a change and starting afresh cost several steps, however many lanes do it. So a lane
        that has one takes the same step again for a while, in case the others get one too.
        """
        fn, before, after = self._fn, self._before, self._after
        if not self.scans:
            return step, step.taken & self._changed(step.end, self._ws.y1)
        dense = DenseOutput(self._stepper, step, partial(self._ws.each_of, self._states))
        with fn.when((near := self._near(dense) & ~after.get().finite()).any()):
            for variable, time in zip((before, after), self._bracket(dense, near), strict=True):
                variable.set(time, near)
        found, end = step.taken & after.get().finite(), fn.variable(step.end)
        others = (self._ws.running.get() & ~found).any()
        waits = found.any() & others & (self._waited.get() < self._patience)
        self._waited.set(fn.select(waits, self._waited.get() + 1, 0))
        with fn.when((due := found & ~waits).any()):
            end.set(
                self._root(dense, before.get(), fn.select(due, after.get(), step.end), due), due
            )
            after.set(math.inf)
        return Step(step.t, step.h, end.get(), step.taken & ~(found & waits), step.end), due

    def _near(self, dense: DenseOutput) -> Value:
        """The path strays from its chord by a quarter of its coefficients at most."""
        ws, fn, step = self._ws, self._fn, dense.step
        if not self._ranges:
            return step.taken
        ends, out = ws.vectors(2 * ws.size + 1), ws.vectors(1)
        for i in ws.each_of(self._states):
            reach = sum(map(abs, dense.terms(i)[2:]), start=fn.vector(0.0)) * 0.25
            ends[i] = fn.least(ws.y[i], ws.y1[i]) - reach
            ends[ws.size + i] = fn.greatest(ws.y[i], ws.y1[i]) + reach
        ends[2 * ws.size] = step.end
        self._ranges(step.t, ends, ws.constants, out)
        result: Value = step.taken & out[0].ne(0.0)
        return result

    def _bracket(self, dense: DenseOutput, lanes: Value) -> tuple[Value, Value]:
        """A time before the change and one after it, which is infinite if there is none."""
        fn, step = self._fn, dense.step
        low, high, looking = fn.variable(step.t), fn.variable(step.end), fn.variable(lanes)
        before, after = fn.variable(step.t), fn.variable(fn.vector(math.inf))
        margins = self._ws.vectors(_POINTS * self._count)
        for _ in fn.range(0, _ZOOMS):
            gap = (high.get() - low.get()) * (1 / (_POINTS - 1))
            before.set(step.t, looking.get())
            for j in fn.range(0, _POINTS) if self._ws.system.lags else range(_POINTS):
                left = _POINTS - 1 - j
                time = high.get() - gap * (left.to(F64) if isinstance(left, Value) else float(left))
                changed = self._at(dense, time) & (time > step.t + gap * 1e-6)
                after.set(time, looking.get() & changed)
                looking.set(looking.get() & ~changed)
                before.set(time, looking.get())
                for k in self._each():
                    margins[k * _POINTS + j] = self._out[k]
            tip = fn.greatest(low.get() + gap * self._tip(margins), step.t)
            looking.set(looking.get() & (tip > step.t) & (tip < step.end))
            fn.leave_if(~looking.get().any())
            reach = fn.least(fn.least(tip - step.t, step.end - tip), gap * 0.25)
            low.set(tip - reach)
            high.set(tip + reach)
        return before.get(), after.get()

    def _tip(self, margins: Vectors) -> Value:
        """Where, in gaps, a parabola through three points comes near 0; infinite if none does."""
        fn, found = self._fn, self._fn.variable(self._fn.vector(math.inf))
        for k in self._each():
            for j in 1, 3:
                left, middle, right = (margins[k * _POINTS + j + i] for i in (-1, 0, 1))
                bend, fall = left + right - middle * 2.0, (left - right) * 0.5
                near = (abs(fall) < bend * 1.1) & (bend * (middle - bend * 0.1) < fall * fall * 0.5)
                with fn.when(near.any()):
                    found.set(fn.least(fall / bend + float(j), found.get()), near)
        return found.get()

    def _root(self, dense: DenseOutput, before: Value, after: Value, lanes: Value) -> Value:
        """The Illinois method, or bisection if that is slow. It ends just past the change."""
        fn, ws = self._fn, self._ws
        a, b, weight, side = (
            fn.variable(x) for x in (before, after, fn.vector(1.0), fn.vector(0.0))
        )
        at_a, at_b = ws.vectors(self._count), ws.vectors(self._count)
        tolerance = (abs(after) + dense.step.h) * 2e-15
        for n in fn.range(0, _ITERATIONS):  # the first two rounds give the margins at the ends
            going = lanes & ((b.get() - a.get() > tolerance * 2.0) | (n < 2))
            fn.leave_if(~going.any())
            share = fn.variable(fn.vector(0.0))  # of the bracket, from its end
            for k in self._each():
                own = at_b[k] / (at_b[k] - weight.get() * at_a[k])
                share.set(fn.greatest(own, share.get()), (at_b[k] <= 0.0) & (own <= 1.0))
            share.set(0.5, (n > 10) & (n & 3).ne(0))
            time = b.get() - (b.get() - a.get()) * share.get()
            time = fn.least(fn.greatest(time, a.get() + tolerance), b.get() - tolerance)
            time = fn.select(n < 2, fn.select(n < 1, before, after), time)
            changed = (self._at(dense, time) & (n > 1)) | n.eq(1)
            for ends, end, own in (at_b, b, changed), (at_a, a, ~changed):
                end.set(time, going & own)
                for k in self._each():
                    ends.set(k, self._out[k], own)
            now = fn.select(changed, 1.0, -1.0)
            stuck = fn.select(changed, weight.get() * 0.5, weight.get() * 2.0)
            weight.set(fn.select(now.eq(side.get()) & (n > 2), stuck, 1.0))
            side.set(now)
        return b.get()

    def move_to_the_end(self, step: Step, lanes: Value) -> None:
        """Of a step that was cut short, once nothing needs its dense output any more."""
        ws = self._ws
        if self.scans:
            with self._fn.when(lanes.any()):
                for i, value in DenseOutput(self._stepper, step, ws.each).at(step.end):
                    ws.y1.set(i, value, lanes)
