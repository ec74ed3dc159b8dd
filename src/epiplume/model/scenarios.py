"""A model under its scenarios.

They all become one model, in which an input says which is in force. So they share one kernel and
the same discontinuities, and a scenario that changes nothing gives exactly the baseline.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

from epiplume.expr import graph
from epiplume.expr.graph import ONE, TIME, ZERO, Node, choose, node, number, symbol
from epiplume.model import statements as st
from epiplume.model.model import Input, Model, start_of
from epiplume.model.order import AtStart, in_order
from epiplume.model.reproduction import with_reproduction_numbers
from epiplume.model.source import Word

WHICH = "scenario in force"  # 0 is the baseline, and the nominal value is 1
_MOST_COPIES = 256  # of one input, for the combinations of periods that reach its distribution


def under(model: Model, names: Sequence[str]) -> Model:
    return _Rewriting(model, names).result()


class _Rewriting:
    """Until the end, a symbol stands for each period, so that it is not taken at the start."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self._model, self._at_start = model, AtStart(model.meanings, list(model.states), model.axis)
        self._changes: dict[
            str, list[tuple[Node, Node, bool]]
        ] = {}  # when, value, whether it scales
        self._periods: dict[Node, tuple[int, Node]] = {}  # its scenario, and its condition
        self._events: list[st.Event] = []
        self._meanings: dict[Node, Node] = {}
        self._inputs = {
            WHICH: Input(WHICH, ONE, None, model.scenarios[names[0]].line),
            **model.inputs,
        }
        self._reached: set[str] = set()
        for k, name in enumerate(names, 1):
            self._gather(k, model.scenarios[name])

    def _gather(self, k: int, scenario: st.Scenario) -> None:
        model, chosen = self._model, node("eq", symbol(WHICH), number(k))
        events: dict[Node, dict[str, tuple[Word, Node]]] = {}
        for word, value, start, end, scales in scenario.measures:
            own = symbol(word.text)
            if model.key_times:  # the past is what the data say
                now = number(model.key_times[-1])
                start, end = node("max", start or now, now), end and node("max", end, now)
            if word.text not in model.states:
                when = self._during(k, chosen, start, end)
                change = when, model.resolve([value])[0], scales
                self._changes.setdefault(word.text, []).append(change)
            elif start:
                before = events.setdefault(start, {}).get(word.text, (word, own))[1]
                events[start][word.text] = (
                    word,
                    choose(chosen, before * value if scales else value, own),
                )
            else:
                change = chosen, self._at_start(value), scales
                self._changes.setdefault(start_of(word.text), []).append(change)
        self._events += [
            st.Event((t,), (*x.values(),), line=scenario.line) for t, x in events.items()
        ]

    def _during(self, k: int, chosen: Node, start: Node | None, end: Node | None) -> Node:
        if not (start or end):
            return chosen
        for op, limit in ("ge", start), ("lt", end):
            chosen = node("and", chosen, node(op, TIME, limit)) if limit else chosen
        (chosen,) = self._model.resolve([chosen])
        known = (key for key, (_, condition) in self._periods.items() if condition is chosen)
        self._periods[key := next(known, symbol(f"period {len(self._periods)}"))] = k, chosen
        return key

    def result(self) -> Model:
        model = self._model
        written = {name: item.written for name, item in model.inputs.items() if item.written}
        uses = {
            k: graph.names(*x.expressions()) for k, x in {**model.definitions, **written}.items()
        }
        for name in written:
            uses[name] += graph.names(*model.inputs[name].parts)
        for name in in_order(uses, {}):
            reached = not self._reached.isdisjoint(uses[name])
            if name in model.definitions:
                (value,) = graph.replace([model.definitions[name].value or ZERO], self._meanings)
            else:
                value = self._following(model.inputs[name]) if reached else symbol(name)
            self._reached |= {name} if reached or name in self._changes else set()
            if (value := self._changed(name, value)) is not symbol(name):
                self._meanings[symbol(name)] = value
        conditions = {key: condition for key, (_, condition) in self._periods.items()}
        meanings = dict(
            zip(self._meanings, graph.replace(self._meanings.values(), conditions), strict=True)
        )
        events = (*model.events, *self._events)
        changed = replace(model, inputs=self._inputs, meanings=meanings, events=events)
        return with_reproduction_numbers(changed, {WHICH: 0.0})

    def _changed(self, name: str, value: Node) -> Node:
        """A later value replaces an earlier one, and factors apply to whichever is in force."""
        for when, new, scales in sorted(self._changes.get(name, ()), key=lambda x: x[2]):
            value = value * choose(when, new, ONE) if scales else choose(when, new, value)
        return value

    def _following(self, item: Input) -> Node:
        """An input whose value or distribution uses something that has changed."""
        assert item.written is not None
        written = [item.written.value or ZERO, *item.written.arguments.values()]
        parts = graph.replace(written, self._meanings)
        if item.name.startswith("init "):
            conditions = {key: self._at_start(x) for key, (_, x) in self._periods.items()}
            parts = graph.replace(parts, conditions)
        starts = {symbol(x): symbol(start_of(x)) for x in self._model.states}
        starts = {key: self._meanings.get(x, x) for key, x in starts.items()}
        parts = graph.replace(parts, starts)
        return self._by_period(item, [self._at_start.of_time(part) for part in parts], count())

    def _by_period(self, item: Input, parts: list[Node], copies: Iterator[int]) -> Node:
        """A copy of the input for each combination of the periods that its `parts` mention."""
        key = next((x for x in graph.walk(parts) if x in self._periods), None)
        if key is None:
            if next(copies) == _MOST_COPIES:
                hint = "Let the scenario change this input itself."
                raise item.line.error("too many periods of a scenario reach this input", hint)
            name = f"{item.name} under scenario {len(self._inputs)}"
            self._inputs[name] = item.copy(name, parts)
            return symbol(name)
        others = {x: ZERO for x, (k, _) in self._periods.items() if k != self._periods[key][0]}
        on, off = (graph.replace(parts, x) for x in (others | {key: ONE}, {key: ZERO}))
        return choose(key, self._by_period(item, on, copies), self._by_period(item, off, copies))
