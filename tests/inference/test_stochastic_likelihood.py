"""The particle filter and the master equation, and the commands that rest on them."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import epiplume as ep
from epiplume.commands.base import Request
from epiplume.inference.particle_filter.sweep import ParticleFilter

from helpers import OUTSIDE, model, needs_outside_data, said

SMALL = """
time 0 to 8 every 1 ;; beta = 1.5 ;; init S = 19 ;; init I = 1
infection: S -> I @ beta * S * I / 20 ;; I -> @ 0.5 * I
observe cases ~ binomial(incidence(infection), 0.8)
"""
CASES = {"time": range(1, 7), "cases": [1, 2, 3, 3, 2, 1]}
DEATH = "time 0 to 6 ;; r ~ gamma(shape = 2, rate = 4) ;; init X = 30 ;; X -> @ r * X"
ALIVE = {"time": [1, 2, 3], "X": [22, 17, 11]}
CONSETT = """
time 0 to 42 every 1 week ;; N = 38000 ;; Beta = 3.788052948 ;; rho = 0.0578516364 ;; eta = 0.58846154
init S = round(eta * N) ;; init I = 1 ;; S -> I @ Beta * S * I / N ;; recovery: I -> @ 2 * I
observe cases ~ negbin(mean = rho * incidence(recovery), size = 10)
"""
CONSETT_RUN = {
    "data": OUTSIDE / "stochastic/consett_1948.csv",
    "until": 42,
    "solver": "binomial",
    "step": 1 / 7,
    "seed": 1,
}

EYAM = """
time 0 to 4 every 0.5 ;; alpha ~ loguniform(1, 10) ;; beta ~ loguniform(0.005, 0.05)
init S = 254 ;; init I = 7 ;; S -> I @ beta * S * I ;; I -> @ alpha * I
observe S exactly ;; observe I exactly
"""


def problem(text, data, solver):
    return Request(ep.mcmc.declaration, model(text), {"data": data, "solver": solver}).likelihood()


def small_by_matrices(beta=1.5):
    """The log-likelihood, and the filtered mean of I at each time, from SciPy's expm."""
    states = [(s, i) for s in range(20) for i in range(21 - s)]
    (S, I), Q = np.transpose(states), np.zeros((len(states),) * 2)
    for k, (s, i) in enumerate(states):
        for to, rate in ((s - 1, i + 1), beta * s * i / 20), ((s, i - 1), 0.5 * i):
            if rate:
                Q[k, [states.index(to), k]] += rate, -rate
    p, step, total, means = 1.0 * ((S == 19) & (I == 1)), linalg.expm(Q), 0, []
    for y in CASES["cases"]:
        p = p @ (step * stats.binom.pmf(y, np.maximum(S[:, None] - S, 0), 0.8))
        total, p = total + np.log(p.sum()), p / p.sum()
        means.append(p @ I)
    return total, means


def test_the_filter_is_unbiased_against_the_master_equation():
    text = SMALL.replace("beta = 1.5", "beta = 1.5 ~ uniform(0, 4)")
    exact = problem(text, CASES, "master").solve(np.array([[1.5, 3]]))[0, 0]
    assert exact == pytest.approx([small_by_matrices(x)[0] for x in (1.5, 3)], abs=1e-8)
    of = ParticleFilter(problem(text, CASES, "gillespie"))
    logs = of.log_likelihood(ep.Draws({}, size=40_000), 10, np.random.default_rng(1))
    ratios = np.exp(logs - exact[0])  # with so few particles, most logs are far too low
    assert ratios.mean() == pytest.approx(1, abs=3.5 * ratios.std() / 200)
    assert ratios.std() / 200 < 0.01 and np.median(ratios) < 0.8


def test_filtered_states_and_threads():
    one, two = (
        ep.pfilter(model(SMALL), data=CASES, particles=20_000, seed=1, threads=x) for x in (1, 3)
    )
    table, (exact, means) = one.to_pandas(), small_by_matrices()
    assert list(table) == ["time", "variable", "mean", "sd", "q0.05", "q0.5", "q0.95"]
    assert table.equals(two.to_pandas()) and one.log_likelihood == two.log_likelihood
    assert table[table.variable == "I"]["mean"].to_numpy() == pytest.approx(means, abs=0.06)
    assert one.to_pandas("likelihood").iloc[0].tolist() == pytest.approx([exact, 0.006], abs=0.025)
    assert one.to_pandas("ess").log_likelihood.sum() == pytest.approx(one.log_likelihood)
    paths = one.to_pandas("paths").pivot(index="time", columns="member", values="S").to_numpy()
    assert (-np.diff(paths, axis=0) >= np.array(CASES["cases"])[:, None]).all()


