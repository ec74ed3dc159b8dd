"""Why a member failed, in the terms of the model file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import Simulator, Status
from epiplume.engine.simulate import Trajectories
from epiplume.errors import listing
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import ZERO, Node
from epiplume.expr.printing import show
from epiplume.messages import warn
from epiplume.model import Draws, Line, Model, start_of
from epiplume.model.statements import Event, Trigger

_MANY_REPEATS = 10_000


def explain_failure(simulator: Simulator, member: Draws) -> str:
    """A clause with the cause, and a sentence with the hint."""
    model, settings = simulator.model, simulator.settings
    run = simulator.run(member, careful=True)
    status = Status(int(run.status[0]))
    inputs = {name: float(np.ravel(x)[0]) for name, x in model.values(member.columns).items()}
    for name, value in inputs.items():
        if not np.isfinite(value):
            return f"`{name}` is {value} ({model.inputs[name].line.quote()})."
    states = dict(zip(simulator.lowered.states, run.last[:, 0].tolist(), strict=True))
    values = {**inputs, **states, "t": float(run.reached[0])}
    due = _due(model, values, run)
    if cause := _of_events(simulator, run, status) or _of_repeats(model, values, status):
        return cause
    largest = max(model.states, key=lambda state: abs(states[state]))
    start = max(1.0, *(abs(inputs[start_of(state)]) for state in model.states))
    if status != Status.TOO_MANY_STEPS and abs(states[largest]) > 1e8 * start:
        hint = "Check the model's rates for it."
        if settings.step:
            hint = "If the model does not, the step is too long: try the default solver."
        return f"`{largest}` grows without bound (it reaches {states[largest]:.3g}). {hint}"
    if status == Status.TOO_MANY_STEPS and settings.random:
        return (
            f"the run needs more than {run.steps[0]:,.0f} events or leaps. For large numbers use "
            "--solver tau-leap, or raise --max-steps."
        )
    if status == Status.NOT_WHOLE:
        where = f" ({listing(dict.fromkeys(x.line.quote() for x in due), 3)})" * bool(due)
        staged = " A compartment with stages can only be raised or emptied." if model.hidden else ""
        return (
            f"an event or a scenario leaves a fraction or a negative number of individuals{where}. "
            f"Move a whole number, such as round(0.3 * S) or min(500, S).{staged}"
        )
    if status == Status.NEGATIVE_RATE:
        rates = Formulas(model.in_states(flow.rate for flow in model.flows))(values)
        line = model.flows[int(np.argmin(rates))].line
        return f"a rate is negative ({line.quote()}). Make it two flows, or write max(0, ...)."
    if status == Status.TOO_MANY_STEPS:
        return (
            f"the solver used up its {run.steps[0]:,.0f} steps. A rate may switch back and forth "
            "without end; if not, raise --max-steps, --rtol or --atol."
        )
    if status == Status.NO_CONVERGENCE:
        return "the implicit step does not converge. Try a smaller --step."
    return _first_fault(model, values, due, simulator.settings.step) or (
        "the solution changes too fast to follow. Look for a division by something near zero."
    )


def last_fired(simulator: Simulator, run: Trajectories, member: int, switch: bool) -> str:
    """The lines of the triggers, or of the switches, that fired last."""
    own = (
        slice(len(simulator.model.triggers), None)
        if switch
        else slice(len(simulator.model.triggers))
    )
    times, lines = run.fired[own, member], simulator.lowered.lines[own]
    return listing(dict.fromkeys(lines[k].quote() for k in np.flatnonzero(times == times.max())), 3)


def _of_events(simulator: Simulator, run: Trajectories, status: Status) -> str | None:
    if status == Status.NEGATIVE_DELAY:
        return "the delay of a `lag` is negative. Give its distribution `lower = 0`."
    fired, levels = run.fired[:, 0], "Switch on and off at different levels"
    busy = (fired > run.reached[0] - simulator.model.axis.interval).any()
    if run.sliding[0]:
        cause = "a rate switches back and forth without end"
        hint = f"{levels} with two `when` lines, or make the change smooth."
    elif status == Status.CASCADE:
        cause = "events set each other off without end"
        hint = "Change them so that one does not turn another's condition true again at once."
    elif status == Status.CHATTERING:
        cause = "an event fires again and again, ever sooner"
        hint = f"{levels}, or end the run before this time."
    elif status == Status.TOO_MANY_STEPS and busy and not simulator.settings.random:
        cause, hint = "the solver uses up its steps on events", f"{levels}, or raise --max-steps."
    else:
        return None
    switch = bool(run.sliding[0] or fired.argmax() >= len(simulator.model.triggers))
    return f"{cause} ({last_fired(simulator, run, 0, switch)}). {hint}"


def _timing(model: Model, event: Event, values: Mapping[str, float]) -> list[float]:
    return [float(x) for x in Formulas(model.in_states(event.timing))(values)]


def _due(model: Model, values: Mapping[str, float], run: Trajectories) -> list[Event | Trigger]:
    """The events of the instant at which the run ended."""
    now, found = values["t"], list[Event | Trigger]()
    for event in model.events:
        times = _timing(model, event, values)
        if event.every is not None:
            first, last, every = times
            count = np.rint((min(max(now, first), last) - first) / every) if every > 0 else 0
            times = [first + count * every]
        found += [event] * bool(np.isclose(times, now, rtol=1e-11, atol=1e-12).any())
    return found + [x for x, t in zip(model.triggers, run.fired[:, 0], strict=False) if t == now]


def _of_repeats(model: Model, values: Mapping[str, float], status: Status) -> str | None:
    for event in (x for x in model.events if x.every is not None):
        (first, last, every), where = _timing(model, event, values), event.line.quote()
        if every <= 0:
            return f"`every` is {every:.4g} ({where}). Give its distribution `lower = 0`."
        count = (min(last, values["t"]) - max(first, model.axis.start)) / every
        if status == Status.TOO_MANY_STEPS and count > _MANY_REPEATS:
            return (
                f"the solver uses up its steps on an event that repeats ({where}). "
                "Repeat it less often, make it a flow, or raise --max-steps."
            )
    return None


def _first_fault(
    model: Model, values: Mapping[str, float], due: Sequence[Event | Trigger], step: float | None
) -> str:
    """Look here, and then further and further along the last direction of the solution."""
    sudden = [(x.line, part) for x in model.events for part in x.timing]
    sudden += [(x.line, value) for x in due for _, value in x.changes]
    past = {line: None for line, x in sudden + model.written_rates if _looks_back(model, x)}
    steady, sudden = ([x for x in own if x[0] not in past] for own in (model.written_rates, sudden))
    rates = Formulas(model.in_states([model.rate(state) for state in model.states]))(values)
    scale = step or max(abs(values["t"]), model.axis.interval)
    for h in (0.0, *(scale * 10.0**k for k in range(-15, 1))):
        written = steady if h else sudden + steady
        moved = {s: values[s] + h * rate for s, rate in zip(model.states, rates, strict=True) if h}
        there = {**values, **moved, "t": values["t"] + h}
        results = Formulas(model.in_states([x for _, x in written]))(there)
        if bad := [pair for pair, x in zip(written, results, strict=True) if not np.isfinite(x)]:
            return _describe(model, *bad[0], there)
    lines = listing((line.quote() for line in past), 3) if past else ""
    return lines and (
        f"a line that uses earlier values may give no number ({lines}). Look for a division by "
        "zero, or a root or logarithm of something negative."
    )


def _looks_back(model: Model, part: Node) -> bool:
    """A run does not keep the earlier values, so such a part cannot be worked out again."""
    return any(x.op in ("lag", "incidence") for x in graph.walk(model.resolve([part])))


def _describe(model: Model, line: Line, expression: Node, values: Mapping[str, Any]) -> str:
    """Follow what is not finite down to the operation that made it so, through definitions."""
    part = expression
    while True:
        if part.op == "sym" and part.value in model.definitions:
            definition = model.definitions[part.value]
            line, part = definition.line, definition.value or ZERO
            continue
        found = Formulas(model.in_states(list(part.args)))(values)
        options = list(zip(part.args, found, strict=True))
        if part.op == "if":
            options = [options[1 if found[0] else 2]]
        deeper = [arg for arg, value in options if not np.isfinite(value)]
        if not deeper:
            break
        part = deeper[0]
    problem = {"div": "divides by zero", "mod": "divides by zero"}.get(part.op, "is not a number")
    if part.op in ("exp", "mul", "add", "sub"):
        problem = "overflows"
    used = [name for name in graph.names(*model.in_states([part])) if name in values]
    where = listing((f"{name} = {values[name]:.4g}" for name in used), 6)
    guard = "max(x, 0)" if part.op in ("sqrt", "pow") else "if(x > 0, ..., 0)"
    return (
        f"`{show(part)[:100]}` {problem}{' with ' + where if where else ''} ({line.quote()}). "
        f"Change the values, or guard it with {guard}."
    )


def warn_of_gaps(model: Model, names: Sequence[str], times: Array, values: Array) -> None:
    """A definition can be 0/0 or log(0) while the states are finite."""
    gaps = [(name, row) for name, row in zip(names, ~np.isfinite(values), strict=True) if row.any()]
    for name, row in gaps[:3]:
        where = f" ({model.definitions[name].line.quote()})" if name in model.definitions else ""
        warn(
            f"`{name}` is not a finite number at {row.sum():,} of {len(times):,} times, "
            f"first at {model.axis.phrase(times[row.argmax()])}{where}"
        )
