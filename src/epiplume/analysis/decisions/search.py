"""The search for the best policy: a scan of the ranges, then differential evolution.

Quantiles, chances, peaks and stochastic runs all have kinks or steps, which mislead methods that
model a smooth surface. A generation is also one batch for the engine.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from epiplume.analysis.decisions.levers import Lever
from epiplume.analysis.decisions.trials import Trials
from epiplume.arrays import Array
from epiplume.lazy import stats
from epiplume.parallel import report_progress

NEIGHBOUR = 0.05  # of a range: how far a policy must be from the best to count as another
_GRID = {1: 81, 2: 21}  # points along each lever
_SLICE = 21
_ALL = 1024  # so few policies are all tried
_RESOLUTION = 5e-4  # of a range
_MARGIN = 0.05  # searched beyond each bound, and counted as on it, so that bounds are hit exactly
_ROUNDS = 4
# Merits: any policy that meets the constraints beats any that does not.
_LARGEST, _INFEASIBLE, _UNUSABLE = 1e90, 1e100, 1e130


@dataclass(frozen=True)
class Found:
    policy: Array
    settled: bool
    scan: Array  # [policy, lever]; a grid, for one or two levers
    slices: list[Array]  # for each lever: policies along its range, with the others at their best


def search(trials: Trials, rng: np.random.Generator, noise: float) -> Found:
    """`noise` is the least difference in the objective that is worth pursuing."""
    levers = trials.levers
    scan, complete = _scan(levers, rng)
    merit = _Merit(trials, scan)
    settled = complete or merit(scan).min() == _UNUSABLE
    tolerance = max(noise, 1e-7 * merit.spread)
    for _ in range(_ROUNDS):
        settled = settled or _evolve(merit, rng, tolerance)
        best = merit.ranked()[0]
        slices = [_slice(levers, best, k) for k in range(len(levers))]
        # A population can close in before it has reached the end of a valley.
        gain = merit(best[None])[0] - merit(np.concatenate(slices)).min()
        if settled := settled and gain <= tolerance:
            break
    return Found(best if settled else merit.ranked()[0], settled, scan, slices)


def rivals(trials: Trials, best: Array) -> list[tuple[int, Array]]:
    """For each lever and side: the best feasible policy tried that is a neighbour or further."""
    policies = trials.policies
    figures = trials(policies)
    costs = trials.goal.sign * figures[:, 0]
    usable = trials.goal.met(figures)
    distances = abs(_shares(trials.levers, policies) - _shares(trials.levers, best[None]))
    order = np.lexsort((distances.sum(axis=1), costs))
    found = []
    for k, side in product(range(len(best)), (-1, 1)):
        away = (side * (policies[:, k] - best[k]) > 0) & (distances[:, k] > 0.999 * NEIGHBOUR)
        found += [(k, policies[i]) for i in order[(usable & away)[order]][:1]]
    return found


def _at(levers: Sequence[Lever], shares: Array) -> Array:
    return np.transpose([lever.at(x) for lever, x in zip(levers, shares.T, strict=True)])


def _shares(levers: Sequence[Lever], policies: Array) -> Array:
    return np.transpose([lever.share(x) for lever, x in zip(levers, policies.T, strict=True)])


def _scan(levers: Sequence[Lever], rng: np.random.Generator) -> tuple[Array, bool]:
    """And whether these are all the policies that there are."""
    counts = [round((x.high - x.low) / x.step) + 1 if x.step else np.inf for x in levers]
    complete = bool(np.prod(np.array(counts, float)) <= _ALL)
    if complete or len(levers) in _GRID:
        sizes = counts if complete else np.minimum(counts, _GRID[len(levers)])
        axes = (x.at(np.linspace(0, 1, int(n))) for x, n in zip(levers, sizes, strict=True))
        return np.array(list(product(*axes))), complete
    points = stats.qmc.Sobol(len(levers), rng=rng).random(512)
    return _at(levers, points * (1 + 2 * _MARGIN) - _MARGIN), False


def _slice(levers: Sequence[Lever], best: Array, k: int) -> Array:
    lever = levers[k]
    near = max(NEIGHBOUR, lever.step / (lever.high - lever.low)) * np.array([-1, -0.2, 0.2, 1])
    shares = np.append(np.linspace(0, 1, _SLICE), lever.share(best[k]) + near)
    values = np.unique([*lever.at(shares), best[k]])
    policies = np.tile(best, (len(values), 1))
    policies[:, k] = values
    return policies


class _Merit:
    """One number for each policy, the lower the better, which needs no weight for a penalty."""

    def __init__(self, trials: Trials, scan: Array) -> None:
        self.trials = trials
        figures = trials(scan)
        self.spread = _spread(trials.goal.sign * figures[:, 0])
        self._scales = [_spread(x) or 1.0 for x in trials.goal.excesses(figures).T]

    def __call__(self, policies: Array) -> Array:
        goal, figures = self.trials.goal, self.trials(policies)
        excess = goal.excesses(figures)
        broken = np.clip(excess / self._scales, 0, 1e20).sum(axis=1)
        merits = np.clip(goal.sign * figures[:, 0], -_LARGEST, _LARGEST)
        merits = np.where((excess > 0).any(axis=1), _INFEASIBLE * (1 + broken), merits)
        return np.where(np.isnan(figures).any(axis=1), _UNUSABLE, merits)

    def ranked(self) -> Array:
        policies = self.trials.policies
        return policies[np.argsort(self(policies), kind="stable")]


def _spread(x: Array) -> float:
    """From the least to the median of the distinct values, which a few huge ones do not move."""
    x = np.unique(x[np.isfinite(x)])
    return float(np.median(x) - x[0]) if len(x) else 0.0


def _evolve(merit: _Merit, rng: np.random.Generator, tolerance: float) -> bool:
    """From the best policies so far. Returns whether the population closed in."""
    from scipy.optimize import differential_evolution

    levers = merit.trials.levers
    generations = 50 + 50 * len(levers)

    def closed_in(intermediate_result: Any) -> bool:
        report_progress("searching", intermediate_result.nit, generations)
        shares = _shares(levers, _at(levers, intermediate_result.population))
        level = np.ptp(intermediate_result.population_energies) <= tolerance
        return bool(level or np.ptp(shares, axis=0).max() < _RESOLUTION)

    result = differential_evolution(
        lambda shares: merit(_at(levers, shares.T)),
        [(-_MARGIN, 1 + _MARGIN)] * len(levers),
        init=_apart(_shares(levers, merit.ranked()), 4 + 6 * len(levers), rng),
        maxiter=generations,
        tol=0,
        recombination=0.9,
        rng=rng,
        callback=closed_in,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    return bool(result.nit < generations)


def _apart(ranked: Array, size: int, rng: np.random.Generator) -> Array:
    """The first points that are not close to an earlier one.

    All but the best are shaken: points on one line of the grid would breed only along it.
    """
    kept: list[Array] = []
    while len(kept) < size and len(ranked):
        kept.append(ranked[0])
        ranked = ranked[abs(ranked - ranked[0]).max(axis=1) > 0.01]
    points = np.resize(kept, (size, len(kept[0])))
    points[1:] += rng.uniform(-0.01, 0.01, points[1:].shape)
    return points
