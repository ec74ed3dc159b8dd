"""Matrix-vector products hidden in expressions, such as a contact matrix times the infectious.

Written out, a 160 by 160 matrix is 25,600 instructions, which LLVM takes a minute over. As a loop
it is a dozen.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.dot import weights_in
from epiplume.expr.graph import Node
from epiplume.jit.ir import Vectors
from epiplume.jit.native import host

_LEAST_TERMS = 8
_LEAST_ROWS = 4
_Row = tuple[tuple[Node, ...], Array]  # terms, and their weights


@dataclass(frozen=True, eq=False)
class Product:
    rows: tuple[Node, ...]
    columns: tuple[Node, ...]
    matrix: Array

    @cached_property
    def first_state(self) -> int | None:
        """If the vector is a run of states, which need not be copied."""
        first = self.columns[0].value
        in_order = (x.op == "state" and x.value - k == first for k, x in enumerate(self.columns))
        return first if all(in_order) else None

    def multiply(self, vector: Vectors, out: Vectors) -> None:
        """Panels of rows, whose sums stay in registers while the vector passes by."""
        fn = out.address.fn
        most = max(4, (16 if host().width == 8 else 8) * host().width // fn.lanes)
        height = math.ceil(len(self.rows) / math.ceil(len(self.rows) / most))
        whole = len(self.rows) // height * height
        _panels(self.matrix[:whole], height, vector, out)
        if rest := len(self.rows) - whole:
            _panels(self.matrix[whole:], rest, vector, out.part(whole))


def _panels(matrix: Array, height: int, vector: Vectors, out: Vectors) -> None:
    fn, width = out.address.fn, matrix.shape[1]
    table = fn.table(matrix.reshape(-1, height, width).swapaxes(1, 2))  # in the order of use
    for first in fn.range(0, len(matrix), height) if len(matrix) > height else [0]:
        sums = [fn.variable(fn.vector(0.0)) for _ in range(height)]
        for j in fn.range(0, width):
            x, weights = vector[j], table.at(j * height + first * width)
            for k, total in enumerate(sums):
                total.set(total.get() + x * weights.at(k).load())
        for k, total in enumerate(sums):
            out[first + k] = total.get()


def find_products(roots: Iterable[Node]) -> dict[Node, Product]:
    """For each long sum of numbers times shared terms, the product that it is a row of."""
    nodes = graph.walk(roots := list(roots))
    ends = set(roots).union(*(item.args[item.op == "add" :] for item in nodes))
    groups: list[tuple[dict[Node, _Row], dict[Node, None]]] = []
    for item in (x for x in nodes if x.op == "dot" or (x.op == "add" and x in ends)):
        row = (item.args, weights_in(item.value)) if item.op == "dot" else _row(item)
        if len(terms := dict.fromkeys(row[0])) < _LEAST_TERMS:
            continue
        group = next((x for x in groups[-8:] if 2 * len(terms.keys() & x[1]) > len(terms)), None)
        if group is None:
            groups.append(group := ({}, {}))
        group[0][item] = row
        group[1].update(terms)
    found: dict[Node, Product] = {}
    for rows, columns in groups:
        dense = 3 * sum(len(terms) for terms, _ in rows.values()) > len(rows) * len(columns)
        waits = any(x in rows or x in found for x in graph.walk(columns))  # on its own rows, say
        if len(rows) >= _LEAST_ROWS and dense and not waits:
            found |= dict.fromkeys(rows, _product(rows, tuple(columns)))
    return found


def needs_of(products: Mapping[Node, Product]) -> dict[Node, tuple[Node, ...]]:
    """For `walk`: a product's first row comes after its vector, and the other rows after that."""
    return {row: x.columns if row is x.rows[0] else x.rows[:1] for row, x in products.items()}


def _row(item: Node) -> _Row:
    pairs = [
        (x.args[1], x.args[0].value) if x.op == "mul" and x.args[0].op == "num" else (x, 1.0)
        for x in graph.summands(item)
    ]
    return tuple(term for term, _ in pairs), np.array([weight for _, weight in pairs])


def _product(rows: Mapping[Node, _Row], columns: tuple[Node, ...]) -> Product:
    places = {term: j for j, term in enumerate(columns)}
    matrix = [
        weights
        if terms == columns
        else np.bincount([places[x] for x in terms], weights, len(places))
        for terms, weights in rows.values()
    ]
    return Product(tuple(rows), columns, np.array(matrix))
