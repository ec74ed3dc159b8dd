"""Random numbers inside a kernel: a stream for each lane."""

import math

from epiplume.jit import vmath
from epiplume.jit.ir import Value

_SMALL = 25.0  # the mean up to which a Poisson number is found by adding up its probabilities
_SEARCHED = 40.0  # the same for a binomial number, roughly
_LONGEST = 112  # search, which is 11 standard deviations beyond that mean
_NEAR_0 = 0.3  # up to where twelve terms give exp(x) - 1 in full
_TRIES = 100  # of a rejection method that accepts five in six
_MANY = 2.0**60  # trials, at which a binomial number is Poisson to within rounding


def _mix(z: Value) -> Value:
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    result: Value = z ^ (z >> 31)
    return result


def _expm1_near_0(x: Value) -> Value:
    result = x.fn.vector(1 / math.factorial(12))
    for k in range(11, 0, -1):
        result = result * x + 1 / math.factorial(k)
    result *= x
    return result


def _stirling_error(x: Value) -> Value:
    """Within 3e-10 from 8 up. A smaller count has hardly a chance where this is used."""
    r = 1.0 / x
    result: Value = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260)))
    return result


def _log_ratio(k: Value, mode: Value, n: Value, odds: Value) -> Value:
    """Of the binomial probabilities of k and of the mode."""
    others, rest = n - k + 1.0, n - mode + 1.0
    ratio: Value = (n + 1.0) * vmath.log1p((k - mode) / others)
    ratio += (mode + 0.5) * vmath.log((mode + 1.0) / (odds * rest))
    ratio += (k + 0.5) * vmath.log(odds * others / (k + 1.0))
    for sign, x in (1.0, mode + 1.0), (1.0, rest), (-1.0, k + 1.0), (-1.0, others):
        ratio += _stirling_error(x) * sign
    return ratio


