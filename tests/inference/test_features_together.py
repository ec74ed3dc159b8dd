"""Events, filters and the master equation, where they meet other features."""

import numpy as np
import pytest
from scipy import optimize, stats

import epiplume as ep

from helpers import model

DEATH = "time 0 to 6 ;; r ~ uniform(0.01, 2) ;; init X = 30 ;; X -> @ r * X ;; observe X exactly"
ALIVE = {"time": [1, 2, 3, 4, 5], "X": [22, 17, 11, 9, 6]}
SIR = """
time 0 to 12 every 1 ;; beta = 0.5 ;; init S = 29 ;; init I = 2 ;; init c = 0
infection: S -> I @ beta * (1 - c / 2) * S * I / 30 ;; I -> @ 0.15 * I
"""


def of_deaths(start, r):
    counts = np.array([start, *ALIVE["X"]])
    return stats.binom.logpmf(counts[1:], counts[:-1], np.exp(-r)).sum()


@pytest.mark.parametrize("solver", ["master", "binomial"])
def test_a_whole_number_is_fitted(solver):
    text = DEATH.replace("X = 30", "X ~ integers(22, 60)")
    fit = ep.fit(model(text), data=ALIVE, solver=solver, starts=2, seed=1)
    best = -min(
        optimize.minimize_scalar(lambda r, n=n: -of_deaths(n, r), bounds=(0.01, 2)).fun
        for n in range(22, 61)
    )
    there = of_deaths(fit.estimates["init X"], fit.estimates["r"])
    assert fit.log_likelihood == pytest.approx(there, abs=1e-8 + 4 * fit.log_likelihood_se)
    assert there == pytest.approx(best, abs=1e-6 if solver == "master" else 0.3)


def test_an_estimate_on_a_bound_is_the_bound_and_has_no_interval():
    fit = ep.fit(model(DEATH.replace("0.01, 2", "0.01, 0.2")), data=ALIVE, solver="master", seed=1)
    assert fit.estimates == {"r": 0.2}
    assert fit.log_likelihood == pytest.approx(of_deaths(30, 0.2), abs=1e-8)
    assert np.isnan(fit.table().columns["lower"]).all()


def test_the_master_equation_observes_after_an_event_whose_time_is_rounded():
    text = DEATH + " ;; at 0.1 to 0.7 every 0.2: X = X + 10 * (t > 0.2) * (t < 0.4 or t > 0.6)"
    fit = ep.fit(model(text), data={"time": [0.3, 0.7], "X": [37, 42]}, solver="master", seed=1)
    exact = stats.binom.logpmf([27, 32], [30, 37], np.exp(-fit.estimates["r"] * np.r_[0.3, 0.4]))
    assert fit.log_likelihood == pytest.approx(exact.sum(), abs=1e-8)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [("init c = 1 ;; at 2: c = 0.5", "no whole number"), ("init c = 0.5 ;; at 2: c = 1", "counts")],
)
def test_the_master_equation_refuses_a_state_that_is_no_count(lines, cause):
    text = DEATH.replace("r * X", "r * c * X") + " ;; " + lines
    with pytest.raises(ep.InputError, match=cause):
        ep.fit(model(text), data=ALIVE, solver="master")


@pytest.mark.parametrize("solver", ["gillespie", "tau-leap", "binomial"])
def test_members_retrace_their_particles_through_events(solver):
    lines = "when I >= 4: c = 1 ;; when I <= 2: c = 0 ;; at 0 to 9 every 1.5: I = I + 1"
    data = {"time": [0.4, 1, 3, 4.5, 5.25, 7], "S": [29, 28, 26, 24, 23, 21]}
    own = model(f"{SIR}{lines} ;; observe S exactly")
    found = ep.pfilter(own, data=data, solver=solver, particles=512, variables=["S"], seed=1)
    times, values = found.sampled_paths
    assert not (values[0, times.searchsorted(data["time"])].T - data["S"]).any()


def test_every_leaves_the_windows_of_the_data_alone():
    own = model(SIR + "observe cases = incidence(infection) exactly")
    data = {"time": [1, 2, 3, 4], "cases": [1, 0, 2, 1]}
    given = {"solver": "gillespie", "samples": 64, "particles": 512, "seed": 1}
    found = ep.forecast(own, data=data, every=2, at=[2, 4], variables=["cases"], **given)
    table = found.table().columns
    assert table["mean"][table["variable"] == "cases"].tolist() == [1, 3]


