"""NUTS chains that warm up together, and run until their draws can be trusted.

The chains share one metric and one step size, so each needs only a short warm-up. They start from
the Gaussian at a mode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epiplume.arrays import Array, aligned
from epiplume.errors import NoGradientError
from epiplume.inference.mcmc.borders import within
from epiplume.inference.mcmc.diagnostics import diagnose, good_enough
from epiplume.inference.mcmc.nuts_kernel import (
    ARRAYS,
    MAX_DEPTH,
    ROWS,
    STATISTICS,
    nuts_kernel,
    packed,
)
from epiplume.inference.posterior.approximation import STEP_ERROR, Mode, finer, step_error
from epiplume.inference.posterior.arrow import Arrow
from epiplume.inference.posterior.density import Density
from epiplume.inference.posterior.newton import curvature
from epiplume.parallel import map_on_threads, report_progress
from epiplume.parallel.threads import cancel_flag
from epiplume.stats.convergence import plain_r_hat

_TARGETS = (
    0.8,
    0.9,
    0.96,
    0.99,
    0.997,
)  # of the acceptance rate, raised while there are divergences
DIVERGENT = 0.001  # the share of iterations that may diverge
_WINDOWS = (24, 48, 96, 192, 384)  # draws of each of 16 chains; it stops once the metric settles
_TUNING = 12
_FINEST = 16  # times as many steps as were enough at the mode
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

    def __getitem__(self, statistic: str) -> Array:
        return np.asarray(self.statistics[STATISTICS.index(statistic)])

    @property
    def divergences(self) -> int:
        return int(self.statistics[_DIVERGING].sum())

    @property
    def iterations(self) -> int:
        return int(self.statistics[0].size * self.thin)


def first_state(mode: Mode, borders: Array, chains: int, rng: np.random.Generator) -> State:
    size, points = mode.density.size, mode.typical(chains, rng)
    empty = np.empty((size, chains, 0)), np.empty((len(STATISTICS), chains, 0))
    points = np.where(within(borders, points), points, mode.centre)
    return State(points, mode.centre, mode.axes, size**-0.25, *empty)


class Nuts:
    def __init__(
        self,
        density: Density,
        state: State,
        borders: Array,
        streams: Callable[[int], np.random.Generator],
        save: Callable[["Nuts"], None],
    ) -> None:
        self.density, self.state, self._streams, self._save = density, state, streams, save
        self.borders = borders
        self._chains, self._first_steps = state.points.shape[1], density.steps or 1
        self._packed: tuple[Arrow | None, dict[str, Array]] = None, {}

    def warm_up(self, max_runs: int) -> None:
        state = self.state
        while state.window >= 0:
            report_progress("warming up", state.window, len(_WINDOWS))
            length = max(_TUNING, _WINDOWS[state.window] * 16 // min(self._chains, 32))
            length *= 1 + (self.density.size > 100)
            draws = self._tune(length, MAX_DEPTH - 2 * (state.window == 0))[..., length // 4 :]
            apart, change = plain_r_hat(draws), self._adapt(draws)
            settled = state.window > 0 and change < 0.3 and apart.mean() < 1.06
            state.window += 1
            if settled or state.window == len(_WINDOWS) or 4 * state.runs > max_runs:
                state.window = -1
                self._tune(_TUNING)
            self._save(self)

    def sample(self, length: int, max_runs: int) -> tuple[Array, dict[str, Array]]:
        """The free inputs, [input, chain, draw], and their diagnostics.

        Until they are good enough, the chains run as long again and every second draw stays.
        """
        state = self.state
        self.warm_up(max_runs)
        while True:
            self._fill(length, max_runs)
            values = self.density.values(state.draws.reshape(len(state.draws), -1))
            found = diagnose(values := values.reshape(state.draws.shape))
            if state.runs + state["n_steps"].sum() > max_runs:
                return values, found
            if not (self._refined() or self._retuned(found)):
                # Chains that are this far apart after so long will not meet.
                if good_enough(found) or (state.thin >= 8 and not found["r_hat"].max() < 1.3):
                    return values, found
                self._thin()

    def _fill(self, length: int, max_runs: int) -> None:
        state = self.state
        while (have := state.draws.shape[2]) < length:
            report_progress("sampling", have, length)
            steps = state["n_steps"].mean() if have else state.thin * 4 / state.step_size
            count = math.ceil(_AT_A_TIME / (self.density.program.work * steps * self._chains))
            count = min(max(count, 16), length - have, max(32, length // 8, 3 * have))
            draws, statistics = self._advance(count, state.thin)
            state.draws = np.concatenate([state.draws, draws], axis=2)
            state.statistics = np.concatenate([state.statistics, statistics], axis=2)
            # As soon as there are too many, since the draws that would follow are of no use.
            if (
                state.divergences > DIVERGENT * self._chains * length * state.thin
                and state.target + 1 < len(_TARGETS)
                and 2 * state.runs < max_runs
            ):
                # Rare divergences hardly move the acceptance rate, so the step is cut in any case.
                state.target, state.step_size = state.target + 1, 0.7 * state.step_size
                longest = state.step_size
                self._start_again()
                state.step_size = min(state.step_size, longest)
            self._save(self)

    def _thin(self) -> None:
        state = self.state
        odd = state.draws.shape[2] % 2
        earlier, later = state.statistics[..., odd::2], state.statistics[..., odd + 1 :: 2].copy()
        later[[_STEPS, _DIVERGING]] += earlier[[_STEPS, _DIVERGING]]
        state.draws, state.statistics = state.draws[..., odd + 1 :: 2], later
        state.thin *= 2

    def step_error(self) -> tuple[float, float]:
        return step_error(self.density, self._some())

    def _some(self) -> Array:
        points = self.state.draws.reshape(self.density.size, -1)
        return points[:, :: -(-points.shape[1] // 61)]

    def _refined(self) -> bool:
        density = self.density
        if (error := self.step_error()[1]) < 2 * STEP_ERROR:
            return False
        if self.density.steps > _FINEST * self._first_steps:
            raise NoGradientError("a solution that no fixed step follows accurately")
        self.density = finer(density, error, density.problem.draws(density.values(self._some())))
        self._start_again()
        return True

    def _retuned(self, found: dict[str, Array]) -> bool:
        """Once, if the chains are slow: their draws give a better metric than the warm-up did."""
        state = self.state
        if state.retuned or found["ess_bulk"].min() > 0.03 * state.iterations:
            return False
        state.retuned = True
        self._start_again()
        return True

    def _start_again(self) -> None:
        state = self.state
        if state.draws.shape[2] >= 100:
            self._adapt(state.draws)
        self._tune(3 * _TUNING)
        state.draws, state.statistics = state.draws[..., :0], state.statistics[..., :0]

    def _tune(self, length: int, depth: int = MAX_DEPTH) -> Array:
        draws, statistics = self._advance(length, 1, 1.0, depth)
        each = np.log(statistics[_STEP_SIZE, :, length // 2 :]).mean(axis=1)
        self.state.step_size = float(np.exp(each.clip(np.median(each) - 0.7).mean()))
        return draws

    def _adapt(self, draws: Array) -> float:
        """The metric becomes the geometric mean of the covariance and the inverse of the mean
        Hessian, which minimises the Fisher divergence. Returns how much it changed."""
        state, old, layout = self.state, self.state.axes, self.state.axes.layout
        points = draws[..., :: max(1, draws[0].size // 2048)].reshape(layout.size, -1)
        if (count := points.shape[1]) > 8 * layout.size:  # the gradient's covariance is that mean
            weight = 1e-3
            information = layout.covariance(old.transposed_times(self.density(points).gradient))
        else:
            weight = layout.width / (layout.width + count / 8)
            changes, _, finite = curvature(self.density, points.T[:: -(-count // 16), :, None], old)
            information = layout.from_columns(
                old.transposed_times(changes.sum(axis=0) / max(1, finite.sum()))
            )
        axes = old @ information.inverse_factor(1e-3)
        state.axes = axes @ layout.covariance(axes.solve(points)).block_factor(0.5, weight)
        state.centre = points.mean(axis=1, keepdims=True)
        return float(np.sqrt(np.mean(np.log(state.axes.diagonal() / old.diagonal()) ** 2)))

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
        keys = self._streams(state.calls).integers(2**53, size=self._chains)
        z = state.axes.solve(state.points - state.centre)

        def work(first: int) -> Array:
            own = np.minimum(np.arange(first, first + lanes), self._chains - 1)
            out, scratch = (
                np.empty((lanes, length, len(STATISTICS) + size)),
                aligned(ARRAYS, size + 2 * ROWS, lanes),
            )
            scratch[:] = 0
            with density.context() as context:
                kernel(
                    density=density.program.native.address,
                    context=context,
                    centre=np.ascontiguousarray(state.centre),
                    z=np.ascontiguousarray(z[:, own]),
                    keys=np.asarray(keys)[own].astype(float),
                    steps=np.full(lanes, state.step_size),
                    out=out,
                    work=scratch,
                    cancel=cancel_flag(),
                    borders=self.borders,
                    n_borders=len(self.borders),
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
