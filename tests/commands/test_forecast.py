import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import epiplume as ep
from epiplume.ensemble import quantiles as methods
from epiplume.io.loading import gallery_names

from helpers import SIR, final, model, said

DECAY = "time 0 to 2 ;; k ~ uniform(0.5, 1.5) ;; init x = 1 ;; x -> @ k * x"
DECAY_MEAN = (np.exp(-1) - np.exp(-3)) / 2
BLOW_UP = "time 0 to 10 ;; a ~ uniform(0, 0.2) ;; b ~ uniform(0, 1) ;; init x = 1 ;; x' = a*x^2"


def test_against_a_closed_form():
    result = ep.forecast(model(DECAY), samples=20_000, seed=0)
    row = result.to_pandas().iloc[-1]
    assert list(row.index) == ["time", "variable", "mean", "sd", "se", "q0.05", "q0.5", "q0.95"]
    assert abs(row["mean"] - DECAY_MEAN) < 4 * row.se + 1e-7
    assert row.sd == pytest.approx(np.sqrt((np.exp(-2) - np.exp(-6)) / 4 - DECAY_MEAN**2), rel=1e-3)
    np.testing.assert_allclose(row.iloc[5:].tolist(), np.exp([-2.9, -2, -1.1]), rtol=2e-3)


@pytest.mark.parametrize("sampler", ["mc", "lhs", "sobol", "halton"])
def test_the_standard_error_is_right_for_the_sampler(sampler):
    parsed = model("time 0 to 1 ;; a ~ uniform(0, 1) ;; b ~ uniform(0, 1) ;; y = exp(a + a * b)")
    runs = [ep.forecast(parsed, sampler=sampler, samples=512, seed=seed) for seed in range(150)]
    spread = np.std([final(run)[0] for run in runs], ddof=1)
    stated = np.sqrt(np.mean([final(run, "se")[0] ** 2 for run in runs]))
    assert stated / spread == pytest.approx(1, abs=3.5 / np.sqrt(2 * 150))
    assert sampler == "mc" or stated < 0.4 * final(runs[0], "sd")[0] / np.sqrt(512)


@pytest.mark.parametrize("samples", [1, 17, 1001])
def test_one_seed_gives_one_answer_on_any_number_of_threads(samples):
    runs = [ep.forecast(model(SIR), samples=samples, seed=0, threads=n) for n in (1, 2, 4)]
    for run in runs[1:]:
        pd.testing.assert_frame_equal(run.to_pandas(), runs[0].to_pandas(), check_exact=True)
    paths, summary = runs[0].paths(), runs[0].to_xarray()
    assert paths.shape == (101, 3, samples)
    np.testing.assert_allclose(summary["mean"], paths.mean("member"), rtol=1e-13)
    exact = np.quantile(paths, [0.05, 0.5, 0.95], axis=2).transpose(1, 2, 0)
    np.testing.assert_allclose(summary["quantiles"], exact, rtol=1e-13)


def test_a_chosen_seed_is_shown_and_repeats_the_run():
    first = ep.forecast(model(DECAY), samples=50)
    assert said(first.notes, f"--seed {first.seed}")
    assert final(ep.forecast(model(DECAY), samples=50, seed=first.seed)) == final(first)


def test_final_values_go_with_their_draws():
    table = ep.forecast(model(DECAY), samples=33, seed=1).to_pandas("final")
    assert len(table) == 33
    np.testing.assert_allclose(table.x, np.exp(-2 * table.k), rtol=1e-5)


def test_weights_are_used(folder):
    (folder / "d.csv").write_text("init x,weight\n0,0.99\n1,0.01\n")
    result = ep.forecast(model("time 0 to 1 ;; init x ~ uniform(0, 1)"), draws="d.csv")
    assert final(result)[0] == pytest.approx(0.01)
    assert final(result, "q0.95")[0] == 0
    assert said(result.warnings, "effective sample size of 1.02")


def test_importance_weights_give_the_target():
    k = np.random.default_rng(0).normal(1, 0.5, 40_000)
    weights = (abs(k - 1) < 0.5) * np.exp(2 * (k - 1) ** 2)
    result = ep.forecast(model(DECAY), draws=ep.Draws({"k": k}, weights))
    assert abs(final(result)[0] - DECAY_MEAN) < 4 * final(result, "se")[0] < 0.004
    assert final(result, "q0.5")[0] == pytest.approx(np.exp(-2), rel=0.03)


