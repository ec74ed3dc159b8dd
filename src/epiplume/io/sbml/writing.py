"""A model as SBML Level 3 Version 2. What SBML has no place for goes into annotations."""

import os
import re
import shlex
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from epiplume.expr import graph
from epiplume.expr.dot import written_out
from epiplume.expr.evaluate import evaluate
from epiplume.expr.graph import TIME, ZERO, Node, node, number, symbol
from epiplume.expr.operations import OPERATIONS
from epiplume.expr.printing import show, show_number
from epiplume.io.sbml import NAMESPACE
from epiplume.io.sbml.mathml import to_mathml
from epiplume.language.parser import MAX_LINE
from epiplume.messages import note
from epiplume.model import USUAL, Feature, Line, Model, require_support, start_of
from epiplume.model import statements as st
from epiplume.model.distributions import Distribution

_CORE = "http://www.sbml.org/sbml/level3/version2/core"
_SBML_TIME = symbol("the time since the start")
_ROUNDING = 1e-9  # of a repeat: 0 to 0.3 every 0.1 ends at 0.3


def to_sbml(model: Model, folder: Path) -> str:
    """`folder` is where the file will be, for the path of the model's data."""
    lacking = {Feature.CURVES, Feature.CUMULATIVE_RATES, Feature.WALKS, Feature.DELAYS}
    require_support(model, "SBML", USUAL - lacking - {Feature.REPRODUCTION})
    writer = _Writer(model, folder)
    lists = [
        _list("Compartments", [_tag("compartment", id=writer.place, size=1, constant=True)]),
        _list("Species", writer.species()),
        _list("Parameters", writer.parameters()),
        _list("InitialAssignments", writer.assignments()),
        _list("Rules", writer.rules()),
        _list("Reactions", writer.reactions()),
        _list("Events", writer.events()),
    ]
    if model.axis.start:
        note(f"SBML time starts at 0, which stands for {model.axis.show(model.axis.start)}")
    body = _tag("model", _annotated(list(writer.own_lines())), *lists, name=model.title)
    document = _tag("sbml", body, xmlns=_CORE, level=3, version=2)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{document}\n'


def _tag(tag: str, /, *children: str, **attributes: object) -> str:
    given = {key: x for key, x in attributes.items() if x is not None}
    texts = {k: str(x).lower() if isinstance(x, bool) else str(x) for k, x in given.items()}
    head = "".join(f" {key}={quoteattr(_plain(text))}" for key, text in texts.items())
    inner = "".join(f"\n{child}" for child in children if child)
    return f"<{tag}{head}>{inner}\n</{tag}>" if inner else f"<{tag}{head}/>"


def _list(title: str, items: Iterable[str]) -> str:
    listed = list(items)
    return _tag(f"listOf{title}", *listed) if listed else ""


