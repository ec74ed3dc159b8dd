"""Polynomial solutions: the Adomian decomposition and the variational iteration."""

from typing import Annotated, Unpack

import numpy as np
from numpy.polynomial import polynomial

from epiplume.analysis.power_series import coefficients_of, valid_until
from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.errors import InputError
from epiplume.expr.printing import show_number
from epiplume.expr.symbolic import latex_name
from epiplume.io.loading import ModelLike
from epiplume.messages import note, warn
from epiplume.options import Option
from epiplume.options.choices import among
from epiplume.options.shared import Order, Shown
from epiplume.results import ModelResult, Table, Tables

_SHOWN = 8  # terms of a polynomial on a terminal


class Polynomials(ModelResult):
    """`coefficients["S"][k]` multiplies (t - start)^k. They hold up to `valid_until`."""

    coefficients: dict[str, Array]
    valid_until: float
    times: Array

    def __call__(self, t: float | Array) -> dict[str, Array]:
        since = np.asarray(t) - self.model.axis.start
        with np.errstate(all="ignore"):
            return {name: polynomial.polyval(since, c) for name, c in self.coefficients.items()}

    def text(self, variable: str, latex: bool = False, terms: int | None = None) -> str:
        """The polynomial in the model language, or in LaTeX."""
        start = self.model.axis.start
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

    def heading(self) -> list[str]:
        axis, options = self.model.axis, self.options
        lines = [f"{self.model.title}: {options.get('method')}, order {options.get('order')}", ""]
        lines += [f"{name} = {self.text(name, terms=_SHOWN)}" for name in self.coefficients]
        for t in self.times[:20] if "at" in options else ():
            values = ", ".join(f"{name} = {value:.9g}" for name, value in self(t).items())
            lines.append(f"at {axis.show(t)}: {values}")
        return [*lines, ""]

    def usual_tables(self) -> Tables:
        rows = [(name, k, x) for name, c in self.coefficients.items() for k, x in enumerate(c)]
        return {
            "series": lambda: Table.of_rows(("variable", "power", "coefficient"), rows),
            "values": lambda: Table({"time": self.times}).beside(self(self.times)),
            "polynomials": self._texts,
        }

    def plots(self) -> list[str]:
        return ["series.lines"]

    def _texts(self) -> Table:
        rows = [
            (x, f"{x} = {self.text(x)}", f"{latex_name(x)}(t) = {self.text(x, latex=True)}")
            for x in self.coefficients
        ]
        return Table.of_rows(("variable", "text", "latex"), rows)


_COMMAND = Command()


@_COMMAND
def series(
    model: ModelLike,
    *,
    method: Annotated[str, Option("NAME", "adm (Adomian) or vim (variational iteration).")] = "adm",
    order: Order = 3,
    tolerance: Annotated[float, Option("E", "The error allowed, as a share of the size.")] = 1e-3,
    **options: Unpack[Shown],
) -> Polynomials:
    """Give the solution as polynomials in time.

    Tables: series, values, polynomials.
    """
    request = Request(_COMMAND, model, options)
    model, at, variables = request.model, request["at"], request["variables"]
    if not 0 < tolerance < 1:
        raise InputError(f"--tolerance must be between 0 and 1, not {tolerance:g}")
    found, times = coefficients_of(model, method, order), model.axis.times(at)
    chosen = {name: found[name] for name in among(variables, model.states, "state") or model.states}
    axis = model.axis
    reach = valid_until(model, chosen, max(times[-1], axis.end or axis.start), tolerance)
    holds = f"within {tolerance:g} of each variable's size up to {axis.phrase(reach)}"
    if at is not None and times[-1] > reach:
        warn(f"the polynomials are only {holds}; later values are further off")
    else:
        note(f"the polynomials are {holds}")
    return Polynomials(model=model, coefficients=chosen, valid_until=reach, times=times)
