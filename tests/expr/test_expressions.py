"""The compiled kernel against NumPy, and derivatives against differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from epiplume.expr.autodiff import derivative, jacobian
from epiplume.expr.evaluate import bounds, evaluate
from epiplume.expr.graph import ONE, node, number, symbol
from epiplume.expr.operations import OPERATIONS
from epiplume.io.sbml.mathml import to_mathml

from helpers import model, simulate

leaves = st.sampled_from(["x", "y", "x", "y", "a", "b", "0.5", "2", "3", "-1.25"])


def _grow(inner):
    binary = st.sampled_from(
        [
            *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "<", ">=", "and", "or")),
            *("min({}, {})", "max({}, {})", "abs({})^tanh({})", "mod({}, 1.7 + cos({}))"),
        ]
    )
    unary = st.sampled_from(
        [
            *(f"{name}({{}})" for name in ("exp", "log", "log10", "sqrt", "abs", "sin", "cos")),
            *("tanh({})", "floor({})", "(-{})", "({})^2", "({})^-3", "(not {})"),
        ]
    )
    return (
        st.builds(str.format, binary, inner, inner)
        | st.builds(str.format, unary, inner)
        | st.builds("if({} > 0, {}, {})".format, inner, inner, inner)
    )


def compiled(text, x, y=1.0, a=1.0):
    """One Euler step of length 1 from 0 gives the rate itself."""
    parsed = model(
        f"time 0 to 1 ;; a = 1 ;; b = 0.7 ;; init x = 0 ;; init y = 0 ;; init z = 0 ;; z' = {text}"
    )
    x, y, a = np.broadcast_arrays(x, y, a)
    run = simulate(parsed, {"init x": x, "init y": y, "a": a}, keep=["z"], solver="euler")
    values = {"x": x, "y": y, "a": a, "b": 0.7}
    return run.values[0, -1], np.broadcast_to(evaluate(parsed.equations["z"].rate, values), x.shape)


@settings(max_examples=150)
@given(st.recursive(leaves, _grow, max_leaves=12))
def test_random_expressions_agree_with_numpy(text):
    x, y, a = np.random.default_rng(1).uniform(-2, 3, (3, 37))
    ours, theirs = compiled(text, x, y, a)
    # Where rounding alone changes the value, as at a jump, no two evaluations need agree.
    shaken = compiled(text, x * (1 + 1e-13), y * (1 - 2e-13), a * (1 + 3e-13))[1]
    steady = np.isclose(theirs, shaken, rtol=1e-9, atol=1e-11) & np.isfinite(theirs)
    np.testing.assert_allclose(ours[steady], theirs[steady], rtol=1e-9, atol=1e-11)
    assert np.isnan(ours[np.isnan(theirs)]).all()


@pytest.mark.parametrize(
    ("text", "x"),
    [
        ("exp(x)", np.linspace(-705, 709.7, 20_001)),
        (
            "log(x)",
            np.concatenate([np.geomspace(1e-300, 1e300, 10_001), np.linspace(0.5, 2, 9999)]),
        ),
        ("sin(x)", np.concatenate([np.linspace(-50, 50, 9999), np.geomspace(1e-200, 1e20, 9999)])),
        ("cos(x)", np.concatenate([np.linspace(-50, 50, 9999), np.geomspace(1e-200, 1e20, 9999)])),
        ("tanh(x)", np.concatenate([np.linspace(-30, 30, 9999), np.geomspace(1e-200, 1e3, 9999)])),
        ("x^0.7", np.linspace(0, 30, 9999)),
    ],
)
def test_vector_functions_are_accurate_to_a_few_last_digits(text, x):
    np.testing.assert_allclose(*compiled(text, x), rtol=2e-15)


def test_powers_at_their_edges():
    x, y = (grid.ravel() for grid in np.meshgrid([-2, -1, 0, 1, 2.0], [-3, -0.5, 0, 1, 2, 2.5]))
    ours, theirs = compiled("x^y", x, y)
    np.testing.assert_allclose(ours, np.where(np.isfinite(theirs), theirs, np.nan), rtol=1e-15)


def test_nan_stays_visible():
    for text in ("max(sqrt(x), 0)", "min(0, log(x))", "0 * sqrt(x)", "exp(sqrt(x))", "sqrt(x)^y"):
        assert np.isnan(compiled(text, np.array([-1.0]), 0.5)[0]).all(), text


@pytest.mark.parametrize(
    "text",
    [
        "x * y / (x + y)",
        "x^y + y^3 - x^2",
        "exp(-x) * log(y) + log10(x) * sqrt(x * y)",
        "sin(x) * cos(x * y) + tanh(x - y)",
        "abs(x - y) + min(x, y) * max(x^2, y) + if(x > y, x^2, -x) + mod(3 * x, y) + floor(x)",
    ],
)
def test_derivatives_against_differences(text):
    expression = model(f"x = 1 ;; y = 1 ;; z = {text}").definitions["z"].value
    point = dict(zip("xy", np.random.default_rng(2).uniform(0.5, 3, (2, 20)), strict=True))
    both = jacobian([expression], [symbol("x"), symbol("y")])
    for j, name in enumerate("xy"):
        up, down = (evaluate(expression, {**point, name: point[name] + h}) for h in (1e-6, -1e-6))
        for slope in derivative([expression], {symbol(name): ONE})[0], both[0, j]:
            np.testing.assert_allclose(evaluate(slope, point), (up - down) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("name", [name for name, row in OPERATIONS.items() if row.arguments == "x"])
def test_the_columns_of_a_function_agree(name):
    row, x, text = OPERATIONS[name], np.linspace(0.31, 2.87, 9), f"{name}(x)"
    np.testing.assert_allclose(*compiled(text, x), rtol=1e-14)
    call, value = node(name, symbol("x")), row.value(x)
    slope = evaluate(derivative([call], {symbol("x"): ONE})[0], {"x": x})
    np.testing.assert_allclose(slope, (row.value(x + 1e-6) - row.value(x - 1e-6)) / 2e-6, atol=1e-7)
    ends = bounds([call], {symbol("x"): (number(x[0]), number(x[-1]))})[0]
    assert evaluate(ends[0], {}) <= value.min() <= value.max() <= evaluate(ends[1], {})
    if row.series:
        assert row.series(np.array([x[0], 1, 0]))[:2] == pytest.approx([value[0], slope[0]])
    assert "<" + row.mathml in to_mathml(call, str)[0]


def test_an_unknown_operation_is_an_error_and_not_0():
    unknown, x = node("mystery", symbol("x")), symbol("x")
    for use in (
        lambda: evaluate(unknown, {"x": 1.0}),
        lambda: derivative([unknown], {x: ONE}),
        lambda: jacobian([unknown], [x]),
        lambda: bounds([unknown], {x: (ONE, number(2))}),
    ):
        with pytest.raises(NotImplementedError, match="mystery"):
            use()
