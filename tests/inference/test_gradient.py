import json

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import epiplume as ep
from epiplume.commands.base import Request
from epiplume.inference.posterior.density import Density, Rescaling

from generated import PRIORS, mixtures
from helpers import OUTSIDE, model, needs_outside_data

SIR = (
    "time 0 to 30 ;; beta ~ lognormal(meanlog = -0.7, sdlog = 0.1) ;; a ~ uniform(5, 20) ;; "
    "init S = 990 ;; init I ~ gamma(shape = 20, rate = 2) ;; I -> @ 0.2 * I ;; "
    "new: S -> I @ f * beta * S * I / 1000 ;; "
)
COUNTS = "observe y ~ negbin(mean = incidence(new, 3), size = a)"
DATA = {"t": [3, 6, 9, 12.5, 18, 24, 30], "y": [20, 45, 80, 130, 140, 60, 20]}


def density_of(parsed, data, step=0.05, **options):
    problem = Request(ep.mcmc.declaration, parsed, {"data": data, **options}).problem()
    return Density(problem, step, ep.Draws({}))


def near_the_prior(density, rng):
    problem = density.problem
    point = density.priors.unbounded(problem.model.nominal)
    point[density.levels] = 0
    return point + 0.1 * rng.standard_normal(point.shape)


def check(density, point=None, rel=1e-6):
    """The value against the solver and NumPy's densities, and the gradient against differences."""
    problem, nudges = density.problem, 1e-5 * np.eye(density.size)
    point = near_the_prior(density, np.random.default_rng(0)) if point is None else point
    found, values = density(point), density.values(point)
    assert found.log_likelihood == pytest.approx(
        problem.log_likelihood(problem.solve(values)), rel=rel
    )
    jacobian = (density.values(point + nudges) - density.values(point - nudges)) / 2e-5
    prior = problem.log_prior(values) + np.linalg.slogdet(jacobian)[1]
    assert found.value - found.log_likelihood == pytest.approx(prior, abs=1e-6)
    slopes = (density(point + nudges).value - density(point - nudges).value) / 2e-5
    assert found.gradient[:, 0] == pytest.approx(slopes, rel=1e-5, abs=1e-7 * abs(found.value[0]))
    assert found.gradient.all()


@needs_outside_data
def test_the_gradient_of_the_walk_matches_jax_and_stan():
    folder = OUTSIDE / "posteriors" / "walk"
    known = json.loads((folder / "gradient_at_truth.json").read_text())
    density = density_of(folder / "walk.plume", folder / "cases.csv", 0.5, solver="rk4")
    b, others = np.split(np.array(known["theta"]), [20])
    steps = np.diff(b) / (tau := np.exp(others[0]))
    found = density(np.concatenate([b[:1], others, steps])[:, None])
    # From standardised steps to the file's coordinates, in which the Jacobian tau^19 drops out.
    first, rest, by_step = np.split(found.gradient[:, 0], [1, 5])
    by_b = first * np.eye(1, 20)[0] - np.diff(by_step / tau, prepend=0, append=0)
    rest[0] -= by_step @ steps + 19
    (gradient,) = (x for key, x in known.items() if key.startswith("grad"))
    assert found.value[0] - 19 * others[0] == pytest.approx(known["logpost_rk4_h05"], abs=1e-8)
    assert np.concatenate([by_b, rest]) == pytest.approx(gradient, abs=1e-8)


@settings(max_examples=12, phases=[Phase.generate])
@given(
    mixtures(
        [{}],
        seeding=st.sampled_from(["= 4", "~ uniform(2, N / 25)"]),
        prior=st.sampled_from(PRIORS),
        policy=st.just(""),
    )
)
def test_generated_models(mixture):
    parsed = mixture.model("observe y ~ negbin(mean = cases, size = start)")
    check(density_of(parsed, {"t": [5, 10, 15, 20, 30], "y": [9, 15, 30, 25, 8]}, 0.1))


