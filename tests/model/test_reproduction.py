import numpy as np
import pytest

import epiplume as ep

from helpers import model

START = "time 0 to 60 every 10 ;; init S = 990 ;; init I = 10 ;; init R = 0 ;; R_t = Rt() ;; "


@pytest.mark.parametrize(
    "lines",
    [
        "S -> I @ 0.5 * S * I / 1000 ;; I -> R @ 0.2 * I",
        "N = S + I + R ;; S -> I @ 0.5 * S * I / N ;; I -> R @ 0.2 * I",
        "init E = 0 stages 3 ;; S -> E @ S * I / 2000 ;; E -> I @ E / 3 ;; I -> R @ 0.2 * I",
        "S' = -S * I / 2000 ;; I' = (S / 2000 - 0.2) * I ;; R' = 0.2 * I",
        "init A = 0 ;; f = (0.5 * I + A) / 1000 ;; S -> I @ 0.6 * f * S ;; S -> A @ 0.4 * f * S ;; "
        "I -> R @ 0.2 * I ;; A -> R @ 0.4 * A",
    ],
)
def test_it_is_r0_times_the_share_that_is_susceptible(lines):
    solved = ep.solve(model(START + lines))
    assert solved["R_t"] == pytest.approx(2.5 * solved["S"] / 1000, rel=1e-8)


def test_it_follows_time_walks_and_scenarios():
    parsed = model(
        START + "z ~ random_walk(sd = 0.2, every = 7) ;; beta = 0.5 * exp(z) * (t > 5) ;; "
        "S -> I @ beta * S * I / 1000 ;; I -> R @ 0.2 * I ;; exact = beta * S / 200 ;; "
        "scenario none: beta = 0 ;; scenario half: beta *= 0.5 from 30 ;; "
        "outcome gap = max(abs(R_t - exact)) ;; outcome last = final(Rt())"
    )
    found = ep.outcomes(parsed, samples=16, seed=1, until=80).values
    assert max(found[name, "gap"].max() for name in ("baseline", "none", "half")) < 1e-12
    assert not found["none", "last"].any()
    assert found["half", "last"].all()


@pytest.mark.parametrize("groups", [2, 3])
def test_age_groups(groups):
    contacts = np.array([[9, 6, 1], [2, 9, 1.5], [1, 4.5, 3]])[:groups, :groups]
    parsed = model(
        f"time 0 to 60 every 20 ;; index a = 1..{groups} ;; C[a, a] = {contacts.tolist()} ;; "
        "init S[a] = 999 ;; init I[a] = 1 ;; I[a] -> @ 0.2 * I[a] ;; "
        "S[a] -> I[a] @ 0.03 * S[a] * sum(C[a, j] * I[j] / 1000 for j in a) ;; "
        "R_t = Rt() ;; own[a] = Rt() ;; outcome below = first(R_t < 1)"
    )
    solved = ep.solve(parsed)
    shares = np.array([solved[f"S[{k + 1}]"] for k in range(groups)]).T / 1000
    matrices = 0.15 * shares[:, :, None] * contacts
    assert solved["R_t"] == pytest.approx(abs(np.linalg.eigvals(matrices)).max(axis=1))
    assert solved["own[2]"] == pytest.approx(matrices[:, 1, 1])
    when = ep.outcomes(parsed, seed=1).values["baseline", "below"][0]
    assert ep.solve(parsed, at=[when])["R_t"][0] == pytest.approx(1, abs=1e-4)


def test_hosts_and_vectors_agree_with_stability():
    parsed = model(
        "time 0 to 9 ;; init H = 0 ;; init V = 0 ;; R_t = Rt() ;; "
        "H' = 0.6 * V * (1 - H) - 0.1 * H ;; V' = 0.2 * H * (1 - V) - 0.3 * V"
    )
    assert ep.solve(parsed)["R_t"][0] == pytest.approx(2) == ep.stability(parsed).R0


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("I -> R @ I", "needs an infection"),
        ("S -> I @ S * I", "never leave"),
        ("S -> I @ S * I * R_t ;; I -> R @ I", "cannot drive"),
        ("S -> I @ S * I ;; I -> R @ I ;; require R_t > 1", "cannot drive"),
    ],
)
def test_where_it_has_no_meaning(lines, cause):
    with pytest.raises(ep.InputError, match=cause):
        model(START + lines)
