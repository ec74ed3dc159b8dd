import numpy as np
import pytest

import epiplume as ep

from helpers import model, said

START = (
    "time 0 to 100 ;; beta = 0.3 ;; gamma = 0.1 ;; init S = 990 ;; init I = 10 ;; init R = 0 ;; "
)
RECOVERY = " ;; I -> R @ gamma*I"


@pytest.mark.parametrize(("name", "expected"), [("cocaine", 9.58213), ("smoking", 1.95528)])
def test_r0_of_the_gallery(name, expected):
    result = ep.stability(name, seed=1)
    table = result.to_pandas().set_index("quantity").value
    assert table["R0"] == pytest.approx(expected, abs=5e-6)
    assert table["R0 q0.05"] < expected < table["R0 q0.95"]
    assert ep.solve(name, set=f"R0 = {result.R0_formula}")["R0"][0] == pytest.approx(result.R0)


@pytest.mark.parametrize(
    "dynamics",
    [
        "S -> I @ beta*S*I/1000" + RECOVERY,
        "S' = -beta*S*I/1000 ;; I' = beta*S*I/1000 - gamma*I ;; R' = gamma*I",
        "N = S + I + R ;; force = beta*I/N ;; S -> I @ force*S" + RECOVERY,
        "force = beta*I/(S+I+R) ;; S' = -force*S ;; I' = force*S - gamma*I ;; R' = gamma*I",
        "S' = -S*I*beta/1000 ;; I' = I*(beta*S/1000 - gamma) ;; R' = gamma*I",
        "new = beta*S*I/1000 ;; dI = new - gamma*I ;; S' = -new ;; I' = dI ;; R' = gamma*I",
        "init C = 10 ;; f = beta*S*I/1000 ;; S' = -f ;; I' = f - gamma*I ;; R' = gamma*I ;; C' = f",
        "S -> I @ beta*S*I/1000 ;; R -> S @ 0.01*R" + RECOVERY,
    ],
)
def test_closed_sir_however_it_is_written(dynamics):
    result = ep.stability(model(START + dynamics))
    assert (result.infected, result.R0_formula) == (("I",), "beta/gamma")
    assert pytest.approx(3, rel=1e-9) == result.R0


def test_births_and_vaccination_set_the_disease_free_state():
    flows = "S -> I @ beta*S*I/1000 ;; mu = 0.02 ;; v = 0.01 ;; -> S @ 1000*mu ;; S -> R @ v*S"
    deaths = "".join(f" ;; {x} -> @ mu*{x}" for x in "SIR")
    result = ep.stability(model(START + flows + RECOVERY + deaths))
    assert pytest.approx(0.3 / 0.12 * 2 / 3) == result.R0
    assert result.R0_formula == "beta*mu/((gamma + mu)*(mu + v))"
    free, endemic = result.equilibria
    assert (free.name, free.kind, endemic.kind) == (
        "disease-free",
        "saddle (unstable)",
        "stable focus",
    )
    assert endemic.state["S"] == pytest.approx(400)


def test_two_hosts_give_a_root_and_two_groups_an_eigenvalue():
    hosts = "init S = 1 ;; init I = 0 ;; init U = 5 ;; init V = 0.1 ;; a = 0.3 ;; b = 0.2 ;; "
    result = ep.stability(
        model(hosts + "S -> I @ a*S*V ;; I -> S @ 0.1*I ;; U -> V @ b*U*I ;; V -> U @ 0.5*V")
    )
    assert result.infected == ("I", "V")
    assert pytest.approx(np.sqrt(0.3 / 0.5 * 0.2 * 5.1 / 0.1)) == result.R0
    assert "sqrt" in result.R0_formula
    groups = ep.stability(
        model(hosts + "S -> I @ S*(I + 2*V) ;; U -> V @ U*(3*I + V) ;; I -> @ I ;; V -> @ V")
    )
    assert pytest.approx(max(np.linalg.eigvals([[1, 2], [15.3, 5.1]]))) == groups.R0


def test_the_interval_of_r0():
    parsed = ep.load("seir", set=["gamma = 0.1", "beta ~ uniform(0.2, 0.4)"])
    table = ep.stability(parsed, seed=1).to_pandas().set_index("quantity").value
    np.testing.assert_allclose(table[["R0 q0.05", "R0 q0.95"]], [2.1, 3.9], atol=0.01)


def test_infected_can_be_given():
    sis = model("beta = 0.3 ;; init I = 0.01 ;; I' = beta*I*(1 - I) - 0.1*I")
    assert ep.stability(sis).R0 is None
    assert pytest.approx(3) == ep.stability(sis, infected="I").R0
    with pytest.raises(ep.InputError, match="latent"):
        ep.stability("seir", infected="I")


def test_the_hopf_point_of_predator_prey():
    def inner(beta):
        found = ep.stability("predator-prey", set=f"beta = {beta}", samples=1).equilibria
        return next(point for point in found if point.state["Y"] > 0)

    np.testing.assert_allclose(list(inner(0.7808).state.values()), [0.2807, 0.1577], atol=5e-5)
    kinds = [inner(beta).kind for beta in (0.77, 0.7808, 0.79)]
    assert kinds == ["stable focus", "centre or Hopf point", "unstable focus"]


