"""A checked model: what every analysis starts from."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import numpy as np

from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas, evaluate
from epiplume.expr.graph import Node
from epiplume.model import statements as st
from epiplume.model.distributions import Distribution, Frozen
from epiplume.model.fuzzy import centre, moved_with
from epiplume.model.source import Line
from epiplume.model.time_axis import TimeAxis, TimeLike

BASELINE = "baseline"


def start_of(state: str) -> str:
    """The name of the input that is a state's initial value."""
    return f"init {state}"


def counter_of(flow: str) -> str:
    """The name of the hidden state that adds a flow up."""
    return f"cumulative {flow}"


def base_name(name: str) -> str:
    """Without its stratum or its stage."""
    return name.partition("[")[0]


@dataclass(frozen=True)
class Input:
    """A parameter or an initial value. Its expressions use other inputs only."""

    name: str
    value: Node | None
    prior: Distribution | None
    line: Line
    fuzzy: Distribution | None = None
    written: st.Quantity | None = None
    # For a scenario's copy of an input: that input, and its distribution under the scenario.
    follows: str = ""
    moved: Distribution | None = None

    @cached_property
    def formula(self) -> Formulas:
        return Formulas([self.value or graph.ZERO])

    @cached_property
    def uses(self) -> frozenset[str]:
        """The inputs that `as_written` needs."""
        stated = self.prior or self.moved
        parts = stated.arguments.values() if stated and self.value is None else self.parts[:1]
        return frozenset(graph.names(*parts))

    def as_written(self, values: Mapping[str, Any]) -> Any:
        if self.value is None:
            return self.frozen(values).quantile(np.float64(0.5))
        return self.value.value if self.value.op == "num" else self.formula(values)[0]

    @property
    def sources(self) -> list[Node]:
        """What a draw of it is made from."""
        return [*self.prior.arguments.values()] if self.prior else [self.value or graph.ZERO]

    @property
    def parts(self) -> list[Node]:
        stated = self.prior or self.fuzzy
        return [self.value or graph.ZERO, *(stated.arguments.values() if stated else ())]

    def copy(self, name: str, parts: Sequence[Node]) -> "Input":
        """With other `parts`. It is paired with this one, member by member."""
        stated, value = (
            self.prior or self.fuzzy,
            parts[0] if self.written and self.written.value else None,
        )
        moved = stated and replace(
            stated, arguments=dict(zip(stated.arguments, parts[1:], strict=True))
        )
        if self.fuzzy and moved:
            value = value or centre(moved)
        return Input(name, value, None, self.line, follows=self.name, moved=moved)

    @cached_property
    def _fixed(self) -> Frozen | None:
        """A distribution of plain numbers is set up once, not for each block of members."""
        return None if self.moved or graph.names(*self.sources) else self._checked({})

    def frozen(self, values: Mapping[str, Any]) -> Frozen:
        return self._fixed or self._checked(values)

    def _checked(self, values: Mapping[str, Any]) -> Frozen:
        stated = self.prior or self.moved
        assert stated is not None
        frozen = stated.given(values)
        if fault := frozen.fault():
            family = stated.family.split()[0]
            if family not in self.line.text:
                raise self.line.error(
                    f"the spread of `{self.name}` is not above 0",
                    "A percentage of 0 is 0: give the spread as a number, as in `± 0.01`.",
                )
            raise self.line.error(
                f"{family}: {fault}",
                "Correct the arguments. Where they are uncertain, this must hold in every draw.",
                self.line.text.find(family, self.line.text.find("~") + 1),
                len(family),
            )
        return frozen


