"""`when`, switches on a state, repeating events, `lag` and `integral`."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import epiplume as ep

from helpers import SIR, final, model, said, simulate

LOCKDOWN = """
time 0 to 400 every 1 day
init S = 1e6 - 100 ;; init I = 100 ;; init H = 0 ;; init L = 0
S -> I @ if(L > 0.5, 0.12, 0.4) * S * I / 1e6
I -> H @ 0.02 * 0.2 * I ;; I -> @ 0.98 * 0.2 * I ;; H -> @ 0.1 * H
outcome peak = max(H) ;; outcome left = final(S)
"""
SWITCHED = ";; when H > 500: L = 1 ;; when H < 100: L = 0"
BALL = "init x = 1 ;; init v = 0 ;; x' = v ;; v' = -2 ;; e = 0.5 ;; when x < 0: v = -e * v"
DELAYED = "time 0 to 8 every 0.25 ;; d = 1 ;; init x = 1 ;; x' = -lag(x, d)"
RANDOM = ["gillespie", "tau-leap", "binomial"]


def means(result):
    return dict(zip(result.to_pandas().outcome, result.to_pandas()["mean"], strict=True))


@pytest.mark.parametrize(
    "lines", [SWITCHED, ";; L' = 1000 * (if(H > 500, 1, if(H < 100, 0, L > 0.5)) - L)"]
)
def test_a_lockdown_peaks_where_scipy_finds(lines):
    found = means(ep.outcomes(model(LOCKDOWN + lines), samples=2, seed=1))
    exact = lines is SWITCHED  # the other takes a thousandth of a day to switch
    assert found["peak"] == pytest.approx(756.84, abs=0.005 if exact else 0.2)
    assert found["left"] == pytest.approx(494040, abs=5 if exact else 200)


def ball(t, e=0.5):
    start, speed = 1.0, 2 * e
    while t >= start + speed:
        start, speed = start + speed, speed * e
    return 1 - t * t if t < 1 else (t - start) * (speed - (t - start))


@pytest.mark.parametrize("solver", ["auto", "rosenbrock", "rk78", "rk4"])
def test_a_ball_bounces_as_its_closed_form(solver):
    found = ep.solve(model("time 0 to 2.99 every 0.13 ;;" + BALL), solver=solver)
    assert found["x"] == pytest.approx([ball(t) for t in found.times], abs=1e-9)


def delayed(t, d=1):
    """By the method of steps."""
    terms = (
        (-1) ** k * (t - (k - 1) * d) ** k / math.factorial(k)
        for k in range(min(int(t / d) + 2, 100))
    )
    return math.fsum(terms)


@pytest.mark.parametrize(
    ("solver", "order"), [("euler", 1), ("rk2", 2), ("rk4", 4), ("tsit5", 5), ("rosenbrock", 4)]
)
def test_events_and_lags_keep_the_order_of_the_solver(solver, order):
    halving = model("init x = 1 ;; x' = x ;; when x > 2: x = 1")
    for m, t, exact in (model(DELAYED), 8, delayed(8)), (halving, 3, math.exp(3) / 16):
        steps = np.geomspace(0.11, 0.02, 8) / (10 if order == 1 else 1)
        errors = [
            abs(simulate(m, at=t, solver=solver, step=h).values[0, 0, 0] - exact) for h in steps
        ]
        assert np.polyfit(np.log(steps), np.log(errors), 1)[0] > order - 0.35


@pytest.mark.parametrize("solver", ["auto", "rosenbrock", "rk78"])
def test_each_member_has_its_own_delay_however_short(solver):
    d, times = np.array([1, 0.7, 0.1, 2.5, 9, 1e-7, 0]), np.arange(33) / 4
    run = simulate(
        model(DELAYED + ";; y = lag(x, 2 * d) + lag(t, 1)"),
        {"d": d},
        keep=["x", "y"],
        solver=solver,
        rtol=1e-9,
    )

    def x(t, d):
        return 1 if t < 0 else delayed(t, d) if d > 1e-3 else math.exp(-t)

    found, earlier = run.values.mT
    assert found == pytest.approx(np.array([[x(t, k) for t in times] for k in d]), abs=2e-7)
    exact = [[x(t - 2 * k, k) + max(t - 1, 0) for t in times] for k in d]
    assert earlier == pytest.approx(np.array(exact), abs=3e-7)
    assert run.steps.max() < 3000


def test_a_jump_comes_back_after_its_delay():
    m = model(
        "time 0 to 6 ;; init x = 0 ;; init y = 0 ;; y' = lag(lag(x, 1), 0.5) ;; at 0, 2: x = x + 1"
    )
    assert ep.solve(m, solver="euler")["y"] == pytest.approx([0, 0, 0.5, 1.5, 3, 5, 7], abs=1e-12)


def test_memory_follows_the_delay_and_not_the_span(monkeypatch):
    monkeypatch.setattr("epiplume.engine.simulate._HISTORY_BYTES", 0)  # the ring may not grow
    run = simulate(model("init x = 0.5 ;; x' = 2 * x * (1 - lag(x, 1))"), at=3000)
    assert run.ok.all() and run.steps[0] > 10_000


def test_a_member_does_not_depend_on_its_neighbours():
    m = model(
        LOCKDOWN + ";; top = 500 ;; d = 5 ;; when lag(H, d) > top: L = 1 ;; when H < 100: L = 0"
    )
    draws = {"top": np.linspace(200, 900, 21), "d": np.linspace(0.1, 9, 21)}
    together = simulate(m, draws).values
    for k in 0, 7, 20:
        assert (
            simulate(m, {x: y[k] for x, y in draws.items()}).values[..., 0] == together[..., k]
        ).all()


@settings(max_examples=25)
@given(st.floats(-7, -1))
def test_a_threshold_that_is_only_just_crossed_fires(decades):
    m = model(
        "init x = 0 ;; init v = 1 ;; init n = 0 ;; a = 1 ;; x' = v ;; v' = -x ;; when x > a: n = n + 1"
    )
    found = simulate(m, {"a": 1 + np.array([-1, 1]) * 10**decades}, at=19, rtol=1e-10)
    assert found.values[2, 0].tolist() == [3, 0]


def test_order_priority_and_the_start():
    lines = "time 0 to 3 ;; init x = 1 ;; init due = 9 ;; when x > 0: due = t + 1.5"
    lines += ";; when t >= due: x = x + 1 ;; when t >= due priority 1: x = 10 * x ;; when x > 10: x = x - 0.5"
    assert ep.solve(model(lines), at="0,1.49,1.5,3")["x"].tolist() == [1, 1, 10.5, 10.5]


def test_each_stratum_has_its_own_event():
    lines = "time 0 to 10 ;; index g = a, b ;; r[g] = [1, 2] ;; init x[g] = 0 ;; x[g]' = r[g]"
    found = ep.solve(model(lines + ";; when x[g] > 3: x[g] = 0"), at=4)
    assert [found["x[a]"][0], found["x[b]"][0]] == pytest.approx([1, 2])


@pytest.mark.parametrize("solver", RANDOM)
def test_stochastic_paths_fire_at_once(solver):
    lines = "time 0 to 50 ;; init X = 0 ;; init n = 0 ;; init first = 0 ;; born: -> X @ 1"
    lines += (
        ";; when X >= 3: X = X - 3; n = n + 1 ;; when t >= 7.5: first = t ;; all = cumulative(born)"
    )
    run = ep.forecast(model(lines), solver=solver, samples=200, seed=1).paths()
    x, n, total = (run.sel(variable=k).values for k in ("X", "n", "all"))
    assert (x + 3 * n == total).all() and (run.sel(variable="first")[-1] == 7.5).all()
    assert solver != "gillespie" or x.max() == 2


def test_a_policy_can_follow_the_incidence():
    m = model(
        SIR
        + "init on = 0 ;; when incidence(infection, 7) > 100 and on == 0: on = t ;; outcome then = final(on) ;; outcome seen = first(incidence(infection, 7) > 100)"
    )
    for solver in "auto", "gillespie":
        found = ep.outcomes(m, samples=64, seed=1, solver=solver).values
        assert found["baseline", "then"] == pytest.approx(
            np.nan_to_num(found["baseline", "seen"], posinf=0), abs=1e-6
        )


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("time 0 to 5 ;;" + BALL, "at t = 3: an event fires again.*when x < 0"),
        ("time 0 to 5 ;;" + BALL + "; x = 0", "at t = 3: an event fires again"),
        (
            "time 0 to 5 ;; init x = 0 ;; when x < 1: x = 2 ;; when x > 1: x = 0",
            "set each other off.*when x < 1",
        ),
        (
            "time 0 to 5 ;; init x = 0 ;; init u = 1 ;; x' = u ;; when x > 1: u = -1 ;; when x < 1: u = 1",
            "at t = 1: an event fires again",
        ),
        (
            "time 0 to 500 ;; init x = 0 ;; x' = if(x > 1, -1, 1)",
            "switches back and forth.*x' = if",
        ),
    ],
)
def test_chatter_and_cascades_name_their_line(lines, cause):
    with pytest.raises(ep.ComputationError, match=cause):
        ep.solve(model(lines))


def test_a_switch_that_slides_is_still_solved_by_short_steps():
    found = ep.solve(
        model("time 0 to 5 ;; init x = 0 ;; x' = if(x > 1, -1, 1)"), solver="euler", step=0.001
    )
    assert found["x"][-1] == pytest.approx(1, abs=0.002)
    assert said(found.warnings, "switches back and forth", "x' = if")
    guarded = ep.solve(model("time 0 to 5 ;; init x = 1 ;; x' = if(x > 0, -sqrt(x), 0)"))
    assert guarded["x"] == pytest.approx([1, 0.25, 0, 0, 0, 0], abs=1e-6)


def test_a_switch_on_a_state_is_located_with_fixed_steps():
    m = model("time 0 to 3 ;; init x = 1 ;; x' = if(x > 2, 0.5, 1) * x")
    assert ep.solve(m, solver="rk4", step=0.05)["x"][-1] == pytest.approx(
        2 * math.exp((3 - math.log(2)) / 2), rel=1e-7
    )


@pytest.mark.parametrize("solver", ["auto", "rk4", "binomial", "master"])
def test_a_repeating_event_is_the_list_of_its_times(solver):
    lines = "time 0 to 4 every 0.1 ;; init X = 0 ;; X -> @ X ;; at {}: X = X + 2"
    options = {"solver": solver} | ({} if solver == "master" else {"seed": 1, "samples": 64})
    a, b = (
        ep.forecast(model(lines.format(x)), **options).to_pandas()
        for x in ("0 to 2.1 every 0.7", "0, 0.7, 1.4, 2.1")
    )
    assert a["mean"].to_numpy() == pytest.approx(b["mean"].to_numpy(), abs=1e-7)


def test_repeats_can_be_uncertain():
    m = model("time 0 to 10 ;; p ~ uniform(1, 4) ;; init n = 0 ;; at 1 to 9 every p: n = n + 1")
    assert simulate(m, {"p": [1, 2.5, 3.9, 20]}, at=10).values.ravel().tolist() == [9, 4, 3, 1]


def test_integrals_match_scipy():
    m = model(
        SIR
        + "outcome cost = integral(I * exp(-0.03 * t)) ;; outcome days = integral(I > 100) ;; outcome wide = integral(I > max(I) / 2)"
    )
    found = means(ep.outcomes(m, draws={"beta": [0.3], "gamma": [0.1]}))

    def rates(t, y):
        return [
            -0.3 * y[0] * y[1] / 1000,
            0.3 * y[0] * y[1] / 1000 - 0.1 * y[1],
            y[1] * math.exp(-0.03 * t),
        ]

    top = 1000 - 1000 / 3 * (1 + math.log(2.97))
    events = [lambda t, y: y[1] - 100, lambda t, y: y[1] - top / 2]
    exact = solve_ivp(rates, (0, 100), [990, 10, 0], rtol=1e-11, atol=1e-11, events=events)
    assert list(found.values()) == pytest.approx(
        [exact.y[2, -1], *map(np.ptp, exact.t_events)], rel=1e-6
    )


@pytest.mark.parametrize("solver", [*RANDOM, "nsfd"])
def test_integrals_along_other_paths(solver):
    m = model(
        "time 0 to 5 every 0.004 ;; init X = 50 ;; X -> @ X ;; outcome a = integral(X * exp(-t)) ;; outcome b = integral(sin(t))"
    )
    found = means(ep.outcomes(m, solver=solver, seed=1))
    assert [found["a"], found["b"]] == pytest.approx([25, 1 - math.cos(5)], rel=0.012)


@pytest.mark.parametrize(
    ("line", "run", "refusal"),
    [
        ("when I > 5: beta = 0", ep.solve, "Declare it with `init beta"),
        ("when t == 5: S = 0", ep.solve, "instant only"),
        ("when I == 5: S = 0", ep.solve, "instant only"),
        ("at 5 to 1 every 1: S = 0", ep.solve, "end before they begin"),
        ("at 1 to 5 every 0: S = 0", ep.solve, "must be above 0"),
        ("at 1 to 5 every 1 week: S = 0", ep.solve, "leave out `week`"),
        ("x = lag(I, S)", ep.solve, "parameters only"),
        ("x = lag(I, -1)", ep.solve, "cannot be negative"),
        ("x = integral(I)", ep.solve, "looks at the whole run"),
        ("R -> S @ lag(R, 5) / 99", ep.stability, "does not support `lag`"),
        ("R -> S @ lag(R, 5) / 99", ep.series, "does not support `lag`"),
        (
            "R -> S @ lag(R, 5) / 99",
            lambda m: ep.solve(m, solver="gillespie"),
            "does not support `lag`",
        ),
        ("when I > 5: S = 0", ep.series, "does not support `when`"),
        ("when I > 5: S = 0", lambda m: ep.forecast(m, solver="master"), "does not support `when`"),
    ],
)
def test_what_cannot_work_is_refused_at_its_line(line, run, refusal):
    with pytest.raises(ep.InputError, match=f"(?s):10: .*{refusal}"):
        run(model(SIR + line))


def test_when_and_lag_are_still_names():
    m = model(
        "time 0 to 1 ;; when = 2 ;; lag = 3 ;; priority = 1 ;; init x = when * lag * priority"
    )
    assert final(ep.solve(m), "x") == [6]


def test_an_event_that_never_fires_is_warned_of():
    assert said(ep.solve(model(SIR + "when I > 5000: S = 0")).warnings, "line 10", "never fires")


@pytest.mark.parametrize(
    ("line", "method"),
    [
        ("when x > 3: x = 1", "de"),
        ("-> x @ if(x > 3, 1, 0)", "de"),
        ("-> x @ lag(x, 1) / 9", "de"),
        ("at 1 to 5 every 1.5: x = x / 2", "nuts"),
    ],
)
def test_mcmc_says_when_it_has_no_gradient(line, method):
    m = model(
        f"time 0 to 6 ;; r = 0.4 ~ uniform(0.3, 0.5) ;; init x = 1 ;; -> x @ r * x ;; {line} ;; observe y ~ normal(x, 0.05)"
    )
    found = ep.mcmc(m, data={"time": range(7), "y": ep.solve(m)["x"]}, seed=1, samples=2048)
    assert (found.method, said(found.notes, "NUTS does not support")) == (method, method == "de")
    assert found.draws["r"].mean() == pytest.approx(0.4, abs=found.draws["r"].std() / 4)


def test_resets_that_come_ever_sooner_may_end_by_themselves():
    found = ep.solve(
        model("init a = 0 ;; init b = 1 ;; a' = 1 ;; b' = -1 ;; when a > b: a = 0"), at=3
    )
    assert found["a"] == pytest.approx([2])
