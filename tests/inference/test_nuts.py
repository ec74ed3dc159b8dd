import arviz_stats
import numpy as np
import pytest
from scipy import optimize, stats

import epiplume as ep
from epiplume.inference.mcmc import checkpoint, nuts

from helpers import model, said

# A local level model, whose likelihood is normal and so is known exactly.
LEVEL = "time 0 to 29 ;; m ~ normal(0, 10) ;; tau ~ halfnormal(1) ;; z ~ random_walk(sd = tau) ;; x = m + z ;; observe y ~ normal(x, 0.5)"
T = np.arange(30)
Y = np.cumsum(np.random.default_rng(1).normal(0, 0.4, 30)) + np.random.default_rng(2).normal(
    0, 0.5, 30
)
DATA = {"t": T, "y": Y}
DECAY = "time 0 to 10 ;; k ~ uniform(0, 1) ;; init x = 100 ;; observe y ~ poisson(x) ;; "
COUNTS = {"t": [1, 3, 6, 10], "y": [80, 45, 20, 6]}


def marginal(m, tau, spread=0.0):
    covariance = tau**2 * np.minimum.outer(T, T) + 0.25 * np.eye(30) + spread**2
    return stats.multivariate_normal(np.full(30, m), covariance).logpdf(Y)


def test_a_walk_against_its_exact_posterior_and_evidence():
    result, grid = ep.mcmc(model(LEVEL), data=DATA, seed=1, until=29), np.linspace(0.002, 2, 400)
    density = np.exp([marginal(0, x, 10) for x in grid]) * stats.halfnorm.pdf(grid)
    exact = (np.cumsum(density) - density / 2) / density.sum()
    assert (
        stats.kstest(result.draws["tau"][::4], lambda x: np.interp(x, grid, exact)).pvalue > 0.001
    )
    assert (
        abs(result.log_evidence - np.log(np.trapezoid(density, grid))) < 4 * result.log_evidence_se
    )


def test_fit_maximises_the_marginal_likelihood():
    result = ep.fit(model(LEVEL), data=DATA, seed=1)
    exact = optimize.minimize(lambda x: -marginal(*x), [0, 0.3], method="Nelder-Mead", tol=1e-9)
    assert [result.estimates[x] for x in ("m", "tau")] == pytest.approx(exact.x, abs=2e-3)
    assert result.log_likelihood == pytest.approx(-exact.fun, abs=1e-3)
    assert result.aic == pytest.approx(4 + 2 * exact.fun, abs=2e-3)
    with pytest.raises(ep.InputError, match="--profile does not support `random_walk`"):
        ep.fit(model(LEVEL), data=DATA, profile=True)


def test_newton_finds_the_fit_that_differences_do():
    fits = [ep.fit("boarding-school", optimizer=x, seed=1) for x in (None, "newton")]
    assert fits[1].estimates == pytest.approx(fits[0].estimates, rel=1e-4)
    assert "Newton" in next(iter(fits[1].methods()))


def test_steps_after_the_data_go_on_at_random_and_reach_a_forecast():
    result = ep.mcmc(model(LEVEL), data=DATA, until=19, seed=1)
    assert result.to_pandas().parameter.iloc[-1] == "z[20]"
    draws = result.draws
    assert np.std((draws["z[30]"] - draws["z[20]"]) / draws["tau"]) == pytest.approx(
        10**0.5, rel=0.04
    )
    paths = ep.forecast(model(LEVEL), draws=result, variables="z", at=[29, 129], seed=1).paths()
    assert np.std(np.diff(paths[:, 0], axis=0) / draws["tau"]) == pytest.approx(10, rel=0.04)


def test_a_seed_gives_the_same_draws_on_any_threads():
    a, b = (
        ep.mcmc("boarding-school", seed=1, threads=n, samples=1024, chains=20).draws for n in (1, 2)
    )
    assert np.array_equal(a["beta"], b["beta"])


