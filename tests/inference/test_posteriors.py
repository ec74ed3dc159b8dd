"""`mcmc` with its default options, against posteriors that others have worked out."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import epiplume as ep

from helpers import OUTSIDE, model, needs_outside_data, said

KNOWN = OUTSIDE / "posteriors"
EFFECTS, ERRORS = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]


def schools(prior, errors=ERRORS):
    parsed = model(
        f"time 0 to 1 ;; index s = 1..8 ;; se[s] = {errors} ;; mu ~ normal(0, 5) ;; tau ~ {prior} ;; "
        "theta[s] ~ normal(mu, tau) ;; observe y[s] ~ normal(theta[s], se[s])"
    )
    return ep.mcmc(
        parsed, data={"t": [1], **{f"y[{k}]": [y] for k, y in enumerate(EFFECTS, 1)}}, seed=1
    )


def agrees(result, draws, mean, sd, their_size):
    """Within four errors of both, in the mean and in the sd."""
    assert result.method == "nuts"
    assert result.converged
    error = np.sqrt(1 / result.to_pandas().ess_bulk.min() + 1 / their_size)
    assert (abs(np.mean(draws, axis=1) - mean) < 4 * error * sd).all()
    kurtosis = stats.kurtosis(draws, axis=1, fisher=False)
    error = np.sqrt(1 / result.to_pandas().ess_tail.min() + 1 / their_size)
    assert (abs(np.std(draws, axis=1) / sd - 1) < 2 * error * np.sqrt(kurtosis - 1)).all()


@pytest.mark.parametrize("precision", [0.1, 1, 1000])
def test_a_hierarchy_with_weak_or_strong_data_against_quadrature(precision):
    errors = np.array(ERRORS) / precision
    result, tau = schools("halfnormal(5)", errors.tolist()), np.linspace(1e-4, 40, 2000)
    marginal = [
        stats.multivariate_normal(np.zeros(8), np.diag(errors**2 + x**2) + 25).pdf(EFFECTS)
        for x in tau
    ]
    density = marginal * stats.halfnorm(scale=5).pdf(tau)
    total, first, second = (integrate.trapezoid(density * tau**k, tau) for k in range(3))
    mean = first / total
    agrees(result, [result.draws["tau"]], mean, np.sqrt(second / total - mean**2), np.inf)
    assert abs(result.log_evidence - np.log(total)) < 4 * result.log_evidence_se < 0.1
    assert result.to_pandas().ess_bulk.min() > 3000


def posteriordb(name):
    table = pd.read_csv(KNOWN / "posteriordb" / "reference_summary.csv")
    own = table[table.posterior == name]
    return own["mean"].to_numpy(), own.sd.to_numpy(), 10_000


@needs_outside_data
def test_eight_schools():
    result = schools("halfcauchy(5)")
    names = [*(f"theta[{k}]" for k in range(1, 9)), "mu", "tau"]
    agrees(result, [result.draws[x] for x in names], *posteriordb("eight_schools"))


@needs_outside_data
def test_lynx_and_hare():
    given = json.loads((KNOWN / "posteriordb" / "hudson_lynx_hare.data.json").read_text())
    hare, lynx = np.transpose([given["y_init"], *given["y"]])
    parsed = model(
        "time 0 to 20 ;; a ~ normal(1, 0.5, lower = 0) ;; b ~ normal(0.05, 0.05, lower = 0) ;; "
        "c ~ normal(1, 0.5, lower = 0) ;; d ~ normal(0.05, 0.05, lower = 0) ;; "
        "init u ~ lognormal(meanlog = log(10), sdlog = 1) ;; u' = (a - b * v) * u ;; "
        "init v ~ lognormal(meanlog = log(10), sdlog = 1) ;; v' = (d * u - c) * v ;; "
        "s ~ lognormal(meanlog = -1, sdlog = 1) ;; observe hare ~ lognormal(meanlog = log(u), sdlog = s) ;; "
        "r ~ lognormal(meanlog = -1, sdlog = 1) ;; observe lynx ~ lognormal(meanlog = log(v), sdlog = r)"
    )
    result = ep.mcmc(parsed, data={"t": range(21), "hare": hare, "lynx": lynx}, seed=1)
    agrees(result, list(result.draws.columns.values()), *posteriordb("hudson_lynx_hare"))


@needs_outside_data
def test_the_walk():
    result = ep.mcmc(KNOWN / "walk" / "walk.plume", data=KNOWN / "walk" / "cases.csv", seed=1)
    known, draws = pd.read_csv(KNOWN / "walk" / "posterior.csv"), result.draws
    b = [draws["b1"], *(draws["b1"] + draws[f"z[{k}]"] for k in range(2, 21))]
    found = [*b, *(draws[x] for x in known.parameter[20:])]
    agrees(result, found, known["mean"].to_numpy(), known.sd.to_numpy(), 50_000)


@needs_outside_data
@pytest.mark.validate
def test_the_swiss_model_has_the_published_mode_and_a_larger_one():
    data = KNOWN / "swiss" / "swiss.csv"
    result = ep.mcmc(KNOWN / "swiss" / "swiss.plume", data=data, seed=1)
    assert result.converged
    assert said(result.warnings, "separate modes")
    modes = result.to_pandas("modes").set_index(["mode", "parameter"])
    modes = modes.loc[modes.xs("gamma", level="parameter")["mean"].idxmax()]
    published = modes.loc["p_reported"][["q0.025", "q0.5", "q0.975"]].tolist()
    assert published == pytest.approx([0.0255, 0.0317, 0.0403], abs=0.001)
    assert modes.loc["phi_inv"]["q0.5"] == pytest.approx(0.123, abs=0.003)

    def log_likelihood(x):
        """By SciPy alone."""

        def rates(t, y):
            forcing = x["eta"] + (1 - x["eta"]) / (1 + np.exp(x["xi"] * (t - 42 - x["nu"])))
            new, onset = forcing * x["beta"] * y[0] * y[2] / 8.57e6, x["a"] * y[1]
            return -new, new - onset, onset - x["gamma"] * y[2], x["gamma"] * y[2], onset

        start = 8.57e6 - x["init E"] - x["init I"], x["init E"], x["init I"], 0, 0
        path = integrate.solve_ivp(rates, (0, 132), start, t_eval=range(133), rtol=1e-9).y
        table, size = pd.read_csv(data), 1 / x["phi_inv"]
        mean = x["p_reported"] * np.diff(path[4])[table.t - 1]
        (day,) = table.t[table.positive.notna()]
        counts = stats.nbinom(size, size / (size + mean)).logpmf(table.report_dt).sum()
        return counts + stats.binom(775, path[3, [day - 3, day]].mean() / 8.57e6).logpmf(83)

    draws = result.draws.to_pandas()
    other, usual = (
        np.mean([log_likelihood(x) for _, x in part.head(20).iterrows()])
        for part in (draws[draws.gamma < 0.02], draws[draws.gamma > 0.02])
    )
    assert other > usual + 3


GOSTIC = """
time 0 to 300
tau ~ halfnormal(0.1)
R0 ~ lognormal(meanlog = 0.5, sdlog = 0.5)
z ~ random_walk(sd = tau, every = 3)
phi ~ halfnormal(0.3)
init I ~ lognormal(meanlog = 4, sdlog = 1)
init E = 0
init S = 2e6 - I
infection: S -> E @ R0 * exp(z) / 4 * S * I / 2e6
E -> I @ E / 4
I -> @ I / 4
R_t = Rt()
observe infections ~ negbin(mean = incidence(infection), size = 1 / phi^2)
"""


@needs_outside_data
@pytest.mark.validate
def test_r_t_of_stochastic_epidemics():
    table, found = pd.read_csv(OUTSIDE / "rt" / "gostic_stochastic.csv.gz"), []
    for k in range(1, 21):
        own = table[table.replicate == k]
        result = ep.mcmc(model(GOSTIC), data=own[["day", "infections"]], variables="R_t", seed=k)
        assert result.converged
        band, truth = result.to_pandas()[1:], own.true_rt.to_numpy()
        found.append(
            [abs(band["q0.5"] - truth), (band["q0.025"] <= truth) & (truth <= band["q0.975"])]
        )
    error, coverage = np.mean(found, axis=(0, 2))
    print(f"mean absolute error {error:.4f}, coverage {coverage:.3f}")
    assert error < 0.035
    assert coverage >= 0.9


def simulated(parsed, seed, **options):
    """One draw of the inputs, and data from it."""
    result = ep.forecast(
        parsed, samples=1, seed=seed, variables=list(parsed.observations), **options
    )
    table = result.to_pandas()
    table = table[table.variable.str.endswith("(new observation)") & (table.time > 0)]
    table["variable"] = table.variable.str.removesuffix(" (new observation)")
    return result.draws, table.pivot(index="time", columns="variable", values="mean").reset_index()


@pytest.mark.parametrize("regions", [5, pytest.param(50, marks=pytest.mark.validate)])
def test_pooled_regions_converge(regions):
    parsed = ep.load("regions", set=f"index region = 1..{regions}")
    truth = {"tau": 0.06, "sigma": 0.05, "mu": -1.2, "spread": 0.08, "k": 40}
    _, data = simulated(parsed, 3, set=[f"{k} = {x}" for k, x in truth.items()])
    result = ep.mcmc(parsed, data=data, seed=1)
    assert result.converged
    assert len(result.to_pandas()) == 34 + 31 * regions
    for name, value in truth.items():
        assert 0.005 < np.mean(result.draws[name] < value) < 0.995, name


@pytest.mark.validate
def test_simulation_based_calibration_with_a_walk_and_a_delay():
    parsed = model(
        "time 0 to 42 ;; R0 ~ lognormal(meanlog = 0.5, sdlog = 0.15) ;; tau ~ halfnormal(0.15) ;; "
        "lag ~ gamma(mean = 5, sd = 1) ;; k ~ lognormal(meanlog = 3, sdlog = 0.5) ;; "
        "z ~ random_walk(sd = tau, every = 7) ;; init I ~ lognormal(meanlog = 4, sdlog = 0.4) ;; "
        "init S = 1e5 ;; new: S -> I @ R0 * exp(z) * S * I / 5e5 ;; I -> @ I / 5 ;; "
        "observe y ~ negbin(mean = delayed(incidence(new), gamma(mean = lag, sd = 2.5)), size = k)"
    )
    ranks, names = [], [x for x in parsed.uncertain if x != "z[7]"]
    for seed in range(200):
        truth, data = simulated(parsed, seed)
        draws = ep.mcmc(
            parsed, data=data, samples=1024, chains=8, max_runs=50_000, seed=seed, method="nuts"
        ).draws
        ranks.append([np.mean(draws[x] < truth[x]) for x in names])
    found = stats.kstest(ranks, stats.uniform.cdf).pvalue
    print(dict(zip(names, found.round(3).tolist(), strict=True)))
    assert found.min() > 0.01 / len(names)
    # Ranks that pile up at both ends or in the middle hardly move that test.
    spread = np.var(ranks, axis=0).mean()
    assert spread == pytest.approx(1 / 12, abs=3 * np.sqrt(1 / 180 / 200 / 4))
