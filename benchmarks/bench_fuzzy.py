"""Fuzzy predator-prey, all times and five cuts: against a NumPy grid search on all cores."""

from functools import partial

import numpy as np

import epiplume as ep

from harness import on_threads, race, require, versus

ALPHAS, INTERVAL, TIMES, ACCURACY = (0, 0.25, 0.5, 0.75, 1), 0.15, 101, 2e-5
NOMINAL = np.array([0.3, 0.15, 2, 0.7808])
CASES = {"2 inputs": [0.05, 0.02, 0, 0], "4 inputs": [0.05, 0.02, 0.02, 0.01]}


def rates(y, nu, beta):
    eaten = y[0] * y[1] / (y[0] + y[1])
    return np.array([y[0] * (1 - y[0]) - nu * eaten, beta * eaten - 0.5 * y[1]])


def extremes(points, steps):
    y, p, found, h = points[:2], points[2:], [], INTERVAL / steps
    for _ in range(TIMES):
        found.append([y.min(axis=1), -y.max(axis=1)])
        for _ in range(steps):
            a = rates(y, *p)
            b = rates(y + h / 2 * a, *p)
            c = rates(y + h / 2 * b, *p)
            y = y + h / 6 * (a + 2 * (b + c) + rates(y + h * c, *p))
    return found


def grid_search(reaches, count, steps):
    cuts = []
    for alpha in ALPHAS:
        sides = [
            np.linspace(x - r, x + r, count if r else 1)
            for x, r in zip(NOMINAL, (1 - alpha) * np.array(reaches), strict=True)
        ]
        points = np.array(np.meshgrid(*sides)).reshape(4, -1)
        cuts.append(np.array_split(points, 1 + points.shape[1] // 8192, axis=1))
    found = iter(
        on_threads(partial(extremes, steps=steps), [part for parts in cuts for part in parts])
    )
    least = np.array([np.min([next(found) for _ in parts], axis=0) for parts in cuts])
    return least.transpose(2, 1, 3, 0) * np.array([1, -1])[:, None, None, None]


def cheapest_grid(reaches, truth, goal):
    """The points on a side, and the steps between two outputs, that come within `goal`."""
    at_one_point = {k: abs(grid_search(reaches, 2, k) - truth)[..., -1].max() for k in range(1, 9)}
    steps = next(k for k, error in at_one_point.items() if error < goal / 2)
    counts = np.unique(np.geomspace(5, 1000, 30).astype(int))
    return next(
        n for n in counts if abs(grid_search(reaches, n, steps) - truth).max() < goal
    ), steps


def bounds(result):
    return result.to_xarray().to_dataarray("end").values


def main():
    for case, reaches in CASES.items():
        pairs = zip(("nu", "beta"), NOMINAL[2:], reaches[2:], strict=True)
        lines = [f"{name} ~ fuzzy({x - r}, {x}, {x + r})" for name, x, r in pairs if r]
        run = partial(ep.fuzzy, ep.load("predator-prey-fuzzy", set=lines), alphas=ALPHAS)
        truth = bounds(run(samples=20_000, rtol=1e-11, atol=1e-13))
        error = abs(bounds(run()) - truth).max()
        require(error < ACCURACY, f"the bounds are off by {error}")
        # A grid as good as ours is out of reach, so each ratio is a lower bound. The coarser
        # grids are as good as the reference figures.
        for goal in (ACCURACY / 100, ACCURACY) if case == "2 inputs" else (ACCURACY,):
            count, steps = cheapest_grid(reaches, truth, goal)
            ours, theirs, found = race(run, partial(grid_search, reaches, count, steps), 2)
            accuracy = f"error {error:.0e}; peer {abs(found - truth).max():.0e}"
            versus(f"fuzzy, {case}", f"NumPy grid of {count} a side", ours, theirs, 10, accuracy)


if __name__ == "__main__":
    main()
