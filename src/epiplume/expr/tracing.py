"""NumPy formulas as expressions, so that a density is written once and also has a gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from epiplume.errors import NoGradientError
from epiplume.expr.graph import ONE, ZERO, Node, choose, node, number
from epiplume.expr.operations import OPERATIONS

_RENAMED = {"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge", "equal": "eq"}
_RENAMED |= {"logical_and": "and", "bitwise_and": "and", "absolute": "abs", "psi": "digamma"}
_RENAMED |= {"maximum": "max", "minimum": "min", "fmin": "min", "remainder": "mod"}


def _power(x: Node, y: Node) -> Node:
    return x * x if y is number(2) else node("pow", x, y)


def _times_log(op: str) -> Callable[[Node, Node], Node]:
    return lambda x, y: x * node(op, y)


_WRITTEN: dict[str, Callable[..., Node]] = {
    "add": Node.__add__,
    "subtract": Node.__sub__,
    "multiply": Node.__mul__,
    "divide": Node.__truediv__,
    "negative": Node.__neg__,
    "power": _power,
    "square": lambda x: x * x,
    "sign": lambda x: node("gt", x, ZERO) - node("lt", x, ZERO),
    "xlogy": _times_log("log"),
    "xlog1py": _times_log("log1p"),
    "betaln": lambda a, b: node("gammaln", a) + node("gammaln", b) - node("gammaln", a + b),
    "erf": lambda x: node("ndtr", x * 2**0.5) * 2 - ONE,
    "erfc": lambda x: node("ndtr", x * -(2**0.5)) * 2,
    "arctan2": lambda y, x: number(np.pi / 2) - node("atan", x / y),  # for y above 0
    "where": choose,
    "clip": lambda x, low, high: node("min", node("max", x, low), high),
}


class Traced(NDArrayOperatorsMixin):
    """Stands in for an array, and records what is done with it."""

    def __init__(self, expression: Node) -> None:
        self.expression = expression

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **_: Any) -> "Traced":
        name, args = function.__name__, [expression_of(x) for x in operands]
        if name in _WRITTEN:
            return Traced(_WRITTEN[name](*args))
        if (op := _RENAMED.get(name, name)) not in OPERATIONS:
            raise NoGradientError(f"a probability that needs the special function {name}")
        return Traced(node(op, *args))

    def __array_function__(self, function: Any, types: Any, operands: Any, _: Any) -> "Traced":
        return self.__array_ufunc__(function, "", *operands)


def expression_of(value: Any) -> Node:
    return value.expression if isinstance(value, Traced) else number(value)
