"""The global search: screen many points, then descend from the most promising."""

from dataclasses import dataclass, replace

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.diagnosis import explain_failure
from epiplume.errors import ComputationError, unknown
from epiplume.inference.objective import Objective, Space
from epiplume.inference.optimisers import OPTIMISERS, Found, Searches
from epiplume.inference.problem import Problem, impossible_data
from epiplume.messages import note, warn
from epiplume.model import Design, Stream, stream
from epiplume.parallel import map_on_threads

_SCREENED = 32  # points for each start
_GROUP_VALUES = 2**19


@dataclass(frozen=True)
class Multistart:
    problem: Problem
    space: Space
    optimiser: str

    @classmethod
    def of(cls, problem: Problem, optimiser: str = "levenberg-marquardt") -> "Multistart":
        if optimiser not in OPTIMISERS:
            raise unknown("optimizer", optimiser, OPTIMISERS)
        return cls(problem, Space(problem), optimiser)

    def searches(self, points: Array, y: Array | None = None) -> Searches:
        y = self.problem.y[:, None] if y is None else y
        return Searches(points, self.space.low[:, None], self.space.high[:, None], y)

    def group(self) -> int:
        """How many searches to run together. It must not depend on the threads."""
        each = (len(self.problem.free) + 1) * len(self.problem.y)
        return int(np.clip(_GROUP_VALUES // each, 8, 2500))

    def descend(self, searches: Searches, tolerance: float) -> Found:
        count, size = searches.points.shape[1], self.group()
        groups = (searches.take(slice(i, i + size)) for i in range(0, count, size))
        threads = self.problem.settings.threads
        parts = list(map_on_threads(lambda x: self._descend(x, tolerance), groups, threads))
        names = ("points", "values", "converged")
        return Found(
            *(np.concatenate([getattr(x, name) for x in parts], axis=-1) for name in names)
        )

    def _descend(self, searches: Searches, tolerance: float) -> Found:
        found = self._within_margins(searches, tolerance)
        for j in np.flatnonzero(self.space.whole):  # settle whole numbers one at a time
            options = []
            for rounded in np.floor(found.points[j]), np.ceil(found.points[j]):
                held = Searches(found.points, searches.low, searches.high, searches.y).take(
                    np.arange(len(rounded))
                )
                held.points[j] = held.low[j] = held.high[j] = rounded
                options.append((held, self._within_margins(held, tolerance)))
            (lower, below), (upper, above) = options
            up = above.values < below.values
            low, high = np.where(up, upper.low, lower.low), np.where(up, upper.high, lower.high)
            searches = replace(lower, low=low, high=high)
            pairs = zip(vars(above).values(), vars(below).values(), strict=True)
            found = Found(*(np.where(up, a, b) for a, b in pairs))
        return found

    def _within_margins(self, searches: Searches, tolerance: float) -> Found:
        """A mild penalty lets a search slide along a constraint; it is then made steep."""
        for stiffness in (1e2, 1e4, 1e6, 1e8) if self.space.constrained else (0.0,):
            objective = Objective(self.problem, self.space, stiffness)
            found = OPTIMISERS[self.optimiser](objective, searches, tolerance)
            searches = replace(searches, points=found.points)
        return found

    def from_many(self, starts: int, seed: int) -> Found:
        return self.from_points(self._starts(starts, seed))

    def from_points(self, points: Array) -> Found:
        """The searches, best first."""
        # The solver's error leaves nothing to gain below this.
        tolerance = 100 * self.problem.settings.rtol
        found = self.descend(self.searches(points), min(tolerance, 1e-6))
        order = np.argsort(found.values, kind="stable")
        return Found(found.points[:, order], found.values[order], found.converged[order])

    def best(self, starts: int, seed: int) -> Found:
        """As `from_many`, with a word on how far the first can be trusted."""
        found = self.from_many(starts, seed)
        if not np.isfinite(found.values[0]):
            raise self._hopeless(found.points[:, :1])
        agreeing = int((found.values < found.values[0] + 1e-3).sum())
        if not found.converged[:agreeing].any():
            warn("the search did not converge within its budget; a better fit may lie nearby")
        elif starts > 1 and agreeing == 1:
            warn(f"only 1 of {starts} starts found this fit, so a better may exist: raise --starts")
        elif starts > 1:
            note(f"{agreeing} of {starts} starts reached the best fit")
        return found

    def _starts(self, count: int, seed: int) -> Array:
        """The nominal point, the best of those screened, and a quarter taken as they come."""
        problem, space = self.problem, self.space
        nominal = np.clip(
            [problem.model.nominal[name] for name in problem.free], space.low, space.high
        )
        if count == 1:
            return nominal[:, None]
        draws = Design(problem.model, max(2048, _SCREENED * count), "lhs", seed, problem.free).all()
        points, rng = np.array([draws[name] for name in problem.free]), stream(seed, Stream.STARTS)
        # A range that reaches down to 0 says little of the order of magnitude, so try them all.
        reaches_zero = (space.low >= 0) & (space.low < 1e-2 * space.spread) & ~space.whole
        shrink = reaches_zero[:, None] & (rng.random(points.shape) < 0.3)
        decades = rng.random(points.shape) * rng.choice([3, 15], points.shape)
        shrunk = np.maximum(points * 10.0**-decades, space.low[:, None])
        candidates = np.hstack([points, np.where(shrink, shrunk, points)[:, shrink.any(axis=0)]])
        objective = Objective(problem, space, 1e2 * space.constrained)
        size = problem.simulator.chunk
        parts = (candidates[:, i : i + size] for i in range(0, candidates.shape[1], size))
        values = np.concatenate([objective.value(part, problem.y[:, None]) for part in parts])
        # Points on one plateau, such as "no epidemic at all", should not take every place.
        _, distinct = np.unique(values.round(2), return_index=True)
        chosen = candidates[:, distinct[: count - 1 - count // 4]]
        return np.hstack([nominal[:, None], chosen, points])[:, :count]

    def _hopeless(self, point: Array) -> ComputationError:
        problem = self.problem
        if not problem.simulator.run(problem.draws(point)).ok[0]:
            cause = explain_failure(problem.simulator, problem.draws(point))
            return ComputationError(f"the model fails from every start. In the first, {cause}")
        return impossible_data(problem, self.space.sample)
