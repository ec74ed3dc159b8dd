"""A. H. A. Omar (2013): random and fuzzy initial states. Its findings are in words, not tables."""

import numpy as np

import epiplume as ep

from layout import beside, heading, save

heading("Omar 2013, predator and prey")
inner = next(x for x in ep.stability("predator-prey", seed=1).equilibria if x.state["Y"] > 0)
beside(f"the equilibrium, a {inner.kind}", None, [*inner.state.values()], 4)
spread = ep.distribution(
    "predator-prey", solver="rk4", step=0.15, samples=60_000, every=0.6, seed=1
)
print("published: normality is soon lost")
print(
    "computed:  it is lost at",
    ", ".join(f"t = {t:g} for {x}" for x, t in spread.normal_until.items()),
)
for kind in "density", "evolution", "cloud", "normality":
    save(spread, f"omar-predator-prey-{kind}", kind)
cuts = ep.fuzzy("predator-prey-fuzzy")
widest = cuts.to_pandas().query("time == 15 and alpha == 0")
beside("fuzzy X and Y at t = 15, least and greatest", None, widest[["lower", "upper"]])
save(cuts, "omar-predator-prey-fuzzy", "phase")

heading("Omar 2013, SIR")
moments = ep.distribution("sir-random", at="3,30", samples=60_000, seed=1)
for t, rows in moments.to_pandas().groupby("time"):
    beside(f"mean of S, I, R at t = {t:g}", None, rows["mean"])
    beside("and their sd", None, rows.sd)
save(moments, "omar-sir-density")
cuts = ep.fuzzy("sir-random-fuzzy")
infectious = cuts.to_xarray().sel(variable="I")
gap = abs(infectious.lower.sel(alpha=1).values - ep.solve("sir-random-fuzzy")["I"]).max()
print(f"published: alpha 1 is the crisp solution\ncomputed:  they differ by {gap:.0e} at most")
width = (infectious.upper - infectious.lower).sel(alpha=0).values
print("published: the width of I rises with the epidemic, then falls to zero")
print(
    f"computed:  it goes from {width[0]:.3f} up to {np.max(width):.3f} and down to {width[-1]:.5f}"
)
crude = ep.fuzzy("sir-random-fuzzy", method="interval", variables="I", alphas=0, at="1,2,3")
beside(
    "interval arithmetic's width over the true one, t = 1, 2, 3",
    None,
    crude.to_pandas().overestimation,
    1,
)
save(cuts, "omar-sir-fuzzy")
