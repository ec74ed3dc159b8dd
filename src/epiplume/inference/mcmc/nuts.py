"""NUTS chains that warm up together, and run until their draws can be trusted.

The chains share one metric, one step size and one rescaling of the hierarchy, so each needs only a
short warm-up. They start from the Gaussian at each mode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from epiplume.arrays import Array, aligned
from epiplume.inference.mcmc.diagnostics import diagnose, good_enough
from epiplume.inference.mcmc.nuts_kernel import (
    ARRAYS,
    MAX_DEPTH,
    ROWS,
    STATISTICS,
    nuts_kernel,
    packed,
)
from epiplume.inference.posterior.approximation import (
    STEP_ERROR,
    Approximation,
    finer,
    rescaling,
    step_error,
)
from epiplume.inference.posterior.arrow import Arrow
from epiplume.inference.posterior.density import Density
from epiplume.inference.posterior.newton import curvature
from epiplume.model import Stream, stream
from epiplume.parallel import map_on_threads, report_progress
from epiplume.parallel.threads import cancel_flag
from epiplume.stats.convergence import plain_r_hat

_TARGETS = (0.8, 0.9, 0.96, 0.99)  # of the acceptance rate, raised while there are divergences
DIVERGENT = 0.001  # the share of iterations that may diverge
_WINDOWS = (24, 48, 96, 192, 384)  # draws of each of 16 chains; it stops once the metric settles
_TUNING = 12
_AT_A_TIME = 5e8  # rows of the tape between reports of progress and checkpoints
_ACCEPTANCE, _STEPS, _DIVERGING, _STEP_SIZE = range(4)


@dataclass
class State:
    """All that is needed to go on. Arrays of draws are [coordinate or statistic, chain, draw]."""

    points: Array
    centre: Array
    axes: Arrow
    step_size: float
    draws: Array
    statistics: Array
    window: int = 0  # of the warm-up, which is over when this is -1
    target: int = 0
    thin: int = 1
    calls: int = 0
    runs: int = 0
    retuned: bool = False
    diagnostics: dict[str, Array] = field(default_factory=dict)

    @property
    def divergences(self) -> int:
        return int(self.statistics[_DIVERGING].sum())

    @property
    def iterations(self) -> int:
        return int(self.statistics[0].size * self.thin)


def first_state(start: Approximation, chains: int, rng: np.random.Generator) -> State:
    size = start.density.size
    empty = np.empty((size, chains, 0)), np.empty((len(STATISTICS), chains, 0))
    return State(start.typical(chains, rng), start.centre, start.axes, size**-0.25, *empty)


class Nuts:
    def __init__(
        self, density: Density, state: State, seed: int, save: Callable[["Nuts"], None]
    ) -> None:
        self.density, self.state, self._seed, self._save = density, state, seed, save
        self._chains = state.points.shape[1]
        self._packed: tuple[Arrow | None, dict[str, Array]] = None, {}

    def warm_up(self, max_runs: int) -> Array:
        """Returns R-hat over the last window, which shows whether modes keep the chains apart."""
        state, apart = self.state, np.ones(1)
        while state.window >= 0:
            report_progress("warming up", state.window, len(_WINDOWS))
            length = max(_TUNING, _WINDOWS[state.window] * 16 // min(self._chains, 32))
            length *= 1 + (self.density.size > 100)
            draws = self._tune(length, MAX_DEPTH - 2 * (state.window == 0))[..., length // 4 :]
            apart, change = plain_r_hat(draws), self._adapt(draws)
            settled = state.window > 0 and change < 0.3 and np.nanmean(apart) < 1.06
            state.window += 1
            if settled or state.window == len(_WINDOWS) or 2 * state.runs > max_runs:
                state.window = -1
                self._tune(_TUNING)
            self._save(self)
        return apart

    def sample(self, length: int, max_runs: int) -> None:
        """Until the draws are good enough, the chains run as long again and every second stays."""
        state = self.state
        while True:
            self._fill(length)
            cost = int(state.statistics[_STEPS].sum())
            values = self.density.values(state.draws.reshape(len(state.draws), -1))
            state.diagnostics = diagnose(values.reshape(state.draws.shape))
            if state.runs + cost > max_runs:
                return
            if self._corrected():
                state.draws, state.statistics = state.draws[..., :0], state.statistics[..., :0]
            elif good_enough(state.diagnostics):
                return
            else:
                self._thin()

    def _fill(self, length: int) -> None:
        state = self.state
        while (have := state.draws.shape[2]) < length:
            report_progress("sampling", have, length)
            steps = state.statistics[_STEPS].mean() if have else state.thin * 4 / state.step_size
            count = math.ceil(_AT_A_TIME / (self.density.program.work * steps * self._chains))
            draws, statistics = self._advance(min(max(count, 16), length - have), state.thin)
            state.draws = np.concatenate([state.draws, draws], axis=2)
            state.statistics = np.concatenate([state.statistics, statistics], axis=2)
            self._save(self)

    def _thin(self) -> None:
        state = self.state
        odd = state.draws.shape[2] % 2
        earlier, later = state.statistics[..., odd::2], state.statistics[..., odd + 1 :: 2].copy()
        later[[_STEPS, _DIVERGING]] += earlier[[_STEPS, _DIVERGING]]
        state.draws, state.statistics = state.draws[..., odd + 1 :: 2], later
        state.thin *= 2

    def _corrected(self) -> bool:
        """Whether something had to be changed, so that the draws so far are of no use."""
        state, density = self.state, self.density
        points = state.draws[..., :: -(-state.draws.shape[2] // 4)].reshape(density.size, -1)[
            :, :128
        ]
        if (error := step_error(density, points)[1]) > 2 * STEP_ERROR:
            self.density = finer(density, error, density.problem.draws(density.values(points)))
        elif state.divergences > DIVERGENT * state.iterations and state.target + 1 < len(_TARGETS):
            state.target += 1
        elif (
            state.retuned
            or np.nanmin(state.diagnostics["ess_bulk"], initial=np.inf) > 0.08 * state.iterations
        ):
            return False
        state.retuned = True
        self._adapt(state.draws)
        self._tune(4 * _TUNING)
        return True

    def _tune(self, length: int, depth: int = MAX_DEPTH) -> Array:
        draws, statistics = self._advance(length, 1, 1.0, depth)
        each = np.log(statistics[_STEP_SIZE, :, length // 2 :]).mean(axis=1)
        self.state.step_size = float(np.exp(np.median(each)))
        return draws

    def _adapt(self, draws: Array) -> float:
        """The metric becomes the geometric mean of the covariance and the inverse of the mean
        Hessian, which minimises the Fisher divergence. Returns how much it changed."""
        state, density, layout = self.state, self.density, self.state.axes.layout
        points = draws[..., :: max(1, draws[0].size // 2048)].reshape(density.size, -1)
        old, axes = state.axes, self._fitted(points, state.axes)
        change = float(np.sqrt(np.mean(np.log(axes.diagonal() / old.diagonal()) ** 2)))
        variances = axes.diagonal()[density.levels] ** 2
        if len(variances) and np.sqrt(np.mean(np.log(variances) ** 2)) > 0.4:
            both = density.rescale(
                np.hstack([points, state.points]), rescaling(density, points, variances)
            )
            ratio = both.std(axis=1, keepdims=True) / (
                np.hstack([points, state.points]).std(axis=1, keepdims=True) + 1e-300
            )
            points, state.points = np.hsplit(both, [points.shape[1]])
            axes = self._fitted(points, layout.diagonal(ratio + 1e-300) @ axes)
        state.centre, state.axes = points.mean(axis=1, keepdims=True), axes
        return change

    def _fitted(self, points: Array, axes: Arrow) -> Arrow:
        layout, count = axes.layout, points.shape[1]
        if count > 8 * layout.size:  # the gradient's covariance is the mean Hessian
            weight = 1e-3
            information = layout.covariance(axes.transposed_times(self.density(points).gradient))
        else:
            weight = layout.width / (layout.width + count / 8)
            changes, _, finite = curvature(
                self.density, points.T[:: -(-count // 16), :, None], axes
            )
            information = layout.from_columns(
                axes.transposed_times(changes.sum(axis=0) / max(1, finite.sum()))
            )
        axes = axes @ information.inverse_factor(1e-3)
        return axes @ layout.covariance(axes.solve(points)).root_factor(weight)

    def _metric(self) -> dict[str, Array]:
        if self._packed[0] is not self.state.axes:
            dense, names = (
                self.state.axes.dense(),
                ("columns", "entries", "back_columns", "back_entries"),
            )
            self._packed = (
                self.state.axes,
                dict(zip(names, (*packed(dense), *packed(dense.T)), strict=True)),
            )
        return self._packed[1]

    def _advance(
        self, length: int, thin: int, gain: float = 0.0, depth: int = MAX_DEPTH
    ) -> tuple[Array, Array]:
        state, density, kernel, metric = self.state, self.density, nuts_kernel(), self._metric()
        lanes, size = kernel.lanes, density.size
        keys = stream(self._seed, Stream.NUTS, 1, state.calls).integers(2**53, size=self._chains)
        z = state.axes.solve(state.points - state.centre)

        def work(first: int) -> Array:
            own = np.minimum(np.arange(first, first + lanes), self._chains - 1)
            out, scratch = (
                np.empty((lanes, length, len(STATISTICS) + size)),
                aligned(ARRAYS, size + 2 * ROWS, lanes),
            )
            scratch[:] = 0
            with density.memory() as memory:
                kernel(
                    density=density.program.native.address,
                    context=density.program.context(memory),
                    centre=np.ascontiguousarray(state.centre),
                    z=np.ascontiguousarray(z[:, own]),
                    keys=keys[own].astype(float),
                    steps=np.full(lanes, state.step_size),
                    out=out,
                    work=scratch,
                    cancel=cancel_flag(),
                    size=size,
                    length=length,
                    thin=thin,
                    longest=2**depth,
                    gain=gain,
                    target=_TARGETS[state.target],
                    **metric,
                )
            return out

        parts = map_on_threads(
            work, range(0, self._chains, lanes), density.problem.settings.threads
        )
        statistics, moved = np.split(
            np.concatenate(list(parts))[: self._chains].transpose(2, 0, 1), [len(STATISTICS)]
        )
        draws = (state.centre + state.axes.times(moved.reshape(size, -1))).reshape(moved.shape)
        state.points, state.calls = draws[..., -1], state.calls + 1
        state.runs += int(statistics[_STEPS].sum())
        return draws, statistics
