"""Where expressions jump or bend in time, found from the expressions themselves.

A piecewise-constant term depends on time but on no state: a comparison, a floor, a table lookup,
or a function of those. The solver holds each fixed between discontinuities and stops where one
changes, so what it integrates is always smooth in t.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import compress

from epiplume.expr import graph
from epiplume.expr.autodiff import derivative
from epiplume.expr.curves import Steps
from epiplume.expr.graph import COMPARISONS, ONE, TIME, ZERO, Node, choose, node, number

_NEVER = number(math.inf)
_JUMPS = COMPARISONS | {"floor", "lookup"}


@dataclass(frozen=True)
class Discontinuities:
    terms: tuple[Node, ...]
    next_time: Node  # the first discontinuity after t among those with a formula
    searched: tuple[Node, ...]  # the jumps that must be found by search
    jumps: tuple[Node, ...]  # each comparison, floor and lookup within the terms


def _of_time_alone(roots: Sequence[Node], still: Collection[Node] = ()) -> set[Node]:
    timed = graph.depending(roots, lambda item: item is TIME)
    return timed and timed - graph.depending(roots, lambda x: x.op == "state" and x not in still)


def expose_kinks(roots: Sequence[Node]) -> list[Node]:
    """Write min, max, abs and bare conditions of time with comparisons, to make terms of them."""
    timed = _of_time_alone(roots)

    def visit(item: Node, args: list[Node]) -> Node:
        if item in timed and item.op in ("min", "max"):
            return choose(node("gt" if item.op == "min" else "lt", *args), args[1], args[0])
        if item in timed and item.op == "abs":
            return choose(node("lt", args[0], ZERO), -args[0], args[0])
        return node(item.op, *args, value=item.value) if args else item

    results = graph.fold(roots, visit)
    return [results[root] for root in roots]


def find_discontinuities(roots: Sequence[Node], still: Collection[Node]) -> Discontinuities:
    """The states that are `still` between events count as constants."""
    timed = _of_time_alone(roots, still)
    jumps = [item for item in graph.walk(roots) if item in timed and item.op in _JUMPS]
    levels = [level_of(jump) for jump in jumps]
    slopes = derivative(levels, {TIME: ONE})
    curved = [bend is not ZERO for bend in derivative(slopes, {TIME: ONE})]
    crossings = [
        _crossing(jump, level, slope)
        for jump, level, slope, bends in zip(jumps, levels, slopes, curved, strict=True)
        if slope is not ZERO and not bends
    ]
    ahead = [choose(node("gt", when, TIME), when, _NEVER) for when in dict.fromkeys(crossings)]
    first = reduce(lambda a, b: choose(node("lt", a, b), a, b), ahead) if ahead else _NEVER
    return Discontinuities(
        piecewise_terms(roots, still), first, tuple(compress(jumps, curved)), (*jumps,)
    )


def level_of(jump: Node) -> Node:
    """What decides the value of a comparison, a floor or a lookup."""
    return jump.args[0] - jump.args[1] if jump.op in COMPARISONS else jump.args[0]


def piecewise_terms(roots: Sequence[Node], still: Collection[Node] = ()) -> tuple[Node, ...]:
    """The largest ones, so that the exp of a random walk is taken once in each period."""

    def visit(item: Node, args: list[bool]) -> bool:
        return item is not TIME and (all(args) or item.op in _JUMPS)

    timed, level = _of_time_alone(roots, still), graph.fold(roots, visit)
    held = {item for item in timed if level[item]}
    return tuple(item for item in graph.walk(roots, dict.fromkeys(held, ())) if item in held)


def _crossing(term: Node, level: Node, slope: Node) -> Node:
    """When the term next changes, given that its `level` is a straight line in t for now."""
    if term.op == "lookup":
        knots = term.value.knots
        knot = node("lookup", level, value=Steps(knots, (*knots, math.inf)))
        return knot if level is TIME else TIME + (knot - level) / slope
    if term.op == "floor":
        return TIME + (term + node("gt", slope, ZERO) - level) / slope
    return TIME - level / slope


def find_tests(roots: Sequence[Node], still: Collection[Node]) -> list[Node]:
    """The comparisons that can change within a step."""
    if not (found := [item for item in graph.walk(roots) if item.op in COMPARISONS]):
        return []
    moving = graph.depending(found, lambda x: x is TIME or (x.op == "state" and x not in still))
    return [item for item in found if item in moving]


def find_switches(rates: Sequence[Node], still: Collection[Node]) -> list[Node]:
    """Those at which a rate jumps. `if(N > 0, I / N, 0)` only guards a division."""
    found = [x for x in find_tests(rates, still) if x.op not in ("eq", "ne")]
    guards = {
        item.args[0]
        for item in (graph.walk(rates) if found else ())
        if item.op == "if"
        and item.args[1].op == "div"
        and item.args[0].args == (item.args[1].args[1], ZERO)
    }
    return [item for item in found if item not in guards]
