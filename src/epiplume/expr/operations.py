"""Every operation of the expression graph, with all that it means, in one row."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from epiplume.expr import dot, intervals, taylor
from epiplume.expr.graph import ONE, ZERO, Node, choose, node, number
from epiplume.lazy import special

# Below 0, at 0 to 170, and beyond. A fraction is rounded down.
FACTORIALS = (np.nan, *(float(math.factorial(n)) for n in range(171)), np.inf)


@dataclass(frozen=True)
class Operation:
    """`derivative(f, x, d)` is the change of the node f when its arguments x change by d.

    At a kink it is that of the branch in force. `code(v, ...)` takes the module `jit.vmath` and
    vectors. An operation with `arguments` is a function of the model language.
    """

    value: Callable[..., Any]  # in NumPy, which the compiled code is tested against
    derivative: Callable[[Node, Any, Any], Node]
    interval: Callable[..., intervals.Range] | None  # None if it rises with every argument
    series: Callable[..., Any] | None  # None if it is not smooth
    code: Callable[..., Any] | None  # None if the engine writes it in other operations
    mathml: str  # its element in SBML; empty if it has none
    arguments: str = ""
    sympy: str = ""
    costly: bool = False  # whether its code is long
    logical: bool = False  # whether its arguments are truth values
    tabulated: bool = False  # whether `value` and `code` first take the table in the node


def _constant(f: Node, x: Any, d: Any) -> Node:
    return ZERO


def _power(f: Node, x: Any, d: Any) -> Node:
    lowered = x[1] - 1
    power = x[0] if lowered is ONE else node("pow", x[0], lowered)
    change: Node = x[1] * power * d[0] + f * node("log", x[0]) * d[1]
    return change


def _select(index: Any, *entries: Any) -> Any:
    stack = np.array(np.broadcast_arrays(*entries, np.nan))
    index = np.where((index >= 0) & (index < len(entries)) & (index % 1 == 0), index, -1)
    ndim = max(index.ndim, stack.ndim - 1)
    stack = stack.reshape(len(stack), *(1,) * (ndim + 1 - stack.ndim), *stack.shape[1:])
    places = index.astype(np.intp).reshape((1,) * (ndim + 1 - index.ndim) + index.shape)
    return np.take_along_axis(stack, places, 0)[0]


def _select_change(f: Node, x: Any, d: Any) -> Node:
    return ZERO if set(d[1:]) == {ZERO} else node("select", x[0], *d[1:])


def _radius(*entries: Any) -> Any:
    """Of a square matrix, given row by row."""
    size, stack = math.isqrt(len(entries)), np.stack(np.broadcast_arrays(*entries), axis=-1)
    values = np.linalg.eigvals(np.nan_to_num(stack).reshape(*stack.shape[:-1], size, size))
    return np.where(np.isfinite(stack).all(axis=-1), abs(values).max(axis=-1), np.nan)


def _no_derivative(f: Node, x: Any, d: Any) -> Node:
    raise NotImplementedError(f"`{f.op}` has no derivative")


# fmt: off
def _test(value: Any, interval: Any, code: Any, mathml: str, logical: bool = False) -> Operation:
    return Operation(lambda *x: value(*x) * 1.0, _constant, interval, None, code, mathml,
                     logical=logical)


def _smooth(value: Any, slope: Any, interval: Any, series: Any, code: Any, mathml: str,
            sympy: str, costly: bool = True) -> Operation:
    """A function of one argument, whose `slope` is written in x and in its own value f."""
    return Operation(value, lambda f, x, d: slope(x[0], f) * d[0], interval, series, code, mathml,
                     "x", sympy, costly)


def _internal(value: Any, slope: Any, code: Any) -> Operation:
    return replace(_smooth(value, slope, None, None, code, "", ""), arguments="")


OPERATIONS = {
    "add": Operation(np.add, lambda f, x, d: d[0] + d[1], None, np.add,
                     lambda v, a, b: a + b, "plus", sympy="Add"),
    "sub": Operation(np.subtract, lambda f, x, d: d[0] - d[1], intervals.subtract, np.subtract,
                     lambda v, a, b: a - b, "minus"),
    "neg": Operation(np.negative, lambda f, x, d: -d[0], lambda a: (-a[1], -a[0]), np.negative,
                     lambda v, x: -x, "minus"),
    "mul": Operation(np.multiply, lambda f, x, d: d[0] * x[1] + x[0] * d[1], intervals.multiply,
                     taylor.multiply, lambda v, a, b: a * b, "times", sympy="Mul"),
    "div": Operation(np.divide, lambda f, x, d: (d[0] - f * d[1]) / x[1], intervals.divide,
                     taylor.divide, lambda v, a, b: a / b, "divide"),
    "pow": Operation(np.power, _power, intervals.power, taylor.power,
                     lambda v, a, b: v.power(a, b), "power", costly=True),
    "lt": _test(np.less, lambda a, b: intervals.rising("lt", a[::-1], b),
                lambda v, a, b: a < b, "lt"),
    "le": _test(np.less_equal, lambda a, b: intervals.rising("le", a[::-1], b),
                lambda v, a, b: a <= b, "leq"),
    "gt": _test(np.greater, lambda a, b: intervals.rising("gt", a, b[::-1]),
                lambda v, a, b: a > b, "gt"),
    "ge": _test(np.greater_equal, lambda a, b: intervals.rising("ge", a, b[::-1]),
                lambda v, a, b: a >= b, "geq"),
    "eq": _test(np.equal, lambda a, b: intervals.subtract((ONE, ONE), intervals.differ(a, b)),
                lambda v, a, b: a.eq(b), "eq"),
    "ne": _test(np.not_equal, intervals.differ, lambda v, a, b: a.ne(b), "neq"),
    "and": _test(np.logical_and, lambda *x: intervals.rising("and", *map(intervals.truth, x)),
                 lambda v, a, b: a & b, "and", logical=True),
    "or": _test(np.logical_or, lambda *x: intervals.rising("or", *map(intervals.truth, x)),
                lambda v, a, b: a | b, "or", logical=True),
    "not": _test(np.logical_not, intervals.opposite, lambda v, x: ~x, "not", logical=True),
    "if": Operation(lambda c, yes, no: np.where(c != 0, yes, no),
                    lambda f, x, d: choose(x[0], d[1], d[2]), intervals.choice, None,
                    lambda v, c, yes, no: c.fn.select(c, yes, no), "piecewise",
                    "condition, then, otherwise"),
    "exp": _smooth(np.exp, lambda x, f: f, None, taylor.exp, lambda v, x: v.exp(x), "exp", "exp"),
    "log": _smooth(np.log, lambda x, f: ONE / x, None, taylor.log,
                   lambda v, x: v.log(x), "ln", "log"),
    "log10": _smooth(np.log10, lambda x, f: ONE / (x * math.log(10)), None,
                     lambda a: taylor.log(a) / math.log(10),
                     lambda v, x: v.log(x) * (1 / math.log(10)), "log", ""),
    "sqrt": _smooth(np.sqrt, lambda x, f: ONE / (f * 2),
                    lambda a: intervals.rising("sqrt", (node("max", a[0], ZERO), a[1])),
                    lambda a: taylor.exp(taylor.log(a) / 2),
                    lambda v, x: x.fn.math("sqrt", x), "root", "sqrt", costly=False),
    "sin": _smooth(np.sin, lambda x, f: node("cos", x), partial(intervals.wave, "sin"),
                   lambda a: taylor.exp(1j * a).imag, lambda v, x: v.sin(x), "sin", "sin"),
    "cos": _smooth(np.cos, lambda x, f: -node("sin", x), partial(intervals.wave, "cos"),
                   lambda a: taylor.exp(1j * a).real, lambda v, x: v.cos(x), "cos", "cos"),
    "tanh": _smooth(np.tanh, lambda x, f: ONE - f * f, None, taylor.tanh,
                    lambda v, x: v.tanh(x), "tanh", "tanh"),
    "atan": _smooth(np.arctan, lambda x, f: ONE / (ONE + x * x), None, taylor.atan,
                    lambda v, x: v.in_each_lane("atan", x), "arctan", "atan"),
    "abs": Operation(np.abs, lambda f, x, d: choose(node("lt", x[0], ZERO), -ONE, ONE) * d[0],
                     intervals.magnitude, None, lambda v, x: abs(x), "abs", "x", "Abs"),
    "min": Operation(np.minimum, lambda f, x, d: choose(node("le", *x), *d), None, None,
                     lambda v, a, b: a.fn.math("minimum", a, b), "min", "a, b", "Min"),
    "max": Operation(np.maximum, lambda f, x, d: choose(node("ge", *x), *d), None, None,
                     lambda v, a, b: a.fn.math("maximum", a, b), "max", "a, b", "Max"),
    "floor": Operation(np.floor, _constant, None, None,
                       lambda v, x: x.fn.math("floor", x), "floor", "x"),
    "mod": Operation(lambda a, b: a - b * np.floor(np.divide(a, b)),
                     lambda f, x, d: d[0] - d[1] * node("floor", x[0] / x[1]),
                     lambda a, b: intervals.hull(ZERO, *b), None,
                     None, "minus", "x, period"),
    "factorial": Operation(lambda x: np.take(FACTORIALS, np.searchsorted(range(172), x, "right")),
                           _constant, None, None, lambda v, x: v.lookup(range(172), FACTORIALS, x),
                           "factorial", "x", costly=True),
    # The entry at an index that counts from 0, or NaN. A random walk keeps its name in the node.
    "select": Operation(_select, _select_change,
                        lambda i, *x: intervals.hull(*(end for pair in x for end in pair)), None,
                        lambda v, i, *x: v.select(i, dict(enumerate(x))), ""),
    # At the start, and at an equilibrium, it is its first argument. The engine looks back.
    "lag": Operation(lambda x, d: x, lambda f, x, d: d[0], None, None, None, "", "x, delay"),
    "dot": Operation(dot.weighted_sum, dot.change, None, dot.weighted_sum,
                     lambda v, weights, *x: dot.weighted_sum(weights, *x), "", tabulated=True),
    "radius": Operation(_radius, _no_derivative, None, None, None, ""),
    # Densities need these. They are not functions of the model language.
    "log1p": _internal(np.log1p, lambda x, f: ONE / (ONE + x), lambda v, x: v.log1p(x)),
    "expm1": _internal(np.expm1, lambda x, f: f + 1, lambda v, x: v.expm1(x)),
    "gammaln": _internal(lambda x: special.gammaln(x), lambda x, f: node("digamma", x),
                         lambda v, x: v.gammaln(x)),
    "digamma": _internal(lambda x: special.digamma(x), lambda x, f: node("trigamma", x),
                         lambda v, x: v.digamma(x)),
    "trigamma": Operation(lambda x: special.polygamma(1, x), _no_derivative, None, None,
                          lambda v, x: v.trigamma(x), "", costly=True),
    "ndtr": _internal(lambda x: special.ndtr(x),
                      lambda x, f: node("exp", x * x * -0.5) * math.tau**-0.5,
                      lambda v, x: v.in_each_lane("erfc", x * -(0.5**0.5)) * 0.5),
    "lookup": Operation(lambda steps, t: steps(t), _constant,
                        lambda t: (number(-math.inf), number(math.inf)), None,
                        lambda v, steps, t: v.lookup(steps.knots, steps.levels, t), "",
                        costly=True, tabulated=True),
    "interpolate": Operation(lambda curve, t: curve(t), lambda f, x, d: f.value.slope(x[0]) * d[0],
                             lambda t: (number(-math.inf), number(math.inf)), None,
                             None, "", tabulated=True),
}
# fmt: on


def operation(item: Node) -> Operation:
    """Anything else should have been written out before it came this far."""
    if item.op not in OPERATIONS:
        raise NotImplementedError(f"`{item.op}` is not an operation")
    return OPERATIONS[item.op]