def test_an_ode_with_a_walk_matches_the_kalman_filter():
    text = "time 0 to 9 ;; z ~ random_walk(sd = 0.5, every = 2, ar = 0.8) ;; init x = 0 ;; x' = z ;; observe y ~ normal(x + z, 0.7)"
    times, y = np.array([1, 2, 3.5, 5, 6]), np.array([0.3, 0.9, 1.1, 2.6, 2.2])
    starts = np.array([2, 4, 6])
    design = np.clip(times[:, None] - starts, 0, 2) + (
        (times[:, None] >= starts) & (times[:, None] < starts + 2)
    )
    root = design @ np.tril(0.5 * 0.8 ** np.subtract.outer(range(3), range(3)))
    exact = stats.multivariate_normal(cov=root @ root.T + 0.49 * np.eye(5)).logpdf(y)
    found = ep.pfilter(model(text), data={"time": times, "y": y}, seed=1, paths=2000)
    assert found.log_likelihood == pytest.approx(exact, abs=4 * found.se) and found.se < 0.02
    table, paths = found.to_pandas(), found.to_pandas("paths")
    assert paths[paths.time == 6].x.mean() == pytest.approx(
        table[table.variable == "x"]["mean"].iloc[-1], abs=0.06
    )


def test_censoring_delays_and_strata_reach_the_filter():
    text = "time 0 to 3 ;; index g = a, b ;; r[g] = [3, 9] ;; init X[g] = 0 ;; born: -> X[g] @ r[g] ;; observe y[g] ~ binomial(incidence(born[g]), 0.5)"
    found = ep.pfilter(
        model(text),
        data={"time": [1, 2], "y[a]": ["<2", "3"], "y[b]": ["4", ""]},
        solver="binomial",
        seed=1,
    )
    exact = stats.poisson.logcdf(1, 1.5) + stats.poisson.logpmf([3, 4], [1.5, 4.5]).sum()
    assert found.log_likelihood == pytest.approx(exact, abs=4 * found.se)
    text = "time 0 to 40 ;; z ~ random_walk(sd = 0) ;; init X = 0 ;; born: -> X @ 9 * exp(z) ;; m = delayed(incidence(born), exponential(mean = 1)) ;; observe y ~ poisson(m)"
    t = np.arange(1, 41)
    found = ep.pfilter(model(text), data={"time": t, "y": 0 * t + 8}, particles=16, seed=1)
    assert found.log_likelihood == pytest.approx(
        stats.poisson.logpmf(8, 9 * (1 - np.exp(1.0 - t) + np.exp(-1.0 * t))).sum(), abs=1e-4
    )


def test_a_collapse_names_its_row(cli, folder):
    (folder / "m.plume").write_text(SMALL.replace(";;", "\n"))
    pd.DataFrame({"time": [1, 2, 3], "cases": [1, 25, 1]}).to_csv("d.csv", index=False)
    code, _, err = cli("pfilter", "m.plume", "--data", "d.csv")
    assert (
        code == 1
        and "collapses at d.csv:3 (t = 2), where `cases` is 25" in err
        and "--particles" in err
    )
    outlier = ep.pfilter(
        model(SMALL + "observe I ~ normal(I, 0.1)"),
        data={"time": [1], "cases": [1], "I": [19]},
        seed=1,
    )
    assert said(outlier.warnings, "nearly collapses", "`I` is 19")


def test_memory_does_not_grow_with_the_series():
    def peak(length):
        text = f"time 0 to {length} every 1 ;; init X = 9 ;; b: -> X @ 3 ;; X -> @ X / 3 ;; observe y ~ poisson(incidence(b, 2) + 1)"
        tracemalloc.start()
        ep.pfilter(
            model(text),
            data={"time": range(2, length), "y": [7] * (length - 2)},
            particles=20_000,
            replicates=1,
            solver="binomial",
            seed=1,
        )
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(5)
    assert peak(200) < 1.15 * peak(10)


def death_posterior():
    r = np.linspace(1e-3, 1.5, 3000)
    logs = stats.binom.logpmf(
        np.array(ALIVE["X"])[:, None], np.array([[30], [22], [17]]), np.exp(-r)
    ).sum(axis=0)
    return r, logs, np.exp(logs) * stats.gamma.pdf(r, 2, scale=0.25) * (r[1] - r[0])


