"""Random numbers inside a kernel: a stream for each lane."""

import math

from epiplume.jit import vmath
from epiplume.jit.binomial import binomial_quantile
from epiplume.jit.ir import Value

_SMALL = 25.0  # the mean up to which a Poisson number is found by adding up its probabilities
_NEAR_0 = 0.3  # up to where twelve terms give exp(x) - 1 in full
_MANY = 2.0**60  # trials, at which a binomial number is Poisson to within rounding


def _mix(z: Value) -> Value:
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    result: Value = z ^ (z >> 31)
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
        return binomial_quantile(self._fn.vector(_MANY), p, -p, self.uniform(lanes), lanes)

    def binomial(self, n: Value, p: Value, lanes: Value) -> Value:
        """Exact for any n and p."""
        fn, flipped = self._fn, p > 0.5
        p = fn.select(flipped, 1.0 - p, p)
        count = binomial_quantile(n, p / (1.0 - p), vmath.log1p(-p), self.uniform(lanes), lanes)
        return fn.select(flipped, n - count, count)

    def leaving(self, n: Value, hazard: Value, lanes: Value) -> Value:
        """Binomial with p = 1 - exp(-hazard). A small hazard needs no logarithm and no division."""
        fn, flipped = self._fn, hazard > math.log(2)
        series = vmath.polynomial(hazard, [1 / math.factorial(k) for k in range(1, 13)])
        odds, log_q = fn.variable(series * hazard), fn.variable(-hazard)
        with fn.when((far := hazard > _NEAR_0).any()):
            odds.set(vmath.exp(hazard) - 1.0, far)
            with fn.when(flipped.any()):
                odds.set(1.0 / odds.get(), flipped)
                log_q.set(-vmath.log1p(odds.get()), flipped)
        count = binomial_quantile(n, odds.get(), log_q.get(), self.uniform(lanes), lanes)
        return fn.select(flipped, n - count, count)
