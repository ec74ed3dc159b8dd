"""Names that use other names: putting them in order, and writing them out."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from epiplume.expr import graph
from epiplume.expr.graph import TIME, ZERO, Node, number, symbol
from epiplume.model.model import start_of
from epiplume.model.source import Line
from epiplume.model.time_axis import TimeAxis
from epiplume.model.walks import is_walk


def in_order(uses: Mapping[str, Iterable[str]], lines: Mapping[str, Line]) -> list[str]:
    """Each name after those that it uses, and otherwise in the order of the file."""
    needs = {name: [used for used in others if used in uses] for name, others in uses.items()}
    depth: dict[str, int] = {}
    try:
        for name in TopologicalSorter(needs).static_order():
            depth[name] = max((depth[used] + 1 for used in needs[name]), default=0)
    except CycleError as error:
        cycle = error.args[1][::-1]
        shown = cycle if len(cycle) < 12 else [*cycle[:10], "...", cycle[-1]]
        raise lines[cycle[0]].error(
            f"`{cycle[0]}` is defined in a circle: {' needs '.join(shown)}",
            "Give one of these a value that does not depend on the others.",
        ) from None
    return sorted(uses, key=depth.__getitem__)


def write_out(values: Mapping[str, Node], lines: Mapping[str, Line]) -> dict[Node, Node]:
    """Each name's symbol, with its value free of the other names."""
    meanings: dict[Node, Node] = {}
    for name in in_order({name: graph.names(value) for name, value in values.items()}, lines):
        meanings[symbol(name)] = graph.replace([values[name]], meanings)[0]
    return meanings


class AtStart:
    """An expression as it stands at the start: in inputs alone."""

    def __init__(self, meanings: Mapping[Node, Node], states: list[str], axis: TimeAxis) -> None:
        self._leaves = {symbol(state): symbol(start_of(state)) for state in states}
        self._leaves[TIME] = number(axis.start)
        written_out = graph.rewrite(meanings.values(), self._rule)
        self._leaves.update(zip(meanings, written_out, strict=True))

    def __call__(self, expression: Node) -> Node:
        return graph.rewrite([expression], self._rule)[0]

    def of_time(self, expression: Node) -> Node:
        """With only the time and the totals of flows taken at the start."""
        return graph.rewrite(
            [expression], lambda x: x if x.op == "sym" and x is not TIME else self._rule(x)
        )[0]

    def _rule(self, item: Node) -> Node:
        starts_at_zero = item.op in ("incidence", "cumulative", "delayed") or is_walk(item)
        return ZERO if starts_at_zero else self._leaves.get(item, item)
