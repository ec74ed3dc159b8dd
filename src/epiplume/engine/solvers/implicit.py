"""The steppers that solve linear systems: Rosenbrock, backward Euler and modified Patankar."""

from collections.abc import Iterable

from epiplume.engine.solvers.explicit import Stepper
from epiplume.engine.solvers.tableaus import RosenbrockTableau
from epiplume.engine.system import state
from epiplume.engine.workspace import Status, Workspace, combine
from epiplume.expr.autodiff import derivative, jacobian
from epiplume.expr.graph import ONE, TIME, ZERO, Node, choose, node, number
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import BOOL, PTR, Function, Index, Value, Vectors

_UNROLLED = 5
_NEWTON_ROUNDS = 50


class Matrix:
    """A square matrix in each lane, factored in place by Gaussian elimination.

    There is no pivoting, which lanes cannot do together. The matrices here are the identity plus
    a multiple of the step, so a poor pivot shows as an error that a shorter step removes.
    """

    def __init__(self, ws: Workspace, spare_rows: int = 0) -> None:
        self.size, self._rows, self._fn = ws.size, ws.size + spare_rows, ws.fn
        self.cells = ws.vectors(self._rows * self.size)
        self._solver = ""

    def _span(self, start: Index, stop: Index, fn: Function | None = None) -> Iterable[Index]:
        if self.size <= _UNROLLED and isinstance(start, int) and isinstance(stop, int):
            return range(start, stop)
        return (fn or self._fn).range(start, stop)

    def clear(self) -> None:
        for i in self._span(0, self._rows * self.size):
            self.cells[i] = 0.0

    def add_to_diagonal(self, value: Value | float) -> None:
        for i in self._span(0, self.size):
            self.cells[i * (self.size + 1)] += value

    def factor(self) -> None:
        """Leaves L below the diagonal, U above it, and the inverse pivots on it.

        With a spare row, every column sums to 0, and a pivot is minus the sum of what is below
        it. That never subtracts like signs (Grassmann, Taksar and Heyman 1985).
        """
        fn, n, a = self._fn, self.size, self.cells
        for k in self._span(0, n):
            if self._rows > n:
                a[k * n + k] = 0.0
                for i in self._span(k + 1, self._rows):
                    a[k * n + k] -= a[i * n + k]
            a[k * n + k] = inverse = 1.0 / a[k * n + k]
            for i in self._span(k + 1, self._rows):
                a[i * n + k] = multiple = a[i * n + k] * inverse
                # Most entries of a large model's matrix are 0 in every lane.
                needed = multiple.ne(0.0).any() if n > _UNROLLED else fn.constant(True, BOOL)
                with fn.when(needed):
                    for j in self._span(k + 1, n):
                        a[i * n + j] -= multiple * a[k * n + j]

    def solve(self, x: Vectors) -> None:
        if self.size <= _UNROLLED:
            self._substitute(self._fn, self.cells, x)
            return
        if not self._solver:
            self._solver = "substitute"
            fn = self._fn.module.function(self._solver, cells=PTR, x=PTR)
            self._substitute(fn, Vectors(fn.args["cells"]), Vectors(fn.args["x"]))
        self._fn.run(self._solver, self.cells.address, x.address)

    def _substitute(self, fn: Function, a: Vectors, x: Vectors) -> None:
        n = self.size
        for k in self._span(0, n, fn):
            known = x[k]
            for i in self._span(k + 1, n, fn):
                x[i] -= a[i * n + k] * known
        for back in self._span(0, n, fn):
            k = n - 1 - back
            x[k] = known = x[k] * a[k * n + k]
            for i in self._span(0, k, fn):
                x[i] -= a[i * n + k] * known


def _tamed(slope: Node) -> Node:
    """The slope of sqrt(x) at 0 is infinite. Going without it costs accuracy for one step only."""
    return choose(node("lt", node("abs", slope), number(1e300)), slope, ZERO)


class _Linearised(Stepper):
    def __init__(self, ws: Workspace) -> None:
        super().__init__(ws)
        self.matrix = Matrix(ws)
        partials = jacobian(ws.system.rates, [state(i) for i in range(ws.size)])
        entries = {i * ws.size + j: _tamed(-slope) for (i, j), slope in partials.items()}
        self._minus_jacobian = Routine(ws.fn, entries)

    def factor(self, t: Value, y: Vectors, diagonal: Value) -> None:
        """Factor diagonal * I - J."""
        self.matrix.clear()
        self._minus_jacobian(t, y, self.ws.constants, self.matrix.cells)
        self.matrix.add_to_diagonal(diagonal)
        self.matrix.factor()


