"""What a model file says: its equations, and its inputs with their ranges."""

from typing import Unpack

import numpy as np

from epiplume.commands.base import Command, Request
from epiplume.ensemble.failures import compartments, starts_below_zero
from epiplume.expr import graph
from epiplume.expr.evaluate import evaluate
from epiplume.expr.printing import show
from epiplume.io.loading import ModelLike
from epiplume.messages import note, warn
from epiplume.model import Design, Model, start_of
from epiplume.model.fuzzy import cut
from epiplume.model.model import Input, Walk
from epiplume.model.timing import warn_of_timing
from epiplume.options.shared import Edits
from epiplume.results import ModelResult, Table, Tables
from epiplume.stats.quantiles import quantiles_of

_SAMPLES = 2**14
_ENDS = (0.025, 0.975)


class Check(ModelResult):
    equations: tuple[str, ...]
    _inputs: Table

    def heading(self) -> list[str]:
        axis = self.model.axis
        lines = [self.model.title]
        if axis.end is not None:
            span = f"{axis.show(axis.start)} to {axis.show(axis.end)}"
            lines.append(f"time {span} every {axis.spacing}")
        return [*lines, "", *self.equations, ""]

    def usual_tables(self) -> Tables:
        return {
            "inputs": lambda: self._inputs,
            "equations": lambda: Table({"line": self.equations}),
        }


_COMMAND = Command()


@_COMMAND
def check(model: ModelLike, **options: Unpack[Edits]) -> Check:
    """Show a model's equations, and its inputs with their ranges.

    Tables: inputs, equations.
    """
    model = Request(_COMMAND, model, options).model
    size = max(256, min(_SAMPLES, 2**23 // len(model.inputs or "1")))
    draws = Design(model, size, "lhs", 0).all()
    values = model.values(draws.columns)
    warn_of_timing(model, draws, model.scenarios)
    rows = []
    for name in sorted(model.inputs, key=lambda name: name.startswith("init ")):
        if name in model.steps:
            continue
        item = model.inputs[name]
        low, high = quantiles_of(np.reshape(values[name], (1, -1)), _ENDS)[:, 0]
        if item.prior and not model.requirements:
            used = graph.names(*item.prior.arguments.values())
            if all(np.ndim(values[other]) == 0 for other in used):  # then the range is exact
                low, high = item.frozen(model.nominal).quantile(np.array(_ENDS))
        if item.fuzzy:
            low, high = cut(item.fuzzy, model.nominal, 0.0)
            note("the range of a fuzzy input is its widest cut")
        label = model.labels.get(name.removeprefix("init "), "")
        rows.append((name, model.nominal[name], low, high, _written(item), label))
    for state in model.states:
        share = float(np.mean(values[start_of(state)] < 0))
        if share and state in compartments(model):
            warn(starts_below_zero(model, state, share, np.ndim(values[start_of(state)]) > 0))
    set_by_events = {word.text for x in model.sudden for word, _ in x.changes}
    if constant := [x for x in model.states if not model.terms[x] and x not in set_by_events]:
        note(f"no flow or equation changes {', '.join(constant)}")
    names = ("input", "nominal", "q0.025", "q0.975", "distribution", "label")
    return Check(model=model, equations=_equations(model), _inputs=Table.of_rows(names, rows))


def _written(item: Input) -> str:
    if not (distribution := item.prior or item.fuzzy):
        return show(item.value) if item.value and graph.names(item.value) else "fixed"
    parts = []
    for key, argument in distribution.arguments.items():
        text = show(argument) if graph.names(argument) else f"{evaluate(argument, {}):.5g}"
        parts.append(text if key in ("low", "high", "mode", *"abcd") else f"{key} = {text}")
    return f"{distribution.family}({', '.join(parts)})"


def _walk(name: str, walk: Walk) -> str:
    stated = ", ".join(f"{key} = {show(x)}" for key, x in walk.written.arguments.items())
    return f"{name} ~ random_walk({stated}, every = {walk.every:g})"


def _equations(model: Model) -> tuple[str, ...]:
    lines = [
        _walk(name, model.walks[name]) if name in model.walks else f"{name} = {show(item.value)}"
        for name, item in model.definitions.items()
        if item.value
    ]
    lines += [f"{state}' = {show(model.rate(state))}" for state in model.states]
    named = model.observations, model.outcomes, model.scenarios
    others = [
        *model.requirements,
        *model.events,
        *model.triggers,
        *(x for kind in named for x in kind.values()),
    ]
    return (*lines, *dict.fromkeys(item.line.text.strip() for item in others))
