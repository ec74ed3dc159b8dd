"""A run in parts equals the unbroken run, and the binomial solver draws exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import epiplume as ep
from epiplume.engine import Simulator, choose_settings
from epiplume.engine.state import State

from helpers import SIR, model, said, simulate

EVERYTHING = model(
    SIR.replace("100", "30", 1)
    + "at 7: I = I + 3 ;; at 2 to 20 every 6: S = S + 1 ;; init n = 0 ;; when I > 30: n = n + 1"
    + ";; -> I @ 0.2 + 0.1 * sin(t) + (t > 11.5) ;; weekly = incidence(recovery, 7)"
    + ";; late = delayed(incidence(infection), gamma(mean = 2, sd = 1))"
)
SOLVERS = [
    ("auto", None),
    ("rosenbrock", None),
    ("rk4", 0.3),
    ("gillespie", None),
    ("tau-leap", None),
    ("binomial", 0.25),
]


def prepared(solver, step):
    chosen = choose_settings(EVERYTHING, {"solver": solver, "step": step})
    draws = ep.Draws({"beta": np.linspace(0.2, 0.5, 19)}).keyed(np.random.default_rng(1))
    return Simulator(
        EVERYTHING, EVERYTHING.axis.times(), ["I", "n", "weekly", "late"], chosen, causal=True
    ), draws


@pytest.mark.parametrize(("solver", "step"), SOLVERS)
@settings(max_examples=10)
@given(breaks=st.lists(st.floats(0, 30) | st.sampled_from([0, 2, 7, 8, 11.5]), max_size=6))
def test_a_run_broken_at_any_time_equals_the_unbroken_one(solver, step, breaks):
    simulator, draws = prepared(solver, step)
    state, whole = State(simulator, draws), simulator.run(draws).values
    parts = np.concatenate([state.advance(t) for t in [*sorted(breaks), 30]], axis=1)
    assert (
        (parts == whole).all()
        if simulator.settings.random
        else parts == pytest.approx(whole, rel=1e-12)
    )


def test_resampled_members_share_their_past_and_not_their_future():
    state = State(*prepared("binomial", 0.25))
    before = state.advance(10, stop=True)
    state.resample(np.full(19, 18))
    state.rekey(np.arange(19.0))
    after = state.advance(30, stop=True)
    assert (
        abs(after[2, 0] - before[2, -1, 18]).max() < 50 < np.ptp(before[2, -1])
    )  # six days of the week are shared
    assert len(set(after[2, -1])) > 10


def counts(lines, size=200_000):
    draws = ep.Draws({}, size=size).keyed(np.random.default_rng(1))
    return simulate(model("time 0 to 1 ;;" + lines), draws, at=1, solver="binomial").values[:, 0]


def fits(x, distribution):
    edges = np.unique(distribution.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 60), 0.999, 0.9999]))
    expected = np.diff([0, *distribution.cdf(edges), 1]) * len(x)
    seen = np.bincount(np.searchsorted(edges, x), minlength=len(expected))
    return stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (5, 0.3),
        (100, 0.9),
        (1000, 0.039),
        (1000, 0.04),
        (60, 0.5),
        (300, 0.55),
        (1e9, 1e-3),
        (1e12, 5e-11),
        (1e6, 0.7),
    ],
)
def test_exits_are_exactly_binomial(n, p):
    (left,) = counts(f"init S = {n} ;; r = {-np.log1p(-p):.17g} ;; S -> @ r * S")
    assert fits(n - left, stats.binom(int(n), p))


def test_exits_are_multinomial_and_arrivals_poisson():
    lines = "init S = 400 ;; init A = 0 ;; init B = 0 ;; init C = 0 ;; init D = 0"
    S, A, B, C, D = counts(
        lines
        + ";; S -> A @ 0.9 * S ;; S -> B @ 0.1 * S ;; S -> @ S ;; -> C @ 3 ;; -> D @ 70 ;; A -> @ A"
    )
    leaves = -np.expm1(-2)
    assert fits(S, stats.binom(400, 1 - leaves)) and fits(B, stats.binom(400, 0.05 * leaves))
    assert fits(A, stats.binom(400, 0.45 * leaves)) and fits(A + B, stats.binom(400, 0.5 * leaves))
    assert fits(C, stats.poisson(3)) and fits(D, stats.poisson(70))


def test_a_step_is_fitted_to_the_reporting_interval(cli):
    tables = [
        cli("solve", "sir-counts", "--solver", "binomial", "--step", x, "--seed", 1)[1]
        for x in ("1/7", "0.1429", "0.15")
    ]
    assert tables[0] == tables[1] == tables[2]
    assert said(
        ep.solve("sir-counts", solver="binomial", step=0.3, seed=1).notes, "shortened to 0.25"
    )
