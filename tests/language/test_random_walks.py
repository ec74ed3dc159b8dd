import pickle

import numpy as np
import pytest

import epiplume as ep

from helpers import model, said

WALK = "time 0 to 40 ;; z ~ random_walk(sd = 0.3, every = 7{}) ;; init x = 0 ;; x' = z"


def paths(parsed, name="z", **options):
    options = {"seed": 1, **options}
    return ep.forecast(parsed, variables=name, **options).paths().values[:, 0]


@pytest.mark.parametrize("ar", [1, 0.6, 0])
def test_the_covariance_of_a_walk(ar):
    z = paths(model(WALK.format(f", ar = {ar}")), samples=20_000, at=[0, 6.9, 7, 13.9, 14, 35])
    assert not z[:2].any()
    assert np.array_equal(z[2], z[3])
    variances = 0.09 * np.cumsum(float(ar) ** (2 * np.arange(5)))
    assert z[[2, 4, 5]].var(axis=1) == pytest.approx(variances[[0, 1, 4]], rel=0.04)
    assert np.mean(z[2] * z[4]) == pytest.approx(0.09 * ar, abs=0.004)


def test_steps_with_heavy_tails():
    z = paths(model(WALK.format(", df = 3")), samples=20_000, at=[7])[0]
    assert np.mean(abs(z) > 0.3 * 3.1824) == pytest.approx(0.05, abs=0.006)


@pytest.mark.parametrize("solver", ["auto", "rosenbrock", "rk4", "euler"])
@pytest.mark.parametrize("every", [7, 1.5])
def test_a_rate_follows_the_walk_exactly(solver, every):
    parsed = model(WALK.format("").replace("7", str(every)))
    result = ep.forecast(parsed, variables="x", at=[40], samples=32, seed=1, solver=solver)
    z = np.array(list(result.draws.columns.values()))
    lengths = np.diff(np.append(every * np.arange(1, len(z) + 1), 40))
    assert result.paths().values[0, 0] == pytest.approx(lengths @ z, abs=1e-8)


def test_a_longer_run_has_the_same_beginning():
    parsed = model(WALK.format("") + " ;; a ~ uniform(0, 1)")
    short, long = (paths(parsed, "x", until=end, samples=64) for end in (20, 400))
    assert long[:21] == pytest.approx(short, abs=1e-9)
    assert paths(parsed, at=[400], samples=4096).std() == pytest.approx(0.3 * 57**0.5, rel=0.05)


@pytest.mark.parametrize("until", [21, 200])
def test_it_goes_on_from_the_last_value_of_given_draws(until, messages):
    given = {"z[2]": np.full(5000, 1.0), "z[3]": np.repeat([2.0, -2.0], 2500)}
    z = paths(model(WALK.format("")), draws=given, until=until)
    assert np.array_equal(z[14], given["z[3]"])
    assert np.std(z[21] - z[14]) == pytest.approx(0.3, rel=0.05)
    assert not said(messages.warnings, "z[")


def test_draws_from_a_longer_run_are_taken_without_complaint(messages):
    parsed = model(WALK.format(""))
    long = ep.forecast(parsed, until=100, samples=300, seed=1)
    assert paths(parsed, draws=long.draws.to_pandas(), seed=2) == pytest.approx(
        long.paths().sel(variable="z").values[:41]
    )
    assert not said(messages.warnings, "z[")


def test_each_stratum_has_its_own_and_walks_add_up():
    parsed = model(
        "time 0 to 9 ;; index r = a, b ;; all ~ random_walk(sd = 2, every = 3) ;; "
        "own[r] ~ random_walk(sd = 1, every = 3) ;; y[r] = all + own[r]"
    )
    result = ep.forecast(parsed, variables="y[*]", at=[3], samples=20_000, seed=1)
    assert np.cov(result.paths().values[0]) == pytest.approx(np.array([[5, 4], [4, 5]]), abs=0.15)
    assert "own[b,4]" in result.draws.columns


