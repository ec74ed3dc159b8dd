import re
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiplume as ep
from epiplume.expr.evaluate import Formulas, bounds, evaluate
from epiplume.expr.graph import symbol

from helpers import model, said

DECAY = "time 0 to 3 ;; init x ~ fuzzy(0.5, 1, 1.5) ;; x' = -x"


def ends(result, **where):
    return result.to_xarray().sel(**where).to_dataarray("end").values


def test_the_recomputed_bounds_of_predator_prey():
    result = ep.fuzzy("predator-prey-fuzzy", alphas="0,0.5,1")
    np.testing.assert_allclose(
        ends(result, time=15, alpha=0).T,
        [[0.21102, 0.32576], [0.13964, 0.17793]],
        atol=6e-6,
        rtol=0,
    )
    cuts = result.to_xarray()
    assert (cuts.lower.diff("alpha") >= 0).all()
    assert (cuts.upper.diff("alpha") <= 0).all()
    np.testing.assert_allclose(
        cuts.lower.sel(alpha=1, variable="X"), ep.solve("predator-prey-fuzzy")["X"], atol=1e-7
    )
    assert said(result.notes, "found by search")


def test_an_extreme_inside_the_box():
    result = ep.fuzzy(
        model("time 0 to 1 ;; a ~ fuzzy(0, 0.3, 1) ;; init x = 0 ;; x' = a*(1 - a)"), alphas=0
    )
    np.testing.assert_allclose(ends(result, time=1).ravel(), [0, 0.25], atol=1e-10)


def test_the_width_shrinks_where_interval_arithmetic_makes_it_grow():
    t = np.arange(4)
    lower, upper = ends(ep.fuzzy(model(DECAY)), variable="x", alpha=0)
    np.testing.assert_allclose(upper - lower, np.exp(-t), rtol=1e-7)
    crude = ep.fuzzy(model(DECAY), method="interval", step=0.01, alphas=0)
    np.testing.assert_allclose(crude.to_pandas().overestimation, np.exp(2 * t), rtol=1e-6)
    assert said(crude.warnings, "overestimates")


def test_ten_inputs_with_a_peak_inside():
    laws = "".join(f"a{i} ~ fuzzy(0, 0.5, 1) ;; " for i in range(10))
    bowl = " + ".join(f"(a{i} + 0.3 * a{(i + 1) % 10} - {0.2 + 0.07 * i})^2" for i in range(10))
    result = ep.fuzzy(model(f"time 0 to 1 ;; {laws} y = {bowl}"), alphas=0, at=1)
    corners = np.indices([2] * 10).reshape(10, -1).T
    greatest = (
        ((corners + 0.3 * np.roll(corners, -1, 1) - 0.2 - 0.07 * np.arange(10)) ** 2)
        .sum(axis=1)
        .max()
    )
    np.testing.assert_allclose(ends(result).ravel(), [0, greatest], atol=1e-8)


def test_linked_inputs_stay_linked_and_the_width_rises_and_falls():
    result = ep.fuzzy("sir-random-fuzzy", set="all = S + I + R")
    np.testing.assert_allclose(ends(result, variable="all"), 1, atol=1e-12)
    width = np.subtract(*ends(result, variable="I", alpha=0)[::-1])
    assert width.max() > 3 * width[0] > 30 * width[-1]


def test_shapes_centroids_and_mixed_models():
    parsed = model(
        "time 0 to 1 ;; a ~ fuzzy(0, 1, 2, 6) ;; b ~ fuzzy_gaussian(3, 2) ;; c ~ uniform(0, 1) ;; outcome y = a + c"
    )
    result = ep.fuzzy(parsed, variables="a,b,y", alphas=[0, np.exp(-0.5), 1], at=1)
    table = result.to_pandas()
    np.testing.assert_allclose(
        table[["lower", "upper"]].iloc[[2, 4, 6]], [[1, 2], [1, 5], [0.5, 6.5]]
    )
    assert table.defuzzified[0] == pytest.approx(17 / 7)
    assert said(result.notes, "random", "nominal", ": c")
    assert said(ep.forecast(parsed, seed=1).notes, "fuzzy", "nominal", "a, b")


