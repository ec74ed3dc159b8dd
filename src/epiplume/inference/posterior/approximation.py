"""The modes of the posterior, a Gaussian at each, and a step that is accurate enough there."""

from dataclasses import dataclass, replace

import numpy as np

from epiplume.arrays import Array
from epiplume.errors import NoGradientError
from epiplume.inference.posterior.arrow import Arrow, Layout
from epiplume.inference.posterior.density import Density, check_differentiable
from epiplume.inference.posterior.newton import Optima, climb
from epiplume.inference.problem import Problem
from epiplume.inference.setup import Dependencies
from epiplume.model import Design, Draws
from epiplume.parallel import report_progress
from epiplume.stats.quantiles import quantiles_of

# The sd over the posterior of the error of the log-likelihood. No mean moves by more sds than it.
STEP_ERROR = 0.04
_HALVINGS = 10
_NEGLIGIBLE = 9  # of log mass: a mode this far below the best is left out
_CHECKED = 16


@dataclass(frozen=True)
class Approximation:
    density: Density
    modes: Optima  # the one with the most mass comes first

    @property
    def centre(self) -> Array:
        return np.asarray(self.modes.points[0])

    @property
    def axes(self) -> Arrow:
        return self.modes.axes[0]

    def typical(self, count: int, rng: np.random.Generator) -> Array:
        """Points from the Gaussians in turn, drawn inwards where the posterior curves away."""
        density, which = self.density, np.arange(count) % len(self.modes.values)
        own = self.modes.take(which)
        moves = own.axes.times(rng.standard_normal((count, density.size, 1)))
        tried = own.points + moves * np.array([1, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01, 0])
        near = density(tried).value >= own.values[:, None] - density.size - 10
        return np.asarray(tried[range(count), :, near.argmax(axis=1)].T)


def approximate(
    problem: Problem, rng: np.random.Generator, flat: bool = False, starts: int | None = None
) -> Approximation:
    """With `flat`, the likelihood is maximised, and only the steps of walks have a prior."""
    check_differentiable(problem)
    report_progress("finding the mode", 0, 1)
    sample = Design(problem.model, 256, "lhs", int(rng.integers(2**32)), problem.free).all()
    step, likely = _first_step(problem, sample)
    density = Density(problem, step, likely, flat)
    search = _Search(density, sample, rng)
    found = search.from_afar(starts)
    for _ in range(_HALVINGS):
        points = found.typical(_CHECKED, rng)
        error, likely = (
            step_error(found.density, points)[1],
            problem.draws(found.density.values(points)),
        )
        if error < STEP_ERROR:
            return replace(found, density=_coarsest(found.density, points, error, likely))
        found = search.again(found, finer(found.density, error, likely))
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
    span = problem.times.max() - problem.model.axis.start or 1.0
    return problem.settings.step or 1.5 * span / max(
        8, float(np.median(run.steps[best]))
    ), sample.take(best)


