"""Expressions in SymPy, for closed forms and typesetting. Importing this module is slow."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy

from epiplume.expr import graph
from epiplume.expr.graph import Node
from epiplume.expr.operations import OPERATIONS
from epiplume.expr.printing import show

_RULES: dict[str, Callable[..., Any]] = {
    "sub": operator.sub,
    "div": operator.truediv,
    "neg": operator.neg,
    **{name: getattr(sympy, row.sympy) for name, row in OPERATIONS.items() if row.sympy},
}


def to_sympy(roots: Sequence[Node], known: Mapping[str, Any] | None = None) -> list[Any]:
    """`known` stands in for some names. What SymPy has no use for becomes an opaque symbol."""

    def visit(item: Node, args: list[Any]) -> Any:
        if item.op == "num":
            return sympy.Rational(repr(item.value))
        if item.op == "sym":
            return (known or {}).get(item.value, sympy.Symbol(item.value, positive=True))
        if item.op == "pow" and not (args[1].is_number and abs(args[1]) > 16):
            return args[0] ** args[1]
        return _RULES[item.op](*args) if item.op in _RULES else sympy.Symbol(show(item))

    results = graph.fold(roots, visit)
    return [results[root] for root in roots]


def latex_name(name: str) -> str:
    return str(sympy.latex(sympy.Symbol(name)))
