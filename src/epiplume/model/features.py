"""The features of the language that a model uses, and the refusal of those not supported."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from enum import Enum

from epiplume.expr import graph
from epiplume.expr.autodiff import derivative
from epiplume.expr.graph import Node
from epiplume.model.families import EXACT
from epiplume.model.model import Model, counter_of
from epiplume.model.source import Line


class Feature(Enum):
    """What it is called, and what to do where it is not supported."""

    EQUATIONS = "equations", "Write it as flows, such as `S -> I @ beta * S * I`."
    REACTIONS = "flows that move several at a time", "Split it into flows of one."
    FRACTIONS = "flows of fractions", "Move whole numbers, and put the fraction in the rate."
    EVENTS = "events", "Leave it out."
    TRIGGERS = "`when`", "Leave it out."
    LAGS = "`lag` in a rate", "Use a compartment with stages for the delay."
    HISTORY = "`lag`, or `incidence` in a `when` line", "Leave it out."
    CURVES = "`interpolate`", "Give a formula instead."
    CUMULATIVE_RATES = "`cumulative` in a rate", "Add a state that counts the flow."
    CONSTRAINTS = "`require`, which makes inputs depend on each other", "Leave it out."
    WALKS = "`random_walk`", "Hold it at 0 with --set, or use `mcmc`, `forecast` or PRCC."
    DELAYS = "`delayed`", "Use `incidence`, or a compartment with stages for the delay."
    REPRODUCTION = "`Rt`", "Leave it out."
    EXACT_COUNTS = (
        "`exactly`",
        "It needs a stochastic model: give `fit` or `mcmc` --solver master or gillespie.",
    )
    LEAST_SQUARES = (
        "an `observe` line with no distribution",
        "Write `observe NAME ~ normal(..., sd)` with a prior for sd, or use `abc`.",
    )


# What is supported unless something else is declared. A new feature stays out of this set, so
# that every command and solver refuses it until it has been made to work there.
USUAL = frozenset(
    {Feature.EQUATIONS, Feature.REACTIONS, Feature.FRACTIONS, Feature.EVENTS, Feature.CURVES}
    | {Feature.CUMULATIVE_RATES, Feature.CONSTRAINTS, Feature.LEAST_SQUARES}
    | {Feature.WALKS, Feature.DELAYS, Feature.REPRODUCTION, Feature.EXACT_COUNTS}
    | {Feature.TRIGGERS, Feature.LAGS, Feature.HISTORY}
)
_IN_RATES = {"interpolate": Feature.CURVES, "cumulative": Feature.CUMULATIVE_RATES}
_IN_RATES |= {"lag": Feature.HISTORY, "incidence": Feature.HISTORY}
_REPORTED = {"delayed": Feature.DELAYS, "Rt": Feature.REPRODUCTION, "lag": Feature.HISTORY}


def features(model: Model) -> Iterator[tuple[Feature, Line]]:
    yield from ((Feature.EQUATIONS, x.line) for x in model.equations.values())
    for flow in model.flows:
        if any(amount % 1 for amount in flow.changes.values()):
            yield Feature.FRACTIONS, flow.line
        if not flow.is_simple:
            yield Feature.REACTIONS, flow.line
    yield from ((Feature.EVENTS, x.line) for x in model.events)
    yield from ((Feature.TRIGGERS, x.line) for x in model.triggers)
    yield from _using(model, model.written_rates, {"lag": Feature.LAGS})
    yield from ((Feature.CONSTRAINTS, x.line) for x in model.requirements)
    for item in model.observations.values():
        if not item.distribution:
            yield Feature.LEAST_SQUARES, item.line
        elif item.distribution.family == EXACT:
            yield Feature.EXACT_COUNTS, item.line
    yield from ((Feature.WALKS, x.written.line) for x in model.walks.values())
    for stated in model.reported:
        used = {x.op for x in graph.walk(stated.expressions())}
        yield from ((feature, stated.line) for op, feature in _REPORTED.items() if op in used)
    yield from _using(model, model.driving, _IN_RATES)


def _using(
    model: Model, written: Sequence[tuple[Line, Node]], ops: Mapping[str, Feature]
) -> Iterator[tuple[Feature, Line]]:
    parts = model.resolve(part for _, part in written)
    key = ("operations", *parts)
    if key not in model.cache:
        model.cache[key] = {item.op for item in graph.walk(parts)}
    for op in (x for x in ops if x in model.cache[key]):
        using = graph.depending(parts, lambda item, op=op: item.op == op)  # type: ignore[misc]
        yield ops[op], written[[x in using for x in parts].index(True)][0]


def instants(model: Model, condition: Node, moving: Iterable[Node]) -> bool:
    """Whether it tests a quantity that changes smoothly with these for equality."""
    tests = [x for x in graph.walk(model.resolve([condition])) if x.op in ("eq", "ne")]
    gaps = model.in_states(x.args[0] - x.args[1] for x in tests)

    def as_total(x: Node) -> Node:
        return graph.symbol(counter_of(x.args[0].value)) if x.op == "incidence" else x

    gaps = graph.rewrite(gaps, as_total)
    own = {x: graph.symbol(f"rate of {x.value}") for x in moving}
    return any(x is not graph.ZERO for x in derivative(gaps, own))


def require_support(
    model: Model, who: str, supported: Collection[Feature], other: str = ""
) -> None:
    """`other` is a sentence with another way out."""
    for feature, line in features(model) if len(supported) < len(Feature) else ():
        if feature not in supported:
            name, hint = feature.value
            raise line.error(f"{who} does not support {name}", f"{hint} {other}")
