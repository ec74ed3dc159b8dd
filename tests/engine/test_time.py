"""Discontinuities, events, measured series and flow totals."""

import numpy as np
import pytest

import epiplume as ep
from epiplume.engine.settings import ODE_SOLVERS, SOLVERS

from helpers import model, said, simulate

PULSE = "time 0 to 365 ;; s = 100 ;; init S = 1 ;; S -> @ if(t >= s and t < s + 0.5, 1, 0) * S"


@pytest.mark.parametrize("solver", ODE_SOLVERS)
def test_no_solver_steps_over_a_short_pulse(solver):
    starts = np.random.default_rng(0).uniform(0, 364, 40)
    adaptive = SOLVERS[solver].error_order
    run = simulate(
        model(PULSE), {"s": [100, 0, *starts]}, solver=solver, step=None if adaptive else 0.003
    )
    np.testing.assert_allclose(
        run.values[0, -1], np.exp(-0.5), atol=1e-6 if SOLVERS[solver].order > 1 else 1e-3
    )


@pytest.mark.parametrize("options", [{}, {"solver": "rk4", "step": 7.3}])
@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("mod(t, 7) < 0.01", 0.15),
        ("floor(t / 10)", 450),
        ("floor(-t / 10)", -550),
        ("floor(t) == 10", 1),
        ("abs(t - 30.5) < 0.001", 0.002),
        ("max(0, 1 - abs(t - 50.2) * 100)", 0.01),
        ("min(t, 10.5)", 10.5**2 / 2 + 10.5 * 89.5),
        ("2 * t > 41 and not 60 - t < 39.25", 0.25),
        ("sin(2 * pi * t / 10) > 0.5", 100 / 3),
        ("(t - 40.3)^2 < 0.01", 0.2),
        ("if(x >= 0 and t > 3.5 and t < 3.6, 1, 0)", 0.1),
        ("mod(t, 3)", 33 * 4.5 + 0.5),
    ],
)
def test_switch_times_come_from_the_expressions(rate, integral, options):
    result = ep.solve(model(f"time 0 to 100 ;; init x = 0 ;; x' = {rate}"), at=100, **options)
    assert result["x"][0] == pytest.approx(integral, rel=1e-7)


def test_a_smooth_bump_is_not_missed():
    result = ep.solve(model("time 0 to 365 ;; init x = 0 ;; x' = exp(-((t - 200) / 0.5)^2)"))
    assert result["x"][-1] == pytest.approx(0.5 * np.sqrt(np.pi), rel=1e-7)


@pytest.mark.parametrize("solver", ODE_SOLVERS)
def test_output_at_an_event_is_after_it(solver):
    events = "at 0: x = x + 1 ;; at 0.1 + 0.2, 0.7: x = x + 10 ;; at 1: x = x + 100 ;; at 5: x = 0"
    result = ep.solve(model(f"time 0 to 1 every 0.1 ;; init x = 0 ;; {events}"), solver=solver)
    np.testing.assert_allclose(result["x"], [1, 1, 1, 11, 11, 11, 11, 21, 21, 21, 121])


def test_the_changes_of_one_event_happen_together_and_events_in_order():
    text = "time 0 to 2 ;; init S = 10 ;; init V = 0 ;; at 1: S = S/2; V = V + S/2 ;; at 1: V = V*3"
    result = ep.solve(model(text))
    assert (result["S"][-1], result["V"][-1]) == (5, 15)


def test_events_at_uncertain_times():
    when = np.array([-1, 0, 0.25, 3, 9.999, 10, 11])
    parsed = model("time 0 to 10 ;; s = 1 ;; init x = 0 ;; x -> @ 0.3 * x ;; at s: x = x + 1")
    found = simulate(parsed, {"s": when}, rtol=1e-10).values[0]
    since = np.arange(11.0)[:, None] - when
    np.testing.assert_allclose(found, np.exp(-0.3 * since) * (since >= 0) * (when >= 0), atol=1e-9)


def test_equality_on_time_points_to_an_event():
    result = ep.solve(model("time 0 to 20 ;; init S = 1 ;; S' = -if(t == 10, 1, 0)"))
    assert said(result.warnings, "line 3", "at 10:")
    assert result["S"][-1] == 1


@pytest.mark.parametrize("solver", ["auto", "rosenbrock", "rk4", "rkf45"])
def test_interpolate_integrates_as_trapezoids(folder, solver):
    rng = np.random.default_rng(3)
    times, values = np.sort([0, *rng.uniform(0, 50, 35), 50]), rng.uniform(0, 5, 37)
    (folder / "u.csv").write_text(
        "t,u\n" + "".join(f"{t},{u}\n" for t, u in zip(times, values, strict=True))
    )
    parsed = model("""time 0 to 50 ;; u = interpolate("u.csv", "u") ;; init x = 0 ;; x' = u""")
    result = ep.solve(parsed, solver=solver)
    assert result["x"][-1] == pytest.approx(np.trapezoid(values, times), rel=1e-9)
    np.testing.assert_allclose(result["u"], np.interp(result.times, times, values))


def test_interpolate_holds_its_ends_and_says_so(folder):
    (folder / "u.csv").write_text("date,u\n2020-01-03,1\n2020-01-05,3\n")
    result = ep.solve(
        model("""time 2020-01-01 to 2020-01-11 ;; init x = 0 ;; x' = interpolate("u.csv", "u")""")
    )
    assert result["x"][-1] == pytest.approx(2 + 4 + 18)
    assert said(result.warnings, "covers only")


def test_endless_switching_runs_out_of_budget():
    with pytest.raises(ep.ComputationError, match="used up"):
        ep.solve(model("time 0 to 10 ;; init x = 0 ;; x' = mod(t, 1e-9) < 5e-10"))


def test_incidence_is_the_integral_over_the_interval():
    text = "time 0 to 10 ;; init I = 100 ;; f: -> I @ 0.5 * I"
    result = ep.solve(
        model(f"{text} ;; a = incidence(f) ;; b = incidence(f, 2.5) ;; c = cumulative(f)")
    )
    t, total = result.times, lambda t: 100 * np.expm1(0.5 * np.maximum(t, 0))
    assert result["a"][1] == pytest.approx(64.87, abs=0.005)
    for name, expected in (
        ("a", total(t) - total(t - 1)),
        ("b", total(t) - total(t - 2.5)),
        ("c", total(t)),
    ):
        np.testing.assert_allclose(result[name], expected, rtol=1e-7)
    wider = ep.solve(result.model, every=5)
    assert wider["a"][2] == pytest.approx(total(10) - total(5))


def test_a_cumulative_flow_may_drive_the_model():
    result = ep.solve(model("time 0 to 2 ;; init x = 0 ;; f: -> x @ 1 - cumulative(f)"))
    assert result["x"][-1] == pytest.approx(1 - np.exp(-2))
