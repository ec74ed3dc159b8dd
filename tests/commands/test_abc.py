import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplume as ep

from helpers import SIR, final, model, said

COUNT = "time 0 to 1 ;; observe y ~ binomial(20, p) ;; p ~ beta({}, {})"
SEEN = {"t": [1], "y": [14]}
T = np.arange(5, 101, 5)
NOISY = {
    "t": T,
    "I": ep.solve(ep.parse(SIR), at=T)["I"] + np.random.default_rng(0).normal(0, 5, 20),
}
WIDE = ep.parse(SIR, set=["beta ~ uniform(0, 1)", "gamma ~ uniform(0, 1)", "observe I"])


@pytest.mark.parametrize("seed", range(4))
def test_the_recomputed_posterior_of_cocaine(seed):
    result = ep.abc("cocaine-m1", tolerance=0.0066, seed=seed)
    expected = {
        "beta": [0.1146, 0.1265, 0.1474],
        "gamma": [0.0547, 0.0674, 0.0797],
        "sigma": [0.0538, 0.0721, 0.0890],
        "d1": [0.0373, 0.0466, 0.0717],
        "n": [0.7905, 0.7968, 0.8029],
        "h": [0.0214, 0.0262, 0.0305],
    }
    ends = ep.forecast("cocaine-m1", draws=result, variables="n,h", at=2015, seed=1).paths()[0]
    columns = {**result.draws.columns, "n": ends[0].values, "h": ends[1].values}
    # Judged by the weight below each figure, with 0.00005 of rounding either side. The figures
    # have sampling error too, taken as that of 1,000 draws.
    p = np.array([0.025, 0.5, 0.975])
    error = np.sqrt(p * (1 - p) * (1 / result.draws.effective_size + 1 / 1000))
    for name, figures in expected.items():
        low, high = (
            result.draws.weights @ (columns[name][:, None] <= np.add(figures, x))
            for x in (-5e-5, 5e-5)
        )
        assert np.all((low < p + 3.5 * error) & (high > p - 3.5 * error)), name
    assert np.exp(result.log_evidence) == pytest.approx(7e-8, rel=0.25)
    assert np.all(
        (result.draws["d1"] <= result.draws["d2"]) & (result.draws["d2"] <= result.draws["d3"])
    )


def test_m1_against_m2_and_the_stiffest_direction():
    result = ep.abc("cocaine-m1", "cocaine-m2", tolerances="0.0223,0.0148,0.0099,0.0066", seed=1)
    assert result.probabilities["cocaine-m1"] == pytest.approx(0.97, abs=0.02)
    tolerances = result.to_pandas("probabilities").tolerance.unique()
    assert {0.0223, 0.0148, 0.0099, 0.0066} < set(tolerances)
    table = ep.sensitivity("cocaine-m1", method="pca", draws=result).to_pandas()
    smallest = table[table.component == 9].set_index("parameter")
    np.testing.assert_allclose(
        smallest.loading[["beta", "d1", "d2"]], [0.79, -0.56, -0.22], atol=0.03
    )
    assert smallest.share.iloc[0] == pytest.approx(0.0008, abs=0.0002)


@pytest.mark.parametrize("kernel", ["normal", "uniform"])
def test_a_posterior_and_a_bayes_factor_with_closed_forms(kernel):
    rivals = model(COUNT.format(1, 1)), model(COUNT.format(8, 16))
    result = ep.abc(*rivals, data=SEEN, tolerance=0, particles=8000, kernel=kernel, seed=1)
    row, exact = result.to_pandas().iloc[1], stats.betabinom(20, 8, 16).pmf(14) * 21
    assert abs(row.bayes_factor - exact) < 3.5 * row.bayes_factor_se < 0.15 * exact
    posterior, truth = result.posteriors["model (2)"], stats.beta(22, 22)
    summary, size = posterior.to_pandas().iloc[0], posterior.draws.effective_size
    assert summary["mean"] == pytest.approx(truth.mean(), abs=3.5 * truth.std() / np.sqrt(size))
    assert summary.sd == pytest.approx(truth.std(), rel=3.5 / np.sqrt(2 * size))


def test_constraints_are_normalised_and_twins_tie():
    plain = model(COUNT.format(2, 1))  # the greater of two uniforms
    ordered = model(COUNT.format(1, 1) + " ;; q ~ uniform(0, 1) ;; require q < p")
    for rival in plain, ordered:
        table = ep.abc(plain, rival, data=SEEN, tolerance=0, seed=2).to_pandas()
        assert abs(table.probability[0] - 0.5) < 3.5 * table.se[0] < 0.06


def test_a_hopeless_model_gets_an_explicit_zero():
    decay = model("time 0 to 100 ;; k ~ uniform(0, 1) ;; init I = 10 ;; I -> @ k * I ;; observe I")
    fixed = ep.parse(decay.text, set="k = 0.1")
    result = ep.abc(WIDE, decay, fixed, data=NOISY, tolerance=6, seed=1)
    assert result.to_pandas().probability.tolist() == [1, 0, 0]


