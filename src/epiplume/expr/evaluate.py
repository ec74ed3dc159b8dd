"""The meaning of every operation, in NumPy. The compiled kernels are tested against it."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from epiplume.expr.graph import Node, walk

# Below 0, at 0 to 170, and beyond. A fraction is rounded down.
FACTORIALS = (np.nan, *(float(math.factorial(n)) for n in range(171)), np.inf)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args) * 1.0


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "lt": _truth(np.less),
    "le": _truth(np.less_equal),
    "gt": _truth(np.greater),
    "ge": _truth(np.greater_equal),
    "eq": _truth(np.equal),
    "ne": _truth(np.not_equal),
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "not": _truth(np.logical_not),
    "if": lambda condition, yes, no: np.where(condition != 0, yes, no),
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "atan": np.arctan,
    "floor": np.floor,
    "factorial": lambda x: np.take(FACTORIALS, np.searchsorted(np.arange(172), x, "right")),
    "mod": lambda a, b: a - b * np.floor(np.divide(a, b)),
}


class Formulas:
    """Expressions put in order once, to be evaluated many times."""

    def __init__(self, roots: Iterable[Node]) -> None:
        self.roots = list(roots)
        self._order = walk(self.roots)
        self._uses = Counter(self.roots + [arg for item in self._order for arg in item.args])

    def __reduce__(self) -> tuple[Any, ...]:
        return Formulas, (self.roots,)

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        """The value of each root. `values` gives the symbols, as arrays that broadcast."""
        known: dict[Node, Any] = {}
        waiting = dict(self._uses)
        with np.errstate(all="ignore"):
            for item in self._order:
                known[item] = apply(item, [known[arg] for arg in item.args], values)
                for arg in item.args:  # free large temporaries as soon as possible
                    waiting[arg] -= 1
                    if not waiting[arg]:
                        del known[arg]
        return [known[root] for root in self.roots]


def apply(item: Node, args: list[Any], values: Mapping[str, Any]) -> Any:
    if item.op == "num":
        return item.value
    if item.op == "sym":
        return values[item.value]
    if item.op in ("interpolate", "lookup"):  # the node's value is a table, called with the time
        return item.value(*args)
    return OPERATIONS[item.op](*args)


def evaluate(expression: Node, values: Mapping[str, Any]) -> Any:
    return Formulas([expression])(values)[0]
