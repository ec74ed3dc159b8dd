"""A model as the compiler wants it: numbered states and constants, and nothing left to hoist.

A System holds no names and no parameter values, so it is the key under which a kernel is kept:
a new value, prior or tolerance finds the same kernel.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.engine.discontinuities import Discontinuities, expose_kinks, find_discontinuities
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas, apply
from epiplume.expr.graph import ONE, TIME, ZERO, Node, node, number
from epiplume.model import Model
from epiplume.model.draws import key_in_time
from epiplume.model.model import counter_of
from epiplume.model.statements import Flow

_NO_TIME = number(-math.inf)


@dataclass(frozen=True)
class TimedEvent:
    time: Node
    changes: tuple[tuple[int, Node], ...]


@dataclass(frozen=True)
class Reaction:
    """A flow: what it adds to each state. `counter` is the state that adds the flow up."""

    changes: tuple[tuple[int, float], ...]
    counter: int | None
    rate: Node

    @property
    def source(self) -> int | None:
        """None is the world outside."""
        return next((i for i, amount in self.changes if amount < 0), None)

    @property
    def target(self) -> int | None:
        return next((i for i, amount in self.changes if amount > 0), None)

    @property
    def effects(self) -> tuple[tuple[int, float], ...]:
        return self.changes if self.counter is None else (*self.changes, (self.counter, 1.0))


@dataclass(frozen=True)
class Watch:
    """The `peak` of a value, when a condition `first` holds, or the value `at` a time.

    For `first`, the value is a margin, which is near 0 where the condition is about to change.
    """

    kind: str
    value: Node
    condition: Node = ZERO
    time: Node = _NO_TIME

    @property
    def parts(self) -> tuple[Node, Node, Node]:
        return self.value, self.condition, self.time


@dataclass(frozen=True)
class System:
    """The terms of `discontinuities` follow the hoisted constants in the array of constants."""

    rates: tuple[Node, ...]
    hoisted: int
    reactions: tuple[Reaction, ...]
    events: tuple[TimedEvent, ...]
    discontinuities: Discontinuities
    watches: tuple[Watch, ...] = ()
    # (state, window): its earlier value is a further state in the expressions of the watches.
    lags: tuple[tuple[int, float], ...] = ()
    key: int | None = None  # the constant that has the random key, if that changes in time

    @property
    def size(self) -> int:
        return len(self.rates)

    @property
    def discontinuous(self) -> bool:
        return bool(self.events or self.discontinuities.terms)


@dataclass(frozen=True)
class Lowered:
    """A System with what ties it to one model."""

    system: System
    states: tuple[str, ...]  # the model's, then the counters
    inputs: Formulas  # from the model's inputs to the hoisted constants, then the initial states
    forced: bool  # whether a rate changes with t even between switches


def state(index: int) -> Node:
    return node("state", value=index)


def constant(index: int) -> Node:
    return node("constant", value=index)


def lower(
    model: Model, counted: Iterable[str] = (), by_flow: bool = False, watches: Sequence[Watch] = ()
) -> Lowered:
    """`counted` are the flows to add up. With `by_flow`, the flows are also kept apart."""
    key = ("lowered", counted := frozenset(counted), by_flow, *watches)
    if key not in model.cache:
        model.cache[key] = _lower(model, set(counted), by_flow, watches)
    result: Lowered = model.cache[key]
    return result


def _lower(model: Model, counted: set[str], by_flow: bool, watches: Sequence[Watch]) -> Lowered:
    watched = [part for watch in watches for part in watch.parts]
    terms, plain, lags = _number_states(model, counted, watched)
    index = {name: i for i, name in enumerate(terms)}
    factors = _factors(list(plain.values()))
    flows = model.flows if by_flow else ()
    sums = [*terms.values(), *([(1, flow.rate)] for flow in flows)]
    rates = [_collect((sign, factors[plain[term]]) for sign, term in pairs) for pairs in sums]

    roots = [*rates, *(plain[part] for event in model.events for part in event.parts)]
    roots += [plain[part] for part in watched]
    keys = [key_in_time(model.key_times)] if model.key_times and by_flow else []
    roots += keys
    constants = _constant_parts(roots)
    slots = {part: constant(i) for i, part in enumerate(constants)}
    hoisted = dict(zip(roots, graph.replace(roots, slots), strict=True))
    discontinuities = find_discontinuities([hoisted[x] for x in (*rates, *keys)])
    held = {term: constant(len(constants) + i) for i, term in enumerate(discontinuities.terms)}
    rates = graph.replace((hoisted[rate] for rate in rates), held)

    reactions = tuple(
        _reaction(flow, rate, index) for flow, rate in zip(flows, rates[len(index) :], strict=True)
    )
    events: list[TimedEvent] = []
    for event in model.events:
        changes = tuple((index[word.text], hoisted[plain[x]]) for word, x in event.changes)
        events += [TimedEvent(hoisted[plain[when]], changes) for when in event.times]
    own = tuple(Watch(x.kind, *(hoisted[plain[part]] for part in x.parts)) for x in watches)
    system = System(
        tuple(rates[: len(index)]),
        len(constants),
        reactions,
        (*events,),
        discontinuities,
        own,
        lags,
        next((held[hoisted[x]].value for x in keys), None),
    )
    starts = [model.starts.get(name, ZERO) for name in index]
    return Lowered(system, tuple(index), Formulas([*constants, *starts]), TIME in graph.walk(rates))


def _number_states(
    model: Model, counted: set[str], watched: Sequence[Node]
) -> tuple[dict[str, list[tuple[int, Node]]], dict[Node, Node], tuple[tuple[int, float], ...]]:
    """The terms of every state, counters too; each written part in numbered states; the lags."""
    terms = dict(model.terms)
    written = [term for pairs in terms.values() for _, term in pairs]
    written += [part for _, part in model.driving]
    resolved = [*model.resolve(written), *watched]
    totals = [item for item in graph.walk(resolved) if item.op in ("cumulative", "incidence")]
    counted |= {item.args[0].value for item in totals}
    for flow in model.flows:
        if flow.word and flow.word.text in counted:
            terms[counter_of(flow.word.text)] = [(1, flow.rate)]
    terms = terms or ({"": []} if watched else {})  # there must be something to step
    index = {name: i for i, name in enumerate(terms)}
    windows = {x: index[counter_of(x.args[0].value)] for x in totals if x.op == "incidence"}
    differences = {x: state(i) - state(len(index) + k) for k, (x, i) in enumerate(windows.items())}
    plain = _simplify(graph.replace(resolved, differences), index)
    plain[: len(written)] = expose_kinks(plain[: len(written)])
    lags = tuple((i, item.value) for item, i in windows.items())
    return terms, dict(zip([*written, *watched], plain, strict=True)), lags


def _reaction(flow: Flow, rate: Node, index: Mapping[str, int]) -> Reaction:
    changes = tuple((index[state], amount) for state, amount in flow.changes.items())
    counter = index.get(counter_of(flow.word.text)) if flow.word else None
    return Reaction(changes, counter, rate)


def _simplify(roots: Sequence[Node], index: Mapping[str, int]) -> list[Node]:
    """Number the states, fold plain numbers, and reduce the operations to those compiled."""

    def rule(item: Node) -> Node:
        x = item.args
        if item.op == "sym" and item.value in index:
            return state(index[item.value])
        if item.op == "cumulative":
            return state(index[counter_of(x[0].value)])
        if item.op == "interpolate":
            line: Node = item.value.as_line(x[0])
            return line
        if x and all(arg.op == "num" for arg in x):
            with np.errstate(all="ignore"):
                return number(apply(item, [arg.value for arg in x], {}))
        if item.op == "factorial":  # with a floor, so that its jumps in time are found
            return node("factorial", node("floor", x[0]))
        if item.op == "mod":
            return x[0] - x[1] * node("floor", x[0] / x[1])
        return item

    return graph.rewrite(roots, rule)


def _moving(roots: Sequence[Node]) -> set[Node]:
    return graph.depending(roots, lambda item: item is TIME or item.op == "state")


def _times(a: Node, b: Node) -> Node:
    """A product that keeps 0 * x, since x may be NaN."""
    return node("mul", a, b) if ZERO in (a, b) else a * b


def _factors(roots: Sequence[Node]) -> dict[Node, tuple[Node, Node]]:
    """Each node as (constant, rest): beta*S*I/N is (beta/N, S*I), which saves a division."""
    moving = _moving(roots)

    def visit(item: Node, parts: list[tuple[Node, Node]]) -> tuple[Node, Node]:
        if item not in moving:
            return item, ONE
        if item.op == "neg":
            return -parts[0][0], parts[0][1]
        if item.op == "mul":
            return _times(parts[0][0], parts[1][0]), parts[0][1] * parts[1][1]
        if item.op == "div" and parts[0][0] is not ZERO:
            return parts[0][0] / parts[1][0], parts[0][1] / parts[1][1]
        return ONE, item

    return graph.fold(roots, visit)


def _collect(terms: Iterable[tuple[int, tuple[Node, Node]]]) -> Node:
    """A sum with like terms joined, in an order that makes each term one fused operation."""
    groups: dict[Node, list[Node]] = {}
    for sign, (factor, rest) in terms:
        groups.setdefault(rest, []).append(factor if sign > 0 else -factor)
    result = ZERO
    for rest in sorted(groups, key=lambda rest: (rest is not ONE, bool(rest.args))):
        factor = graph.total(groups[rest])
        negative = factor.op == "neg" or (factor.op == "num" and factor.value < 0)
        if negative and result is not ZERO:
            result = result - _times(-factor, rest)
        else:
            result = result + _times(factor, rest)
    return result


def _constant_parts(roots: Sequence[Node]) -> list[Node]:
    """The largest parts that depend on parameters alone: they are worked out once per member."""
    moving = _moving(roots)
    parts: dict[Node, Any] = dict.fromkeys(roots)
    for item in graph.walk(roots):
        if item in moving:
            parts.update(dict.fromkeys(item.args))
    return [part for part in parts if part not in moving and part.op != "num"]