@pytest.mark.parametrize(
    "lines",
    [
        "f = if(t < a, 1, 0.5)",
        "f = 1 - 0.5 * min(max((t - a) / 7, 0), 1)",
        "f = if(a < t <= 2 * a, 0.3, 1)",
        "f = if(sin(t) > 0.5, 1, 0.8) * (1 + mod(t, 4) / 9)",
        "f = 1 + 0.3 * sin(t / a)",
        "f = if(I > 0, 1 + log(I) / 50, 0) / (1 + cumulative(new) / 900)",
        "f = 1 ;; at a: S = 0.7 * S; I = I + S / 100",
        "f = 1 ;; at 0, 9: I = I + a ;; at a, 1.5 * a: S = S / 2",
        "index d = 1..3 ;; w[d] ~ gamma(mean = 1, sd = 0.2) ;; f = w[1 + mod(floor(t), 3)]",
        "r ~ beta(5, 2) ;; z ~ random_walk(sd = a / 99, every = 4, ar = r, df = 4) ;; f = exp(z)",
        "f ~ normal(beta, a / 50, lower = 0.1, upper = 3)",
        "f ~ beta(a, 2) ;; require f > beta ;; require f * a < 30",
        "f ~ uniform(beta, a / 9)",
        "f ~ triangular(0.2, 1, 2)",
        "f ~ weibull(mean = 1, sd = beta)",
        "f ~ cauchy(beta, 0.2, lower = 0)",
    ],
)
def test_switches_events_and_priors(lines):
    check(density_of(model(f"{SIR} {lines} ;; {COUNTS}"), DATA))


@pytest.mark.parametrize(
    "line",
    [
        "poisson(delayed(incidence(new, 3), gamma(mean = a / 3, sd = 2)))",
        "poisson(delayed(incidence(new, 3), lognormal(mean = 4, sd = a / 9)))",
        "poisson(delayed(incidence(new, 3), gamma(shape = a / 99, scale = 1)))",
        "poisson(a * delayed(cumulative(new), uniform(1, 3)) / 50)",
        "binomial(200, a * I / 9000)",
        "normal(I, a)",
        "student_t(a, I * Rt(), 9)",
        "gamma(mean = I, sd = a)",
        "lognormal(meanlog = log(I), sdlog = 1 / a)",
    ],
)
def test_observation_models(line):
    check(density_of(model(f"{SIR} f = 1 ;; observe y ~ {line}"), DATA), rel=1e-5)


@pytest.mark.parametrize("line", [COUNTS, "observe y ~ normal(I / 2, 3 * a)"])
def test_censored_values(line):
    data = {"t": DATA["t"], "y": ["<30", "45", "80", ">100", "140", "<=60", "<30"]}
    check(density_of(model(f"{SIR} f = 1 ;; {line}"), data))


def test_a_large_system_goes_stage_by_stage():
    contacts = np.random.default_rng(0).uniform(0, 0.1, (14, 14)).round(3).tolist()
    parsed = model(
        f"time 0 to 30 ;; index g = 1..14 ;; C[g, g] = {contacts} ;; b[g] ~ gamma(mean = 0.7, sd = 0.1) ;; "
        "init S[g] = 70 ;; init I[g] = 1 ;; I[g] -> @ 0.2 * I[g] ;; observe y ~ poisson(I) ;; "
        "S[g] -> I[g] @ b[g] * if(t < 9, 1, 0.8) * S[g] * sum(C[g, j] * I[j] / 71 for j in g)"
    )
    check(density_of(parsed, DATA, 0.2))


def test_any_rescaling_is_the_same_posterior():
    lines = "z ~ random_walk(sd = a / 99, every = 8) ;; c ~ normal(1, 1 / a) ;; f = c * exp(z)"
    density, rng = density_of(model(f"{SIR} {lines} ;; {COUNTS}"), DATA), np.random.default_rng(1)
    turn = np.linalg.qr(rng.standard_normal((3, 3))).Q
    rescaling = Rescaling(
        rng.uniform(0, 300, 4), rng.standard_normal(4), (turn,), (rng.standard_normal((3, 1)),)
    )
    point = near_the_prior(density, rng)
    other, moved = density.using(rescaling), density.translated(point, rescaling)
    assert other.values(moved) == pytest.approx(density.values(point))
    check(other, moved)