@dataclass(frozen=True)
class Walk:
    """A random walk. It is a definition, which selects among its `steps`; they are inputs."""

    written: st.Quantity  # with `sd`, `ar` and perhaps `df` as the arguments of its distribution
    arguments: Mapping[str, Node]  # the same, in inputs
    start: float
    every: float
    steps: tuple[str, ...] = ()  # its values from the second period on

    @property
    def family(self) -> str:
        return "random_walk t step" if "df" in self.arguments else "random_walk step"

    def begins(self, step: int) -> float:
        """When `steps[step]` takes over. Rounded, so that three periods of 0.1 end at 0.3."""
        return float(f"{self.start + (step + 1) * self.every:.13g}")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A model, as `load` and `parse` return it.

    Attributes:
        name: The name of its file, without the ending.
        title: The heading of its tables and plots.
        text: The model in the model language, with the lines of `set` applied.
        states: The names of the states.
        uncertain: The names of the inputs that have a prior.
        fuzzy: The names of the inputs that are fuzzy numbers.
        nominal: The nominal value of each input.
    """

    name: str
    title: str
    lines: tuple[Line, ...]
    folder: Path
    axis: TimeAxis
    states: tuple[str, ...]
    inputs: Mapping[str, Input]  # each after those that it uses
    definitions: Mapping[str, st.Quantity]
    meanings: Mapping[Node, Node]  # each definition's symbol, in inputs, states and t
    flows: tuple[st.Flow, ...]
    equations: Mapping[str, st.Equation]
    requirements: tuple[st.Requirement, ...]
    events: tuple[st.Event, ...]
    observations: Mapping[str, st.Observation]
    outcomes: Mapping[str, st.Outcome]  # with the outcomes that they use written out
    scenarios: Mapping[str, st.Scenario]
    initials: Mapping[str, st.Initial]
    hidden: frozenset[str]  # the stages of compartments, which are reported as one
    data: tuple[st.DataFile, ...]  # their paths are relative to `folder`
    indices: Mapping[str, tuple[str, ...]]  # with their labels
    labels: Mapping[str, str]
    walks: Mapping[str, Walk]
    triggers: tuple[st.Trigger, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # If its members follow the data: the times at which their past changes key. The last ends it.
    key_times: tuple[float, ...] = ()
    cache: dict[Any, Any] = field(default_factory=dict, init=False)  # for the engine

    def __repr__(self) -> str:
        return (
            f"<Model {self.name!r}: states {', '.join(self.states) or 'none'}; "
            f"uncertain {', '.join(self.uncertain) or 'nothing'}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, tuple(getattr(self, item.name) for item in fields(self) if item.init)

    @property
    def text(self) -> str:
        return "\n".join(line.text for line in self.lines).rstrip("\n") + "\n"

    @cached_property
    def uncertain(self) -> tuple[str, ...]:
        """The inputs that have a distribution; an initial state is `init I`."""
        return tuple(name for name, item in self.inputs.items() if item.prior)

    @cached_property
    def fuzzy(self) -> tuple[str, ...]:
        """The inputs that are fuzzy numbers."""
        return tuple(name for name, item in self.inputs.items() if item.fuzzy)

    @cached_property
    def steps(self) -> frozenset[str]:
        """The uncertain inputs that are values of random walks."""
        return frozenset(step for walk in self.walks.values() for step in walk.steps)

    @cached_property
    def nominal(self) -> Mapping[str, float]:
        """The value of every input when nothing is drawn."""
        return {name: float(value) for name, value in self.values({}).items()}

    @cached_property
    def _resting(self) -> dict[str, Any]:
        """Nominal values, as far as they have been worked out."""
        return {}

    def values(
        self, given: Mapping[str, Any], draw: Callable[[str, Frozen], Any] | None = None
    ) -> dict[str, Any]:
        """Every input: as `given`, or from `draw` if that gives it a value, or else as written."""
        values: dict[str, Any] = {}
        varied, moved = set(given), set(given)  # those given or drawn; and all that are not nominal
        resting = self._resting
        for name, item in self.inputs.items():
            if name in given:
                values[name] = given[name]
            elif item.prior and draw and (drawn := draw(name, item.frozen(values))) is not None:
                values[name] = drawn
                varied.add(name)
                moved.add(name)
            elif item.follows in varied:
                values[name] = _paired(self.inputs[item.follows], item, values)
                moved.add(name)
            elif not item.uses.isdisjoint(moved):
                values[name] = item.as_written(values)
                moved.add(name)
            else:
                if name not in resting:
                    resting[name] = item.as_written(values)
                values[name] = resting[name]
        return values

    def allows(self, values: Mapping[str, Any]) -> Any:
        """Whether the inputs meet every `require` line, member by member."""
        allowed = np.True_
        for requirement in self.requirements:
            allowed = allowed & (evaluate(requirement.condition, values) != 0)
        return allowed

    def resolve(self, expressions: Iterable[Node]) -> list[Node]:
        """The expressions with every definition written out."""
        return graph.replace(expressions, self.meanings)

    @cached_property
    def terms(self) -> Mapping[str, list[tuple[int, Node]]]:
        """For each state, the (sign, term) pairs of its rate of change, as written."""
        terms: dict[str, list[tuple[int, Node]]] = {state: [] for state in self.states}
        for name, equation in self.equations.items():
            terms[name] = graph.signed_terms(equation.rate)
        for flow in self.flows:
            for state, amount in flow.changes.items():
                terms[state].append(
                    (1 if amount > 0 else -1, graph.number(abs(amount)) * flow.rate)
                )
        return terms

    @property
    def written_rates(self) -> list[tuple[Line, Node]]:
        """The rate of each flow and equation, with its line."""
        of_equations = [(item.line, item.rate) for item in self.equations.values()]
        return [(flow.line, flow.rate) for flow in self.flows] + of_equations

    @property
    def sudden(self) -> list[st.Event | st.Trigger]:
        """The `at` and `when` lines."""
        return [*self.events, *self.triggers]

    @cached_property
    def driving(self) -> list[tuple[Line, Node]]:
        """All that moves the states, with its line: rates, and the times and values of events."""
        of_events = [(event.line, x) for event in self.sudden for x in event.parts]
        return self.written_rates + of_events

    @property
    def reported(self) -> list[st.Statement]:
        """The statements whose values are read from a run."""
        return [*self.definitions.values(), *self.observations.values(), *self.outcomes.values()]

    def rate(self, state: str) -> Node:
        """A state's rate of change, as written."""
        return graph.total(term if sign > 0 else -term for sign, term in self.terms[state])

    @cached_property
    def full_rates(self) -> Mapping[str, Node]:
        """Each state's rate in states, inputs and t. Flow totals that rates use are states too."""
        rates = {state: self.rate(state) for state in self.states}
        used = graph.walk(self.resolve(rates.values()))
        counted = {item.args[0].value for item in used if item.op == "cumulative"}
        for flow in self.flows:
            if flow.word and flow.word.text in counted:
                rates[counter_of(flow.word.text)] = flow.rate
        return dict(zip(rates, self.in_states(rates.values()), strict=True))

    def is_constant(self, definition: str) -> bool:
        return set(graph.names(self.meanings[graph.symbol(definition)])) <= self.inputs.keys()

    def in_states(self, expressions: Iterable[Node]) -> list[Node]:
        """Resolved, and with the hidden state in place of each `cumulative`."""

        def rule(item: Node) -> Node:
            return graph.symbol(counter_of(item.args[0].value)) if item.op == "cumulative" else item

        return graph.rewrite(self.resolve(expressions), rule)

    def at_start(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The inputs `values`, with the states and t as they are at the start."""
        states = dict(zip(self.starts, Formulas(self.starts.values())(values), strict=True))
        return {**values, **dict.fromkeys(self.full_rates, 0.0), **states, "t": self.axis.start}

    @cached_property
    def starts(self) -> Mapping[str, Node]:
        """Each state's initial value, in inputs."""
        found = self.resolve(graph.symbol(start_of(state)) for state in self.states)
        return dict(zip(self.states, found, strict=True))

    def centred(self, values: Mapping[str, float]) -> "Model":
        """With these nominal values."""
        moved = {k: replace(self.inputs[k], value=graph.number(x)) for k, x in values.items()}
        return replace(self, inputs={**self.inputs, **moved})

    def spanning(self, until: TimeLike | None, every: float | None = None) -> "Model":
        if until is None and every is None:
            return self
        other = replace(self, axis=self.axis.adjusted(until, every))
        object.__setattr__(other, "cache", self.cache)  # the equations are the same
        return other


@np.errstate(all="ignore")
def _paired(original: Input, copy: Input, values: Mapping[str, Any]) -> Any:
    """The value that has the same place in the copy's distribution as the original in its own."""
    x, stated = values[original.name], original.prior or original.fuzzy
    if not (stated and copy.moved):
        return x  # a value that is given no longer follows its formula
    before, after = (Formulas(d.arguments.values())(values) for d in (stated, copy.moved))
    same = reduce(np.logical_and, map(np.equal, before, after))
    if np.all(same):
        return x
    if original.fuzzy:
        return np.where(same, x, moved_with(stated, copy.moved, values, x))
    return np.where(same, x, copy.frozen(values).quantile(original.frozen(values).level(x)))


def distinct_names(models: Sequence[Model]) -> list[str]:
    names = [model.name for model in models]
    return [x if names.count(x) == 1 else f"{x} ({i})" for i, x in enumerate(names, 1)]
