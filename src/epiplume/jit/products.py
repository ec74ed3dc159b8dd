"""Matrix-vector products hidden in expressions, such as a contact matrix times the infectious.

Written out, a 160 by 160 matrix is 25,600 instructions, which LLVM takes a minute over. As a loop
it is a dozen.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from epiplume.expr import graph
from epiplume.expr.graph import Node
from epiplume.jit.ir import Function, Value

_LEAST_TERMS = 8
_LEAST_ROWS = 4
_AT_ONCE = 4  # rows, to keep several multiplications in flight


@dataclass(frozen=True)
class Product:
    rows: Mapping[Node, Mapping[Node, float]]  # each sum, with the weight of each of its terms
    columns: tuple[Node, ...]

    def trace(self, fn: Function, vector: Iterable[Value]) -> dict[Node, Value]:
        width, padding = len(self.columns), -len(self.rows) % _AT_ONCE
        weights = [row.get(x, 0.0) for row in self.rows.values() for x in self.columns]
        matrix = fn.table(weights + [0.0] * padding * width)
        inputs, outputs = fn.vectors(width), fn.vectors(len(self.rows) + padding)
        for j, value in enumerate(vector):
            inputs[j] = value
        for i in fn.range(0, len(self.rows), _AT_ONCE):
            sums = [fn.variable(fn.vector(0.0)) for _ in range(_AT_ONCE)]
            for column in fn.range(0, width):
                x = inputs[column]
                for k, total in enumerate(sums):
                    total.set(total.get() + x * matrix.at((i + k) * width + column).load())
            for k, total in enumerate(sums):
                outputs[i + k] = total.get()
        return {row: outputs[i] for i, row in enumerate(self.rows)}


def find_products(roots: Iterable[Node]) -> dict[Node, Product]:
    """For each long sum of numbers times shared terms, the product that it is a row of."""
    nodes = graph.walk(roots := list(roots))
    ends = {arg for item in nodes for arg in item.args[item.op == "add" :]} | set(roots)
    groups: list[tuple[dict[Node, dict[Node, float]], dict[Node, None]]] = []
    for item in (x for x in nodes if x.op == "add" and x in ends):
        if len(row := _weights(item)) < _LEAST_TERMS:
            continue
        group = next((x for x in groups[-8:] if 2 * len(row.keys() & x[1]) > len(row)), None)
        if group is None:
            groups.append(group := ({}, {}))
        group[0][item] = row
        group[1].update(dict.fromkeys(row))
    found: dict[Node, Product] = {}
    for rows, columns in groups:
        dense = 3 * sum(map(len, rows.values())) > len(rows) * len(columns)
        waits = any(x in rows or x in found for x in graph.walk(columns))  # on its own rows, say
        if len(rows) >= _LEAST_ROWS and dense and not waits:
            found |= dict.fromkeys(rows, Product(rows, tuple(columns)))
    return found


def _weights(item: Node) -> dict[Node, float]:
    weights: dict[Node, float] = {}
    for term in graph.summands(item):
        scaled = term.op == "mul" and term.args[0].op == "num"
        weight, rest = (term.args[0].value, term.args[1]) if scaled else (1.0, term)
        weights[rest] = weights.get(rest, 0.0) + weight
    return weights
