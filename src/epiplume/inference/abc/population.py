"""One model's particles, and the step that takes them to a smaller tolerance."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiplume.arrays import Array, effective_size
from epiplume.inference.abc.distances import Distance
from epiplume.inference.abc.kernels import ScaledMixture
from epiplume.inference.objective import Space
from epiplume.inference.problem import Problem
from epiplume.model import Stream, stream
from epiplume.model.sampling import from_unit_cube
from epiplume.parallel import map_on_workers, report_progress
from epiplume.stats.resampling import pick

_KEPT = 0.3  # the share of a population that is within the next tolerance
_IN_REACH = 0.12  # a tolerance that this share meets needs no generation in between
_HOPELESS = 2_000_000  # proposals in a row without one accepted


class RunLimitError(Exception):
    pass


@dataclass
class RunLimit:
    runs: int
    seconds: float | None
    used: int = 0
    started: float = field(default_factory=time.monotonic)

    def check(self) -> None:
        if self.used >= self.runs:
            raise RunLimitError(f"the budget of {self.runs:,} runs (--max-runs) is used up")
        if self.seconds is not None and time.monotonic() - self.started > self.seconds:
            raise RunLimitError(f"the budget of {self.seconds:g} s (--max-seconds) is used up")


@dataclass(frozen=True)
class Population:
    """`log_evidence` is that of the chance that a draw from the prior is within `tolerance`."""

    points: Array
    weights: Array
    distances: Array
    tolerance: float
    log_evidence: float
    error: float  # of the evidence, as a share of it
    runs: int
    step: int

    @property
    def effective_size(self) -> float:
        return effective_size(self.weights)

    def stalled(self, goal: float) -> bool:
        """Whether the particles have closed in on a best fit that is short of `goal`."""
        spread = self.tolerance - self.distances.min()
        return bool(self.step >= 15 and spread < 1e-4 * (self.tolerance - goal))

    def next_tolerance(self, goal: float, last: float = math.inf) -> float:
        """`goal` if it is in reach, or else a step towards it; below `last` in any case."""
        if self.tolerance > last:
            return goal
        if self.weights[self.distances <= goal].sum() >= _IN_REACH:
            return goal
        order = np.argsort(self.distances)
        kept = self.distances[order[pick(self.weights[order], _KEPT)]]
        # With ties, as counts have, the quantile may be no step at all.
        below = self.distances[self.distances < min(self.tolerance, self.distances.max())]
        return max(goal, float(min(kept, below.max()) if len(below) else np.nextafter(kept, -1)))


@dataclass(frozen=True)
class _Batch:
    """Those accepted, with their places among the proposals and among the runs."""

    points: Array
    distances: Array
    places: Any
    run_places: Any
    runs: int


class Sampler:
    def __init__(
        self, problem: Problem, distance: Distance, kernel: str, size: int, seed: int, index: int
    ) -> None:
        self.problem, self._distance, self._kernel, self._size = problem, distance, kernel, size
        self._seed, self._index = seed, index
        self._space = Space(problem) if problem.free else None
        self._batch = int(np.clip(2 * size, 1024, 8192))

    def advance(self, old: Population | None, tolerance: float, limit: RunLimit) -> Population:
        """Importance sampling, so the mean weight over all proposals is the evidence."""
        step, mixture = old.step + 1 if old else 0, self._mixture(old, tolerance) if old else None
        batches = list(self._batches(mixture, tolerance, step, limit))
        points = np.hstack([batch.points for batch in batches])[:, : self._size]
        count = points.shape[1]
        if count < self._size:
            nothing = np.empty(0)
            runs = sum(batch.runs for batch in batches)
            return Population(points[:, :0], nothing, nothing, tolerance, -math.inf, 0, runs, step)
        last = self._size - sum(len(batch.places) for batch in batches[:-1]) - 1
        proposals = self._batch * (len(batches) - 1) + batches[-1].places[last] + 1
        runs = sum(batch.runs for batch in batches[:-1]) + int(batches[-1].run_places[last]) + 1
        logs = np.zeros(count)
        if mixture:
            logs = self.problem.log_prior(points) - mixture.log_density(points)
        weights = np.exp(logs - logs.max())
        share, share_error = self.problem.allowed_share
        if not mixture:  # these runs are draws from the prior itself
            proposals, share, share_error = runs, 1.0, 0.0
        evidence = float(logs.max() + np.log(weights.sum() / proposals / share))
        weights /= weights.sum()
        error = math.sqrt(max(0, 1 / effective_size(weights) - 1 / proposals) + share_error**2)
        distances = np.concatenate([batch.distances for batch in batches])[:count]
        return Population(points, weights, distances, tolerance, evidence, error, runs, step)

    def _mixture(self, old: Population, tolerance: float) -> ScaledMixture | None:
        """Around those that already meet the tolerance: they are a sample of what is sought."""
        if self._space is None:
            return None
        least = np.sort(old.distances)[: 10 * len(old.points) + 10][-1]
        near = old.distances <= max(tolerance, least)
        return ScaledMixture(self._kernel, old.points[:, near], old.weights[near], self._space)

    def _batches(
        self, mixture: ScaledMixture | None, tolerance: float, step: int, limit: RunLimit
    ) -> Iterator[_Batch]:
        """Until enough are accepted. Each has its own random stream, so threads change nothing."""
        done = accepted = barren = 0
        settings = self.problem.settings
        threads = settings.cluster.threads() if settings.cluster else settings.threads
        while True:
            limit.check()
            left = limit.runs - limit.used
            wanted = math.ceil((self._size - accepted) * done / accepted) if accepted else done
            count = max(1, min(max(wanted, threads), 16 * threads, left // self._batch))

            def work(index: int, most: int = left) -> _Batch:
                rng = stream(self._seed, Stream.ABC, self._index, step, index)
                return self._propose(mixture, tolerance, rng, most)

            for batch in map_on_workers(work, range(done, done + count), settings):
                done, accepted = done + 1, accepted + len(batch.places)
                barren = 0 if len(batch.places) else barren + self._batch
                limit.used += batch.runs
                report_progress(f"tolerance {tolerance:.4g}", accepted, self._size)
                yield batch
                if accepted >= self._size or barren >= _HOPELESS:
                    return
                limit.check()

    @np.errstate(all="ignore")
    def _propose(
        self, mixture: ScaledMixture | None, tolerance: float, rng: np.random.Generator, most: int
    ) -> _Batch:
        problem = self.problem
        if mixture:
            points = mixture.sample(self._batch, rng)
        else:
            points = rng.random((len(problem.free), self._batch))
            points[:] = [*from_unit_cube(problem.model, points, problem.free).columns.values()] or 0
        places = np.flatnonzero(problem.log_prior(points) > -np.inf)
        places = places[:most]  # the budget may end within this batch
        points = points[:, places]
        size, parts = problem.simulator.chunk, [np.empty(0)]
        for start in range(0, len(places), size):
            simulated = problem.simulate(points[:, start : start + size], rng)
            found = np.asarray(self._distance(simulated.T, problem.y), dtype=float)
            parts.append(np.where(np.isfinite(simulated).all(axis=0), found, np.nan))
        distances = np.concatenate(parts)
        near = np.flatnonzero((distances <= tolerance) & np.isfinite(distances))
        return _Batch(points[:, near], distances[near], places[near], near, len(places))
