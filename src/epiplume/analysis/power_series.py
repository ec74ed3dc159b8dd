"""The solution as a power series in time, and how far that holds."""

import math

import numpy as np
from numpy.polynomial import polynomial

from epiplume.arrays import Array
from epiplume.ensemble.nominal import nominal_run
from epiplume.errors import InputError, unknown
from epiplume.expr import graph, taylor
from epiplume.expr.evaluate import expand
from epiplume.expr.operations import operation
from epiplume.expr.printing import show
from epiplume.messages import note
from epiplume.model import USUAL, Feature, Model, require_support
from epiplume.options import choices

SERIES_METHODS = ("adm", "vim")
MAX_ORDER = 60
MAX_DEGREE = 127


def coefficients_of(model: Model, method: str, order: int) -> dict[str, Array]:
    """Both methods repeat u = u(start) + integral of f(u).

    With Adomian's polynomials, round k adds just the term of power k, which makes the Taylor
    series. The variational iteration keeps the whole integral, so its degree multiplies.
    """
    if method not in SERIES_METHODS:
        raise unknown("series method", method, SERIES_METHODS)
    order = choices.whole(order, "--order", 1, MAX_ORDER)
    _check_smooth(model)
    size = 1 + (order if method == "adm" else _iterate_degree(model, order))
    start, rates = model.at_start(model.nominal), model.full_rates
    unit = np.eye(2, size)
    current = {name: start[name] * unit[0] for name in rates}
    for _ in range(order):
        known = {**current, "t": model.axis.start * unit[0] + unit[1]}
        slopes = zip(rates, expand(list(rates.values()), known, model.nominal), strict=True)
        current = {name: taylor.integral(slope, start[name]) for name, slope in slopes}
    for name, found in current.items():
        if not np.isfinite(found).all():
            raise InputError(
                f"`{name}` has no power series of this order at the start: a rate takes a root, "
                "a logarithm or a quotient of zero there, or the coefficients overflow"
            )
    return current


def _iterate_degree(model: Model, order: int) -> int:
    rates, degrees = model.full_rates, {"t": 1.0}
    if math.inf in taylor.degree(list(rates.values()), dict.fromkeys([*rates, "t"], 1.0)):
        note(f"the iterate is no polynomial, so it is expanded up to the power {2 * order + 1}")
        return 2 * order + 1
    for _ in range(order):
        found = taylor.degree(list(rates.values()), degrees)
        degrees.update({name: x + 1 for name, x in zip(rates, found, strict=True)})
    if max(degrees.values()) > MAX_DEGREE:
        note(
            f"the iterate has degree {max(degrees.values()):.6g}. Powers above {MAX_DEGREE} "
            "are left out, which does not change the others."
        )
    return int(min(max(degrees.values()), MAX_DEGREE))


def _check_smooth(model: Model) -> None:
    hint = "No polynomial can follow that. Use `solve`."
    if not model.states:
        raise InputError("the model has no states, so it has no series")
    require_support(
        model,
        "a power series",
        USUAL - {Feature.EVENTS, Feature.WALKS, Feature.TRIGGERS, Feature.LAGS, Feature.HISTORY},
        hint,
    )
    moving = {*model.full_rates, "t"}
    lines, written = zip(*model.written_rates, strict=True) if model.written_rates else ((), ())
    for line, rate in zip(lines, model.in_states(written), strict=True):
        changing = graph.depending([rate], lambda item: item.op == "sym" and item.value in moving)
        for item in graph.walk([rate]):
            fixed_choice = item.op == "if" and item.args[0] not in changing
            if item.args and item in changing and not (operation(item).series or fixed_choice):
                short = show(item)[:60] if len(graph.walk([item])) < 25 else item.op
                raise line.error(f"the model is not smooth: `{short}` has a kink or a jump", hint)


def valid_until(model: Model, found: dict[str, Array], end: float, tolerance: float) -> float:
    """The time up to which all the polynomials are within the tolerance."""
    start, run = model.axis.start, nominal_run(model, np.array([end]), [*found], rtol=1e-11)
    if not run.ok[0]:  # the solution itself ends before that
        end = start + 0.99 * (float(run.reached[0]) - start)
    for _ in range(4):  # each round looks closer at where the last one saw them part
        times = np.linspace(start, end, 201)
        exact = nominal_run(model, times, [*found], rtol=1e-11).values[..., 0]
        with np.errstate(all="ignore"):
            errors = abs(exact - [polynomial.polyval(times - start, c) for c in found.values()])
        sizes = np.maximum.accumulate(abs(exact), axis=1)
        # A state that starts empty is held to its neighbours' scale until it has one of its own.
        sizes = np.maximum(sizes, sizes[:, 0][sizes[:, 0] > 0].min(initial=1.0))
        wrong = ~(errors <= tolerance * sizes).all(axis=0)
        first = int(wrong.argmax()) if wrong.any() else len(times)
        if first > 100 or not first:
            break
        end = float(times[first])
    return float(times[max(0, first - 1)])