def test_a_command_that_cannot_follow_the_data_says_so():
    fit = ep.mcmc(model(DEATH), data=ALIVE, solver="master", seed=1)
    found = ep.distribution(model(DEATH), draws=fit, at=[5])
    assert "`distribution` runs auto from the start" in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("lines", "blamed"),
    [
        ("y' = sqrt(x) ;; when x < -9: y = log(x - 5) ;; at 4: y = log(-9 - x)", "y' = sqrt"),
        ("at 4: y = log(-9 - x) ;; when x < 0.5: y = 1 / (x - x)", "when x < 0.5"),
        ("at 4: y = log(-9 - x) ;; at 0.1 to 3 every 0.7: y = sqrt(x)", "at 0.1 to 3"),
        ("f: -> y @ 1 ;; when incidence(f) > 0.5: y = log(-incidence(f))", "when incidence"),
        ("at 1 to 2 every 1e-9: y = y + 1", "an event that repeats"),
    ],
)
def test_a_failure_is_blamed_on_the_line_that_caused_it(lines, blamed):
    with pytest.raises(ep.ComputationError, match=blamed):
        ep.solve(model(f"time 0 to 5 ;; init x = 1 ;; init y = 0 ;; x' = -1 ;; {lines}"))


def test_a_walk_with_no_states_is_filtered_as_kalman_would():
    times, y = np.array([1, 2, 3.5, 4, 6, 7]), [0.1, 0.5, -0.2, 0.9, 1.4, 1.1]
    own = model("time 0 to 9 ;; z ~ random_walk(sd = 0.3) ;; observe y ~ normal(z, 0.5)")
    found = ep.pfilter(own, data={"time": times, "y": y}, seed=1)
    covariance = 0.09 * np.floor(np.minimum.outer(times, times)) + 0.25 * np.eye(6)
    exact = stats.multivariate_normal(cov=covariance).logpdf(y)
    assert found.log_likelihood == pytest.approx(exact, abs=4 * found.se)
    assert np.isfinite(found.sampled_paths[1]).all()


@pytest.mark.parametrize("solver", ["gillespie", "binomial"])
def test_an_integral_that_switches_in_time_is_exact_and_leaves_the_path_alone(solver):
    lines = """
    observe S exactly ;; outcome seen = at(S, 7) ;; outcome whole = integral(I)
    outcome late = integral(I * (t > 2.3)) ;; outcome early = integral(I * (t <= 2.3))
    outcome weekends = integral(mod(t, 7) > 4.9) ;; outcome kink = integral(min(t, 2.3))
    outcome gap = abs(late + early - whole)
    """
    data = {"time": [1, 3, 4.5, 7], "S": [28, 26, 24, 21]}
    found = ep.outcomes(model(SIR + lines), data=data, solver=solver, samples=64, seed=1)
    table = found.table().columns
    means = dict(zip(table["outcome"], table["mean"], strict=True))
    wanted = {"seen": 21, "weekends": 2.2, "kink": 2.3 * 12 - 2.3**2 / 2, "gap": 0}
    assert {name: means[name] for name in wanted} == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize(("window", "fires"), [("", 1), (", 1", 0)])
def test_every_warns_if_it_changes_what_steers_an_event(window, fires):
    text = f"init S = 0 ;; init n = 0 ;; f: -> S @ 1 ;; when incidence(f{window}) > 1.5: n = 1"
    found = ep.solve(model(f"time 0 to 4 ;; {text}"), every=2)
    assert found.table().columns["n"][-1] == fires
    assert sum("changes the model" in x for x in found.warnings) == fires


def test_backtest_warns_of_a_series_that_is_spelt_in_two_ways():
    own = model(
        "time 0 to 6 ;; r ~ uniform(1, 9) ;; observe y ~ poisson(r) ;; init x = 0 ;; x' = 0"
    )
    data = {"time": [1, 2, 3, 4] * 2, "place": ["north"] * 4 + ["NORTH"] * 4, "y": [3, 5, 4, 6] * 2}
    found = ep.backtest(
        own, data=data, by="place", origins=[3], horizon=1, method="laplace", seed=1
    )
    assert "`NORTH` and `north` as separate series" in " ".join(found.warnings)


def test_binomial_steps_end_on_calendar_months():
    own = model("time 2021-01-01 to 2021-04-01 every 1 month ;; init X = 1e12 ;; X -> @ 0.01 * X")
    found = ep.solve(own, solver="binomial", seed=1).table().columns["X"]
    assert found == pytest.approx(1e12 * np.exp(-0.01 * np.array([0, 31, 59, 90])), rel=1e-4)


def test_a_condition_that_turns_is_followed_along_a_straight_path():
    own = model(
        "time 0 to 100 ;; init x = 0 ;; init n = 0 ;; x' = 1 ;; when sin(x) > 0.9: n = n + 1"
    )
    assert ep.solve(own, at=[100]).table().columns["n"] == 16


def test_rows_after_a_fit_are_followed_only_if_the_data_are_given_again():
    fit = ep.fit(model(DEATH), data=ALIVE, until=3, solver="master", seed=1)
    given = {"draws": fit, "filter_until": 5, "at": [5], "samples": 64, "seed": 1}
    assert "give --data too" in " ".join(ep.forecast(model(DEATH), **given).warnings)
    assert ep.forecast(model(DEATH), data=ALIVE, **given).table().columns["mean"][0] == 6
