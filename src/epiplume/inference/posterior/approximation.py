"""The modes of the posterior, a Gaussian at each, and a step that is accurate enough there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import NoGradientError
from epiplume.inference.posterior.arrow import Arrow
from epiplume.inference.posterior.density import Density, check_differentiable
from epiplume.inference.posterior.newton import Optima, climb, log_volume
from epiplume.inference.problem import Problem
from epiplume.model import Design, Draws
from epiplume.parallel import report_progress
from epiplume.stats.quantiles import quantiles_of

# The sd over the posterior of the error of the log-likelihood. No mean moves by more sds than it.
STEP_ERROR = 0.04
_HALVINGS = 7
_NEGLIGIBLE = 7.5  # of log mass: a mode this far below the best is left out
_CHECKED = 16
_MOST_MODES = 8
_MOST_TILTED = 16


@dataclass(frozen=True)
class Mode:
    """A mode and its Gaussian, in the coordinates and with the step that suit it."""

    density: Density
    centre: Array
    axes: Arrow
    height: float
    converged: bool
    middle: Array  # of the prior in each coordinate
    scale: Array  # and its spread

    @property
    def log_mass(self) -> float:
        return self.height + float(np.log(self.axes.diagonal()).sum())

    def typical(self, count: int, rng: np.random.Generator) -> Array:
        """Points from the Gaussian, drawn inwards where the posterior curves away from it."""
        moves = self.axes.times(rng.standard_normal((self.density.size, count))).T[..., None]
        tried = self.centre + moves * np.array([1, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01, 0])
        near = self.density(tried).value >= self.height - self.density.size - 10
        return np.asarray(tried[range(count), :, near.argmax(axis=1)].T)

    def holds(self, other: "Mode") -> bool:
        there = other.density.translated(other.centre, self.density.rescaling)
        return bool((self.axes.solve(there - self.centre) ** 2).sum() < 9)


def find_modes(
    problem: Problem, rng: np.random.Generator, flat: bool = False, starts: int | None = None
) -> list[Mode]:
    """The one with the most mass comes first. With `flat`, only the steps of walks have a prior."""
    check_differentiable(problem)
    report_progress("finding the mode", 0, 1)
    sample = Design(problem.model, 4096, "lhs", int(rng.integers(2**32)), problem.free).block(0)
    step, likely = _first_step(problem, sample)
    density = Density(problem, step, likely, flat)
    search = _Search(density, sample, rng)
    modes = search.from_afar(density, starts)
    for _ in range(2 * (len(modes) > 1 and not starts)):  # where there are two, there may be more
        modes = _distinct([*modes, *search.from_afar(density, starts)])
    modes = _distinct([search.settled(x) for x in modes])
    return _distinct([_accurate(mode, search, rng) for mode in modes])


def _accurate(mode: Mode, search: "_Search", rng: np.random.Generator) -> Mode:
    errors = [np.inf] * 2
    for _ in range(_HALVINGS):
        density, points = mode.density, mode.typical(_CHECKED, rng)
        error, likely = (
            step_error(density, points)[1],
            density.problem.draws(density.values(points)),
        )
        if error < STEP_ERROR:
            return replace(mode, density=_coarsest(density, points, error, likely))
        if error > errors[-2] / 2:  # then the step is not the cause
            break
        errors.append(error)
        mode = search.climbed(finer(density, error, likely), mode.centre)
    raise NoGradientError("a solution that no fixed step follows accurately")


def step_error(density: Density, points: Array) -> tuple[float, float]:
    """The mean and the sd of what the log-likelihood lacks, by the model's own solver."""
    problem = density.problem
    with np.errstate(invalid="ignore"):
        gaps = (
            problem.log_likelihood(problem.solve(density.values(points)))
            - density(points).log_likelihood
        )
    if np.isfinite(gaps).mean() < 0.8:
        return 0.0, np.inf
    gaps = gaps[np.isfinite(gaps)]
    return float(gaps.mean()), float(max(gaps.std(), 0.02 * abs(gaps.mean())))


def finer(density: Density, error: float, likely: Draws) -> Density:
    if density.problem.settings.step:
        raise NoGradientError("observations or switches between the steps of --step")
    span = density.problem.times.max() - density.problem.model.axis.start
    factor = np.clip((2 * error / STEP_ERROR) ** 0.25, 1.4, 3)
    return density.with_step(min(density.step, 2 * span / max(1, density.steps)) / factor, likely)


def _coarsest(density: Density, points: Array, error: float, likely: Draws) -> Density:
    """The error grows as the fourth power of the step, if it is worth making longer at all."""
    factor = min(4, (STEP_ERROR / 3 / (error + 1e-12)) ** 0.25)
    if density.problem.settings.step or factor < 1.3 or density.steps <= density.least_steps:
        return density
    other = density.with_step(density.step * factor, likely)
    return other if step_error(other, points)[1] < STEP_ERROR / 2 else density


