"""Scores of quantile forecasts."""

import numpy as np

from epiplume.arrays import Array

HUB_QUANTILES = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)


_BASELINE_PATHS = 20_000
WIS_PARTS = ("dispersion", "overprediction", "underprediction")


def interval_scores(
    y: Array, quantiles: dict[float, Array], ends: tuple[float, float]
) -> dict[str, Array]:
    """The weighted interval score (Bracher et al. 2021), over the hubs' 11 central intervals."""
    median, count = quantiles[0.5], len(HUB_QUANTILES) / 2
    tails = np.array(HUB_QUANTILES[:11])[:, None]
    lows, highs = (
        np.array([quantiles[p] for p in ps]) for ps in (HUB_QUANTILES[:11], HUB_QUANTILES[:11:-1])
    )
    parts = (
        (tails * (highs - lows)).sum(axis=0) / count,
        (np.maximum(lows - y, 0).sum(axis=0) + np.maximum(median - y, 0) / 2) / count,
        (np.maximum(y - highs, 0).sum(axis=0) + np.maximum(y - median, 0) / 2) / count,
    )
    lower, upper = (quantiles[p] for p in ends)
    return {
        "observed": y,
        "lower": lower,
        "median": median,
        "upper": upper,
        "covered": ((lower <= y) & (y <= upper)) * 1.0,
        "wis": np.sum(parts, axis=0),
        "error": abs(y - median),
        **dict(zip(WIS_PARTS, parts, strict=True)),
    }


def flat_baseline(history: Array, ahead: Array, levels: Array, least: float) -> Array:
    """[level, steps ahead], as FluSight builds it. `history` has NaN for gaps, and ends in a value.

    The median stays at that value. Paths add past changes of one step, with either sign.
    """
    changes = np.diff(history)
    changes = np.append(changes, -changes)[np.tile(np.isfinite(changes), 2)]
    grid = (np.arange(_BASELINE_PATHS) + 0.5) / _BASELINE_PATHS
    steps = np.quantile(changes, grid) if len(changes) else np.zeros(len(grid))
    rng, paths, found = np.random.default_rng(0), np.zeros(len(grid)), [np.zeros(len(levels))]
    for _ in range(int(ahead.max())):
        paths += rng.permutation(steps)
        found.append(np.quantile(paths - np.median(paths), levels))
    return np.asarray(np.maximum(history[-1] + np.array(found)[ahead.astype(int)].T, least))
