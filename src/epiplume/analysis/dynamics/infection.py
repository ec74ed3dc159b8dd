"""Which states are infected, and which terms are new infections, read from the rates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from epiplume.analysis.dynamics.field import Field
from epiplume.expr import graph
from epiplume.expr.graph import ZERO, Node
from epiplume.model import Model

_MOST_TERMS = 200


@dataclass(frozen=True)
class Gain:
    """What a state receives: a flow, or a positive term of its equation."""

    source: int | None
    target: int
    rate: Node
    contact: bool  # whether it takes two states to meet


def find_gains(field: Field) -> list[Gain]:
    model, index = field.model, {state: i for i, state in enumerate(field.states)}
    found = []
    for flow in model.flows:
        source = next((index[state] for state, x in flow.changes.items() if x < 0), None)
        found += [
            (source, index[state], flow.rate * x) for state, x in flow.changes.items() if x > 0
        ]
    found += _equations_as_flows(field, index)
    rates = model.in_states(rate for _, _, rate in found)
    return [
        Gain(source, target, rate, len(index.keys() & set(graph.names(rate))) > 1)
        for (source, target, _), rate in zip(found, rates, strict=True)
    ]


def _equations_as_flows(field: Field, index: dict[str, int]) -> list[tuple[int | None, int, Node]]:
    """A gain comes from the state that has a loss in proportion to it."""
    model = field.model
    terms = [(index[x], term) for x in model.equations for term in _terms(model, model.rate(x))]
    values = Field(model, field.t, model.in_states(term for _, term in terms))(field.generic(4)).T
    with np.errstate(all="ignore"):
        shapes = values / values[:, :1]
    found = []
    for (target, term), value, shape in zip(terms, values, shapes, strict=True):
        if value[0] > 0:
            alike = np.isclose(shapes, shape, rtol=1e-9).all(axis=1) & (values[:, 0] < 0)
            losers = [terms[k][0] for k in np.flatnonzero(alike) if terms[k][0] != target]
            found.append((losers[0] if losers and np.ptp(shape) else None, target, term))
    return found


def _terms(model: Model, rate: Node) -> list[Node]:
    """The terms of a rate, with brackets multiplied out. A name in a product stays whole."""
    moving = {*model.states, *(x for x in model.definitions if not model.is_constant(x))}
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
            inner = graph.signed_terms(model.definitions[bare.value].value or ZERO)
            waiting += [x if (sign > 0) == (bare is term) else -x for sign, x in inner]
        else:
            found.append(term)
    return found + waiting


def stays_empty(field: Field, states: Iterable[int]) -> set[int]:
    """The largest part of `states` that gains nothing while all of that part is empty."""
    kept = sorted(states)
    while kept:
        point = field.generic(1)
        point[0, kept] = 0
        still = [i for i, rate in zip(kept, field(point)[0, kept], strict=True) if rate == 0]
        if still == kept:
            break
        kept = still
    return set(kept)


def infer_infected(field: Field, gains: Sequence[Gain]) -> list[int]:
    """For each infection, the fewest states whose absence keeps it from ever happening."""
    contacts = [gain for gain in gains if gain.contact and gain.source is not None]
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
    influence = field.jacobian(field.generic(1))[0] != 0
    return [i for i in sorted(infected) if influence[sorted(infected), i].any()]


def new_infections(gains: Sequence[Gain], infected: Sequence[int]) -> list[Gain]:
    arriving = [gain for gain in gains if gain.target in infected and gain.source not in infected]
    # Shedding into a reservoir is a transition. It is an infection only if nothing else is.
    return [gain for gain in arriving if gain.contact or gain.source is not None] or arriving


def origins(field: Field, gains: Sequence[Gain], infected: Sequence[int]) -> dict[int, int]:
    """For the infected and those past infection, the susceptible state that they came from."""
    start, new = field.start()[0], new_infections(gains, infected)
    sources = sorted({x.source for x in new if x.source is not None}, key=lambda i: -start[i])
    onward: dict[int, list[int]] = {}
    for gain in gains:
        if gain.source is not None:
            onward.setdefault(gain.source, []).append(gain.target)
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