def _first_step(problem: Problem, sample: Draws) -> tuple[float, Draws]:
    """From the steps that the adaptive solver takes in the draws that fit best."""
    run = problem.simulator.run(sample)
    heights = problem.log_likelihood(run.values)
    best = np.argsort(-heights)[:16]
    if not len(best := best[np.isfinite(heights[best])]):
        best = np.arange(len(sample))
    if run.stiff[best].mean() > 0.5:
        raise NoGradientError("stiff equations")
    span = problem.times.max() - problem.model.axis.start
    step = 1.5 * span / max(8, float(np.median(run.steps[best])))
    gap = (
        float(np.median(np.diff(np.unique([*problem.times, problem.model.axis.start]))))
        if span
        else 0.0
    )
    step = gap / round(gap / step) if gap > step else step  # observations end steps anyway
    return problem.settings.step or step or 1.0, sample.take(best)


class _Search:
    def __init__(self, density: Density, sample: Draws, rng: np.random.Generator) -> None:
        problem, self._rng = density.problem, rng

        self._sample = np.nan_to_num(
            density.priors.unbounded(problem.model.values(sample.columns)), posinf=0, neginf=0
        )
        self._sample[density.levels] = rng.standard_normal((len(density.levels), len(sample)))
        low, self._middle, high = quantiles_of(self._sample, [0.16, 0.5, 0.84])
        self._scale, self._middle[density.levels] = (high - low) / 2 + 1e-300, 0
        self._of_scales = np.array([name in density.priors.scales for name in problem.free])
        self._tolerance, self._damping = (1e-6, 1e-7) if density.flat else (0.02, 1e-3)

    def from_afar(self, density: Density, starts: int | None) -> list[Mode]:
        """Scales are held at first: the joint mode has them at 0 or far too large."""
        size = density.size
        starts = starts or (48 if size <= 12 else 6 if size <= 200 else 2)
        moves = np.tile(self._sample - self._middle[:, None], 4 if size <= 200 else 1)
        moves = self._rng.permuted(moves, axis=1) * self._rng.choice([0.3, 1, 1, 3], moves.shape[1])
        moves[density.levels] *= 0.2
        moves[self._of_scales], moves[:, 0] = 0, 0
        values = density(candidates := self._middle[:, None] + moves).value
        # Points on one plateau, such as "no epidemic at all", should not take every place.
        order = np.unique(-values.round(1), return_index=True)[1][: starts - starts // 2]
        chosen = [x for x in dict.fromkeys([*order, *range(len(values))]) if np.isfinite(values[x])]
        if not chosen:
            raise NoGradientError("no starting point at which the data are possible")
        scale = np.where(self._of_scales, 0, self._scale)
        tolerance = max(self._tolerance, 0.1 * bool(len(density.levels)))
        found = climb(
            density,
            candidates.T[chosen[:starts], :, None],
            scale,
            tolerance,
            self._damping,
            0 * scale,
        )
        return _distinct(self._modes(density, found))

    def climbed(self, density: Density, start: Array) -> Mode:
        scale, levels = self._scale.copy(), density.levels
        scale[levels] = np.sqrt(
            1 + density.rescaling.precision * density.parts(start)[2, :, 0] ** 2
        )
        tilt = self._tilt(density, start)
        found = climb(density, start[None], scale, self._tolerance, self._damping, tilt)
        return self._modes(density, found)[0]

    def _tilt(self, density: Density, point: Array) -> Array:
        """How the volume that walks fill changes with scales and noise, beyond their Jacobian."""
        problem, tilt, integrated = density.problem, np.zeros(density.size), np.zeros(density.size)
        own = np.flatnonzero(self._of_scales | [x in problem.noise_inputs for x in problem.free])
        integrated[density.levels], integrated[own] = 1, 0
        if (
            density.rescaling.precision.any()
            and density.priors.rotated
            and 0 < len(own) <= _MOST_TILTED
        ):
            nudges = 0.05 * np.minimum(self._scale[own], 1)
            moves = (np.eye(density.size)[own] * nudges[:, None])[..., None]
            up, down = log_volume(density, point + np.array([moves, -moves]), integrated)
            tilt[own] = np.nan_to_num((up - down) / (2 * nudges), posinf=0, neginf=0)
        return tilt

    def settled(self, mode: Mode) -> Mode:
        """The Jacobian of well rescaled levels stands for their integral, so the mode of a scale
        is then that of its marginal posterior."""
        for _ in range((12 if mode.density.flat else 5) if len(mode.density.levels) else 0):
            rescaling = mode.density.fitted_rescaling(mode.centre, mode.axes)
            start = mode.density.translated(mode.centre, rescaling)
            mode = self.climbed(mode.density.using(rescaling), start)
            if (mode.axes.solve(mode.centre - start) ** 2).sum() < (
                1e-3 if mode.density.flat else 2
            ):
                break
        return mode

    def _modes(self, density: Density, found: Optima) -> list[Mode]:
        """A search that has not ended has no Gaussian, so it counts only if it is the best."""
        heights, ended, prior = (
            found.values.tolist(),
            found.converged.tolist(),
            (self._middle, self._scale),
        )
        return [
            Mode(density, found.points[k], found.axes[k], heights[k], ended[k], *prior)
            for k in range(len(heights))
            if ended[k] or k == 0
        ]


def _distinct(modes: Sequence[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda x: -(x.height if x.density.flat else x.log_mass)):
        if not kept or (
            mode.log_mass > kept[0].log_mass - _NEGLIGIBLE and not any(x.holds(mode) for x in kept)
        ):
            kept.append(mode)
    return kept[:_MOST_MODES]
