import numpy as np
import pytest
from scipy.optimize import brentq

import epiplume as ep

from helpers import SIR, final, last, model, said

RISE = "time 0 to 10 ;; k ~ uniform(0.5, 1.5) ;; init x = 0 ;; f: -> x @ exp(-k * t) ;; x -> @ k * x ;; "


def test_the_peak_of_sir_counts_from_daily_output():
    table = ep.outcomes("sir-counts", samples=1).to_pandas()
    np.testing.assert_allclose(table["mean"], [402.9802, 11.383], atol=1e-3, rtol=0)


@pytest.mark.parametrize("options", [{}, {"solver": "rk4", "step": 0.01}, {"solver": "rk78"}])
@pytest.mark.parametrize(
    ("outcome", "exact"),
    [
        ("max(x)", lambda k: 1 / (k * np.e)),
        ("argmax(x)", lambda k: 1 / k),
        ("min(-x) + argmin(-x)", lambda k: (1 - 1 / np.e) / k),
        ("final(x)", lambda k: 10 * np.exp(-10 * k)),
        ("at(x, 2.5 * k)", lambda k: 2.5 * k * np.exp(-2.5 * k * k)),
        ("at(x * t, argmax(x))", lambda k: 1 / (k * k * np.e)),
        ("first(x > max(x) / 2)", lambda k: brentq(lambda u: u * np.exp(1 - u) - 0.5, 0, 1) / k),
        ("cumulative(f) * k", lambda k: 1 - np.exp(-10 * k)),
        ("max(incidence(f, 2))", lambda k: (1 - np.exp(-2 * k)) / k),
        ("first(t >= 0) + argmax(t)", lambda k: 10 + 0 * k),
    ],
)
def test_each_run_against_its_closed_form(outcome, exact, options):
    result = ep.outcomes(model(f"{RISE} outcome y = {outcome}"), samples=40, seed=1, **options)
    flat = "arg" in outcome  # the time of a flat peak is less sharply known than its height
    np.testing.assert_allclose(
        result.values["baseline", "y"], exact(result.draws["k"]), atol=1e-4 if flat else 2e-6
    )


def test_a_peak_at_a_jump():
    text = "time 0 to 10 ;; s ~ uniform(2, 8) ;; init x = 0 ;; x' = 1 ;; at s: x = -9 ;; outcome y = max(x)"
    result = ep.outcomes(model(text), samples=40, seed=1)
    np.testing.assert_allclose(result.values["baseline", "y"], result.draws["s"], atol=1e-6)


def test_probabilities_and_crossings_that_never_happen():
    text = (
        RISE + "outcome top = max(x) ;; outcome high = top > 0.5 ;; outcome when = first(x > 0.5)"
    )
    result = ep.outcomes(model(text), sampler="mc", seed=1)
    table, chance = result.to_pandas().set_index("outcome"), 2 / np.e - 0.5
    assert table.se["high"] == pytest.approx(np.sqrt(chance * (1 - chance) / 4096), rel=0.05)
    assert abs(table["mean"]["high"] - chance) < 3.5 * table.se["high"]
    assert table.never["when"] == pytest.approx(1 - table["mean"]["high"], abs=1e-3)
    assert said(result.notes, "`when` never happens in")


def test_each_run_peaks_though_the_median_curve_does_not():
    parsed = model(
        "time 0 to 300 ;; s ~ uniform(0, 200) ;; init S = 1 ;; init I = 0 ;; at s: I = 0.001 ;; "
        "S -> I @ 0.5*S*I ;; I -> @ 0.2*I ;; outcome peak = max(I)"
    )
    peaks = ep.outcomes(parsed, samples=500, seed=1).values["baseline", "peak"]
    np.testing.assert_allclose(peaks, 1.001 - 0.4 * (1 + np.log(2.5)), atol=1e-6)
    assert ep.forecast(parsed, variables="I", seed=1).to_pandas()["q0.5"].max() < 0.01


@pytest.mark.parametrize(
    "change", ["beta = 1 * beta from 20.5 to 40", "gamma = gamma", "S = S + 0 from 3"]
)
def test_a_scenario_of_zero_effect_averts_exactly_nothing(change):
    lines = f"scenario idle: {change}\noutcome cases = cumulative(infection)\noutcome peak = max(I)"
    result = ep.outcomes(ep.parse(SIR + lines), samples=300, seed=1)
    for name in "cases (difference)", "cases (share averted)", "peak (difference)":
        assert not result.values["idle", name].any()


@pytest.mark.parametrize(
    ("scenario", "by_hand"),
    [
        ("b = 2 * b", ["b = 2"]),
        ("b = 2 * b; g = b / 4", ["b = 2", "g = 0.25"]),
        ("g = 0 from 1 to 2", ["g = if(t >= 1 and t < 2, 0, 0.5)"]),
        ("g = 0; c = 5 from 1", ["g = if(t < 1, 0.5, 0)", "c = if(t < 1, 2 * b, 5)"]),
        ("g = 0 to 1; g = 3 from 2", ["g = if(t < 1, 0, if(t < 2, 0.5, 3))"]),
        ("c = c + 1; b = 3", ["b = 3", "c = 3"]),
        ("x = 2 * x", ["init x = 2"]),
        ("init x = 4; b = 0", ["init x = 4", "b = 0"]),
        ("x = x / 2 from 1", ["at 1: x = x / 2"]),
    ],
)
def test_scenarios_equal_the_model_changed_by_hand(scenario, by_hand):
    base = model(
        "time 0 to 3 ;; b = 1 ;; g = 0.5 ;; c = 2 * b ;; init x = b ;; init y = 9 - x ;; -> x @ c ;; x -> y @ g * x"
    )
    found = ep.solve(base, set=f"scenario s: {scenario}", scenario="s")
    np.testing.assert_allclose(last(found), last(ep.solve(base, set=by_hand)), rtol=1e-8)


def test_scenarios_share_weighted_draws():
    parsed = model("time 0 to 1 ;; a ~ uniform(0, 9) ;; outcome y = a ;; scenario half: a = a / 2")
    draws = ep.Draws({"a": [2, 4]}, [0.75, 0.25])
    assert ep.outcomes(parsed, draws=draws).to_pandas()["mean"].tolist() == [2.5, 1.25, -1.25, 0.5]
    assert final(ep.forecast(parsed, draws=draws, scenario="half", variables="a"))[0] == 1.25


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("outcome y = I", "final"),
        ("y = max(I)", "outcome"),
        ("outcome y = max(I)\nz = 2 * y", "known only after"),
        ("outcome y = z\noutcome z = y", "circle"),
        ("scenario s: betta = 0", "`beta`"),
        ("scenario baseline: beta = 0", "another name"),
        ("scenario s: I = 0 from 1 to 2", "Leave out"),
    ],
)
def test_faults_in_outcomes_and_scenarios(line, message):
    with pytest.raises(ep.InputError, match=message):
        ep.parse(SIR + line)


def test_failures_under_a_scenario_say_so():
    text = "time 0 to 2 ;; k = 1 ± 10% ;; init x = 1 ;; x' = -k * x^2 ;; outcome y = final(x)"
    with pytest.raises(ep.ComputationError, match=r"\(50%\) failed .* under a scenario") as error:
        ep.outcomes(model(f"{text} ;; scenario back: k = -k"), samples=64, seed=1)
    assert "in force" not in str(error.value)
