"""Cost-effectiveness in `outcomes`, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import epiplume as ep
from epiplume.analysis.decisions.cost_effectiveness import CostEffectiveness

from helpers import model, said

BASE = """
time 0 to 1 ;; init x = 1 ;; x' = -x ;; c = 0 ;; e = 0 ;; common ~ normal(0, 50)
outcome cost = c + common ;; outcome effect = e + common ;; outcome deaths = 100 - e
"""
NORMAL = BASE + "u ~ normal(2, 0.5) ;; v ~ normal(100, 20) ;; scenario new: c = v; e = u"


def run(text, **options):
    return ep.outcomes(model(text), seed=1, **options)


def test_dominance_and_extended_dominance():
    points = {"a": (100, 1), "b": (150, 3), "c": (200, 2), "d": (450, 4), "f": (150, 3)}
    text = BASE + "\n".join(f"scenario {k}: c = {c}; e = {e}" for k, (c, e) in points.items())
    table = run(text, samples=64).to_pandas("icer").set_index("scenario")
    assert list(zip(table.index, table.status, table.versus, strict=True)) == [
        ("baseline", "efficient", ""),
        ("a", "extendedly dominated", "b"),
        ("b", "efficient", "baseline"),
        ("f", "tied", "b"),
        ("c", "dominated", "b"),
        ("d", "efficient", "b"),
    ]
    assert table.icer.dropna().to_dict() == pytest.approx({"b": 50, "d": 300})
    chances = run(text, samples=64, willingness=100).to_pandas("acceptability")
    assert list(chances.probability) == pytest.approx([0, 0, 0.5, 0, 0, 0.5])


@pytest.mark.parametrize("how", [{}, {"harm": "deaths", "variables": "cost"}])
def test_normal_net_benefits(how):
    prices = np.array([0, 30, 50, 80])
    found = run(NORMAL, willingness=prices, samples=20000, sampler="mc", **how)
    mean, sd = 2 * prices - 100, np.hypot(0.5 * prices, 20)
    new = found.to_pandas("acceptability").query("scenario == 'new'")
    assert np.all(abs(new.probability - stats.norm.cdf(mean / sd)) <= 4 * new.se + 1e-6)
    assert np.all(abs(new.net_benefit - mean) < 4 * sd / np.sqrt(20000))
    z, information = abs(mean) / sd, found.to_pandas("evpi")
    exact = sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    assert np.all(abs(information.evpi - exact) <= 4 * information.se + 1e-5)
    ratio = found.to_pandas("icer").iloc[1]
    assert ratio.icer == pytest.approx(50, abs=4 * ratio.se)
    assert ratio.se == pytest.approx(sd[2] / 2 / np.sqrt(20000), rel=0.03)
    assert not found.warnings


def test_weighted_draws():
    draws = ep.Draws({"u": [1, 3], "v": [100, 100], "common": [0, 0]}, [1, 3])
    found = run(NORMAL, draws=draws, willingness="50")
    assert found.to_pandas("icer").icer[1] == pytest.approx(40)
    assert list(found.to_pandas("acceptability").probability) == pytest.approx([0.25, 0.75])
    assert found.to_pandas("evpi").evpi[0] == pytest.approx(12.5)
    assert "choose new: it is best in 75% of runs" in repr(found)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), min_size=2, max_size=7))
def test_the_frontier_is_what_some_willingness_to_pay_chooses(points):
    costs, gains = np.array(points, float).T[..., None]
    names = list("abcdefg")[: len(points)]
    table = CostEffectiveness(names, costs, gains, "c", "e", False, None, None, None).ratios
    efficient = table.take(table["status"] == "efficient")
    for price in np.arange(0, 20, 0.1) + np.pi / 1000:
        k = int(np.sum(efficient["icer"][1:] < price))
        assert (
            price * efficient["effect"][k] - efficient["cost"][k] == (price * gains - costs).max()
        )


def test_the_main_table_is_unchanged_and_other_models_have_no_new_tables():
    plain = run(NORMAL.replace("outcome cost", "outcome price"), samples=64)
    assert plain.tables == ("outcomes", "runs")
    priced = run(NORMAL.replace("outcome cost", "outcome price"), samples=64, cost="price")
    assert priced.to_pandas().equals(plain.to_pandas())
    assert priced.to_pandas("evpi").willingness.max() == 100
    for kind in "plane", "acceptability", "evpi":
        assert ep.plot(priced, kind=kind).axes[0].lines


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"effect": "deaths"}, "give --harm deaths"),
        ({"set": "u ~ normal(0.01, 50)", "sampler": "mc", "samples": 70}, "cannot be trusted"),
        ({"set": "outcome effect = sqrt(e * (e - 2))"}, "is for the rest"),
        ({"set": "x -> @ x", "solver": "gillespie"}, "upper bound"),
    ],
)
def test_warnings(options, words):
    text = NORMAL.replace("x' = -x", "x -> @ x")
    assert said(run(text, **{"samples": 64, **options}).warnings, words)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"effect": "effect", "harm": "deaths"}, "not both"),
        ({"cost": "price"}, "no outcome `price`"),
        ({"effect": "cost"}, "both the cost and the effect"),
        ({"willingness": "-1,2"}, "from 0 up"),
        ({"willingness": "0..x"}, "takes numbers"),
        ({"willingness": 1, "scenario": "baseline"}, "compares scenarios"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ep.InputError, match=words):
        run(NORMAL, **options)
