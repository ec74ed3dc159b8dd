"""The statements of the language, as parsed: names are not yet checked against each other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from epiplume.expr.graph import Node, walk
from epiplume.model.distributions import Distribution
from epiplume.model.source import Line, Word
from epiplume.model.time_axis import TimeAxis


@dataclass(frozen=True, kw_only=True)
class Statement:
    line: Line
    uses: tuple[Word, ...] = field(default=(), repr=False)  # the names in its expressions

    @property
    def key(self) -> tuple[Any, ...] | None:
        """What it defines. A model has one statement per key, and --set replaces by key."""
        return (type(self).__name__.lower(),)

    def mapped(self, change: Callable[[Node], Node]) -> Self:
        """With each of its expressions changed."""

        def visit(part: Any) -> Any:
            if isinstance(part, Node):
                return change(part)
            if isinstance(part, Distribution):
                return Distribution(
                    part.family, {key: change(x) for key, x in part.arguments.items()}
                )
            if isinstance(part, Measure):
                return Measure(*map(visit, part))
            return tuple(map(visit, part)) if isinstance(part, tuple) else part

        return replace(self, **{k: visit(x) for k, x in vars(self).items() if k != "uses"})

    def expressions(self) -> list[Node]:
        found: list[Node] = []
        parts = [part for key, part in vars(self).items() if key != "uses"]
        while parts:
            part = parts.pop()
            if isinstance(part, Node):
                found.append(part)
            elif isinstance(part, tuple | Distribution):
                parts.extend(part if isinstance(part, tuple) else part.arguments.values())
        return found


@dataclass(frozen=True)
class Title(Statement):
    text: str


@dataclass(frozen=True)
class Time(Statement):
    axis: TimeAxis


TableOptions = tuple[tuple[str, str | bool], ...]  # how to read a file: (option, value), as written


@dataclass(frozen=True)
class DataFile(Statement):
    path: str
    options: TableOptions

    @property
    def key(self) -> tuple[Any, ...] | None:
        return ("data", self.path, self.options)


@dataclass(frozen=True)
class Named(Statement):
    word: Word

    @property
    def name(self) -> str:
        return self.word.text

    @property
    def key(self) -> tuple[Any, ...] | None:
        return (type(self).__name__.lower(), self.name, *self.word.subscripts)


@dataclass(frozen=True)
class Valued(Named):
    """It has a value, a distribution or both."""

    value: Node | None
    distribution: Distribution | None

    @property
    def arguments(self) -> Mapping[str, Node]:
        return self.distribution.arguments if self.distribution else {}


@dataclass(frozen=True)
class Quantity(Valued):
    """A parameter or a definition."""

    label: str


@dataclass(frozen=True)
class Initial(Quantity):
    """A state, and where it starts."""

    stages: int = 1


@dataclass(frozen=True)
class Index(Named):
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Equation(Named):
    rate: Node


class Observation(Valued):
    """With no distribution, it is compared with the data by least squares."""

    @property
    def columns(self) -> list[str]:
        """The headings that it names in `column(...)`."""
        return [item.value for item in walk(self.expressions()) if item.op == "column"]


Side = tuple[tuple[float, Word], ...]  # how many of each state


@dataclass(frozen=True)
class Flow(Statement):
    word: Word | None
    sources: Side
    targets: Side
    rate: Node

    @property
    def key(self) -> tuple[Any, ...] | None:
        return ("flow", self.word.text) if self.word else None

    @property
    def changes(self) -> dict[str, float]:
        """What one event adds to each state that it changes."""
        net: dict[str, float] = {}
        for sign, side in (-1, self.sources), (1, self.targets):
            for amount, word in side:
                net[word.text] = net.get(word.text, 0) + sign * amount
        return {state: amount for state, amount in net.items() if amount}

    @property
    def is_simple(self) -> bool:
        """Whether it moves one person, from at most one state to at most one other."""
        return sorted(self.changes.values()) in ([-1], [1], [-1, 1])


@dataclass(frozen=True)
class Requirement(Statement):
    condition: Node

    @property
    def key(self) -> None:
        return None


Changes = tuple[tuple[Word, Node], ...]  # the new value of each state


class Sudden(Statement):
    """It changes states at an instant, which the expressions in `timing` decide."""

    changes: Changes

    @property
    def key(self) -> None:
        return None

    @property
    def timing(self) -> tuple[Node, ...]:
        raise NotImplementedError

    @property
    def parts(self) -> tuple[Node, ...]:
        return (*self.timing, *(value for _, value in self.changes))


@dataclass(frozen=True)
class Event(Sudden):
    """One that repeats has its first time in `times`."""

    times: tuple[Node, ...]
    changes: Changes
    last: Node | None = None
    every: Node | None = None

    @property
    def timing(self) -> tuple[Node, ...]:
        return (*self.times, *filter(None, (self.last, self.every)))


@dataclass(frozen=True)
class Trigger(Sudden):
    """A `when` line."""

    condition: Node
    priority: Node
    changes: Changes

    @property
    def timing(self) -> tuple[Node, ...]:
        return self.condition, self.priority


@dataclass(frozen=True)
class Outcome(Named):
    value: Node
    label: str


class Measure(NamedTuple):
    """One change of a scenario. If it `scales`, its value multiplies whatever else is in force."""

    word: Word
    value: Node
    start: Node | None
    end: Node | None
    scales: bool = False


@dataclass(frozen=True)
class Scenario(Named):
    measures: tuple[Measure, ...]
    label: str