def test_whole_numbers_and_tiny_rates():
    parsed = model(
        "time 0 to 1 ;; beta ~ uniform(0, 1e-8) ;; I0 ~ integers(1, 20) ;; "
        "observe a = 1e8 * beta ;; observe y ~ poisson(I0)"
    )
    result = ep.abc(
        parsed, data={"t": [1], "a": [0.1], "y": [4]}, tolerance=0.01, particles=3000, seed=1
    )
    draws, exact = result.draws, stats.poisson(np.arange(1, 21)).pmf(4)
    found = np.bincount(draws["I0"].astype(int), draws.weights, 21)[1:]
    assert np.all(draws["I0"] % 1 == 0)
    np.testing.assert_allclose(
        found, exact / exact.sum(), atol=3.5 * np.sqrt(0.16 / draws.effective_size)
    )
    assert abs(draws["beta"] - 1e-9).max() == pytest.approx(0.01 * 2**0.5 / 1e8, rel=0.01, abs=0)


def test_a_budget_stops_inside_a_generation():
    result = ep.abc(WIDE, data=NOISY, tolerance=0, max_runs=10_000, seed=1)
    assert said(
        result.warnings, "stopped within generation", "10,000 runs", f"{result.tolerance:.6g}"
    )
    assert len(result.draws) == 1000
    assert result.to_pandas("generations").runs.sum() <= 10_000


def test_a_tolerance_out_of_reach_ends():
    result = ep.abc(WIDE, data=NOISY, tolerance=0, particles=100, seed=1)
    assert said(result.warnings, "the best fit is further")
    assert result.tolerance == pytest.approx(ep.fit(WIDE, data=NOISY, seed=1).rmse, rel=1e-3)


def same(a, b):
    pd.testing.assert_frame_equal(a.draws.to_pandas(), b.draws.to_pandas(), check_exact=True)


def test_threads_pauses_and_distance_functions_change_nothing(folder):
    options = {"data": NOISY, "seed": 3, "particles": 200}
    whole = ep.abc(WIDE, generations=5, threads=1, **options)
    same(whole, ep.abc(WIDE, generations=5, threads=4, **options))
    ep.abc(WIDE, generations=3, out="run", **options)
    ep.abc(WIDE, generations=5, out="run", resume=True, max_runs=700, **options)
    same(whole, ep.abc(WIDE, generations=5, out="run", resume=True, **options))
    for distance in (
        lambda x, y: np.sqrt(np.mean((x - y) ** 2, axis=1)),
        lambda x, y: np.sqrt(np.mean((x - y) ** 2)),
    ):
        np.testing.assert_allclose(
            ep.abc(WIDE, generations=5, distance=distance, **options).draws["beta"],
            whole.draws["beta"],
        )
    with pytest.raises(ep.InputError, match="other particles"):
        ep.abc(WIDE, data=NOISY, out="run", resume=True)


def test_a_killed_run_resumes_to_the_same_result(folder):
    words = ["abc", "cocaine-m1", "--tolerance=0.0066", "--seed=1", "--particles=3000", "--out=run"]
    with subprocess.Popen(
        [sys.executable, "-m", "epiplume", *words], stderr=subprocess.PIPE, text=True
    ) as process:
        next(line for line in process.stderr if line.startswith("generation 3"))
        time.sleep(0.02)
        process.kill()
    options = {"tolerance": 0.0066, "particles": 3000}
    with pytest.raises(ep.InputError, match="--resume"):
        ep.abc("cocaine-m1", out="run", **options)
    resumed = ep.abc("cocaine-m1", out="run", resume=True, **options)
    same(resumed, ep.abc("cocaine-m1", seed=1, **options))


def test_a_file_that_is_no_checkpoint_is_left_alone(folder):
    (folder / "checkpoint.npz").write_text("mine")
    with pytest.raises(ep.InputError, match="not a checkpoint"):
        ep.abc(WIDE, data=NOISY, out=".")
    assert (folder / "checkpoint.npz").read_text() == "mine"


def test_models_must_share_their_observations():
    other = ep.load("cocaine-m2", set="observe O")
    data = pd.read_csv(other.folder / other.data[0].path, comment="#").assign(O=0.1)
    with pytest.raises(ep.InputError, match="cocaine-m2 observes n, o, r, h, O"):
        ep.abc("cocaine-m1", other, data=data)


def test_inputs_that_the_data_say_nothing_of_keep_their_prior():
    result = ep.abc(WIDE, data=NOISY, set="cost ~ uniform(2, 4)", tolerance=9, seed=1)
    ahead = ep.forecast(result.model, draws=result, variables="cost", at=0, seed=1)
    assert final(ahead, "sd")[0] == pytest.approx(2 / np.sqrt(12), rel=0.1)
