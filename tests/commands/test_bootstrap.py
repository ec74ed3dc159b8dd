import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplume as ep
from epiplume.inference import optimisers

from helpers import SIR, final, model, said

T = np.arange(2.0, 62, 2)
LEVEL = model("time 0 to 400 ;; a ~ uniform(-9, 9) ;; y = a + 0 * t ;; observe y")
RANGES = ["beta ~ uniform(0.1, 1)", "gamma ~ uniform(0.02, 0.5)"]


def test_the_recomputed_bootstrap_of_cocaine():
    result = ep.bootstrap("cocaine-survey", free="beta,gamma,sigma", samples=5000, seed=1)
    table = result.to_pandas()
    assert (result.method, result.failed) == ("normal", 0)
    # The reference is rounded to 0.001, and each end has a sampling error of 0.04 sd.
    ends = [[0.084, 0.100], [0.029, 0.056], [0.037, 0.058]]
    np.testing.assert_allclose(table[["q0.025", "q0.975"]], ends, atol=5e-4 + 3 * 0.04 * 0.007)
    ahead = ep.forecast(
        "cocaine-survey", draws=result, variables="n,o,r,h", at=2015, level=0.95, seed=1
    )
    np.testing.assert_allclose(
        final(ahead, "q0.5")[:4], [0.7965, 0.1316, 0.0456, 0.0263], atol=8e-4
    )
    low, high = final(ahead, "q0.025"), final(ahead, "q0.975")
    np.testing.assert_allclose([low[0], high[0]], [0.771, 0.821], atol=5e-4 + 3 * 0.04 * 0.0125)
    assert ahead.variables[4] == "n (new observation)"
    assert np.all((high - low)[4:] > 1.1 * (high - low)[:4])


@pytest.mark.parametrize("method", ["normal", "resample", "parametric", "block"])
def test_the_error_of_a_mean(method):
    y = np.random.default_rng(0).normal(1, 2, 400)
    result = ep.bootstrap(LEVEL, data={"t": range(400), "y": y}, method=method, seed=1)
    # Blocks estimate the variance from few pieces, so they are noisier.
    assert result.draws["a"].std() == pytest.approx(
        stats.sem(y), rel=0.3 if method == "block" else 0.05
    )


def test_blocks_allow_for_correlated_residuals():
    y = np.convolve(np.random.default_rng(0).normal(size=404), np.ones(5), "valid")
    data = {"t": range(400), "y": y}
    plain, blocks = (
        ep.bootstrap(LEVEL, data=data, method=x, seed=1) for x in ("resample", "block")
    )
    assert said(plain.warnings, "--method block")
    assert blocks.draws["a"].std() == pytest.approx(5 / 20, rel=0.3)
    assert blocks.draws["a"].std() > 1.7 * plain.draws["a"].std()


def test_the_default_follows_the_model_and_threads_change_nothing():
    one, four = (ep.bootstrap("boarding-school", samples=3000, seed=0, threads=n) for n in (1, 4))
    assert one.method == "parametric"
    pd.testing.assert_frame_equal(one.draws.to_pandas(), four.draws.to_pandas(), check_exact=True)


def test_failed_refits_are_counted(monkeypatch):
    monkeypatch.setattr(optimisers, "_ITERATIONS", 5)
    with pytest.raises(ep.ComputationError, match="did not converge"):
        ep.bootstrap("boarding-school", samples=200, seed=1)
    result = ep.bootstrap("boarding-school", samples=200, seed=1, allow_failures=True)
    assert result.failed == 200 - len(result.draws) > 0


@pytest.mark.parametrize(
    ("level", "rounds"), [(0.5, 100), pytest.param(0.95, 2000, marks=pytest.mark.validate)]
)
def test_intervals_cover_the_truth(level, rounds):
    parsed, rng = ep.parse(SIR, set=[*RANGES, "observe I"]), np.random.default_rng(5)
    curve, truth = ep.solve(ep.parse(SIR), at=T)["I"], np.array([0.3, 0.1])
    hits = np.zeros((2, 2))
    for seed in range(rounds):
        options = {
            "data": {"t": T, "I": rng.normal(curve, 10)},
            "starts": 1,
            "seed": seed,
            "level": level,
        }
        ends = ep.bootstrap(parsed, samples=1000, **options).to_pandas().iloc[:, [3, 5]]
        profile = ep.fit(parsed, profile=True, **options).to_pandas()[["lower", "upper"]]
        hits += [(x.iloc[:, 0] <= truth) & (truth <= x.iloc[:, 1]) for x in (ends, profile)]
    print("coverage of bootstrap and profile:", hits / rounds)
    # The bootstrap takes the fitted sd as known, which is a normal quantile in place of Student's.
    of_bootstrap = 2 * stats.t.cdf(stats.norm.ppf((1 + level) / 2), len(T) - 2) - 1
    allowed = 3 * np.sqrt(level * (1 - level) / rounds)
    assert level + allowed < 1  # or an interval that is too wide could not fail
    np.testing.assert_allclose(hits / rounds, [[of_bootstrap] * 2, [level] * 2], atol=allowed)


@pytest.mark.validate
def test_prediction_bands_cover_new_points():
    changes = [*RANGES, "cv ~ uniform(0.01, 1)", "observe y ~ normal(I, cv * I)"]
    parsed, rng = ep.parse(SIR, set=changes), np.random.default_rng(6)
    curve, inside = ep.solve(ep.parse(SIR), at=T)["I"], []
    for seed in range(200):
        old, new = rng.normal(curve, 0.2 * curve, (2, len(T)))
        draws = ep.bootstrap(parsed, data={"t": T, "y": old}, samples=300, starts=1, seed=seed)
        table = ep.forecast(
            parsed, draws=draws, variables="y", at=T, level=0.95, seed=seed
        ).to_pandas()
        band = table[table.variable == "y (new observation)"]
        inside.append(np.mean((band["q0.025"] <= new) & (new <= band["q0.975"])))
    print("coverage of new points:", np.mean(inside))
    assert np.mean(inside) == pytest.approx(0.95, abs=0.02)


def test_refits_at_and_near_the_poisson_limit_are_those_of_the_simplex():
    outbreak = model(
        "time 0 to 56 every 7 ;; beta ~ uniform(0.1, 1) ;; d ~ exponential(mean = 0.1) ;; "
        "init I ~ loguniform(1, 100) ;; init S = 40000 - I ;; I -> @ 0.2 * I ;; "
        "infection: S -> I @ beta * S * I / 40000 ;; "
        "observe y ~ negbin(mean = 0.3 * incidence(infection), size = 1 / d)"
    )
    data = {"t": [7, 14, 21, 28, 42, 49, 56], "y": [11, 15, 32, 94, 228, 261, 532]}
    scored, simplex = (
        ep.bootstrap(outbreak, data=data, samples=400, seed=1, optimizer=name).draws["d"]
        for name in optimisers.OPTIMISERS
    )
    assert 0.05 < np.mean(scored == 0) < 0.5
    # Refits stop within 1e-4 of the best log-likelihood, or 1.4% of a standard error.
    assert np.mean(abs(scored - simplex) < 1e-3) > 0.98  # a few have a second optimum at 0
    assert scored.max() < 1
