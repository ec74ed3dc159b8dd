"""`z ~ random_walk(...)` as a definition, and the checks of its arguments."""

import math
from collections.abc import Sequence
from dataclasses import replace

from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate
from epiplume.expr.graph import ONE, number
from epiplume.model import Model
from epiplume.model import statements as st
from epiplume.model.distributions import Distribution
from epiplume.model.model import Walk
from epiplume.model.walks import walk_node


def walks_as_definitions(
    statements: Sequence[st.Statement],
) -> tuple[list[st.Statement], list[st.Quantity]]:
    """The statements, and the walks as they were written."""
    result, walks = list(statements), []
    for i, item in enumerate(statements):
        stated = item.distribution if isinstance(item, st.Quantity) else None
        if not (isinstance(item, st.Quantity) and stated and stated.family == "random_walk"):
            continue
        if isinstance(item, st.Initial) or item.value:
            raise item.word.error(
                "a random walk starts at 0, and has no other initial or nominal value",
                "Write `z ~ random_walk(...)` on a line of its own, and add z to a level.",
            )
        walks.append(item)
        result[i] = replace(item, value=walk_node(item.name), distribution=None)
    return result, walks


def checked_walks(model: Model, written: Sequence[st.Quantity]) -> dict[str, Walk]:
    walks = {}
    for item in written:
        stated = {"ar": ONE, "every": number(model.axis.window), **item.arguments}
        arguments = dict(zip(stated, model.resolve(stated.values()), strict=True))
        if not set(graph.names(*arguments.values())) <= model.inputs.keys():
            raise item.word.error(
                "the arguments of `random_walk` may use parameters only",
                "To let its size change over time, multiply the walk by a factor.",
            )
        length = arguments.pop("every")
        fixed = {*model.uncertain, *model.fuzzy}.isdisjoint(graph.names(length))
        if not (fixed and 0 < (every := float(evaluate(length, model.nominal))) < math.inf):
            raise item.word.error(
                "`every` must be a fixed number above 0", "Write, say, every = 7."
            )
        del stated["every"]
        quantity = replace(item, distribution=Distribution("random_walk", stated))
        walks[item.name] = Walk(quantity, arguments, model.axis.start, every)
    return walks
