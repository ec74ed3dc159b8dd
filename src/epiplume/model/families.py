"""Every family of distributions, for priors and for observations, in one row each."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from epiplume.expr.graph import Node, node
from epiplume.expr.tracing import Traced
from epiplume.lazy import special
from epiplume.model.normal import half_normal_quantile, ndtr, ndtri

Formula = Callable[..., Any]
# The least mean of a count. Solver error can take a vanishing mean to zero or just below, which
# would make the likelihood of a poor guess infinite and leave an optimiser with no gradient.
_TINY = 1e-10


@dataclass(frozen=True)
class Observed:
    """What a family also needs to describe observations."""

    curve: Callable[[Mapping[str, Node]], Node]  # what they scatter about, from the arguments
    information: Formula  # Fisher's: its diagonal, and for two parameters perhaps the cross term
    draw: Formula
    takes: str = "any number"
    accepts: Formula = np.isfinite
    variance: Formula | None = None  # of counts, whose residuals are Pearson's
    location_scale: tuple[Formula, Formula] | None = None  # to and from where it is normal
    spread: tuple[str, ...] = ("sd",)  # the arguments that say how noisy they are


@dataclass(frozen=True)
class Family:
    """`forms` maps each accepted set of arguments to the parameters that the formulas take.

    With several forms the conventions differ, so the arguments must be named. `sf` and `isf`
    keep the precision far out in the upper tail. A family with a `ppf` can be a prior.
    """

    forms: Mapping[tuple[str, ...], Formula | None]
    rule: str
    valid: Formula
    log_density: Formula
    cdf: Formula
    ppf: Formula | None = None
    sf: Formula | None = None
    isf: Formula | None = None
    bulk: Formula | None = None  # roughly its centre and spread, to rescale a hierarchy by
    discrete: bool = False
    observed: Observed | None = None

    def parameters(self, arguments: Mapping[str, Any]) -> tuple[Any, ...]:
        form = next(form for form in self.forms if set(form) <= set(arguments))
        given, convert = [arguments[key] for key in form], self.forms[form]
        given = [x if isinstance(x, Traced) else np.asarray(x, dtype=float) for x in given]
        return tuple(convert(*given) if convert else given)


def _positive(*parameters: Any) -> Any:
    return reduce(np.logical_and, (x > 0 for x in parameters))


def _log(x: Any) -> Any:
    return np.log(np.maximum(x, 0))


def _normal(x: Any, mean: Any, sd: Any) -> Any:
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * math.log(2 * math.pi)


def _lognormal_from_moments(mean: Any, sd: Any) -> tuple[Any, Any]:
    variance = np.log1p((sd / mean) ** 2)
    return np.log(mean) - variance / 2, np.sign(sd) * np.sqrt(variance)


def _student(x: Any, df: Any, mean: Any, scale: Any) -> Any:
    constant = special.betaln(0.5, df / 2) + 0.5 * np.log(df) + np.log(scale)
    return -(df + 1) / 2 * np.log1p(((x - mean) / scale) ** 2 / df) - constant


def _student_information(df: Any, mean: Any, scale: Any) -> tuple[Any, Any, Any]:
    # That of df is approximate, which is enough to steer a search.
    each = 1 / ((df + 3) * scale**2)
    return 3.5 / (df * (df + 1.5)) ** 2, (df + 1) * each, 2 * df * each


def _student_ppf(u: Any, df: Any, mean: Any, scale: Any) -> Any:
    return mean + scale * np.where(u > 0, np.where(u < 1, special.stdtrit(df, u), np.inf), -np.inf)


def _cauchy_ppf(u: Any, centre: Any, scale: Any) -> Any:
    return centre + scale * np.sign(u - 0.5) / np.tan(np.pi * np.minimum(u, 1 - u))


def _gamma(x: Any, shape: Any, scale: Any) -> Any:
    return special.xlogy(shape - 1, x / scale) - x / scale - special.gammaln(shape) - np.log(scale)


def _gamma_mean(given: Mapping[str, Node]) -> Node:
    if "shape" not in given:
        return given["mean"]
    return given["shape"] * given["scale"] if "scale" in given else given["shape"] / given["rate"]


def _beta(x: Any, a: Any, b: Any) -> Any:
    return special.xlogy(a - 1, x) + special.xlog1py(b - 1, -x) - special.betaln(a, b)


def _beta_information(a: Any, b: Any) -> tuple[Any, Any, Any]:
    both = special.polygamma(1, a + b)
    return special.polygamma(1, a) - both, special.polygamma(1, b) - both, -both


def _weibull(x: Any, shape: Any, scale: Any) -> Any:
    return special.xlogy(shape - 1, x / scale) - (x / scale) ** shape + np.log(shape / scale)


def _weibull_from_moments(mean: Any, sd: Any) -> tuple[Any, Any]:
    """Newton's method for 1 / shape, which the ratio of sd to mean decides."""
    goal, k = np.log1p((sd / mean) ** 2), np.minimum(sd / mean, 3)
    for _ in range(8):
        gap = special.gammaln(1 + 2 * k) - 2 * special.gammaln(1 + k) - goal
        k = k - gap / (2 * (special.digamma(1 + 2 * k) - special.digamma(1 + k)))
    return np.sign(sd) / abs(k), mean / np.exp(special.gammaln(1 + k))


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


