import math

import numpy as np
import pytest

import epiplume as ep

from helpers import last, model, said


def test_the_series_of_smoking():
    expected = [0.5045, -0.0019993206, 0.00011026408, -3.6817028e-6]
    np.testing.assert_allclose(ep.series("smoking").coefficients["a"], expected, rtol=3e-8)
    third = ep.series("smoking", method="vim", order=3)
    assert len(third.coefficients["a"]) == 8
    np.testing.assert_allclose(third.coefficients["a"][:5], [*expected, 1.7377489e-8], rtol=3e-8)
    values = list(third(2022).values())
    np.testing.assert_allclose(values, [0.48643685, 0.14627350, 0.12457661, 0.24271304], atol=1e-8)


def test_the_published_vim_of_alcohol():
    table = ep.series("alcohol", method="vim", at=2007).to_pandas("values")
    np.testing.assert_allclose(
        table.iloc[0, 1:], [0.36305586, 0.58566309, 0.05128105], atol=1e-8, rtol=0
    )


@pytest.mark.parametrize("method", ["adm", "vim"])
@pytest.mark.parametrize(
    "rate",
    [
        "exp(-x) + sin(t)",
        "sqrt(x) * cos(x)",
        "log(1 + x) / (2 + t)",
        "tanh(-x) + x^-2",
        "x^t + log10(x)",
        "if(2 > 1, x, 0)",
    ],
)
def test_any_smooth_model_agrees_with_the_solver(rate, method):
    parsed = model(f"time 1 to 1.1 every 0.1 ;; init x = 1.5 ;; x' = {rate}")
    found = ep.series(parsed, method=method, order=12)
    assert found(1.1)["x"] == pytest.approx(last(ep.solve(parsed, rtol=1e-12))[0], rel=1e-10)


def test_the_range_and_the_texts():
    found = ep.series(
        model("time 0 to 50 ;; init beta = 1 ;; beta' = beta"), order=2, tolerance=1e-3
    )
    t = found.valid_until
    assert 1 - (1 + t + t * t / 2) / math.exp(t) == pytest.approx(1e-3, rel=0.04)
    row = found.to_pandas("polynomials").iloc[0]
    assert (row.text, row.latex) == (
        "beta = 1 + 1*t + 0.5*t^2",
        r"\beta(t) = 1 + 1\,t + 0.5\,t^{2}",
    )


def test_degree_doubling_is_cut_off():
    found = ep.series(model("time 0 to 0.5 ;; init x = 1 ;; x' = x^2"), method="vim", order=40)
    assert said(found.notes, "Powers above 127")
    np.testing.assert_allclose(found.coefficients["x"][:41], 1)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("x' = abs(x)", "abs"),
        ("x' = if(t > 1, 1, 0)", "t > 1"),
        ("at 1: x = 2", "event"),
        ("x' = sqrt(x)", "root"),
    ],
)
def test_a_model_that_is_not_smooth_is_refused(line, reason):
    with pytest.raises(ep.InputError, match=reason):
        ep.series(model(f"time 0 to 2 ;; init x = 0 ;; {line}"))
