"""Local searches that run many starts, or many data sets, side by side."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.inference.objective import Objective


@dataclass(frozen=True)
class Searches:
    """Each column is one search: where it starts, its box, and its data."""

    points: Array
    low: Array
    high: Array
    y: Array

    def take(self, columns: Any) -> "Searches":
        arrays = (getattr(self, field.name) for field in fields(self))
        count = self.points.shape[1]
        return Searches(*(np.broadcast_to(x, (len(x), count))[:, columns] for x in arrays))


@dataclass(frozen=True)
class Found:
    points: Array
    values: Array
    converged: Any


# (objective, searches, tolerance in log-likelihood)
Optimiser = Callable[[Objective, Searches, float], Found]

_ITERATIONS = 400


@np.errstate(all="ignore")
def levenberg_marquardt(objective: Objective, searches: Searches, tolerance: float) -> Found:
    """Damped Fisher scoring, which for least squares is Marquardt's method.

    Each input is scaled by its own information, so units do not matter. An input that presses on
    a bound is held there for the step.
    """
    points, spread = searches.points.copy(), objective.space.spread[:, None]
    scale = np.where(points == 0, 1e-3 * spread, 0)
    here = objective.local(points, searches.y, scale)
    values, gradient, information = here.value, here.gradient, here.information
    damping, growth = np.full(len(values), 1e-4), np.full(len(values), 2.0)
    converged, active = np.zeros(len(values), bool), np.flatnonzero(np.isfinite(values))
    for _ in range(_ITERATIONS):
        part, x = searches.take(active), points[:, active]
        g, h = gradient[active], information[active]
        held = ((x <= part.low) & (g.T >= 0)) | ((x >= part.high) & (g.T <= 0))
        step, gain = _damped_step(g, h, held.T, damping[active])
        settled = (gain < tolerance) & (damping[active] < 1)
        # Once no step, however short, is any better, what is left is the solver's noise.
        done = settled | (damping[active] > 1e8)
        converged[active[done]] = True
        trial = np.clip(x + step.T, part.low, part.high)
        # A last step of a small fraction of a standard error needs no trying.
        safe = settled & ((step**2 * np.einsum("mii->mi", h)).sum(axis=1) < 0.01)
        safe &= not objective.stiffness  # unless there is a constraint to step through
        points[:, active[safe]], trial = trial[:, safe], trial[:, ~done]
        active, g, h, moved = active[~done], g[~done], h[~done], (trial - x[:, ~done]).T
        if not len(active):
            break
        errors = np.minimum(np.einsum("mii->im", h) ** -0.5, spread)
        there = objective.local(
            trial, part.y[:, ~done], np.where(errors < spread, errors, 1e-3 * spread * (trial == 0))
        )
        promised = -np.einsum("mi,mi->m", moved, g + 0.5 * np.einsum("mij,mj->mi", h, moved))
        ratio, better = (values[active] - there.value) / promised, there.value < values[active]
        # Nielsen's (1999) rule for the damping.
        eased = np.fmin(np.fmax(0.1, 1 - (2 * ratio - 1) ** 3), 2)
        damping[active] = np.maximum(
            damping[active] * np.where(better, eased, growth[active]), 1e-10
        )
        growth[active] = np.where(better, 2, 2 * growth[active])
        moves = active[better]
        points[:, moves], values[moves] = trial[:, better], there.value[better]
        gradient[moves], information[moves] = there.gradient[better], there.information[better]
    # A search that ends by creeping along a flat valley has found what there is to find.
    if len(active):
        _, gain = _damped_step(
            gradient[active], information[active], held.T[~done], damping[active]
        )
        converged[active] = gain < 1e-4
    return Found(points, values, converged)


def _damped_step(
    gradient: Array, information: Array, held: Any, damping: Array
) -> tuple[Array, Array]:
    """The step, and how much it should gain."""
    diagonal = np.einsum("mii->mi", information)
    unit = np.where(held | (diagonal < 1e-300), 0, diagonal**-0.5)
    matrix = information * unit[:, :, None] * unit[:, None, :]
    matrix += damping[:, None, None] * np.eye(gradient.shape[1])
    scaled = -np.linalg.solve(matrix, (gradient * unit)[..., None])[..., 0]
    return scaled * unit, -0.5 * np.einsum("mi,mi->m", scaled, gradient * unit)


def nelder_mead(objective: Objective, searches: Searches, tolerance: float) -> Found:
    """The simplex method, started again from its result in case the simplex had collapsed."""
    points = searches.points
    for size in (0.1, 0.01, 0.001):
        found = _simplex(
            objective, Searches(points, searches.low, searches.high, searches.y), size, tolerance
        )
        points = found.points
    return found


@np.errstate(all="ignore")
def _simplex(objective: Objective, searches: Searches, size: float, tolerance: float) -> Found:
    p, m = searches.points.shape

    def evaluate(corners: Array, columns: Any) -> tuple[Array, Array]:
        """`corners` are [corner, input, member]. They are returned inside the box."""
        part = searches.take(columns)
        inside = np.clip(corners, part.low, part.high)
        values = objective.value(np.hstack(list(inside)), np.tile(part.y, len(corners)))
        return inside, values.reshape(len(corners), -1)

    start, spread = searches.points, objective.space.spread[:, None]
    reach = size * np.where(start == 0, spread, np.minimum(abs(start), spread))
    reach = np.where(start + reach > searches.high, -reach, reach)
    corners, values = evaluate(start + np.eye(p + 1, p, -1)[..., None] * reach, slice(None))
    for _ in range(300 * p):
        order = np.argsort(values, axis=0, kind="stable")
        values = np.take_along_axis(values, order, 0)
        corners = np.take_along_axis(corners, order[:, None], 0)
        active = np.flatnonzero(values[-1] - values[0] > 1e-3 * tolerance)
        if not len(active):
            break
        x, f = corners[..., active], values[:, active]
        centre = x[:-1].mean(axis=0)
        # Reflection, expansion and the two contractions are tried at once: lanes are cheap.
        tried, g = evaluate(centre + np.multiply.outer([1, 2, 0.5, -0.5], centre - x[-1]), active)
        expand, outside = (g[0] < f[0]) & (g[1] < g[0]), (g[0] < f[-1]) & (g[2] <= g[0])
        rules = [expand, g[0] < f[-2], outside, g[3] < f[-1]]
        choice, each = np.select(rules, [1, 0, 2, 3], -1), np.arange(len(active))
        shrunk = choice < 0
        corners[-1][:, active[~shrunk]] = tried[choice, :, each].T[:, ~shrunk]
        values[-1, active[~shrunk]] = g[choice, each][~shrunk]
        if shrunk.any():
            columns = active[shrunk]
            corners[..., columns], values[:, columns] = evaluate(
                (x + x[0])[..., shrunk] / 2, columns
            )
    best = values.argmin(axis=0)
    return Found(corners[best, :, range(m)].T, values.min(axis=0), np.ptp(values, axis=0) < 1e-4)


OPTIMISERS: dict[str, Optimiser] = {
    "levenberg-marquardt": levenberg_marquardt,
    "nelder-mead": nelder_mead,
}
