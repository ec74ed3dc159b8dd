import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplume as ep

from helpers import SIR, final, model, said

RANDOM = ["gillespie", "tau-leap"]
MEANS, SDS = np.array([134.9552, 382.4368, 185.2513]), np.array([40.4580, 27.0815, 14.2729])


def ends(parsed, solver="gillespie", samples=20_000, **options):
    result = ep.forecast(parsed, solver=solver, samples=samples, seed=1, **options)
    return result.to_pandas("final")


def follows(x, law):
    """A chi-squared test in about twenty classes."""
    edges = np.unique(law.ppf(np.linspace(0, 1, 21)[1:-1]))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(x)
    found = np.bincount(np.searchsorted(edges, x), minlength=len(expected))
    return stats.chisquare(found, expected).pvalue > 0.001


def test_sir_counts_from_the_master_equation():
    table = ep.forecast("sir-counts", solver="master", at="10,25").to_pandas().iloc[[0, 1, 4]]
    np.testing.assert_allclose([table["mean"], table.sd], [MEANS, SDS], atol=1e-4, rtol=0)


@pytest.mark.parametrize("solver", RANDOM)
def test_sir_counts_from_paths(solver):
    size = 400_000
    table = (
        ep.forecast("sir-counts", solver=solver, at="10,25", samples=size, seed=1)
        .to_pandas()
        .iloc[[0, 1, 4]]
    )
    bias = 0.025 * SDS * (solver == "tau-leap")  # the accuracy that the manual states
    assert np.all(abs(table["mean"] - MEANS) < 3.5 * SDS / np.sqrt(size) + bias)
    assert np.all(abs(table.sd - SDS) < 3.5 * SDS / np.sqrt(size) + bias)


def test_birth_and_death_against_kendall():
    growth = np.exp(0.1 * 10)
    mean, variance = 10 * growth, 10 * 1.9 / 0.1 * growth * (growth - 1)
    extinct = (0.9 * (growth - 1) / (growth - 0.9)) ** 10
    exact = ep.forecast("birth-death", solver="master", at=10)
    assert (final(exact)[0], final(exact, "sd")[0] ** 2) == pytest.approx(
        (mean, variance), rel=1e-4
    )
    assert 0 < exact.lost[-1] < 1e-6
    table = ep.outcomes(
        "birth-death", solver="gillespie", sampler="mc", samples=20_000, seed=1
    ).to_pandas()
    assert np.all(abs(table["mean"] - [mean, extinct]) < 3.5 * table.se)


@pytest.mark.parametrize("solver", RANDOM)
@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("2 * t", 100),
        ("1 + sin(3 * t)", 10 + (1 - np.cos(30)) / 3),
        ("if(t > 4 and t < 4.001, 5000, 0)", 5),
        ("40 * exp(-(t - 5)^2) + 1 / (1 + t)", 40 * np.pi**0.5 + np.log(11)),
    ],
)
def test_births_at_a_rate_that_follows_time_are_poisson(solver, rate, mean):
    parsed = model(f"time 0 to 10 ;; init X = 0 ;; -> X @ {rate}")
    x = ends(parsed, solver).X
    assert follows(x, stats.poisson(mean))
    assert solver == "tau-leap" or x.equals(ends(parsed, at="0.37,10").X)


@pytest.mark.parametrize("mean", [0.3, 24, 26, 1e6])
def test_the_poisson_numbers_of_a_leap(mean):
    x = ends(model(f"time 0 to 1 ;; init X = 0 ;; -> X @ {mean}"), "tau-leap", 100_000).X
    assert follows(x, stats.poisson(mean))


@pytest.mark.parametrize("solver", [*RANDOM, "master"])
def test_a_pure_death_has_a_flat_tail(solver):
    options = {} if solver == "master" else {"seed": 1}
    table = ep.forecast(
        model("time 0 to 1000 ;; init X = 3 ;; X -> @ X"), solver=solver, **options
    ).to_pandas()
    assert table["mean"][1] == pytest.approx(3 / np.e, abs=0.05)
    assert table["mean"][50:].abs().max() < 1e-15


