"""`optimise`, against closed forms and against a dense grid that NumPy solves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiplume as ep

from helpers import model, said

# Outcomes of parameters alone have closed forms, and all these models share one kernel.
BASE = "time 0 to 1 ;; init x = 1 ;; x' = -x ;; a = 1 ;; b = 1 ;; "
NOISY = BASE + "u ~ normal(3, 1) ;; outcome loss = (a - u)^2"
TOWN = """
time 0 to 150
beta ~ uniform(0.25, 0.35) ;; start = 30 ;; cut = 0.3
init S = 9990 ;; init I = 10
S -> I @ beta * (1 - cut * (start <= t < start + 40)) * S * I / 10000
I -> @ 0.1 * I
outcome peak = max(I)
outcome cost = 40 * cut^2 + (80 - start) / 50
"""


def best(text, choose, **options):
    return ep.optimise(model(text), choose=choose, **{"seed": 1, **options})


def peaks(beta, start, cut, h):
    """By the classical Runge-Kutta method, with steps that end on each start."""
    y = np.multiply.outer([9990.0, 10.0], np.ones(np.broadcast(beta, start, cut).shape))
    peak = y[1]
    for t in np.arange(0, 150, h):
        rate = beta * (1 - cut * ((start <= t) & (t < start + 40))) / 10000

        def f(y, rate=rate):
            return np.array([-rate * y[0] * y[1], (rate * y[0] - 0.1) * y[1]])

        k1 = f(y)
        k2 = f(y + h / 2 * k1)
        k3 = f(y + h / 2 * k2)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(y + h * k3))
        peak = np.maximum(peak, y[1])
    return peak


def test_an_optimum_matches_a_dense_grid():
    beta, weights = np.array([0.26, 0.3, 0.34]), [1, 2, 5]
    found = best(
        TOWN,
        ["start=10..80", "cut=0..0.6"],
        minimise="peak",
        subject_to="cost <= 5",
        draws=ep.Draws({"beta": beta}, weights),
    )
    start, share = np.meshgrid(np.arange(10, 80.1, 0.25), np.linspace(0, 1, 21))
    start, cut = start.ravel(), (share * np.sqrt((5 - (80 - start) / 50) / 40)).ravel()
    grid = np.average(peaks(beta[:, None], start, cut, 0.25), 0, weights)
    k = grid.argmin()
    assert found.objective == pytest.approx(grid[k], rel=2e-4)
    assert found.policy["start"] == pytest.approx(start[k], abs=0.25)
    assert found.policy["cut"] == pytest.approx(cut[k], abs=0.001)
    assert found.feasible
    assert list(found.to_pandas().columns[:2]) == ["parameter", "value"]


def test_the_mean_is_minimised_and_judged_on_fresh_members():
    found = best(NOISY, "a=0..5", minimise="loss")
    assert found.policy["a"] == pytest.approx(3, abs=0.01)
    goals = found.to_pandas("goals").iloc[0]
    assert goals.fresh != goals.search
    assert goals.fresh == pytest.approx(1, abs=4 * goals.se)
    assert found.to_pandas("outcomes")["mean"][0] == pytest.approx(goals.fresh)
    assert not found.warnings


@pytest.mark.parametrize(
    "how", [{"maximise": "y", "quantile": 0.1}, {"maximise": "quantile(y, 0.1)"}]
)
def test_a_quantile(how):
    found = best(BASE + "u ~ uniform(0, 10) ;; outcome y = a * u - a^2", "a=0..3", **how)
    assert found.policy["a"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        ("u - a <= 0", 3),
        ("mean(u) <= a and a < 9", 3),
        ("-1 <= u - a <= 0.5", 2.5),
        ("P(u > a) <= 0.1", 3 + stats.norm.ppf(0.9)),
        ("P(u <= a) ≥ 90%", 3 + stats.norm.ppf(0.9)),
        ("quantile(u - a, 0.9) <= 0", 3 + stats.norm.ppf(0.9)),
        ("median(max(u, 0)) <= a", 3),
    ],
)
def test_constraints(limit, expected):
    found = best(NOISY, "a=0..10", minimise="a", subject_to=limit)
    assert found.policy["a"] == pytest.approx(expected, abs=0.05)


def test_a_curved_valley_and_many_choices():
    found = best(BASE, ["a=-2..2", "b=-1..3"], minimise="(1.1 - a)^2 + 100 * (b - a^2)^2")
    assert list(found.policy.values()) == pytest.approx([1.1, 1.21], abs=0.01)
    text = BASE + "index g = 1..4 ;; v[g] = 0 ;; w[g] = [1, 2, 3, 4]"
    found = best(
        text,
        "v=0..1",
        maximise="sum(w[g] * sqrt(v[g]) for g in g)",
        subject_to="sum(v[g] for g in g) <= 1",
    )
    assert list(found.policy) == ["v[1]", "v[2]", "v[3]", "v[4]"]
    assert list(found.policy.values()) == pytest.approx(np.arange(1, 5) ** 2 / 30, abs=0.01)


def test_the_deeper_of_two_basins_is_found():
    loss = "min((a - 1)^2, 30 * (a - 8.03)^2 - 0.05)"
    assert best(BASE, "a=0..10", minimise=loss).policy["a"] == pytest.approx(8.03, abs=0.01)


def test_a_choice_reaches_definitions_initial_values_and_distributions():
    text = "time 0 to 1 ;; a = 1 ;; twice = 2 * a ;; k ~ integers(1, ceil(a)) ;; z = twice ± 1 ;; "
    text += "init x = z ;; x' = -x"
    found = best(text, "a=0.5..9", minimise="a", subject_to="final(x) >= 8 / exp(1)")
    assert found.policy["a"] == pytest.approx(4, abs=0.01)
    found = best(text, "a=1..90 by 1", minimise="a", subject_to="P(k == 1) <= 0.3")
    assert found.policy["a"] == 4


def test_an_initial_value_and_a_drawn_parameter_can_be_chosen():
    found = best(NOISY, ["x=0..9", "u=0..4"], minimise="loss + (final(x) - 1)^2")
    assert found.policy == pytest.approx({"init x": np.e, "u": 1}, abs=0.01)
    assert said(found.notes, "no longer uncertain: u")


DATED = """
time 2021-03-01 to 2021-04-10 ;; day = 2020-01-01 ;; r = 0 ;; init x = 0 ;; x' = r
scenario act: r = 1 from day
outcome miss = abs(final(x) - 10.2)
"""


def test_dates_and_scenarios():
    found = best(DATED, "day=2021-03-05..2021-04-08", minimise="miss", scenario="act")
    assert found.to_pandas().iloc[0].tolist() == ["day", 30, 4, 38, "2021-03-31"]
    assert not found.warnings
    found = best(DATED, "day=2021-03-05..2021-04-08", minimise="miss")
    assert said(found.warnings, "`day` does not change", "--scenario act")


def test_a_choice_that_a_scenario_also_changes():
    assert best(DATED, "r=1..2", minimise="r").policy == {"r": 1}
    with pytest.raises(ep.InputError, match="--minimise: `r` changes over time"):
        best(DATED, "r=1..2", minimise="r", scenario="act")


def test_steps_strict_limits_and_require():
    assert best(BASE, "a=0..10 by 2", minimise="(a - 4.9)^2").policy == {"a": 4}
    assert best(BASE, "a=0..10 by 1", maximise="a", subject_to="a < 7").policy == {"a": 6}
    found = best(BASE + "require a <= 2 * b", "a=0..10", maximise="a")
    assert found.policy["a"] == pytest.approx(2, abs=0.01)
    assert said(found.notes, "`require`")


def test_many_draws_are_split_and_few_are_not():
    u = np.random.default_rng(0).normal(2, 1, 5000)
    found = best(NOISY, "a=0..5", minimise="loss", draws=ep.Draws({"u": u}))
    assert len(found.draws) == 2500
    assert found.policy["a"] == pytest.approx(2 * u.mean() - found.draws["u"].mean(), abs=0.003)
    found = best(NOISY, "a=0..5", minimise="loss", draws=ep.Draws({"u": [1, 4, 99]}, [3, 1, 0]))
    assert found.policy["a"] == pytest.approx(1.75, abs=0.003)
    assert "the same 2 draws" in repr(found)


DEATHS = "time 0 to 1 ;; k = 1 ;; a = 0 ;; init X = 50 ;; X -> @ k * X ;; outcome left = final(X)"


def test_random_runs_share_their_random_numbers():
    options = {"solver": "gillespie", "samples": 256}
    found = best(DEATHS, "a=0..3", minimise="left + (a - 1)^2", **options)
    surface = found.to_pandas("surface")
    assert np.ptp(surface.objective - (surface.a - 1) ** 2) < 1e-9
    # The binomial's variance adds to the squared bias: the best n is near 20 e - (e - 1) / 2.
    found = best(DEATHS, "X=30..80", minimise="(left - 20)^2", **options)
    assert found.policy["init X"] in range(52, 56)
    again = best(DEATHS, "X=30..80", minimise="(left - 20)^2", threads=1, **options)
    assert again.to_pandas("goals").equals(found.to_pandas("goals"))


def test_walks_are_shared_and_follow_a_choice():
    text = "time 0 to 4 ;; s = 1 ;; w ~ random_walk(s) ;; init x = 0 ;; x' = 0 ;; "
    found = best(text + "outcome v = final(w)^2", "s=0.1..3", maximise="s", subject_to="v <= 16")
    surface = found.to_pandas("surface")
    ratios = surface["v <= 16"] / surface.s**2
    assert np.ptp(ratios) < 1e-6
    assert found.policy["s"] == pytest.approx(4 / np.sqrt(ratios[0]), abs=0.01)


def test_members_go_on_from_the_data_and_the_past_cannot_be_chosen():
    text = DEATHS.replace("to 1", "to 2") + " ;; observe X exactly ;; scenario act: k = a from 1"
    data = pd.DataFrame({"time": [0.5, 1], "X": [34, 24]})
    options = {"solver": "gillespie", "data": data, "samples": 256, "minimise": "a"}
    found = best(text, "a=0..3", scenario="act", subject_to="left <= 12", **options)
    assert found.policy["a"] == pytest.approx(np.log(2), abs=0.05)
    with pytest.raises(ep.InputError, match="would change the past"):
        best(text, "k=0.5..3", **options)


@pytest.mark.parametrize(
    ("choose", "options", "words"),
    [
        ("a=0..2", {}, "`a` is on the upper bound of its range, 2"),
        ("a=4..6", {}, "`a` is on the lower bound of its range, 4"),
        ("a=0..5", {"subject_to": "loss <= 0.5"}, "breaks `loss <= 0.5`"),
        (["a=0..5", "b=0..1"], {}, "`b` does not change the objective"),
        ("a=2.5..3.5", {"samples": 30, "sampler": "mc"}, "cannot be told from its neighbours"),
        ("a=0..5", {"minimise": "max(abs(a - 2), 1)"}, "is the same with a ="),
        ("a=0..5", {"minimise": "sqrt(a - 1) + loss"}, "has no value in some of their runs"),
        ("a=0..5", {"minimise": "first(x < a / 100)"}, "is not finite"),
        ("a=0..5", {"set": "x' = a * x^2", "samples": 16}, "the solver fails for them"),
    ],
)
def test_warnings(choose, options, words):
    assert said(best(NOISY, choose, **{"minimise": "loss", **options}).warnings, words)


def test_the_error_of_a_difference_is_paired():
    text = NOISY + " ;; common ~ normal(0, 1000)"
    found = best(text, "a=0..10", minimise="loss + common", sampler="mc")
    table = found.to_pandas("neighbours")
    exact = 2 * abs(table.a - found.policy["a"]) / 32
    assert list(table.se / exact) == pytest.approx([1, 1], abs=0.5)
    assert not found.warnings


@pytest.mark.parametrize(
    ("choose", "options", "words"),
    [
        (None, {}, "say what can be chosen"),
        ("a", {}, "NAME=LOW..HIGH"),
        ("a=2..1", {}, "must be above the first"),
        ("a=0..inf", {}, "must be above the first"),
        ("a=0..x", {}, "neither a number nor a date"),
        ("a=0..1 by 0", {}, "the step must be"),
        ("a=2020-01-01..2020-02-01", {}, "has no dates"),
        ("aa=0..1", {}, "no parameter `aa`"),
        ("c=0..1", {"set": "c = 2 * a"}, "follows from a formula"),
        (["a=0..1", "a=0..2"], {}, "twice"),
        ("a=0..1", {"maximise": "loss"}, "either --minimise or --maximise"),
        ("a=0..1", {"minimise": "los"}, r"--minimise.*\n    los\n    \^\^\^\n.*loss"),
        ("a=0..1", {"quantile": 90}, "from 0 to 1"),
        ("a=0..1", {"subject_to": "loss == 1"}, "takes an inequality"),
        ("a=0..1", {"subject_to": "loss <"}, "lacks an expression"),
        ("a=0..1", {"subject_to": "P(loss) < 1"}, "P takes a condition"),
        ("a=5..6", {"set": "require a < 2"}, "every policy"),
    ],
)
def test_refusals(choose, options, words):
    with pytest.raises(ep.InputError, match=words):
        best(NOISY, choose, **{"minimise": "loss", **options})


def test_the_command_saves_its_tables_and_plots(cli, folder):
    (folder / "m.plume").write_text(DATED.replace(";;", "\n") + "b = 1\n", encoding="utf-8")
    choose = "--choose", "day=2021-03-05..2021-04-08", "--choose", "b=0..1"
    goal = "--minimize", "miss + (b - 0.7)^2", "--subject-to", "b <= 0.5"
    code, out, err = cli(
        "optimise", "m.plume", *choose, *goal, "--scenario", "act", "--out", "o", "--format", "csv"
    )
    assert (code, out[:16]) == (0, "parameter,value,"), err
    assert {"optimise.png", "slices.png", "outcomes.csv"} <= {
        x.name for x in (folder / "o").iterdir()
    }
