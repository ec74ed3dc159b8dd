"""A model as the compiler wants it: numbered states and constants, and no names or values.

So a new value, prior or tolerance finds the same kernel.
"""

import math
from dataclasses import dataclass

from epiplume.engine.discontinuities import Discontinuities
from epiplume.expr.graph import ZERO, Node, node, number

_NO_TIME = number(-math.inf)


@dataclass(frozen=True)
class TimedEvent:
    """Its `time` may depend on t: one that repeats gives its latest time, or its next."""

    time: Node
    changes: tuple[tuple[int, Node], ...]


@dataclass(frozen=True)
class Trigger:
    condition: Node
    priority: Node
    changes: tuple[tuple[int, Node], ...]


@dataclass(frozen=True)
class Reaction:
    """A flow: what it adds to each state. `counter` is the state that adds the flow up."""

    changes: tuple[tuple[int, float], ...]
    counter: int | None
    rate: Node

    @property
    def source(self) -> int | None:
        """None is the world outside."""
        return next((i for i, amount in self.changes if amount < 0), None)

    @property
    def target(self) -> int | None:
        return next((i for i, amount in self.changes if amount > 0), None)

    @property
    def effects(self) -> tuple[tuple[int, float], ...]:
        return self.changes if self.counter is None else (*self.changes, (self.counter, 1.0))


@dataclass(frozen=True)
class Watch:
    """The `peak` of a value, when a condition `first` holds, or the value `at` a time.

    For `first`, the value is a margin, which is near 0 where the condition is about to change.
    """

    kind: str
    value: Node
    condition: Node = ZERO
    time: Node = _NO_TIME

    @property
    def parts(self) -> tuple[Node, Node, Node]:
        return self.value, self.condition, self.time


@dataclass(frozen=True)
class System:
    """The array of constants has those hoisted, the terms of `discontinuities`, the values of
    `tests`, the values of `lags`, and a spare one.
    """

    rates: tuple[Node, ...]
    hoisted: int
    reactions: tuple[Reaction, ...]
    events: tuple[TimedEvent, ...]
    discontinuities: Discontinuities
    watches: tuple[Watch, ...] = ()
    triggers: tuple[Trigger, ...] = ()
    # Comparisons of moving states. The solver stops where one changes. The first `switches` of
    # them are in the rates, and the others in the conditions of triggers.
    tests: tuple[Node, ...] = ()
    switches: int = 0
    delays: tuple[Node, ...] = ()
    lags: tuple[tuple[int, int], ...] = ()  # a state and a delay, in the order of the delays
    driving_delays: tuple[int, ...] = ()  # those that the rates use
    saves_lags: bool = False  # whether they are written out, as if they were further states
    integrals: tuple[int, ...] = ()  # states that add up a value, and are no part of any flow
    key: int | None = None  # the constant that has the random key, if that changes in time

    @property
    def size(self) -> int:
        return len(self.rates)

    @property
    def width(self) -> int:
        """Values that are saved at each output time."""
        return self.size + len(self.lags) * self.saves_lags

    @property
    def first_test(self) -> int:
        return self.hoisted + len(self.discontinuities.terms)

    @property
    def first_lag(self) -> int:
        return self.first_test + len(self.tests)

    @property
    def reacting(self) -> int:
        """How many things can fire: the triggers, and then the switches."""
        return len(self.triggers) + self.switches

    @property
    def discontinuous(self) -> bool:
        return bool(
            self.events or self.discontinuities.terms or self.reacting or self.driving_delays
        )


def state(index: int) -> Node:
    return node("state", value=index)


def constant(index: int) -> Node:
    return node("constant", value=index)
