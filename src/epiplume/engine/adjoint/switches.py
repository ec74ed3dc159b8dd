"""When the rates jump: at times that are known, and at times that follow the free inputs."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.discontinuities import level_of
from epiplume.errors import NoGradientError
from epiplume.expr import graph
from epiplume.expr.autodiff import derivative
from epiplume.expr.evaluate import evaluate
from epiplume.expr.graph import COMPARISONS, ONE, TIME, ZERO, Node, number

_MOST_NESTED = 4
_MOST_REPEATS = 10_000


def switch_times(
    jumps: Sequence[Node], fixed: Mapping[Node, Node], scan: Array
) -> tuple[list[float], dict[Node, list[Node]]]:
    """The known times, and the expressions of the others by jump. `fixed` gives known numbers."""
    known, uncertain = list[float](), {}
    slopes = derivative([level_of(x) for x in jumps], {TIME: ONE})
    plain = dict(zip(jumps, graph.replace(jumps, fixed), strict=True))
    moving = [jump for jump, slope in zip(jumps, slopes, strict=True) if slope is not ZERO]
    for jump in moving:
        if any(x.op == "constant" for x in graph.walk([plain[jump]])):
            uncertain[jump] = _crossings(jump)
    for jump in dict.fromkeys(plain[x] for x in moving if x not in uncertain):
        by_knots = jump.op == "lookup" and jump.args[0] is TIME
        known += jump.value.knots if by_knots else _changes(jump, scan)
    return known, uncertain


def repeats(following: Node, start: float, end: float) -> list[float]:
    """The times of a repeating event, from the expression of its next time."""
    if any(x.op == "constant" for x in graph.walk([following])):
        raise NoGradientError("an event that repeats at uncertain times")
    times = [start]
    while (t := float(evaluate(following, {"t": times[-1]}))) < end:
        if len(times) > _MOST_REPEATS:
            raise NoGradientError(f"more than {_MOST_REPEATS:,} repeats of an event")
        times.append(t)
    return times


def _changes(jump: Node, scan: Array) -> list[float]:
    values = evaluate(jump, {"t": scan})
    at = np.flatnonzero(np.diff(values))
    low, high = scan[at], scan[at + 1]
    for _ in range(50):
        same = evaluate(jump, {"t": (middle := (low + high) / 2)}) == values[at]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return list(high)


def _crossings(jump: Node) -> list[Node]:
    """One for each straight line that its level may follow. A needless one does no harm."""
    level = level_of(jump)
    inner = [x for x in graph.walk([level]) if x.op in COMPARISONS and TIME in graph.walk([x])]
    failure = NoGradientError("a switch at uncertain times that are no simple formula")
    if jump.op not in COMPARISONS or len(inner) > _MOST_NESTED:
        raise failure
    found = []
    for truths in product((0, 1), repeat=len(inner)):
        (line,) = graph.replace([level], dict(zip(inner, map(number, truths), strict=True)))
        (line,) = graph.rewrite([line], _decided)
        (slope,) = derivative([line], {TIME: ONE})
        if TIME in graph.walk([slope]) or any(
            x.op in ("floor", "lookup") for x in graph.walk([line])
        ):
            raise failure
        if slope is not ZERO:
            found.append(-graph.replace([line], {TIME: ZERO})[0] / slope)
    return found


def _decided(item: Node) -> Node:
    if item.op == "if" and item.args[0].op == "num":
        return item.args[1] if item.args[0].value else item.args[2]
    return item
