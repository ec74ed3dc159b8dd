"""SEIR in 16 age groups against diffrax; and how the costs grow at ten times the states."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import epiplume as ep

from harness import best, fastest, in_batches, once, race, remark, require, versus

jax.config.update("jax_enable_x64", True)
MEMBERS, TIMES = 10_000, np.arange(201.0)
MODEL = """
time 0 to 200
index age = 1..{groups}
beta = 0.04 ± 20%
sigma = 0.25 ± 20%
gamma = 0.2 ± 20%
C[age, age] = read("{file}")
init S[age] = 1 - I[age]
init E[age] = 0
init I[age] = 1e-4
init R[age] = 0
S[age] -> E[age] @ beta * S[age] * sum(C[age, j] * I[j] for j in age)
E[age] -> I[age] @ sigma * E[age]
I[age] -> R[age] @ gamma * I[age]
"""


def contacts(groups):
    return np.random.default_rng(0).uniform(0, 24 / groups, (groups, groups))


def prepared(text):
    """Reading, lowering and compiling, by way of a run that ends at once."""
    model = ep.parse(text)
    ep.solve(model, at=1e-9, variables="I")
    return model


def diffrax_solver(rtol):
    matrix, start = (
        jnp.array(contacts(16)),
        jnp.repeat(jnp.array([[1 - 1e-4], [0], [1e-4], [0]]), 16, 1),
    )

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


def against_diffrax(run):
    result = run()
    inputs = np.array([result.draws[name] for name in ("beta", "sigma", "gamma")])
    exact = diffrax_solver(1e-12)(inputs[:, :64], 64)
    error = abs(result.paths(64).values[:, 0] - exact).max()
    for rtol in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8):
        solver = diffrax_solver(rtol)
        if (their_error := abs(solver(inputs[:, :64], 64) - exact).max()) <= 2 * error:
            break
    size = fastest(lambda n: solver(inputs[:, :1024], n), [8, 32, 128])
    ours, theirs, found = race(
        run, lambda: np.quantile(solver(inputs, size), [0.05, 0.5, 0.95], axis=1), 3
    )
    require(
        abs(found.T - result.to_xarray()["quantiles"].values[:, 0]).max() < 3 * error,
        "the bands differ",
    )
    peer = f"diffrax `vmap` of {size}, tolerance {rtol:g}"
    versus("SEIR, 16 groups", peer, ours, theirs, 5, f"error {error:.1e}; peer {their_error:.1e}")


def main():
    numpy, _ = best(lambda: subprocess.run([sys.executable, "-c", "import numpy"], check=True), 5)
    ep.solve("seir")  # imports are not compilation
    for groups in 16, 160:
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(file := Path(folder, "contacts.csv"), contacts(groups), delimiter=",")
            compiling, model = once(
                partial(prepared, MODEL.format(groups=groups, file=file.as_posix()))
            )
        run = partial(
            ep.forecast, model, samples=MEMBERS, variables="I", rtol=1e-6, atol=1e-9, seed=1
        )
        remark(
            f"{4 * groups} states: read and compiled in {compiling:.2f} s "
            f"({compiling / numpy:.1f}× import numpy); "
            f"{MEMBERS:,} members in {best(run, 1)[0]:.2f} s"
        )
        if groups == 16:
            against_diffrax(run)


if __name__ == "__main__":
    main()