FORMS = [
    "x * y - x",
    "x / y",
    "x^2 - y^3 + x^-2",
    "sin(3*x) * cos(x*y)",
    "abs(x) + min(x, y)",
    "exp(-x^2)",
]
FORMS += [
    "if(x > y or not y < 1, x, -y)",
    "sqrt(abs(x))^y",
    "mod(x, 1.5) + floor(y)",
    "(x == 1) + tanh(x)",
]


@given(
    st.sampled_from(FORMS),
    st.lists(st.floats(-4, 4).map(lambda x: round(x, 2) + 0.003), min_size=4, max_size=4),
)
def test_interval_bounds_hold_every_value(text, numbers):
    expression = model(f"x = 1 ;; y = 1 ;; z = {text}").definitions["z"].value
    ranges = {symbol(x): (symbol(f"{x}0"), symbol(f"{x}1")) for x in "xy"}
    sides = [*sorted(numbers[:2]), *sorted(numbers[2:])]
    low, high = Formulas(bounds([expression], ranges)[0])(
        dict(zip(["x0", "x1", "y0", "y1"], sides, strict=True))
    )
    values = evaluate(
        expression, {"x": np.linspace(*sides[:2], 31), "y": np.linspace(*sides[2:], 29)[:, None]}
    )
    slack = 1e-9 * (1 + abs(values))
    assert not np.any((values < low - slack) | (values > high + slack))


def test_a_fuzzy_number_that_depends_on_another():
    parsed = model(
        "time 0 to 1 ;; a ~ fuzzy(1, 2, 3) ;; b ~ fuzzy(0.9 * a, a, 1.1 * a) ;; z = b + 0 * t"
    )
    table = ep.fuzzy(parsed, at=1, variables="z", alphas=[0, 0.5]).to_pandas()
    np.testing.assert_allclose(table[["lower", "upper"]], [[0.9, 3.3], [1.5 * 0.95, 2.5 * 1.05]])
    with pytest.raises(ep.InputError, match="independent"):
        ep.fuzzy(parsed, method="interval")


@pytest.mark.parametrize(
    ("value", "constraint", "greatest"),
    [
        ("27 * a * b * c", "a + b + c <= 1", 1),
        ("a + 2 * b", "a^2 + b^2 + c^2 <= 1", 5**0.5),
        ("3 * a + b * c", "a + b + c <= 2", 3.25),
    ],
)
def test_an_extreme_that_lies_on_a_constraint(value, constraint, greatest):
    numbers = "".join(f"{x} ~ fuzzy(0, 0.3, 1) ;; " for x in "abc")
    parsed = model(f"time 0 to 1 ;; {numbers} require {constraint} ;; z = {value}")
    assert ep.fuzzy(parsed, at=1, variables="z", alphas=0).to_pandas().upper[0] == pytest.approx(
        greatest, rel=1e-5
    )


def runs(result):
    return int(re.search(r"in ([\d,]+) runs", " ".join(result.notes))[1].replace(",", ""))


@pytest.mark.parametrize("precision", [1e-3, 1e-6])
def test_the_search_stops_at_the_precision_that_is_asked_for(precision):
    laws = "".join(f"a{i} ~ fuzzy(0, 0.5, 1) ;; " for i in range(5))
    bowl = " + ".join(f"(a{i} + 0.3 * a{(i + 1) % 5} - {0.2 + 0.1 * i})^2" for i in range(5))
    run = partial(ep.fuzzy, model(f"time 0 to 1 ;; {laws} y = {bowl}"), alphas=0, at=1, samples=50)
    rough = run(precision=precision)
    assert 0 <= ends(rough).min() < precision  # the bottom of the bowl is 0
    assert runs(rough) < runs(run())


def test_a_precision_must_be_above_0():
    with pytest.raises(ep.InputError, match="--precision must be above 0"):
        ep.fuzzy(model(DECAY), precision=0)
