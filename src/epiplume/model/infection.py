"""Which states are infected, and which terms are new infections, read from the rates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.dot import written_out
from epiplume.expr.graph import ZERO, Node
from epiplume.model.field import Field
from epiplume.model.model import Model

_MOST_TERMS = 200


@dataclass(frozen=True)
class Gain:
    """What a state receives: a flow, or a positive term of its equation."""

    source: int | None
    target: int
    rate: Node
    contact: bool  # whether its rate involves two states, as beta * S * I does
    implicit: bool = False  # whether it infects susceptibles that are no state, as in y * (1 - x)


def find_gains(field: Field) -> list[Gain]:
    model, index = field.model, {state: i for i, state in enumerate(field.states)}
    found: list[tuple[int | None, int, Node]] = []
    for flow in model.flows:
        sources = [index[state] for state, x in flow.changes.items() if x < 0]
        targets = [(index[state], x) for state, x in flow.changes.items() if x > 0]
        found += [(next(iter(sources), None), target, flow.rate * x) for target, x in targets]
    rates = model.in_states(rate for _, _, rate in found)
    gains = [
        _gain(index, source, target, rate)
        for (source, target, _), rate in zip(found, rates, strict=True)
    ]
    entering = [k for k, gain in enumerate(gains) if gain.source is None and gain.contact]
    slopes = Field(model, field.t, [gains[k].rate for k in entering]).jacobian(field.generic(1))[0]
    for k, slope in zip(entering, slopes, strict=True):
        gains[k] = replace(gains[k], implicit=bool(slope[gains[k].target] < 0 and slope.any()))
    return gains + _equations_as_flows(field, index)


def _gain(index: Mapping[str, int], source: int | None, target: int, rate: Node) -> Gain:
    return Gain(source, target, rate, len(index.keys() & set(graph.names(rate))) > 1)


@np.errstate(all="ignore")
def _equations_as_flows(field: Field, index: dict[str, int]) -> list[Gain]:
    """A gain comes from the state that has a loss in proportion to it."""
    model, points = field.model, field.generic(4)
    written = [(index[x], term) for x in model.equations for term in _terms(model, model.rate(x))]
    owners, terms = np.array([i for i, _ in written]), model.in_states(x for _, x in written)
    values = Field(model, field.t, terms)(points).T

    def losses_like(value: Array) -> Any:
        alike = np.isclose(values / values[:, :1], value / value[0], rtol=1e-9).all(axis=1)
        return alike & (values[:, 0] < 0)

    found = []
    for (target, _), term, value in zip(written, terms, values, strict=True):
        if value[0] > 0:
            losers = owners[losses_like(value) & (owners != target)].tolist()
            others = index.keys() & set(graph.names(term)) - {field.states[target]}
            # With the susceptibles written as 1 - x, the gain times x is among x's own losses.
            if others and (losses_like(value * points[:, target]) & (owners == target)).any():
                found.append(Gain(None, target, term, contact=True, implicit=True))
            else:
                found.append(
                    _gain(index, losers[0] if losers and np.ptp(value) else None, target, term)
                )
    return found


def _terms(model: Model, rate: Node) -> list[Node]:
    """The terms of a rate, with brackets multiplied out. A name in a product stays whole."""
    moving = {*model.states, *(x for x in model.definitions if not model.is_constant(x))}
    (rate,) = written_out([rate])
    changing = graph.depending([rate], lambda item: item.op == "sym" and item.value in moving)

    def visit(item: Node, parts: list[list[Node]]) -> list[Node]:
        if item not in changing or (
            item.op == "mul" and len(parts[0]) * len(parts[1]) > _MOST_TERMS
        ):
            return [item]
        match item.op:
            case "add":
                return parts[0] + parts[1]
            case "sub" | "neg":
                return [*(parts[0] if item.op == "sub" else ()), *(-x for x in parts[-1])]
            case "mul":
                return [a * b for a in parts[0] for b in parts[1]]
            case "div":
                return [a / item.args[1] for a in parts[0]]
        return [item]

    found: list[Node] = []
    waiting = graph.fold([rate], visit)[rate]
    while waiting and len(found) + len(waiting) < 50 * _MOST_TERMS:
        term = waiting.pop()
        bare = term.args[0] if term.op == "neg" else term
        if bare.op == "sym" and bare.value in moving and bare.value in model.definitions:
            inner = graph.signed_terms(*written_out([model.definitions[bare.value].value or ZERO]))
            waiting += [x if (sign > 0) == (bare is term) else -x for sign, x in inner]
        else:
            found.append(term)
    return found + waiting


def stays_empty(field: Field, states: Iterable[int]) -> set[int]:
    """The largest part of `states` that gains nothing while all of that part is empty."""
    kept = sorted(states)
    while kept:
        point = field.generic(1)
        point = np.repeat(point, 3, axis=0)
        point[1, kept] *= 1e-60
        point[2, kept] = 0
        usual, almost, rates = field(point)
        # Where a whole population is empty, a share of it is 0/0, and the limit decides.
        empty = np.where(np.isnan(rates), abs(almost) <= 1e-20 * abs(usual), rates == 0)
        still = [i for i in kept if empty[i]]
        if still == kept:
            break
        kept = still
    return set(kept)


def infer_infected(field: Field, gains: Sequence[Gain]) -> list[int]:
    """For each infection, the fewest states whose absence keeps it from ever happening."""
    contacts = [x for x in gains if x.implicit or (x.contact and x.source is not None)]
    everyone, infected = set(range(len(field.states))), set[int]()
    for gain in contacts:
        if gain.target in infected or gain.source in infected:
            continue
        susceptible = {other.source for other in contacts} - {other.target for other in contacts}
        group = stays_empty(field, everyone - {gain.source})
        # Having no susceptibles stops an infection too, so those states are dropped first.
        spare = sorted(group - {gain.target}, key=lambda i: (i not in susceptible, -i))
        for state in spare if gain.target in group else ():
            if state in group and gain.target in (smaller := stays_empty(field, group - {state})):
                group = smaller
        infected |= group if gain.target in group else set()
    # A count of cases follows the infection without being part of it.
    return sorted(infected & _in_cycles(field, infected, {gain.target for gain in contacts}))


def new_infections(gains: Sequence[Gain], infected: Sequence[int]) -> list[Gain]:
    arriving = [gain for gain in gains if gain.target in infected and gain.source not in infected]
    # Shedding into a reservoir is a transition. It is an infection only if nothing else is.
    return [gain for gain in arriving if gain.contact or gain.source is not None] or arriving


def origins(field: Field, gains: Sequence[Gain], infected: Sequence[int]) -> dict[int, int]:
    """For the infected and those past infection, the susceptible state that they came from."""
    start, new = field.start()[0], new_infections(gains, infected)
    sources = sorted({x.source for x in new if x.source is not None}, key=lambda i: -start[i])
    # What takes in a copy of a flow only counts it: those people are in another state too.
    feeding = _closure(field.jacobian(field.generic(1))[0] != 0, infected)
    flows: dict[tuple[int, Node], list[int]] = {}
    for gain in gains:
        if gain.source is not None:
            flows.setdefault((gain.source, gain.rate), []).append(gain.target)
    onward: dict[int, list[int]] = {}
    for (source, _), targets in flows.items():
        onward.setdefault(source, []).extend([x for x in targets if x in feeding] or targets[:1])
    found: dict[int, int] = {}
    # All groups advance together, so that a state belongs to the nearest; ties go to the largest.
    front = [(x.target, s) for s in sources for x in new if x.source == s]
    largest = dict(reversed(front)).values()
    while front:
        fresh = {
            state: s for state, s in reversed(front) if state not in found and state not in largest
        }
        found |= fresh
        front = [(later, s) for state, s in fresh.items() for later in onward.get(state, ())]
    return found


def _in_cycles(field: Field, infected: set[int], entries: set[int]) -> set[int]:
    """Those of `infected` that lead, however indirectly, to new infections."""
    order = sorted(infected)
    uses = (field.jacobian(field.generic(1))[0] != 0)[np.ix_(order, order)]
    seeds = [k for k, i in enumerate(order) if i in entries and uses[:, k].any()]
    return {order[k] for k in _closure(uses, seeds)}


def _closure(uses: Any, seeds: Iterable[int]) -> set[int]:
    """The seeds, and all that they use."""
    found = front = set(seeds)
    while front := set(np.flatnonzero(uses[sorted(front)].any(axis=0)).tolist()) - found:
        found = found | front
    return found


def renewed(field: Field, gains: Sequence[Gain], infected: Sequence[int]) -> list[int]:
    """The uninfected states that bear on the infection, in the populations that have births."""
    size = len(field.states)
    feeding = _closure(field.jacobian(field.generic(1))[0] != 0, infected)
    linked = np.zeros((size, size), bool)
    for gain in (x for x in gains if x.source is not None and {x.source, x.target} <= feeding):
        linked[gain.source, gain.target] = linked[gain.target, gain.source] = True
    entering = [x for x in gains if x.source is None and x.target in feeding - {*infected}]
    point = field.generic(1)
    point[0, list(infected)] = 0
    rates = Field(field.model, field.t, [x.rate for x in entering])(point)[0]
    born = [x.target for x, rate in zip(entering, rates, strict=True) if rate > 0]
    return sorted(_closure(linked, born) - {*infected})
