"""Fuzzy predator-prey, all times and five cuts: against a NumPy grid search on all cores."""

from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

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
    counts = counts[counts ** np.count_nonzero(reaches) < 3e6]
    return next(
        n for n in counts if abs(grid_search(reaches, n, steps) - truth).max() < goal
    ), steps


def reference(reaches):
    """Without epiplume: grids that close in on each extreme, solved by SciPy's DOP853."""
    times, wide = INTERVAL * np.arange(TIMES), np.flatnonzero(reaches)
    unit = np.array(
        np.meshgrid(*[np.linspace(-1, 1, 5 if len(wide) == 2 else 3)] * len(wide))
    ).reshape(len(wide), -1)
    unit = unit[:, np.count_nonzero(unit, axis=0) <= 2]
    start = np.array(np.meshgrid(*[np.linspace(-1, 1, 41 if len(wide) == 2 else 9)] * len(wide)))

    def paths(places, alpha):
        """[state, time, place]"""
        points = np.tile(NOMINAL[:, None], places.shape[1])
        points[wide] += (1 - alpha) * np.array(reaches)[wide, None] * places
        return solve_ivp(
            lambda t, y: rates(y.reshape(2, -1), *points[2:]).ravel(),
            times[[0, -1]], points[:2].ravel(), "DOP853", times, rtol=1e-12, atol=1e-14,
        ).y.reshape(2, -1, TIMES).swapaxes(1, 2)  # fmt: skip

    def cut(alpha):
        places, reach = start.reshape(len(wide), -1), 2 / (start.shape[1] - 1)
        best, at = np.full((2, 2, TIMES), -np.inf), np.zeros((len(wide), 2, 2, TIMES))
        for _ in range(10):
            for part in np.array_split(places, 1 + places.shape[1] // 4096, axis=1):
                signed = np.multiply.outer([-1, 1], paths(part, alpha))
                better = signed.max(axis=3) > best + 1e-11
                at[:, better] = part[:, signed.argmax(axis=3)[better]]
                best[better] = signed.max(axis=3)[better]
            around = at.reshape(len(wide), -1, 1) + reach * unit[:, None]
            places = np.unique(around.reshape(len(wide), -1).clip(-1, 1), axis=1)
            reach /= 2
        return best * np.array([-1, 1])[:, None, None]

    return np.transpose(on_threads(cut, ALPHAS), (1, 3, 2, 0))


def bounds(result):
    return result.to_xarray().to_dataarray("end").values


def main():
    for case, reaches in CASES.items():
        pairs = zip(("nu", "beta"), NOMINAL[2:], reaches[2:], strict=True)
        lines = [f"{name} ~ fuzzy({x - r}, {x}, {x + r})" for name, x, r in pairs if r]
        model, truth = ep.load("predator-prey-fuzzy", set=lines), reference(reaches)
        for goal in (ACCURACY, ACCURACY / 100) if case == "2 inputs" else (ACCURACY,):
            run = partial(ep.fuzzy, model, alphas=ALPHAS, precision=goal)
            count, steps = cheapest_grid(reaches, truth, goal)
            ours, theirs, found = race(run, partial(grid_search, reaches, count, steps), 2)
            error, their_error = (abs(x - truth).max() for x in (bounds(run()), found))
            require(error <= their_error, f"the bounds are off by {error}")
            accuracy = f"error {error:.0e}; peer {their_error:.0e}"
            target = 1 if count < 100 and case == "2 inputs" else 10
            peer = f"NumPy grid of {count} a side"
            versus(f"fuzzy, {case}", peer, ours, theirs, target, accuracy)


if __name__ == "__main__":
    main()
