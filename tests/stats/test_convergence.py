import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from epiplume.stats.convergence import convergence
from epiplume.stats.pareto import smoothed_weights


@pytest.mark.parametrize("memory", [-0.4, 0, 0.7, 0.99])
@pytest.mark.parametrize("length", [101, 400])
def test_r_hat_and_effective_sizes_are_those_of_arviz(memory, length):
    x = signal.lfilter([1], [1, -memory], np.random.default_rng(1).standard_t(3, (3, 4, length)))
    x[2] = x[2].round()
    theirs = [
        array_stats.rhat(x),
        array_stats.ess(x, method="bulk"),
        array_stats.ess(x, method="tail", prob=(0.05, 0.95)),
    ]
    assert convergence(x) == pytest.approx(np.array(theirs), rel=2e-3)


@pytest.mark.parametrize("spread", [0.3, 1.5, 3])
def test_pareto_smoothing_is_that_of_arviz(spread):
    logs = spread * np.random.default_rng(1).standard_normal(4000)
    weights, k = smoothed_weights(logs)
    theirs, shape = array_stats.psislw(-logs)
    assert k == pytest.approx(shape, abs=0.01)
    assert weights / weights.sum() == pytest.approx(np.exp(theirs), rel=0.02)
