from functools import cache
from itertools import combinations_with_replacement
from math import prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import epiplume as ep
from epiplume.engine import call
from epiplume.engine.kernel import compile_kernel
from epiplume.engine.settings import ODE_SOLVERS, SOLVERS
from epiplume.engine.solvers import tableaus
from epiplume.model.sampling import Design
from epiplume.parallel.threads import as_worker

from helpers import SIR, last, model, said, simulate

ADAPTIVE = [name for name, solver in SOLVERS.items() if solver.error_order]
FORCED = """
time 0 to 8 every 8
init S = 0.9 ;; init I = 0.1 ;; init R = 0
S -> I @ (1.5 + 0.5 * sin(t)) * S * I ;; I -> R @ 0.3 * I ;; R -> S @ 0.1 * R
"""


def forced_exactly(times):
    def rates(t, y):
        infection = (1.5 + 0.5 * np.sin(t)) * y[0] * y[1]
        return [0.1 * y[2] - infection, infection - 0.3 * y[1], 0.3 * y[1] - 0.1 * y[2]]

    return solve_ivp(
        rates, (0, 8), [0.9, 0.1, 0], "DOP853", times, rtol=3e-14, atol=1e-16, max_step=0.02
    ).y


@cache
def trees(size):
    """Rooted trees with `size` nodes, each a sorted tuple of its subtrees."""
    if size == 1:
        return [()]
    smaller = [(n, tree) for n in range(1, size) for tree in trees(n)]
    return [
        tuple(tree for _, tree in chosen)
        for count in range(1, size)
        for chosen in combinations_with_replacement(
            [x for x in smaller if x[0] <= size - count], count
        )
        if sum(n for n, _ in chosen) == size - 1
    ]


@pytest.mark.parametrize(
    "name", ["EULER", "HEUN", "RK4", "FEHLBERG", "TSITOURAS", "PRINCE_DORMAND"]
)
def test_tableaus_meet_every_order_condition(name):
    tableau = getattr(tableaus, name)
    n = len(tableau.b) + 1
    a = np.array([[*row, *[0] * (n - len(row))] for row in ((), *tableau.a, tableau.b)])
    error = np.array([*tableau.error, *[0] * (n - len(tableau.error))])

    def stages(tree):
        return prod((a @ stages(child) for child in tree), start=np.ones(n))

    def nodes(tree):
        return 1 + sum(map(nodes, tree))

    def density(tree):
        return nodes(tree) * prod(map(density, tree))

    assert [len(trees(size)) for size in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]
    for size in range(1, tableau.order + 1):
        for tree in trees(size):
            assert a[-1] @ stages(tree) == pytest.approx(1 / density(tree), abs=1e-13)
            assert size >= tableau.error_order or abs(error @ stages(tree)) < 1e-13


# Short enough for the leading error term to rule, and long enough to stay clear of rounding.
STEPS = {1: 1 / 256, 2: 1 / 256, 4: 1 / 64, 5: 1 / 16, 8: 1}
WAVE = "time 0 to 8 ;; init x = 2 ;; -> x @ 2 + cos(3*t) + sin(3*t)/3 ;; x -> @ x"
LOGISTIC = "time 0 to 8 ;; init x = 0.01 ;; -> x @ x * (1 - x)"


def measured_order(solver, text, exact):
    step, parsed = STEPS[SOLVERS[solver].order], model(text)
    errors = [
        abs(simulate(parsed, solver=solver, step=h).values.ravel() - exact(parsed.axis.times()))
        for h in (step, step / 4)
    ]
    return np.log2(errors[0].max() / errors[1].max()) / 2


@pytest.mark.parametrize("solver", ODE_SOLVERS)
def test_measured_order(solver):
    order = pytest.approx(SOLVERS[solver].order, abs=0.2)
    assert measured_order(solver, WAVE, lambda t: 2 + np.sin(3 * t) / 3) == order
    assert measured_order(solver, LOGISTIC, lambda t: 1 / (1 + 99 * np.exp(-t))) == order


@pytest.mark.parametrize("solver", ADAPTIVE)
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_accuracy_follows_the_tolerance_between_steps_too(solver, rtol):
    times = np.linspace(0, 8, 57)
    found = simulate(model(FORCED), at=times, solver=solver, rtol=rtol).values[..., 0]
    assert abs(found - forced_exactly(times)).max() < 20 * rtol


def test_cost_is_near_that_of_scipy():
    def rates(t, y):
        return [-3e-4 * y[0] * y[1], 3e-4 * y[0] * y[1] - 0.1 * y[1], 0.1 * y[1]]

    theirs = solve_ivp(rates, (0, 100), [990, 10, 0], rtol=1e-8, atol=1e-8)
    assert simulate(model(SIR), rtol=1e-8, atol=1e-8).steps[0] < 1.2 * theirs.nfev / 6


