"""Scores of quantile forecasts."""

import numpy as np

from epiplume.arrays import Array

HUB_QUANTILES = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)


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
