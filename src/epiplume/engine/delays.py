"""`delayed`: the running total of a flow, convolved with the distribution of a delay.

The total is known at the ends and the middle of each cell of a lattice, and taken as a parabola
within it. Each point's weight is then an integral over the delay, done by Gauss's rule.
"""

import math
from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node
from epiplume.model import Model
from epiplume.model.distributions import Frozen, delay_of
from epiplume.model.model import counter_of

_MOST_CELLS = 4000  # in the model's own time span
_STENCIL = 6
_NEGLIGIBLE = 1e-12


def gauss_rule(first: bool, count: int) -> tuple[Array, Array]:
    """Points and weights on a cell of length 1. In the first, they crowd towards a pole at 0."""
    x, w = np.polynomial.legendre.leggauss(3 * count if first else count)
    x, w = (x + 1) / 2, w / 2
    return (x**4, 4 * x**3 * w) if first else (x, w)


class Delay:
    """One `delayed` node, at `times`. Cells are no wider than `width` or a share of its spread."""

    def __init__(
        self,
        model: Model,
        item: Node,
        times: Array,
        share: float,
        width: float,
        causal: bool = False,
    ) -> None:
        self._causal = causal
        axis, counts = model.axis, [x for _, x in graph.signed_terms(item.args[0])]
        self.flows = [x.args[0].value for x in counts]
        self.counters = [counter_of(flow) for flow in self.flows]
        self.distribution = delay_of(item)
        low, high = self.distribution.given(model.nominal).quantile(np.array([0.16, 0.84]))
        self.lagging, window = counts[0].op == "incidence", counts[0].value or axis.window
        span = (axis.own_end or axis.end or times.max()) - axis.start
        widest = max(min(share * (high - low) / 2, width), span / _MOST_CELLS)
        self.cell = window / math.ceil(window / widest - 1e-9)
        self.cells = math.floor((times.max() - axis.start) / self.cell + 1e-9)
        self.times = axis.start + self.cell / 2 * np.arange(2 * self.cells + 1)
        self.times = np.minimum(self.times, times.max())
        ends = [times, axis.window_starts(times, counts[0].value)][: 1 + self.lagging]
        places, weights = zip(
            *(self._stencil((x - axis.start) / self.cell) for x in ends), strict=True
        )
        # The result is the sum of `weights` times the convolution at the cell ends `places`.
        self.weights = np.hstack([x * sign for x, sign in zip(weights, (1, -1), strict=False)])
        used = self.weights.any(axis=0)
        self.weights, wanted = self.weights[:, used], np.hstack(places)[:, used]
        self.ends, self.places = np.unique(wanted, return_inverse=True)

    def _stencil(self, x: Array) -> tuple[Any, Array]:
        """Lagrange's interpolation. A time on the lattice needs only its first column."""
        x, size = np.maximum(x, 0), min(_STENCIL, self.cells + 1)
        exact = abs(x - np.rint(x)) < 1e-9
        first = np.clip(np.floor(x) - size // 2 + 1, 0, self.cells + 1 - size)
        if self._causal:  # near the start it goes back to where the total is 0
            first = np.floor(x) - size + 1
        places, weights = first[:, None] + np.arange(size), np.ones((len(x), size))
        for j, k in permutations(range(size), 2):
            weights[:, j] *= (x - places[:, k]) / (j - k)
        places[exact], weights[exact] = np.rint(x[exact, None]), np.eye(1, size)
        return places.astype(int).clip(0), weights

    def _distinct(self, inputs: Mapping[str, Any]) -> tuple[Frozen, Any]:
        """A filter's particles come in runs with one distribution. Also gives each one's run."""
        stated = self.distribution
        given = np.array(np.broadcast_arrays(*Formulas(stated.arguments.values())(inputs)))
        runs = None
        if self._causal and given.ndim > 1:
            new = np.append(True, np.diff(given).any(axis=0))
            given, runs = given[:, new], new.cumsum() - 1
        return Frozen(stated.family, dict(zip(stated.arguments, given, strict=True))), runs

    def _reach(self, frozen: Frozen) -> int:
        reach = np.nanmax(frozen.quantile(np.float64(1 - _NEGLIGIBLE)), initial=0) / self.cell
        return max(1, math.ceil(min(reach + 1, self.cells)))

    def earliest(self, row: int, inputs: Mapping[str, Any]) -> int:
        """The first of `times` that the result needs, from this row on."""
        end = self.ends[self.places[row]].min(initial=self.cells)
        return 2 * max(0, int(end) - _STENCIL - self._reach(self._distinct(inputs)[0]))

    @np.errstate(all="ignore")
    def lag_weights(self, inputs: Mapping[str, Any]) -> Array:
        """[half cells back, member]. By parts, they need only the share that is still to come."""
        frozen, runs = self._distinct(inputs)
        cells = self._reach(frozen)
        found = np.zeros((2 * cells + 1, np.size(frozen.level(1.0))))
        for own, first in (np.arange(1), True), (np.arange(1, cells), False):
            for u, w in zip(*gauss_rule(first, 4), strict=True):
                left = 1 - frozen.level((own[:, None] + u) * self.cell)
                left = np.where(left < _NEGLIGIBLE, 0, left) * w
                for j, slope in enumerate((4 * u - 3, 4 - 8 * u, 4 * u - 1)):
                    found[2 * own + j] += slope * left
        found[0] += 1
        return found if runs is None else found[:, runs]

    def __call__(self, totals: Array, inputs: Mapping[str, Any], rows: slice, first: int) -> Array:
        """[time, member] for some `rows`, from the running total at `self.times[first:]`."""
        weights, members = self.lag_weights(inputs), totals.shape[1]
        padded = np.concatenate([np.broadcast_to(totals[0], (len(weights), members)), totals])
        used, chosen = np.unique(self.places[rows], return_inverse=True)
        ends = np.clip(2 * self.ends[used] - first, 0, len(totals) - 1) + len(weights)
        convolved = np.empty((len(ends), members))
        weights = np.broadcast_to(weights, (len(weights), members))
        for row, end in zip(convolved, ends, strict=True):
            row[:] = _down_the_rows(weights, padded[end : end - len(weights) : -1])
        result = np.zeros((len(chosen), members))
        for places, factors in zip(chosen.T, self.weights[rows].T, strict=True):
            result += factors[:, None] * convolved[places]
        return np.maximum(result, 0)


def _down_the_rows(a: Array, b: Array) -> Any:
    """Summed in order, so that a member's result does not depend on the others in its chunk."""
    return np.einsum("jm,jm->m", a, b) if a.shape[1] > 1 else np.cumsum(a * b)[-1:]