@pytest.mark.parametrize("options", [{}, {"solver": "tau-leap"}, {"solver": "tau-leap", "step": 5}])
def test_one_person_with_two_exits(options):
    text = "time 0 to 10 every 5 ;; init X = 1 ;; init A = 0 ;; init B = 0 ;; X -> A @ 1 ;; X -> B @ 3 * X"
    table = ends(model(text), **options)
    assert set(map(tuple, table[["X", "A", "B"]].to_numpy())) == {(0, 1, 0), (0, 0, 1)}
    assert "step" in options or table.A.mean() == pytest.approx(0.25, abs=0.012)


@pytest.mark.parametrize("solver", [*RANDOM, "master"])
def test_what_cannot_be_counted_is_refused(solver):
    with pytest.raises(ep.InputError, match="starts at 2.5"):
        ep.forecast(model("time 0 to 1 ;; init X = 2.5 ;; X -> @ X"), solver=solver)
    with pytest.raises(ep.InputError, match="does not support equations"):
        ep.forecast("alcohol", solver=solver)


@pytest.mark.parametrize("solver", ["gillespie", "tau-leap", "master"])
def test_counts_stay_whole_through_rounding_errors_and_events(solver):
    def at_the_end(event):
        text = f"time 0 to 2 ;; init X = 0.07 * 100 ;; init k = 0 ;; X -> @ 0 * k ;; at 1: {event}"
        return ep.forecast(model(text), solver=solver, at=2, variables="X").to_pandas()["q0.5"][0]

    assert 0.07 * 100 != 7
    assert at_the_end("X = X / 25 * 25") == 7
    assert at_the_end("X = round(X / 2)") == 4
    for event in ("X = X / 2", "X = X - 8"):
        with pytest.raises(ep.ComputationError, match="fraction or a negative|paths .* fail"):
            at_the_end(event)


def test_a_negative_rate_names_its_line():
    with pytest.raises(ep.ComputationError, match="negative.*line 3"):
        ep.solve(model("time 0 to 9 ;; init X = 20 ;; -> X @ X * (1 - X / 10)"), solver="gillespie")


def test_events_pairs_and_forcing_agree_between_paths_and_the_master_equation():
    parsed = model(
        "time 0 to 3 ;; init A = 12 ;; init B = 0 ;; f: 2 A -> B @ 0.05 * A * (A - 1) * (1 + sin(t)) ;; "
        "B -> 2 A @ if(t < 2, 0.3, 1) * B ;; at 1: A = A + 5 ;; n = cumulative(f)"
    )
    exact = ep.forecast(parsed, solver="master")
    paths = ep.forecast(
        parsed, solver="gillespie", samples=50_000, sampler="mc", seed=1
    ).to_pandas()
    assert np.all(abs(exact.to_pandas()["mean"] - paths["mean"]) <= 4 * paths.se + 1e-9)


def test_too_many_states_are_refused():
    with pytest.raises(ep.InputError, match="limit.*gillespie"):
        ep.forecast("seir-policy", solver="master")


def test_a_seed_gives_one_answer_with_uncertain_inputs():
    one, four = (
        ep.forecast(ep.parse(SIR), solver="gillespie", samples=333, seed=0, threads=n)
        for n in (1, 4)
    )
    pd.testing.assert_frame_equal(one.to_pandas(), four.to_pandas(), check_exact=True)
    assert list(one.draws.columns) == ["beta", "gamma"]
    np.testing.assert_allclose(one.paths().mean("member"), one.to_xarray()["mean"])
    a, b, c = (ep.solve(ep.parse(SIR), solver="gillespie", seed=seed)["I"] for seed in (1, 1, 2))
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


def test_abc_on_paths_gives_the_exact_posterior():
    parsed = model(
        "time 0 to 2 ;; k ~ gamma(shape = 2, rate = 1) ;; init X = 0 ;; -> X @ k ;; observe X"
    )
    result = ep.abc(parsed, data={"t": [2], "X": [9]}, solver="gillespie", tolerance=0, seed=1)
    truth = stats.gamma(11, scale=1 / 3)
    assert result.to_pandas()["mean"][0] == pytest.approx(
        truth.mean(), abs=3.5 * truth.std() / result.draws.effective_size**0.5
    )
    with pytest.raises(ep.InputError, match="line with no distribution"):
        ep.fit(parsed, data={"t": [2], "X": [9]}, solver="gillespie")


def test_the_master_equation_says_what_it_holds_fixed():
    assert said(ep.forecast("logistic", solver="master").warnings, "nominal value: r")
