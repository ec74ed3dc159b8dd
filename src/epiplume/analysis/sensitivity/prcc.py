"""Partial rank correlation coefficients."""

import numpy as np

from epiplume.arrays import Array, effective_size
from epiplume.errors import InputError
from epiplume.lazy import special
from epiplume.stats.moments import is_constant

_BINS = 8


def ranks(rows: Array, shares: Array) -> Array:
    """Each value's place in its row's weighted distribution, standardised. Ties share a place."""
    out = np.empty(rows.shape)
    for row, target in zip(rows, out, strict=True):
        groups = np.unique(row, return_inverse=True)[1]
        masses = np.bincount(groups, shares)
        target[:] = (masses.cumsum() - masses / 2)[groups] - 0.5
    return np.asarray(out / np.sqrt(out**2 @ shares)[:, None])


@np.errstate(all="ignore")
def prcc(inputs: Array, outputs: Array, weights: Array | None, level: float) -> dict[str, Array]:
    """Columns of [output, input]. An output that is constant gets NaN."""
    k, n = inputs.shape
    shares = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    size = n if weights is None else effective_size(shares)
    freedom = size - 2 - (k - 1)
    if freedom < 2:
        raise InputError(f"PRCC of {k} inputs needs more than {k + 2} independent draws")
    x, y = ranks(inputs, shares), ranks(outputs, shares)
    y[is_constant(np.where(np.isinf(outputs), 1e300, outputs))] = np.nan
    correlation = (x * shares) @ x.T
    if np.linalg.eigvalsh(correlation).min() < 1e-10:
        raise InputError("two inputs rise and fall together exactly. Drop one with --parameters.")
    precision, with_output = np.linalg.inv(correlation), (y * shares) @ x.T
    slopes = with_output @ precision
    unexplained = np.maximum(1 - (slopes * with_output).sum(axis=1, keepdims=True), 1e-15)
    rho = slopes / np.sqrt(slopes**2 + np.diag(precision) * unexplained)
    statistic = rho * np.sqrt(freedom / (1 - rho**2))
    reach = special.ndtri((1 + level) / 2) / np.sqrt(freedom - 1)
    return {
        "prcc": rho,
        "p": 2 * special.stdtr(freedom, -abs(statistic)),
        "lower": np.tanh(np.arctanh(rho) - reach),
        "upper": np.tanh(np.arctanh(rho) + reach),
        "df": np.full_like(rho, freedom),
        "turns": _turns(x, y - slopes @ x, slopes, shares, np.sqrt(unexplained * _BINS / size)),
    }


def _turns(x: Array, residuals: Array, slopes: Array, shares: Array, error: Array) -> Array:
    """Whether an output clearly both rises and falls along an input, the others allowed for."""
    found = np.empty(slopes.shape, bool)
    for i, row in enumerate(x):
        bins = np.clip((row / np.sqrt(12) + 0.5) * _BINS, 0, _BINS - 1).astype(int)
        member = (bins[:, None] == np.unique(bins)) * shares[:, None]
        member /= member.sum(axis=0)
        means = residuals @ member + slopes[:, i, None] * (row @ member)
        rise = (means - np.minimum.accumulate(means, axis=1)).max(axis=1)
        fall = (np.maximum.accumulate(means, axis=1) - means).max(axis=1)
        found[:, i] = np.minimum(rise, fall) > np.maximum(0.2, 6 * error[:, 0])
    return found
