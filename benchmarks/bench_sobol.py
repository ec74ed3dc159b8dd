"""Sobol indices of seir at all times: against SALib over odeint on all cores."""

from functools import partial

import numpy as np
from SALib.analyze import sobol as analyse
from SALib.sample import sobol as sample
from scipy.integrate import odeint

import epiplume as ep

from harness import best, on_processes, once, require, versus

SAMPLES, TIMES = 8192, np.arange(201.0)
NOMINAL = {"beta": 0.5, "sigma": 0.2, "gamma": 0.14}
PROBLEM = {
    "num_vars": 3,
    "names": list(NOMINAL),
    "bounds": [[0.8 * x, 1.2 * x] for x in NOMINAL.values()],
}


def rates(y, t, beta, sigma, gamma):
    s, e, i, _ = y.tolist()
    return -beta * s * i, beta * s * i - sigma * e, sigma * e - gamma * i, gamma * i


def solve(inputs):
    return odeint(rates, [0.999, 0, 0.001, 0], TIMES, tuple(inputs), rtol=1e-6, atol=1e-10)[
        1:
    ].T.ravel()


def indices(y):
    # As many resamples as epiplume has blocks; SALib's default of 100 is slower.
    found = analyse.analyze(PROBLEM, y, calc_second_order=False, num_resamples=16, seed=1)
    return [found[key] for key in ("S1", "ST", "S1_conf", "ST_conf")]


def with_salib():
    points = sample.sample(PROBLEM, SAMPLES, calc_second_order=False, seed=1).tolist()
    return np.array(on_processes(indices, list(np.transpose(on_processes(solve, points)))))


def main():
    run = partial(
        ep.sensitivity, ep.load("seir"), method="sobol", samples=SAMPLES, rtol=1e-6, seed=1
    )
    ours, result = best(run, 5)
    theirs, found = once(with_salib)
    table = result.to_pandas().query("time > 0")
    inside = []
    for k, name in enumerate(("first", "total")):
        reach = np.hypot(table[f"{name}_upper"] - table[name], found[:, k + 2].ravel())
        inside += list(abs(table[name] - found[:, k].ravel()) <= reach)
    require(np.mean(inside) >= 0.95, f"only {np.mean(inside):.0%} of the indices agree")
    accuracy = f"{np.mean(inside):.1%} of {len(inside):,} indices agree within the 95% intervals"
    versus("Sobol indices", "SALib over `odeint`", min(ours, best(run, 5)[0]), theirs, 50, accuracy)


if __name__ == "__main__":
    main()
