"""Fuzzy predator-prey, all times and five cuts: against a NumPy grid search on all cores."""

from functools import partial

import numpy as np

import epiplume as ep

from harness import best, on_threads, race, require, versus

ALPHAS, STEP, STEPS, ACCURACY = (0, 0.25, 0.5, 0.75, 1), 0.15, 100, 2e-5
NOMINAL = np.array([0.3, 0.15, 2, 0.7808])
CASES = {"2 inputs": [0.05, 0.02, 0, 0], "4 inputs": [0.05, 0.02, 0.02, 0.01]}


def rates(y, nu, beta):
    eaten = y[0] * y[1] / (y[0] + y[1])
    return np.array([y[0] * (1 - y[0]) - nu * eaten, beta * eaten - 0.5 * y[1]])


def extremes(points):
    y, p, found = points[:2], points[2:], []
    for _ in range(STEPS + 1):
        found.append([y.min(axis=1), -y.max(axis=1)])
        a = rates(y, *p)
        b = rates(y + STEP / 2 * a, *p)
        c = rates(y + STEP / 2 * b, *p)
        y = y + STEP / 6 * (a + 2 * (b + c) + rates(y + STEP * c, *p))
    return found


def grid_search(reaches, count):
    cuts = []
    for alpha in ALPHAS:
        sides = [
            np.linspace(x - r, x + r, count if r else 1)
            for x, r in zip(NOMINAL, (1 - alpha) * np.array(reaches), strict=True)
        ]
        points = np.array(np.meshgrid(*sides)).reshape(4, -1)
        cuts.append(np.array_split(points, 1 + points.shape[1] // 8192, axis=1))
    found = iter(on_threads(extremes, [part for parts in cuts for part in parts]))
    least = np.array([np.min([next(found) for _ in parts], axis=0) for parts in cuts])
    return least.transpose(2, 1, 3, 0) * np.array([1, -1])[:, None, None, None]


def main():
    for case, reaches in CASES.items():
        pairs = zip(("nu", "beta"), NOMINAL[2:], reaches[2:], strict=True)
        lines = [f"{name} ~ fuzzy({x - r}, {x}, {x + r})" for name, x, r in pairs if r]
        run = partial(ep.fuzzy, ep.load("predator-prey-fuzzy", set=lines), alphas=ALPHAS)
        truth = best(partial(run, samples=20_000), 1)[1].to_xarray().to_dataarray("end").values
        error = abs(run().to_xarray().to_dataarray("end").values - truth).max()
        require(error < ACCURACY, f"the bounds are off by {error}")
        # The coarsest grid that is as good as the reference figures, though far from ours.
        counts = (5, 7, 9, 11, 13, 16, 19, 23, 27, 33, 41, 51)
        count = next(n for n in counts if abs(grid_search(reaches, n) - truth).max() < ACCURACY)
        ours, theirs, found = race(run, partial(grid_search, reaches, count), 2)
        accuracy = f"error {error:.0e}; peer {abs(found - truth).max():.0e}"
        versus(f"fuzzy, {case}", f"NumPy grid of {count} a side", ours, theirs, 10, accuracy)


if __name__ == "__main__":
    main()
