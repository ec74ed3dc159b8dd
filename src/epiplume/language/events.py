"""What events and look-backs must get right."""

import math
from collections.abc import Iterable

from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate
from epiplume.expr.graph import TIME, Node
from epiplume.model import Line, Model
from epiplume.model.features import instants


def _in_inputs(model: Model, parts: Iterable[Node]) -> bool:
    return set(graph.names(*model.resolve(parts))) <= model.inputs.keys()


def _nominal(model: Model, part: Node) -> float:
    return float(evaluate(model.resolve([part])[0], model.nominal))


def check_events(model: Model) -> None:
    for event in model.events:
        if not _in_inputs(model, event.timing):
            raise event.line.error(
                "the time of an event may use parameters only",
                "For a change that depends on the state, write `when I > 100: ...`.",
            )
        if event.every and not 0 < _nominal(model, event.every) < math.inf:
            raise event.line.error("`every` must be above 0", "Write, say, `every 365`.")
        if event.last and _nominal(model, event.last) < _nominal(model, event.times[0]):
            raise event.line.error("the repeats end before they begin", "Swap the two times.")
    for trigger in model.triggers:
        if instants(model, trigger.condition, [TIME]):
            raise trigger.line.error(
                "`==` on t holds for an instant only", "Write `at TIME: ...`, or use `>=`."
            )


def check_lags(model: Model) -> None:
    """`incidence` may steer a `when` line. In a rate, `lag` of `cumulative` does its work."""
    steering = {x.line for x in model.triggers}
    stated = [(x.line, part) for x in model.reported for part in x.expressions()]
    for ops, pairs in (("delayed", "incidence"), model.driving), ((), stated):
        parts = model.resolve(part for _, part in pairs)
        using = graph.depending(
            parts, {x for x in graph.walk(parts) if x.op in (*ops, "lag")}.__contains__
        )
        for (line, _), part in zip(pairs, parts, strict=True):
            for item in graph.walk([part]) if part in using else ():
                if item.op == "lag":
                    _check_lag(model, item, line)
                elif item.op in ops and not (item.op == "incidence" and line in steering):
                    raise line.error(
                        f"`{item.op}` looks back in time, so it cannot drive the model",
                        "Use the flow's rate, `cumulative`, or `lag`.",
                    )


def _check_lag(model: Model, item: Node, line: Line) -> None:
    value, delay = item.args
    if not _in_inputs(model, [delay]):
        hint = "A scenario can change it only from the start."
        raise line.error("the delay of `lag` may use parameters only", hint)
    if not 0 <= _nominal(model, delay) < math.inf:
        raise line.error("the delay of `lag` cannot be negative", "Write, say, lag(I, 5).")
    for inner in graph.walk([value]):
        if inner.op in ("delayed", "radius", "column", *graph.OVER_TIME):
            name = {"radius": "Rt", **graph.OVER_TIME}.get(inner.op, inner.op)
            raise line.error(
                f"`lag` does not support `{name}`", "Put `lag` inside it, or leave it out."
            )
