"""A model under its scenarios.

They all become one model, in which an input says which is in force. So they share one kernel and
the same switch times, and a scenario that changes nothing gives exactly the baseline.
"""

from collections.abc import Sequence
from dataclasses import replace

from epiplume.expr import graph
from epiplume.expr.graph import TIME, ZERO, Node, choose, node, number, symbol
from epiplume.model import statements as st
from epiplume.model.model import Input, Model, start_of
from epiplume.model.order import AtStart
from epiplume.model.source import Word

WHICH = "scenario in force"  # 0 is the baseline, and the nominal value is 1


Changes = dict[str, list[tuple[Node, Node]]]  # for a name: when, and to what, in baseline terms


def under(model: Model, names: Sequence[str]) -> Model:
    changes, events = _gather(model, names)

    def changed(name: str, value: Node) -> Node:
        for when, to_what in changes.get(name, ()):
            value = choose(when, to_what, value)
        return value

    parameters = [name for name in changes if name in model.inputs and " " not in name]
    meanings = {symbol(name): changed(name, symbol(name)) for name in parameters}
    for key in model.meanings:  # these are in order, as are the inputs below
        written = model.definitions[key.value].value or ZERO
        meanings[key] = changed(key.value, graph.replace([written], meanings)[0])
    at_start, starts = AtStart(meanings, list(model.states), model.axis), dict[Node, Node]()
    for name in model.inputs:
        if name.startswith("init "):
            initial = model.initials[name.removeprefix("init ")]
            written = initial.value or ZERO
            follows = not initial.distribution and graph.names(written)
            value = graph.replace([at_start(written)], starts)[0] if follows else symbol(name)
            starts[symbol(name)] = changed(name, value)
    which = Input(WHICH, number(1), None, model.scenarios[names[0]].line)
    inputs = {WHICH: which, **model.inputs}
    return replace(
        model, inputs=inputs, meanings=meanings | starts, events=(*model.events, *events)
    )


def _gather(model: Model, names: Sequence[str]) -> tuple[Changes, list[st.Event]]:
    at_start = AtStart(model.meanings, list(model.states), model.axis)
    changes: Changes = {}
    events = []
    for k, scenario in enumerate((model.scenarios[name] for name in names), 1):
        chosen = node("eq", symbol(WHICH), number(k))
        jumps: dict[Node, list[tuple[Word, Node]]] = {}
        for word, value, start, end, _ in scenario.measures:
            if word.text not in model.states:
                when, to_what = model.resolve([_during(chosen, start, end), value])
                changes.setdefault(word.text, []).append((when, to_what))
            elif start:
                jumps.setdefault(start, []).append((word, choose(chosen, value, symbol(word.text))))
            else:
                changes.setdefault(start_of(word.text), []).append((chosen, at_start(value)))
        events += [st.Event((t,), tuple(pairs), line=scenario.line) for t, pairs in jumps.items()]
    return changes, events


def _during(chosen: Node, start: Node | None, end: Node | None) -> Node:
    if start:
        chosen = node("and", chosen, node("ge", TIME, start))
    return node("and", chosen, node("lt", TIME, end)) if end else chosen
