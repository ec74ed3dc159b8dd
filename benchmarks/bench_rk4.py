"""obesity, RK4, 1,565 steps, 100,000 members, final time only: against Numba and JAX."""

from functools import partial

import jax
import numba
import numpy as np

import epiplume as ep

from harness import fastest, fma_peak, in_batches, race, remark, require, versus

jax.config.update("jax_enable_x64", True)
MEMBERS, STEPS = 100_000, 1565
START = (0.704, 0.25, 0.046)
# One step as compiled: four rates of 8 fused operations, a product and a sum each; and for each
# of the 3 states, 5 fused operations and 2 sums.
FLOPS_PER_STEP = 4 * (2 * 8 + 2) + 3 * (2 * 5 + 2)


def rates(n, s, o, mu, beta, gamma, rho, epsilon):
    gain = beta * n * (s + o)
    return (
        mu * START[0] - mu * n + rho * s - gain,
        mu * START[1] - (mu + gamma + rho) * s + epsilon * o + gain,
        mu * START[2] + gamma * s - (mu + epsilon) * o,
    )


def make_step(f):
    def step(n, s, o, mu, beta, gamma, rho, eps):
        a = f(n, s, o, mu, beta, gamma, rho, eps)
        b = f(n + 0.5 * a[0], s + 0.5 * a[1], o + 0.5 * a[2], mu, beta, gamma, rho, eps)
        c = f(n + 0.5 * b[0], s + 0.5 * b[1], o + 0.5 * b[2], mu, beta, gamma, rho, eps)
        d = f(n + c[0], s + c[1], o + c[2], mu, beta, gamma, rho, eps)
        return (
            n + (a[0] + 2 * (b[0] + c[0]) + d[0]) * (1 / 6),
            s + (a[1] + 2 * (b[1] + c[1]) + d[1]) * (1 / 6),
            o + (a[2] + 2 * (b[2] + c[2]) + d[2]) * (1 / 6),
        )

    return step


compiled = numba.njit(fastmath=True, inline="always")
numba_step = compiled(make_step(compiled(rates)))


@numba.njit(parallel=True, fastmath=True)
def with_numba(p):
    out = np.empty((3, p.shape[1]))
    for i in numba.prange(p.shape[1]):
        n, s, o = START
        mu, beta, gamma, rho, epsilon = p[0, i], p[1, i], p[2, i], p[3, i], p[4, i]
        for _ in range(STEPS):
            n, s, o = numba_step(n, s, o, mu, beta, gamma, rho, epsilon)
        out[0, i], out[1, i], out[2, i] = n, s, o
    return out


@jax.jit
def with_jax(p):
    step = make_step(rates)
    start = tuple(jax.numpy.full(p.shape[1], x) for x in START)
    return jax.numpy.stack(jax.lax.fori_loop(0, STEPS, lambda _, y: step(*y, *p), start))


def main():
    model = ep.load("obesity")
    forecast = partial(ep.forecast, model, solver="rk4", step=1, samples=MEMBERS, at=STEPS, seed=1)
    result = forecast()
    d = result.draws
    rho, epsilon = d["rho1"] * d["rho2"] * d["p"], d["epsilon1"] * d["epsilon2"] * d["p"]
    inputs = np.array([d["mu"], d["beta"], d["gamma"], rho, epsilon])
    expected = result.paths().values[0, :3]
    size = fastest(lambda n: in_batches(with_jax, inputs[:, :32768], n), [64, 128, 256, 1024, 4096])
    for peer, run, target in (
        ("Numba `prange`", lambda: with_numba(inputs), 7),
        ("JAX `jit`, one array", lambda: np.asarray(with_jax(inputs)), 8),
        (f"JAX `jit`, batches of {size}", lambda: in_batches(with_jax, inputs, size), 8),
    ):
        ours, theirs, found = race(forecast, run)
        gap = abs(found - expected).max()
        require(gap < 1e-12, f"{peer} differs by {gap}")
        versus("obesity, RK4", peer, ours, theirs, target, f"every member within {gap:.0e}")
    chains, operations = fma_peak()
    ours, theirs, _ = race(forecast, chains)
    achieved, peak = FLOPS_PER_STEP * STEPS * MEMBERS / ours, operations / theirs
    remark(
        f"{achieved / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s, {achieved / peak:.0%} of the FMA peak"
    )


if __name__ == "__main__":
    main()