def test_an_interrupted_run_is_resumed_with_the_same_draws(folder, monkeypatch):
    options = {"data": DATA, "samples": 2048}
    whole, advance, calls = ep.mcmc(model(LEVEL), seed=5, **options), nuts.Nuts._advance, []

    def interrupted(*args):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return advance(*args)

    monkeypatch.setattr(checkpoint, "SECONDS", -1)
    monkeypatch.setattr(nuts.Nuts, "_advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ep.mcmc(model(LEVEL), seed=5, out="run", **options)
    with pytest.raises(ep.InputError, match="has not finished"):
        ep.mcmc(model(LEVEL), out="run", **options)
    with pytest.raises(ep.InputError, match="other data"):
        ep.mcmc(model(LEVEL), data={"t": T, "y": -Y}, samples=2048, out="run", resume=True)
    resumed = ep.mcmc(model(LEVEL), out="run", resume=True, **options)
    assert np.array_equal(resumed.draws["tau"], whole.draws["tau"])
    assert not (folder / "run" / checkpoint.NAME).exists()


@pytest.mark.parametrize(
    ("lines", "options", "cause"),
    [
        ("x -> @ k * x", {"solver": "rosenbrock"}, "rosenbrock"),
        ("n ~ integers(1, 3) ;; x -> @ k * x / n", {}, "whole number"),
        ("x -> @ round(20 * k) / 20 * x", {}, "`round`"),
        ("x -> @ if(x > 50, k, 0.3) * x", {}, "threshold"),
        ("init u = 1 ;; u' = 1e5 * (x / 100 - u) ;; x -> @ k * x * u", {}, "stiff"),
    ],
)
def test_models_without_a_gradient_get_the_other_sampler(lines, options, cause):
    options = {"data": COUNTS, "seed": 1, "samples": 512, "max_runs": 1, **options}
    result = ep.mcmc(model(DECAY + lines), **options)
    assert result.method == "de"
    assert said(result.notes, "differential evolution", cause)
    with pytest.raises(ep.InputError, match=f"nuts does not support .*{cause}"):
        ep.mcmc(model(DECAY + lines), method="nuts", **options)


def test_a_step_that_is_too_long_is_refined(monkeypatch):
    from epiplume.inference.posterior import approximation

    parsed = model(
        "time 0 to 4 ;; k ~ normal(1, 0.2) ;; init x = 1 ;; x' = k * x ;; observe y ~ normal(log(x), 0.001)"
    )
    monkeypatch.setattr(approximation, "_first_step", lambda _, sample: (4.0, sample))
    draws = ep.mcmc(parsed, data={"t": [4], "y": [4]}, seed=1, method="nuts").draws["k"]
    assert (draws.mean(), draws.std()) == pytest.approx((1, 0.00025), abs=2.5e-5)


def test_constraints_bound_the_draws_and_scale_the_evidence():
    parsed = model(
        "time 0 to 1 ;; a ~ normal(0, 1) ;; b ~ normal(0, 1) ;; require b > a ;; "
        "require a^2 < 4 ;; observe y ~ normal(a + b, 1)"
    )
    result = ep.mcmc(parsed, data={"t": [1], "y": [3]}, seed=1, method="nuts")
    a, b = np.random.default_rng(0).standard_normal((2, 10**6))
    a, b = (x[(b > a) & (a**2 < 4)] for x in (a, b))
    weights = stats.norm.pdf(3 - a - b)
    assert result.converged
    assert result.draws["a"].mean() == pytest.approx(np.average(a, weights=weights), abs=0.04)
    assert result.log_evidence == pytest.approx(np.log(weights.mean()), abs=0.04)


def test_modes_are_weighed_in_many_dimensions():
    parsed = model(LEVEL.replace("m ~ normal(0, 10)", "a ~ normal(0.2, 1) ;; m = a^2 - 9"))
    result = ep.mcmc(parsed, data=DATA, seed=1)
    share = np.mean(result.draws["a"] > 0)
    assert share == pytest.approx(
        np.mean(1 / (1 + np.exp(-0.4 * abs(result.draws["a"])))), abs=0.02
    )
    assert result.to_pandas("modes").share.iloc[0] == pytest.approx(share)
    assert said(result.warnings, "separate modes")


def test_divergences_are_reported_with_their_place():
    parsed = model(
        "time 0 to 1 ;; a ~ normal(0, 3) ;; b ~ normal(0, 9) ;; observe y ~ normal(b, exp(a))"
    )
    result = ep.mcmc(parsed, data={"t": [1], "y": [0]}, method="nuts", max_runs=30_000, seed=1)
    assert result.divergences > 8
    assert said(result.warnings, "divergences", "`a` is low")


def test_laplace_says_whether_to_trust_it():
    result = ep.mcmc(model(DECAY + "x -> @ k * x"), data=COUNTS, method="laplace", seed=1)
    grid = np.linspace(0, 1, 2001)
    density = (
        stats.poisson(100 * np.exp(-np.outer(grid, COUNTS["t"]))).pmf(COUNTS["y"]).prod(axis=1)
    )
    assert result.converged
    assert result.draws["k"].mean() == pytest.approx(np.average(grid, weights=density), abs=1e-3)
    assert result.log_evidence == pytest.approx(np.log(density.mean()), abs=0.01)
    curved = model(
        "time 0 to 1 ;; a ~ normal(0, 1) ;; b ~ normal(0, 9) ;; observe y ~ normal(b - 3 * a^2, 0.01)"
    )
    result = ep.mcmc(curved, data={"t": [1], "y": [0]}, method="laplace", seed=1)
    assert result.pareto_k > 0.7
    assert not result.converged
    assert said(result.warnings, "Pareto k", "Do not rely")


def test_derived_quantities_and_their_plots(cli, folder):
    more = ["R0 = beta / gamma", "R_t = Rt()", "outcome peak = max(I)"]
    result = ep.mcmc("boarding-school", set=more, variables="R0,R_t,peak", seed=1)
    table = result.to_pandas().set_index("parameter")
    assert table["mean"]["R0"] == pytest.approx(
        np.mean(result.draws["beta"] / result.draws["gamma"])
    )
    assert table["mean"]["R_t"].iloc[0] == pytest.approx(table["mean"]["R0"] * 762 / 763)
    assert 200 < table["q0.5"]["peak"] < 350
    assert result.to_pandas("parameters").parameter.tolist() == ["beta", "gamma", "dispersion"]
    assert ep.plot(result).axes[0].get_title("left") == "R_t"


def test_arviz_works_out_loo():
    parsed, y = model("time 0 to 9 ;; m ~ normal(0, 100) ;; observe y ~ normal(m, 1)"), Y[:10]
    tree = ep.mcmc(parsed, data={"t": T[:10], "y": y}, seed=1).to_arviz()
    exact = stats.norm((y.sum() - y) / 9, np.sqrt(1 + 1 / 9)).logpdf(y).sum()
    assert arviz_stats.loo(tree).elpd == pytest.approx(exact, abs=0.05)
    assert tree.posterior_predictive["y"].std() == pytest.approx(1.1**0.5, rel=0.02)
    assert tree.sample_stats["diverging"].shape == (16, 512)
