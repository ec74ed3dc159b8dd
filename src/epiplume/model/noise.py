"""How observations scatter about the model: the distributions of `observe` lines."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Formula = Callable[..., Any]

# The least mean of a count. Solver noise can take a vanishing mean to zero or just below, which
# would make the likelihood of a poor guess infinite and leave an optimiser with no slope.
_TINY = 1e-10


def _special() -> Any:
    from scipy import special

    return special


@dataclass(frozen=True)
class Noise:
    """Formulas of the parameters that `forms` makes from the arguments, as for inputs."""

    forms: Mapping[tuple[str, ...], Formula]
    mean: Formula
    variance: Formula
    log_likelihood: Formula
    draw: Formula
    information: Formula  # Fisher information of each parameter; they are orthogonal
    takes: str = "any number"
    accepts: Formula = np.isfinite

    def parameters(self, arguments: Mapping[str, Any]) -> tuple[Any, ...]:
        form = next(form for form in self.forms if set(form) == set(arguments))
        return tuple(self.forms[form](*(arguments[key] for key in form)))


def _positive(x: Any) -> Any:
    return np.where(x > 0, x, np.nan)


def _floored(x: Any) -> Any:
    return np.maximum(x, _TINY)


def _is_count(y: Any) -> Any:
    return (y >= 0) & (y % 1 == 0)


def _normal(y: Any, mean: Any, sd: Any) -> Any:
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd) - 0.5 * math.log(2 * math.pi)


def _log_moments(mean: Any, sd: Any) -> tuple[Any, Any]:
    mean = np.maximum(mean, 1e-100)
    variance = np.log1p((_positive(sd) / mean) ** 2)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def _dispersion(size: Any) -> Any:
    # A fit often ends at the Poisson limit. The likelihood is smooth there in 1 / size alone.
    return np.maximum(1 / _positive(size), 1e-15)


def _stirling_error(x: Any) -> Any:
    return (1 / 12 - (1 / 360 - 1 / 1260 / (x * x)) / (x * x)) / x


def _negbin(y: Any, mean: Any, dispersion: Any) -> Any:
    gammaln, size = _special().gammaln, 1 / dispersion
    # For a large size, the difference of two gammaln is lost to rounding. Stirling's is not.
    small = gammaln(y + size) - gammaln(size) + y * np.log(dispersion)
    large = (y + size - 0.5) * np.log1p(y * dispersion) - y
    large += _stirling_error(y + size) - _stirling_error(size)
    ways = np.where(size < 30, small, large) - gammaln(y + 1)
    return ways + y * np.log(mean) - (y + size) * np.log1p(mean * dispersion)


def _negbin_information(mean: Any, dispersion: Any) -> tuple[Any, Any]:
    # That of the dispersion has no closed form. This one, from the variance, steers a search.
    excess = 1 + mean * dispersion
    return 1 / (mean * excess), 0.5 * (mean / excess) ** 2


def _binomial(y: Any, n: Any, p: Any) -> Any:
    ways = -_special().betaln(n - y + 1, y + 1) - np.log(n + 1)
    return np.where(y <= n, ways + y * np.log(p) + (n - y) * np.log1p(-p), -np.inf)


def _chance(p: Any) -> Any:
    return np.where(abs(p - 0.5) < 0.5 + 1e-6, np.clip(p, 1e-300, 1 - 1e-15), np.nan)


NOISES = {
    "normal": Noise(
        {("mean", "sd"): lambda mean, sd: (mean, _positive(sd))},
        mean=lambda mean, sd: mean,
        variance=lambda mean, sd: sd**2,
        log_likelihood=_normal,
        draw=lambda rng, mean, sd: rng.normal(mean, sd),
        information=lambda mean, sd: (1 / sd**2, 2 / sd**2),
    ),
    "lognormal": Noise(
        {
            ("mean", "sd"): _log_moments,
            ("meanlog", "sdlog"): lambda mu, sigma: (mu, _positive(sigma)),
        },
        mean=lambda mu, sigma: np.exp(mu + sigma**2 / 2),
        variance=lambda mu, sigma: np.expm1(sigma**2) * np.exp(2 * mu + sigma**2),
        log_likelihood=lambda y, mu, sigma: _normal(np.log(y), mu, sigma) - np.log(y),
        draw=lambda rng, mu, sigma: rng.lognormal(mu, sigma),
        information=lambda mu, sigma: (1 / sigma**2, 2 / sigma**2),
        takes="numbers above 0",
        accepts=lambda y: y > 0,
    ),
    "poisson": Noise(
        {("mean",): lambda mean: (_floored(mean),)},
        mean=lambda mean: mean,
        variance=lambda mean: mean,
        log_likelihood=lambda y, mean: y * np.log(mean) - mean - _special().gammaln(y + 1),
        draw=lambda rng, mean: rng.poisson(np.minimum(mean, 1e18)),
        information=lambda mean: (1 / mean,),
        takes="whole numbers from 0 up",
        accepts=_is_count,
    ),
    "negbin": Noise(
        {("mean", "size"): lambda mean, size: (_floored(mean), _dispersion(size))},
        mean=lambda mean, d: mean,
        variance=lambda mean, d: mean + mean**2 * d,
        log_likelihood=_negbin,
        draw=lambda rng, mean, d: rng.poisson(np.minimum(rng.gamma(1 / d, mean * d), 1e18)),
        information=_negbin_information,
        takes="whole numbers from 0 up",
        accepts=_is_count,
    ),
    "binomial": Noise(
        {("n", "p"): lambda n, p: (np.maximum(n, 0), _chance(p))},
        mean=lambda n, p: n * p,
        variance=lambda n, p: n * p * (1 - p),
        log_likelihood=_binomial,
        draw=lambda rng, n, p: rng.binomial(np.rint(np.minimum(n, 1e18)).astype(np.int64), p),
        information=lambda n, p: (p / ((1 - p) * _floored(n)), n / (p * (1 - p))),
        takes="whole numbers from 0 up",
        accepts=_is_count,
    ),
}
