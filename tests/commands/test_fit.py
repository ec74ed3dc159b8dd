import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import epiplume as ep

from helpers import OUTSIDE, SIR, final, model, needs_outside_data, said

FREE = "beta,gamma,sigma"
LINE = "time 0 to 30 ;; a ~ uniform(-5, 5) ;; init x ~ uniform(-9, 9) ;; x' = a"
T = np.arange(1.0, 21)


@pytest.mark.parametrize("optimizer", ["levenberg-marquardt", "nelder-mead"])
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("cocaine-survey", {"free": FREE, "until": 2005}, [0.09291311, 0.06068795, 0.06014603]),
        ("cocaine-survey", {"free": FREE}, [0.09221026, 0.04239727, 0.04826526]),
        ("boarding-school", {"set": "observe I"}, [1.669226, 0.443450]),
        ("boarding-school", {}, [1.72664, 0.541046, 1 / 11.974]),
    ],
)
def test_recomputed_fits(name, options, expected, optimizer):
    found = list(ep.fit(name, optimizer=optimizer, seed=1, **options).estimates.values())
    np.testing.assert_allclose(found[:2], expected[:2], rtol=3e-6)
    np.testing.assert_allclose(found[2:], expected[2:], rtol=5e-5 if "board" in name else 3e-6)


def test_the_lhs_table_of_cocaine_survey():
    np.testing.assert_allclose(
        ep.solve("cocaine-survey", variables="n,o,r,h", at=2015).to_pandas().iloc[0, 1:],
        [0.78411, 0.12483, 0.05544, 0.03562],
        atol=5e-6,
    )
    result = ep.forecast(
        "cocaine-survey", variables="n,o,r,h", at=2015, level=0.95, samples=400_000, seed=1
    )
    # The table has sampling error of its own, of about a hundredth.
    np.testing.assert_allclose(final(result, "q0.5"), [0.7879, 0.1246, 0.0438, 0.0277], rtol=0.01)
    np.testing.assert_allclose(final(result, "q0.025"), [0.3946, 0.0078, 0.0058, 0.0047], rtol=0.02)
    np.testing.assert_allclose(final(result, "q0.975"), [0.9569, 0.4688, 0.2024, 0.1037], rtol=0.01)


@pytest.mark.parametrize("profile", [False, True])
def test_a_straight_line_gives_the_textbook_intervals(profile):
    y = 2 + 0.5 * T + np.random.default_rng(0).normal(0, 1, 20)
    result = ep.fit(model(LINE), data={"t": T, "x": y}, profile=profile, seed=1)
    line, table = stats.linregress(T, y), result.to_pandas()
    np.testing.assert_allclose(table.estimate, [line.slope, line.intercept], rtol=1e-6)
    np.testing.assert_allclose(table.se, [line.stderr, line.intercept_stderr], rtol=1e-6)
    np.testing.assert_allclose(
        table.upper - table.estimate, stats.t(18).ppf(0.975) * table.se, rtol=1e-3
    )
    best = stats.norm(line.intercept + line.slope * T, result.rmse).logpdf(y).sum()
    assert (result.log_likelihood, result.aic) == pytest.approx((best, 6 - 2 * best))
    assert result.checks.passed
    assert not result.warnings


LAWS = {
    "normal(x, s)": lambda x, s: stats.norm(x, s),
    "normal(mean = x, sd = s * x)": lambda x, s: stats.norm(x, s * x),
    "lognormal(meanlog = log(x), sdlog = s)": lambda x, s: stats.lognorm(s, scale=x),
    "lognormal(mean = x, sd = s * x)": lambda x, s: stats.lognorm(
        np.sqrt(np.log1p(s * s)), scale=x / np.sqrt(1 + s * s)
    ),
    "poisson(s * x)": lambda x, s: stats.poisson(s * x),
    "negbin(mean = x, size = 1 / s)": lambda x, s: stats.nbinom(1 / s, 1 / (1 + s * x)),
    "binomial(500, s * x / 100)": lambda x, s: stats.binom(500, s * x / 100),
}


