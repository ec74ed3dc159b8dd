"""A problem without its `round` and `floor`, which have no gradient to follow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from epiplume.expr import graph
from epiplume.expr.graph import Node
from epiplume.inference.problem import Problem
from epiplume.model import statements as st

S = TypeVar("S", bound=st.Statement)


def smoothed(problem: Problem) -> Problem:
    """The problem itself, if nothing that depends on a free input is rounded."""
    model = problem.model
    varying = {*problem.free, *model.states}
    for name, item in model.inputs.items():
        varying |= {name} if not item.prior and varying & set(graph.names(*item.sources)) else set()

    def rule(item: Node) -> Node:
        if item.op != "floor":
            return item
        (inner,) = model.in_states(item.args)
        used = set(graph.names(inner))
        counts = any(
            x.op in ("incidence", "cumulative") for x in graph.walk(model.resolve(item.args))
        )
        return item.args[0] - 0.5 if (counts or used & varying) and "t" not in used else item

    def change(part: Node) -> Node:
        return graph.rewrite([part], rule)[0]

    def each(items: Mapping[str, S]) -> dict[str, S]:
        return {name: item.mapped(change) for name, item in items.items()}

    parts: dict[str, Any] = {
        "inputs": {
            k: replace(x, value=x.value and change(x.value)) for k, x in model.inputs.items()
        },
        "meanings": {key: change(value) for key, value in model.meanings.items()},
        "flows": tuple(x.mapped(change) for x in model.flows),
        "events": tuple(x.mapped(change) for x in model.events),
        "triggers": tuple(x.mapped(change) for x in model.triggers),
        "equations": each(model.equations),
        "observations": each(model.observations),
    }
    same = all(value == getattr(model, key) for key, value in parts.items())
    return problem if same else problem.using(replace(model, **parts))
