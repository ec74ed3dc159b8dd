"""A. I. Sheet and N. A. Saeed (2007): an SIR epidemic by Markov renewal simulation."""

import epiplume as ep

from layout import beside, heading, save

heading("Sheet 2007, S(10), I(10) and I(25): the simulation against the equations")
ode = ep.solve("sir-counts", at="10,25")
beside("ODE", None, [ode["S"][0], *ode["I"]], 4)
exact = ep.forecast("sir-counts", solver="master")
paths = ep.forecast("sir-counts", solver="gillespie", samples=100_000, paths=20, seed=1)
for label, result in ("master equation", exact), ("100,000 simulations", paths):
    table = (
        result.to_pandas().set_index(["variable", "time"]).loc[[("S", 10), ("I", 10), ("I", 25)]]
    )
    beside(f"{label}, mean", None, table["mean"], 4)
    beside(f"{label}, sd", None, table.sd, 4)
beside(
    "the ODE's peak, and its day",
    None,
    ep.outcomes("sir-counts", samples=1, seed=1).to_pandas()["mean"],
    4,
)
save(ep.solve("sir-counts", solver="gillespie", every=0.05, seed=1), "sheet-one-path")
save(paths, "sheet-paths", "paths")
save(exact, "sheet-exact")