class Generator:
    """SplitMix64 (Steele, Lea and Flood 2014). A lane that waits draws nothing."""

    def __init__(self, key: Value) -> None:
        self._fn, self.state = key.fn, key.fn.variable(_mix(key.bits()))

    def reseed(self, key: Value, lanes: Value) -> None:
        self.state.set(_mix(key.bits()), lanes)

    def uniform(self, lanes: Value) -> Value:
        """Strictly between 0 and 1."""
        self.state.set(self.state.get() + 0x9E3779B97F4A7C15, lanes)
        one_to_two = ((_mix(self.state.get()) >> 12) | 0x3FF0000000000000).bits()
        result: Value = one_to_two - (1 - 2.0**-53)
        return result

    def poisson(self, mean: Value, lanes: Value) -> Value:
        """Above a mean of 25 it is a normal number corrected for skew, good to about 1 / mean."""
        fn, u, other = self._fn, self.uniform(lanes), self.uniform(lanes)
        count, small = fn.variable(fn.vector(0.0)), lanes & (mean <= _SMALL)
        with fn.when(small.any()):
            mass = fn.variable(vmath.exp(-mean))
            left = fn.variable(u - mass.get())
            for k in fn.range(1, 120):
                fn.leave_if(~(going := small & (left.get() > 0.0)).any())
                count.set(count.get() + 1.0, going)
                mass.set(mass.get() * mean * (1.0 / k.to(mean.kind)))
                left.set(left.get() - mass.get())
        with fn.when((large := lanes & ~small).any()):
            z = fn.math("sqrt", vmath.log(u) * -2.0) * vmath.cos(other * math.tau)
            # Rounding adds a twelfth to the variance and the skew term an eighteenth.
            spread = fn.math("sqrt", mean - (1 / 12 + 1 / 18))
            value = fn.math("floor", mean + spread * z + (z * z - 1.0) * (1 / 6) + 0.5)
            count.set(fn.greatest(value, 0.0), large)
        return count.get()

    def exact_poisson(self, mean: Value, lanes: Value) -> Value:
        p = mean * (1 / _MANY)
        return self._binomial(self._fn.vector(_MANY), p, -p, lanes)

    def binomial(self, n: Value, p: Value, lanes: Value) -> Value:
        """Exact for any n and p."""
        fn, flipped = self._fn, p > 0.5
        p = fn.select(flipped, 1.0 - p, p)
        count = self._binomial(n, p / (1.0 - p), vmath.log1p(-p), lanes)
        return fn.select(flipped, n - count, count)

    def leaving(self, n: Value, hazard: Value, lanes: Value) -> Value:
        """Binomial with p = 1 - exp(-hazard). A small hazard needs no logarithm and no division."""
        fn, flipped = self._fn, hazard > math.log(2)
        odds, log_q = fn.variable(_expm1_near_0(hazard)), fn.variable(-hazard)
        with fn.when((far := hazard > _NEAR_0).any()):
            odds.set(vmath.exp(hazard) - 1.0, far)
            with fn.when(flipped.any()):
                odds.set(1.0 / odds.get(), flipped)
                log_q.set(-vmath.log1p(odds.get()), flipped)
        count = self._binomial(n, odds.get(), log_q.get(), lanes)
        return fn.select(flipped, n - count, count)

    def _binomial(self, n: Value, odds: Value, log_q: Value, lanes: Value) -> Value:
        """For odds p / q of at most 1."""
        fn, count, large = self._fn, self._fn.variable(self._fn.vector(0.0)), n * log_q < -_SEARCHED
        with fn.when((small := lanes & (n * odds > 0.0) & ~large).any()):
            count.set(self._by_inversion(n, odds, log_q, small), small)
        with fn.when((large := lanes & large).any()):
            count.set(self._by_rejection(n, odds, large), large)
        return count.get()

    def _by_inversion(self, n: Value, odds: Value, log_q: Value, lanes: Value) -> Value:
        """Probabilities are taken from a uniform number until none of it is left."""
        fn, inverses = self._fn, self._fn.table([1 / k for k in range(1, _LONGEST + 1)])
        mass = fn.variable(fn.select(lanes, vmath.exp(n * log_q), 0.0))
        count = fn.variable(fn.vector(0.0))
        left = fn.variable(fn.select(lanes, self.uniform(lanes) - mass.get(), 0.0))
        top = (n + 1.0) * odds
        for k in fn.range(0, _LONGEST, 4):
            fn.leave_if(~(left.get() > 0.0).any())
            for j in range(4):
                count.set(count.get() + 1.0, left.get() > 0.0)
                mass.set(mass.get() * (top * inverses.at(k + j).load() - odds))
                left.set(left.get() - mass.get())
        return fn.least(count.get(), n)

    def _by_rejection(self, n: Value, odds: Value, lanes: Value) -> Value:
        """Hörmann's (1993) transformed rejection, with both of his squeezes."""
        fn, p = self._fn, odds / (odds + 1.0)
        sd, mode = fn.math("sqrt", n * p * (1.0 - p)), fn.math("floor", (n + 1.0) * p)
        b, per_variance = sd * 2.53 + 1.15, 1.0 / (sd * sd)
        a, scale = b * 0.0248 + p * 0.01 - 0.0873, (5.1 / b + 2.83) * sd
        count, waiting, box = fn.variable(mode), fn.variable(lanes), 0.92 - 4.2 / b
        for _ in fn.range(0, _TRIES):
            u, v = self.uniform(waiting.get()) - 0.5, self.uniform(waiting.get())
            per_edge = 1.0 / (edge := 0.5 - abs(u))
            k = fn.math("floor", (a * 2.0 * per_edge + b) * u + (n * p + 0.5))
            count.set(k, waiting.get())
            waiting.set(waiting.get() & ~((edge >= 0.07) & (v <= box)))
            fn.leave_if(~waiting.get().any())
            height, gap = vmath.log(v * scale / (a * per_edge * per_edge + b)), abs(k - mode)
            normal = gap * gap * per_variance * -0.5
            error = (
                gap * per_variance * (((gap * (1 / 3) + 0.625) * gap + 1 / 6) * per_variance + 0.5)
            )
            bounded, possible = gap * per_variance < 0.4, waiting.get() & (k >= 0.0) & (k <= n)
            accepted = fn.variable(possible & bounded & (height < normal - error))
            doubtful = possible & ~accepted.get() & ~(bounded & (height > normal + error))
            with fn.when(doubtful.any()):
                accepted.set(height <= _log_ratio(k, mode, n, odds), doubtful)
            waiting.set(waiting.get() & ~accepted.get())
            fn.leave_if(~waiting.get().any())
        return count.get()