@pytest.mark.parametrize("solver", ["binomial", "master"])
def test_fit_and_mcmc_match_the_closed_form(solver, folder):
    m, (r, logs, weights) = model(DEATH + ";; observe X exactly"), death_posterior()
    best = ep.fit(m, data=ALIVE, solver=solver, seed=1)
    se = (-np.diff(logs, 2)[logs.argmax() - 1] / (r[1] - r[0]) ** 2) ** -0.5
    close = 0.3 if solver == "binomial" else 0.01
    assert [best.estimates["r"], best.errors.se[0]] == pytest.approx(
        [r[logs.argmax()], se], abs=close * se
    )
    assert best.log_likelihood == pytest.approx(logs.max(), abs=close)
    found = ep.mcmc(m, data=ALIVE, solver=solver, seed=1)
    assert found.converged and bool(found.particles) == (solver == "binomial")
    assert found.draws["r"].mean() == pytest.approx(np.average(r, weights=weights), abs=0.005)
    assert found.log_evidence == pytest.approx(np.log(weights.sum()), abs=0.04)
    ep.save(found, "run")  # which has the data and the solver, so the forecast needs neither
    ahead = ep.forecast(m, draws="run", seed=1, at="3,5").to_pandas()
    expected = 11 * np.average(np.exp(-2 * r), weights=weights)
    assert ahead[ahead.variable == "X"]["mean"].tolist() == pytest.approx([11, expected], abs=0.12)


def test_particle_mcmc_resumes_to_the_same_draws(folder, monkeypatch):
    from epiplume.inference.mcmc import checkpoint

    run = {
        "data": ALIVE,
        "solver": "binomial",
        "seed": 1,
        "particles": 32,
        "samples": 600,
        "chains": 4,
        "max_runs": 1,
    }
    m = model(DEATH + ";; observe X ~ poisson(X)")
    whole, write = ep.mcmc(m, threads=1, **run), checkpoint.Checkpoint.write

    def interrupted(self):
        write(self)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "SECONDS", -1)
        patch.setattr(checkpoint.Checkpoint, "write", interrupted)
        with pytest.raises(KeyboardInterrupt):
            ep.mcmc(m, out="run", **run)
    again = ep.mcmc(m, out="run", resume=True, threads=3, **run)
    assert said(again.notes, "going on") and (again.draws["r"] == whole.draws["r"]).all()


@pytest.mark.parametrize("solver", ["gillespie", "binomial"])
def test_forecasts_and_outcomes_go_on_from_the_data(solver):
    lines = "time 0 to 6 ;; r = 0.1 ;; init X = 30 ;; death: X -> @ r * X ;; observe X exactly ;; weekly = incidence(death, 3)"
    m = model(
        lines
        + ";; outcome left = final(X) ;; outcome then = at(X, 2) ;; scenario worse: r = 0.5 + 0 * t"
    )
    data, options = {"time": [1, 2, 3], "X": [25, 22, 18]}, {"solver": solver, "seed": 1}
    table = ep.forecast(m, data=data, **options).to_pandas().set_index(["variable", "time"])
    assert table.loc["X"].loc[1:3, ["mean", "sd"]].to_numpy().tolist() == [
        [25, 0],
        [22, 0],
        [18, 0],
    ]
    assert table.loc["weekly", "mean"][4] == pytest.approx(25 - 18 * np.exp(-0.1), abs=0.07)
    found = ep.outcomes(m, data=data, **options)
    assert said(found.warnings, "acts only from the end of the data")
    assert (found.values["worse", "then"] == 22).all()
    assert [found.values[x, "left"].mean() for x in ("baseline", "worse")] == pytest.approx(
        18 * np.exp([-0.3, -1.5]), abs=0.1
    )
    for until, mean in (0, 30 * np.exp(-0.6)), (2, 22 * np.exp(-0.4)):
        table = ep.forecast(m, data=data, filter_until=until, at=6, **options).to_pandas()
        assert table["mean"][0] == pytest.approx(mean, abs=0.15)
    scored = ep.score(m, data=data, after=2, **options).to_pandas("points")
    assert scored.error.tolist() == [2]  # the median is 20 from 22, and 22 from the start


def test_a_backtest_goes_on_from_each_origin():
    data = {"time": range(1, 5), "X": [22, 17, 11, 8]}
    found = ep.backtest(
        model(DEATH + ";; observe X exactly"),
        data=data,
        origins="3",
        horizon=1,
        solver="binomial",
        samples=512,
        seed=1,
    )
    assert found.quantiles.max() == 11 and 2 <= found.quantiles.min() <= 4


