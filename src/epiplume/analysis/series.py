"""Polynomial solutions: the Adomian decomposition and the variational iteration."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from epiplume.analysis.choices import Moments, Names, among, whole
from epiplume.analysis.loading import Lines, ModelLike, prepare
from epiplume.analysis.result import ModelResult, Tables, command
from epiplume.analysis.table import Table
from epiplume.engine.simulate import Simulator
from epiplume.engine.solvers import choose_settings
from epiplume.errors import InputError, unknown
from epiplume.model import expr, taylor
from epiplume.model.clock import Moment
from epiplume.model.display import show, show_number
from epiplume.model.draws import Draws
from epiplume.model.evaluate import Array
from epiplume.model.model import Model
from epiplume.remarks import note, warn

SERIES_METHODS = ("adm", "vim")
MAX_ORDER = 60
MAX_DEGREE = 127
_SHOWN = 8  # terms of a polynomial on a terminal


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Polynomials(ModelResult):
    """`coefficients["S"][k]` multiplies (t - start)^k. They hold up to `valid_until`."""

    coefficients: dict[str, Array]
    valid_until: float
    _times: Array

    def __call__(self, t: float | Array) -> dict[str, Array]:
        since = np.asarray(t) - self.model.clock.start
        with np.errstate(all="ignore"):
            return {name: polynomial.polyval(since, c) for name, c in self.coefficients.items()}

    def text(self, variable: str, latex: bool = False, terms: int | None = None) -> str:
        """The polynomial in the model language, or in LaTeX."""
        start = self.model.clock.start
        base = f"(t {'-' if start > 0 else '+'} {show_number(abs(start))})" if start else "t"
        parts = []
        for k in np.flatnonzero(coefficients := self.coefficients[variable]).tolist():
            mantissa, _, exponent = f"{abs(coefficients[k]):.10g}".partition("e")
            power = base if k == 1 else f"{base}^{{{k}}}" if latex else f"{base}^{k}"
            scale = rf" \times 10^{{{int(exponent or 0)}}}" if latex else f"e{exponent}"
            factor = mantissa + scale * bool(exponent) + (r"\," if latex else "*") * bool(k)
            parts.append(f"{'-' if coefficients[k] < 0 else '+'} {factor}{power * bool(k)}")
        more = " + ..." if terms and len(parts) > terms else ""
        return " ".join(parts[:terms]).removeprefix("+ ") + more or "0"

    def _heading(self) -> list[str]:
        clock, options = self.model.clock, self.options
        lines = [f"{self.model.title}: {options.get('method')}, order {options.get('order')}", ""]
        lines += [f"{name} = {self.text(name, terms=_SHOWN)}" for name in self.coefficients]
        for t in self._times[:20] if "at" in options else ():
            values = ", ".join(f"{name} = {value:.9g}" for name, value in self(t).items())
            lines.append(f"at {clock.show(t)}: {values}")
        return [*lines, ""]

    def _tables(self) -> Tables:
        rows = [(name, k, x) for name, c in self.coefficients.items() for k, x in enumerate(c)]
        return {
            "series": lambda: Table.of_rows(("variable", "power", "coefficient"), rows),
            "values": lambda: Table({"time": self._times}).beside(self(self._times)),
            "polynomials": self._texts,
        }

    def _texts(self) -> Table:
        from epiplume.model.symbolic import latex_name

        rows = [
            (x, f"{x} = {self.text(x)}", f"{latex_name(x)}(t) = {self.text(x, latex=True)}")
            for x in self.coefficients
        ]
        return Table.of_rows(("variable", "text", "latex"), rows)


@command
def series(
    model: ModelLike,
    *,
    method: str = "adm",
    order: int = 3,
    tolerance: float = 1e-3,
    until: Moment | None = None,
    every: float | None = None,
    at: Moments = None,
    variables: Names = None,
    set: Lines = None,
) -> Polynomials:
    """Give the solution as polynomials in time.

    Tables: series, values, polynomials.
    """
    model = prepare(model, set, until, every)
    if not 0 < tolerance < 1:
        raise InputError(f"--tolerance must be between 0 and 1, not {tolerance:g}")
    found, times = coefficients_of(model, method, order), model.clock.times(at)
    chosen = {name: found[name] for name in among(variables, model.states, "state") or model.states}
    clock = model.clock
    reach = _reach(model, chosen, max(times[-1], clock.end or clock.start), tolerance)
    holds = f"within {tolerance:g} of each variable's size up to {clock.phrase(reach)}"
    if at is not None and times[-1] > reach:
        warn(f"the polynomials are only {holds}; later values are further off")
    else:
        note(f"the polynomials are {holds}")
    return Polynomials(model=model, coefficients=chosen, valid_until=reach, _times=times)


def coefficients_of(model: Model, method: str, order: int) -> dict[str, Array]:
    """Both methods repeat u = u(start) + integral of f(u).

    With Adomian's polynomials, round k adds just the term of power k, which makes the Taylor
    series. The variational iteration keeps the whole integral, so its degree multiplies.
    """
    if method not in SERIES_METHODS:
        raise unknown("series method", method, SERIES_METHODS)
    order = whole(order, "--order", 1, MAX_ORDER)
    _check_smooth(model)
    size = 1 + (order if method == "adm" else _iterate_degree(model, order))
    start, rates = model.at_start(model.nominal), model.full_rates
    unit = np.eye(2, size)
    current = {name: start[name] * unit[0] for name in rates}
    for _ in range(order):
        known = {**current, "t": model.clock.start * unit[0] + unit[1]}
        slopes = zip(rates, taylor.expand(list(rates.values()), known, model.nominal), strict=True)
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
    mend = "No polynomial can follow that. Use `solve`."
    if not model.states:
        raise InputError("the model has no states, so it has no series")
    for event in model.events[:1]:
        raise event.line.error("the model is not smooth: an event makes it jump", mend)
    moving = {*model.full_rates, "t"}
    lines, written = zip(*model.written_rates, strict=True) if model.written_rates else ((), ())
    for line, rate in zip(lines, model.in_states(written), strict=True):
        changing = expr.depending([rate], lambda item: item.op == "sym" and item.value in moving)
        for item in expr.walk([rate]):
            fixed_choice = item.op == "if" and item.args[0] not in changing
            if item.args and item in changing and item.op not in taylor.SMOOTH and not fixed_choice:
                short = show(item)[:60] if len(expr.walk([item])) < 25 else item.op
                raise line.error(f"the model is not smooth: `{short}` has a kink or a jump", mend)


def _reach(model: Model, found: dict[str, Array], end: float, tolerance: float) -> float:
    """The time up to which all the polynomials are within the tolerance."""
    start, settings = model.clock.start, choose_settings(model, {}, rtol=1e-11)
    run = Simulator(model, np.array([end]), [*found], settings).run(Draws({}))
    if not run.ok[0]:  # the solution itself ends before that
        end = start + 0.99 * (float(run.reached[0]) - start)
    for _ in range(4):  # each round looks closer at where the last one saw them part
        times = np.linspace(start, end, 201)
        exact = Simulator(model, times, [*found], settings).run(Draws({})).values[..., 0]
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
