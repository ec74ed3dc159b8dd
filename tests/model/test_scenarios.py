"""A change reaches all that depends on it, or the user is told that it did not."""

import numpy as np
import pytest
from scipy import stats

import epiplume as ep

from helpers import final, model, said

CLOCK = "time 0 to 10 ;; m = 2 ;; init x = 0 ;; x' = a ;; outcome y = final(x) ;; "


@pytest.mark.parametrize(
    ("prior", "theirs"),
    [
        ("= m ± 10%", lambda m: stats.uniform(0.9 * m, 0.2 * m)),
        ("~ gamma(shape = m, rate = 1)", stats.gamma),
        (
            "~ normal(half, 1, lower = 0) ;; half = m / 2",
            lambda m: stats.truncnorm(-m / 2, np.inf, m / 2),
        ),
        ("~ beta(m, 3)", lambda m: stats.beta(m, 3)),
    ],
)
def test_a_scenario_moves_a_prior_and_keeps_each_draw_in_its_place(prior, theirs):
    lines = f"a {prior} ;; scenario all: m = 5 ;; scenario part: m = 5 from 4 to 7; m *= 2 from 6"
    result = ep.outcomes(model(CLOCK + lines), samples=32, seed=1)
    a = {m: theirs(m).ppf(theirs(2).cdf(result.draws["a"])) for m in (2, 4, 5, 10)}
    np.testing.assert_allclose(result.values["all", "y"], 10 * a[5], rtol=1e-7)
    np.testing.assert_allclose(
        result.values["part", "y"], 4 * a[2] + 2 * a[5] + a[10] + 3 * a[4], rtol=1e-7
    )


def test_a_scenario_reaches_through_a_chain_of_priors_to_an_initial_value():
    text = "time 0 to 1 ;; N = 1000 ;; a ~ normal(N, 1) ;; init I = a / 10 ± 10% ;; outcome y = at(I, 0)"
    result = ep.outcomes(model(f"{text} ;; scenario s: N = 3000"), samples=16, seed=1)
    draws = result.draws
    np.testing.assert_allclose(
        result.values["s", "y"], draws["init I"] * (draws["a"] + 2000) / draws["a"]
    )


def test_a_scenario_moves_a_fuzzy_number():
    parsed = model(CLOCK + "a ~ fuzzy(m - 1, m, 2 * m) ;; scenario s: m = 5")
    table = ep.fuzzy(parsed, scenario="s", variables="y", alphas=[0, 0.5]).to_pandas()
    np.testing.assert_allclose(table[["lower", "upper"]], [[40, 100], [45, 75]])


def test_a_drawn_initial_value_stays_under_a_scenario():
    text = "time 0 to 1 ;; N = 1000 ;; init I = N / 100 ;; init S = N - I ;; outcome i = at(I, 0) ;; outcome s = at(S, 0)"
    result = ep.outcomes(
        model(f"{text} ;; scenario big: N = 2000"), draws={"init I": [500, 600]}, seed=1
    )
    assert result.to_pandas()["mean"][[0, 1, 2, 5]].tolist() == [550, 450, 550, 1450]


def test_a_matrix_in_a_scenario_is_the_whole_matrix():
    text = "time 0 to 1 ;; index g = a, b ;; C[g, g] = [[1, 2], [3, 4]] ;; outcome y = sum(C)"
    result = ep.outcomes(
        model(f"{text} ;; scenario s: C[g, g] = 0.5 * C[g, g] ;; scenario u: C[g, g] *= 3")
    )
    assert [result.values[x, "y"][0] for x in result.scenarios] == [10, 5, 30]


def test_overlapping_measures_are_warned_of_and_factors_compound():
    lines = "a = 1 ;; scenario last: a = 0.6 from 0 to 6; a = 0.4 from 4 ;; scenario both: a *= 0.6 from 0 to 6; a *= 0.4 from 4"
    result = ep.outcomes(model(CLOCK + lines))
    assert [result.values[x, "y"][0] for x in ("last", "both")] == pytest.approx(
        [4.8, 2.4 + 0.48 + 1.6]
    )
    assert [("`last` overlap" in x, "*=" in x) for x in result.warnings] == [(True, True)]


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        ("s ~ uniform(-10, 10) ;; at s: x = 1", "before the start in 50% of draws"),
        ("at -1: x = 1", "before the start, and"),
        ("at 11: x = 1", "after the end"),
        ("scenario s: x = 5 from -1", "`x` in `s` falls before the start"),
        ("scenario s: a = 5 from 20", "`a` in `s` falls after the end"),
        ("scenario s: a = 5 from 5 to 2", "ends before it begins"),
        ("scenario s: m = 5", "`s` changes no outcome"),
    ],
)
def test_what_has_no_effect_is_warned_of(lines, warning):
    assert said(ep.outcomes(model(f"{CLOCK} a = 1 ;; {lines}"), seed=1).warnings, warning)


