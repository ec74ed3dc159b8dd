"""SBML's `delay` as `lag`. They differ only before the start.

There `lag` holds its value at the start, while in SBML the assignment rules and the initial
assignments go on holding, with a negative time.
"""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

from epiplume.expr import graph
from epiplume.expr.graph import TIME, Node, choose, node, number, symbol
from epiplume.io.sbml.mathml import UnsupportedError


class History:
    def __init__(self, formulas: Mapping[str, Node], origin: float) -> None:
        """`formulas` has each definition, and each state's initial value."""
        self._origin = origin
        self._moving: dict[Node, Node] = {}  # the names that change before the start, written out
        uses = {name: graph.names(value) for name, value in formulas.items()}
        try:
            order = [x for x in TopologicalSorter(uses).static_order() if x in formulas]
        except CycleError as error:
            raise UnsupportedError(f"`{error.args[1][0]}`, which is defined in a circle") from None
        for name in order:
            if "t" in graph.names(past := self._before(formulas[name])):
                self._moving[symbol(name)] = past

    def _before(self, value: Node) -> Node:
        """In t, and in names that stand for their values at the start."""

        def rule(item: Node) -> Node:
            if item.op == "lag":
                return graph.replace(item.args[:1], {TIME: TIME - item.args[1]})[0]
            return self._moving.get(item, item)

        return graph.rewrite([value], rule)[0]

    def __call__(self, value: Node) -> Node:
        def visit(item: Node, args: list[Node]) -> Node:
            plain = node(item.op, *args, value=item.value) if args else item
            if item.op != "lag" or "t" not in (names := graph.names(past := self._before(item))):
                return plain
            delay = item.args[1]
            own = set(graph.names(delay)) | {"t", "pi"}
            starts = {symbol(x): node("lag", symbol(x), delay) for x in names if x not in own}
            early = node("lt", TIME, delay + number(self._origin))
            return choose(early, graph.replace([past], starts)[0], plain)

        return graph.fold([value], visit)[value]
