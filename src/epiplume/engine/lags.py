"""`lag` of any expression, written with the earlier values of single states."""

from collections.abc import Iterable

from epiplume.expr import graph
from epiplume.expr.graph import TIME, Node, node, number, symbol
from epiplume.model import Model
from epiplume.model.model import counter_of


def earlier(state: str, delay: Node) -> Node:
    return node("earlier", symbol(state), delay)


def with_earlier_states(model: Model, roots: Iterable[Node]) -> list[Node]:
    """The expressions must be resolved. Before the start, time stands still."""
    states, axis = {symbol(x) for x in model.states}, model.axis

    def rule(item: Node) -> Node:
        if item.op != "lag":
            return item
        value, delay = item.args
        moved = {TIME: node("max", TIME - delay, number(axis.start))}
        for x in graph.walk([value]):
            if x in states:
                moved[x] = earlier(x.value, delay)
            elif x.op == "earlier":
                moved[x] = earlier(x.args[0].value, x.args[1] + delay)
            elif x.op in ("cumulative", "incidence"):
                moved[x] = earlier(counter := counter_of(x.args[0].value), delay)
                if x.op == "incidence":
                    moved[x] -= earlier(counter, delay + (x.value or axis.window))
        return graph.replace([value], moved)[0]

    return graph.rewrite(roots, rule)


def flows_counted(nodes: Iterable[Node]) -> set[str]:
    return {x.args[0].value for x in nodes if x.op in ("cumulative", "incidence")}