@pytest.mark.parametrize("solver", ODE_SOLVERS)
def test_output_is_at_the_stated_times_whatever_the_step(solver):
    parsed = model("time 0 to 2.5 every 1 ;; init x = 0 ;; -> x @ 1")
    result = ep.solve(parsed, solver=solver, step=0.3)
    assert result.times.tolist() == [0, 1, 2, 2.5]
    np.testing.assert_allclose(result["x"], result.times, atol=1e-13)


def test_rk4_keeps_its_accuracy_between_steps():
    times = np.arange(9.0)
    found = simulate(model(FORCED), at=times, solver="rk4", step=0.03).values[..., 0]
    np.testing.assert_allclose(found, forced_exactly(times), atol=1e-7)


@pytest.mark.parametrize("solver", ODE_SOLVERS)
def test_a_member_does_not_depend_on_its_neighbours(solver):
    parsed = ep.parse(
        SIR, set=["s ~ uniform(0, 120)", "at s: I = I / 2", "gamma ~ loguniform(0.01, 1)"]
    )
    draws = Design(parsed, 101, "mc", 0).all()
    options = {"solver": solver, "at": [0, 3.3, 50, 100]}
    together = simulate(parsed, draws, threads=1, **options).values
    order = np.random.default_rng(0).permutation(101)
    shuffled = simulate(parsed, draws.take(order), threads=4, **options).values
    assert together.shape == (3, 4, 101)
    np.testing.assert_array_equal(shuffled, together[..., order])
    np.testing.assert_array_equal(
        simulate(parsed, draws.take([7]), **options).values[..., 0], together[..., 7]
    )


@pytest.mark.parametrize("solver", ODE_SOLVERS)
def test_many_states_go_through_loops_and_give_the_closed_form(solver):
    n = 70
    lines = [f"init x{i} = {int(i == 0)}" for i in range(n)]
    lines += [f"x{i} -> x{i + 1} @ k * x{i}" for i in range(n - 1)]
    parsed = model(" ;; ".join(["time 0 to 2", "k = 1", *lines]))
    step = None if SOLVERS[solver].error_order else 0.002
    found = simulate(parsed, solver=solver, step=step).values[:6, -1, 0]
    poisson = np.exp(-2) * 2.0 ** np.arange(6) / [1, 1, 2, 6, 24, 120]
    np.testing.assert_allclose(found, poisson, atol=1e-3 if SOLVERS[solver].order < 4 else 1e-6)


def test_new_values_priors_and_tolerances_do_not_recompile():
    ep.forecast(model(SIR), samples=20, seed=1)
    before = compile_kernel.cache_info().misses
    changes = ["beta ~ lognormal(mean = 0.3, sd = 0.1)", "gamma = 0.2", "init I ~ uniform(1, 5)"]
    ep.forecast(model(SIR), samples=20, seed=1, set=changes, rtol=1e-8, until=50, variables="I")
    assert compile_kernel.cache_info().misses == before


def test_the_kernel_leaves_denormals_as_it_found_them():
    ep.solve(model("time 0 to 2000 every 500 ;; init x = 1 ;; x -> @ x"), solver="rk4", step=0.5)
    assert np.float64(1e-308) / 1000 > 0


ROBERTSON = """
time 0 to 1e11 every 1e10
init a = 1 ;; init b = 0 ;; init c = 0
a' = -0.04*a + 1e4*b*c ;; b' = 0.04*a - 1e4*b*c - 3e7*b^2 ;; c' = 3e7*b^2
"""
VAN_DER_POL = (
    "time 0 to 2000 every 100 ;; init x = 2 ;; init y = 0 ;; x' = y ;; y' = 1000*(1 - x^2)*y - x"
)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-10}, {"rtol": 1e-10, "atol": 1e-20}])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (ROBERTSON, [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050]),
        (VAN_DER_POL, [1.706167732170469, -8.928097010248125e-4]),
    ],
)
def test_stiff_problems_with_the_default_solver(text, expected, options):
    result = ep.solve(model(text), **options)
    np.testing.assert_allclose(last(result), expected, rtol=5e-6)
    assert said(result.notes, "stiff")
    assert not result.warnings


def test_only_stiff_members_are_moved_and_none_takes_long():
    parsed = ep.load("seir", set="sigma ~ loguniform(0.1, 1e4)")
    draws = Design(parsed, 200, "lhs", 1).all()
    run = simulate(parsed, draws)
    assert run.ok.all()
    assert run.stiff[draws["sigma"] > 50].all()
    assert not run.stiff[draws["sigma"] < 2].any()
    assert run.steps.max() < 1000
    for i in np.argsort(draws["sigma"])[::40]:
        b, s, g = (draws[name][i] for name in ("beta", "sigma", "gamma"))

        def rates(t, y, b=b, s=s, g=g):
            return [-b * y[0] * y[2], b * y[0] * y[2] - s * y[1], s * y[1] - g * y[2], g * y[2]]

        start, times = [0.999, 0, 0.001, 0], np.arange(201.0)
        theirs = solve_ivp(rates, (0, 200), start, "LSODA", times, rtol=1e-10, atol=1e-13).y
        np.testing.assert_allclose(run.values[..., i], theirs, atol=2e-5)


