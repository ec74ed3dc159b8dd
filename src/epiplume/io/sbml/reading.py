"""An SBML model as readable model text."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate, is_plain
from epiplume.expr.graph import ONE, TIME, ZERO, Node, node, number, symbol
from epiplume.expr.printing import show, show_number
from epiplume.io.sbml import NAMESPACE
from epiplume.io.sbml.document import open_document, refusal
from epiplume.io.sbml.events import TimedEvent, read_event
from epiplume.io.sbml.mathml import Reader, UnsupportedError, real
from epiplume.language.parser import MAX_LINE
from epiplume.messages import note

_RESERVED = ("t", "pi", "not")


def from_sbml(text: str, source: str, amounts: bool) -> str:
    document = open_document(text, source)
    try:
        sections = [
            "\n".join(lines) for lines in _Translation(document.getModel(), amounts).sections()
        ]
    except UnsupportedError as error:
        raise refusal(source, str(error)) from None
    return "\n\n".join(filter(None, sections)) + "\n"


def _text(value: Node) -> str:
    if graph.written_size(value) > MAX_LINE:
        raise UnsupportedError("an expression that is past the limit of a line")
    return show(value)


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
        self._as_written = Reader(model, self._meaning)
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

    def _read(self, formula: Any, local: dict[str, Node] | None = None) -> Node:
        return self._shifted(self._as_written(formula, local))

    def _shifted(self, value: Node) -> Node:
        return graph.replace([value], {TIME: TIME - self._origin, TIME + self._origin: TIME})[0]

    def _when(self, times: Iterable[Node]) -> str:
        return f"at {', '.join(_text(t + self._origin) for t in times)}"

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

    def _is_fixed(self, value: Node) -> bool:
        """Whether it depends on constants alone."""
        known = {self._name(x): x for x in self._values}
        waiting, seen = graph.names(value), {"pi"}
        while waiting:
            if (name := waiting.pop()) in seen:
                continue
            seen.add(name)
            identifier = known.get(name)
            if identifier is None or identifier in self._rated or identifier in self._set:
                return False
            formula = self._assigned.get(identifier) or self._initial.get(identifier)
            waiting += graph.names(self._read(formula)) if formula else []
        return True

    def sections(self) -> list[list[str]]:
        model = self._model
        head = [f"title {_quoted(model.getName() or model.getId() or 'SBML model')}"]
        head += [line for line in self._own if line.startswith("time ")]
        values = [line for x in self._values for line in self._value(x)]
        species = [line for x in self._species for line in self._one_species(x)]
        rates = [
            f"{self._state(x)}' = {_text(self._read(rule))}" for x, rule in self._rated.items()
        ]
        events = list(self._events())
        rest = [x for x in self._own if x not in head]
        return [head, values, species, self._flows(), rates, events, rest]

    def _declare(self, name: str, item: Any, value: Node, state: bool) -> str:
        label = f"  {_quoted(item.getName())}" if item.getName() not in ("", item.getId()) else ""
        prior = "".join(f" {text}" for text in _annotation(item)[:1])
        return f"{'init ' * state}{name} = {_text(value)}{prior}{label}"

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
            yield f"{own if state == amount else amount} = {_text(value)}"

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
                lines.append(self._declare(name, item, self._given(item), False))
            rates[identifier] = self._read(law.getMath(), local)
        for identifier, rate in rates.items():
            if named := self._fresh.get((identifier, "rate")):  # some formula uses it
                lines.append(f"{named} = {_text(rate)}")
            lines += self._one_reaction(identifier, symbol(named) if named else rate)
        return lines

    def _one_reaction(self, identifier: str, rate: Node) -> Iterator[str]:
        reaction, whole = self._reactions[identifier], dict[str, float]()
        sides = (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())
        for sign, reference in ((sign, x) for sign, side in sides for x in side):
            species = self._species.get(reference.getSpecies())
            if species is None:
                raise UnsupportedError(f"the undeclared species `{reference.getSpecies()}`")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            state, count = self._state(species.getId()), self._stoichiometry(reference)
            if factor := species.getConversionFactor() or self._model.getConversionFactor():
                count = count * self._meaning(factor)
            if count.op == "num":
                whole[state] = whole.get(state, 0) + sign * count.value
            else:  # a flow's counts are plain numbers, so this species gets a flow of its own
                route = f"{state} ->" if sign < 0 else f"-> {state}"
                yield f"{route} @ {_text(node('mul', count, rate))}"
        shares = [(n, f"{show_number(abs(n))} {x}".removeprefix("1 ")) for x, n in whole.items()]
        sources, targets = (" + ".join(x for n, x in shares if n * sign > 0) for sign in (-1, 1))
        if sources or targets:
            yield f"{self._name(identifier)}: {f'{sources} -> {targets}'.strip()} @ {_text(rate)}"

    def _events(self) -> Iterator[str]:
        listed = enumerate(self._model.getListOfEvents(), 1)
        found = (
            read_event(x, x.getId() or f"event_{k}", self._as_written, self._is_fixed)
            for k, x in listed
        )
        events = sorted(filter(None, found), key=lambda event: -event.priority)
        applied = []
        for event in events:
            values = {name: self._shifted(value) for name, value in event.changes.items()}
            for identifier, value in list(values.items()):
                # Its value is that of the moment of triggering, before any event of that moment.
                early = event.values_first and (event.delay is not ZERO or len(events) > 1)
                if early and not self._is_fixed(value):
                    values[identifier] = symbol(held := self._name(event.name, f"new_{identifier}"))
                    yield f"init {held} = 0"
                    yield f"{self._when(event.times)}: {held} = {_text(value)}"
            applied.append(self._applied(event, values))
        yield from applied

    def _applied(self, event: TimedEvent, values: dict[str, Node]) -> str:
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
        late = (
            x if event.delay is ZERO else graph.choose(node("lt", x, ZERO), x, x + event.delay)
            for x in event.times
        )
        return f"{self._when(late)}: " + "; ".join(f"{k} = {_text(x)}" for k, x in changes.items())
