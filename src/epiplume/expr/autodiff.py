"""Derivatives of expressions. At a kink they are those of the branch in force."""

from collections.abc import Mapping, Sequence

from epiplume.expr import graph
from epiplume.expr.dot import weights_in, written_out
from epiplume.expr.graph import ONE, ZERO, Node, fold, number
from epiplume.expr.operations import operation

_PICKING, _LINEAR = ("if", "min", "max", "select"), ("add", "sub", "neg")


def derivative(roots: Sequence[Node], rates: Mapping[Node, Node]) -> list[Node]:
    """The rate of change of each root, when the leaves in `rates` change at those rates."""

    def visit(item: Node, changes: list[Node]) -> Node:
        return rates[item] if item in rates else chain_rule(item, changes)

    results = fold(roots, visit)
    return [results[root] for root in roots]


def jacobian(roots: Sequence[Node], variables: Sequence[Node]) -> dict[tuple[int, int], Node]:
    """The partial derivatives that are not zero, by (root, variable). One pass for all."""
    position = {variable: j for j, variable in enumerate(variables)}

    def visit(item: Node, gradients: list[dict[int, Node]]) -> dict[int, Node]:
        if item in position:
            return {position[item]: ONE}
        if item.op == "dot":
            return dot_gradient(item, gradients)
        used = sorted({j for gradient in gradients for j in gradient})
        parts = {
            j: chain_rule(item, [gradient.get(j, ZERO) for gradient in gradients]) for j in used
        }
        return {j: part for j, part in parts.items() if part is not ZERO}

    results = fold(roots, visit)
    return {(i, j): part for i, root in enumerate(roots) for j, part in results[root].items()}


def dot_gradient(item: Node, gradients: Sequence[Mapping[int, Node]]) -> dict[int, Node]:
    """Each term has few variables, so the chain rule over all terms would mostly see zeros."""
    parts: dict[int, list[Node]] = {}
    for weight, gradient in zip(weights_in(item.value).tolist(), gradients, strict=True):
        for j, part in gradient.items():
            parts.setdefault(j, []).append(number(weight) * part)
    found = ((j, graph.total(parts[j])) for j in sorted(parts))
    return {j: part for j, part in found if part is not ZERO}


def chain_rule(item: Node, changes: list[Node]) -> Node:
    rule = operation(item).derivative if item.args else None
    return rule(item, item.args, changes) if rule and set(changes) != {ZERO} else ZERO


def reverse(
    seeds: Sequence[tuple[Node, Node]], wanted: Sequence[Node], careful: bool
) -> list[Node]:
    """The adjoint of each of `wanted`, given each root's in `seeds`.

    A branch that is not taken may be NaN, and 0 times that is not 0. So within branches, or
    everywhere if `careful`, an adjoint of 0 is passed on as 0.
    """
    roots = written_out(root for root, _ in seeds)
    seeds = [(root, seed) for root, (_, seed) in zip(roots, seeds, strict=True)]
    active, branches = graph.depending(roots, set(wanted).__contains__), set[Node]()
    parts: dict[Node, list[Node]] = {}
    for root, seed in seeds:
        parts.setdefault(root, []).append(seed)
    for item in reversed(graph.walk(roots)):
        if item not in active or item not in parts or not item.args:
            continue
        adjoint, picks = graph.total(parts.pop(item)), item.op in _PICKING
        branches.update(item.args if picks or item in branches else ())
        for k, arg in ((k, x) for k, x in enumerate(item.args) if x in active):
            change = chain_rule(item, [adjoint if j == k else ZERO for j in range(len(item.args))])
            if (careful or item in branches) and not picks and item.op not in _LINEAR:
                change = graph.choose(graph.node("eq", adjoint, ZERO), ZERO, change)
            parts.setdefault(arg, []).extend([change] * (change is not ZERO))
    return [graph.total(parts.get(x, ())) for x in wanted]
