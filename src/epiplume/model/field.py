"""A model's rates and their Jacobian at any states, with time held still."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr.autodiff import jacobian
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node, symbol
from epiplume.model.model import Model


class Field:
    """Expressions of the states. Points are [point, state]; inputs are numbers or one per point."""

    def __init__(self, model: Model, t: float, rates: Sequence[Node] | None = None) -> None:
        self.model, self.t, self.states = model, t, list(model.full_rates)
        self.rates = list(model.full_rates.values() if rates is None else rates)
        self._formulas = Formulas(self.rates)

    @cached_property
    def _jacobian(self) -> tuple[list[tuple[int, int]], Formulas]:
        entries = jacobian(self.rates, [symbol(state) for state in self.states])
        return list(entries), Formulas(entries.values())

    def _values(self, points: Array, inputs: Mapping[str, Any] | None) -> dict[str, Any]:
        states = dict(zip(self.states, points.T, strict=True))
        return {**(inputs or self.model.nominal), **states, "t": self.t}

    def __call__(self, points: Array, inputs: Mapping[str, Any] | None = None) -> Array:
        out = np.empty((len(points), len(self.rates)))
        for j, value in enumerate(self._formulas(self._values(points, inputs))):
            out[:, j] = value
        return out

    def jacobian(self, points: Array, inputs: Mapping[str, Any] | None = None) -> Array:
        out = np.zeros((len(points), len(self.rates), len(self.states)))
        (places, formulas) = self._jacobian
        for (i, j), value in zip(places, formulas(self._values(points, inputs)), strict=True):
            out[:, i, j] = value
        return out

    def start(self, inputs: Mapping[str, Any] | None = None, count: int = 1) -> Array:
        values = self.model.at_start(inputs or self.model.nominal)
        return np.array([np.broadcast_to(values[state], count) for state in self.states]).T

    @cached_property
    def scale(self) -> float:
        """The size of the population."""
        return float(abs(self.start()).sum()) or 1.0

    def generic(self, count: int) -> Array:
        """Positive points at which nothing is zero or equal by chance."""
        shape = (count, len(self.states))
        return np.random.default_rng(0).uniform(0.2, 1, shape) * self.scale / len(self.states)

    @cached_property
    def spaces(self) -> tuple[Array, Array]:
        """Orthonormal rows: the directions in which states can move, and the sums that cannot."""
        rates = self(self.generic(3 * len(self.states) + 10))
        rates = rates[np.isfinite(rates).all(axis=1)]
        # Each state to its own scale, or a fast rate would make the slow ones look constant.
        sizes = np.where(
            abs(rates).max(axis=0, initial=0) > 0, abs(rates).max(axis=0, initial=0), 1
        )
        _, weights, rows = np.linalg.svd(np.vstack([rates / sizes, np.zeros(len(sizes))]))
        rank = int((weights > 1e-11 * weights.max()).sum())
        basis = np.linalg.qr((rows[rank:] / sizes).T, mode="complete").Q.T
        return basis[len(sizes) - rank :], basis[: len(sizes) - rank]