def _is_count(y: Any) -> Any:
    return (y >= 0) & (y % 1 == 0)


def _stirling_error(x: Any) -> Any:
    """Within 2e-13 from 8 up."""
    r = 1 / x
    s = r * r
    return r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s * (1 / 1188)))))


def _eight_factors(x: Any) -> Any:
    """x (x + 1) ... (x + 7)."""
    u = x * (x + 7)
    return u * (u + 6) * ((u + 10) * (u + 12))


def _with_dispersion(mean: Any, size: Any) -> tuple[Any, Any]:
    # A fit often ends at the Poisson limit. The likelihood is smooth there in 1 / size alone.
    return np.maximum(mean, _TINY), np.where(size > 0, np.maximum(1 / size, 1e-15), np.nan)


def _negbin(y: Any, mean: Any, dispersion: Any) -> Any:
    """For a large size, the difference of two gammaln is lost to rounding. Stirling's is not."""
    size = 1 / dispersion
    raised = size + 8
    ways = (y + (raised - 0.5)) * np.log1p(y / raised) + y * (np.log1p(8 * dispersion) - 1)
    ways = ways + _stirling_error(y + raised) - _stirling_error(raised)
    ways = ways - np.log(_eight_factors(y + size) / _eight_factors(size)) - special.gammaln(y + 1)
    return ways + y * np.log(mean) - (y + size) * np.log1p(mean * dispersion)


def _binomial(y: Any, n: Any, p: Any) -> Any:
    ways = -special.betaln(n - y + 1, y + 1) - np.log(n + 1)
    return np.where(y <= n, ways + y * np.log(p) + (n - y) * np.log1p(-p), -np.inf)


def _trials(n: Any, p: Any) -> tuple[Any, Any]:
    inside = np.where(abs(p - 0.5) < 0.5 + 1e-6, np.clip(p, 1e-300, 1 - 1e-15), np.nan)
    return np.maximum(n, 0), inside


_COUNTS: dict[str, Any] = {"takes": "whole numbers from 0 up", "accepts": _is_count}
_ABOVE_0: dict[str, Any] = {"takes": "numbers above 0", "accepts": lambda y: y > 0}

