"""An SBML model as readable model text."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate, is_plain
from epiplume.expr.graph import ONE, TIME, ZERO, Node, node, number, symbol
from epiplume.expr.printing import show_number
from epiplume.io.sbml import NAMESPACE
from epiplume.io.sbml.composition import flattened
from epiplume.io.sbml.document import check_model, open_document, refusal
from epiplume.io.sbml.events import Event, read_event, times_of
from epiplume.io.sbml.history import History
from epiplume.io.sbml.mathml import Reader, UnsupportedError, as_text, real
from epiplume.io.sbml.triggers import Surroundings, when_lines
from epiplume.messages import note

_RESERVED = ("t", "pi", "not")


def from_sbml(text: str, source: str, amounts: bool) -> str:
    document = flattened(open_document(text, source), source)
    check_model(document.getModel(), source)
    try:
        sections = [
            "\n".join(lines) for lines in _Translation(document.getModel(), amounts).sections()
        ]
    except UnsupportedError as error:
        raise refusal(source, str(error)) from None
    return "\n\n".join(filter(None, sections)) + "\n"


def _is_not_finite(value: Node) -> bool:
    return is_plain(value) and not math.isfinite(evaluate(value, {}))


def _quoted(text: str) -> str:
    return '"' + " ".join(text.replace('"', "'").split())[:200] + '"'


def _annotation(item: Any) -> list[str]:
    """The lines that `convert` left with an element."""
    root = item.getAnnotation()
    children = [root.getChild(k) for k in range(root.getNumChildren())] if root else []
    own = [x for x in children if x.getURI() == NAMESPACE]
    text = "".join(x.getChild(k).getCharacters() for x in own for k in range(x.getNumChildren()))
    return [line.strip() for line in text.strip().splitlines()]


class _Translation:
    """Every SBML symbol is an expression here, and every species also has one for its amount."""

    def __init__(self, model: Any, amounts: bool) -> None:
        self._model, self._amounts = model, amounts
        self._own = _annotation(model)
        starts = (re.match(r"time (-?[\d.]+(?:e[-+]?\d+)?) ", line) for line in self._own)
        self._origin = float(next((match[1] for match in starts if match), 0))  # SBML's time 0
        self._as_written = Reader(model, self._meaning, self._rate_of)
        self._species = {x.getId(): x for x in model.getListOfSpecies()}
        self._reactions = {
            x.getId() or f"reaction_{k + 1}": x for k, x in enumerate(model.getListOfReactions())
        }
        sides = (
            (*x.getListOfReactants(), *x.getListOfProducts()) for x in self._reactions.values()
        )
        references = list(chain(*sides))
        values = [*model.getListOfCompartments(), *model.getListOfParameters(), *references]
        self._values = {x.getId(): x for x in values if x.isSetId()}
        self._taken = {*self._species, *self._values, *self._reactions, *_RESERVED}
        self._fresh: dict[tuple[str, str], str] = {}
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self._assigned = {x.getVariable(): x.getMath() for x in rules if x.isAssignment()}
        self._rated = {x.getVariable(): x.getMath() for x in rules if x.isRate()}
        initial = [x for x in model.getListOfInitialAssignments() if x.isSetMath()]
        self._initial = {x.getSymbol(): x.getMath() for x in initial}
        self._set = {
            x.getVariable() for e in model.getListOfEvents() for x in e.getListOfEventAssignments()
        }
        self._locals: set[str] = set()
        self._differentiated: dict[str, str] = {}  # the name of each rate that `rateOf` asks for
        self._formulas: dict[str, Node] = {}  # of all that is declared so far
        self._states: set[str] = set()
        self._delays = False
        self._history: History | None = None

    def _read(self, formula: Any, local: dict[str, Node] | None = None) -> Node:
        return self._shifted(self._as_written(formula, local))

    def _shifted(self, value: Node) -> Node:
        """From SBML's time to the model's."""
        return graph.replace([value], {TIME: TIME - self._origin, TIME + self._origin: TIME})[0]

    def _text(self, value: Node) -> str:
        return as_text(self._with_history(value))

    def _with_history(self, value: Node) -> Node:
        delays = [x.args[1] for x in graph.walk([value]) if x.op == "lag"]
        if not all(map(self._is_fixed, delays)):
            raise UnsupportedError("the function `delay`, with a delay that is not constant")
        self._delays |= bool(delays)
        return self._history(value) if self._history and delays else value

    def _when(self, times: Iterable[Node]) -> str:
        return f"at {', '.join(self._text(t + self._origin) for t in times)}"

    def _name(self, identifier: str, suffix: str = "") -> str:
        if not suffix and identifier not in _RESERVED:
            return identifier
        if (identifier, suffix) not in self._fresh:
            name = f"{identifier}_{suffix}"
            while name in self._taken:
                name += "_"
            self._taken.add(name)
            self._fresh[identifier, suffix] = name
        return self._fresh[identifier, suffix]

    def _is_plain(self, identifier: str) -> bool:
        return not any(
            identifier in x for x in (self._assigned, self._rated, self._initial, self._set)
        )

    def _volume(self, identifier: str) -> Node:
        """What a species' symbol is multiplied by to give its amount."""
        species = self._species.get(identifier)
        if species is None or species.getHasOnlySubstanceUnits():
            return ONE
        return self._size(species)

    def _size(self, species: Any) -> Node:
        place = self._values.get(species.getCompartment())
        if place is None:
            raise UnsupportedError(f"the species `{species.getId()}`, which has no compartment")
        unit = self._is_plain(place.getId()) and (not place.isSetSize() or place.getSize() == 1)
        return ONE if unit else self._meaning(place.getId())

    def _names(self, identifier: str) -> tuple[str, str]:
        """Those of the symbol and of the amount."""
        own = self._name(identifier)
        if self._volume(identifier) is ONE:
            return own, own
        if self._amounts:
            return self._name(identifier, "concentration"), own
        return own, self._name(identifier, "amount")

    def _meaning(self, identifier: str) -> Node:
        if identifier in self._reactions:
            return symbol(self._name(identifier, "rate"))
        return symbol(self._names(identifier)[0])

    def _state(self, identifier: str) -> str:
        """Rules speak of the symbol; otherwise it is the amount that lasts."""
        return self._names(identifier)[
            identifier not in self._assigned and identifier not in self._rated
        ]

    @cached_property
    def _identifiers(self) -> dict[str, str]:
        """Of compartments, parameters and stoichiometries, by their names here."""
        return {self._name(x): x for x in self._values}

    def _is_fixed(self, value: Node) -> bool:
        """Whether it depends on constants alone."""
        waiting, seen = graph.names(value), {"pi"}
        while waiting:
            if (name := waiting.pop()) in seen or name in self._locals:
                continue
            seen.add(name)
            identifier = self._identifiers.get(name)
            if identifier is None or identifier in self._rated or identifier in self._set:
                return False
            formula = self._assigned.get(identifier) or self._initial.get(identifier)
            waiting += graph.names(self._read(formula)) if formula else []
        return True

    def _states_in(self, parts: Sequence[Node]) -> set[str]:
        waiting, seen = graph.names(*parts), set()
        while waiting:
            if (name := waiting.pop()) not in seen:
                seen.add(name)
                defined = name in self._formulas and name not in self._states
                waiting += graph.names(self._formulas[name]) if defined else []
        return seen & self._states

    def sections(self) -> list[list[str]]:
        """What `delay` gives before the start follows from all formulas, so it takes two passes."""
        sections = self._sections()
        if not self._delays:
            return sections
        self._history = History(self._formulas, self._origin)
        return self._sections()

    def _sections(self) -> list[list[str]]:
        model = self._model
        head = [f"title {_quoted(model.getName() or model.getId() or 'SBML model')}"]
        head += [line for line in self._own if line.startswith("time ")]
        values = [line for x in self._values for line in self._value(x)]
        species = [line for x in self._species for line in self._one_species(x)]
        rates = [
            f"{self._state(x)}' = {self._text(self._read(rule))}" for x, rule in self._rated.items()
        ]
        listed = enumerate(model.getListOfEvents(), 1)
        found = [read_event(x, x.getId() or f"event_{k}", self._as_written) for k, x in listed]
        flows = self._flows()  # after all else is read, to define the rates that it uses
        events = list(self._events([x for x in found if x]))
        rest = [x for x in self._own if x not in head]
        return [head, values, species, flows, rates, events, rest]

    def _declare(self, name: str, item: Any, value: Node, state: bool) -> str:
        label = f"  {_quoted(item.getName())}" if item.getName() not in ("", item.getId()) else ""
        prior = "".join(f" {text}" for text in _annotation(item)[:1])
        self._states |= {name} if state else set()
        return f"{'init ' * state}{self._define(name, value)}{prior}{label}"

    def _define(self, name: str, value: Node) -> str:
        self._formulas[name] = value
        return f"{name} = {self._text(value)}"

    def _value(self, identifier: str) -> Iterator[str]:
        """A compartment, a parameter or a stoichiometry."""
        item, name = self._values[identifier], self._name(identifier)
        if identifier in self._assigned:
            yield self._declare(name, item, self._read(self._assigned[identifier]), False)
            return
        formula = self._initial.get(identifier)
        value = self._given(item) if formula is None else self._read(formula)
        changing = identifier in self._rated or identifier in self._set
        if not changing and not graph.names(value) and _is_not_finite(value):
            # A parameter must be finite, but a definition may be anything.
            yield self._declare(name, item, node("add", value, node("mul", ZERO, TIME)), False)
        else:
            yield self._declare(name, item, value, changing or not self._is_fixed(value))

    def _given(self, item: Any) -> Node:
        kind = item.getElementName()
        if kind == "compartment" and not item.isSetSize():
            if item.getSpatialDimensionsAsDouble() != 0:
                note(f"the compartment `{item.getId()}` has no size, so 1 is used")
            return ONE
        if kind == "speciesReference":
            return self._stoichiometry(item, by_name=False)
        value = item.getSize() if kind == "compartment" else item.getValue()
        if kind != "compartment" and not item.isSetValue():
            raise UnsupportedError(f"the parameter `{item.getId()}`, which has no value")
        return real(value)

    def _one_species(self, identifier: str) -> Iterator[str]:
        species, volume = self._species[identifier], self._volume(identifier)
        (own, amount), state = self._names(identifier), self._state(identifier)
        if identifier in self._assigned:
            yield self._declare(own, species, self._read(self._assigned[identifier]), False)
        else:
            yield self._declare(
                state, species, self._start(species, as_amount=state == amount), True
            )
        if own != amount:
            value = symbol(amount) / volume if state == amount else symbol(own) * volume
            yield self._define(own if state == amount else amount, value)

    def _start(self, species: Any, as_amount: bool) -> Node:
        identifier = species.getId()
        volume = self._volume(identifier)
        if identifier in self._initial:
            value = self._read(self._initial[identifier])
            return value * volume if as_amount else value
        if species.isSetInitialAmount():
            return real(species.getInitialAmount()) / (ONE if as_amount else volume)
        if species.isSetInitialConcentration():
            return real(species.getInitialConcentration()) * (
                self._size(species) if as_amount else ONE
            )
        raise UnsupportedError(f"the species `{identifier}`, which has no initial value")

    def _stoichiometry(self, reference: Any, by_name: bool = True) -> Node:
        if reference.isSetStoichiometryMath():
            return self._read(reference.getStoichiometryMath().getMath())
        if by_name and reference.isSetId() and not self._is_plain(reference.getId()):
            return self._meaning(reference.getId())
        value = reference.getStoichiometry() / max(1, reference.getDenominator())
        return number(value if math.isfinite(value) else 1)

    def _flows(self) -> list[str]:
        lines, rates = [], {}
        for identifier, reaction in self._reactions.items():
            law, local = reaction.getKineticLaw(), {}
            for item in (
                law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
            ):
                local[item.getId()] = symbol(
                    name := self._name(identifier, item.getId() + "_" * (item.getId() == "rate"))
                )
                self._locals.add(name)
                lines.append(self._declare(name, item, self._given(item), False))
            rates[identifier] = self._read(law.getMath(), local)
        changes = list(self._rates_of_change())
        for identifier, rate in rates.items():
            if named := self._fresh.get((identifier, "rate")):  # some formula uses it
                lines.append(self._define(named, rate))
            lines += self._one_reaction(identifier, symbol(named) if named else rate)
        return lines + changes

    def _rate_of(self, target: Node) -> Node:
        name = target.value if target.op == "sym" else ""
        species = (x for x in self._species if self._meaning(x) is target)
        if (identifier := self._identifiers.get(name) or next(species, None)) is None:
            if name in self._locals:
                return ZERO
            raise UnsupportedError(f"`rateOf` of `{as_text(target)}`, which is not a variable")
        if identifier in self._assigned:
            raise UnsupportedError(f"`rateOf` of `{identifier}`, which an assignment rule sets")
        if identifier not in self._rated and identifier not in self._species:
            return ZERO
        return symbol(self._differentiated.setdefault(identifier, self._name(identifier, "rate")))

    def _rates_of_change(self) -> Iterator[str]:
        """One may ask for others."""
        done: set[str] = set()
        while waiting := [x for x in self._differentiated if x not in done]:
            done.update(waiting)
            yield from (self._define(self._differentiated[x], self._change(x)) for x in waiting)

    def _change(self, identifier: str) -> Node:
        if identifier in self._rated:
            return self._read(self._rated[identifier])
        state, change = self._state(identifier), ZERO
        for reaction in self._reactions:
            for sign, count in ((s, n) for s, x, n in self._ends(reaction) if x == state):
                term = count * self._meaning(reaction)
                change = change + term if sign > 0 else change - term
        if (volume := self._volume(identifier)) is ONE:
            return change
        place = self._values[self._species[identifier].getCompartment()].getId()
        growth = ZERO if self._is_fixed(volume) else self._rate_of(self._meaning(place))
        return (change - self._meaning(identifier) * growth) / volume

    def _ends(self, identifier: str) -> Iterator[tuple[int, str, Node]]:
        """The states that a reaction changes, each with the sign and the size of the change."""
        reaction = self._reactions[identifier]
        sides = (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())
        for sign, reference in ((sign, x) for sign, side in sides for x in side):
            species = self._species.get(reference.getSpecies())
            if species is None:
                raise UnsupportedError(f"the undeclared species `{reference.getSpecies()}`")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            count = self._stoichiometry(reference)
            if factor := species.getConversionFactor() or self._model.getConversionFactor():
                count = count * self._meaning(factor)
            yield sign, self._state(species.getId()), count

    def _one_reaction(self, identifier: str, rate: Node) -> Iterator[str]:
        whole: dict[str, float] = {}
        for sign, state, count in self._ends(identifier):
            if count.op == "num":
                whole[state] = whole.get(state, 0) + sign * count.value
            else:  # a flow's counts are plain numbers, so this species gets a flow of its own
                route = f"{state} ->" if sign < 0 else f"-> {state}"
                yield f"{route} @ {self._text(node('mul', count, rate))}"
        shares = [(n, f"{show_number(abs(n))} {x}".removeprefix("1 ")) for x, n in whole.items()]
        sources, targets = (" + ".join(x for n, x in shares if n * sign > 0) for sign in (-1, 1))
        if sources or targets:
            route = f"{sources} -> {targets}".strip()
            yield f"{self._name(identifier)}: {route} @ {self._text(rate)}"

    def _events(self, events: Sequence[Event]) -> Iterator[str]:
        """If one needs `when`, all do, or their priorities could not be compared."""
        timed = [(x, times) for x in events if (times := times_of(x, self._is_fixed))]
        if len(timed) == len(events):
            return self._at_lines(sorted(timed, key=lambda x: -(graph.literal(x[0].priority) or 0)))
        around = Surroundings(
            self._origin, self._name, self._is_fixed, self._states_in, self._changes
        )
        moved = [x.mapped(self._shifted).mapped(self._with_history) for x in events]
        return when_lines(moved, around)

    def _at_lines(self, events: Sequence[tuple[Event, list[Node]]]) -> Iterator[str]:
        applied = []
        for event, times in events:
            values = event.mapped(self._shifted).changes
            for identifier, value in list(values.items()):
                # Its value is that of the moment of triggering, before any event of that moment.
                early = event.values_first and (event.delay is not ZERO or len(events) > 1)
                if early and not self._is_fixed(value):
                    values[identifier] = symbol(held := self._name(event.name, f"new_{identifier}"))
                    yield f"init {held} = 0"
                    yield f"{self._when(times)}: {held} = {self._text(value)}"
            late = (
                x if event.delay is ZERO else graph.choose(node("lt", x, ZERO), x, x + event.delay)
                for x in times
            )
            changes = (f"{k} = {self._text(x)}" for k, x in self._changes(values).items())
            applied.append(f"{self._when(late)}: {'; '.join(changes)}")
        yield from applied

    def _changes(self, values: Mapping[str, Node]) -> dict[str, Node]:
        """The new value of each state, from those of SBML's symbols."""
        changes = {}
        for identifier, species in self._species.items():
            # A compartment that is resized keeps the amounts in it.
            size = values.get(species.getCompartment())
            if size and identifier in self._rated and self._volume(identifier) is not ONE:
                kept = values.get(identifier) or self._meaning(identifier)
                changes[self._state(identifier)] = kept * self._volume(identifier) / size
        for identifier, value in values.items():
            state = self._state(identifier)
            scale = self._volume(identifier) if state == self._names(identifier)[1] else ONE
            changes.setdefault(state, value * scale)
        return changes
