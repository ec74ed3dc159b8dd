"""The particle filter on measles in Consett, against pypomp.

pypomp has float32, its approximate binomials, a step that is vectorised or not, and one JAX
device for each core. epiplume's binomials are exact, and it also summarises the filtered states.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import epiplume as ep

from harness import CORES, race, remark, require, versus

DATA = Path(__file__).parents[2] / "shared/data/stochastic/consett_1948.csv"
INPUTS = {
    "Beta": 3.788053,
    "mu_IR": 2.0,
    "rho": 0.05785164,
    "k": 10.0,
    "eta": 0.5884615,
    "N": 38000.0,
}
PARTICLES, FILTERS, WEEKS = 20_000, 2 * CORES, 42
MODEL = """
time 0 to 42 every 1 week
init S = round(eta * N)
init I = 1
S -> I @ Beta * S * I / N
recovery: I -> @ mu_IR * I
observe cases ~ negbin(mean = rho * incidence(recovery), size = k)
"""


def peer(data, vectorised):
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={CORES}"
    import jax
    import jax.numpy as jnp
    import pypomp
    from jax.scipy.stats import nbinom
    from pypomp.random import fast_binomial

    def rinit(theta_, key, covars, t0):
        return {"S": jnp.round(theta_["eta"] * theta_["N"]), "I": 1.0, "H": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        (first, second), S, I = jax.random.split(key), X_["S"], X_["I"]
        infected = fast_binomial(first, S, -jnp.expm1(-theta_["Beta"] * I * dt / theta_["N"]))
        recovered = fast_binomial(second, I, jnp.full_like(I, -jnp.expm1(-theta_["mu_IR"] * dt)))
        return {"S": S - infected, "I": I + infected - recovered, "H": X_["H"] + recovered}

    def dmeas(Y_, X_, theta_, covars, t):
        mean, size = jnp.maximum(theta_["rho"] * X_["H"], 1e-5), theta_["k"]
        return nbinom.logpmf(Y_["cases"], size, size / (size + mean))

    model = pypomp.Pomp(
        ys=data.set_index("week").astype(float),
        theta=pypomp.PompParameters([INPUTS] * FILTERS),
        statenames=["S", "I", "H"],
        t0=0.0,
        rinit=rinit,
        rproc=pypomp.vectorized(rproc) if vectorised else rproc,
        dmeas=dmeas,
        nstep=7,
        accumvars=("H",),
    )

    def run():
        model.pfilter(J=PARTICLES, key=jax.random.key(1))
        return float(np.mean(model.theta.logLik))

    return run


def main():
    if not DATA.exists():
        remark("the Consett data are not beside this checkout, so pfilter is not measured")
        return
    data = pd.read_csv(DATA).iloc[:WEEKS]
    model = ep.parse(MODEL, set=[f"{name} = {x}" for name, x in INPUTS.items()])
    options = {"solver": "binomial", "step": 1 / 7, "particles": PARTICLES, "replicates": FILTERS}

    def ours():
        return ep.pfilter(model, data=data, seed=1, **options).log_likelihood

    warnings.simplefilter("ignore")
    for vectorised, form in (True, "vectorised by hand"), (False, "written for one particle"):
        mine, theirs, found = race(ours, peer(data, vectorised), 2)
        require(abs(ours() - found) < 0.15, f"the log-likelihoods are {ours()} and {found}")
        each = 1e9 * mine / (PARTICLES * FILTERS * WEEKS * 7)
        accuracy = f"log-likelihood {ours():.2f}; peer {found:.2f}"
        versus(
            f"particle filter, {each:.1f} ns a particle and step",
            f"pypomp, {form}",
            mine,
            theirs,
            5,
            accuracy,
        )


if __name__ == "__main__":
    main()
