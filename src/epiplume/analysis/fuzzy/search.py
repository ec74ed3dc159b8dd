"""The least and greatest value of every output over a box of inputs.

Every run counts for every output, so the thousands of searches share their work. Most extremes
are at a few corners, and those searches coincide.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from epiplume.analysis.fuzzy.cuts import Cut
from epiplume.arrays import Array
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.model import Draws

_MOST_CORNERS = 4096
_ROUNDS = 60
_FINEST = 2e-5  # of the box's side
_NEAR = 0.01  # a stride at which the parabolas can be believed
_SAFETY = 30  # a search that crawls along a valley gains this many times what one round shows
_BATCH = 2**23  # values


@dataclass(frozen=True)
class Extremes:
    lower: Array
    upper: Array
    change: Array  # how far the last rounds still moved either
    runs: int
    settled: bool


class BoxSearch:
    """Positions are in the unit cube. A goal is an output and a sense; the greatest come first."""

    def __init__(self, reader: OutcomeReader, cut: Cut) -> None:
        self._reader, self._cut, self._wide = reader, cut, cut.wide
        self._best = np.full(2 * len(reader.labels), -np.inf)
        self._at = np.zeros((len(self._best), len(self._wide)))
        self._runs = 0

    def run(self, samples: int, rng: np.random.Generator, precision: float = 0.0) -> Extremes:
        """A goal is left when it has less than `precision` to gain, or cannot be moved further."""
        self._try(self._spread(samples, rng))
        strides, history = (
            np.full(len(self._best), _NEAR if precision else 0.125),
            [self._best.copy()],
        )
        # An output that all runs agree on has nothing to search for.
        flat = np.tile(~(np.add(*np.split(self._best, 2)) > 0), 2)
        strides[flat] = 0
        for _ in range(_ROUNDS):
            if not len(active := np.flatnonzero(strides > _FINEST)):
                break
            before, near = self._at[active], strides[active] <= _NEAR
            promised = self._improve(active, strides[active])
            moved = abs(self._at[active] - before).max(axis=1)
            # A short move means that the parabola has the peak well in view.
            shares = moved / strides[active]
            factors = np.select([shares > 4, shares > 0.99, shares > 0.1], [4, 1, 1 / 4], 1 / 16)
            strides[active] = np.minimum(strides[active] * factors, 0.125)
            with np.errstate(invalid="ignore"):
                gain = np.maximum(promised, self._best[active] - history[-1][active])
            strides[active[near & (_SAFETY * gain < precision)]] = 0
            history.append(self._best.copy())
        with np.errstate(invalid="ignore"):
            change = np.nan_to_num(self._best - history[max(0, len(history) - 3)])
        upper, lower = np.split(self._best, 2)
        return Extremes(
            -lower, upper, np.maximum(*np.split(change, 2)), self._runs, not len(active)
        )

    def _spread(self, samples: int, rng: np.random.Generator) -> Array:
        """The centre, the corners, and points inside, half of them pushed onto faces and edges."""
        k = len(self._wide)
        if not k:
            return np.zeros((1, 0))
        if 2**k <= _MOST_CORNERS:
            corners = np.array(list(product((0, 1), repeat=k)))
        else:
            corners = rng.integers(2, size=(_MOST_CORNERS, k))
        inside = (rng.permuted(np.tile(np.arange(samples), (k, 1)), axis=1).T + 0.5) / samples
        inside[::2] = np.clip(2 * inside[::2] - 0.5, 0, 1)
        return np.vstack([np.full(k, 0.5), corners, inside])

    def _try(self, positions: Array, wanted: tuple[Any, Any] | None = None) -> Array:
        """Run, and keep what is best. Returns the values at the `wanted` (goal, position) pairs."""
        rows = len(self._reader.labels)
        goals, places = wanted or (np.empty(0, int), np.empty(0, int))
        found, size = np.empty(places.shape), max(256, _BATCH // rows)
        for start in range(0, len(positions), size):
            part = positions[start : start + size]
            values = self._solve(self._cut.draws(self._cut.within_constraints(part)))
            gaps = np.isnan(values).any()
            for half, sign, pick in (slice(rows), 1, np.argmax), (slice(rows, None), -1, np.argmin):
                top = (
                    np.fmax(sign * values, -np.inf).argmax(axis=1) if gaps else pick(values, axis=1)
                )
                tops = sign * values[np.arange(rows), top]
                better = tops > self._best[half]
                self._best[half][better], self._at[half][better] = tops[better], part[top[better]]
            here = (places >= start) & (places < start + size)
            found[here] = values[goals[here] % rows, places[here] - start] * np.where(
                goals[here] < rows, 1, -1
            )
            self._runs += len(part)
        return found

    def _solve(self, draws: Draws) -> Array:

        allowed = self._cut.allows_draws(draws)
        if allowed.all():
            values, _, failures = self._reader.read_all(draws)
        else:
            values = np.full((len(self._reader.labels), len(draws)), np.nan)
            if not allowed.any():
                return values
            values[:, allowed], _, failures = self._reader.read_all(draws.take(allowed))
        if failures.failed or not self._runs:
            failures.report(self._reader.simulator, draws, tolerated=0)
        return values

    @np.errstate(all="ignore")
    def _improve(self, goals: Any, strides: Array) -> Array:
        """Probe each input twice, then try the peaks of those parabolas together.

        Returns the gain that the parabolas promised.
        """
        k = len(self._wide)
        searches, which = _distinct(np.column_stack([self._at[goals], strides]))
        x, h, base = searches[:, :k], searches[:, k:], self._best[goals, None]
        # Both probes go inwards from a face.
        offsets = np.stack([np.where(x - h < 0, 2 * h, -h), np.where(x + h > 1, -2 * h, h)], axis=1)
        probes = x[:, None, None] + offsets[..., None] * np.eye(k)
        places = which[:, None, None] * 2 * k + np.arange(2 * k).reshape(2, k)
        values = self._try(
            probes.reshape(-1, k), (np.broadcast_to(goals[:, None, None], places.shape), places)
        )
        a, b = offsets[which].swapaxes(0, 1)
        slope_a, slope_b = (values[:, 0] - base) / a, (values[:, 1] - base) / b
        bend = (slope_b - slope_a) / (b - a)
        slope = slope_a - bend * a
        step = np.nan_to_num(np.where(bend < 0, -slope / (2 * bend), np.sign(slope)))
        shares = (1, 0.5) if k > 1 else (1,)  # inputs that act alike overshoot when all move
        tried = np.array([np.clip(x[which] + share * step, 0, 1) for share in shares])
        # Most goals stay in their corner, which has been run.
        self._try(_distinct(tried[(tried != x[which]).any(axis=2)])[0])
        step = tried[0] - x[which]
        return np.asarray((step * (slope + bend * step)).sum(axis=1))


def _distinct(rows: Array) -> tuple[Array, Any]:
    """As `numpy.unique` along the rows with its inverse, in a fraction of the time."""
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    which = np.empty(len(rows), int)
    which[order] = new.cumsum() - 1
    return rows[order[new]], which