def test_every_equilibrium_of_a_bistable_model():
    result = ep.stability(model("init x = -0.5 ;; x' = x - x^3"))
    found = sorted(
        (round(p.state["x"], 9), p.eigenvalues[0].real.round(9), p.kind) for p in result.equilibria
    )
    assert found == [(-1, -2, "stable node"), (0, 1, "unstable node"), (1, -2, "stable node")]


def test_a_closed_epidemic_ends_at_its_final_size():
    result = ep.stability("seir", seed=1)
    s = result.equilibria[1].state["S"]
    assert np.log(s / 0.999) == pytest.approx(-0.5 / 0.14 * (1 - s))
    assert said(result.notes, "continuum")


def test_a_growing_population_has_r0_at_its_start():
    result = ep.stability("cocaine-survey", seed=1)
    stay = np.cumprod([1 / 0.07596, 0.0596 / 0.07426, 0.0579 / (0.01636 + 4.5673e-5)])
    assert pytest.approx(0.09614 * stay.sum(), rel=1e-6) == result.R0


@pytest.mark.parametrize(
    "more",
    [
        "init V = 0 ;; S -> V @ 0.001 * S",
        "init C = 500 ;; C' = 0.2 * I",
        "init D = 0 ;; S -> D @ 0.001 * S",
    ],
)
def test_without_births_r0_is_for_the_stated_population(more):
    result = ep.stability(model(f"{START} S -> I @ beta*S*I/1000 {RECOVERY} ;; {more}"))
    assert (pytest.approx(3), "beta/gamma") == (result.R0, result.R0_formula)
    assert "stated population" in result.R0_at
    assert result.R0_at in repr(result)


def test_the_dead_and_a_count_of_cases_feed_nothing():
    deaths = "".join(f" ;; {x} -> D @ 0.005*{x}" for x in "SIR")
    text = f"{START} init D = 0 ;; init C = 40 ;; -> S @ 10 ;; S -> I + C @ beta*S*I/1000 {RECOVERY} {deaths}"
    result = ep.stability(model(text))
    assert pytest.approx(2 * 0.3 / 0.105) == result.R0
    assert "births and deaths" in result.R0_at
    assert (
        pytest.approx(3)
        == ep.stability(model(f"{START} init C = 40 ;; S -> I + C @ beta*S*I/1000 {RECOVERY}")).R0
    )


def test_ageing_without_births_leaves_r0_alone():
    text = (
        "index a = 1..2 ;; N[a] = [200, 800] ;; C[a, a] = [[9, 6], [2, 5]] ;; init S[a] = N[a] - I[a] ;; init I[a] = 1 ;; "
        "S[a] -> I[a] @ 0.03 * S[a] * sum(C[a, j] * I[j] / N[j] for j in a) ;; I[a] -> @ 0.2 * I[a] ;; S[a] -> S[a + 1] @ S[a] / 7300"
    )
    assert (
        pytest.approx(max(np.linalg.eigvals([[9, 6], [2, 5]])) * 0.15)
        == ep.stability(model(text)).R0
    )


@pytest.mark.parametrize("infected", [None, "x,y"])
@pytest.mark.parametrize(
    "dynamics",
    [
        "x' = 1.5 * y * (1 - x) - 0.05 * x ;; y' = 0.02 * x * (1 - y) - 0.1 * y",
        "-> x @ 1.5 * y * (1 - x) ;; x -> @ 0.05 * x ;; -> y @ 0.02 * x * (1 - y) ;; y -> @ 0.1 * y",
    ],
)
def test_ross_macdonald(dynamics, infected):
    result = ep.stability(model(f"init x = 0.01 ;; init y = 0 ;; {dynamics}"), infected=infected)
    assert pytest.approx(np.sqrt(1.5 * 0.02 / (0.05 * 0.1))) == result.R0


@pytest.mark.parametrize("infected", [None, "I[*]"])
def test_commuters(infected):
    moves = "".join(
        f" ;; {x}[h, h] -> {x}[h, p] @ 0.1 * {x}[h, h] ;; {x}[h, p] -> {x}[h, h] @ 2 * {x}[h, p]"
        for x in "SI"
    )
    text = (
        "index h = 1..3 ;; index p = h ;; init S[h, p] = 500 * (h == p) ;; init I[h, p] = (h == 1) * (p == 1) ;; "
        "N[p] = sum(S[j, p] + I[j, p] for j in h) ;; I[h, p] -> @ 0.25 * I[h, p] ;; "
        "S[h, p] -> I[h, p] @ S[h, p] * sum(I[j, p] for j in h) / N[p]"
    )
    assert pytest.approx(4) == ep.stability(model(text + moves), infected=infected).R0


def test_r0_with_draws_is_among_them():
    result = ep.stability(
        "seir", set="beta ~ uniform(0, 9)", draws={"beta": [0.2, 0.3, 0.4], "gamma": [0.1] * 3}
    )
    assert pytest.approx(3) == result.R0