FAMILIES = {
    "uniform": Family(
        {("low", "high"): None},
        "low must be below high",
        valid=lambda low, high: low < high,
        log_density=lambda x, low, high: -np.log(high - low),
        cdf=lambda x, low, high: np.clip((x - low) / (high - low), 0, 1),
        ppf=lambda u, low, high: low + u * (high - low),
    ),
    "loguniform": Family(
        {("low", "high"): None},
        "low must be above 0 and below high",
        valid=lambda low, high: (low > 0) & (low < high),
        log_density=lambda x, low, high: -np.log(x * np.log(high / low)),
        cdf=lambda x, low, high: np.clip(_log(x / low) / np.log(high / low), 0, 1),
        ppf=lambda u, low, high: low * np.exp(u * np.log(high / low)),
    ),
    "normal": Family(
        {("mean", "sd"): None},
        "sd must be above 0",
        valid=lambda mean, sd: sd > 0,
        log_density=_normal,
        bulk=lambda mean, sd: (mean, sd),
        cdf=lambda x, mean, sd: ndtr((x - mean) / sd),
        ppf=lambda u, mean, sd: mean + sd * ndtri(u),
        sf=lambda x, mean, sd: ndtr((mean - x) / sd),
        isf=lambda u, mean, sd: mean - sd * ndtri(u),
        observed=Observed(
            curve=lambda given: given["mean"],
            information=lambda mean, sd: (1 / sd**2, 2 / sd**2),
            draw=lambda rng, mean, sd: rng.normal(mean, sd),
            location_scale=(np.positive, np.positive),
        ),
    ),
    "halfnormal": Family(
        {("sd",): None},
        "sd must be above 0",
        valid=_positive,
        log_density=lambda x, sd: _normal(x, 0, sd) + math.log(2),
        bulk=lambda sd: (0.0, sd),
        cdf=lambda x, sd: special.erf(np.maximum(x, 0) / sd / math.sqrt(2)),
        ppf=lambda u, sd: sd * half_normal_quantile(u),
        sf=lambda x, sd: special.erfc(np.maximum(x, 0) / sd / math.sqrt(2)),
        isf=lambda u, sd: -sd * ndtri(u / 2),
    ),
    "lognormal": Family(
        {("mean", "sd"): _lognormal_from_moments, ("meanlog", "sdlog"): None},
        "mean, sd and sdlog must be above 0",
        valid=lambda mu, sigma: sigma > 0,
        log_density=lambda x, mu, sigma: _normal(np.log(x), mu, sigma) - np.log(x),
        bulk=lambda mu, sigma: (np.exp(mu), sigma * np.exp(mu)),
        cdf=lambda x, mu, sigma: ndtr((_log(x) - mu) / sigma),
        ppf=lambda u, mu, sigma: np.exp(mu + sigma * ndtri(u)),
        sf=lambda x, mu, sigma: ndtr((mu - _log(x)) / sigma),
        isf=lambda u, mu, sigma: np.exp(mu - sigma * ndtri(u)),
        observed=Observed(
            curve=lambda given: given.get("mean") or node("exp", given["meanlog"]),
            information=lambda mu, sigma: (1 / sigma**2, 2 / sigma**2),
            draw=lambda rng, mu, sigma: rng.lognormal(mu, sigma),
            location_scale=(np.log, np.exp),
            spread=("sd", "sdlog"),
            **_ABOVE_0,
        ),
    ),
    "student_t": Family(
        {("df", "mean", "sd"): None},
        "df and sd must be above 0",
        valid=lambda df, mean, scale: _positive(df, scale),
        log_density=_student,
        bulk=lambda df, mean, scale: (mean, scale),
        cdf=lambda x, df, mean, scale: special.stdtr(df, (x - mean) / scale),
        ppf=_student_ppf,
        sf=lambda x, df, mean, scale: special.stdtr(df, (mean - x) / scale),
        isf=lambda u, df, mean, scale: _student_ppf(u, df, mean, -scale),
        observed=Observed(
            curve=lambda given: given["mean"],
            information=_student_information,
            draw=lambda rng, df, mean, scale: mean + scale * rng.standard_t(df),
        ),
    ),
    "cauchy": Family(
        {("location", "scale"): None},
        "scale must be above 0",
        valid=lambda centre, scale: scale > 0,
        log_density=lambda x, centre, scale: _student(x, 1.0, centre, scale),
        bulk=lambda centre, scale: (centre, scale),
        cdf=lambda x, centre, scale: np.arctan2(scale, centre - x) / np.pi,
        ppf=_cauchy_ppf,
        sf=lambda x, centre, scale: np.arctan2(scale, x - centre) / np.pi,
        isf=lambda u, centre, scale: _cauchy_ppf(u, centre, -scale),
    ),
    "halfcauchy": Family(
        {("scale",): None},
        "scale must be above 0",
        valid=_positive,
        log_density=lambda x, scale: _student(x, 1.0, 0.0, scale) + math.log(2),
        bulk=lambda scale: (0.0, scale),
        cdf=lambda x, scale: np.arctan2(np.maximum(x, 0), scale) * (2 / np.pi),
        ppf=lambda u, scale: scale * np.sin(u * np.pi / 2) / np.sin((1 - u) * np.pi / 2),
    ),
    "beta": Family(
        {("a", "b"): None},
        "a and b must be above 0",
        valid=_positive,
        log_density=_beta,
        bulk=lambda a, b: (a / (a + b), np.sqrt(a * b / (a + b + 1)) / (a + b)),
        cdf=lambda x, a, b: special.betainc(a, b, np.clip(x, 0, 1)),
        ppf=lambda u, a, b: special.betaincinv(a, b, u),
        sf=lambda x, a, b: special.betaincc(a, b, np.clip(x, 0, 1)),
        isf=lambda u, a, b: special.betainccinv(a, b, u),
        observed=Observed(
            curve=lambda given: given["a"] / (given["a"] + given["b"]),
            information=_beta_information,
            draw=lambda rng, a, b: np.clip(rng.beta(a, b), 1e-300, 1 - 1e-16),
            takes="numbers between 0 and 1, but neither of them",
            accepts=lambda y: (y > 0) & (y < 1),
            spread=(),
        ),
    ),
    "gamma": Family(
        {
            ("shape", "rate"): lambda shape, rate: (shape, 1 / rate),
            ("shape", "scale"): None,
            ("mean", "sd"): lambda mean, sd: ((mean / sd) ** 2 * np.sign(sd), sd**2 / mean),
        },
        "shape, rate, scale, mean and sd must be above 0",
        valid=_positive,
        log_density=_gamma,
        bulk=lambda shape, scale: (shape * scale, np.sqrt(shape) * scale),
        cdf=lambda x, shape, scale: special.gammainc(shape, np.maximum(x, 0) / scale),
        ppf=lambda u, shape, scale: scale * special.gammaincinv(shape, u),
        sf=lambda x, shape, scale: special.gammaincc(shape, np.maximum(x, 0) / scale),
        isf=lambda u, shape, scale: scale * special.gammainccinv(shape, u),
        observed=Observed(
            curve=_gamma_mean,
            information=lambda k, scale: (special.polygamma(1, k), k / scale**2, 1 / scale),
            draw=lambda rng, shape, scale: np.maximum(rng.gamma(shape, scale), 1e-300),
            spread=("shape", "sd"),
            **_ABOVE_0,
        ),
    ),
    "exponential": Family(
        {("rate",): lambda rate: (1 / rate,), ("mean",): None},
        "rate and mean must be above 0",
        valid=_positive,
        log_density=lambda x, mean: -x / mean - np.log(mean),
        bulk=lambda mean: (0.0, mean),
        cdf=lambda x, mean: -np.expm1(-np.maximum(x, 0) / mean),
        ppf=lambda u, mean: -mean * np.log1p(-u),
        sf=lambda x, mean: np.exp(-np.maximum(x, 0) / mean),
        isf=lambda u, mean: -mean * np.log(u),
    ),
    "weibull": Family(
        {("shape", "scale"): None, ("mean", "sd"): _weibull_from_moments},
        "shape, scale, mean and sd must be above 0",
        valid=_positive,
        log_density=_weibull,
        bulk=lambda shape, scale: (scale, scale / shape),
        cdf=lambda x, shape, scale: -np.expm1(-((np.maximum(x, 0) / scale) ** shape)),
        ppf=lambda u, shape, scale: scale * (-np.log1p(-u)) ** (1 / shape),
        sf=lambda x, shape, scale: np.exp(-((np.maximum(x, 0) / scale) ** shape)),
        isf=lambda u, shape, scale: scale * (-np.log(u)) ** (1 / shape),
    ),
    "triangular": Family(
        {("low", "mode", "high"): None},
        "low must be below high, with mode between them",
        valid=lambda low, mode, high: (low <= mode) & (mode <= high) & (low < high),
        log_density=_triangular_log_density,
        cdf=_triangular_cdf,
        ppf=_triangular_ppf,
    ),
    "integers": Family(
        {("low", "high"): None},
        "low and high must be whole numbers, in that order",
        valid=lambda low, high: (low <= high) & (low % 1 == 0) & (high % 1 == 0),
        log_density=lambda x, low, high: np.where(x % 1 == 0, -np.log(high - low + 1), -np.inf),
        cdf=lambda x, low, high: np.clip((np.floor(x) - low + 1) / (high - low + 1), 0, 1),
        ppf=lambda u, low, high: np.minimum(low + np.floor(u * (high - low + 1)), high),
        discrete=True,
    ),
    "poisson": Family(
        {("mean",): lambda mean: (np.maximum(mean, _TINY),)},
        "mean must be a number",
        valid=_positive,
        log_density=lambda y, mean: y * np.log(mean) - mean - special.gammaln(y + 1),
        cdf=lambda y, mean: special.pdtr(y, mean),
        discrete=True,
        observed=Observed(
            curve=lambda given: given["mean"],
            information=lambda mean: (1 / mean,),
            draw=lambda rng, mean: rng.poisson(np.minimum(mean, 1e18)),
            variance=lambda mean: mean,
            **_COUNTS,
        ),
    ),
    "negbin": Family(
        {("mean", "size"): _with_dispersion},
        "size must be above 0",
        valid=_positive,
        log_density=_negbin,
        cdf=lambda y, mean, d: special.betaincc(y + 1, 1 / d, mean * d / (1 + mean * d)),
        discrete=True,
        observed=Observed(
            curve=lambda given: given["mean"],
            # That of the dispersion has no closed form. This, from the variance, steers a search.
            information=lambda m, d: (1 / (m * (1 + m * d)), 0.5 * (m / (1 + m * d)) ** 2),
            draw=lambda rng, mean, d: rng.poisson(np.minimum(rng.gamma(1 / d, mean * d), 1e18)),
            variance=lambda mean, d: mean + mean**2 * d,
            spread=("size",),
            **_COUNTS,
        ),
    ),
    "binomial": Family(
        {("n", "p"): _trials},
        "p must be from 0 to 1",
        valid=lambda n, p: p > 0,
        log_density=_binomial,
        cdf=lambda y, n, p: np.where(y < n, special.betaincc(y + 1, n - y, p), 1.0),
        discrete=True,
        observed=Observed(
            curve=lambda given: given["n"] * given["p"],
            information=lambda n, p: (p / ((1 - p) * np.maximum(n, _TINY)), n / (p * (1 - p))),
            draw=lambda rng, n, p: rng.binomial(np.rint(np.minimum(n, 1e18)).astype(np.int64), p),
            variance=lambda n, p: n * p * (1 - p),
            **_COUNTS,
        ),
    ),
}
# The steps of a random walk, which an sd of 0 switches off. The language cannot name these.
FAMILIES["random_walk step"] = replace(
    FAMILIES["normal"],
    rule="sd must not be negative",
    valid=lambda mean, sd: sd >= 0,
    observed=None,
)
FAMILIES["random_walk t step"] = replace(
    FAMILIES["student_t"],
    rule="df must be above 0, and sd must not be negative",
    valid=lambda df, mean, scale: (df > 0) & (scale >= 0),
    observed=None,
)


# `observe S exactly`
EXACT = "strictly exact"
FAMILIES[EXACT] = Family(
    {("value",): None},
    "it must be a number",
    valid=lambda value: value == value,
    log_density=lambda y, value: np.where(abs(y - value) < 1e-6, 0.0, -np.inf),
    cdf=lambda y, value: np.where(y >= value - 1e-6, 1.0, 0.0),
    discrete=True,
    observed=Observed(
        curve=lambda given: given["value"],
        information=lambda value: (np.inf,),
        draw=lambda rng, value: value,
        variance=lambda value: 0 * value,
        spread=(),
        **_COUNTS,
    ),
)
