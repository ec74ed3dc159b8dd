"""Random walks: an input for each period, as far as a run goes, and their random continuation."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epiplume.expr import graph
from epiplume.expr.curves import Steps
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import TIME, ZERO, Node, node, symbol
from epiplume.model.distributions import Distribution
from epiplume.model.draws import Draws
from epiplume.model.model import Input, Model, Walk

MAX_STEPS = 20_000  # of all the walks of a model


def walk_node(name: str, knots: tuple[float, ...] = (), *values: Node) -> Node:
    period = node("lookup", TIME, value=Steps(knots, tuple(map(float, range(len(knots) + 1)))))
    return node("select", period, ZERO, *values, value=name)


def is_walk(item: Node) -> bool:
    return item.op == "select" and item.value is not None


def step_name(walk: str, period: int) -> str:
    return f"{walk[:-1]},{period}]" if walk.endswith("]") else f"{walk}[{period}]"


def reaching(model: Model, end: float | None) -> Model:
    """With an input for every period that begins by `end`."""
    if end is None or covers(model, end):
        return model
    counts = {k: max(len(x.steps), _periods(x, end)) for k, x in model.walks.items()}
    if sum(counts.values()) > MAX_STEPS:
        raise model.walks[max(counts, key=counts.__getitem__)].written.line.error(
            f"the random walks have more than the limit of {MAX_STEPS:,} steps in all",
            "Use a longer `every`, or a shorter time span.",
        )
    inputs, walks = dict(model.inputs), dict[str, Walk]()
    for name, walk in model.walks.items():
        walks[name] = replace(walk, steps=(*(step_name(name, k + 2) for k in range(counts[name])),))
        for k in range(len(walk.steps), counts[name]):
            inputs[walks[name].steps[k]] = _step(walks[name], k)

    def longer(item: Node) -> Node:
        if not is_walk(item):
            return item
        walk, known = walks[item.value], item.args[2:]
        knots = tuple(map(walk.begins, range(len(walk.steps))))
        return walk_node(item.value, knots, *known, *map(symbol, walk.steps[len(known) :]))

    def change(part: Node) -> Node:
        return graph.rewrite([part], longer)[0]

    return replace(
        model,
        inputs=inputs,
        walks=walks,
        meanings=dict(
            zip(model.meanings, graph.rewrite(model.meanings.values(), longer), strict=True)
        ),
        definitions={
            k: x.mapped(change) if k in walks else x for k, x in model.definitions.items()
        },
    )


def covers(model: Model, end: float) -> bool:
    return all(_periods(walk, end) <= len(walk.steps) for walk in model.walks.values())


def _periods(walk: Walk, end: float) -> int:
    return math.floor(min((end - walk.start) / walk.every + 1e-9, 1e15))


def _step(walk: Walk, k: int) -> Input:
    last = symbol(walk.steps[k - 1]) if k else ZERO
    stated, written = (
        Distribution(
            walk.family, {"mean": x["ar"] * last, **{k: x[k] for k in ("sd", "df") if k in x}}
        )
        for x in (walk.arguments, walk.written.arguments)
    )
    quantity = replace(walk.written, value=written.arguments["mean"], distribution=written)
    return Input(walk.steps[k], stated.arguments["mean"], stated, quantity.line, written=quantity)


def continued(
    model: Model, draws: Draws, wanted: Collection[str], rng: Callable[[int], np.random.Generator]
) -> Draws:
    """With the `wanted` steps that `draws` lack drawn at random, each from the one before.

    `rng` gives the stream of each walk. It is read period by period, so a longer run has the same
    beginning.
    """
    missing = model.steps.intersection(wanted) - draws.columns.keys()
    if not missing:
        return draws
    columns, values = dict(draws.columns), model.values(draws.columns)
    for i, walk in enumerate(model.walks.values()):
        if missing.isdisjoint(walk.steps):
            continue
        model.inputs[walk.steps[0]].frozen(values)  # which checks the arguments
        given, last = arguments_of(walk, values), np.zeros(1)
        noise = innovations(given, rng(i), (len(walk.steps), len(draws)))
        for step, row in zip(walk.steps, noise, strict=True):
            if step in missing:
                columns[step] = given["ar"] * last + given["sd"] * row
            last = columns.get(step, given["ar"] * last)
    return Draws(columns, draws.weights, size=len(draws))


def arguments_of(walk: Walk, values: Mapping[str, Any]) -> dict[str, Any]:
    return dict(zip(walk.arguments, Formulas(walk.arguments.values())(values), strict=True))


def innovations(given: Mapping[str, Any], rng: np.random.Generator, shape: Any) -> Any:
    """In units of the walk's sd."""
    return rng.standard_t(given["df"], shape) if "df" in given else rng.normal(size=shape)


CHANGE = "time at which walks change"


def sides_of(walk: str) -> tuple[str, str]:
    return f"{walk} before", f"{walk} after"


def one_period_at_a_time(model: Model) -> Model:
    """For a filter: each walk has a value before and after a time, in place of its steps."""
    if not model.walks:
        return model

    def shorter(item: Node) -> Node:
        if not is_walk(item):
            return item
        before, after = map(symbol, sides_of(item.value))
        return graph.choose(node("lt", TIME, symbol(CHANGE)), before, after)

    inputs = {k: x for k, x in model.inputs.items() if k not in model.steps}
    if not model.steps.isdisjoint(graph.names(*(y for x in inputs.values() for y in x.parts))):
        inputs = dict(model.inputs)
    for name, walk in model.walks.items():
        inputs |= {x: Input(x, ZERO, None, walk.written.line) for x in (*sides_of(name), CHANGE)}
    meanings = graph.rewrite(model.meanings.values(), shorter)
    return replace(
        model, inputs=inputs, walks={}, meanings=dict(zip(model.meanings, meanings, strict=True))
    )
