import mpmath
import numpy as np
import pytest

from epiplume.model.noise import NOISES


@pytest.mark.parametrize("size", [1e-3, 2.5, 29.9, 30, 1e3, 1e6, 1e9, 1e14])
@pytest.mark.parametrize(("y", "mean"), [(0, 4.0), (3, 0.01), (532, 480.0)])
def test_the_negative_binomial_keeps_its_digits_up_to_the_poisson_limit(y, mean, size):
    with mpmath.workdps(60):
        k = mpmath.mpf(size)
        ways = mpmath.binomial(y + k - 1, y)
        exact = float(mpmath.log(ways * (k / (k + mean)) ** k * (mean / (k + mean)) ** y))
    noise = NOISES["negbin"]
    found = noise.log_likelihood(np.float64(y), *noise.parameters({"mean": mean, "size": size}))
    assert found == pytest.approx(exact, abs=1e-11)
