"""Steppers: how one step is taken. This module has their interface and the explicit ones."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import chain, pairwise
from operator import add

from epiplume.engine.solvers.tableaus import Tableau
from epiplume.engine.workspace import UNROLLED, Workspace, combine
from epiplume.expr.graph import walk
from epiplume.jit.ir import Index, Value, Vectors

_LEAST_GAP = 4  # unused states that are worth ending a loop for


class Stepper(ABC):
    """Traces one step of a method, from the workspace's `y` and `f` to its `y1` and `f1`."""

    def __init__(self, ws: Workspace) -> None:
        self.ws = ws

    @abstractmethod
    def attempt(self, t: Value, h: Value) -> None: ...

    def error(self, i: Index, h: Value) -> Value:
        """The estimate of a state's error in this step, for methods that have one."""
        raise NotImplementedError

    def dense(self, i: Index, h: Value) -> list[Value]:
        """A, B, C, as far as needed, of the path y + s (y1 - y + (1-s) (A + s (B + (1-s) C))).

        With none, the path within a step is a straight line.
        """
        return []

    def remaining(self, share: Value) -> Value:
        """How much of the step's change is still to come, with this share of its time left."""
        return share

    def restart(self, lanes: Value) -> None:  # noqa: B027
        """Forget the past: these lanes are at the start or at a switch."""

    def accept(self, h: Value, lanes: Value | None) -> None:  # noqa: B027
        """The step is about to become the past, in these lanes or in all."""

    def hermite(self, i: Index, h: Value) -> list[Value]:
        ws = self.ws
        change = ws.y1[i] - ws.y[i]
        first = h * ws.f[i] - change
        return [first, change - h * ws.f1[i] - first]


class RungeKutta(Stepper):
    def __init__(self, ws: Workspace, tableau: Tableau) -> None:
        super().__init__(ws)
        self.tableau = tableau
        self.slopes = [ws.f, *(ws.vectors() for _ in tableau.a), ws.f1]
        self.point = ws.vectors()

    def attempt(self, t: Value, h: Value) -> None:
        ws, tableau = self.ws, self.tableau
        rows = zip((*tableau.a, tableau.b), (*tableau.c[1:], 1.0), self.slopes[1:], strict=True)
        for weights, when, slope in rows:
            point = ws.y1 if slope is ws.f1 else self.point
            self._advance(point, h, weights)
            ws.rates(t + h * when, point, slope)

    def _staged(self) -> Iterable[Index]:
        """The states that `point` has."""
        return self.ws.each()

    def _advance(self, point: Vectors, h: Value, weights: Sequence[float]) -> None:
        """y + h * sum(weight * slope), with as few multiplications as the weights allow."""
        groups: dict[float, list[Vectors]] = {}
        for weight, slope in zip(weights, self.slopes, strict=False):
            if weight:
                groups[weight] = [*groups.pop(weight, []), slope]
        # The newest slope is added last, so that the rest need not wait for it.
        *earlier, newest = groups
        steps = [h * weight for weight in (*earlier[:1], newest)]
        for i in self.ws.each():
            sums = {w: combine([1] * len(slopes), slopes, i) for w, slopes in groups.items()}
            base = self.ws.y[i]
            if earlier:
                rest = (sums[weight] * (weight / earlier[0]) for weight in earlier[1:])
                base += steps[0] * sum(rest, start=sums[earlier[0]])
            point[i] = base + steps[-1] * sums[newest]

    def error(self, i: Index, h: Value) -> Value:
        result: Value = h * combine(self.tableau.error, self.slopes, i)
        return result

    def dense(self, i: Index, h: Value) -> list[Value]:
        if self.tableau.order == 1:
            return []
        dense = self.tableau.dense
        return self.hermite(i, h) + ([h * combine(dense, self.slopes, i)] if dense else [])

    def stiffness(self, h: Value) -> Value:
        """(h times the largest eigenvalue) squared, from two stages at the same time."""
        ws, fn = self.ws, self.ws.fn
        rise, run = fn.variable(fn.vector(0.0)), fn.variable(fn.vector(0.0))
        for i in self._staged():
            df, dy = ws.f1[i] - self.slopes[-2][i], ws.y1[i] - self.point[i]
            rise.set(rise.get() + df * df)
            run.set(run.get() + dy * dy)
        result: Value = h * h * rise.get() / run.get()
        return result


class LoopedRungeKutta(RungeKutta):
    """For states that are in memory, where the time goes on loads and stores.

    The weights are scaled once in a step, and stay in registers. Stages leave out the states
    that no rate uses, such as the recovered.
    """

    def __init__(self, ws: Workspace, tableau: Tableau) -> None:
        super().__init__(ws, tableau)
        self._errors = ws.vectors()  # but for the last slope's part
        used = sorted(x.value for x in walk(ws.system.rates) if x.op == "state")
        gaps = [(a + 1, b) for a, b in pairwise([-1, *used, ws.size]) if b - a > _LEAST_GAP]
        edges = [0, *chain(*sorted(sorted(gaps, key=lambda x: x[0] - x[1])[:2])), ws.size]
        self._runs = [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]

    def _staged(self) -> Iterable[Index]:
        return (i for start, stop in self._runs for i in self.ws.fn.range(start, stop))

    def _advance(self, point: Vectors, h: Value, weights: Sequence[float]) -> None:
        ws, last = self.ws, point is self.ws.y1
        steps = self._scaled(h, weights)
        errors = self._scaled(h, self.tableau.error[: len(self.slopes) - 1]) if last else {}
        for i in ws.each() if last else self._staged():
            slopes = {k: self.slopes[k][i] for k in {*steps, *errors}}
            point[i] = ws.y[i] + reduce(add, (x * slopes[k] for k, x in steps.items()))
            if errors:
                self._errors[i] = reduce(add, (x * slopes[k] for k, x in errors.items()))

    def _scaled(self, h: Value, weights: Sequence[float]) -> dict[int, Value]:
        return {k: h * weight for k, weight in enumerate(weights) if weight}

    def error(self, i: Index, h: Value) -> Value:
        rest = self.tableau.error[len(self.slopes) - 1 :]
        result: Value = self._errors[i] + self.ws.f1[i] * (h * rest[0]) if rest else self._errors[i]
        return result


def runge_kutta(ws: Workspace, tableau: Tableau) -> RungeKutta:
    return (RungeKutta if ws.size <= UNROLLED else LoopedRungeKutta)(ws, tableau)


class Central(Stepper):
    """y[i+1] = y[i-1] + 2 h f(y[i]), after one Euler step.

    It is written with the ratio of this step to the last. A ratio of 0 is the Euler step, 1 the
    scheme itself, and one in between keeps a shortened last step at second order.
    """

    def __init__(self, ws: Workspace) -> None:
        super().__init__(ws)
        self._before = ws.vectors()
        self._last_step = ws.fn.variable(ws.fn.vector(0.0))

    def restart(self, lanes: Value) -> None:
        self._last_step.set(float("inf"), lanes)
        self.ws.copy(self._before, self.ws.y, lanes)

    def attempt(self, t: Value, h: Value) -> None:
        ws, ratio = self.ws, h / self._last_step.get()
        back, reach = ratio * ratio, h + h * ratio
        for i in ws.each():
            ws.y1[i] = ws.y[i] + back * (self._before[i] - ws.y[i]) + reach * ws.f[i]
        ws.rates(t + h, ws.y1, ws.f1)

    def accept(self, h: Value, lanes: Value | None) -> None:
        self._last_step.set(h, lanes)
        self.ws.copy(self._before, self.ws.y, lanes)
