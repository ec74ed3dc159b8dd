"""Peaks and crossings between the output times."""

import numpy as np
import pytest

import epiplume as ep
from epiplume.engine.simulate import Simulator

from helpers import model, said


def values(text, name="y", **options):
    return ep.outcomes(model(text), seed=1, **options).values["baseline", name]


@pytest.mark.parametrize("solver", ["auto", "rosenbrock", "rk78", "rkf45"])
def test_a_peak_that_is_a_ten_thousandth_of_the_run(solver):
    text = "time 0 to 50 ;; init S = 1 ;; init I = 1e-6 ;; S -> I @ 1200 * S * I ;; I -> @ 73 * I ;; outcome y = max(I)"
    r0 = 1200 / 73
    assert values(text, solver=solver)[0] == pytest.approx(
        1 + 1e-6 - (1 + np.log(r0)) / r0, rel=1e-5
    )


def test_a_crossing_that_lasts_a_moment():
    text = (
        "time 0 to 1000 ;; init x = 0 ;; x' = 2 * (400 - t) ;; outcome y = first(x > 400^2 - 1e-4)"
    )
    assert values(text)[0] == pytest.approx(399.99, abs=1e-5)


def test_every_jump_of_a_stochastic_path_counts():
    """The gambler's ruin: from 1 to 5 before 0."""
    text = "time 0 to 3650 ;; init I = 1 ;; -> I @ 0.8 * I ;; I -> @ I ;; outcome y = max(I) >= 5 ;; outcome z = first(I >= 5) < 1e9"
    result = ep.outcomes(model(text), solver="gillespie", samples=100_000, seed=1)
    chance = (1 - 1.25) / (1 - 1.25**5)
    assert np.array_equal(result.values["baseline", "y"], result.values["baseline", "z"])
    assert result.values["baseline", "y"].mean() == pytest.approx(
        chance, abs=3.5 * np.sqrt(chance / 1e5)
    )


def test_a_window_with_more_events_than_the_history_first_has_room_for():
    text = "time 0 to 2 ;; init x = 0 ;; f: -> x @ 3000 ;; outcome y = at(incidence(f), 2) + at(x, 1) - final(x)"
    assert not values(text, solver="gillespie", samples=20).any()


def test_an_outcome_that_uses_another_follows_the_same_random_path():
    text = "time 0 to 9 ;; init x = 5 ;; -> x @ 3 ;; x -> @ 0.5 * x ;; outcome y = first(x >= max(x)) - argmax(x)"
    assert not values(text, solver="gillespie", samples=100).any()


def test_a_model_with_no_states():
    assert values("time 0 to 6 ;; outcome y = argmax(sin(t)) + at(t, 7 - 2)")[0] == pytest.approx(
        np.pi / 2 + 5
    )
    assert np.isnan(values("time 0 to 6 ;; outcome y = at(t, 7)")[0])


def test_members_that_are_all_alike_are_solved_once(monkeypatch):
    sizes, solve = [], Simulator._chunk
    monkeypatch.setattr(
        Simulator,
        "_chunk",
        lambda self, draws, careful: sizes.append(len(draws)) or solve(self, draws, careful),
    )
    parsed = model("time 0 to 1 ;; init x = 1 ;; x' = -x ;; outcome y = min(x)")
    assert len(ep.outcomes(parsed).values["baseline", "y"]) == ep.forecast(parsed).samples == 4096
    assert set(sizes) == {1}


def test_solver_error_in_an_outcome_is_warned_of():
    text = (
        "time 0 to 100 ;; init x = 1 ;; init z = 0 ;; x -> z @ 2 * x ;; outcome y = first(x < 0.5)"
    )
    assert said(ep.outcomes(model(text), solver="euler", step=0.2).warnings, "`y` is off by")