def test_scenarios_act_on_a_walk_with_paired_draws():
    parsed = model(
        "time 0 to 40 ;; tau = 0.3 ;; z ~ random_walk(sd = tau, every = 7) ;; beta = exp(z) ;; "
        "scenario half: beta *= 0.5 from 20 ;; scenario calm: tau = 0.1 ;; outcome last = final(beta)"
    )
    found = ep.outcomes(parsed, samples=64, seed=1, until=60).values
    assert found["half", "last"] == pytest.approx(found["baseline", "last"] / 2)
    assert found["calm", "last"] == pytest.approx(found["baseline", "last"] ** (1 / 3))
    assert not paths(parsed, set="tau = 0").any()


def test_a_stochastic_solver_follows_the_walk():
    parsed = model(
        "time 0 to 4 ;; z ~ random_walk(sd = 1, every = 2) ;; init n = 0 ;; -> n @ 500 * exp(z)"
    )
    result = ep.forecast(parsed, variables="n", at=[4], solver="gillespie", samples=400, seed=1)
    mean = 1000 * (1 + np.exp(result.draws["z[2]"]))
    assert np.std((result.paths().values[0, 0] - mean) / mean**0.5) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("z ~ random_walk(sd = x)", "parameters only"),
        ("z ~ random_walk(sd = t)", "parameters only"),
        ("z ~ random_walk(sd = -1)", "must not be negative"),
        ("z ~ random_walk(sd = 1, every = 0)", "above 0"),
        ("z ~ random_walk(sd = 1, every = a)", "fixed number"),
        ("z ~ random_walk(sd = 1, every = 1e-9)", "limit of 20,000"),
        ("z = 1 ~ random_walk(sd = 1)", "starts at 0"),
        ("init z ~ random_walk(sd = 1)", "starts at 0"),
        ("z = random_walk(sd = 1)", "For a distribution"),
    ],
)
def test_what_cannot_be_a_walk(line, cause):
    with pytest.raises(ep.InputError, match=cause):
        model(f"time 0 to 9 ;; a ~ uniform(1, 2) ;; init x = 1 ;; {line}")


@pytest.mark.parametrize(
    "run",
    [
        lambda m: ep.sensitivity(m, method="sobol"),
        lambda m: ep.bootstrap(m, data={"t": [1, 9], "x": [0, 1]}),
        ep.series,
        lambda m: ep.forecast(m, solver="master"),
        ep.convert,
    ],
)
def test_commands_with_no_meaning_for_a_walk_refuse_it(run):
    parsed = model("time 0 to 9 ;; z ~ random_walk(sd = 1) ;; init x = 0 ;; -> x @ exp(z)")
    with pytest.raises(ep.InputError, match="does not support `random_walk`"):
        run(parsed)


def test_look_up_by_weekday():
    parsed = model(
        "time 2024-02-27 to 2024-03-12 ;; index day = mon, tue, wed, thu, fri, sat, sun ;; "
        "w[day] = [1, 2, 3, 4, 5, 60, 70] ;; today = w[weekday(t)] ;; init x = 0 ;; x' = today"
    )
    solved = ep.solve(parsed)
    assert solved["today"][:8].tolist() == [2, 3, 4, 5, 60, 70, 1, 2]
    assert solved["x"][1:] == pytest.approx(np.cumsum(solved["today"])[:-1])


def test_look_up_by_a_label_that_is_a_number():
    parsed = model(
        "time 0 to 2 ;; index age = 0, 5, 15 ;; index g = a, b ;; k = 5 ;; "
        "m[g, age] = [[1, 2, 3], [4, 5, 6]] ;; y[g] = m[g, k] + m[g, 3 * 5] ;; none = m[a, k + t]"
    )
    solved = ep.solve(parsed)
    assert (solved["y[a]"][0], solved["y[b]"][0]) == (5, 11)
    assert np.isnan(solved["none"]).tolist() == [False, True, True]
    with pytest.raises(ep.InputError, match="needs dates"):
        model("time 0 to 2 ;; d = weekday(t)")


def test_a_model_can_be_sent_to_another_process():
    parsed = model(WALK.format("") + " ;; a ~ gamma(mean = 1, sd = 1)")
    assert np.array_equal(paths(pickle.loads(pickle.dumps(parsed))), paths(parsed))
