"""Expressions in SymPy, for closed forms and typesetting."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

from epiplume.expr import graph
from epiplume.expr.dot import written_out
from epiplume.expr.graph import Node
from epiplume.expr.operations import OPERATIONS
from epiplume.expr.printing import show
from epiplume.lazy import sympy

_OPERATORS: dict[str, Any] = {"sub": operator.sub, "div": operator.truediv, "neg": operator.neg}


def to_sympy(roots: Sequence[Node], known: Mapping[str, Any] | None = None) -> list[Any]:
    """`known` stands in for some names. What SymPy has no use for becomes an opaque symbol."""

    def visit(item: Node, args: list[Any]) -> Any:
        if item.op == "num":
            return sympy.Rational(repr(item.value))
        if item.op == "sym":
            return (known or {}).get(item.value, sympy.Symbol(item.value, positive=True))
        if item.op == "pow" and not (args[1].is_number and abs(args[1]) > 16):
            return args[0] ** args[1]
        name = OPERATIONS[item.op].sympy if item.op in OPERATIONS else ""
        rule = getattr(sympy, name) if name else _OPERATORS.get(item.op)
        return rule(*args) if rule else sympy.Symbol(show(item))

    roots = written_out(roots)
    results = graph.fold(roots, visit)
    return [results[root] for root in roots]


def latex_name(name: str) -> str:
    return str(sympy.latex(sympy.Symbol(name)))
