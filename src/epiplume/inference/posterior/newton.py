"""Newton's method from several starts at once, with Hessians from differences of the gradient.

Each Hessian is taken along the axes of the last, in which the density is nearly round. So the
differences stay accurate however unequal its curvatures are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.inference.posterior.arrow import Arrow
from epiplume.inference.posterior.density import Density

_NUDGE = 1e-5
_LENGTHS = np.array([2, 1, 0.6, 0.35, 0.2, 0.08, 0.02, 0.002])
_FARTHEST = 3  # prior sds in one step
_ITERATIONS = 150


@dataclass(frozen=True)
class Optima:
    points: Array  # [start, coordinate, 1]
    values: Array
    axes: Arrow  # for each start, a factor of the covariance
    converged: Any

    def take(self, starts: Any) -> "Optima":
        return Optima(
            self.points[starts], self.values[starts], self.axes[starts], self.converged[starts]
        )


def curvature(density: Density, points: Array, axes: Arrow) -> tuple[Array, Array, Any]:
    """Minus the Hessian times the columns of `axes`; the gradient; and where both could be had."""
    moves = axes.columns() * _NUDGE
    found = density(points + np.concatenate([np.zeros_like(moves[..., :1]), moves], axis=-1))
    gradient, finite = found.gradient[..., :1], np.isfinite(found.value)[..., None, :]
    changes = np.where(finite[..., 1:], gradient - found.gradient[..., 1:], 0) / _NUDGE
    return changes, gradient, finite.all(axis=(-2, -1))


def log_volume(density: Density, points: Array, scale: Array) -> Array:
    """Of the Gaussian at each point, up to a constant, over the coordinates that have a `scale`."""
    held, layout = scale[:, None] == 0, density.layout
    axes = layout.diagonal(np.where(held, 1e-8, scale[:, None]))
    changes = curvature(density, points, axes)[0] + held * axes.columns() * 1e16
    factor = layout.from_columns(axes.transposed_times(changes)).inverse_factor(1e-4)
    return np.asarray(np.log(factor.diagonal()).sum(axis=-1))


@np.errstate(all="ignore")
def climb(
    density: Density,
    starts: Array,
    scale: Array,
    tolerance: float,
    least_damping: float,
    tilt: Array,
) -> Optima:
    """`scale` is the prior's sd of each coordinate, or 0 to hold it. `starts` are [start, d, 1].

    What is climbed is the log density plus `tilt` times the point.
    """
    points, count, moving = starts.copy(), len(starts), scale[:, None] > 0
    layout = density.layout
    scale = np.where(moving, scale[:, None], 1e-8)
    axes, values = (
        layout.diagonal(np.broadcast_to(scale, points.shape)),
        density(points).value[:, 0] + (tilt @ points)[:, 0],
    )
    damping, converged = np.ones(count), np.zeros(count, bool)
    active = np.flatnonzero(np.isfinite(values))
    last = _ITERATIONS
    for iteration in range(_ITERATIONS):
        if not len(active) or iteration > last:
            break
        x, own = points[active], axes[active]
        changes, gradient, _ = curvature(density, x, own)
        changes += np.where(moving, damping[active, None, None], 1) * own.columns() / scale**2
        axes[active] = own = own @ layout.from_columns(
            own.transposed_times(changes)
        ).inverse_factor(1e-4)
        slope = own.transposed_times((gradient + tilt[:, None]) * moving)
        step, gain = own.times(slope) * moving, 0.5 * (slope**2).sum(axis=(1, 2))
        step /= np.maximum(1, (abs(step) / scale).max(axis=(1, 2), keepdims=True) / _FARTHEST)
        tried = density(trials := x + step * _LENGTHS).value + tilt @ trials
        best, better = tried.argmax(axis=1), tried.max(axis=1) > values[active]
        points[active] += step * (_LENGTHS[best] * better)[:, None, None]
        values[active] = np.maximum(values[active], tried.max(axis=1))
        done = (gain < tolerance) & (damping[active] <= least_damping * 30)
        eased = np.where(
            (gain < tolerance) | (better & (best < 2)), 0.1, np.where(better & (best < 4), 1, 8)
        )
        damping[active] = np.maximum(damping[active] * eased, least_damping)
        converged[active[done]] = True
        if converged[values.argmax()]:  # the others then get as long again, and no more
            last = min(last, 2 * iteration + 10)
        # One that has slowed down far below the best will not catch up.
        behind = (iteration > 8) & (values[active] + 30 + 50 * gain < values.max())
        active = active[~done & ~behind & (damping[active] < 1e9)]
    return Optima(points, values - (tilt @ points)[:, 0], axes, converged).take(
        np.argsort(-values, kind="stable")
    )
