"""Expressions evaluated on numbers, on intervals and on power series."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.dot import written_out
from epiplume.expr.graph import Node, node, walk
from epiplume.expr.intervals import Range, rising
from epiplume.expr.operations import OPERATIONS, operation


class Formulas:
    """Expressions put in order once, to be evaluated many times."""

    def __init__(self, roots: Iterable[Node]) -> None:
        self.roots = list(roots)
        order = walk(self.roots)
        self._numbers = {item: item.value for item in order if item.op == "num"}
        self._symbols = [item for item in order if item.op == "sym"]
        work = [item for item in order if item.op not in ("num", "sym")]
        last_use = {arg: item for item in work for arg in item.args}
        for root in self.roots:
            last_use.pop(root, None)
        # Each with the arguments that it is the last to need: large temporaries are freed at once.
        self._steps: dict[Node, list[Node]] = {item: [] for item in work}
        for arg, item in last_use.items():
            self._steps[item].append(arg)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formulas, (self.roots,)

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        """The value of each root. `values` gives the symbols, as arrays that broadcast."""
        known = self._numbers | {item: values[item.value] for item in self._symbols}
        if self._steps:
            self._work_out(known)
        return [known[root] for root in self.roots]

    @np.errstate(all="ignore")
    def _work_out(self, known: dict[Node, Any]) -> None:
        for item, spent in self._steps.items():
            known[item] = apply(item, [known[arg] for arg in item.args], {})
            for arg in spent:
                del known[arg]


def apply(item: Node, args: list[Any], values: Mapping[str, Any]) -> Any:
    if item.op == "num":
        return item.value
    if item.op == "sym":
        return values[item.value]
    row = operation(item)
    return row.value(item.value, *args) if row.tabulated else row.value(*args)


def evaluate(expression: Node, values: Mapping[str, Any]) -> Any:
    return Formulas([expression])(values)[0]


def bounds(roots: Sequence[Node], ranges: Mapping[Node, Range]) -> list[Range]:
    """Each occurrence of a leaf counts as independent, so the bounds may be far from tight."""

    def visit(item: Node, args: list[Range]) -> Range:
        if item in ranges:
            return ranges[item]
        if all(low is high for low, high in args):
            return (node(item.op, *(low for low, _ in args), value=item.value),) * 2
        return (operation(item).interval or partial(rising, item.op))(*args)

    roots = written_out(roots)
    results = graph.fold(roots, visit)
    return [results[root] for root in roots]


@np.errstate(all="ignore")
def expand(
    roots: Sequence[Node], series: Mapping[str, Array], constants: Mapping[str, float]
) -> list[Array]:
    """The series of each root. Whatever uses a name in `series` must be smooth."""
    unit = np.eye(1, len(next(iter(series.values()))))[0]

    def lifted(value: Any) -> Array:
        return np.asarray(value if np.ndim(value) else value * unit)

    def visit(item: Node, args: list[Any]) -> Any:
        if item.op == "sym" and item.value in series:
            return series[item.value]
        if item.op == "if":
            return args[1] if args[0] else args[2]
        if any(map(np.ndim, args)) and (rule := operation(item).series):
            return rule(*map(lifted, args))
        return apply(item, args, constants)

    roots = written_out(roots)
    results = graph.fold(roots, visit)
    return [lifted(results[root]) for root in roots]


def is_plain(expression: Node) -> bool:
    """Whether it is arithmetic on numbers alone."""
    return all(item.op == "num" or item.op in OPERATIONS for item in walk([expression]))
