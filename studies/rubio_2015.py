"""M. Rubio Monzó (2015): three ways to an interval for cocaine use in Spain."""

import numpy as np
from matplotlib.figure import Figure

import epiplume as ep

from layout import FIGURES, at_end, beside, heading, save

SHARES = ["n", "o", "r", "h"]
AHEAD = {"variables": SHARES, "level": 0.95, "seed": 1}
LEVELS = ("q0.025", "q0.5", "q0.975")

heading("Rubio 2015, Latin hypercube: n, o, r, h in 2015")
beside(
    "nominal", [0.785, 0.125, 0.055, 0.035], at_end(ep.solve("cocaine-survey", variables=SHARES))
)
lhs = ep.forecast("cocaine-survey", samples=100_000, **AHEAD)
published = (
    [0.3944, 0.0082, 0.0060, 0.0045],
    [0.7879, 0.1256, 0.0439, 0.0271],
    [0.9569, 0.4707, 0.2001, 0.1029],
)
for level, row in zip(LEVELS, published, strict=True):
    beside(level, row, at_end(lhs, level), 4)
sweep = ep.sensitivity("cocaine-survey", method="sweep", variables="r,h", at=2015, seed=1)
ends = sweep.to_pandas().set_index(["variable", "parameter"])[["q0.025", "q0.975"]]
for key, row in (
    (("r", "beta"), [0.0149, 0.1436]),
    (("h", "beta"), [0.0203, 0.0658]),
    (("r", "epsilon2"), [0.0554] * 2),
):
    beside("95% of {}, with {} alone varied".format(*key), row, ends.loc[key], 4)
save(lhs, "rubio-lhs")
save(sweep, "rubio-sweep")

heading("Rubio 2015, ABC")
choice = ep.abc("cocaine-m1", "cocaine-m2", tolerances=[0.0223, 0.0148, 0.0099, 0.0066], seed=1)
beside("probability of m1 against m2", 1, choice.probabilities["cocaine-m1"], 3)
third = ep.abc(
    "cocaine-m1", "cocaine-m3", distance="relative", tolerances=[1, 0.5, 0.3, 0.13], seed=1
)
beside("probability of m1 against m3", 1, third.probabilities["cocaine-m1"], 3)
posterior = choice.posteriors["cocaine-m1"]
summary = posterior.to_pandas().set_index("parameter")[list(LEVELS)]
for name, row in (
    ("beta", [0.1166, 0.1270, 0.1433]),
    ("gamma", [0.0570, 0.0679, 0.0780]),
    ("sigma", [0.0559, 0.0728, 0.0894]),
    ("d1", [0.0374, 0.0471, 0.0670]),
):
    beside(f"{name}: 2.5%, 50%, 97.5%", row, summary.loc[name], 4)
abc = ep.forecast("cocaine-m1", draws=posterior, **AHEAD)
for k, row in (0, [0.7858, 0.7965, 0.8070]), (3, [0.0200, 0.0262, 0.0314]):
    beside(f"{SHARES[k]} in 2015", row, [at_end(abc, level)[k] for level in LEVELS], 4)
components = ep.sensitivity("cocaine-m1", method="pca", draws=posterior)
beside("smallest component, % of the variance", 0.01, 100 * components.to_pandas().share.min(), 2)
save(choice, "rubio-models")
save(posterior, "rubio-posterior")
save(components, "rubio-components")

heading("Rubio 2015, the published residuals of 1997 to 2009, and the bootstrap")
RESIDUALS = """
-0.012389272 -0.021936760  0.004241248  0.000027072  0.005305699 -0.000030146 -0.003073993
 0.007266849  0.014162516  0.002756792  0.000112998 -0.002714428 -0.003683237 -0.015767403
 0.003880928  0.005429750 -0.003428359 -0.001734472 -0.001506171  0.002254647  0.010555656
 0.001241495  0.002344494 -0.003569682  0.001594402 -0.001085100  0.001458736  0.008285740
"""
checks = ep.residuals(dict(zip(SHARES, np.loadtxt(RESIDUALS.splitlines()), strict=True)))
p = checks.to_pandas().set_index("test").p
beside("Ljung-Box p for n, lags 1 to 5", [0.525, 0.792, 0.630, 0.560, 0.667], p["Ljung-Box"][:5], 3)
beside("Shapiro-Wilk p", [0.185, 0.937, 0.655, 0.375], p["Shapiro-Wilk"], 3)
beside(
    "Mardia p: skewness, kurtosis", [0.821886, 0.0896], p[["Mardia skewness", "Mardia kurtosis"]], 3
)
refits = ep.bootstrap("cocaine-survey", free="beta,gamma,sigma", samples=5000, seed=1)
bootstrap = ep.forecast("cocaine-survey", draws=refits, **AHEAD)
beside("median in 2015", [0.7815, 0.1238, 0.0587, 0.0361], at_end(bootstrap, "q0.5"), 4)
beside("95% of n in 2015", [0.7542, 0.8082], [at_end(bootstrap, x)[0] for x in LEVELS[::2]], 4)
save(checks, "rubio-residuals")
save(bootstrap, "rubio-bootstrap")

heading("Rubio 2015, the three 95% intervals for 2015")
figure = Figure(figsize=(10, 2.4), layout="constrained")
panels = figure.subplots(1, 4, sharey=True)
for method, result in ("bootstrap", bootstrap), ("ABC", abc), ("LHS", lhs):
    low, middle, high = np.array([at_end(result, level) for level in LEVELS])
    print(
        f"{method:10}",
        *(f"{x} {a:.4f} to {b:.4f} " for x, a, b in zip(SHARES, low, high, strict=True)),
    )
    for axes, name, a, m, b in zip(panels, SHARES, low, middle, high, strict=True):
        axes.errorbar([m], [method], xerr=[[m - a], [b - m]], fmt="o", capsize=3, color="#0072B2")
        axes.set(xlabel=f"{name} in 2015", ymargin=0.3)
figure.savefig(FIGURES / "rubio-intervals.png", dpi=200)
