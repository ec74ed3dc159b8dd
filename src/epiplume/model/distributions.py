"""A distribution as it is written, and with numbers for its arguments. Truncation is shared."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node
from epiplume.lazy import special
from epiplume.model.families import FAMILIES


@dataclass(frozen=True)
class Distribution:
    """A distribution as written: its arguments are expressions, `lower` and `upper` among them."""

    family: str
    arguments: Mapping[str, Node] = field(hash=False)

    def given(self, values: Mapping[str, Any]) -> "Frozen":
        numbers = Formulas(self.arguments.values())(values)
        return Frozen(self.family, dict(zip(self.arguments, numbers, strict=True)))


def delay_of(item: Node) -> Distribution:
    """That of a `delayed` node."""
    family, keys = item.value
    return Distribution(family, dict(zip(keys, item.args[1:], strict=True)))


class Frozen:
    """A family with numbers for arguments; they may be arrays, one entry per member."""

    @np.errstate(all="ignore")
    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        self.family = family = FAMILIES[name]
        self._given = name, arguments
        self._parameters = family.parameters(arguments)
        self._truncated = "lower" in arguments or "upper" in arguments
        self._lower = arguments.get("lower", -np.inf)
        self._upper = arguments.get("upper", np.inf)
        if family.discrete:
            self._lower, self._upper = np.ceil(self._lower), np.floor(self._upper)
        # The range of probability that truncation leaves: of the cdf, or else of the sf.
        assert family.ppf is not None
        self._cdf, self._ppf = family.cdf, family.ppf
        self._from, self._to = 0.0, 1.0
        if self._truncated:
            edges = (self._lower - family.discrete, self._upper)
            if family.sf and family.isf and np.all(family.cdf(edges[0], *self._parameters) > 0.5):
                self._cdf, self._ppf = family.sf, family.isf
            self._from, self._to = (self._cdf(edge, *self._parameters) for edge in edges)

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, self._given

    @np.errstate(all="ignore")
    def fault(self) -> str | None:
        """What is wrong with the arguments, if anything."""
        finite = all(np.isfinite(value).all() for value in self._parameters)
        if not finite or not np.all(self.family.valid(*self._parameters)):
            return self.family.rule
        if not np.all((self._lower <= self._upper) & (self.mass > 1e-290)):
            return "lower and upper leave none of the distribution"
        return None

    @np.errstate(all="ignore")
    def quantile(self, u: Any) -> Array:
        if not self._truncated:
            return np.asarray(self._ppf(u, *self._parameters))
        x = self._ppf(self._from + u * (self._to - self._from), *self._parameters)
        return np.asarray(np.clip(x, self._lower, self._upper))  # only rounding can stray

    @np.errstate(all="ignore")
    def level(self, x: Any) -> Array:
        """The inverse of `quantile`. A whole number is at the middle of its step."""
        at = (
            self._cdf(x, *self._parameters) + self._cdf(x - self.family.discrete, *self._parameters)
        ) / 2
        return np.asarray(
            np.clip((at - self._from) / (self._to - self._from), 2.0**-54, 1 - 2.0**-53)
        )

    def support(self) -> tuple[Array, Array]:
        return self.quantile(np.float64(0)), self.quantile(np.float64(1))

    @property
    def mass(self) -> Any:
        """The probability that truncation leaves."""
        return abs(self._to - self._from)

    @np.errstate(all="ignore")
    def log_density(self, x: Any) -> Array:
        low, high = self.support()
        inside = self.family.log_density(x, *self._parameters) - np.log(self.mass)
        return np.where((x >= low) & (x <= high) & ~np.isnan(inside), inside, -np.inf)


class ObservationModel:
    """A family with numbers for arguments, as observations meet it: NaN where they are invalid."""

    @np.errstate(all="ignore")
    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        self.family = family = FAMILIES[name]
        assert family.observed is not None
        self.row = family.observed
        if "mean" in arguments and not self.row.accepts(-1.0):  # solver error can take it below 0
            arguments = {**arguments, "mean": np.maximum(arguments["mean"], 1e-100)}
        *others, last = family.parameters(arguments)
        self.parameters = (*others, np.where(family.valid(*others, last), last, np.nan))

    def log_likelihood(self, y: Any) -> Any:
        return self.family.log_density(y, *self.parameters)

    @np.errstate(all="ignore")
    def log_probability(self, low: Any, high: Any) -> Any:
        """Of low <= y < high."""
        family, x = self.family, self.parameters
        if family.discrete:
            low, high = np.ceil(low) - 1, np.ceil(high) - 1
        below, above = (
            np.where(np.isinf(end) | (family.discrete & (end < 0)), end > 0, family.cdf(end, *x))
            for end in (low, high)
        )
        inside = (
            np.where(below > 0.5, family.sf(low, *x) - family.sf(high, *x), above - below)
            if family.sf
            else above - below
        )
        # Far in a tail the difference is lost to rounding. The nearest value keeps the slope.
        nearest = np.where(below > 0.5, low + family.discrete, high)
        return np.where(
            inside > 1e-13 * below + 1e-290, np.log(inside), self.log_likelihood(nearest)
        )

    @np.errstate(all="ignore")
    def draw(self, rng: np.random.Generator) -> Array:
        parameters = np.broadcast_arrays(*self.parameters)
        valid = np.isfinite(parameters).all(axis=0)
        return np.where(valid, self.row.draw(rng, *np.where(valid, parameters, 1)), np.nan)

    def residuals(self, y: Any, curve: Any) -> Any:
        """Pearson's for counts, and otherwise the normal scores of the observations."""
        family, x = self.family, self.parameters
        if self.row.variance:
            return (y - np.maximum(curve, 1e-10)) / self.row.variance(*x) ** 0.5
        if self.row.location_scale:
            return (self.row.location_scale[0](y) - x[0]) / x[1]
        below = family.cdf(y, *x)
        above = family.sf(y, *x) if family.sf else 1 - below
        return special.ndtri(np.maximum(np.minimum(below, above), 1e-300)) * np.sign(above - below)

    def from_residuals(self, z: Any, curve: Any) -> Any:
        family, x = self.family, self.parameters
        if self.row.variance:
            return np.maximum(np.rint(curve + self.row.variance(*x) ** 0.5 * z), 0)
        if self.row.location_scale:
            return self.row.location_scale[1](x[0] + x[1] * z)
        assert family.ppf is not None
        tail = special.ndtr(-abs(z))
        above = family.isf(tail, *x) if family.isf else family.ppf(1 - tail, *x)
        return np.where(z < 0, family.ppf(tail, *x), above)
