import numpy as np
import pytest
from scipy import integrate, optimize, stats

import epiplume as ep

from helpers import model

DECAY = "time 0 to 42 every {} ;; init x = 1000 ;; out: x -> @ 0.25 * x ;; "
LAWS = {
    "gamma(mean = 6, sd = 3)": stats.gamma(4, scale=1.5),
    "gamma(shape = 0.5, scale = 4)": stats.gamma(0.5, scale=4),
    "gamma(mean = 5, sd = 0.2)": stats.gamma(625, scale=0.008),
    "lognormal(meanlog = 1.5, sdlog = 0.9)": stats.lognorm(0.9, scale=np.exp(1.5)),
    "weibull(shape = 1.7, scale = 5)": stats.weibull_min(1.7, scale=5),
    "exponential(mean = 3)": stats.expon(scale=3),
    "uniform(1.3, 4.1)": stats.uniform(1.3, 2.8),
    "normal(2, 2, lower = 0)": stats.truncnorm(-1, np.inf, 2, 2),
}


def reported_by(t, law):
    if t <= 0:
        return 0.0
    rule = lambda u: 250 * np.exp(-0.25 * u) * law.cdf(t - u)  # noqa: E731
    return integrate.quad(rule, 0, t, epsabs=1e-8, limit=200)[0]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("every", [1, 7])
def test_against_quadrature(law, every):
    at = [0, 7, 9.3, 21, 30]
    parsed = model(DECAY.format(every) + f"y = delayed(incidence(out), {law})")
    exact = [reported_by(t, LAWS[law]) - reported_by(t - every, LAWS[law]) for t in at]
    assert ep.solve(parsed, at=at)["y"] == pytest.approx(exact, rel=1e-4, abs=2e-3)


def test_each_member_has_its_own_delay_whatever_the_threads():
    parsed = model(
        DECAY.format(1)
        + "m ~ uniform(2, 9) ;; y = delayed(incidence(out, 2), gamma(shape = 3, scale = m / 3))"
    )
    found = [
        ep.forecast(parsed, variables="y", at=[10], samples=300, seed=1, threads=n) for n in (1, 2)
    ]
    assert np.array_equal(found[0].paths(), found[1].paths())
    for m, y in zip(found[0].draws["m"][:4], found[0].paths().values[0, 0], strict=False):
        law = stats.gamma(3, scale=m / 3)
        assert y == pytest.approx(reported_by(10, law) - reported_by(8, law), rel=1e-4)


def test_strata_stages_and_definitions_add_up():
    parsed = model(
        "time 0 to 60 ;; index g = a, b ;; init x[g] = 500 stages 2 ;; init y[g] = 0 ;; "
        "f: x[g] -> y[g] @ 0.5 * x[g] ;; new = incidence(f) ;; "
        "all = delayed(new, exponential(mean = 2)) ;; "
        "each[g] = delayed(incidence(f[g]), exponential(mean = 2)) ;; "
        "so_far = delayed(cumulative(f), exponential(mean = 2))"
    )
    solved = ep.solve(parsed)
    assert solved["all"] == pytest.approx(2 * solved["each[a]"], abs=1e-9)
    assert np.cumsum(solved["all"]) == pytest.approx(solved["so_far"], abs=1e-6)
    assert solved["so_far"][-1] == pytest.approx(1000)


def test_outcomes_of_a_delayed_count():
    parsed = model(
        DECAY.format(1) + "y = delayed(incidence(out), gamma(mean = 6, sd = 3)) ;; "
        "outcome top = max(y) ;; outcome when = argmax(y) ;; outcome then = at(y, 9.3) ;; "
        "outcome half = first(y > top / 2)"
    )
    law = LAWS["gamma(mean = 6, sd = 3)"]
    exact = lambda t: reported_by(t, law) - reported_by(t - 1, law)  # noqa: E731
    when = optimize.minimize_scalar(lambda t: -exact(t), bounds=(3, 15)).x
    half = optimize.brentq(lambda t: exact(t) - exact(when) / 2, 0.1, when)
    found = [x[0] for x in ep.outcomes(parsed, seed=1).values.values()]
    assert found == pytest.approx([exact(when), when, exact(9.3), half], rel=2e-4)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("y = delayed(x, exponential(mean = 2))", "takes the `incidence`"),
        ("y = delayed(2 * incidence(out), exponential(mean = 2))", "factor outside"),
        ("y = delayed(incidence(out), 3)", "distribution of the delay"),
        ("y = delayed(incidence(out), normal(3, 1))", "cannot be negative"),
        ("y = delayed(incidence(out), exponential(mean = x))", "parameters only"),
        ("y = delayed(incidence(out), exponential(mean = -1))", "above 0"),
        ("y = delayed(incidence(out), exponential(mean = 1)) + normal(0, 1)", "cannot stand"),
        ("-> x @ delayed(cumulative(out), exponential(mean = 2))", "cannot drive"),
    ],
)
def test_what_cannot_be_delayed(line, cause):
    with pytest.raises(ep.InputError, match=cause):
        model(DECAY.format(1) + line)
