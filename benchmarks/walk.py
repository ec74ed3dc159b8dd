"""An SEIR whose transmission takes a weekly step, with 24 unknowns, and simulated daily cases.

As a script, it is all that a user of NumPyro would run, in NumPyro's best form: RK4 in `lax.scan`
with the longest step that epiplume's own check accepts, and a dense metric.
"""

import os
import sys

import numpy as np

MODEL = """
time 0 to 140 every 1 day
b1 ~ normal(log(0.4), 0.5)
log_tau ~ normal(log(0.15), 0.5)
log_i0 ~ normal(log(50), 1)
logit_rho ~ normal(log(0.3 / 0.7), 0.25)
log_phi ~ normal(log(20), 1)
z ~ random_walk(sd = exp(log_tau), every = 7)
init E = exp(log_i0)
init I = exp(log_i0)
init S = 1e6 - E - I
S -> E @ exp(b1 + z) * S * I / 1e6
onset: E -> I @ E / 3
I -> @ I / 4
observe cases ~ negbin(mean = incidence(onset) / (1 + exp(-logit_rho)), size = exp(log_phi))
"""
SCALARS = ("log_tau", "log_i0", "logit_rho", "log_phi")
WARM_UP, DRAWS = 500, 8192  # for each chain, and in all


def numpyro_sampler(cases, cores):
    # The second flag makes XLA compile the scan as one loop, which is several times as fast.
    os.environ["XLA_FLAGS"] = (
        f"--xla_force_host_platform_device_count={cores} "
        "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
    )
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_median

    jax.config.update("jax_enable_x64", True)

    def rates(y, beta):
        infections, onsets = beta * y[0] * y[2] / 1e6, y[1] / 3
        return -infections, infections - onsets, onsets - y[2] / 4, onsets

    def moved(y, h, slope):
        return tuple(x + h * k for x, k in zip(y, slope, strict=True))

    @jax.checkpoint
    def day(y, beta):
        a = rates(y, beta)
        b = rates(moved(y, 0.5, a), beta)
        c = rates(moved(y, 0.5, b), beta)
        d = rates(moved(y, 1, c), beta)
        new = moved(y, 1 / 6, moved(moved(moved(a, 2, b), 2, c), 1, d))
        return new, new[3] - y[3]

    def model():
        priors = (np.log(0.15), 0.5), (np.log(50), 1), (np.log(0.3 / 0.7), 0.25), (np.log(20), 1)
        tau, seed, odds, size = (
            jnp.exp(numpyro.sample(name, dist.Normal(*x)))
            for name, x in zip(SCALARS, priors, strict=True)
        )
        b = numpyro.sample("b", dist.Normal(np.full(20, np.log(0.4)), 0.5).mask(False))
        numpyro.factor("first", dist.Normal(np.log(0.4), 0.5).log_prob(b[0]))
        numpyro.factor("steps", dist.Normal(0, tau).log_prob(jnp.diff(b)).sum())
        start = 1e6 - 2 * seed, seed, seed, 0 * seed
        onsets = jax.lax.scan(day, start, jnp.repeat(jnp.exp(b), 7))[1]
        numpyro.sample("cases", dist.NegativeBinomial2(onsets * odds / (1 + odds), size), obs=cases)

    sampler = MCMC(
        NUTS(model, dense_mass=True, init_strategy=init_to_median),
        num_warmup=WARM_UP,
        num_samples=DRAWS // cores,
        num_chains=cores,
        progress_bar=False,
    )

    # Compiled as a whole, so that a second call pays for no tracing.
    def sample(key):
        sampler.run(key)
        return sampler.get_samples(group_by_chain=True)

    return jax.jit(sample), jax.random.key


if __name__ == "__main__":
    run, key = numpyro_sampler(
        np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)[:, 1], int(sys.argv[2])
    )
    print({name: float(x.mean()) for name, x in run(key(0)).items()})
