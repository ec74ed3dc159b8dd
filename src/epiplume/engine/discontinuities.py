"""Where expressions jump or bend in time, found from the expressions themselves.

A *mode* is a part that depends on time but on no state, and is constant between jumps: a
comparison, a floor or a table lookup. The solver holds each mode fixed over a stretch of time
and stops where one changes, so what it integrates is always smooth in t.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from epiplume.expr import graph
from epiplume.expr.autodiff import derivative
from epiplume.expr.curves import Steps
from epiplume.expr.graph import COMPARISONS, ONE, TIME, ZERO, Node, choose, node, number

_NEVER = number(math.inf)
_JUMPS = COMPARISONS | {"floor", "lookup"}


@dataclass(frozen=True)
class Switches:
    modes: tuple[Node, ...]
    next_time: Node  # the first switch after t among those with a formula
    searched: tuple[Node, ...]  # modes whose switches must be found by search


def _of_time_alone(roots: Sequence[Node]) -> set[Node]:
    timed = graph.depending(roots, lambda item: item is TIME)
    return timed - graph.depending(roots, lambda item: item.op == "state")


def expose_bends(roots: Sequence[Node]) -> list[Node]:
    """Write min, max, abs and bare conditions of time with comparisons, to make modes of them."""
    timed = _of_time_alone(roots)

    def visit(item: Node, args: list[Node]) -> Node:
        if item in timed and item.op in ("min", "max"):
            return choose(node("gt" if item.op == "min" else "lt", *args), args[1], args[0])
        if item in timed and item.op == "abs":
            return choose(node("lt", args[0], ZERO), -args[0], args[0])
        return node(item.op, *args, value=item.value) if args else item

    results = graph.fold(roots, visit)
    return [results[root] for root in roots]


def find_switches(roots: Sequence[Node]) -> Switches:
    timed = _of_time_alone(roots)
    modes = [item for item in graph.walk(roots) if item in timed and item.op in _JUMPS]
    levels = [m.args[0] - m.args[1] if m.op in COMPARISONS else m.args[0] for m in modes]
    slopes = derivative(levels, {TIME: ONE})
    curved = [bend is not ZERO for bend in derivative(slopes, {TIME: ONE})]
    crossings = [
        _crossing(mode, level, slope)
        for mode, level, slope, bends in zip(modes, levels, slopes, curved, strict=True)
        if slope is not ZERO and not bends
    ]
    ahead = [choose(node("gt", when, TIME), when, _NEVER) for when in dict.fromkeys(crossings)]
    return Switches(
        tuple(modes),
        reduce(lambda a, b: choose(node("lt", a, b), a, b), ahead) if ahead else _NEVER,
        tuple(mode for mode, bends in zip(modes, curved, strict=True) if bends),
    )


def _crossing(mode: Node, level: Node, slope: Node) -> Node:
    """When the mode next changes, given that its `level` is a straight line in t for now."""
    if mode.op == "lookup":
        knots = mode.value.knots
        return node("lookup", TIME, value=Steps(knots, (*knots, math.inf)))
    if mode.op == "floor":
        return TIME + (mode + node("gt", slope, ZERO) - level) / slope
    return TIME - level / slope
