"""The log posterior and its gradient in one compiled call. Points are [coordinate, member]."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import SOLVERS
from epiplume.engine.adjoint.kernel import TOTALS, Program
from epiplume.engine.adjoint.tape import Cells, Tape
from epiplume.engine.solvers.tableaus import RK4
from epiplume.errors import NoGradientError
from epiplume.expr import graph
from epiplume.inference.dependencies import Dependencies
from epiplume.inference.posterior.arrow import Arrow, Layout
from epiplume.inference.posterior.likelihood import add_likelihood
from epiplume.inference.posterior.priors import Priors
from epiplume.inference.problem import Problem
from epiplume.inference.smoothing import smoothed
from epiplume.model import Draws
from epiplume.parallel import map_on_threads

_WORTH_A_THREAD = 2_000_000  # rows of the tape, times points


@dataclass(frozen=True)
class Evaluated:
    """Where anything is not finite, the value is -inf and the gradient 0."""

    value: Array
    log_likelihood: Array
    gradient: Array


@dataclass(frozen=True)
class Rescaling:
    """The q and r of each level of `priors`, and the axes and the shear of each run of steps."""

    precision: Array
    pull: Array
    rotations: tuple[Array, ...]
    shears: tuple[Array, ...]


class Density:
    """Solved by fixed steps of at most `step`. The `likely` inputs tell how long a delay can be."""

    def __init__(self, problem: Problem, step: float, likely: Draws, flat: bool = False) -> None:
        self.problem, self.step, self.flat, self.size = problem, step, flat, len(problem.free)
        settings, tape = problem.settings, Tape()
        tableau = SOLVERS[settings.solver].tableau if settings.step else RK4
        assert tableau is not None
        self.layout, terms = _structure(problem)
        self.priors = Priors(tape, problem.model, problem.free, terms, flat)
        self._prior_stages = len(tape.stages)
        self.steps = len(add_likelihood(tape, problem, step, tableau, likely).states.grid) - 1
        self.least_steps = len(np.unique(problem.times)) + 1
        table = np.array([astuple(x) for x in self.priors.levels], np.int64).reshape(-1, 6).T
        self.levels, self._parts, self._settings = table[0], table[1:4], table[4:]
        self.program = Program(tape, self.size, np.append(self.priors.values, self._parts))
        rotations = (np.eye(len(x.matrix)) for x in self.priors.rotated)
        shears, zeros = (
            (np.zeros(x.shear.shape) for x in self.priors.rotated),
            np.zeros(len(self.levels)),
        )
        self.set_rescaling(Rescaling(zeros, zeros, (*rotations,), (*shears,)))
        self._spare: list[Array] = []

    def set_rescaling(self, rescaling: Rescaling) -> None:
        self.rescaling, self._numbers = rescaling, self.program.numbers.copy()
        for own, axes, shear in zip(
            self.priors.rotated, rescaling.rotations, rescaling.shears, strict=True
        ):
            self._numbers[-1 - own.matrix], self._numbers[-1 - own.shear] = own.entries(axes), shear

    @contextmanager
    def context(self, kept: Any = (), stages: int = 0) -> Iterator[Cells]:
        """For one thread's calls of the compiled function."""
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = self.program.memory()
        memory[0, self._settings] = np.array([self.rescaling.precision, self.rescaling.pull])[
            ..., None
        ]
        yield self.program.context(memory, self._numbers, kept, stages)
        self._spare.append(memory)

    def _run(self, points: Array, kept: Any = (), stages: int = 0) -> Array:
        def work(part: Array) -> Array:
            with self.context(kept, stages) as context:
                return self.program(part, context)

        count, lanes = points.shape[1], self.program.lanes
        size = max(1, _WORTH_A_THREAD // self.program.work // lanes) * lanes
        if count <= size:
            return work(points)
        parts = (points[:, i : i + size] for i in range(0, count, size))
        return np.hstack(list(map_on_threads(work, parts, self.problem.settings.threads)))

    @np.errstate(all="ignore")
    def __call__(self, points: Array) -> Evaluated:
        """Points may have further axes in front."""
        flat = np.moveaxis(points, -2, 0)
        out = np.moveaxis(
            self._run(flat.reshape(self.size, -1)).reshape(-1, *flat.shape[1:]), 0, -2
        )
        finite = np.isfinite(out.sum(axis=-2, keepdims=True))
        totals = np.where(finite, out[..., :TOTALS, :], -np.inf)
        return Evaluated(
            totals[..., 0, :], totals[..., 1, :], np.where(finite, out[..., TOTALS:, :], 0)
        )

    def _cells(self, points: Array, cells: Any) -> Array:
        found = self._run(points, cells.ravel(), self._prior_stages or 1)[TOTALS + self.size :]
        return found.reshape(*cells.shape, points.shape[1])

    def values(self, points: Array) -> Array:
        """The free inputs."""
        return self._cells(points, self.priors.values)

    def parts(self, points: Array) -> Array:
        """[x, location or scale; level; member]."""
        return self._cells(points, self._parts)

    def using(self, rescaling: Rescaling) -> "Density":
        """The same density in other coordinates."""
        other = copy(self)
        other.set_rescaling(rescaling)
        return other

    @np.errstate(all="ignore")
    def translated(self, points: Array, other: Rescaling) -> Array:
        """The same inputs in other coordinates."""
        (x, location, scale), moved = self.parts(points), points.copy()
        for own, old, new in zip(
            self.priors.rotated, self.rescaling.rotations, other.rotations, strict=True
        ):
            x[own.levels] = new.T @ old @ x[own.levels]
        shrinkage = 1 / (1 + other.precision[:, None] * scale**2)
        centre = shrinkage * (
            location + (other.pull[:, None] + self._sheared(x, other.shears)) * scale**2
        )
        moved[self.levels] = (x - centre) / (scale * shrinkage**0.5)
        return moved

    def _sheared(self, x: Array, shears: Sequence[Array]) -> Array:
        found = np.zeros_like(x)
        for own, shear in zip(self.priors.rotated, shears, strict=True):
            found[own.levels] = shear @ x[own.parents]
        return found

    def fitted_rescaling(self, mode: Array, axes: Arrow) -> Rescaling:
        """That which suits the Gaussian with these `axes` at `mode`."""
        (x, location, scale), old, runs = (
            self.parts(mode)[..., 0],
            self.rescaling,
            self.priors.rotated,
        )
        spread = (old.precision + scale**-2) ** -0.5
        slopes = np.zeros((self.size, len(x)))  # of u by the x of the levels
        slopes[self.levels] = np.diag(1 / spread) - spread[:, None] * self._sheared(
            np.eye(len(x)), old.shears
        )
        root = axes.solve(slopes)
        hessian, turn = root.T @ root, np.eye(len(x))
        couplings: list[Array] = []
        for own in reversed(runs):  # each is integrated out, for the sake of its parents
            block, across = hessian[own.levels, own.levels], hessian[own.levels, own.parents]
            values, turn[own.levels, own.levels] = np.linalg.eigh(block)
            hessian[np.ix_(own.parents, own.parents)] -= across.T @ np.linalg.solve(block, across)
            hessian[own.levels, own.levels] = np.diag(values)
            couplings.insert(0, across)
        shears = tuple(
            -turn[own.levels, own.levels].T @ across @ turn[np.ix_(own.parents, own.parents)]
            for own, across in zip(runs, couplings, strict=True)
        )
        x, precision = turn.T @ x, np.diag(hessian) - scale**-2
        precision[precision * scale**2 < 0.005] = 0  # which is within the Hessian's error
        # Weak data must not pull x by the square of a scale that may grow large.
        slope = np.clip((x - location) / scale**2, -4 * precision**0.5, 4 * precision**0.5)
        rotations = (
            a @ turn[own.levels, own.levels] for own, a in zip(runs, old.rotations, strict=True)
        )
        return Rescaling(
            precision, precision * x + slope - self._sheared(x, shears), (*rotations,), shears
        )

    def with_step(self, step: float, likely: Draws) -> "Density":
        return Density(self.problem, step, likely, self.flat).using(self.rescaling)


def _structure(problem: Problem) -> tuple[Layout, list[set[int]]]:
    """Which inputs are shared, and the terms of the likelihood that each reaches."""
    index, uses = {name: i for i, name in enumerate(problem.free)}, Dependencies(problem.model)
    terms = [
        [index[x] for x in uses.of_observations([t.name]) if x in index] for t in problem.terms
    ]
    reached = [set[int]() for _ in index]
    for k, term in enumerate(terms):
        for i in term:
            reached[i].add(k)
    return Layout.of(len(index), terms), reached


def check_differentiable(problem: Problem) -> None:
    """What can be told before the tape is written."""
    solver, model = problem.settings.solver, problem.model
    if SOLVERS[solver].tableau is None:
        raise NoGradientError(f"--solver {solver}, which is no explicit Runge-Kutta method")
    if smoothed(problem) is not problem:
        raise NoGradientError("`round` or `floor` of something uncertain")
    rates = model.in_states(rate for _, rate in model.written_rates)
    states = set(map(graph.symbol, model.full_rates))
    jumps = (x for x in graph.depending(rates, states.__contains__) if x.op in graph.COMPARISONS)
    # `if(N > 0, I / N, 0)` guards a division, and never switches.
    if any(graph.ZERO not in x.args for x in jumps) and not model.walks:
        raise NoGradientError("a rate that jumps when a state crosses a threshold")
