"""How far a long run has come, for whoever wants to show it."""

from collections.abc import Callable
from contextvars import ContextVar

# Whoever shows progress sets this to a function of (task, done, total).
show_progress: ContextVar[Callable[[str, float, float], None] | None] = ContextVar(
    "progress", default=None
)

# And this to a function of a line of text, for steps that are worth seeing as they happen.
show_step: ContextVar[Callable[[str], None] | None] = ContextVar("announcer", default=None)


def report_progress(task: str, done: float, total: float) -> None:
    if show := show_progress.get():
        show(task, done, total)


def announce(text: str) -> None:
    if show := show_step.get():
        show(text)
