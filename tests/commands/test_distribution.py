import numpy as np
import pytest
from scipy import stats

import epiplume as ep

from helpers import model

GROWTH = model(
    "time 0 to 1 every 0.1 ;; k ~ normal(0, 0.5) ;; init x = 1 ;; init y ~ normal(9, 1) ;; x' = k * x ;; y' = -y"
)


def test_the_moments_of_sir_random():
    table = ep.distribution(
        "sir-random", at="3,30", samples=100_000, sampler="sobol", seed=1
    ).to_pandas()
    np.testing.assert_allclose(
        table["mean"], [0.41566, 0.31155, 0.27279, 0.04614, 0.00052, 0.95334], atol=2e-5
    )
    np.testing.assert_allclose(table.sd[:4], [0.23847, 0.10196, 0.14271, 0.01056], atol=3e-5)


def test_the_shape_of_a_lognormal():
    result = ep.distribution(GROWTH, variables="x", at=1, samples=2**18, sampler="sobol", seed=1)
    row, law = result.to_pandas().iloc[0], stats.lognorm(0.5)
    np.testing.assert_allclose(
        [row["mean"], row.variance, row.skewness, row["kurtosis"]], law.stats("mvsk"), rtol=0.05
    )
    assert row.iqr == pytest.approx(law.ppf(0.75) - law.ppf(0.25), rel=1e-3)
    curve = result.to_pandas("density")
    np.testing.assert_allclose(curve.cdf, law.cdf(curve.value), atol=1e-3)
    np.testing.assert_allclose(curve.density, law.pdf(curve.value), atol=0.04)


def test_intervals_hold_without_normality():
    mean, variance = stats.lognorm(0.5).stats()
    rows = [
        ep.distribution(GROWTH, variables="x", at=1, samples=3000, seed=seed).to_pandas().iloc[0]
        for seed in range(200)
    ]
    covered = [
        (x.mean_lower < mean < x.mean_upper, x.variance_lower < variance < x.variance_upper)
        for x in rows
    ]
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * np.sqrt(0.95 * 0.05 / 200))


@pytest.mark.parametrize("sampler", ["mc", "lhs"])
def test_when_normality_is_lost(sampler):
    found = ep.distribution(GROWTH, sampler=sampler, seed=1)
    assert found.normal_until["y"] is None
    assert 0 < found.normal_until["x"] <= 0.3
    assert (
        found.to_xarray().shapiro_p.sel(time=0, variable="y") < 0.999
    )  # an even design would give 1
