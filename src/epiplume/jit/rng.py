"""Random numbers inside a kernel: a stream for each lane."""

import math

from epiplume.jit import vmath
from epiplume.jit.ir import Value

_SMALL = 25.0  # the mean up to which a Poisson number is found by adding up its probabilities


def _mix(z: Value) -> Value:
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    result: Value = z ^ (z >> 31)
    return result


class Generator:
    """SplitMix64 (Steele, Lea and Flood 2014). A lane that waits draws nothing."""

    def __init__(self, key: Value) -> None:
        self._fn, self._state = key.fn, key.fn.variable(_mix(key.bits()))

    def uniform(self, lanes: Value) -> Value:
        """Strictly between 0 and 1."""
        self._state.set(self._state.get() + 0x9E3779B97F4A7C15, lanes)
        one_to_two = ((_mix(self._state.get()) >> 12) | 0x3FF0000000000000).bits()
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
