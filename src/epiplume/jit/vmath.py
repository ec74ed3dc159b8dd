"""Elementary functions on whole vectors. LLVM would call the C library once per lane."""

import math
from collections.abc import Mapping, Sequence

from epiplume.jit.ir import F64, I32, I64, Operand, Value

# Adding this rounds a float to a whole number and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
# Constants in parts whose leading bits multiply a whole number exactly.
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_PI = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21)
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    result = x.fn.vector(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def _power_of_two(whole: Value) -> Value:
    shifted: Value = (whole + (_ROUNDER + 1023)).bits() << 52
    return shifted.bits()


def exp(x: Value) -> Value:
    fn = x.fn
    x = fn.select(x > 710.0, 710.0, fn.select(x < -746.0, -746.0, x))
    k = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    rest = x - k * _LN2[0] - k * _LN2[1]
    series = polynomial(rest, [1 / math.factorial(i) for i in range(14)])
    half = (k * 0.5 + _ROUNDER) - _ROUNDER  # in two factors, so that neither overflows
    result: Value = series * _power_of_two(half) * _power_of_two(k - half)
    return result


def log(x: Value) -> Value:
    fn = x.fn
    # x = 2^k * m with m between sqrt(1/2) and sqrt(2), and log m = 2 atanh((m - 1) / (m + 1)).
    exponent = (x.bits() + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)) >> 52
    m = (x.bits() - ((exponent - 1023) << 52)).bits()
    k = exponent.to(I32).to(F64) - 1023.0
    s = (m - 1.0) / (m + 1.0)
    series = s * polynomial(s * s, [2 / (2 * i + 1) for i in range(11)])
    usual = k * _LN2[0] + (series + k * _LN2[1])
    edge = fn.select(x.eq(0.0), -math.inf, fn.select(x > 0.0, x, math.nan))
    return fn.select((x > 0.0) & (x < math.inf), usual, edge)


def log1p(x: Value) -> Value:
    """The second term makes up for what was rounded away in 1 + x."""
    whole = x + 1.0
    lost = x.fn.select(whole < 2.0, (x - (whole - 1.0)) * (2.0 - whole), 0.0)
    result: Value = log(whole) + lost
    return result


def expm1(x: Value) -> Value:
    series = x * polynomial(x, [1 / math.factorial(i) for i in range(1, 12)])
    return x.fn.select(abs(x) < 0.2, series, exp(x) - 1.0)


def _raised(x: Value) -> tuple[Value, Value, Value, Value]:
    """x + 8, where Stirling's series is exact; the product p of x to x + 7; and p' and p".

    A large x is left as it is, or the product would overflow.
    """
    fn, small = x.fn, x < 8.0
    u, slope = x * (x + 7.0), x * 2.0 + 7.0  # the factors pair up as u, u + 6, u + 10 and u + 12
    first = polynomial(u, [720.0, 504.0, 84.0, 4.0])
    second = polynomial(u, [504.0, 168.0, 12.0]) * slope * slope + first * 2.0
    product = u * polynomial(u, [720.0, 252.0, 28.0, 1.0])
    raised = fn.select(small, fn.select(x < 0.0, math.nan, x + 8.0), x)
    changes = (fn.select(small, value, 0.0) for value in (first * slope, second))
    return raised, fn.select(small, product, 1.0), next(changes), next(changes)


def gammaln(x: Value) -> Value:
    """This and its derivatives are for x from 0 up."""
    z, product, _, _ = _raised(x)
    terms, r = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)], 1.0 / z
    series = r * polynomial(r * r, terms) + 0.5 * math.log(math.tau)
    result: Value = (z - 0.5) * log(z) - z + series - log(product)
    return result


def digamma(x: Value) -> Value:
    z, product, first, _ = _raised(x)
    terms, r = [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)], 1.0 / z
    result: Value = log(z) - r * (r * polynomial(r * r, terms) + 0.5) - first / product
    return result


