"""Derivatives of expressions. At a kink they are those of the branch in force."""

import math
from collections.abc import Callable, Mapping, Sequence

from epiplume.expr.graph import ONE, ZERO, Node, choose, fold, node

# d f(x) / dx, given x and f(x).
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, f: f,
    "log": lambda x, f: ONE / x,
    "log10": lambda x, f: ONE / (x * math.log(10)),
    "sqrt": lambda x, f: ONE / (f * 2),
    "abs": lambda x, f: choose(node("lt", x, ZERO), -ONE, ONE),
    "sin": lambda x, f: node("cos", x),
    "cos": lambda x, f: -node("sin", x),
    "tanh": lambda x, f: ONE - f * f,
    "atan": lambda x, f: ONE / (ONE + x * x),
    "interpolate": lambda x, f: f.value.slope(x),
}


def derivative(roots: Sequence[Node], rates: Mapping[Node, Node]) -> list[Node]:
    """The rate of change of each root, when the leaves in `rates` change at those rates."""

    def visit(item: Node, changes: list[Node]) -> Node:
        if item in rates:
            return rates[item]
        return ZERO if all(change is ZERO for change in changes) else _chain(item, changes)

    results = fold(roots, visit)
    return [results[root] for root in roots]


def jacobian(roots: Sequence[Node], variables: Sequence[Node]) -> dict[tuple[int, int], Node]:
    """The partial derivatives that are not zero, by (root, variable). One pass for all."""
    position = {variable: j for j, variable in enumerate(variables)}

    def visit(item: Node, gradients: list[dict[int, Node]]) -> dict[int, Node]:
        if item in position:
            return {position[item]: ONE}
        used = sorted({j for gradient in gradients for j in gradient})
        parts = {j: _chain(item, [gradient.get(j, ZERO) for gradient in gradients]) for j in used}
        return {j: part for j, part in parts.items() if part is not ZERO}

    results = fold(roots, visit)
    return {(i, j): part for i, root in enumerate(roots) for j, part in results[root].items()}


def _chain(item: Node, d: list[Node]) -> Node:
    x = item.args
    match item.op:
        case "add":
            return d[0] + d[1]
        case "sub":
            return d[0] - d[1]
        case "neg":
            return -d[0]
        case "mul":
            return d[0] * x[1] + x[0] * d[1]
        case "div":
            return (d[0] - item * d[1]) / x[1]
        case "pow":
            lowered = x[1] - 1
            power = x[0] if lowered is ONE else node("pow", x[0], lowered)
            return x[1] * power * d[0] + item * node("log", x[0]) * d[1]
        case "if":
            return choose(x[0], d[1], d[2])
        case "min" | "max":
            return choose(node("le" if item.op == "min" else "ge", *x), d[0], d[1])
        case "mod":
            return d[0] - d[1] * node("floor", x[0] / x[1])
    # What is left without a slope is constant between jumps: floor, comparisons, logic, lookups.
    return _SLOPES[item.op](x[0], item) * d[0] if item.op in _SLOPES else ZERO
