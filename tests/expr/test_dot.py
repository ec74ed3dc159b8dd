"""A contact matrix that is kept as data gives what the same sums give when written out."""

import numpy as np
import pytest

import epiplume as ep
from epiplume.commands.base import Request
from epiplume.expr import dot, graph
from epiplume.expr.printing import show
from epiplume.expr.symbolic import to_sympy
from epiplume.inference.posterior.density import Density
from epiplume.present.report.typeset import equation

from helpers import model

TEXT = """
time 0 to 20 every 10 ;; index age = 1..4 ;; beta = 0.3 ± 20% ;; N[age] = 100 * age
C[age, age] = [[2, 1, 0, 0.5], [1, 3, 1, 0.2], [0.1, 1, 2, 1], [0.4, 0.3, 1, 1.5]]
init S[age] = N[age] - I[age] ;; init I[age] = 5 ;; everyone = sum(I)
force[age] = sum(beta * C[age, j] * I[j] / N[j] for j in age)
"""
FLOWS = "S[age] -> I[age] @ S[age] * force[age] ;; I[age] -> @ 0.2 * I[age] ;; R_t = Rt()"
EQUATIONS = """
S[age]' = -S[age] * force[age]
I[age]' = S[age] * sum(beta * C[age, j] * I[j] / N[j] for j in age) - 0.2 * I[age]
"""


def gradient(m):
    data = {"t": [10, 20], "everyone": [300, 200]}
    problem = Request(ep.mcmc.declaration, m, {"data": data}).problem()
    density = Density(problem, 1.0, ep.Draws({}))
    with density.context() as context:
        return density.program(density.priors.unbounded(m.nominal), context)


def numbers(result):
    return result.to_pandas().select_dtypes("number")


CASES = {
    "stiff": (
        FLOWS,
        lambda m: numbers(ep.solve(m, solver="rosenbrock", variables="I,force[2],R_t")),
    ),
    "R0": (EQUATIONS, lambda m: ep.stability(m, samples=2, seed=1, infected="I[*]").R0),
    "series": (EQUATIONS, lambda m: numbers(ep.series(m, at=0.5))),
    "intervals": (
        EQUATIONS + "\nfuzz ~ fuzzy(1, 2, 3) ;; init I[1] = fuzz",
        lambda m: numbers(ep.fuzzy(m, method="interval", step=1, at=2, alphas=0)),
    ),
    "gradient": (EQUATIONS + "\nobserve everyone ~ poisson(everyone)", gradient),
}


def both(monkeypatch, extra, work):
    plain = work(model(TEXT + extra))
    monkeypatch.setattr(dot, "LEAST_TERMS", 3)
    kept = model(TEXT + extra)
    assert sum(x.op == "dot" for x in graph.walk(kept.full_rates.values())) == 4
    return work(kept), plain


@pytest.mark.parametrize("case", CASES)
def test_the_numbers_are_the_same(monkeypatch, case):
    np.testing.assert_allclose(*both(monkeypatch, *CASES[case]), rtol=1e-7, atol=1e-12)


def test_the_text_is_the_same(monkeypatch, folder):
    def written(m):
        (folder / "m.xml").unlink(missing_ok=True)
        ep.convert(m, "m.xml")
        rate = m.full_rates["I[2]"]
        return (folder / "m.xml").read_text(), show(rate), equation("I", rate), to_sympy([rate])

    pytest.importorskip("libsbml")
    kept, plain = both(monkeypatch, EQUATIONS, written)
    assert kept == plain


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("C[age, j] * x[j]", lambda c, x: c @ x),
        ("x[j] * C[j, age] / x[age] * 2", lambda c, x: 2 * c.T @ x / x),
        (
            "x[age] / (3 / C[age, j]) * C[j, j] * j",
            lambda c, x: x * (c @ (np.diag(c) * np.arange(1, 31))) / 3,
        ),
        ("C[age + 1, j] * x[j]", lambda c, x: np.append(c[1:] @ x, 0)),
        ("C[age, j - 1] * x[j] + age", lambda c, x: c[:, :-1] @ x[1:] + 30 * np.arange(1, 31)),
        ("C[age, j] * C[2, j] * sum(C[j, k] * x[k] for k in age)", lambda c, x: (c * c[1]) @ c @ x),
        ("C[age, j]", lambda c, x: c.sum(axis=1)),
    ],
)
def test_long_sums_against_numpy(folder, body, expected):
    c = np.random.default_rng(0).uniform(0.1, 1, (30, 30))
    np.savetxt("c.csv", c, delimiter=",")
    text = 'index age = 1..30 ;; C[age, age] = read("c.csv") ;; x[age] = t + age ;; time 0 to 1'
    result = ep.solve(model(f"{text} ;; y[age] = sum({body} for j in age)"), at=1, variables="y[*]")
    found = [result[f"y[{age}]"][0] for age in range(1, 31)]
    np.testing.assert_allclose(found, expected(c, np.arange(2.0, 32)), rtol=1e-12)