def test_an_open_population_with_forcing_and_an_event_is_exact():
    text = "time 0 to 2 ;; b ~ uniform(1, 9) ;; init X = 0 ;; -> X @ b * (1 + sin(t)) ;; at 0.5: X = X + 2 ;; observe X exactly"
    found = problem(text, {"time": [1, 2], "X": [8, 19]}, "master").solve(np.array([[5.0]]))
    means = 5 * (1 - np.diff(np.cos([0, 1, 2])))
    assert found.item() == pytest.approx(stats.poisson.logpmf([6, 11], means).sum(), abs=1e-5)


@pytest.mark.parametrize(
    ("command", "text", "options", "message"),
    [
        (
            ep.mcmc,
            CONSETT.replace("rho = 0.0578516364", "rho ~ uniform(0, 1)"),
            {"solver": "master", "data": {"time": [20], "cases": [47]}},
            "limit of 1,000,000 states. Use the particle filter",
        ),
        (ep.fit, DEATH + ";; observe X exactly", {"data": ALIVE}, "does not support `exactly`"),
        (
            ep.fit,
            DEATH + ";; observe X",
            {"data": ALIVE, "solver": "gillespie"},
            "line with no distribution",
        ),
        (
            ep.fit,
            DEATH + ";; observe X exactly",
            {"data": {"time": [1, 2], "X": [20, 21]}, "solver": "master"},
            "no path of the model.*t = 2",
        ),
        (
            ep.mcmc,
            DEATH + ";; observe X exactly",
            {"data": ALIVE, "solver": "binomial", "method": "nuts"},
            "needs gradients",
        ),
        (ep.pfilter, SMALL, {"data": CASES, "solver": "rk4"}, "nothing is random"),
        (ep.pfilter, SMALL + "x = lag(I, 1)", {"data": CASES}, "does not support `lag`"),
    ],
)
def test_refusals(command, text, options, message):
    with pytest.raises(ep.EpiplumeError, match=message):
        command(model(text), seed=1, **options)


def test_a_damaged_record_is_an_error_and_no_crash(folder):
    m = model(DEATH + ";; observe X exactly")
    (folder / "draws.csv").write_text("r\n0.3\n")
    (folder / "run.json").write_text(
        json.dumps(
            {
                "files": {"draws.csv": ""},
                "earlier": [],
                "filter": {"solver": "binomial", "data": {"times": "x"}},
            }
        )
    )
    with pytest.raises(ep.InputError, match="damaged"):
        ep.forecast(m, draws=folder)


@needs_outside_data
def test_consett():
    found = ep.pfilter(model(CONSETT), particles=50_000, **CONSETT_RUN)
    assert found.log_likelihood == pytest.approx(-104.35, abs=0.03) and found.se < 0.02


@needs_outside_data
@pytest.mark.validate
def test_consett_from_a_poor_start():
    poor = [
        "Beta = 15 ~ uniform(1, 80)",
        "rho = 0.5 ~ uniform(0.01, 0.9)",
        "eta = 0.06 ~ uniform(0.01, 0.9)",
    ]
    best = ep.fit(model(CONSETT), set=poor, **CONSETT_RUN)
    again = ep.pfilter(
        model(CONSETT), set=[f"{k} = {x}" for k, x in best.estimates.items()], **CONSETT_RUN
    )
    assert again.log_likelihood > -105.35


@needs_outside_data
@pytest.mark.validate
def test_eyam():
    table = ep.mcmc(
        model(EYAM), data=OUTSIDE / "stochastic/eyam_1666.csv", solver="master", seed=1
    ).to_pandas()
    assert table[["q0.025", "q0.975"]].to_numpy() == pytest.approx(
        np.array([[2.7, 3.8], [0.0165, 0.0233]]), rel=0.02
    )


def test_with_priors_the_data_also_choose_among_the_inputs():
    (r, _, weights), m = death_posterior(), model(DEATH + ";; observe X exactly")
    found = ep.forecast(m, data=ALIVE, solver="binomial", seed=1, at=5)
    expected = 11 * np.average(np.exp(-2 * r), weights=weights)
    assert found.to_pandas()["mean"][0] == pytest.approx(expected, abs=0.2)
    unfitted = ep.forecast(m, data=ALIVE, solver="gillespie", seed=1, at=3)
    assert said(unfitted.notes, "do not follow the data") and unfitted.to_pandas().sd[0] > 3
