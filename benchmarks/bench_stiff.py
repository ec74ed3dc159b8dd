"""10,000 members of Robertson's problem: against a loop of SciPy's LSODA on both cores."""

from functools import partial

import numpy as np
from robertson import ROBERTSON
from scipy.integrate import odeint

import epiplume as ep

from harness import best, on_processes, once, require, versus

MEMBERS, TIMES = 10_000, np.array([0, *np.geomspace(1e-2, 1e5, 15)])


def rates(y, t, k1, k2, k3):
    a, b, c = y.tolist()
    return -k1 * a + k3 * b * c, k1 * a - k3 * b * c - k2 * b * b, k2 * b * b


def jacobian(y, t, k1, k2, k3):
    _, b, c = y.tolist()
    return (-k1, k3 * c, k3 * b), (k1, -k3 * c - 2 * k2 * b, -k3 * b), (0, 2 * k2 * b, 0)


def lsoda(k, rtol):
    """`odeint` is LSODA with its loop in compiled code, several times faster than `solve_ivp`."""
    return odeint(
        rates, [1, 0, 0], TIMES, tuple(k), jacobian, rtol=rtol, atol=rtol * 1e-3, mxstep=10**5
    )


def main():
    model = ep.parse(ROBERTSON)
    ours, result = best(lambda: ep.forecast(model, samples=MEMBERS, at=TIMES, seed=1), 5)
    inputs = np.array([result.draws[name] for name in ("k1", "k2", "k3")]).T.tolist()
    exact = np.array([lsoda(k, 1e-12) for k in inputs[:100]])

    def error(paths):
        return (abs(np.array(paths) - exact) / exact.max(axis=1, keepdims=True)).max()

    our_error = error(result.paths(100).values.transpose(2, 0, 1))
    tolerances = (1e-4, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8)
    rtol = next(
        x for x in tolerances if error([lsoda(k, x) for k in inputs[:100]]) <= 2 * our_error
    )
    theirs, found = once(lambda: on_processes(partial(lsoda, rtol=rtol), inputs))
    gap = abs(np.mean(found, axis=0) - result.to_xarray()["mean"].values).max()
    require(gap < 1e-5, f"the means differ by {gap}")
    accuracy = f"error {our_error:.1e}; peer {error(found[:100]):.1e}"
    versus("Robertson, stiff", f"LSODA loop, rtol {rtol:g}", ours, theirs, 30, accuracy)


if __name__ == "__main__":
    main()