CYCLE = """
init S = 1000 ;; init I = 1e-3 ;; init R = 0 ;; init V = 0
S -> I @ 0.005 * S * I ;; I -> R @ 3 * I ;; R -> S @ 0.5 * R ;; doses: S -> V @ 10 ;; V -> S @ 1
R -> I @ 0.1 * (R - I)
given = cumulative(doses)
"""


@given(st.floats(-3, 9))
def test_nsfd_is_positive_and_conserves_at_any_step(exponent):
    step = 10.0**exponent
    parsed = ep.parse(CYCLE.replace(";;", "\n"), set=f"time 0 to {40 * step} every {0.7 * step}")
    values = simulate(parsed, solver="nsfd", step=step).values[..., 0]
    assert values.min() >= 0
    np.testing.assert_allclose(values.sum(axis=0), 1000.001, rtol=1e-13)


def test_nsfd_counts_what_really_moved():
    parsed = model(
        "time 0 to 200 ;; init S = 1000 ;; init V = 0 ;; f: S -> V @ 10 ;; n = cumulative(f)"
    )
    result = ep.solve(parsed, solver="nsfd", step=7)
    np.testing.assert_allclose(result["n"], result["V"], rtol=1e-13)


def test_nsfd_needs_flows():
    with pytest.raises(ep.InputError, match="does not support equations"):
        ep.solve("alcohol", solver="nsfd")


def test_backward_euler_is_stable_and_matches_its_recurrence():
    result = ep.solve(model("time 0 to 5 ;; init x = 1 ;; x' = -1000 * x"), solver="backward-euler")
    np.testing.assert_allclose(result["x"], 1001.0 ** -np.arange(6), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"solver": "rk4", "step": 0.02}, {"solver": "rkf45"}])
def test_a_large_model_with_states_that_no_rate_uses(options):
    """Rows that are states, overlapping totals and a counter, against the closed form."""
    text = (
        "time 0 to 3 every 0.25 ;; index i = 1..9 ;; init gone[i] = 0 ;; init x[i] = i ;; init lost[i] = 0 ;; "
        "out: x[i] -> gone[i] @ x[i] * i / 9 ;; x[i] -> lost[i] @ x[i] ;; some = gone[1] + gone[2] ;; n = cumulative(out[3])"
    )
    result = ep.solve(model(text), variables="gone,some,x[4],lost[9],n", **options)
    t, i = np.arange(13)[:, None] / 4, np.arange(1, 10)
    x = i * np.exp(-(1 + i / 9) * t)
    gone = (i - x) * i / (9 + i)
    expected = {"gone": gone.sum(1), "some": gone[:, :2].sum(1), "x[4]": x[:, 3], "n": gone[:, 2]}
    for name, values in (expected | {"lost[9]": (9 - x[:, 8]) / 2}).items():
        np.testing.assert_allclose(result[name], values, rtol=1e-6, err_msg=name)


def test_a_large_array_is_used_again_only_when_nothing_refers_to_it():
    def work(_):
        part = call._room(2**11, 2**11)[5:, 0]
        second = call._room(2**22)
        apart, address = not np.shares_memory(part, second), second.ctypes.data
        del second
        return apart, call._room(2**22).ctypes.data == address

    assert as_worker(work, None) == (True, True)


def test_the_implicit_solvers_have_a_lower_limit_on_states():
    large = model(
        "time 0 to 1 ;; index i = 1..700 ;; index k = a, b, c ;; init x[i, k] = 1 ;; x[i, k] -> @ x[i, k]"
    )
    assert ep.solve(large, variables="x")["x"][-1] == pytest.approx(2100 / np.e)
    with pytest.raises(ep.InputError, match="limit of 2,000 states, and the model has 2,100"):
        ep.solve(large, solver="rosenbrock")


def test_a_condition_that_turns_is_followed_where_the_states_run_straight():
    text = "time 0 to 100 ;; init x = 0 ;; init n = 0 ;; x' = 1 ;; when sin(x) > 0.9: n = n + 1"
    assert ep.solve(model(text))["n"][-1] == 16


def test_binomial_steps_fall_on_the_first_of_each_month():
    text = "time 2021-01-01 to 2021-04-01 every 1 month ;; init x = 0 ;; in: -> x @ 1e6"
    result = ep.solve(model(text), solver="binomial", seed=1)
    np.testing.assert_allclose(result["x"] / 1e6, [0, 31, 59, 90], atol=0.1)
    assert said(ep.solve(model(text), solver="binomial", step=7, seed=1).warnings, "passes over")
