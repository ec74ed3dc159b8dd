"""R-hat and effective sizes, rank-normalised and split (Vehtari et al. 2021).

Draws are [input, chain, draw]. The results are ArviZ's, which takes longer to import than a whole
posterior takes to sample.
"""

from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.lazy import special

_AT_A_TIME = 2**19  # values


def _halves(x: Array) -> Array:
    half = x.shape[2] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=1)


def _normal_scores(x: Array, table: Array) -> Array:
    """Ties share the mean of their ranks, so `table` has a score for each half rank."""
    flat = x.reshape(len(x), -1)
    order, places = flat.argsort(axis=1), np.arange(flat.shape[1])
    rises = np.diff(np.take_along_axis(flat, order, 1), axis=1) > 0
    first = np.maximum.accumulate(np.pad(rises, ((0, 0), (1, 0))) * places, axis=1)
    last = places[-1] - np.maximum.accumulate(
        np.pad(rises[:, ::-1], ((0, 0), (1, 0))) * places, axis=1
    )
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + last[:, ::-1]], 1)
    return scores.reshape(x.shape)


def _ratio(x: Array) -> Array:
    n, within = x.shape[2], x.var(axis=2, ddof=1).mean(axis=1)
    return np.asarray(np.sqrt((n - 1) / n + x.mean(axis=2).var(axis=1, ddof=1) / within))


@np.errstate(all="ignore")
def plain_r_hat(x: Array) -> Array:
    """Split, but not by ranks."""
    return _ratio(_halves(x))


def _effective_size(x: Any) -> Array:
    """With Geyer's initial monotone sequence."""
    chains, n = x.shape[1:]
    means = x.mean(axis=2, keepdims=True)
    spectrum = np.fft.rfft(x - means, 1 << (2 * n - 1).bit_length())
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1))[:, :n] / n
    within = covariance[:, :1] * n / (n - 1)
    rho = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    rho[:, 0] = 1
    count = max(1, (n - 1) // 2)
    even, pairs = rho[:, : 2 * count : 2], rho[:, : 2 * count].reshape(len(x), count, 2).sum(axis=2)
    end = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), count - 1)
    total = (np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < end[:, None])).sum(axis=1)
    time = 2 * total - 1 + np.maximum(even[range(len(x)), end], 0)
    return np.asarray(chains * n / np.maximum(time, 1 / np.log10(chains * n)))


@np.errstate(all="ignore")
def size_of_mean(x: Array) -> Array:
    """For the mean."""
    return _effective_size(_halves(x))


@np.errstate(all="ignore")
def convergence(x: Array) -> Array:
    """[R-hat, bulk size or tail size; input]."""
    size, found = x.shape[1] * (x.shape[2] // 2 * 2), []
    table = special.ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))
    for part in np.array_split(x, min(len(x), 1 + x.size // _AT_A_TIME)):
        low, middle, high = np.quantile(part, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True)
        halves = _halves(part)
        bulk, folded = (_normal_scores(y, table) for y in (halves, abs(halves - middle)))
        tails = np.fmin(*(_effective_size(halves <= end) for end in (low, high)))
        found.append([np.fmax(_ratio(bulk), _ratio(folded)), _effective_size(bulk), tails])
    return np.concatenate(found, axis=1)
