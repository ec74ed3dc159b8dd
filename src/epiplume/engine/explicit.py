"""Steppers: how one step is taken. This module has their interface and the explicit ones."""

from abc import ABC, abstractmethod

from epiplume.engine.frame import Frame, combine
from epiplume.engine.ir import Index, Value
from epiplume.engine.tableaus import Tableau


class Stepper(ABC):
    """Traces one step of a method, from the frame's `y` and `f` to its `y1` and `f1`."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    @abstractmethod
    def attempt(self, t: Value, h: Value) -> None: ...

    def error(self, i: Index, h: Value) -> Value:
        """The estimate of a state's error in this step, for methods that have one."""
        raise NotImplementedError

    def bends(self, i: Index, h: Value) -> list[Value]:
        """A, B, C, as far as needed, of the path y + s (y1 - y + (1-s) (A + s (B + (1-s) C))).

        With none, the path within a step is a straight line.
        """
        return []

    def restart(self, lanes: Value) -> None:  # noqa: B027
        """Forget the past: these lanes are at the start or at a switch."""

    def accept(self, h: Value, lanes: Value | None) -> None:  # noqa: B027
        """The step is about to become the past, in these lanes or in all."""

    def hermite(self, i: Index, h: Value) -> list[Value]:
        frame = self.frame
        change = frame.y1[i] - frame.y[i]
        first = h * frame.f[i] - change
        return [first, change - h * frame.f1[i] - first]


class RungeKutta(Stepper):
    def __init__(self, frame: Frame, tableau: Tableau) -> None:
        super().__init__(frame)
        self.tableau = tableau
        self.slopes = [frame.f, *(frame.vectors() for _ in tableau.a), frame.f1]
        self.point = frame.vectors()

    def attempt(self, t: Value, h: Value) -> None:
        frame, tableau = self.frame, self.tableau
        rows = zip((*tableau.a, tableau.b), (*tableau.c[1:], 1.0), self.slopes[1:], strict=True)
        for weights, when, slope in rows:
            point = frame.y1 if slope is frame.f1 else self.point
            # The newest slope comes last and alone, so that the rest need not wait for it.
            newest = max(j for j, weight in enumerate(weights) if weight)
            earlier, last_step = weights[:newest], h * weights[newest]
            lead = next((weight for weight in earlier if weight), 0)
            lead_step = h * lead
            for i in frame.each():
                base = frame.y[i]
                if lead:
                    base += lead_step * combine([w / lead for w in earlier], self.slopes, i)
                point[i] = base + last_step * self.slopes[newest][i]
            frame.rates(t + h * when, point, slope)

    def error(self, i: Index, h: Value) -> Value:
        result: Value = h * combine(self.tableau.error, self.slopes, i)
        return result

    def bends(self, i: Index, h: Value) -> list[Value]:
        if self.tableau.order == 1:
            return []
        dense = self.tableau.dense
        return self.hermite(i, h) + ([h * combine(dense, self.slopes, i)] if dense else [])

    def stiffness(self, h: Value) -> Value:
        """(h times the largest eigenvalue) squared, from two stages at the same time."""
        frame, fn = self.frame, self.frame.fn
        rise, run = fn.variable(fn.vector(0.0)), fn.variable(fn.vector(0.0))
        for i in frame.each():
            df, dy = frame.f1[i] - self.slopes[-2][i], frame.y1[i] - self.point[i]
            rise.set(rise.get() + df * df)
            run.set(run.get() + dy * dy)
        result: Value = h * h * rise.get() / run.get()
        return result


class Central(Stepper):
    """y[i+1] = y[i-1] + 2 h f(y[i]), after one Euler step.

    It is written with the ratio of this step to the last. A ratio of 0 is the Euler step, 1 the
    scheme itself, and one in between keeps a shortened last step at second order.
    """

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self._before = frame.vectors()
        self._last_step = frame.fn.variable(frame.fn.vector(0.0))

    def restart(self, lanes: Value) -> None:
        self._last_step.set(float("inf"), lanes)
        self.frame.copy(self._before, self.frame.y, lanes)

    def attempt(self, t: Value, h: Value) -> None:
        frame, ratio = self.frame, h / self._last_step.get()
        back, reach = ratio * ratio, h + h * ratio
        for i in frame.each():
            frame.y1[i] = frame.y[i] + back * (self._before[i] - frame.y[i]) + reach * frame.f[i]
        frame.rates(t + h, frame.y1, frame.f1)

    def accept(self, h: Value, lanes: Value | None) -> None:
        self._last_step.set(h, lanes)
        self.frame.copy(self._before, self.frame.y, lanes)
