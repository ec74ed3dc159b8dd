"""The path within a step, for saving output, for peaks and crossings, and for looking back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from epiplume.engine.solvers.explicit import Stepper
from epiplume.jit.ir import Index, Value, Vectors


@dataclass(frozen=True)
class Step:
    """From `t`, `h` long, to `end`; `taken` is true in the lanes where it stands."""

    t: Value
    h: Value
    end: Value
    taken: Value
    uncut: Value | None = None  # where it would have ended, if an event may have cut it short


def interpolate(end: Value, change: Value, coefficients: Sequence[Value], left: Value) -> Value:
    """With the share `left` of the step to go. `change` is its start less its end.

    It is taken from the far end, so that the value at a step's end is that step's own.
    """
    gone = 1.0 - left
    if coefficients:
        inner = coefficients[-1]
        for k in reversed(range(len(coefficients) - 1)):
            inner = coefficients[k] + (left if k % 2 else gone) * inner
        change += gone * inner
    result: Value = end + left * change
    return result


def share_left(stepper: Stepper, step: Step) -> Callable[[Value], Value]:
    """From a time to the last argument of `interpolate`."""
    end = step.end if step.uncut is None else step.uncut
    per_step = 1.0 / (end - step.t)
    return lambda time: stepper.remaining(end.fn.least((end - time) * per_step, 1.0))


class DenseOutput:
    """Of the states that `wanted` runs through, in the step from `y` to `y1`."""

    def __init__(self, stepper: Stepper, step: Step, wanted: Callable[[], Iterable[Index]]) -> None:
        self._ws, self.stepper, self.step, self._wanted = stepper.ws, stepper, step, wanted
        self._coefficients: list[Vectors] = []
        for i in wanted():
            for k, value in enumerate(stepper.dense(i, step.h)):
                self._coefficients += [self._ws.vectors()] if k == len(self._coefficients) else []
                self._coefficients[k][i] = value
        self._left_at = share_left(stepper, step)

    def terms(self, i: Index) -> list[Value]:
        """The first arguments of `interpolate`, and then its coefficients."""
        ws = self._ws
        return [ws.y1[i], ws.y[i] - ws.y1[i], *(x[i] for x in self._coefficients)]

    def at(self, time: Value) -> Iterator[tuple[Index, Value]]:
        left = self._left_at(time)
        for i in self._wanted():
            end, change, *coefficients = self.terms(i)
            yield i, interpolate(end, change, coefficients, left)
