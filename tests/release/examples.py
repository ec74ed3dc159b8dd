"""One small call of each command, through public names alone, so that any release can run it."""

import inspect
from pathlib import Path

import numpy as np

import epiplume as ep

HERE = Path(__file__).parent
STORED = HERE / "format1"

SIR = """
time 0 to 12 every 3 day
beta = 0.6 ± 20%
gamma ~ lognormal(mean = 0.2, sd = 0.02)
init S = 100 - I
init I ~ integers(2, 6)
init R = 0
infection: S -> I @ beta * S * I / 100
I -> R @ gamma * I
outcome total = cumulative(infection)
scenario half: beta = beta / 2 from 3
"""
PRIORS = """
time 0 to 1
a ~ uniform(1, 2)
b ~ loguniform(1, 100)
c ~ normal(1, 2, lower = 0)
d ~ lognormal(meanlog = 0, sdlog = a)
e ~ beta(2, 3)
f ~ gamma(shape = 2, rate = 3)
g ~ exponential(mean = 2, upper = 3)
h ~ triangular(0, 1, 4)
i ~ integers(1, 9)
require a < b
"""
LINE = "time 0 to 7\na ~ uniform(1, 30)\nb ~ normal(2, 1)\nmean = a + b * t\n"
COUNTS = LINE + "observe y ~ poisson(mean)"
SQUARES = LINE + "observe y = mean"
NOISY = (
    COUNTS
    + """
observe u ~ normal(mean, 1)
observe v ~ lognormal(meanlog = log(mean), sdlog = 0.1)
observe w ~ negbin(mean = mean, size = 5)
observe z ~ binomial(40, 0.3)
require b > 0
"""
)
DATA = {"t": range(8), "y": [9, 13, 12, 18, 17, 23, 21, 26]}


def mcmc_by_evolution(*args, **options):
    """The released sampler, which a release with several samplers calls `de`."""
    method = {"method": "de"} if "method" in inspect.signature(ep.mcmc).parameters else {}
    return ep.mcmc(*args, **options, **method)


def _sir(command, **options):
    return lambda: command(ep.parse(SIR), **options)


def _fitted(command, text, **options):
    return lambda: command(ep.parse(text), data=DATA, seed=3, **options)


def _two_models():
    flat = ep.parse("time 0 to 7\na ~ uniform(1, 30)\nobserve y = a")
    return ep.abc(ep.parse(SQUARES), flat, data=DATA, tolerance=6, particles=50, seed=3)


def _given():
    return ep.Draws({"beta": np.linspace(0.5, 0.7, 20), "gamma": np.arange(1, 21) ** 2 / 1000})


EXAMPLES = {
    "check": _sir(ep.check),
    "solve": _sir(ep.solve),
    "solve, gillespie": _sir(ep.solve, solver="gillespie", seed=1),
    "solve, dates": lambda: ep.solve("boarding-school"),
    **{
        f"forecast, {name}": lambda name=name: ep.forecast(
            ep.parse(PRIORS), samples=16, sampler=name, seed=0
        )
        for name in ("lhs", "mc", "sobol", "halton")
    },
    "forecast, gillespie": _sir(ep.forecast, samples=32, solver="gillespie", seed=1),
    "forecast, tau-leap": _sir(ep.forecast, samples=32, solver="tau-leap", seed=1),
    "forecast, given draws": _sir(ep.forecast, draws=_given(), solver="gillespie", seed=1),
    "forecast, observations": lambda: ep.forecast(ep.parse(NOISY), at=5, seed=2),
    "forecast, master": _sir(ep.forecast, solver="master", at=3),
    "outcomes": _sir(ep.outcomes, samples=32, seed=1),
    **{
        f"sensitivity, {name}": _sir(ep.sensitivity, method=name, samples=64, at=[6, 9], seed=1)
        for name in ("prcc", "sobol", "sweep")
    },
    "sensitivity, pca": _sir(ep.sensitivity, method="pca", draws=_given(), seed=1),
    "distribution": _sir(ep.distribution, samples=64, at=6, seed=1),
    "fuzzy": lambda: ep.fuzzy("sir-random-fuzzy", at=[1, 2], alphas=[0, 1]),
    "fuzzy, interval": lambda: ep.fuzzy("sir-random-fuzzy", at=1, method="interval"),
    "fit": _fitted(ep.fit, COUNTS, profile=True),
    "residuals": lambda: ep.residuals({"r": np.sin(np.arange(20.0) ** 2)}),
    **{
        f"bootstrap, {name}": _fitted(ep.bootstrap, SQUARES, samples=20, method=name)
        for name in ("normal", "resample", "block", "parametric")
    },
    "bootstrap, counts": _fitted(ep.bootstrap, COUNTS, samples=20),
    "abc": _fitted(ep.abc, COUNTS + "\nunused ~ uniform(0, 1)", tolerance=4, particles=50),
    "abc, two models": _two_models,
    "mcmc": _fitted(mcmc_by_evolution, COUNTS, samples=512, chains=8),
    "score": _fitted(ep.score, COUNTS + "\nrequire b > 0", after=4),
    "stability": _sir(ep.stability, seed=1),
    "series": _sir(ep.series),
    "compare": _sir(ep.compare, method="euler,mmcrk", samples=32, seed=1),
    "report": _sir(ep.report, samples=32, seed=1),
}


def numbers(result):
    """The first and the last rows of what a seed decides: the draws, and the main table."""
    tables = {"table": result.to_pandas()}
    if hasattr(result, "draws"):
        tables["draws"] = result.draws.to_pandas()
    return {
        f"{name}: {column}": [*values[:3], *values[-3:]]
        for name, table in tables.items()
        for column, values in table.select_dtypes("number").astype(float).to_dict("list").items()
        if column not in ("seconds", "change", "steps")
    }


def plot_kinds(result):
    try:
        ep.plot(result, kind="?")
    except ep.InputError as error:
        return str(error).partition("Choose from: ")[2].rstrip(".").replace(",", "").split()
    raise AssertionError("a plot of no kind was drawn")
