"""Fits that could reassure falsely, and data that the model's time does not cover."""

from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

import epiplume as ep

from helpers import model, said

DECAY = "time 0 to 10 ;; k ~ uniform(0, 2) ;; init x = 100 ;; x -> @ k * x ;; "
T = np.arange(1, 11)
DECAYED = {"t": T, "x": 100 * np.exp(-0.3 * T) + np.random.default_rng(1).normal(0, 0.3, 10)}
STEADY = "time 0 to 5 ;; k ~ uniform(0, 1000) ;; init C = 0 ;; f: -> C @ k ;; observe n ~ poisson(incidence(f))"


@pytest.mark.parametrize("run", [ep.fit, partial(ep.bootstrap, samples=20)])
def test_two_optima_that_tie_are_reported(run):
    text = "time 0 to 10 ;; a ~ uniform(0, 3) ;; b ~ uniform(0, 3) ;; observe x ~ normal(exp(-a * t) + exp(-b * t), 0.01)"
    data = {"t": T, "x": np.exp(-0.1 * T) + np.exp(-0.9 * T)}
    result = run(model(text), data=data, seed=1)
    assert said(result.warnings, "another optimum", "0.1", "0.9")
    assert set(result.to_pandas().flag) == {"several optima"}
    assert not said(run(model(text + " ;; require a < b"), data=data, seed=1).warnings, "optimum")


def test_counts_that_are_all_zero_bound_the_rate():
    row = ep.fit(model(STEADY), data={"t": range(1, 6), "n": [0] * 5}, seed=1).to_pandas().iloc[0]
    assert (row.flag, row.lower) == ("on a bound", 0)
    assert row.upper == pytest.approx(stats.chi2.ppf(0.95, 1) / 2 / 5, rel=0.01)


def test_rounding_does_not_stall_the_search():
    text = "time 0 to 10 ;; k ~ uniform(0, 2) ;; s ~ uniform(0, 1) ;; init x = {} ;; x -> @ k * x ;; observe x ~ normal(x, 0.3)"
    smooth, rounded = (
        ep.fit(model(text.format(x)), data=DECAYED, seed=2) for x in ("s * 1e4", "round(s * 1e4)")
    )
    start = round(smooth.estimates["s"] * 1e4)
    best = optimize.minimize_scalar(
        lambda k: -stats.norm(start * np.exp(-k * T), 0.3).logpdf(DECAYED["x"]).sum(), (0.2, 0.4)
    )
    assert rounded.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(rounded.to_pandas().se, smooth.to_pandas().se, rtol=1e-3)
    assert said(rounded.warnings, "staircase")


def test_a_staircase_that_cannot_be_smoothed_has_no_standard_errors():
    text = "time 0 to 9 ;; a ~ uniform(0, 4.8) ;; p ~ uniform(0, 1) ;; observe x ~ binomial(round(a), p)"
    result = ep.fit(model(text), data={"t": range(4), "x": [5, 3, 4, 4]}, seed=1)
    assert result.estimates["p"] == pytest.approx(0.8, abs=1e-3)
    assert result.to_pandas().se.isna().all()
    assert said(result.warnings, "staircase", "no standard errors")


def test_data_far_below_the_usual_absolute_tolerance(messages):
    parsed, t = (
        model(
            "time 0 to 200 ;; k ~ uniform(0.2, 1) ;; init x = 5 ;; x -> @ k * x ;; observe y ~ normal(x, 0.05 * x)"
        ),
        20 * T,
    )
    data = {"t": t, "y": 5 * np.exp(-0.5 * t)}
    assert ep.fit(parsed, data=data, seed=1).estimates["k"] == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(ep.ComputationError):
        ep.fit(parsed, data=data, atol=1e-44, starts=1, seed=1)
    assert said(messages.warnings, "Leave --atol out")


