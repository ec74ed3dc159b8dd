import numpy as np
import pytest

import epiplume as ep

from helpers import final, model, said


def test_against_a_closed_form():
    parsed = model("time 0 to 2 ;; init x = 2 ;; x' = -x")
    table = ep.compare(parsed, method="euler,rk4,adm,auto", step="0.1,0.05").to_pandas()
    assert list(table)[:7] == ["method", "step", "samples", "time", "variable", "value", "error"]
    end = table[table.time == 2]
    assert end.method.tolist() == ["euler", "euler", "rk4", "rk4", "adm", "auto"]
    euler, errors = end.iloc[0], 2 * (np.exp([0, -1, -2]) - 0.9 ** np.array([0, 10, 20]))
    found = euler[["error", "relative_error", "mse", "growth", "growth_per_time", "steps"]].tolist()
    growth = 1 - 0.9**20
    expected = [errors[2], errors[2] / 2 * np.exp(2), np.mean(errors**2), growth, growth / 2, 20]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    np.testing.assert_allclose(end.order[:4], [1, 1, 4, 4], atol=0.1)
    assert end.value.iloc[4] == pytest.approx(2 * (1 - 2 + 2 - 8 / 6))


def test_presets_are_forecasts_and_data_are_the_reference():
    data = {"year": [2009], "a": [0.5049], "c": [0.1240]}
    table = ep.compare("smoking", method="mmcrk", samples="100,200", data=data, seed=3).to_pandas()
    mean = final(ep.forecast("smoking", method="mmcrk", samples=200, at=2009, seed=3))[[0, 2]]
    assert table.samples.tolist() == [100, 100, 200, 200]
    np.testing.assert_allclose(table.error[2:], abs(mean - [0.5049, 0.1240]))


def test_a_method_that_fails_does_not_stop_the_others():
    result = ep.compare(
        model("time 0 to 400 ;; init x = 1 ;; x' = -100*x"), method="rk4,backward-euler"
    )
    assert said(result.warnings, "rk4 h=1 fails")
    assert final(result, "error")[1] < 1e-12