def trigamma(x: Value) -> Value:
    z, product, first, second = _raised(x)
    r, ratio = 1.0 / z, first / product
    series = r + r * r * (r * polynomial(r * r, _BERNOULLI) + 0.5)
    result: Value = series + ratio * ratio - second / product
    return result


def _sine(x: Value, name: str, shift: float) -> Value:
    """sin(x + shift * pi)."""
    fn = x.fn
    turns = (x * (1 / math.pi) + shift) + _ROUNDER
    rest = x
    for part in _PI:
        rest = rest - ((turns - _ROUNDER) - shift) * part
    terms = [(-1) ** i / math.factorial(2 * i + 1) for i in range(11)]
    value = rest * polynomial(rest * rest, terms)
    result = fn.variable((value.bits() ^ (turns.bits() << 63)).bits())
    far = abs(x) > 1e6  # beyond the reach of the reduction above
    with fn.when(far.any()):
        result.set(fn.math(name, x), far)
    return result.get()


def sin(x: Value) -> Value:
    return _sine(x, "sin", 0.0)


def cos(x: Value) -> Value:
    return _sine(x, "cos", 0.5)


def tanh(x: Value) -> Value:
    fn = x.fn
    large = 1.0 - 2.0 / (exp(abs(x) * 2.0) + 1.0)
    square = x * x  # near 0 that form cancels; Lambert's continued fraction does not
    top = polynomial(square, [135135.0, 17325.0, 378.0, 1.0])
    small = x * top / polynomial(square, [135135.0, 62370.0, 3150.0, 28.0])
    return fn.select(abs(x) < 0.3, small, fn.math("copysign", large, x))


def power(x: Value, y: Value) -> Value:
    fn = x.fn
    size = exp(fn.select(y.eq(0.0) | abs(x).eq(1.0), 0.0, y * log(abs(x))))
    whole = fn.math("floor", y).eq(y)
    odd = whole & fn.math("floor", y * 0.5).ne(y * 0.5)
    invalid = (x < 0.0) & x.finite() & ~whole
    return fn.select(invalid, math.nan, fn.select((x < 0.0) & odd, -size, size))


def whole_power(x: Value, n: int) -> Value:
    if n < 0:
        inverse: Value = 1.0 / whole_power(x, -n)
        return inverse
    if n < 2:
        return x if n else x.fn.vector(1.0)
    half = whole_power(x, n // 2)
    result: Value = half * half * x if n % 2 else half * half
    return result


def rough_log2(x: Value) -> Value:
    """Within 0.05, from the bits of the float. Enough to choose a step."""
    result: Value = (x.bits() >> 32).to(I32).to(F64) * 2.0**-20 - 1022.957
    return result


def rough_exp2(x: Value) -> Value:
    """The inverse of `rough_log2`, for x within the range of exponents."""
    high: Value = (x * 2.0**20 + (1022.957 * 2**20 + _ROUNDER)).bits() << 32
    return high.bits()


def lookup(knots: Sequence[float], levels: Sequence[float], t: Value) -> Value:
    """A binary search in each lane. It runs at each discontinuity, not at each step."""
    fn = t.fn
    size = 1 << len(knots).bit_length()
    padded = fn.table([*knots, *(math.nan,) * (size - len(knots))])
    passed = fn.variable(fn.vector(0, I64))
    for level in fn.range(1, size.bit_length()):
        further = passed.get() + (fn.constant(size, I64) >> level)
        passed.set(further, padded.gather(further - 1) <= t)
    return fn.table(levels).gather(passed.get())


def select(index: Value, entries: Mapping[int, Value], otherwise: Operand = math.nan) -> Value:
    result = index.fn.vector(otherwise)
    for k, entry in entries.items():
        result = index.fn.select(index.eq(float(k)), entry, result)
    return result


def in_each_lane(name: str, x: Value) -> Value:
    """A function of the C library, for those too rare to have a vector form."""
    return x.fn.pack([x.fn.call(name, F64, 0, x.lane(i)) for i in range(x.lanes)])
