"""The inputs of one alpha-cut, as the image of a unit cube."""

from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.model import Draws, Model
from epiplume.model.fuzzy import cut

_BISECTIONS = 45


class Cut:
    """Each input's range follows the values of those before it. Positions are [point, input]."""

    def __init__(self, model: Model, alpha: float) -> None:
        self.model, self._alpha = model, alpha
        self._anchor: Array | None = None
        self._ranges = {  # of the inputs that follow no other
            name: cut(item.fuzzy, {}, alpha)
            for name, item in model.inputs.items()
            if item.fuzzy and not graph.names(*item.fuzzy.arguments.values())
        }
        probes = np.random.default_rng(0).random((32, len(model.fuzzy)))
        self.wide = np.flatnonzero([np.any(high > low) for low, high in self._walk(probes)[1]])

    def _walk(self, positions: Array) -> tuple[dict[str, Array], list[tuple[Any, Any]]]:
        model, columns, ranges = self.model, dict[str, Array](), []
        for name, u in zip(model.fuzzy, positions.T, strict=True):
            stated = model.inputs[name].fuzzy
            assert stated is not None
            low, high = self._ranges.get(name) or cut(stated, model.values(columns), self._alpha)
            columns[name] = low * (1 - u) + high * u
            ranges.append((low, high))
        return columns, ranges

    def draws(self, positions: Array) -> Draws:
        """`positions` are those of the `wide` inputs."""
        whole = np.zeros((len(positions), len(self.model.fuzzy)))
        whole[:, self.wide] = positions
        return Draws(self._walk(whole)[0])

    def allows(self, positions: Array) -> Any:
        return self.allows_draws(self.draws(positions))

    def allows_draws(self, draws: Draws) -> Any:
        values = self.model.values(draws.columns) if self.model.requirements else {}
        return np.broadcast_to(self.model.allows(values), len(draws))

    def within_constraints(self, positions: Array) -> Array:
        """A point that breaks `require` stands for the nearest allowed one towards the middle.

        So a search can move along a constraint, where extremes often lie.
        """
        if not self.model.requirements:
            return positions
        allowed = self.allows(positions)
        if self._anchor is None and allowed.any():
            middle = positions[allowed].mean(axis=0)
            self._anchor = middle if self.allows(middle[None])[0] else positions[allowed][0]
        if allowed.all() or self._anchor is None:
            return positions
        outside = positions[~allowed]
        along_faces = np.where((outside == 0) | (outside == 1), outside, self._anchor)
        inside = np.where(self.allows(along_faces)[:, None], along_faces, self._anchor)
        for _ in range(_BISECTIONS):
            good = self.allows(middle := (inside + outside) / 2)[:, None]
            inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
        moved = positions.copy()
        moved[~allowed] = inside
        return moved
