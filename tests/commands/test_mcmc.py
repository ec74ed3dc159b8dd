import arviz_stats
import numpy as np
import pytest
from scipy import stats

import epiplume as ep

from helpers import model, said


def test_the_published_posterior_of_the_boarding_school():
    result = ep.mcmc("boarding-school", seed=1)
    beta, gamma = result.draws["beta"], result.draws["gamma"]
    published = [[1.64, 1.74, 1.85], [0.46, 0.54, 0.64], [2.74, 3.21, 3.79]]
    for x, figures in zip((beta, gamma, beta / gamma), published, strict=True):
        # Rounding, and three errors of a tail quantile from the case study's 2,000 or so draws.
        allowed = 0.005 + 3 * 2.7 * x.std() / np.sqrt(2000)
        np.testing.assert_allclose(np.quantile(x, [0.025, 0.5, 0.975]), figures, atol=allowed)
    assert result.converged
    assert not result.warnings
    theirs = arviz_stats.rhat(result.to_xarray())
    np.testing.assert_allclose(result.to_pandas().r_hat, [float(theirs[x]) for x in theirs])


@pytest.mark.parametrize(("shape", "rate"), [(2, 0.5), (30, 2)])
def test_a_posterior_and_an_evidence_with_closed_forms(shape, rate):
    y = np.array([3, 7, 4, 6])
    parsed = model(
        f"time 0 to 4 ;; k ~ gamma(shape = {shape}, rate = {rate}) ;; observe y ~ poisson(k)"
    )
    result = ep.mcmc(parsed, data={"t": range(4), "y": y}, seed=1)
    truth = stats.gamma(shape + 20, scale=1 / (rate + 4))
    assert stats.kstest(result.draws["k"][::4], truth.cdf).pvalue > 0.001
    evidence = (
        stats.poisson(5).logpmf(y).sum()
        + stats.gamma(shape, scale=1 / rate).logpdf(5)
        - truth.logpdf(5)
    )
    assert abs(result.log_evidence - evidence) < 4 * result.log_evidence_se < 0.05


def test_two_modes_get_their_shares():
    parsed = model("time 0 to 1 ;; a ~ normal(0.2, 1) ;; observe y ~ normal(a^2, 0.05)")
    result = ep.mcmc(parsed, data={"t": [1], "y": [4]}, seed=1)
    assert np.mean(result.draws["a"] > 0) == pytest.approx(1 / (1 + np.exp(-0.8)), abs=0.03)


def test_whole_numbers_and_constraints():
    parsed = model("time 0 to 1 ;; n ~ integers(1, 20) ;; require n > 2 ;; observe y ~ poisson(n)")
    result = ep.mcmc(parsed, data={"t": [1], "y": [4]}, seed=1)
    exact = stats.poisson(np.arange(3, 21)).pmf(4)
    found = np.bincount(result.draws["n"].astype(int), minlength=21) / len(result.draws)
    np.testing.assert_allclose(found, [0, 0, 0, *exact / exact.sum()], atol=0.025)
    assert result.log_evidence == pytest.approx(np.log(exact.mean()), abs=0.05)


def test_a_run_that_has_not_converged_says_so():
    ring = "time 0 to 1 ;; a ~ normal(0, 1) ;; b ~ normal(0, 1) ;; observe y ~ normal(a^2 + b^2, 0.001)"
    result = ep.mcmc(model(ring), data={"t": [1], "y": [1]}, max_runs=1000, seed=1)
    assert not result.converged
    assert said(result.warnings, "not converged", "R-hat")


def test_least_squares_is_refused():
    with pytest.raises(ep.InputError, match="normal"):
        ep.mcmc("cocaine-survey")


def test_scores_against_closed_forms():
    parsed = model("time 0 to 3 ;; m = 0 ;; observe y ~ normal(m, 1)")
    y = np.array([0.3, -2.5, 1.0])
    row = (
        ep.score(parsed, data={"t": [1, 2, 3], "y": y}, samples=400_000, seed=1).to_pandas().iloc[0]
    )
    p = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])[:, None]
    pinball = 2 * ((y < stats.norm.ppf(p)) - p) * (stats.norm.ppf(p) - y)
    assert (row.coverage, row.mae, row.wis) == pytest.approx(
        (2 / 3, abs(y).mean(), pinball.mean()), abs=0.004
    )


def test_only_data_that_the_fit_did_not_see_are_scored(cli, folder):
    assert (
        cli("mcmc", "boarding-school", "--until", "1978-01-30", "--out", "run", "--seed", 1)[0] == 0
    )
    assert (
        (folder / "run/draws.csv")
        .read_text()
        .startswith("chain,draw,beta,gamma,dispersion,weight\n")
    )
    result = ep.score("boarding-school", draws="run/draws.csv", seed=1)
    assert result.to_pandas("points").time.tolist() == [10, 11, 12, 13, 14]
    assert not result.warnings
    assert said(ep.score("boarding-school", draws="run", after=5).warnings, "flatters")
    hub = ep.forecast("boarding-school", draws="run/draws.csv", seed=1).to_pandas("hub")
    assert len(hub) == 5 * 23
    assert hub.iloc[11, :6].tolist() == ["1978-01-30", "I", 1, "1978-01-31", "quantile", 0.5]
    assert hub.value[11] == pytest.approx(result.to_pandas("points")["median"][0], rel=0.03)


def test_a_negative_binomial_without_dispersion_is_poisson():
    def scored(law):
        parsed = model(f"time 0 to 1 ;; d = 0 ;; observe y ~ {law}")
        return ep.score(parsed, data={"t": [1], "y": [9]}, seed=1).to_pandas("points").iloc[0]

    row = scored("negbin(mean = 5, size = 1 / d)")
    assert [row.lower, row["median"], row.upper] == stats.poisson(5).ppf([0.05, 0.5, 0.95]).tolist()
    with pytest.raises(ep.InputError, match="y is not a number"):
        scored("negbin(mean = 5, size = d - t)")
