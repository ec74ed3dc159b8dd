"""Steppers: how one step is taken. This module has their interface and the explicit ones."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from epiplume.engine.solvers.tableaus import Tableau
from epiplume.engine.workspace import Workspace, combine
from epiplume.jit.ir import Index, Value, Vectors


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
        for i in ws.each():
            df, dy = ws.f1[i] - self.slopes[-2][i], ws.y1[i] - self.point[i]
            rise.set(rise.get() + df * df)
            run.set(run.get() + dy * dy)
        result: Value = h * h * rise.get() / run.get()
        return result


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
