import numpy as np
import pytest
from scipy import stats

import epiplume as ep
from epiplume.model.sampling import SAMPLERS, Design

from helpers import model, said

PRIORS = {
    "uniform(1, 3": stats.uniform(1, 2),
    "loguniform(0.1, 100": stats.loguniform(0.1, 100),
    "normal(2, 0.5": stats.norm(2, 0.5),
    "lognormal(meanlog = 0.5, sdlog = 0.4": stats.lognorm(0.4, scale=np.exp(0.5)),
    "lognormal(mean = 2, sd = 1": stats.lognorm(np.sqrt(np.log(1.25)), scale=2 / np.sqrt(1.25)),
    "beta(2, 5": stats.beta(2, 5),
    "gamma(shape = 2, rate = 4": stats.gamma(2, scale=0.25),
    "gamma(shape = 2, scale = 4": stats.gamma(2, scale=4),
    "exponential(rate = 4": stats.expon(scale=0.25),
    "exponential(mean = 4": stats.expon(scale=4),
    "gamma(mean = 6, sd = 3": stats.gamma(4, scale=1.5),
    "halfnormal(2": stats.halfnorm(0, 2),
    "student_t(3, 1, 2": stats.t(3, 1, 2),
    "cauchy(1, 2": stats.cauchy(1, 2),
    "halfcauchy(5": stats.halfcauchy(0, 5),
    "weibull(shape = 0.8, scale = 3": stats.weibull_min(0.8, 0, 3),
    **{
        f"weibull(mean = {x.mean()}, sd = {x.std()}": x
        for x in (stats.weibull_min(k, 0, 3) for k in (0.3, 2, 40))
    },
    "triangular(1, 2, 5": stats.triang(0.25, 1, 4),
    "triangular(1, 1, 5": stats.triang(0, 1, 4),
}
U = np.array([0.001, 0.2, 0.5, 0.77, 0.999])


def distribution(text):
    return model(f"a ~ {text}").inputs["a"].frozen({})


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("kept", [(0, 1), (0.1, 0.6), (0.7, 0.99)])
def test_every_distribution_against_scipy(prior, kept):
    theirs, (low, high) = PRIORS[prior], kept
    bounds = f", lower = {theirs.ppf(low)}, upper = {theirs.ppf(high)}" if low else ""
    ours = distribution(f"{prior}{bounds})")
    x = theirs.ppf(low + U * (high - low))
    np.testing.assert_allclose(ours.quantile(U), x, rtol=1e-9)
    np.testing.assert_allclose(
        ours.log_density(x), theirs.logpdf(x) - np.log(high - low), atol=1e-9
    )
    np.testing.assert_allclose(ours.support(), theirs.ppf(kept))
    assert not low or ours.log_density(theirs.ppf(low / 2)) == -np.inf


def test_truncation_far_in_a_tail():
    found = distribution("normal(0, 1, lower = 12)").quantile(U)
    np.testing.assert_allclose(found, stats.truncnorm(12, np.inf).ppf(U), rtol=1e-10)


def test_truncation_does_not_clip():
    a = Design(model("a ~ normal(0.1, 0.2, lower = 0)"), 20_000, "mc", 1).all()["a"]
    assert a.min() > 0
    assert stats.kstest(a, stats.truncnorm(-0.5, np.inf, 0.1, 0.2).cdf).pvalue > 0.01


def test_integers_are_equally_likely():
    a = Design(model("a ~ integers(1, 20, lower = 2.5, upper = 6)"), 1024, "lhs", 1).all()["a"]
    values, counts = np.unique(a, return_counts=True)
    assert (values.tolist(), counts.tolist()) == ([3, 4, 5, 6], [256] * 4)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("size", [1, 17, 50, 1001])
def test_every_sampler_gives_finite_repeatable_draws(sampler, size):
    parsed = model("a ~ normal(0, 1) ;; init x ~ normal(5, 2)")
    draws, again, other = (Design(parsed, size, sampler, seed).all() for seed in (0, 0, 1))
    assert list(draws.columns) == ["a", "init x"]
    assert len(draws) == size
    assert np.isfinite(draws["a"]).all()
    assert np.array_equal(draws["a"], again["a"])
    assert not np.array_equal(draws["a"], other["a"])
    if size > 1000:
        assert stats.kstest(draws["init x"], stats.norm(5, 2).cdf).pvalue > 0.01
        assert abs(np.corrcoef(draws["a"], draws["init x"])[0, 1]) < 4 / np.sqrt(size)


def test_sobol_notes_powers_of_two():
    parsed = model("time 0 to 1 ;; init x ~ normal(9, 1)")
    assert said(ep.forecast(parsed, sampler="sobol", samples=50).notes, "powers of two", "64")
    assert not said(ep.forecast(parsed, sampler="sobol", samples=64).notes, "powers of two")


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_require_draws_again(sampler):
    laws = " ;; ".join(f"d{i} ~ uniform(0, 1)" for i in (1, 2, 3))
    draws = Design(model(f"{laws} ;; require d1 <= d2 <= d3"), 4096, sampler, 1).all()
    assert len(draws) == 4096
    for i in (1, 2, 3):  # order statistics of uniforms
        assert stats.kstest(draws[f"d{i}"], stats.beta(i, 4 - i).cdf).pvalue > 0.001


def test_a_requirement_that_nothing_meets_is_named():
    with pytest.raises(ep.InputError, match="<model>:3: only 0 of"):
        Design(model("a ~ uniform(0, 1) ;; require a > 0 ;; require a > 2"), 100, "lhs", 1).all()


def test_a_distribution_may_depend_on_another_input():
    draws = Design(model("b ~ normal(a, 1) ;; a ~ normal(0, 1)"), 20_000, "lhs", 1).all()
    assert draws["b"].var() == pytest.approx(2, abs=4 * 2 * np.sqrt(2 / 20_000))
