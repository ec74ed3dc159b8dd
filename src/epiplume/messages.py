"""Notes and warnings, gathered while an analysis runs and kept on its result."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Messages:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


_current: ContextVar[Messages | None] = ContextVar("messages", default=None)


@contextmanager
def collecting(pass_on: bool = False) -> Iterator[Messages]:
    """Gather what is remarked inside. With `pass_on`, an outer collector hears it too."""
    messages = Messages()
    token = _current.set(messages)
    try:
        yield messages
    finally:
        _current.reset(token)
        if pass_on:
            note(*messages.notes)
            warn(*messages.warnings)


def listening() -> bool:
    return _current.get() is not None


def note(*texts: str) -> None:
    if messages := _current.get():
        messages.notes += [text for text in texts if text not in messages.notes]


def warn(*texts: str) -> None:
    if messages := _current.get():
        messages.warnings += [text for text in texts if text not in messages.warnings]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Rounded, but never to 0% or 100% unless it is that."""
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{share:.0%}" if share >= 0.095 else f"{100 * share:.2g}%"


def printable(text: str) -> str:
    """Users' text must not be able to move the cursor or change the colours."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)
