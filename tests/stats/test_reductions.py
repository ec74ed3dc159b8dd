import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epiplume.stats.histograms import SAFE_ERRORS, Histograms
from epiplume.stats.moments import Moments
from epiplume.stats.quantiles import place_filter, quantiles_of

LEVELS = (0, 0.001, 0.05, 0.5, 0.95, 1)


def awkward_rows(size, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    return np.array(
        [
            x,
            np.sort(x),
            -np.sort(x),
            np.exp(30 * x),
            rng.integers(0, 3, size),
            np.full(size, 0.1),
            x > 2,
        ]
    )


@given(st.integers(1, 3000), st.integers(0, 1000))
def test_compiled_selection_equals_numpy(size, seed):
    rows = awkward_rows(size, seed)
    found = quantiles_of(rows, LEVELS, many=True)
    np.testing.assert_allclose(found, np.quantile(rows, LEVELS, axis=1), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_the_histogram_bound_holds_even_with_a_poor_pilot(seed, weighted):
    rows = awkward_rows(50_001, seed)
    weights = np.random.default_rng(seed).dirichlet(np.ones(50_001)) if weighted else None
    histograms = Histograms(place_filter([rows[:, :2000]], LEVELS, 1, SAFE_ERRORS), LEVELS)
    for part in np.array_split(np.arange(50_001), 7):
        histograms.add(np.ascontiguousarray(rows[:, part]), weights[part] if weighted else None)
    estimates, bounds = histograms.quantiles()
    exact = quantiles_of(rows, LEVELS, weights)
    assert np.all(abs(estimates - exact) <= bounds + 1e-12 * abs(exact))
    assert bounds[2:5, 0].max() < 0.002  # where the pilot is fair, the bound is tight


@given(st.integers(2, 500) | st.integers(30_000, 30_020), st.integers(1, 499))
def test_merged_moments_equal_those_of_the_whole(size, cut):
    rows = awkward_rows(size, 0) + 1e6
    merged = Moments.of(rows[:, :cut]) + Moments.of(rows[:, cut:])
    np.testing.assert_allclose(merged.mean, rows.mean(axis=1), rtol=1e-12)
    np.testing.assert_allclose(merged.squares / size, rows.var(axis=1), rtol=1e-8, atol=1e-15)