@pytest.mark.parametrize("law", LAWS)
def test_every_observation_model_against_scipy(law):
    y = LAWS[law](100 * np.exp(-0.1 * T), 0.2).rvs(random_state=1)

    def cost(point):
        frozen = LAWS[law](100 * np.exp(-point[0] * T), point[1])
        return -(frozen.logpdf if hasattr(frozen.dist, "pdf") else frozen.logpmf)(y).sum()

    text = "time 0 to 20 ;; k ~ uniform(0, 1) ;; s ~ uniform(0, 1) ;; init x = 100 ;; x -> @ k * x"
    result = ep.fit(model(f"{text} ;; observe y ~ {law}"), data={"t": T, "y": y}, seed=1)
    theirs = optimize.minimize(cost, [0.1, 0.2], method="Nelder-Mead", tol=1e-11)
    np.testing.assert_allclose(list(result.estimates.values()), theirs.x, rtol=2e-5)
    assert result.log_likelihood == pytest.approx(-theirs.fun, abs=1e-5)
    steps = np.diag(1e-3 * theirs.x)
    hessian = [
        [
            sum(i * j * cost(theirs.x + i * a + j * b) for i in (1, -1) for j in (1, -1))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    wider = 1 if law.startswith(("poisson", "binomial")) else 20 / 18
    np.testing.assert_allclose(
        result.to_pandas().se ** 2, wider * np.diag(np.linalg.inv(hessian)), rtol=5e-3
    )


def made_by(parsed, changes, names, at):
    return ep.solve(parsed, set=changes, variables=names, at=at).to_pandas()


@pytest.mark.parametrize("top", ["1e-9", "1e-6", "1"])
def test_a_tiny_rate_in_a_huge_population(top):
    parsed = model(
        f"time 0 to 120 ;; beta ~ uniform(0, {top}) ;; gamma ~ uniform(0, 1) ;; init S = 8e9 ;; "
        "init I = 1000 ;; S -> I @ beta*S*I ;; I -> @ gamma*I ;; observe I"
    )
    data = made_by(parsed, ["beta = 5e-11", "gamma = 0.2"], "I", range(0, 121, 5))
    result = ep.fit(parsed, data=data, seed=1)
    assert result.estimates == pytest.approx({"beta": 5e-11, "gamma": 0.2}, rel=1e-6, abs=0)
    assert not result.warnings


def test_an_estimate_on_a_bound_is_flagged():
    result = ep.fit(
        model(LINE), set="a ~ uniform(0, 5)", data={"t": T, "x": np.sin(T) - T / 9}, seed=1
    )
    assert result.estimates["a"] == 0
    assert result.to_pandas().flag.tolist() == ["on a bound", ""]
    assert said(result.warnings, "`a` is on a bound")


@pytest.mark.parametrize("profile", [False, True])
def test_a_product_is_not_identifiable(profile):
    parsed = ep.parse(SIR, set=["c ~ uniform(0.5, 20)", "p ~ uniform(0.01, 1)", "beta = c * p"])
    data = made_by(ep.parse(SIR), [], "I", range(5, 100, 5))
    data["I"] += np.random.default_rng(0).normal(0, 3, len(data))
    result = ep.fit(parsed, data=data, profile=profile, seed=1)
    table = result.to_pandas().set_index("parameter")
    assert said(result.warnings, "not identifiable: c, p.")
    assert table.flag.to_dict() == {"gamma": "", "c": "not identifiable", "p": "not identifiable"}
    assert table.upper["c"] - table.lower["c"] > 19
    assert 0 < table.se["gamma"] < 0.002


def test_an_input_that_is_rounded_can_still_be_fitted():
    parsed = model("time 0 to 20 ;; k ~ uniform(1, 9) ;; init x = floor(1000 * k) ;; x' = -0.1 * x")
    result = ep.fit(parsed, data={"t": T, "x": 4321 * np.exp(-0.1 * T) + np.sin(9 * T)}, seed=1)
    assert result.estimates["k"] == pytest.approx(4.3215, abs=0.002)
    assert result.to_pandas().se[0] < 0.01


def test_weekly_counts_with_a_blank_and_a_zero(folder):
    (folder / "d.csv").write_text("day,cases\n7,20\n14,\n21,0\n28,22\n")
    text = "time -100 to 28 every 7 ;; k ~ uniform(0, 9) ;; init x = 0 ;; f: -> x @ k"
    result = ep.fit(model(text + " ;; observe cases ~ poisson(incidence(f))"), data="d.csv", seed=1)
    assert result.estimates["k"] == pytest.approx(42 / 21)
    assert result.to_pandas("residuals").observed.tolist() == [20, 0, 22]
    assert said(result.warnings, "Try negbin")
    daily = ep.fit(result.model, set="time -100 to 28 every 1", data="d.csv", seed=1)
    assert said(daily.warnings, "incidence(f, 7)")


def test_many_starts_find_what_one_does_not():
    parsed = model("time 0 to 20 ;; w = 0.3 ~ uniform(0.1, 3) ;; y = sin(w * t) ;; observe y")
    data = {"t": T, "y": np.sin(2.3 * T)}
    assert ep.fit(parsed, data=data, starts=1, seed=1).estimates["w"] < 1
    assert ep.fit(parsed, data=data, seed=1).estimates["w"] == pytest.approx(2.3)


def test_require_lines_whole_numbers_and_event_times():
    y = 1 + 2 * T + np.sin(T)
    tied = ep.fit(model(LINE + " ;; require a <= x"), data={"t": T, "x": y}, seed=1)
    assert tied.estimates["a"] <= tied.estimates["init x"]
    assert tied.estimates["a"] == pytest.approx((y @ (T + 1)) / ((T + 1) @ (T + 1)), rel=1e-4)
    whole = ep.fit(model(LINE), set="init x ~ integers(-5, 5)", data={"t": T, "x": y + 0.2}, seed=1)
    assert whole.estimates == pytest.approx({"a": (y - 0.8) @ T / (T @ T), "init x": 1})
    jump = model("time 0 to 20 ;; s ~ uniform(0, 20) ;; init x = 0 ;; x' = if(t > s, 1, 0)")
    assert ep.fit(jump, data={"t": T, "x": np.maximum(T - 7.3, 0)}, seed=1).estimates[
        "s"
    ] == pytest.approx(7.3)


@pytest.mark.parametrize(
    ("changes", "data", "message"),
    [
        (["observe x ~ poisson(x)"], {"t": [1, 2, 3], "x": [1, 2.5, 3]}, ":2: `x` is 2.5"),
        ([], {"t": [1, 2], "x": [1, 2]}, "cannot determine"),
        ([], {"t": [-3, -2], "x": [1, 2]}, "count time alike"),
        (["a = 1", "init x = 1"], {"t": [1], "x": [1]}, "nothing to estimate"),
        ([], None, "--data"),
    ],
)
def test_what_cannot_be_fitted_is_refused(changes, data, message):
    with pytest.raises(ep.InputError, match=message):
        ep.fit(model(LINE), set=changes, data=data)


PUBLISHED = {
    "n": [
        -0.012389272,
        -0.021936760,
        0.004241248,
        0.000027072,
        0.005305699,
        -0.000030146,
        -0.003073993,
    ],
    "o": [
        0.007266849,
        0.014162516,
        0.002756792,
        0.000112998,
        -0.002714428,
        -0.003683237,
        -0.015767403,
    ],
    "r": [
        0.003880928,
        0.005429750,
        -0.003428359,
        -0.001734472,
        -0.001506171,
        0.002254647,
        0.010555656,
    ],
    "h": [
        0.001241495,
        0.002344494,
        -0.003569682,
        0.001594402,
        -0.001085100,
        0.001458736,
        0.008285740,
    ],
}


def test_published_residual_statistics():
    result = ep.residuals(pd.DataFrame(PUBLISHED))
    table = result.to_pandas().set_index("test")
    box = [0.525, 0.792, 0.630, 0.560, 0.667, 0.206, 0.419, 0.598, 0.578, 0.078]
    np.testing.assert_allclose(table.p["Ljung-Box"][:10], box, atol=6e-4)
    np.testing.assert_allclose(table.p["Shapiro-Wilk"], [0.185, 0.937, 0.655, 0.375], atol=6e-4)
    mardia = table.loc[["Mardia skewness", "Mardia kurtosis"]]
    assert mardia.variable.tolist() == ["n o r"] * 2
    np.testing.assert_allclose(mardia.statistic, [5.074832, 9.437792], atol=2e-6)
    np.testing.assert_allclose(mardia.p, [0.821886, 0.1791], atol=5e-5)
    x = np.array(PUBLISHED["n"])
    distance = stats.kstest(x, stats.norm(x.mean(), x.std(ddof=1)).cdf)
    assert table.statistic["Lilliefors"].iloc[0] == pytest.approx(distance.statistic)
    assert table.p["Lilliefors"].iloc[0] < distance.pvalue
    assert (result.passed, "too few" in result.verdict) == (None, True)


def test_residual_verdicts():
    noise = np.random.default_rng(1).normal(size=2001)
    assert ep.residuals(noise).passed
    lagged = ep.residuals(noise[1:] + noise[:-1])
    assert "correlated" in lagged.verdict
    np.testing.assert_allclose(
        lagged.to_pandas().statistic[:2], [1 / 2, -1 / 3], atol=4 / np.sqrt(2000)
    )
    assert "not normal" in ep.residuals(np.exp(noise)).verdict


GROWTH = """
time {start} to {end} every 1 day
r ~ uniform(0, 3) ;; K ~ loguniform(10, 1e6) ;; a ~ loguniform(0.01, 9)
size ~ loguniform(0.1, 1e4)
init x ~ loguniform(0.01, 1e3)
f: -> x @ r * x * (1 - (x / K)^a)
observe y ~ negbin(mean = {mean}, size = size)
"""


@needs_outside_data
@pytest.mark.parametrize(
    ("file", "start", "mean", "options", "count", "total"),
    [
        (
            "dpc-covid19-ita-andamento-nazionale",
            "2020-02-23",
            "incidence(f)",
            {"column": "y=nuovi_positivi"},
            73,
            None,
        ),
        (
            "dpc-covid19-ita-regioni",
            "2020-02-23",
            "x",
            {"column": "y=totale_casi", "where": "denominazione_regione=Lombardia"},
            None,
            None,
        ),
        (
            "time_series_covid19_confirmed_global",
            "2020-02-21",
            "x",
            {"where": "Country/Region=Italy"},
            None,
            None,
        ),
        (
            "ebola_kikwit_1995",
            "1995-03-01",
            "incidence(f)",
            {"column": "y=onset", "where": "reporting=TRUE"},
            None,
            None,
        ),
        ("flu_tdc_1971", "1971-08-12", "incidence(f)", {"column": {"y": "obs"}}, 59, 312),
    ],
)
def test_outside_files_unedited(file, start, mean, options, count, total):
    parsed = model(GROWTH.format(start=start, end="2021-01-01", mean=mean))
    result = ep.fit(parsed, data=OUTSIDE / "series" / f"{file}.csv", seed=1, **options)
    table = result.to_pandas("residuals")
    assert table.time.is_unique
    assert count in (None, len(table))
    assert total in (None, table.observed.sum())
    level = ["m ~ loguniform(0.1, 1e6)", "observe y ~ negbin(mean = m, size = size)"]
    assert (
        result.aic
        < ep.fit(parsed, set=level, data=table.rename(columns={"observed": "y"})).aic - 10
    )
