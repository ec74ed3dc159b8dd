"""Measured series inside a model: `interpolate("file.csv", "column")`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr.graph import ZERO, Node, node


@dataclass(frozen=True)
class Steps:
    """A step function: `levels[i]` holds from `knots[i - 1]` up to `knots[i]`."""

    knots: tuple[float, ...]
    levels: tuple[float, ...]

    def __call__(self, t: Any) -> Any:
        return np.array(self.levels)[np.searchsorted(self.knots, t, side="right")]


@dataclass(frozen=True)
class Curve:
    """Straight lines or steps between the points, and level beyond the first and the last."""

    file: str
    column: str
    times: tuple[float, ...]
    values: tuple[float, ...]
    in_steps: bool = False

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        return np.array(self.times), np.array(self.values)

    def __call__(self, t: Any) -> Any:
        if self.in_steps:
            return Steps(self.times, (self.values[0], *self.values))(t)
        return np.interp(t, *self._points)

    def slope(self, t: Node) -> Node:
        if self.in_steps:
            return ZERO
        times, values = self._points
        return self._lookup(t, 0.0, *(np.diff(values) / np.diff(times)).tolist(), 0.0)

    def as_line(self, t: Node) -> Node:
        """The curve as arithmetic on step functions, which stay fixed from knot to knot."""
        since = t - self._lookup(t, self.times[0], *self.times)
        return self._lookup(t, self.values[0], *self.values) + self.slope(t) * since

    def _lookup(self, t: Node, *levels: float) -> Node:
        return node("lookup", t, value=Steps(self.times, levels))