def test_failures_are_counted_and_explained():
    with pytest.raises(ep.ComputationError, match="--allow-failures") as caught:
        ep.forecast(model(BLOW_UP), samples=1024, seed=1)
    found = re.match(
        r"512 of 1,024 members \(50%\) failed between t = (\S+) and t = (\S+), "
        r"with a from (\S+) to (\S+)\. In the first, `x` grows without bound",
        str(caught.value),
    )
    np.testing.assert_allclose([*map(float, found.groups())], [5, 10, 0.1, 0.2], rtol=0.01)
    result = ep.forecast(model(BLOW_UP), samples=1024, seed=1, allow_failures=True)
    assert result.failed == 512
    assert said(result.warnings, "512 of 1,024", "biased")
    assert np.isfinite(result.to_pandas()["q0.95"]).all()


def test_a_few_failures_are_a_warning():
    result = ep.forecast(model(BLOW_UP), set="a ~ uniform(0, 0.1005)", seed=1)
    assert 0 < result.failed < 0.01 * result.samples
    assert said(result.warnings, "failed")


@pytest.mark.parametrize("solver", ["auto", "rk4", "rosenbrock", "nsfd", "backward-euler"])
@pytest.mark.parametrize("run", [ep.solve, ep.forecast])
def test_zero_over_zero_names_its_line(run, solver):
    text = (
        "time 0 to 9 ;; init S = 0 ;; init I = 0 ;; init R = 0 ;; f = S*I/(S+I+R) ;; S -> I @ 2 * f"
    )
    with pytest.raises(ep.ComputationError, match=r"divides by zero with S = 0.*line 5"):
        run(model(text), solver=solver)


@pytest.mark.parametrize("options", [{}, {"solver": "rk4", "step": 0.01}])
def test_a_root_that_goes_bad_later_names_its_line_and_time(options):
    with pytest.raises(ep.ComputationError, match=r"t = (3|2\.99).*sqrt.*line 3"):
        ep.solve(model("time 0 to 9 every 9 ;; init x = 0 ;; x' = sqrt(3 - t)"), **options)


def test_a_definition_that_is_not_finite_is_a_warning():
    result = ep.forecast(model(SIR + "ratio = I / R"), samples=100, seed=1)
    assert said(result.warnings, "`ratio` is not a finite number at 1 of 101 times")
    assert np.isfinite(final(result)).all()


@pytest.mark.parametrize("run", [ep.check, ep.forecast])
def test_a_start_below_zero(run):
    text = "time 0 to 1 ;; init I ~ uniform(1, 300) ;; init S = 500 - 2*I ;; S -> I @ 1e-4*S*I"
    assert said(run(model(text)).warnings, "`S` starts below zero in 17% of draws")


@pytest.mark.parametrize("dosing", ["init V = 0 ;; S -> V @ 10", "S' = -10"])
@pytest.mark.parametrize("run", [ep.solve, ep.forecast])
def test_a_compartment_that_goes_negative_is_named_and_not_clipped(run, dosing):
    result = run(model(f"time 0 to 200 every 1 day ;; init S = 1000 ;; {dosing}"), at=200)
    assert said(result.warnings, "`S` goes negative", "day 100.")
    assert result.to_pandas().iloc[0, 1 if run is ep.solve else 2] == pytest.approx(-1000)


def test_past_the_memory_budget_the_stated_bound_holds(monkeypatch):
    options = {"samples": 30_000, "seed": 2, "every": 10}
    exact = ep.forecast(model(SIR), **options).to_pandas()
    monkeypatch.setattr(methods, "MEMORY_LIMIT", 10**6)
    result = ep.forecast(model(SIR), threads=1, **options)
    table, columns = result.to_pandas(), ["q0.05", "q0.5", "q0.95"]
    assert said(result.notes, "histograms")
    assert (abs(table[columns] - exact[columns]).max(axis=1) <= table.quantile_bound + 1e-10).all()
    assert (table.quantile_bound <= 1e-3 * (exact["q0.95"] - exact["q0.05"])).all()
    pd.testing.assert_series_equal(table["mean"], exact["mean"], check_exact=True)
    again = ep.forecast(model(SIR), threads=3, **options).to_pandas()
    pd.testing.assert_frame_equal(again, table, check_exact=True)


