"""The distributions of inputs. Each family is a row of formulas; truncation is shared."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node

Formula = Callable[..., Any]
_ROOT_2PI = math.sqrt(2 * math.pi)


def _special() -> Any:
    from scipy import special  # slow to import, and uniform inputs never need it

    return special


@dataclass(frozen=True)
class Family:
    """`forms` maps each accepted set of arguments to the parameters that the formulas take.

    With several forms the conventions differ, so the arguments must be named. `sf` and `isf`
    keep the precision of a distribution that is truncated far out in its upper tail.
    """

    forms: Mapping[tuple[str, ...], Formula | None]
    rule: str
    valid: Formula
    cdf: Formula
    ppf: Formula
    log_density: Formula
    sf: Formula | None = None
    isf: Formula | None = None
    discrete: bool = False


def _lognormal_from_moments(mean: Any, sd: Any) -> tuple[Any, Any]:
    variance = np.log1p((sd / mean) ** 2)
    return np.log(mean) - variance / 2, np.sign(sd) * np.sqrt(variance)


def _log(x: Any) -> Any:
    return np.log(np.maximum(x, 0))


def _normal_log_density(x: Any, mean: Any, sd: Any) -> Any:
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * _ROOT_2PI)


def _gamma_log_density(x: Any, shape: Any, scale: Any) -> Any:
    power = _special().xlogy(shape - 1, x / scale)
    return power - x / scale - _special().gammaln(shape) - np.log(scale)


def _beta_log_density(x: Any, a: Any, b: Any) -> Any:
    return _special().xlogy(a - 1, x) + _special().xlog1py(b - 1, -x) - _special().betaln(a, b)


def _triangular_cdf(x: Any, low: Any, mode: Any, high: Any) -> Any:
    x = np.clip(x, low, high)
    rising = (x - low) ** 2 / ((high - low) * (mode - low))
    falling = 1 - (high - x) ** 2 / ((high - low) * (high - mode))
    return np.where(x < mode, rising, np.where(x < high, falling, 1.0))


def _triangular_ppf(u: Any, low: Any, mode: Any, high: Any) -> Any:
    rising = low + np.sqrt(u * (high - low) * (mode - low))
    falling = high - np.sqrt((1 - u) * (high - low) * (high - mode))
    return np.where(u * (high - low) < mode - low, rising, falling)


def _triangular_log_density(x: Any, low: Any, mode: Any, high: Any) -> Any:
    height = np.fmin((x - low) / (mode - low), (high - x) / (high - mode))
    return np.log(2 * height / (high - low))


FAMILIES = {
    "uniform": Family(
        {("low", "high"): None},
        "low must be below high",
        valid=lambda low, high: low < high,
        cdf=lambda x, low, high: np.clip((x - low) / (high - low), 0, 1),
        ppf=lambda u, low, high: low + u * (high - low),
        log_density=lambda x, low, high: -np.log(high - low),
    ),
    "loguniform": Family(
        {("low", "high"): None},
        "low must be above 0 and below high",
        valid=lambda low, high: (low > 0) & (low < high),
        cdf=lambda x, low, high: np.clip(_log(x / low) / np.log(high / low), 0, 1),
        ppf=lambda u, low, high: low * np.exp(u * np.log(high / low)),
        log_density=lambda x, low, high: -np.log(x * np.log(high / low)),
    ),
    "normal": Family(
        {("mean", "sd"): None},
        "sd must be above 0",
        valid=lambda mean, sd: sd > 0,
        cdf=lambda x, mean, sd: _special().ndtr((x - mean) / sd),
        ppf=lambda u, mean, sd: mean + sd * _special().ndtri(u),
        sf=lambda x, mean, sd: _special().ndtr((mean - x) / sd),
        isf=lambda u, mean, sd: mean - sd * _special().ndtri(u),
        log_density=_normal_log_density,
    ),
    "lognormal": Family(
        {("mean", "sd"): _lognormal_from_moments, ("meanlog", "sdlog"): None},
        "mean, sd and sdlog must be above 0",
        valid=lambda mu, sigma: sigma > 0,
        cdf=lambda x, mu, sigma: _special().ndtr((_log(x) - mu) / sigma),
        ppf=lambda u, mu, sigma: np.exp(mu + sigma * _special().ndtri(u)),
        sf=lambda x, mu, sigma: _special().ndtr((mu - _log(x)) / sigma),
        isf=lambda u, mu, sigma: np.exp(mu - sigma * _special().ndtri(u)),
        log_density=lambda x, mu, sigma: _normal_log_density(np.log(x), mu, sigma) - np.log(x),
    ),
    "beta": Family(
        {("a", "b"): None},
        "a and b must be above 0",
        valid=lambda a, b: (a > 0) & (b > 0),
        cdf=lambda x, a, b: _special().betainc(a, b, np.clip(x, 0, 1)),
        ppf=lambda u, a, b: _special().betaincinv(a, b, u),
        sf=lambda x, a, b: _special().betaincc(a, b, np.clip(x, 0, 1)),
        isf=lambda u, a, b: _special().betainccinv(a, b, u),
        log_density=_beta_log_density,
    ),
    "gamma": Family(
        {("shape", "rate"): lambda shape, rate: (shape, 1 / rate), ("shape", "scale"): None},
        "shape, rate and scale must be above 0",
        valid=lambda shape, scale: (shape > 0) & (scale > 0),
        cdf=lambda x, shape, scale: _special().gammainc(shape, np.maximum(x, 0) / scale),
        ppf=lambda u, shape, scale: scale * _special().gammaincinv(shape, u),
        sf=lambda x, shape, scale: _special().gammaincc(shape, np.maximum(x, 0) / scale),
        isf=lambda u, shape, scale: scale * _special().gammainccinv(shape, u),
        log_density=_gamma_log_density,
    ),
    "exponential": Family(
        {("rate",): lambda rate: (1 / rate,), ("mean",): None},
        "rate and mean must be above 0",
        valid=lambda mean: mean > 0,
        cdf=lambda x, mean: -np.expm1(-np.maximum(x, 0) / mean),
        ppf=lambda u, mean: -mean * np.log1p(-u),
        sf=lambda x, mean: np.exp(-np.maximum(x, 0) / mean),
        isf=lambda u, mean: -mean * np.log(u),
        log_density=lambda x, mean: -x / mean - np.log(mean),
    ),
    "triangular": Family(
        {("low", "mode", "high"): None},
        "low must be below high, with mode between them",
        valid=lambda low, mode, high: (low <= mode) & (mode <= high) & (low < high),
        cdf=_triangular_cdf,
        ppf=_triangular_ppf,
        log_density=_triangular_log_density,
    ),
    "integers": Family(
        {("low", "high"): None},
        "low and high must be whole numbers, in that order",
        valid=lambda low, high: (low <= high) & (low % 1 == 0) & (high % 1 == 0),
        cdf=lambda x, low, high: np.clip((np.floor(x) - low + 1) / (high - low + 1), 0, 1),
        ppf=lambda u, low, high: np.minimum(low + np.floor(u * (high - low + 1)), high),
        log_density=lambda x, low, high: np.where(x % 1 == 0, -np.log(high - low + 1), -np.inf),
        discrete=True,
    ),
}


@dataclass(frozen=True)
class Distribution:
    """A distribution as written: its arguments are expressions, `lower` and `upper` among them."""

    family: str
    arguments: Mapping[str, Node] = field(hash=False)

    def given(self, values: Mapping[str, Any]) -> "Frozen":
        numbers = Formulas(self.arguments.values())(values)
        return Frozen(self.family, dict(zip(self.arguments, numbers, strict=True)))


class Frozen:
    """A family with numbers for arguments; they may be arrays, one entry per member."""

    @np.errstate(all="ignore")
    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        self.family = family = FAMILIES[name]
        form = next(form for form in family.forms if set(form) <= set(arguments))
        given = [np.asarray(arguments[key], dtype=float) for key in form]
        convert = family.forms[form]
        self._parameters = convert(*given) if convert else given
        self._truncated = "lower" in arguments or "upper" in arguments
        self._lower = arguments.get("lower", -np.inf)
        self._upper = arguments.get("upper", np.inf)
        if family.discrete:
            self._lower, self._upper = np.ceil(self._lower), np.floor(self._upper)
        # The stretch of probability that truncation leaves: of the cdf, or else of the sf.
        self._cdf, self._ppf = family.cdf, family.ppf
        self._from, self._to = 0.0, 1.0
        if self._truncated:
            edges = (self._lower - family.discrete, self._upper)
            if family.sf and family.isf and np.all(family.cdf(edges[0], *self._parameters) > 0.5):
                self._cdf, self._ppf = family.sf, family.isf
            self._from, self._to = (self._cdf(edge, *self._parameters) for edge in edges)

    @np.errstate(all="ignore")
    def fault(self) -> str | None:
        """What is wrong with the arguments, if anything."""
        finite = all(np.isfinite(value).all() for value in self._parameters)
        if not finite or not np.all(self.family.valid(*self._parameters)):
            return self.family.rule
        if not np.all((self._lower <= self._upper) & (abs(self._to - self._from) > 1e-290)):
            return "lower and upper leave none of the distribution"
        return None

    @np.errstate(all="ignore")
    def quantile(self, u: Any) -> Array:
        if not self._truncated:
            return np.asarray(self._ppf(u, *self._parameters))
        x = self._ppf(self._from + u * (self._to - self._from), *self._parameters)
        return np.asarray(np.clip(x, self._lower, self._upper))  # only rounding can stray

    def support(self) -> tuple[Array, Array]:
        return self.quantile(np.float64(0)), self.quantile(np.float64(1))

    @np.errstate(all="ignore")
    def log_density(self, x: Any) -> Array:
        low, high = self.support()
        inside = self.family.log_density(x, *self._parameters) - np.log(abs(self._to - self._from))
        return np.where((x >= low) & (x <= high) & ~np.isnan(inside), inside, -np.inf)
