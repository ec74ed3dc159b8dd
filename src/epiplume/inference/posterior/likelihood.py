"""The likelihood on a tape, from the same formulas that NumPy evaluates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.adjoint.outputs import Run
from epiplume.engine.adjoint.tape import Cells, Tape
from epiplume.engine.solvers.tableaus import Tableau
from epiplume.errors import NoGradientError
from epiplume.expr.graph import Node, node, symbol
from epiplume.expr.tracing import Traced, expression_of
from epiplume.inference.problem import Problem, Term
from epiplume.model import Draws, Feature
from epiplume.model.distributions import ObservationModel
from epiplume.model.features import features

_Y, _OTHER, _SHIFT = (symbol(f"observed {x}") for x in ("value", "other", "shift"))
_MOST_SUMMED = 1000  # whole numbers in the range of a censored count
Bound = dict[Node, Cells]


def add_likelihood(
    tape: Tape, problem: Problem, step: float, tableau: Tableau, likely: Draws
) -> Run:
    model, groups = problem.model, []
    _refuse_events(problem, likely)
    for term in problem.terms:
        line = model.observations[term.name]
        written = line.arguments.values() if term.family else line.expressions()
        groups.append((model.resolve(written), problem.times[term.span]))
    run, residuals = Run(tape, model, groups, step, tableau, likely), []
    for k, (term, (roots, _)) in enumerate(zip(problem.terms, groups, strict=True)):
        y = problem.y[term.span]
        bindings = {**run.bindings(k), _Y: tape.constant(y)}
        if term.family:
            _add_term(tape, term, roots, bindings, y)
        else:
            residuals.append(np.broadcast_to(tape.value([roots[0] - _Y], bindings)[0], len(y)))
    if residuals:
        cells = np.concatenate(residuals)[None]
        variance = (_Y + problem.least_squares_floor) * (2 * math.pi / cells.size)
        tape.add(
            (node("log", variance) + 1) * (-cells.size / 2), {_Y: tape.dot(cells, cells)}, True
        )
    return run


def _refuse_events(problem: Problem, likely: Draws) -> None:
    """Fixed steps cannot follow a time that the states decide, nor look back by a delay."""
    for feature, line in features(problem.model):
        if feature in (Feature.TRIGGERS, Feature.LAGS) or (
            feature is Feature.HISTORY and problem.simulator.lowered.system.lags
        ):
            raise NoGradientError(f"{feature.value[0]} ({line})")
    simulator = problem.simulator
    if simulator.lowered.system.switches:
        axis, fired = problem.model.axis, simulator.run(likely).fired
        if (late := (fired > axis.start + 1e-6 * axis.interval).any(axis=1)).any():
            line = simulator.lowered.lines[int(late.argmax())]
            raise NoGradientError(f"a rate that jumps on a state ({line})")


def _rows(bindings: Bound, rows: Any) -> Bound:
    return {key: cells[rows] for key, cells in bindings.items()}


def _add_term(tape: Tape, term: Term, roots: Sequence[Node], bindings: Bound, y: Array) -> None:
    stated = ObservationModel(
        term.family or "", dict(zip(term.arguments, map(Traced, roots), strict=True))
    )
    density, hidden = expression_of(stated.log_likelihood(Traced(_Y))), term.hides(y)
    tape.add(density, _rows(bindings, ~np.broadcast_to(hidden, len(y))), True)
    if term.bounds is None:
        return
    for low, high in np.unique(term.bounds[:, hidden], axis=1).T:
        own = _rows(bindings, hidden & (term.bounds[0] == low) & (term.bounds[1] == high))
        if term.counts:
            _add_range_of_counts(tape, density, own, max(0, math.ceil(max(low, -1))), high)
        else:
            tape.add(_log_probability(stated, low, high), own, True)


def _log_probability(stated: ObservationModel, low: float, high: float) -> Node:
    family, x = stated.family, stated.parameters
    if np.isinf(high) and family.sf:
        return expression_of(np.log(family.sf(low, *x)))
    below = family.cdf(low, *x) if np.isfinite(low) and stated.row.accepts(low) else 0.0
    return expression_of(np.log((1.0 if np.isinf(high) else family.cdf(high, *x)) - below))


def _add_range_of_counts(tape: Tape, density: Node, own: Bound, low: int, high: float) -> None:
    """By adding up its probabilities, or those below it if it has no end."""
    first, stop = (0, low) if np.isinf(high) else (low, math.ceil(high))
    if not 0 < stop - first <= _MOST_SUMMED:
        raise NoGradientError(f"a censored count with more than {_MOST_SUMMED:,} values to add up")
    rows, width = len(own[_Y]), stop - first
    each = _rows(own, np.repeat(np.arange(rows), width))
    each[_Y] = tape.constant(np.tile(np.arange(first, stop), rows))
    logs = np.broadcast_to(tape.value([density], each)[0], rows * width).reshape(rows, width)
    (shift,) = tape.value([node("max", _Y, _OTHER)], {_Y: logs[:, 0], _OTHER: logs[:, -1]})
    shift = np.broadcast_to(shift, rows)
    (shares,) = tape.value(
        [node("exp", _Y - _SHIFT)], {_Y: logs.ravel(), _SHIFT: np.repeat(shift, width)}
    )
    totals = tape.dot(
        np.broadcast_to(shares, logs.size).reshape(logs.shape), tape.constant([[1.0]])
    )
    inside = node("log", _Y) + _SHIFT
    outside = node("log", -node("expm1", inside))
    tape.add(outside if np.isinf(high) else inside, {_Y: totals, _SHIFT: shift}, True)