class Rosenbrock(_Linearised):
    def __init__(self, ws: Workspace, tableau: RosenbrockTableau) -> None:
        super().__init__(ws)
        self._tableau = tableau
        self._stages = [ws.vectors() for _ in tableau.a]
        self._point, self._drift = ws.vectors(), ws.vectors()
        drifts = derivative(ws.system.rates, {TIME: ONE})
        self._forced = any(x is not ZERO for x in drifts) or bool(ws.system.driving_delays)
        self._time_derivative = Routine(ws.fn, [_tamed(drift) for drift in drifts])

    def attempt(self, t: Value, h: Value) -> None:
        ws, fn, tableau, stages = self.ws, self.ws.fn, self._tableau, self._stages
        per_step = 1.0 / h
        if ws.system.driving_delays:
            ws.look_back(t)
        self.factor(t, ws.y, per_step * (1 / tableau.gamma))
        if ws.system.driving_delays:  # the past is no formula, so its slope is a difference
            ws.rates(later := t + h * 1e-6, ws.y, self._drift)
            for i in ws.each():
                self._drift[i] = (self._drift[i] - ws.f[i]) / fn.greatest(later - t, h * 1e-7)
        elif self._forced:
            self._time_derivative(t, ws.y, ws.constants, self._drift)
        for s, stage in enumerate(stages):
            if s:
                for i in ws.each():
                    self._point[i] = ws.y[i] + combine(tableau.a[s], stages, i)
                ws.rates(t + h * tableau.times[s], self._point, stage)
            for i in ws.each():
                side = stage[i] + per_step * combine(tableau.c[s], stages, i) if s else ws.f[i]
                if self._forced and tableau.d[s]:
                    side += h * tableau.d[s] * self._drift[i]
                stage[i] = side
            self.matrix.solve(stage)
        for i in ws.each():
            ws.y1[i] = self._point[i] + stages[-1][i]
        ws.rates(t + h, ws.y1, ws.f1)

    def error(self, i: Index, h: Value) -> Value:
        return self._stages[-1][i]

    def dense(self, i: Index, h: Value) -> list[Value]:
        return [combine(row, self._stages, i) for row in self._tableau.dense]


class BackwardEuler(_Linearised):
    """y1 = y + h f(y1), by Newton's method. A lane that has converged is left as it is."""

    def attempt(self, t: Value, h: Value) -> None:
        ws, fn = self.ws, self.ws.fn
        change, per_step = ws.vectors(), 1.0 / h
        unsettled = fn.variable(ws.running.get())
        ws.copy(ws.y1, ws.y)
        for round_ in fn.range(0, _NEWTON_ROUNDS + 1):
            ws.rates(t + h, ws.y1, ws.f1)
            fn.leave_if(~unsettled.get().any() | round_.eq(_NEWTON_ROUNDS))
            self.factor(t + h, ws.y1, per_step)
            for i in ws.each():
                change[i] = ws.f1[i] - (ws.y1[i] - ws.y[i]) * per_step
            self.matrix.solve(change)
            moving = fn.variable(fn.vector(False, BOOL))
            for i in ws.each():
                ws.y1.set(i, ws.y1[i] + change[i], unsettled.get())
                allowed = abs(ws.y1[i]) * 1e-9 + ws.args["atol"] * 1e-3
                moving.set(moving.get() | (abs(change[i]) > allowed))
            unsettled.set(unsettled.get() & moving.get())
        ws.stop(unsettled.get(), Status.NO_CONVERGENCE)


class Patankar(Stepper):
    """The modified Patankar-Euler scheme (Burchard, Deleersnijder and Meister 2003).

    Each flow is scaled by new / old of the state that it leaves. The step is then linear with an
    M-matrix, so states stay positive and what leaves one arrives in another, whatever the step.
    """

    def __init__(self, ws: Workspace) -> None:
        super().__init__(ws)
        n = ws.size
        self._matrix = Matrix(ws, spare_rows=1)  # the last row is the world outside
        cells: dict[int, Node] = {}
        entering: dict[int, Node] = dict.fromkeys(range(n), ZERO)
        counted: dict[int, Node] = {}
        for flow in ws.system.reactions:
            # A negative rate is a flow the other way.
            for sign, source, target in (
                (1, flow.source, flow.target),
                (-1, flow.target, flow.source),
            ):
                rate = node("max", flow.rate * sign, ZERO)
                if source is not None:
                    rate = rate / node("max", state(source), number(1e-200))
                    cell = (n if target is None else target) * n + source
                    cells[cell] = cells.get(cell, ZERO) - rate
                elif target is not None:
                    entering[target] = entering[target] + rate
                if flow.counter is not None:
                    counted[2 * flow.counter + (sign < 0)] = rate
        self._cells, self._entering = Routine(ws.fn, cells), Routine(ws.fn, entering)
        self._counted = Routine(ws.fn, counted)

    def attempt(self, t: Value, h: Value) -> None:
        ws, matrix, per_step = self.ws, self._matrix, 1.0 / h
        if ws.system.driving_delays:
            ws.look_back(t)
        matrix.clear()
        self._cells(t, ws.y, ws.constants, matrix.cells)
        self._entering(t, ws.y, ws.constants, ws.y1)
        for i in ws.each():
            matrix.cells[ws.size**2 + i] -= per_step
            ws.y1[i] += ws.y[i] * per_step
        matrix.factor()
        matrix.solve(ws.y1)
        self._count(t, h)
        for i in ws.system.integrals:
            ws.y1[i] = ws.y[i] + h * ws.f[i]
        ws.rates(t + h, ws.y1, ws.f1)

    def _count(self, t: Value, h: Value) -> None:
        """Counters take the scaled flows too, so that they match what really moved."""
        ws = self.ws
        rates = ws.vectors(2 * ws.size)
        self._counted(t, ws.y, ws.constants, rates)
        for flow in ws.system.reactions:
            if (i := flow.counter) is not None:
                forth = rates[2 * i] * (1.0 if flow.source is None else ws.y1[flow.source])
                back = rates[2 * i + 1] * (1.0 if flow.target is None else ws.y1[flow.target])
                ws.y1[i] = ws.y[i] + h * (forth - back)