@pytest.mark.parametrize("run", [ep.solve, ep.forecast, ep.sensitivity, ep.distribution])
def test_every_command_says_if_its_scenario_changes_nothing(run):
    parsed = model(
        CLOCK + "a = 1 ± 10% ;; at 8: x = 0 ;; scenario idle: m = 5 ;; scenario real: a = 2"
    )
    assert said(
        run(parsed, scenario="idle", variables="x", at=5, seed=1).warnings, "changes nothing"
    )
    assert not run(parsed, scenario="real", variables="x", until=5, at=5, seed=1).warnings


def test_the_order_of_the_file_draws_and_set():
    parsed, draws = model(CLOCK + "a ~ uniform(0, 9) ;; scenario s: a = a + 1"), {"a": [3, 5]}

    def run(**options):
        result = ep.forecast(parsed, draws=draws, variables="x", seed=1, **options)
        return round(final(result)[0], 6), result.warnings

    assert run() == (40, ())
    assert run(scenario="s") == (50, ())
    for options, value, warning in [
        ({"set": "a = 1"}, 10, "--set fixes a"),
        ({"set": "a = 1", "scenario": "s"}, 20, "--set fixes a"),
        ({"set": "a ~ uniform(0, 1)"}, 40, "distribution in --set has no effect"),
        ({"set": ["a = 1", "a = 2"]}, 20, "`a = 1` has no effect"),
    ]:
        found, warnings = run(**options)
        assert (found, said(warnings, warning)) == (value, True)


def test_a_prior_in_set_that_the_draws_were_fitted_with_is_not_warned_of():
    parsed, prior = model(CLOCK + "a = 1 ;; observe x"), "a ~ uniform(0, 9)"
    found = ep.bootstrap(
        parsed, set=prior, data={"t": [1, 2, 3, 4], "x": [2.1, 3.9, 6.2, 7.9]}, samples=20, seed=1
    )
    assert not ep.forecast(parsed, set=prior, draws=found, seed=1).warnings


def test_inputs_that_the_draws_lack_are_warned_of_or_drawn():
    parsed = model(CLOCK + "b ~ uniform(0, 9) ;; a ~ normal(b, 1) ;; require a > b")
    options = {"draws": {"b": [100.0]}, "variables": "x", "seed": 1}
    assert said(
        ep.forecast(parsed, **options).warnings, "held at the nominal value: a", "--draw-missing"
    )
    result = ep.forecast(parsed, draw_missing=True, samples=4000, **options)
    assert stats.kstest(result.draws["a"], stats.halfnorm(100).cdf).pvalue > 0.01
    assert not result.warnings


def test_a_sweep_holds_the_other_inputs_among_the_draws():
    parsed = model("time 0 to 1 ;; a ~ uniform(0, 99) ;; b ~ uniform(0, 99) ;; outcome y = a + b")
    table = ep.sensitivity(
        parsed, method="sweep", draws={"a": [1, 2, 3], "b": [10, 20, 30]}
    ).to_pandas()
    assert table["mean"].tolist() == [22, 22, 22]


@pytest.mark.parametrize("time", ["time 0 to 365", ""])
@pytest.mark.parametrize("until", [0.5, 2000, 3650])
def test_the_end_does_not_change_the_window_of_incidence(time, until):
    parsed = model(
        f"{time} ;; init x = 0 ;; f: -> x @ 10 ;; c = incidence(f) ;; outcome y = max(c)"
    )
    assert ep.solve(parsed, at=100, until=until)["c"] == pytest.approx(10)
    assert ep.outcomes(parsed, until=until).values["baseline", "y"][0] == pytest.approx(
        10 * min(until, 1)
    )


def test_a_calendar_month_is_the_window_of_incidence():
    parsed = model(
        "time 2023-12-31 to 2024-04-30 every 1 month ;; init x = 0 ;; f: -> x @ 1 ;; c = incidence(f) ;; outcome y = final(c)"
    )
    table = ep.solve(parsed).to_pandas()
    assert table.date.tolist() == [
        "2023-12-31",
        "2024-01-31",
        "2024-02-29",
        "2024-03-31",
        "2024-04-30",
    ]
    np.testing.assert_allclose(table.c, [0, 31, 29, 31, 30])
    assert ep.outcomes(parsed).values["baseline", "y"][0] == pytest.approx(30)