def _plain(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _annotated(lines: list[str]) -> str:
    if not lines:
        return ""
    text = escape("\n".join(map(_plain, lines)))
    return f'<annotation><lines xmlns="{NAMESPACE}">{text}</lines></annotation>'


def _ranks(priorities: Sequence[Node], top: int) -> list[Node]:
    """`top`, less the number of events that go before each: ties go to the earlier line."""
    values = [graph.literal(x) for x in priorities]
    if None not in values:
        order = sorted(range(len(values)), key=lambda k: -(values[k] or 0))
        return [number(top - order.index(k)) for k in range(len(values))]
    return [
        number(top)
        - graph.total(
            node("ge" if j < k else "gt", x, own) for j, x in enumerate(priorities) if j != k
        )
        for k, own in enumerate(priorities)
    ]


class _Writer:
    def __init__(self, model: Model, folder: Path) -> None:
        self._model, self._folder = model, folder
        self._ids: dict[str, str] = {}
        flows = [flow.word.text for flow in model.flows if flow.word]
        names = [*model.states, *model.inputs, *model.definitions, *flows]
        names += [*model.observations, *model.outcomes]
        for name in sorted(names, key=lambda name: not (name.isascii() and name.isidentifier())):
            self._id(name)
        self.place = self._id("the population")
        repeating = (k for k, event in enumerate(model.events) if event.every)
        self._counters = {k: f"repeats of event {k + 1}" for k in repeating}
        # A definition that looks back over a flow has no form in SBML.
        late = graph.depending(
            model.meanings.values(), lambda item: item.op in ("incidence", "cumulative")
        )
        self._annotated = {
            name for name in model.definitions if model.meanings[symbol(name)] in late
        }

    def _id(self, name: str) -> str:
        if name not in self._ids:
            letters = (
                c if c.isascii() else unicodedata.name(c, "x").split()[-1].lower() for c in name
            )
            found = re.sub(r"\W+", "_", "".join(letters).removesuffix("]"))
            while found in self._ids.values():
                found += "_"
            self._ids[name] = found
        return self._ids[name]

    def _math(self, value: Node, line: Line, truth: bool = False) -> str:
        (value,) = graph.rewrite(written_out([value]), self._held_before_start)
        unwritten = [symbol(x) for x in graph.names(value) if x in self._annotated]
        for item in graph.walk([value, *self._model.resolve(unwritten)]):
            known = item.op == "lag" or (item.op in OPERATIONS and OPERATIONS[item.op].mathml)
            if item.args and not known:
                raise line.error(f"SBML has no form for `{item.op}`", "Leave it out with --set.")
        if graph.written_size(value) > MAX_LINE:
            raise line.error("written out, this is past the limit of a line", "Simplify it.")
        (shifted,) = graph.replace([value], {TIME: TIME + self._model.axis.start, _SBML_TIME: TIME})
        return to_mathml(shifted, self._id)[truth]

    def _held_before_start(self, item: Node) -> Node:
        """SBML's `delay` lets the time run back past the start, and `lag` does not."""
        if item.op != "lag" or "t" not in graph.names(past := self._model.resolve(item.args)[0]):
            return item
        held = node("max", TIME, number(self._model.axis.start))
        return node("lag", graph.replace([past], {TIME: held})[0], item.args[1])

    def _text(self, value: Node) -> str:
        """Model text, under the names that it will have when it is read again."""

        def rule(item: Node) -> Node:
            own = item.op == "sym" and item is not TIME
            return symbol(self._id(item.value.removeprefix("init "))) if own else item

        return show(graph.rewrite([value], rule)[0])

    def _distribution(self, distribution: Distribution) -> str:
        arguments = (f"{key} = {self._text(x)}" for key, x in distribution.arguments.items())
        return f"~ {distribution.family}({', '.join(arguments)})"

    def _element(self, tag: str, name: str, **attributes: object) -> str:
        item = self._model.inputs.get(start_of(name) if tag == "species" else name)
        distribution = item and (item.prior or item.fuzzy)
        inner = _annotated([self._distribution(distribution)] if distribution else [])
        label = self._model.labels.get(name)
        return _tag(tag, inner, id=self._id(name), name=label or None, **attributes)

    def species(self) -> Iterator[str]:
        for state in self._model.states:
            amount = self._model.nominal[start_of(state)]
            flags = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
            yield self._element(
                "species", state, compartment=self.place, initialAmount=amount, **flags
            )

    def parameters(self) -> Iterator[str]:
        for name, value in self._model.nominal.items():
            if not name.startswith("init "):
                yield self._element("parameter", name, value=value, constant=True)
        for name in (x for x in self._model.definitions if x not in self._annotated):
            yield self._element("parameter", name, constant=False)
        for name in self._counters.values():
            yield _tag("parameter", id=self._id(name), value=0, constant=False)

    def assignments(self) -> Iterator[str]:
        starts = {symbol(start_of(x)): symbol(x) for x in self._model.states}
        for name, item in self._model.inputs.items():
            if item.value and graph.names(item.value):
                math = self._math(graph.replace([item.value], starts)[0], item.line)
                yield _tag("initialAssignment", math, symbol=self._id(name.removeprefix("init ")))

    def rules(self) -> Iterator[str]:
        for name, item in self._model.definitions.items():
            if name not in self._annotated:
                math = self._math(item.value or ZERO, item.line)
                yield _tag("assignmentRule", math, variable=self._id(name))
        for name, equation in self._model.equations.items():
            yield _tag(
                "rateRule", self._math(equation.rate, equation.line), variable=self._id(name)
            )

    def reactions(self) -> Iterator[str]:
        for k, flow in enumerate(self._model.flows, 1):
            reference = partial(_tag, "speciesReference", constant=True)
            ends = [
                (n, reference(species=self._id(x), stoichiometry=abs(n)))
                for x, n in flow.changes.items()
            ]
            reactants, products = ([x for n, x in ends if n * sign > 0] for sign in (-1, 1))
            used = (x for x in graph.names(flow.rate) if x in self._model.terms)
            others = (self._id(x) for x in used if x not in flow.changes)
            yield _tag(
                "reaction",
                _list("Reactants", reactants),
                _list("Products", products),
                _list("Modifiers", (_tag("modifierSpeciesReference", species=x) for x in others)),
                _tag("kineticLaw", self._math(flow.rate, flow.line)),
                id=self._id(flow.word.text if flow.word else f"flow {k}"),
                reversible=False,
            )

    def events(self) -> Iterator[str]:
        """SBML breaks ties at random, so no two priorities are equal. `at` lines come first."""
        model, rank = self._model, count(0, -1)
        for k, event in enumerate(model.events):
            for due, more in self._occasions(k, event):
                yield self._event(due, number(next(rank)), event, more)
        ranks = _ranks([x.priority for x in model.triggers], next(rank))
        for trigger, priority in zip(model.triggers, ranks, strict=True):
            yield self._event(self._on_time(trigger.condition), priority, trigger, {})

    def _occasions(self, k: int, event: st.Event) -> Iterator[tuple[Node, dict[str, Node]]]:
        """Each trigger that an `at` line needs, with what it counts. Nothing precedes the start."""
        start = number(self._model.axis.start)
        if event.every and event.last:
            first, done = event.times[0], symbol(self._counters[k])
            missed = node("max", ZERO, -node("floor", (first - start) / event.every + _ROUNDING))
            index = done + (missed if graph.names(missed) else number(float(evaluate(missed, {}))))
            more = node("le", index, (event.last - first) / event.every + _ROUNDING)
            due = node("ge", _SBML_TIME, first + index * event.every - start)
            yield node("and", due, more), {self._counters[k]: done + 1}
            return
        for when in event.times:
            since = when - self._model.axis.start
            due = node("ge", _SBML_TIME, since)
            early = (graph.literal(since) or 0) <= 0
            yield node("and", due, node("ge", since, ZERO)) if early else due, {}

    def _on_time(self, condition: Node) -> Node:
        """`when t > 5` fires at 5 itself, as SBML's `time >= 5` does."""

        def rule(item: Node) -> Node:
            if item.op in ("gt", "lt", "ge", "le") and TIME in item.args:
                rising = (item.op[0] == "g") == (item.args[0] is TIME)
                since = item.args[item.args[0] is TIME] - self._model.axis.start
                return node("ge" if rising else "lt", _SBML_TIME, since)
            return item

        (resolved,) = self._model.resolve([condition])
        timed = "t" in graph.names(resolved) and not any(
            x.op == "lag" for x in graph.walk([resolved])
        )
        return graph.rewrite([resolved], rule)[0] if timed else condition

    def _event(
        self, due: Node, priority: Node, event: st.Event | st.Trigger, more: dict[str, Node]
    ) -> str:
        changes = (
            _tag("eventAssignment", self._math(x, event.line), variable=self._id(name))
            for name, x in ({word.text: x for word, x in event.changes} | more).items()
        )
        return _tag(
            "event",
            _tag("trigger", self._math(due, event.line, True), initialValue=False, persistent=True),
            _tag("priority", self._math(priority, event.line)),
            _list("EventAssignments", changes),
            useValuesFromTriggerTime=False,
        )

    def own_lines(self) -> Iterator[str]:
        model, axis = self._model, self._model.axis
        if axis.end is not None:
            ends = (axis.date(t) if axis.origin else show_number(t) for t in (axis.start, axis.end))
            every = f"every {axis.spacing}"
            yield f"time {' to '.join(ends)} {every}"
        for name in (x for x in model.definitions if x in self._annotated):
            yield f"{self._id(name)} = {self._text(model.definitions[name].value or ZERO)}"
        yield from (f"require {self._text(item.condition)}" for item in model.requirements)
        for item in model.data:
            path = Path(os.path.relpath(model.folder / item.path, self._folder)).as_posix()
            flags = (
                f"--{k.replace('_', '-')}" + f"={x}" * (x is not True) for k, x in item.options
            )
            yield f'data "{path}" {shlex.join(flags)}'.rstrip()
        for name, seen in model.observations.items():
            stated = seen.distribution and self._distribution(seen.distribution)
            yield f"observe {self._id(name)} {stated or '= ' + self._text(seen.value or ZERO)}"
        yield from (
            f"outcome {self._id(k)} = {self._text(x.value)}" for k, x in model.outcomes.items()
        )
        yield from map(self._scenario, model.scenarios.values())

    def _scenario(self, scenario: st.Scenario) -> str:
        parts = []
        for word, value, start, end, scales in scenario.measures:
            period = "".join(
                f" {key} {self._text(x)}" for key, x in (("from", start), ("to", end)) if x
            )
            parts.append(f"{self._id(word.text)} {'*' * scales}= {self._text(value)}{period}")
        return f"scenario {scenario.name}: {'; '.join(parts)}"
