"""The exact quantile of a binomial distribution, in each lane.

With a small variance, probabilities are added up. Otherwise an asymptotic expansion gives a real
number whose floor is the quantile (Giles and Beentjes 2024). Where that number is nearer to a whole
one than its error, which is rare, the probabilities are added up after all. Rejection methods do
worse in lanes, since all must wait for the unluckiest.
"""

import math
from functools import cache

import numpy as np

from epiplume.jit import vmath
from epiplume.jit.ir import Value

_SMALL = 6.0  # variance
_LONGEST = 64  # search at such a variance. The chance of a larger count is below 1e-25.
_ERROR = 0.05  # twice the largest error of the expansion, in the units of `_expansion`
_TAIL = 9.0  # standard deviations below the mean, beyond which there is less than 1e-18
_CENTRE = 6.25, 22  # of the normal quantile: the range of -log(4 u (1 - u)), and the degree
_EDGE = 6.1, 18  # and beyond it, the same for the root of that


def binomial_quantile(n: Value, odds: Value, log_q: Value, u: Value, lanes: Value) -> Value:
    """For odds p / q of at most 1."""
    fn, count = n.fn, n.fn.variable(n.fn.vector(0.0))
    large = n * odds > (odds + 1.0) * (odds + 1.0) * _SMALL
    with fn.when((small := lanes & ~large & (n * odds > 0.0)).any()):
        count.set(_from_zero(n, odds, log_q, u, small), small)
    with fn.when((large := lanes & large).any()):
        found, doubtful = _expansion(n, odds, u)
        count.set(found, large)
        with fn.when((doubtful := doubtful & large).any()):
            count.set(_from_the_tail(n, odds, log_q, u, doubtful), doubtful)
    return fn.least(count.get(), n)


def _from_zero(n: Value, odds: Value, log_q: Value, u: Value, lanes: Value) -> Value:
    fn, inverses = n.fn, n.fn.table([1 / k for k in range(1, _LONGEST + 1)])
    mass, count = (
        fn.variable(fn.select(lanes, vmath.exp(n * log_q), 1.0)),
        fn.variable(fn.vector(0.0)),
    )
    left, top = fn.variable(u - mass.get()), fn.select(lanes, (n + 1.0) * odds, 0.0)
    odds = fn.select(lanes, odds, 0.0)
    for k in fn.range(0, _LONGEST, 4):
        fn.leave_if(~(left.get() > 0.0).any())
        for j in range(4):
            count.set(count.get() + 1.0, left.get() > 0.0)
            mass.set(mass.get() * (top * inverses.at(k + j).load() - odds))
            left.set(left.get() - mass.get())
    return count.get()


def _expansion(n: Value, odds: Value, u: Value) -> tuple[Value, Value]:
    """The quantile, and where it is in doubt."""
    fn, q, w = n.fn, 1.0 / (odds + 1.0), _normal_quantile(u)
    p, square = odds * q, w * w
    pq, whole, sd = p * q, fn.math("floor", n * p), fn.math("sqrt", n * p * q)
    per_sd = 1.0 / sd
    second = (p - q) * (pq + 2.0) * (16.0 - square * (square * 3.0 + 7.0)) * (1 / 1620)
    first = w * (pq * 14.0 - 2.0 - (pq * 2.0 + 1.0) * square) * (1 / 72)
    rest = (n * p - whole) + sd * w + (p * 2.0 + 2.0 + (q - p) * square) * (1 / 6)
    rest += (first + second * per_sd) * per_sd
    error = (square * square * abs(w) * (_ERROR / 6) + _ERROR) * (per_sd * per_sd * per_sd)
    below = fn.math("floor", rest)
    return fn.greatest(whole + below, 0.0), abs(rest - below - 0.5) > 0.5 - error - sd * 1e-13


def _from_the_tail(n: Value, odds: Value, log_q: Value, u: Value, lanes: Value) -> Value:
    fn, mean = n.fn, n * odds / (odds + 1.0)
    sd = fn.math("sqrt", mean / (odds + 1.0))
    first = fn.math("floor", mean - sd * _TAIL)
    count = fn.variable(fn.select(first < 30.0, 0.0, first))
    mass = fn.variable(
        vmath.exp(fn.select(first < 30.0, n * log_q, _log_probability(first, n, mean)))
    )
    left, last = fn.variable(u - mass.get()), mean + sd * (_TAIL + 4.0)
    with fn.loop():
        fn.leave_if(~(going := lanes & (left.get() > 0.0) & (count.get() < last)).any())
        mass.set(mass.get() * ((n - count.get()) * odds / (count.get() + 1.0)))
        count.set(count.get() + 1.0, going)
        left.set(left.get() - mass.get(), going)
    return count.get()


def _log_probability(k: Value, n: Value, mean: Value) -> Value:
    """Loader's (2000) form, which keeps its digits for any n, if k and n - k are 30 or more."""

    def stirling_error(x: Value) -> Value:
        r = 1.0 / x
        error: Value = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260)))
        return error

    gap, others = k - mean, n - k
    deviance = k * vmath.log1p(gap / mean) + others * vmath.log1p(-gap / (n - mean))
    errors = stirling_error(n) - stirling_error(k) - stirling_error(others)
    result: Value = errors - deviance - vmath.log(k * others / n * math.tau) * 0.5
    return result


def _normal_quantile(u: Value) -> Value:
    """2u - 1 times a polynomial, as in Giles (2011)."""
    fn, x = u.fn, -vmath.log(u * (1.0 - u) * 4.0)
    factor = fn.variable(_polynomial(x, 0.0, *_CENTRE, power=1))
    with fn.when((edge := x > _CENTRE[0]).any()):
        factor.set(_polynomial(fn.math("sqrt", x), _CENTRE[0] ** 0.5, *_EDGE, power=2), edge)
    result: Value = factor.get() * (u * 2.0 - 1.0)
    return result


def _polynomial(x: Value, low: float, high: float, degree: int, power: int) -> Value:
    """Its even and odd terms are added up side by side, which halves the wait."""
    x = x * (2 / (high - low)) - (high + low) / (high - low)
    square, terms = x * x, _fitted(low, high, degree, power)
    result: Value = vmath.polynomial(square, terms[0::2]) + x * vmath.polynomial(
        square, terms[1::2]
    )
    return result


@cache
def _fitted(low: float, high: float, degree: int, power: int) -> list[float]:
    from statistics import NormalDist  # slow to import, and most runs draw no binomial

    def factor(x: float) -> float:
        logs = (low + (x + 1) / 2 * (high - low)) ** power
        reach = math.sqrt(-math.expm1(-logs))  # 1 - 2u
        tail = math.exp(-logs) / (2 + 2 * reach)
        return -NormalDist().inv_cdf(tail) / (1 - 2 * tail)

    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(factor), degree)
    return list(np.polynomial.chebyshev.cheb2poly(series))
