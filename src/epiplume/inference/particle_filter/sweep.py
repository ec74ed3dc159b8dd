"""The bootstrap filter: particles move by the model, and are resampled at each observation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import Simulator
from epiplume.engine.state import State
from epiplume.errors import InputError, listing
from epiplume.expr.graph import Node
from epiplume.inference.particle_filter.weights import add_log_likelihood, resample
from epiplume.inference.problem import Problem, Term, starts_are_counts
from epiplume.inference.setup import FILTERED
from epiplume.model import Draws, Model, require_support
from epiplume.model.draws import past_key
from epiplume.model.walks import CHANGE, arguments_of, innovations, one_period_at_a_time, sides_of
from epiplume.parallel import map_on_threads
from epiplume.stats.reductions import LANES

T = TypeVar("T")
MAX_PARTICLES = 10**7
_BATCH = 8192  # particles that move together: enough to hide the cost of Python, few for the cache
_MOST_REMEMBERED = 2**27  # values of a genealogy


@dataclass(frozen=True)
class Update:
    """What an observation did to each filter."""

    index: int  # among the times of the data
    values: Array  # [quantity, particle], before resampling
    log_likelihood: Array
    effective_size: Array
    ancestors: Any


def stops_of(model: Model, times: Array) -> tuple[float, ...]:
    """Particles pause where there are data, and where a walk takes a step."""
    knots = {x.begins(k) for x in model.walks.values() for k in range(len(x.steps))}
    return tuple(sorted({*times.tolist(), *(t for t in knots if t <= times[-1])}))


class ParticleFilter:
    def __init__(self, problem: Problem, more: Sequence[Node] = ()) -> None:
        """`more` are quantities to follow, after those that the likelihood needs."""
        self.problem, self.times = problem, problem.simulator.times
        self.stops = stops_of(problem.model, self.times)
        hint = "To run from the start, give the model's start as --filter-until."
        require_support(problem.model, "the particle filter", FILTERED, hint)
        model = replace(one_period_at_a_time(problem.model), key_times=())
        keep = [*problem.simulator.keep, *more]
        self.simulator = Simulator(model, self.times, keep, problem.settings, causal=True)
        self.rows: list[list[tuple[Term, int, float]]] = [[] for _ in self.times]
        for term in problem.terms:
            for i, j in enumerate(self.times.searchsorted(problem.times[term.span])):
                self.rows[j].append((term, i, float(problem.y[term.span][i])))
        self.steps: dict[float, list[tuple[str, str]]] = {}  # the walks that step at each time
        for name, walk in problem.model.walks.items():
            for k, step in enumerate(walk.steps):
                self.steps.setdefault(walk.begins(k), []).append((name, step))

    def map(
        self,
        work: Callable[["Sweep"], T],
        draws: Draws,
        particles: int,
        rng: np.random.Generator,
        genealogy: bool = False,
    ) -> Iterator[T]:
        """A filter for each draw. They run in batches, which do not depend on the threads."""
        each = max(1, min(_BATCH // particles, max(-(-len(draws) // 2), 1024 // particles)))
        starts = range(0, len(draws), each)

        def batch(task: tuple[int, int]) -> T:
            rows = np.arange(task[0], min(task[0] + each, len(draws))).repeat(particles)
            own = Draws(draws.take(rows).columns, size=len(rows))
            return work(Sweep(self, own, particles, np.random.default_rng(task[1]), genealogy))

        tasks = zip(starts, rng.integers(2**63, size=len(starts)).tolist(), strict=True)
        return map_on_threads(batch, tasks, self.problem.settings.threads)

    def log_likelihood(self, draws: Draws, particles: int, rng: np.random.Generator) -> Array:
        """For each draw. Its exponential is an unbiased estimate of the likelihood."""
        found = np.full(len(draws), -np.inf)
        rows = np.flatnonzero(starts_are_counts(self.problem.model, draws))
        found[rows] = np.hstack([[], *self.map(Sweep.finish, draws.take(rows), particles, rng)])
        return found

    def place(self, index: int) -> str:
        """The row of the data at one of the times, and what it says."""
        series, rows = self.problem.series, self.rows[index]
        said = listing((f"`{term.name}` is {y:g}" for term, _, y in rows), 3)
        when = self.problem.model.axis.phrase(self.times[index])
        return (
            f"{series.place(rows[0][0].name, rows[0][0].rows[rows[0][1]])} ({when}), where {said}"
        )


class Sweep:
    """One pass of several filters through the data. `draws` has a row for every particle."""

    def __init__(
        self,
        of: ParticleFilter,
        draws: Draws,
        particles: int,
        rng: np.random.Generator,
        genealogy: bool = False,
    ) -> None:
        self._of, self._rng, self._size, self.particles = of, rng, len(draws), particles
        self.columns: Mapping[str, Array] = draws.columns
        self._state, self._changed = State(of.simulator, draws), False
        self._walks = {name: np.zeros(len(draws)) for name in of.problem.model.walks}
        if genealogy and len(of.stops) * len(draws) * (1 + len(self._walks)) > _MOST_REMEMBERED:
            raise InputError("the paths of so many particles do not fit in memory. Use fewer.")
        self._genealogy: list[tuple[int, dict[str, Array], Any]] | None = [] if genealogy else None
        self.log_likelihood = np.zeros(len(draws) // particles)
        self.failed = 0  # moves of particles

    def change(self, columns: Mapping[str, Array]) -> None:
        self.columns, self._changed = columns, True

    def __iter__(self) -> Iterator[Update]:
        of, rng, numbers, index = self._of, self._rng, np.arange(self._size, dtype=float), 0
        for stop in of.stops:
            steps, key = self._step_walks(stop), int(rng.integers(2**52))
            self._state.rekey(numbers + key)
            values, update = self._state.advance(stop, stop=True), None
            self.failed += int(np.count_nonzero(self._state.status))
            if values.shape[1]:
                update, index = self._update(index, values[:, 0]), index + 1
            if self._genealogy is not None:
                self._genealogy.append((key, steps, update and update.ancestors))
            if update:
                yield update

    def _step_walks(self, stop: float) -> dict[str, Array]:
        """Draws the values that take over at `stop`, since what is observed there may use them."""
        of, before, steps = self._of, dict(self._walks), {}
        values = of.simulator.model.values(self.columns) if stop in of.steps else {}
        for name, step in of.steps.get(stop, ()):
            given = arguments_of(of.problem.model.walks[name], values)
            noise = given["sd"] * innovations(given, self._rng, self._size)
            steps[step] = self._walks[name] = given["ar"] * before[name] + noise
        if before or self._changed:
            columns = dict(self.columns) | ({CHANGE: np.full(self._size, stop)} if before else {})
            for name, after in self._walks.items():
                columns |= dict(zip(sides_of(name), (before[name], after), strict=True))
            self._state.change(Draws(columns))
        return steps

    def _update(self, index: int, values: Array) -> Update:
        logs = np.zeros(self._size + LANES)
        for term, i, y in self._of.rows[index]:
            add_log_likelihood(logs, term, i, values, y)
        if self._state.status.any():
            logs[: self._size][self._state.status != 0] = -np.inf
        offsets = self._rng.random(len(self.log_likelihood))
        gain, effective_size, ancestors = resample(logs, self.particles, offsets)
        self._state.resample(ancestors)
        self._walks = {name: x.take(ancestors) for name, x in self._walks.items()}
        self.log_likelihood += gain
        return Update(index, values, gain, effective_size, ancestors)

    def finish(self) -> Array:
        for _ in self:
            pass
        return self.log_likelihood

    def paths(self, each: int) -> Draws:
        """Of each filter's last particles: the keys and steps with which a run retraces them."""
        assert self._genealogy is not None
        filters, columns = len(self.log_likelihood), dict[str, Array]()
        places = (np.arange(each) + self._rng.random((filters, 1))) * self.particles / each
        rows = (places.astype(int) + self.particles * np.arange(filters)[:, None]).ravel()
        given = {name: x[rows] for name, x in self.columns.items()}
        for k, (key, steps, ancestors) in reversed(list(enumerate(self._genealogy))):
            rows = rows if ancestors is None else ancestors[rows]
            columns |= {name: x[rows] for name, x in reversed(steps.items())}
            columns |= {past_key(k): rows + float(key)} if self._of.problem.settings.random else {}
        return Draws(given | dict(reversed(columns.items())), size=len(rows))
