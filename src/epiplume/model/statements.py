"""The statements of the language, as parsed: names are not yet checked against each other."""

from dataclasses import dataclass, field
from typing import Any

from epiplume.model.clock import Clock
from epiplume.model.distributions import Law
from epiplume.model.expr import Node
from epiplume.model.source import Line, Word


@dataclass(frozen=True, kw_only=True)
class Statement:
    line: Line
    uses: tuple[Word, ...] = field(default=(), repr=False)  # the names in its expressions

    @property
    def key(self) -> tuple[Any, ...] | None:
        """What it defines. A model has one statement per key, and --set replaces by key."""
        return (type(self).__name__.lower(),)


@dataclass(frozen=True)
class Title(Statement):
    text: str


@dataclass(frozen=True)
class Time(Statement):
    clock: Clock


@dataclass(frozen=True)
class DataFile(Statement):
    path: str


@dataclass(frozen=True)
class Named(Statement):
    word: Word

    @property
    def name(self) -> str:
        return self.word.text

    @property
    def key(self) -> tuple[Any, ...] | None:
        return (type(self).__name__.lower(), self.name)


@dataclass(frozen=True)
class Quantity(Named):
    """A parameter or a definition. It has a value, a law or both."""

    value: Node | None
    law: Law | None
    label: str


@dataclass(frozen=True)
class Initial(Quantity):
    """A state, and where it starts."""


@dataclass(frozen=True)
class Equation(Named):
    rate: Node


@dataclass(frozen=True)
class Observation(Named):
    """With no law, it is compared with the data by least squares."""

    value: Node | None
    law: Law | None


@dataclass(frozen=True)
class Flow(Statement):
    word: Word | None
    source: Word | None
    target: Word | None
    rate: Node

    @property
    def key(self) -> tuple[Any, ...] | None:
        return ("flow", self.word.text) if self.word else None

    @property
    def route(self) -> tuple[str | None, str | None]:
        return (
            self.source.text if self.source else None,
            self.target.text if self.target else None,
        )


@dataclass(frozen=True)
class Requirement(Statement):
    condition: Node

    @property
    def key(self) -> None:
        return None


@dataclass(frozen=True)
class Event(Statement):
    times: tuple[Node, ...]
    changes: tuple[tuple[Word, Node], ...]

    @property
    def key(self) -> None:
        return None
