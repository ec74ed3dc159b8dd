"""The loop of sequential Monte Carlo, whether it lowers a tolerance or raises a power."""

from collections.abc import Callable
from typing import TypeVar

S = TypeVar("S")


def anneal(
    state: S, next_level: Callable[[S], float | None], move: Callable[[S, float], S], most: int
) -> S:
    """Move the particles to one level after another, until there is none or `most` are done."""
    for _ in range(most):
        if (level := next_level(state)) is None:
            break
        state = move(state, level)
    return state
