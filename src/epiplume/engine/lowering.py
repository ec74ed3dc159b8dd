"""From a Model to a System: states are numbered, like terms joined, and constants hoisted."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epiplume.engine.discontinuities import (
    Discontinuities,
    expose_kinks,
    find_discontinuities,
    find_switches,
    find_tests,
)
from epiplume.engine.lags import earlier, flows_counted, with_earlier_states
from epiplume.engine.system import Reaction, System, TimedEvent, Trigger, Watch, constant, state
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas, apply
from epiplume.expr.graph import ONE, TIME, TRUTH_VALUED, ZERO, Node, node, number, symbol
from epiplume.lazy import collector_paused
from epiplume.model import Line, Model
from epiplume.model.draws import key_in_time
from epiplume.model.model import counter_of
from epiplume.model.statements import Changes, Event, Flow


@dataclass(frozen=True)
class Lowered:
    """A System with what ties it to one model."""

    system: System
    states: tuple[str, ...]  # the model's, then the counters and the integrals
    inputs: Formulas  # from the model's inputs to the hoisted constants, then the initial states
    forced: bool  # whether a rate changes with t even between switches
    lines: tuple[Line, ...]  # of each trigger and each switch
    places: Mapping[Node, int]  # of the earlier values that were asked for, after the states


def lower(
    model: Model,
    counted: Iterable[str] = (),
    by_flow: bool = False,
    watches: Sequence[Watch] = (),
    saved: Sequence[Node] = (),
    switching: bool = False,
) -> Lowered:
    """`counted` are the flows to add up, and `saved` the earlier values to write out.

    With `by_flow`, the flows are also kept apart. With `switching`, the solver stops where a rate
    jumps on a state.
    """
    counted, window = frozenset(counted), model.axis.window
    key = ("lowered", counted, by_flow, switching, window, *watches, *saved)
    if key not in model.cache:
        with collector_paused():
            model.cache[key] = _Lowering(model, counted, watches, saved).result(by_flow, switching)
    result: Lowered = model.cache[key]
    return result


class _Stepped(NamedTuple):
    """What is worked out within a step."""

    rates: list[Node]  # of the states, and then of the flows
    conditions: list[Node]
    tests: list[Node]
    switches: list[Node]
    jumps: Discontinuities
    lagged: dict[Node, Node]  # the constant of each earlier value
    leaves: set[Node]  # of the rates, with the earlier values still as states
    key: int | None


class _Lowering:
    """Until the end, the earlier value of a state counts as a further state."""

    def __init__(
        self, model: Model, counted: Iterable[str], watches: Sequence[Watch], saved: Sequence[Node]
    ) -> None:
        self._model, self._watches, self._saved = model, watches, saved
        watched = [part for watch in watches for part in watch.parts]
        integrals = [x for x in graph.walk(watched) if x.op == "integral"]
        names = {x: symbol(f"integral {k}") for k, x in enumerate(integrals)}
        written = [term for pairs in model.terms.values() for _, term in pairs]
        written += [*(part for _, part in model.driving), *(x.args[0] for x in integrals)]
        resolved = [*model.resolve(written), *graph.replace(watched, names), *saved]
        nodes = graph.walk(resolved)
        self._terms = terms = _with_counters(model, {*counted, *flows_counted(nodes)})
        terms |= {name.value: [(1, x.args[0])] for x, name in names.items()}
        terms |= {"": []} if watched and not terms else {}  # there must be something to step
        self._index = {name: i for i, name in enumerate(terms)}
        self._integrals = tuple(self._index[name.value] for name in names.values())
        self._lags: list[Node] = []
        if any(x.op in ("lag", "incidence", "earlier") for x in nodes):
            resolved = self._looking_back(resolved)
        plain = _simplify(resolved, self._index)
        plain[: len(written)] = expose_kinks(plain[: len(written)])
        self._plain = dict(zip([*written, *watched, *saved], plain, strict=True))
        self._delays = _simplify([x.args[1] for x in self._lags], self._index)

    def _looking_back(self, roots: list[Node]) -> list[Node]:
        def windows(item: Node) -> Node:
            if item.op != "incidence":
                return item
            counter, window = counter_of(item.args[0].value), item.value or self._model.axis.window
            return symbol(counter) - earlier(counter, number(window))

        roots = graph.rewrite(with_earlier_states(self._model, roots), windows)
        lags = [x for x in graph.walk(roots) if x.op == "earlier"]
        order = list(dict.fromkeys(_simplify([x.args[1] for x in lags], {})))
        self._lags = sorted(lags, key=lambda x: order.index(_simplify(x.args[1:], {})[0]))
        return graph.replace(
            roots, {x: state(k) for k, x in enumerate(self._lags, len(self._index))}
        )

    def result(self, by_flow: bool, switching: bool) -> Lowered:
        model, plain, size = self._model, self._plain, len(self._index)
        flows = model.flows if by_flow else ()
        rates = self._joined([*self._terms.values(), *([(1, flow.rate)] for flow in flows)])
        parts = [x for item in (*model.sudden, *self._watches) for x in item.parts]
        keys = [key_in_time(model.key_times)] if model.key_times and by_flow else []
        hoisted = self._hoist([*rates, *(plain[x] for x in parts), *self._delays, *keys])
        conditions = [plain[x.condition] for x in model.triggers]
        rates, conditions, keys = (
            [hoisted[x] for x in roots] for roots in (rates, conditions, keys)
        )
        stepped = self._hold(rates, conditions, keys, switching)
        final = dict(
            zip(
                parts,
                graph.replace((hoisted[plain[x]] for x in parts), stepped.lagged),
                strict=True,
            )
        )
        delays = list(dict.fromkeys(self._delays))
        used = {self._delays[x.value - size] for x in stepped.leaves & stepped.lagged.keys()}
        system = System(
            rates=tuple(stepped.rates[:size]),
            hoisted=len(self._slots),
            reactions=tuple(
                map(partial(_reaction, index=self._index), flows, stepped.rates[size:])
            ),
            events=tuple(x for event in model.events for x in self._timed(event, final)),
            discontinuities=stepped.jumps,
            watches=tuple(Watch(x.kind, *(final[part] for part in x.parts)) for x in self._watches),
            triggers=tuple(
                Trigger(condition, final[x.priority], self._changes(x.changes, final))
                for x, condition in zip(model.triggers, stepped.conditions, strict=True)
            ),
            tests=tuple(stepped.tests),
            switches=len(stepped.switches),
            delays=tuple(hoisted[x] for x in delays),
            lags=tuple(
                (self._index[x.args[0].value], delays.index(delay))
                for x, delay in zip(self._lags, self._delays, strict=True)
            ),
            driving_delays=tuple(k for k, x in enumerate(delays) if x in used),
            saves_lags=bool(self._saved),
            integrals=self._integrals,
            key=stepped.key,
        )
        return Lowered(
            system,
            tuple(self._index),
            Formulas([*self._slots, *(model.starts.get(name, ZERO) for name in self._index)]),
            TIME in stepped.leaves or TIME in graph.walk(stepped.tests),
            (*(x.line for x in model.triggers), *self._lines(stepped.switches)),
            {x: plain[x].value for x in self._saved},
        )

    def _joined(self, sums: Iterable[Sequence[tuple[int, Node]]]) -> list[Node]:
        plain, factors = self._plain, _factors(list(self._plain.values()))
        return [_collect((sign, factors[plain[term]]) for sign, term in pairs) for pairs in sums]

    def _hoist(self, roots: Sequence[Node]) -> dict[Node, Node]:
        """Each root, with constants for what depends on parameters alone."""
        self._slots = {part: constant(i) for i, part in enumerate(_constant_parts(roots))}
        return dict(zip(roots, graph.replace(roots, self._slots), strict=True))

    def _hold(
        self, rates: list[Node], conditions: list[Node], keys: list[Node], switching: bool
    ) -> _Stepped:
        """With further constants for what is held fixed in a step: jumps, switches and lags."""
        size, first = len(self._index), len(self._slots)
        still = {state(i) for i in range(size) if rates[i] is ZERO}
        jumps = find_discontinuities([*rates, *conditions, *keys], still if conditions else set())
        self._held = {term: constant(i) for i, term in enumerate(jumps.terms, first)}
        rates, conditions, keys = (graph.replace(x, self._held) for x in (rates, conditions, keys))
        conditions = [x if x.op in TRUTH_VALUED else node("ne", x, ZERO) for x in conditions]
        switches = find_switches(rates, still) if switching else []
        tests = list(dict.fromkeys([*switches, *find_tests(conditions, still)]))
        first += len(jumps.terms)
        lagged = {state(size + k): constant(first + len(tests) + k) for k in range(len(self._lags))}
        fixed = {x: constant(i) for i, x in enumerate(switches, first)} | lagged
        return _Stepped(
            rates=graph.replace(rates, fixed),
            conditions=graph.replace(conditions, lagged),
            tests=graph.replace(tests, lagged),
            switches=switches,
            jumps=jumps,
            lagged=lagged,
            leaves={x for x in graph.walk(rates) if not x.args},
            key=keys[0].value if keys else None,
        )

    def _changes(
        self, changes: Changes, final: Mapping[Node, Node]
    ) -> tuple[tuple[int, Node], ...]:
        return tuple((self._index[word.text], final[x]) for word, x in changes)

    def _timed(self, event: Event, final: Mapping[Node, Node]) -> list[TimedEvent]:
        changes = self._changes(event.changes, final)
        if event.every is None:
            return [TimedEvent(final[when], changes) for when in event.times]
        first, last, every = (final[x] for x in event.timing)
        every = graph.choose(node("gt", every, ZERO), every, number(math.nan))
        passed, most = (node("floor", (x - first) / every + 1e-9) for x in (TIME, last))

        def time(count: Node) -> Node:
            return graph.choose(node("gt", count, most), number(math.inf), first + count * every)

        latest, following = (node("max", x, ZERO) for x in (passed, passed + 1))
        return [TimedEvent(time(latest), changes), TimedEvent(time(following), ())]

    def _lines(self, switches: Sequence[Node]) -> list[Line]:
        """The first rate that has each. That of an integral has the line of the first outcome."""
        found: dict[Node, Line] = {}
        for line, rate in self._model.written_rates[::-1] if switches else ():
            own = graph.replace(graph.replace([self._plain[rate]], self._slots), self._held)
            found |= dict.fromkeys(graph.walk(own), line)
        other = next((x.line for x in self._model.outcomes.values()), self._model.lines[0])
        return [found.get(x, other) for x in switches]


def _with_counters(model: Model, counted: set[str]) -> dict[str, list[tuple[int, Node]]]:
    named = (x for x in model.flows if x.word and x.word.text in counted)
    return {**model.terms, **{counter_of(x.word.text): [(1, x.rate)] for x in named if x.word}}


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
