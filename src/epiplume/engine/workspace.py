"""What every part of a solver kernel shares: a block of members, one in each lane."""

from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum

from epiplume.engine.system import System
from epiplume.expr.graph import Node
from epiplume.jit.codegen import Routine
from epiplume.jit.ir import BOOL, F64, I64, Function, Index, Operand, Value, Variable, Vectors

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
    CHATTERING = 9  # a trigger fires ever sooner after its last time
    CASCADE = 10  # triggers set each other off without end
    SLIDING = 11  # a switch in a rate chatters; solved again without locating it
    NEGATIVE_DELAY = 12


class Workspace:
    """`y` and its rate `f` are the current point; a step proposes `y1` and `f1`."""

    def __init__(self, fn: Function, system: System) -> None:
        self.fn, self.system, self.size, self.args = fn, system, system.size, fn.args
        self.work = 0  # vectors used of the caller's workspace
        self.spare = system.first_lag + len(system.lags)  # a constant for a solver's use
        self.constants = self.vectors(self.spare + 1)
        self.key = fn.vector(0.0)  # of each member's random stream
        self.y, self.f, self.y1, self.f1 = (self.vectors() for _ in range(4))
        self.t, self.interval_end, self.status, self.steps = (
            fn.variable(fn.vector(0.0)) for _ in range(4)
        )
        self.running = fn.variable(fn.vector(True, BOOL))
        self.carried: list[Variable] = []  # what else a run needs to go on after a pause
        self._rates = Routine(fn, system.rates)
        # Fills in the constants that are earlier values of states, as they are at a time.
        self.look_back: Callable[[Value], None] = lambda t: None

    def vectors(self, length: int | None = None) -> Vectors:
        length = self.size if length is None else length
        on_stack = length <= _ON_STACK
        if (
            length > UNROLLED and length % 8 == 0
        ):  # the arrays would compete for the same cache sets
            length += 5
        if on_stack:
            return self.fn.vectors(length)
        self.work += length
        return self.fn.vectors_in("work", self.work - length)

    def each(self, length: int | None = None) -> Iterable[Index]:
        """The indices of the states, or of another array."""
        length = self.size if length is None else length
        limit = UNROLLED if length == self.size else _ON_STACK
        return range(length) if length <= limit else self.fn.range(0, length)

    def rates(self, t: Value, y: Vectors, out: Vectors) -> None:
        if self.system.driving_delays:
            self.look_back(t)
        self._rates(t, y, self.constants, out)

    def evaluate(self, expressions: Sequence[Node], t: Value) -> Vectors:
        """At the current states."""
        out = self.vectors(len(expressions))
        Routine(self.fn, expressions)(t, self.y, self.constants, out)
        return out

    def slack(self) -> Value:
        """Times closer than this are one time: they differ by rounding."""
        scale = self.fn.greatest(abs(self.t.get()), self.fn.least(self.args["grain"] * 0.1, 1.0))
        result: Value = scale * 1e-12
        return result

    def change(self, changes: Sequence[tuple[int, Node]], lanes: Value, counting: bool) -> None:
        """With `counting`, the states that flows change must be left with whole individuals."""
        counts = {i for flow in self.system.reactions for i, _ in flow.changes if counting}
        new = self.evaluate([value for _, value in changes], self.t.get())
        for k, (i, _) in enumerate(changes):
            self.stop(lanes & ~new[k].finite(), Status.NOT_FINITE)
            if i in counts:
                whole = self.fn.math("floor", new[k] + 0.5)
                self.stop(
                    lanes & ((abs(new[k] - whole) > ROUNDING) | (whole < 0.0)), Status.NOT_WHOLE
                )
                new[k] = whole
        for k, (i, _) in enumerate(changes):
            self.y.set(i, new[k], lanes & self.running.get())

    def each_of(self, states: Sequence[int]) -> Iterable[Index]:
        if len(states) <= UNROLLED:
            return states
        table = self.fn.table(states, I64)
        return (table.at(k).load(I64) for k in self.fn.range(0, len(states)))

    def copy(self, target: Vectors, source: Vectors, where: Value | None = None) -> None:
        for i in self.each():
            if where is None:
                target[i] = source[i]
            else:
                target.set(i, source[i], where)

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
