"""Interval arithmetic as a rewriting of the graph: from bounds on leaves to bounds on roots."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce

from epiplume.expr import graph
from epiplume.expr.graph import ONE, ZERO, Node, choose, node, number

Range = tuple[Node, Node]

_ENDLESS = number(math.inf)


def bounds(roots: Sequence[Node], ranges: Mapping[Node, Range]) -> list[Range]:
    """Each occurrence of a leaf counts as independent, so the bounds may be far from tight."""

    def visit(item: Node, args: list[Range]) -> Range:
        if item in ranges:
            return ranges[item]
        if all(low is high for low, high in args):
            return (node(item.op, *(low for low, _ in args), value=item.value),) * 2
        return _RULES[item.op](*args)

    results = graph.fold(roots, visit)
    return [results[root] for root in roots]


def _hull(*values: Node) -> Range:
    distinct = list(dict.fromkeys(values))
    return reduce(partial(node, "min"), distinct), reduce(partial(node, "max"), distinct)


def _multiply(a: Range, b: Range) -> Range:
    return _hull(*(x * y for x in a for y in b))


def _inverse(a: Range) -> Range:
    apart = node("or", node("gt", a[0], ZERO), node("lt", a[1], ZERO))
    return choose(apart, ONE / a[1], -_ENDLESS), choose(apart, ONE / a[0], _ENDLESS)


def _magnitude(a: Range) -> Range:
    return node("max", ZERO, node("max", a[0], -a[1])), node("max", -a[0], a[1])


def _power(a: Range, b: Range) -> Range:
    n = graph.literal(b[0]) if b[0] is b[1] else None
    if n is None or n % 1:
        ends = _hull(*(node("pow", node("max", x, ZERO), y) for x in a for y in b))
        # A negative number has a power if the exponent turns out whole, of either sign.
        whole = node("and", node("lt", a[0], ZERO), node("ge", node("floor", b[1]), b[0]))
        return choose(whole, -_ENDLESS, ends[0]), choose(whole, _ENDLESS, ends[1])
    low, high = (node("pow", x, number(abs(n))) for x in (a if n % 2 else _magnitude(a)))
    return (low, high) if n >= 0 else _inverse((low, high))


def _wave(op: str, a: Range) -> Range:
    def passes(phase: float) -> Node:
        return node("ne", *(node("floor", (x - phase) / math.tau) for x in a))

    crest = math.pi / 2 if op == "sin" else 0.0
    low, high = _hull(*(node(op, x) for x in a))
    return choose(passes(crest + math.pi), -ONE, low), choose(passes(crest), ONE, high)


def _truth(a: Range) -> Range:
    """Whether it is certainly not 0, and whether it may be."""
    low, high = (node("gt", x, ZERO) for x in _magnitude(a))
    return low, high


def _differ(a: Range, b: Range) -> Range:
    return _truth(_subtract(a, b))


def _subtract(a: Range, b: Range) -> Range:
    return a[0] - b[1], a[1] - b[0]


def _choice(condition: Range, yes: Range, no: Range) -> Range:
    sure, may = _truth(condition)
    either = node("min", yes[0], no[0]), node("max", yes[1], no[1])
    low, high = (choose(sure, yes[k], choose(may, either[k], no[k])) for k in range(2))
    return low, high


def _rising(op: str, *args: Range) -> Range:
    return node(op, *(a[0] for a in args)), node(op, *(a[1] for a in args))


_RULES: dict[str, Callable[..., Range]] = {
    **{
        op: partial(_rising, op)
        for op in ("add", "atan", "factorial", "exp", "log", "log10", "tanh", "floor", "min", "max")
    },
    "sub": _subtract,
    "neg": lambda a: (-a[1], -a[0]),
    "mul": _multiply,
    "div": lambda a, b: _multiply(a, (ONE / b[0], ONE / b[0]) if b[0] is b[1] else _inverse(b)),
    "pow": _power,
    "sqrt": lambda a: _rising("sqrt", (node("max", a[0], ZERO), a[1])),
    "abs": _magnitude,
    "sin": partial(_wave, "sin"),
    "cos": partial(_wave, "cos"),
    "mod": lambda a, b: _hull(ZERO, *b),
    "lt": lambda a, b: _rising("lt", a[::-1], b),
    "le": lambda a, b: _rising("le", a[::-1], b),
    "gt": lambda a, b: _rising("gt", a, b[::-1]),
    "ge": lambda a, b: _rising("ge", a, b[::-1]),
    "ne": _differ,
    "eq": lambda a, b: _subtract((ONE, ONE), _differ(a, b)),
    "not": lambda a: _subtract((ONE, ONE), _truth(a)),
    "and": lambda a, b: _rising("and", _truth(a), _truth(b)),
    "or": lambda a, b: _rising("or", _truth(a), _truth(b)),
    "if": _choice,
}
