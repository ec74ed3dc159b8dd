"""Derivatives of expressions. At a kink they are those of the branch in force."""

from collections.abc import Mapping, Sequence

from epiplume.expr.graph import ONE, ZERO, Node, fold
from epiplume.expr.operations import operation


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
        used = sorted({j for gradient in gradients for j in gradient})
        parts = {
            j: chain_rule(item, [gradient.get(j, ZERO) for gradient in gradients]) for j in used
        }
        return {j: part for j, part in parts.items() if part is not ZERO}

    results = fold(roots, visit)
    return {(i, j): part for i, root in enumerate(roots) for j, part in results[root].items()}


def chain_rule(item: Node, changes: list[Node]) -> Node:
    rule = operation(item).derivative if item.args else None
    return rule(item, item.args, changes) if rule and set(changes) != {ZERO} else ZERO