class _Search:
    def __init__(self, density: Density, sample: Draws, rng: np.random.Generator) -> None:
        problem, self._density, self._rng = density.problem, density, rng
        index, uses = {name: i for i, name in enumerate(problem.free)}, Dependencies(problem.model)
        terms = [
            [index[x] for x in uses.of_observations([term.name]) if x in index]
            for term in problem.terms
        ]
        self._layout = Layout.of(density.size, terms)
        self._sample = np.nan_to_num(
            density.priors.unbounded(problem.model.values(sample.columns)), posinf=0, neginf=0
        )
        self._sample[density.levels] = rng.standard_normal((len(density.levels), len(sample)))
        low, self._middle, high = quantiles_of(self._sample, [0.16, 0.5, 0.84])
        self._scale, self._middle[density.levels] = (high - low) / 2 + 1e-300, 0
        self._of_scales = np.array([name in density.priors.scales for name in problem.free])
        self._tolerance, self._damping = (1e-6, 1e-7) if density.flat else (0.02, 1e-3)

    def from_afar(self, starts: int | None) -> Approximation:
        """Scales are held at first: the joint mode has them at 0 or far too large."""
        density, size = self._density, self._density.size
        starts = starts or (32 if size <= 6 else 16 if size <= 12 else 6 if size <= 200 else 2)
        moves = np.tile(self._sample - self._middle[:, None], 4 if size <= 200 else 1)
        moves = self._rng.permuted(moves, axis=1) * self._rng.choice([0.3, 1, 1, 3], moves.shape[1])
        moves[density.levels] *= 0.2
        moves[self._of_scales], moves[:, 0] = 0, 0
        values = density(candidates := self._middle[:, None] + moves).value
        # Points on one plateau, such as "no epidemic at all", should not take every place.
        order = np.unique(-values.round(1), return_index=True)[1][: starts - starts // 4]
        chosen = [x for x in dict.fromkeys([*order, *range(len(values))]) if np.isfinite(values[x])]
        if not chosen:
            raise NoGradientError("no starting point at which the data are possible")
        scale = np.where(self._of_scales, 0, self._scale)
        tolerance = max(self._tolerance, 0.1 * bool(len(density.levels)))
        modes = climb(
            density,
            self._layout,
            candidates.T[chosen[:starts], :, None],
            scale,
            tolerance,
            self._damping,
        )
        return self._settled(density, _distinct(modes))

    def again(self, found: Approximation, density: Density) -> Approximation:
        if not np.isfinite(density(found.centre).value[0]):
            self._density = density
            return self.from_afar(None)
        return self._settled(density, self._climbed(density, found.modes.points))

    def _climbed(self, density: Density, points: Array) -> Optima:
        return _distinct(
            climb(density, self._layout, points, self._scale, self._tolerance, self._damping)
        )

    def _settled(self, density: Density, modes: Optima) -> Approximation:
        """The Jacobian of well rescaled levels stands for their integral, so a scale's mode is then
        that of its marginal posterior."""
        for attempt in range((20 if density.flat else 4) if len(density.levels) else 0):
            centre, axes = modes.points[0], modes.axes[0]
            shares = (
                _innovations(density, centre, axes)
                if density.flat
                else axes.diagonal()[density.levels] ** 2
            )
            if attempt and abs(np.mean(np.log(shares))) < (0.003 if density.flat else 0.15):
                break
            points = density.rescale(modes.points[..., 0].T, rescaling(density, centre, shares))
            modes = self._climbed(density, points.T[..., None])
        return Approximation(density, modes)


def rescaling(density: Density, points: Array, variances: Array) -> Array:
    """The q and r under which each level's u, which now has these variances, is standard."""
    x, location, scale = density.parts(points)
    typical = np.exp(2 * np.log(scale).mean(axis=1))
    precision = np.maximum((1 / typical + density.rescaling[0]) / variances - 1 / typical, 0)
    shrinkage = 1 / (1 + precision[:, None] * scale**2)
    pull = (x - shrinkage * location).mean(axis=1) / (shrinkage * scale**2).mean(axis=1)
    # Weak data must not pull x by the square of a scale that may be large.
    middle, reach = precision * x.mean(axis=1), 3 * precision**0.5
    return np.array([precision, np.clip(pull, middle - reach, middle + reach)])


def _innovations(density: Density, centre: Array, axes: Arrow) -> Array:
    """The variance of each x - m at fixed scales, as a share of what the rescaling supposes.

    Where these are 1, the mode has the scales that maximise Laplace's marginal likelihood.
    """
    x, location, scale = density.parts(centre + np.hstack([0 * centre, 1e-4 * axes.columns()]))
    changes = ((x - location) - (x - location)[:, :1]) / 1e-4
    variances = (changes**2 * (scale == scale[:, :1])).sum(axis=1)
    return np.asarray(np.maximum(variances * (1 / scale[:, 0] ** 2 + density.rescaling[0]), 1e-12))


def _distinct(found: Optima) -> Optima:
    with np.errstate(all="ignore"):
        masses = found.values + np.log(found.axes.diagonal()).sum(axis=1)
    # A search that has not ended has no Gaussian to go by.
    masses = np.where(found.converged | (found.values == found.values[0]), masses, -np.inf)
    kept: list[int] = []
    for k in np.argsort(-masses, kind="stable"):
        gaps = (found.axes[j].solve(found.points[k] - found.points[j]) for j in kept)
        if not kept or (
            masses[k] > masses[kept[0]] - _NEGLIGIBLE and all((x**2).sum() > 9 for x in gaps)
        ):
            kept.append(int(k))
    return found.take(kept[:8])