@pytest.mark.parametrize(
    "run",
    [
        ep.fit,
        partial(ep.bootstrap, samples=20),
        partial(ep.mcmc, samples=1024),
        partial(ep.abc, tolerance=1, particles=200),
        partial(ep.score, samples=64),
    ],
)
def test_every_command_that_solves_checks_its_solver_error(run):
    parsed = model(DECAY.replace("0, 2", "0.2, 0.4") + "observe x ~ normal(x, 0.3)")
    assert said(run(parsed, data=DECAYED, solver="euler", seed=1).warnings, "solver error (euler")
    assert not said(run(parsed, data=DECAYED, seed=1).warnings, "solver error")


@pytest.mark.parametrize("run", [ep.fit, ep.score, partial(ep.abc, generations=1, particles=50)])
def test_every_command_that_reads_data_has_the_same_guards(run):
    parsed, late = model(STEADY), {"t": range(1, 9), "n": [10] * 5 + [99] * 3}
    assert said(
        run(parsed, data=late, seed=1).warnings, "3 rows after the model's end", "--until 5"
    )
    assert not said(run(parsed, data=late, until=5, seed=1).warnings, "model's end")
    assert said(run(parsed, data={"t": [2, 4], "n": [3, 4]}, seed=1).warnings, "incidence(f, 2)")
    with pytest.raises(ep.InputError, match="whole numbers"):
        run(parsed, data={"t": [1, 2, 3], "n": [3, 4.5, 4]})


@pytest.mark.parametrize("run", [ep.fit, ep.mcmc])
def test_an_impossible_row_is_named(run, folder):
    (folder / "d.csv").write_text("t,y\n1,20\n0,0.5\n2,40\n")
    with pytest.raises(ep.ComputationError, match=r"d.csv:3 \(t = 0\), `y` is 0.5.*meanlog = -inf"):
        run(
            model(DECAY + "observe y ~ lognormal(meanlog = log(100 - x), sdlog = 0.1)"),
            data="d.csv",
            seed=1,
        )


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_abc_reaches_the_small_end_of_a_prior_that_spans_decades(seed):
    parsed = model(
        "time 0 to 1 ;; m ~ loguniform(1e-8, 1) ;; k ~ uniform(0, 10) ;; observe x = m + 0 * k ;; observe y = k"
    )
    result = ep.abc(
        parsed,
        data={"t": [1], "x": [0], "y": [5]},
        distance=lambda a, y: abs(a - y).max(axis=1),
        tolerance=0.01,
        seed=seed,
    )
    error = 4 * np.sqrt(0.25 / result.draws.effective_size)
    assert np.average(result.draws["m"] < 1e-5, weights=result.draws.weights) == pytest.approx(
        0.5, abs=error
    )
    assert result.log_evidence == pytest.approx(np.log(6 / 8 * 0.002), abs=0.15)


@pytest.mark.parametrize(
    ("line", "law", "below"),
    [
        ("poisson(m)", stats.poisson, 4),
        ("negbin(mean = m, size = 3)", lambda m: stats.nbinom(3, 3 / (3 + m)), 4),
        ("normal(m, 2)", lambda m: stats.norm(m, 2), 5),
    ],
)
def test_a_suppressed_count_has_the_probability_of_its_range(line, law, below):
    def minus_log_likelihood(m):
        exact = getattr(law(m), "logpmf" if below == 4 else "logpdf")([6, 9]).sum()
        return -exact - 3 * law(m).logcdf(below) - law(m).logsf(10)

    parsed = model(f"time 0 to 6 ;; m ~ uniform(0, 20) ;; observe y ~ {line}")
    found = ep.fit(parsed, data={"t": range(6), "y": ["<5", 6, "<5", 9, "<5", ">10"]}, seed=1)
    exact = optimize.minimize_scalar(minus_log_likelihood, bounds=(1, 15))
    assert (found.estimates["m"], found.log_likelihood) == pytest.approx(
        (exact.x, -exact.fun), rel=1e-4
    )


def test_a_column_of_the_data_is_the_number_of_trials():
    parsed = model('time 0 to 3 ;; p ~ beta(1, 1) ;; observe y ~ binomial(column("tested"), p)')
    data = {"t": [1, 2, 3], "y": [1, 2, 7], "tested": [10, 20, 30]}
    assert ep.fit(parsed, data=data, seed=1).estimates["p"] == pytest.approx(10 / 60, rel=1e-5)
