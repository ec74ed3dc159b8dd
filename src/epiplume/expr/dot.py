"""Long weighted sums, such as the rows of a contact matrix times the infectious.

Such a sum is one node, `dot`, which keeps its weights as data. Written out, a 500 by 500 matrix
would be 750,000 nodes, and every pass over the graph would take seconds.
"""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.graph import ONE, ZERO, Node, node, number

LEAST_TERMS = 24


def dot(weights: Array, terms: Sequence[Node]) -> Node:
    """The sum of each weight times its term. A short one is written out."""
    if not weights.all():
        weights, terms = weights[weights != 0], list(compress(terms, weights.tolist()))
    if len(terms) < LEAST_TERMS or ONE in terms or (weights == 1).all():
        return _plain(weights.tolist(), terms)
    return node("dot", *terms, value=weights.astype("<f8").tobytes())


def weights_in(value: bytes) -> Array:
    return np.frombuffer(value, "<f8")


def _plain(weights: Iterable[float], terms: Iterable[Node]) -> Node:
    return graph.total(number(weight) * x for weight, x in zip(weights, terms, strict=True))


def written_out(roots: Iterable[Node]) -> list[Node]:
    """With plain sums, for text, for other programs and for algebra."""

    def rule(item: Node) -> Node:
        return _plain(weights_in(item.value).tolist(), item.args) if item.op == "dot" else item

    return graph.rewrite(roots, rule)


def weighted_sum(value: bytes, *terms: Any) -> Any:
    """Of numbers, arrays or traced vectors."""
    first, *rest = (x * weight for weight, x in zip(weights_in(value).tolist(), terms, strict=True))
    return sum(rest, start=first)


def change(item: Node, args: Sequence[Node], changes: Sequence[Node]) -> Node:
    moved = [x is not ZERO for x in changes]
    return dot(weights_in(item.value)[moved], list(compress(changes, moved)))
