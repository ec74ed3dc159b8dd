"""Random numbers inside a kernel: a stream for each lane."""

import math

from epiplume.jit import vmath
from epiplume.jit.ir import Value

_SMALL = 25.0  # the mean up to which a Poisson number is found by adding up its probabilities
_SEARCHED = 128.0  # the same for a binomial number
_LONGEST = 260  # search, which is 11 standard deviations beyond that mean
_TRIES = 100  # of a rejection method that accepts five in six
_MANY = 2.0**60  # trials, at which a binomial number is Poisson to within rounding


def _mix(z: Value) -> Value:
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    result: Value = z ^ (z >> 31)
    return result


def _stirling_error(x: Value) -> Value:
    """Within 1e-13 from 30 up. A smaller count has no chance where this is used."""
    r = 1.0 / x
    result: Value = r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260)))
    return result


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
        return self.binomial(self._fn.vector(_MANY), p, lanes, -p)

    def binomial(self, n: Value, p: Value, lanes: Value, log_q: Value | None = None) -> Value:
        """Exact for any n and p. `log_q` is log(1 - p), if that is at hand."""
        fn, flipped = self._fn, lanes & (p > 0.5)
        p = fn.select(flipped, 1.0 - p, p)
        logs = fn.variable(vmath.log1p(-p) if log_q is None else log_q)
        if log_q is not None:
            with fn.when(flipped.any()):
                logs.set(vmath.log1p(-p), flipped)
        count, mean, odds = fn.variable(fn.vector(0.0)), n * p, p / (1.0 - p)
        with fn.when((small := lanes & (mean > 0.0) & (mean <= _SEARCHED)).any()):
            count.set(self._by_inversion(n, odds, logs.get(), small), small)
        with fn.when((large := lanes & (mean > _SEARCHED)).any()):
            count.set(self._by_rejection(n, p, odds, large), large)
        return fn.select(flipped, n - count.get(), count.get())

    def _by_inversion(self, n: Value, odds: Value, log_q: Value, lanes: Value) -> Value:
        """Probabilities are taken from a uniform number until none of it is left."""
        fn, inverses = self._fn, self._fn.table([1 / k for k in range(1, _LONGEST + 1)])
        mass, count = fn.variable(vmath.exp(n * log_q)), fn.variable(fn.vector(0.0))
        left = fn.variable(fn.select(lanes, self.uniform(lanes) - mass.get(), 0.0))
        top = (n + 1.0) * odds
        for k in fn.range(0, _LONGEST, 4):
            fn.leave_if(~(left.get() > 0.0).any())
            for j in range(4):
                count.set(count.get() + 1.0, left.get() > 0.0)
                mass.set(mass.get() * (top * inverses.at(k + j).load() - odds))
                left.set(left.get() - mass.get(), left.get() > 0.0)
        return fn.least(count.get(), n)

    def _by_rejection(self, n: Value, p: Value, odds: Value, lanes: Value) -> Value:
        """Hörmann's (1993) transformed rejection with a squeeze, BTRS."""
        fn, sd = self._fn, self._fn.math("sqrt", n * p * (1.0 - p))
        b = sd * 2.53 + 1.15
        a, per_b, mode = b * 0.0248 + p * 0.01 - 0.0873, 1.0 / b, fn.math("floor", (n + 1.0) * p)
        rest = n - mode + 1.0
        at_mode = (mode + 0.5) * vmath.log((mode + 1.0) / (odds * rest))
        at_mode += _stirling_error(mode + 1.0) + _stirling_error(rest)
        count, waiting = fn.variable(mode), fn.variable(lanes)
        for _ in fn.range(0, _TRIES):
            u, v = self.uniform(waiting.get()) - 0.5, self.uniform(waiting.get())
            per_edge = 1.0 / (edge := 0.5 - abs(u))
            k = fn.math("floor", (a * 2.0 * per_edge + b) * u + (n * p + 0.5))
            count.set(k, waiting.get())
            waiting.set(waiting.get() & ~((edge >= 0.07) & (v <= 0.92 - per_b * 4.2)))
            fn.leave_if(~waiting.get().any())
            others = n - k + 1.0
            ratio = at_mode + (n + 1.0) * vmath.log1p((k - mode) / others)
            ratio += (k + 0.5) * vmath.log(odds * others / (k + 1.0))
            ratio -= _stirling_error(k + 1.0) + _stirling_error(others)
            height = v * (per_b * 5.1 + 2.83) * sd / (a * per_edge * per_edge + b)
            accepted = (k >= 0.0) & (k <= n) & (vmath.log(height) <= ratio)
            waiting.set(waiting.get() & ~accepted)
            fn.leave_if(~waiting.get().any())
        return count.get()