def test_memory_does_not_grow_with_members(monkeypatch):
    monkeypatch.setattr(methods, "MEMORY_LIMIT", 10**6)
    peaks = []
    for samples in (2**20, 2**22):
        tracemalloc.start()
        ep.forecast(model(DECAY), samples=samples, seed=1, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0] < 2e7


def test_precision_adds_members_until_it_is_met():
    result = ep.forecast(model(DECAY), precision=3e-4, sampler="mc", seed=1)
    assert said(result.notes, f"{result.samples:,} members give")
    # The upper quantile at t = 1 or 2 is the least precise; its error has a closed form.
    error = np.sqrt(0.05 * 0.95 / result.samples) * 2 * np.exp(-1.1)
    assert 0.25 * 3e-4 < error < 1.5 * 3e-4
    same = ep.forecast(model(DECAY), samples=result.samples, sampler="mc", seed=1)
    assert final(same) == final(result)


def test_precision_stops_at_its_budget():
    result = ep.forecast(model(DECAY), precision=1e-12, samples=5000, seed=1)
    assert result.samples == 5000
    assert said(result.warnings, "not reached")


@pytest.mark.parametrize("seed", range(4))
def test_the_error_budget_notices_the_published_interval(seed):
    noisy = ep.forecast("smoking", method="mmcfd", step=1, seed=seed)
    assert said(noisy.warnings, "solver error", "inflates the interval", "--step")
    assert said(noisy.warnings, "oscillates")
    step = float(re.search(r"--step ([\d.]+),", noisy.warnings[0])[1])
    assert not said(
        ep.forecast("smoking", method="mmcfd", step=step, seed=seed).warnings, "solver error"
    )
    assert not ep.forecast("smoking", method="mmcrk", step=1, seed=seed).warnings


def test_the_error_budget_measures_the_true_error():
    result = ep.solve(model(DECAY), solver="euler", step=0.5)
    np.testing.assert_allclose(
        result.to_pandas("budget").solver_error,
        np.exp(-result.times) - 0.25**result.times,
        atol=1e-8,
    )
    assert said(result.warnings, "solver error")


def test_a_fixed_step_over_a_singularity_is_noticed():
    result = ep.solve(model("time 0 to 3 ;; init x = 1 ;; x' = x^2"), solver="euler")
    assert said(result.warnings, "more accurate solver fails at t = 1")


@pytest.mark.parametrize("name", gallery_names())
@pytest.mark.parametrize("run", [ep.check, ep.solve, ep.forecast])
def test_the_defaults_are_silent_on_the_gallery(run, name):
    assert run(name).warnings == ()


@pytest.mark.uncollected
def test_python_users_get_warnings():
    with pytest.warns(ep.EpiplumeWarning, match="solver error"):
        ep.solve(model(DECAY), solver="euler")


def test_a_slip_in_a_keyword_is_a_type_error():
    with pytest.raises(TypeError, match="sample"):
        ep.forecast("cocaine", sample=10)


@pytest.mark.parametrize("weights", [None, [1.0, 3.0]])
def test_a_predictive_band_from_two_draws_is_that_of_their_mixture(weights):
    from scipy import stats

    parsed, counts = (
        model("time 0 to 1 ;; k ~ uniform(0, 999) ;; observe c ~ poisson(k)"),
        np.arange(300),
    )
    row = (
        ep.forecast(parsed, draws=ep.Draws({"k": [100, 120]}, weights), at=1, seed=1)
        .to_pandas()
        .iloc[-1]
    )
    cdf = np.average(stats.poisson([100, 120]).cdf(counts[:, None]), axis=1, weights=weights)
    np.testing.assert_allclose(
        row[["q0.05", "q0.5", "q0.95"]].tolist(), np.searchsorted(cdf, [0.05, 0.5, 0.95]), atol=1
    )


def test_few_draws_with_a_stochastic_solver_are_warned_of_or_repeated():
    parsed = model("time 0 to 1 ;; k ~ uniform(0, 999) ;; init x = 0 ;; -> x @ k")
    options = {"draws": {"k": [100]}, "solver": "gillespie", "seed": 1}
    assert said(ep.forecast(parsed, **options).warnings, "--samples 4096")
    assert final(ep.forecast(parsed, samples=4096, **options), "sd")[0] == pytest.approx(
        10, rel=0.05
    )
