"""The rules of interval arithmetic, on bounds that are themselves expressions."""

import math
from functools import partial, reduce

from epiplume.expr import graph
from epiplume.expr.graph import ONE, ZERO, Node, choose, node, number

Range = tuple[Node, Node]

_ENDLESS = number(math.inf)


def hull(*values: Node) -> Range:
    distinct = list(dict.fromkeys(values))
    return reduce(partial(node, "min"), distinct), reduce(partial(node, "max"), distinct)


def multiply(a: Range, b: Range) -> Range:
    return hull(*(x * y for x in a for y in b))


def _inverse(a: Range) -> Range:
    apart = node("or", node("gt", a[0], ZERO), node("lt", a[1], ZERO))
    return choose(apart, ONE / a[1], -_ENDLESS), choose(apart, ONE / a[0], _ENDLESS)


def magnitude(a: Range) -> Range:
    return node("max", ZERO, node("max", a[0], -a[1])), node("max", -a[0], a[1])


def power(a: Range, b: Range) -> Range:
    n = graph.literal(b[0]) if b[0] is b[1] else None
    if n is None or n % 1:
        ends = hull(*(node("pow", node("max", x, ZERO), y) for x in a for y in b))
        # A negative number has a power if the exponent turns out whole, of either sign.
        whole = node("and", node("lt", a[0], ZERO), node("ge", node("floor", b[1]), b[0]))
        return choose(whole, -_ENDLESS, ends[0]), choose(whole, _ENDLESS, ends[1])
    low, high = (node("pow", x, number(abs(n))) for x in (a if n % 2 else magnitude(a)))
    return (low, high) if n >= 0 else _inverse((low, high))


def wave(op: str, a: Range) -> Range:
    def passes(phase: float) -> Node:
        return node("ne", *(node("floor", (x - phase) / math.tau) for x in a))

    crest = math.pi / 2 if op == "sin" else 0.0
    low, high = hull(*(node(op, x) for x in a))
    return choose(passes(crest + math.pi), -ONE, low), choose(passes(crest), ONE, high)


def truth(a: Range) -> Range:
    """Whether it is certainly not 0, and whether it may be."""
    low, high = (node("gt", x, ZERO) for x in magnitude(a))
    return low, high


def differ(a: Range, b: Range) -> Range:
    return truth(subtract(a, b))


def subtract(a: Range, b: Range) -> Range:
    return a[0] - b[1], a[1] - b[0]


def choice(condition: Range, yes: Range, no: Range) -> Range:
    sure, may = truth(condition)
    either = node("min", yes[0], no[0]), node("max", yes[1], no[1])
    low, high = (choose(sure, yes[k], choose(may, either[k], no[k])) for k in range(2))
    return low, high


def rising(op: str, *args: Range) -> Range:
    return node(op, *(a[0] for a in args)), node(op, *(a[1] for a in args))


def divide(a: Range, b: Range) -> Range:
    return multiply(a, (ONE / b[0], ONE / b[0]) if b[0] is b[1] else _inverse(b))


def opposite(a: Range) -> Range:
    return subtract((ONE, ONE), truth(a))
