import mpmath
import numpy as np
import pytest
from scipy import optimize, stats

import epiplume as ep
from epiplume.model.distributions import ObservationModel
from epiplume.model.families import EXACT, FAMILIES

from helpers import model


@pytest.mark.parametrize("size", [1e-3, 2.5, 29.9, 30, 1e3, 1e6, 1e9, 1e14])
@pytest.mark.parametrize(("y", "mean"), [(0, 4.0), (3, 0.01), (532, 480.0)])
def test_the_negative_binomial_keeps_its_digits_up_to_the_poisson_limit(y, mean, size):
    with mpmath.workdps(60):
        k = mpmath.mpf(size)
        ways = mpmath.binomial(y + k - 1, y)
        exact = float(mpmath.log(ways * (k / (k + mean)) ** k * (mean / (k + mean)) ** y))
    found = ObservationModel("negbin", {"mean": mean, "size": size}).log_likelihood(np.float64(y))
    assert found == pytest.approx(exact, abs=1e-11)


# With a scale s and a spread k: the line, SciPy's distribution, and the true s and k.
OBSERVED = {
    "normal(s, k)": (stats.norm, 5, 2),
    "lognormal(meanlog = s, sdlog = k)": (lambda s, k: stats.lognorm(k, scale=np.exp(s)), 2, 0.4),
    "gamma(shape = k, scale = s)": (lambda s, k: stats.gamma(k, scale=s), 2, 3),
    "gamma(shape = k, rate = s)": (lambda s, k: stats.gamma(k, scale=1 / s), 2, 3),
    "gamma(mean = s, sd = k)": (lambda s, k: stats.gamma((s / k) ** 2, scale=k**2 / s), 6, 3),
    "student_t(4, s, k)": (lambda s, k: stats.t(4, s, k), 5, 2),
    "student_t(k, s, 1)": (lambda s, k: stats.t(k, s), 5, 2),
    "beta(s, k)": (stats.beta, 2, 6),
    "negbin(s, k)": (lambda s, k: stats.nbinom(k, k / (k + s)), 8, 3),
}


def observed(line):
    theirs, *truth = OBSERVED[line]
    y = theirs(*truth).rvs(200, random_state=1)
    text = f"time 0 to 200 ;; s ~ uniform(0, 20) ;; k ~ uniform(0, 20) ;; observe y ~ {line}"
    return model(text), {"t": range(200), "y": y}, theirs, truth


def test_every_family_that_can_be_observed_is_tried():
    tried = {line.partition("(")[0] for line in OBSERVED} | {"poisson", "binomial"}  # in test_fit
    assert tried == {name for name, family in FAMILIES.items() if family.observed} - {EXACT}


@pytest.mark.parametrize("line", OBSERVED)
def test_fits_match_scipy(line):
    parsed, data, theirs, truth = observed(line)

    def cost(x):
        return -(getattr(theirs(*x), "logpdf", None) or theirs(*x).logpmf)(data["y"]).sum()

    best = optimize.minimize(
        cost, truth, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9}
    )
    found = ep.fit(parsed, data=data, seed=1)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert list(found.estimates.values()) == pytest.approx(best.x, rel=1e-3)
    scores = found.to_pandas("residuals").standardised
    assert "negbin" in line or np.allclose(
        stats.norm.cdf(scores), theirs(*best.x).cdf(data["y"]), atol=1e-4
    )
    for method in "parametric", "resample":
        spread = ep.bootstrap(parsed, data=data, samples=200, method=method, seed=1).to_pandas().sd
        assert spread[0] == pytest.approx(found.to_pandas().se[0], rel=0.25)


@pytest.mark.parametrize("line", OBSERVED)
def test_predictive_quantiles_match_scipy(line):
    parsed, _, theirs, (s, k) = observed(line)
    draws = {"s": [s] * 20_000, "k": [k] * 20_000}
    table = ep.forecast(parsed, draws=ep.Draws(draws), at=1, seed=1).to_pandas().iloc[-1]
    for p in 0.05, 0.5, 0.95:
        low, high = theirs(s, k).ppf(p + np.array([-4, 4]) * np.sqrt(p * (1 - p) / 20_000))
        assert low <= table[f"q{p}"] <= high
