"""SEIR in 16 and 160 age groups against diffrax, and against the processor's peak."""

import sys
import tempfile
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from groups import contacts, model_text

import epiplume as ep

from harness import fastest, fma_peak, in_batches, once, race, remark, require, versus

jax.config.update("jax_enable_x64", True)
MEMBERS, TIMES = 10_000, np.arange(201.0)


def diffrax_solver(groups, rtol):
    matrix = jnp.array(contacts(groups))
    start = jnp.repeat(jnp.array([[1 - 1e-4], [0], [1e-4], [0]]), groups, 1)

    def rates(t, y, p):
        infection, onset, recovery = p[0] * y[0] * (matrix @ y[2]), p[1] * y[1], p[2] * y[2]
        return jnp.stack([-infection, infection - onset, onset - recovery, recovery])

    def one(p):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            0.0,
            200.0,
            None,
            start,
            p,
            saveat=diffrax.SaveAt(ts=TIMES, fn=lambda t, y, p: y[2].sum()),
            stepsize_controller=diffrax.PIDController(rtol, rtol * 1e-3),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys

    return partial(in_batches, jax.jit(jax.vmap(one, in_axes=1, out_axes=1)))


def against_diffrax(groups, run, result):
    inputs = np.array([result.draws[name] for name in ("beta", "sigma", "gamma")])
    exact = diffrax_solver(groups, 1e-12)(inputs[:, :64], 32)
    error = abs(result.paths(64).values[:, 0] - exact).max()
    for rtol in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8):
        solver = diffrax_solver(groups, rtol)
        if (their_error := abs(solver(inputs[:, :64], 32) - exact).max()) <= 2 * error:
            break
    size = fastest(lambda n: solver(inputs[:, : 512 + 8192 // groups], n), [8, 32, 128])

    def peer_run():
        return np.quantile(solver(inputs, size), [0.05, 0.5, 0.95], axis=1)

    ours, theirs, found = (
        race(run, peer_run, 3) if groups < 100 else (once(run)[0], *once(peer_run))
    )
    gap = abs(found.T - result.to_xarray()["quantiles"].values[:, 0]).max()
    require(gap < 3 * error, "the bands differ")
    peer = f"diffrax `vmap` of {size}, tolerance {rtol:g}"
    accuracy = f"error {error:.1e}; peer {their_error:.1e}"
    versus(f"SEIR, {groups} groups", peer, ours, theirs, 10, accuracy)


def flops_per_step(groups):
    """Of Tsit5. Nothing is counted for the output, or for a lane that waits."""
    rates = 2 * groups**2 + 6 * groups  # the matrix; then 4 products and 2 differences
    stages = 2 * 15 * 3 * groups  # the recovered have none
    return 6 * rates + stages + (2 * 6 + 2 * 7 + 5) * 4 * groups  # the new point, error and norm


def against_the_peak(groups, run, result):
    chains, operations = fma_peak()
    ours, theirs, _ = race(run, chains, 3 if groups < 100 else 1)
    steps = result.simulator.run(result.draws).steps.sum()
    achieved, peak = steps * flops_per_step(groups) / ours, operations / theirs
    verdict = "met" if achieved >= 0.7 * peak else "MISSED"
    remark(
        f"{groups} groups: {achieved / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s, "
        f"{achieved / peak:.0%} of the FMA peak; 70% would do instead of the ratio, {verdict}"
    )


def main():
    for groups in map(int, sys.argv[1:] or (16, 160)):
        with tempfile.TemporaryDirectory() as folder:
            model = ep.parse(model_text(groups, folder))
        options = {"variables": "I", "rtol": 1e-6, "atol": 1e-9, "seed": 1}
        run = partial(ep.forecast, model, samples=MEMBERS, **options)
        against_diffrax(groups, run, result := run())
        against_the_peak(groups, run, result)


if __name__ == "__main__":
    main()
