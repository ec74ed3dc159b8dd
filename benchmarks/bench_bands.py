"""SEIR, 100,000 members, daily bands: against diffrax and heyoka, each with np.quantile."""

import copy
from functools import partial

import diffrax
import heyoka as hy
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import epiplume as ep

from harness import CORES, fastest, in_batches, on_threads, race, require, versus

jax.config.update("jax_enable_x64", True)
MEMBERS, TIMES, LEVELS = 100_000, np.arange(201.0), [0.05, 0.5, 0.95]
START = [0.999, 0.0, 0.001, 0.0]
RTOL, ATOL = 1e-6, 1e-9


def rates(y, p):
    infection, onset, recovery = p[0] * y[0] * y[2], p[1] * y[1], p[2] * y[2]
    return [-infection, infection - onset, onset - recovery, recovery]


def bands(paths):
    """From [state, time, member]. The rows are shared between the cores."""
    rows = paths.reshape(-1, paths.shape[-1])
    parts = on_threads(
        lambda part: np.quantile(part, LEVELS, axis=1, overwrite_input=True),
        np.array_split(rows, 67),
    )
    return np.concatenate(parts, axis=1)


def diffrax_solver(rtol):
    def one(p):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: jnp.array(rates(y, p))),
            diffrax.Tsit5(),
            0.0,
            200.0,
            None,
            jnp.array(START),
            p,
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(rtol, rtol * ATOL / RTOL),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys.T

    batch = jax.jit(jax.vmap(one, in_axes=1, out_axes=2))
    return lambda inputs, size=256: in_batches(batch, inputs, size)


def heyoka_solver(tolerance):
    y = hy.make_vars("s", "e", "i", "r")
    system = list(zip(y, rates(y, [hy.par[k] for k in range(3)]), strict=True))
    built = {}

    def run(inputs, size=16):
        start = np.tile(np.array(START)[:, None], size)
        if size not in built:
            one = hy.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True)
            built[size] = [copy.deepcopy(one) for _ in range(CORES)]
        out, grid = np.empty((4, len(TIMES), inputs.shape[1])), np.tile(TIMES[:, None], size)

        def share(core):
            integrator = built[size][core]
            for i in np.array_split(np.arange(0, inputs.shape[1], size), CORES)[core]:
                integrator.set_time(0.0)
                integrator.state[:], integrator.pars[:] = start, inputs[:, i : i + size]
                out[..., i : i + size] = integrator.propagate_grid(grid)[-1].transpose(1, 0, 2)

        on_threads(share, range(CORES))
        return out

    return run


def main():
    forecast = partial(ep.forecast, ep.load("seir"), samples=MEMBERS, rtol=RTOL, atol=ATOL, seed=1)
    result = forecast()
    inputs = np.array([result.draws[name] for name in ("beta", "sigma", "gamma")])
    checked = inputs[:, :256]
    exact = np.stack(
        [
            solve_ivp(
                lambda t, y, p=p: rates(y, p),
                (0, 200),
                START,
                "DOP853",
                TIMES,
                rtol=1e-12,
                atol=1e-15,
            ).y
            for p in checked.T
        ],
        axis=2,
    )
    error = abs(result.paths(256).values.transpose(1, 0, 2) - exact).max()
    our_bands = result.to_xarray()["quantiles"].values.T.reshape(3, -1)
    for name, make, sizes, target in (
        ("diffrax `vmap`", diffrax_solver, [32, 128, 512, 2048], 20),
        ("heyoka batch", heyoka_solver, [8, 16, 32], 12),
    ):
        # The loosest tolerance at which the peer's error is no more than twice ours.
        for tolerance in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 1e-9):
            solver = make(tolerance)
            if (their_error := abs(solver(checked) - exact).max()) <= 2 * error:
                break
        size = fastest(lambda n, solver=solver: solver(inputs[:, :8192], n), sizes)
        ours, theirs, found = race(forecast, lambda f=solver, n=size: bands(f(inputs, n)))
        require(abs(found - our_bands).max() < 3 * error, f"the bands of {name} differ")
        peer = f"{name} of {size}, tolerance {tolerance:g}"
        versus(
            "SEIR, bands", peer, ours, theirs, target, f"error {error:.1e}; peer {their_error:.1e}"
        )


if __name__ == "__main__":
    main()
