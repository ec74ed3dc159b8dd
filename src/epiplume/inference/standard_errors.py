"""Standard errors at a best fit, and what makes them meaningless."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import listing
from epiplume.expr.graph import connected
from epiplume.inference.multistart import Multistart
from epiplume.inference.objective import Objective
from epiplume.inference.problem import Problem
from epiplume.lazy import special
from epiplume.messages import warn
from epiplume.results import Table

# Differences give the information to about this share, so an eigenvalue below it is zero.
_FLAT = 1e-10


@dataclass(frozen=True)
class StandardErrors:
    covariance: Array
    se: Array  # infinite where not identifiable, NaN on a bound
    flags: list[str]
    unknown: Any  # which inputs the data cannot identify

    @np.errstate(all="ignore")
    def correlations(self, names: Sequence[str]) -> Table:
        se = np.where(self.unknown, np.nan, self.se)
        columns = dict(zip(names, self.covariance / np.outer(se, se), strict=True))
        return Table({"parameter": names}).beside(columns)

    def table(
        self, estimates: Mapping[str, float], intervals: Array, figures: Mapping[str, float]
    ) -> Table:
        """The `figures` of the whole fit stand in every row."""
        columns = {
            "estimate": list(estimates.values()),
            "se": self.se,
            "lower": intervals[0],
            "upper": intervals[1],
            "flag": np.array(self.flags, dtype=object),
        }
        return Table.of_grid({"parameter": estimates}, {**columns, **figures})


def freedom(search: Multistart) -> float:
    """Degrees of freedom for intervals; infinite if the noise is known."""
    problem = search.problem
    return len(problem.y) - len(problem.free) if problem.scale_is_estimated else np.inf


def critical_value(search: Multistart, level: float) -> float:
    return float(special.stdtrit(min(freedom(search), 1e12), (1 + level) / 2))


@np.errstate(all="ignore")
def standard_errors(search: Multistart, point: Array) -> StandardErrors:
    problem, space = search.problem, search.space
    objective, x, y = Objective(problem, space), point[:, None], problem.y[:, None]
    scale = np.where(x == 0, 1e-3 * space.spread[:, None], 0)
    rough = np.diag(objective.local(x, y, scale).information[0]) ** -0.5
    scale = np.where(rough < space.spread, rough, scale[:, 0])[:, None]
    information = np.nan_to_num(objective.local(x, y, scale, central=True).information[0])
    near = 1e-4 * np.minimum(rough, np.maximum(abs(point), 1e-6 * space.spread))
    on_bound = np.minimum(point - space.low, space.high - point) <= near
    unknown = _unidentified(problem.free, information, _no_effect(objective, point, information))
    inside = ~on_bound & ~space.whole
    if problem.likelihoods and not unknown.any():
        information = _observed_information(objective, point, information, inside, scale)
    unit = np.where(inside & (np.diag(information) > 0), np.diag(information) ** -0.5, 0)
    scaled = np.linalg.pinv(information * np.outer(unit, unit), rtol=_FLAT, hermitian=True)
    covariance = scaled * np.outer(unit, unit)
    if problem.scale_is_estimated:  # the best sd is too small by the inputs that were fitted
        covariance *= len(problem.y) / freedom(search)
    se = np.where(unknown, np.inf, np.where(inside, np.sqrt(np.diag(covariance)), np.nan))
    # The data say less than the range that was searched: no better than not identifiable.
    vague = ~unknown & (se > (space.high - space.low) / 2)
    flags = np.select(
        [unknown, on_bound, vague], ["not identifiable", "on a bound", "poorly determined"], ""
    )
    warn_of_bounds(problem, point, on_bound & ~unknown, vague)
    if space.constrained and (space.margins(point[:, None]) > -1e-4).any():
        warn("the best fit presses on a `require` line or a range, which the errors ignore")
    return StandardErrors(covariance, se, flags.tolist(), unknown)


def _no_effect(objective: Objective, point: Array, information: Array) -> Any:
    """The information also vanishes at a bound where a mean is 0, so each input is moved too."""
    space, y = objective.space, objective.problem.y[:, None]
    moves = 0.01 * np.hstack([np.diag(space.spread), -np.diag(space.spread)])
    moved = np.clip(point[:, None] + moves, space.low[:, None], space.high[:, None])
    changes = abs(objective.value(moved, y) - objective.value(point[:, None], y)).reshape(2, -1)
    at_bound = np.minimum(point - space.low, space.high - point) < 1e-6 * space.spread
    flat = np.diag(information) * np.maximum(abs(point), space.spread) ** 2 < 1e-9
    return flat & ~(at_bound & (changes.max(axis=0) > 1e-6))


def _unidentified(names: tuple[str, ...], information: Array, unused: Any) -> Any:
    flat_here = unused | (np.diag(information) <= 0)
    unit = np.where(flat_here, 0, np.diag(information) ** -0.5)
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit) + np.diag(flat_here))
    flat = vectors[:, values < _FLAT * values.max()]
    linked = abs(flat @ flat.T) > 1e-4
    for members in connected(np.flatnonzero(row).tolist() for row in linked[np.diag(linked)]):
        group = listing(names[k] for k in sorted(members))
        warn(
            f"not identifiable: {group}. The data tell only a combination of these, so each "
            "estimate is arbitrary. Fix one of them, or leave it out of --free."
        )
    if unused.any():
        group = listing(name for name, yes in zip(names, unused, strict=True) if yes)
        warn(f"not identifiable: {group}, which makes no difference to the fit")
    return unused | np.diag(linked)


def _observed_information(
    objective: Objective, point: Array, expected: Array, inside: Any, scale: Array
) -> Array:
    """The curvature of the log-likelihood itself, where it has a clean peak."""
    space, columns = objective.space, np.flatnonzero(inside)
    room = np.minimum(point - space.low, space.high - point)
    steps = np.minimum(0.02 * np.diag(expected) ** -0.5, room / 2)[columns]
    if not len(columns):
        return expected
    moves = np.eye(len(point))[:, columns] * steps
    points = point[:, None] + np.hstack([moves, -moves])
    gradients = objective.local(points, objective.problem.y[:, None], scale, central=True).gradient
    block = (gradients[: len(columns)] - gradients[len(columns) :])[:, columns] / (
        2 * steps[:, None]
    )
    block = (block + block.T) / 2
    if (
        not np.isfinite(block).all()
        or np.linalg.eigvalsh(block * np.outer(steps, steps)).min() <= 0
    ):
        return expected
    observed = expected.copy()
    observed[np.ix_(columns, columns)] = block
    return observed


def warn_of_bounds(problem: Problem, point: Array, on_bound: Any, vague: Any) -> None:
    for name, value in zip(np.array(problem.free)[on_bound], point[on_bound], strict=True):
        warn(
            f"`{name}` is on a bound of its range, at {value:.6g}, so it has no standard error. "
            f"If it may lie beyond, widen the range ({problem.model.inputs[name].line})."
        )
    if vague.any():
        warn(f"the data hardly narrow the range of {listing(np.array(problem.free)[vague])}")
