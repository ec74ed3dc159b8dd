"""What every part of a solver kernel shares: a block of members, one in each lane."""

from collections.abc import Iterable, Sequence
from enum import IntEnum

from epiplume.engine.lowering import System
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import BOOL, F64, Function, Index, Operand, Value, Variable, Vectors

# Up to this many states, loops over them are unrolled and the states live in registers.
UNROLLED = 12
_ON_STACK = 64
# A count this near a whole number is that number: in floats, 0.7 * 90000 is not 63000.
ROUNDING = 1e-6


class Status(IntEnum):
    OK = 0
    NOT_FINITE = 1
    STEP_TOO_SMALL = 2
    TOO_MANY_STEPS = 3
    STIFF = 4  # handed on to the stiff solver; no member ends with this
    NO_CONVERGENCE = 5
    NEGATIVE_RATE = 6
    NOT_WHOLE = 7
    HISTORY_FULL = 8  # solved again with more room


class Workspace:
    """`y` and its rate `f` are the current point; a step proposes `y1` and `f1`."""

    def __init__(self, fn: Function, system: System) -> None:
        self.fn, self.system, self.size, self.args = fn, system, system.size, fn.args
        self.work = 0  # vectors used of the caller's workspace
        self.spare = system.hoisted + len(
            system.discontinuities.terms
        )  # a constant for a solver's use
        self.constants = self.vectors(self.spare + 1)
        self.key = fn.vector(0.0)  # of each member's random stream
        self.y, self.f, self.y1, self.f1 = (self.vectors() for _ in range(4))
        self.t, self.interval_end, self.status, self.steps = (
            fn.variable(fn.vector(0.0)) for _ in range(4)
        )
        self.running = fn.variable(fn.vector(True, BOOL))
        self.carried: list[Variable] = []  # what else a run needs to go on after a pause
        self._rates = Routine(fn, system.rates)

    def vectors(self, length: int | None = None) -> Vectors:
        length = self.size if length is None else length
        if length <= _ON_STACK:
            return self.fn.vectors(length)
        self.work += length
        return self.fn.vectors_in("work", self.work - length)

    def each(self, length: int | None = None) -> Iterable[Index]:
        """The indices of the states, or of another array."""
        length = self.size if length is None else length
        limit = UNROLLED if length == self.size else _ON_STACK
        return range(length) if length <= limit else self.fn.range(0, length)

    def rates(self, t: Value, y: Vectors, out: Vectors) -> None:
        self._rates(t, y, self.constants, out)

    def copy(self, target: Vectors, source: Vectors, where: Value | None = None) -> None:
        for i in self.each():
            target[i] = source[i] if where is None else self.fn.select(where, source[i], target[i])

    def all_finite(self, *arrays: Vectors) -> Value:
        zero = self.fn.variable(self.fn.vector(0.0))
        for i in self.each():
            for array in arrays:
                zero.set(zero.get() + array[i] * 0.0)
        result: Value = zero.get().eq(0.0)
        return result

    def stop(self, lanes: Value, status: Operand) -> None:
        """End the running members among `lanes`."""
        lanes = lanes & self.running.get()
        self.status.set(self.fn.lift(status, F64), lanes)
        self.running.set(self.running.get() & ~lanes)


def combine(weights: Sequence[float], arrays: Sequence[Vectors], i: Index) -> Value:
    """The weighted sum of the arrays' i-th entries; the weights may run out first."""
    terms = [(weight, array[i]) for weight, array in zip(weights, arrays, strict=False) if weight]
    result: Value = terms[0][1] if terms[0][0] == 1 else terms[0][1] * terms[0][0]
    for weight, value in terms[1:]:
        result = result + (value if weight == 1 else value * weight)
    return result
