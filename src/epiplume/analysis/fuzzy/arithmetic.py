"""RK4 in interval arithmetic.

Its weights are positive, so it is plain RK4 on a model with two states for each: the rates are
the ends of the interval that the original rate spans.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import Settings, Simulator
from epiplume.errors import InputError
from epiplume.expr import graph
from epiplume.expr.evaluate import bounds
from epiplume.expr.graph import Node, choose, node, number, symbol
from epiplume.model import USUAL, Draws, Feature, Model, Word, require_support, start_of
from epiplume.model import statements as st
from epiplume.model.fuzzy import cut
from epiplume.model.model import Input

_HUGE = 1e100  # rates are held to this, so that an interval that bursts does not fail the run
_ENDS = ("least", "greatest")


def interval_cuts(
    model: Model, names: Sequence[str], times: Array, alphas: Sequence[float], settings: Settings
) -> Array:
    """[end, alpha, variable, time]"""
    lacking = {Feature.EVENTS, Feature.CONSTRAINTS, Feature.WALKS, Feature.REPRODUCTION}
    require_support(
        model,
        "--method interval",
        USUAL - lacking - {Feature.TRIGGERS, Feature.LAGS, Feature.HISTORY},
    )
    numbers = {name: item.fuzzy for name, item in model.inputs.items() if item.fuzzy}
    for name, item in model.inputs.items():
        follows = item.follows in numbers or name in numbers
        if follows and {*graph.names(*item.parts), item.follows} & numbers.keys():
            hint = "Use the default method."
            raise item.line.error("--method interval needs independent fuzzy inputs", hint)
    boxes = np.array(
        [[cut(x, model.nominal, alpha) for x in numbers.values()] for alpha in alphas]
    ).mT
    outputs = model.resolve(map(symbol, names))
    totals = any(item.op in ("incidence", "cumulative") for item in graph.walk(outputs))
    if totals or set(names) & set(model.outcomes):
        raise InputError("--method interval takes no flow totals or outcomes")
    ranges = {
        symbol(x): (symbol(f"least {x}"), symbol(f"greatest {x}"))
        for x in (*model.fuzzy, *model.full_rates)
    }
    for name, item in model.inputs.items():
        if item.value and not item.prior and not item.fuzzy and graph.names(item.value):
            ranges[symbol(name)] = bounds([item.value], ranges)[0]
    line, inputs, equations = model.lines[0], dict(model.inputs), {}
    inputs |= {f"{end} {x}": Input(x, graph.ZERO, None, line) for x in model.fuzzy for end in _ENDS}
    starts = bounds([model.starts.get(state, graph.ZERO) for state in model.full_rates], ranges)
    rates = bounds(list(model.full_rates.values()), ranges)
    for state, start, rate in zip(model.full_rates, starts, rates, strict=True):
        for k, end in enumerate(_ENDS):
            name = f"{end} {state}"
            inputs[start_of(name)] = Input(name, start[k], None, line)
            equations[name] = st.Equation(Word(name, line, 0), _held(rate[k], k), line=line)
    doubled = replace(
        model, states=tuple(equations), inputs=inputs, equations=equations, flows=(), meanings={}
    )
    keep = [pair[k] for k in range(2) for pair in bounds(outputs, ranges)]
    keys = (f"{end} {x}" for end in _ENDS for x in model.fuzzy)
    draws = dict(zip(keys, boxes.reshape(len(boxes), -1).T, strict=True))
    values = Simulator(doubled, times, keep, settings).run(Draws(draws)).values
    values = values.reshape(2, len(names), len(times), -1).transpose(0, 3, 1, 2)
    burst = ~(abs(values) < _HUGE**0.5).all(axis=0)
    return np.array([np.where(burst, -np.inf, values[0]), np.where(burst, np.inf, values[1])])


def _held(rate: Node, end: int) -> Node:
    return choose(node("lt", node("abs", rate), number(_HUGE)), rate, number(_HUGE * (2 * end - 1)))
