"""The forecasts of a backtest as one table of scores, and its means."""

from collections.abc import Sequence

import numpy as np

from epiplume.arrays import Array
from epiplume.results import Table
from epiplume.stats.scoring import HUB_QUANTILES, interval_scores


@np.errstate(all="ignore")
def point_scores(y: Array, forecast: Array, baseline: Array) -> dict[str, Array]:
    """`forecast` and `baseline` are [level, point]."""

    def wis(quantiles: Array, observed: Array) -> Array:
        return interval_scores(
            observed, dict(zip(HUB_QUANTILES, quantiles, strict=True)), (0.25, 0.75)
        )["wis"]

    def covered(low: float, high: float) -> Array:
        ends = forecast[[HUB_QUANTILES.index(low), HUB_QUANTILES.index(high)]]
        return np.where(np.isnan(y + ends[0]), np.nan, (ends[0] <= y) & (y <= ends[1]))

    logs = [np.log1p(np.maximum(x, 0)) for x in (forecast, baseline)]
    return {
        "observed": y,
        "median": forecast[HUB_QUANTILES.index(0.5)],
        "wis": wis(forecast, y),
        "baseline_wis": wis(baseline, y),
        "coverage50": covered(0.25, 0.75),
        "coverage95": covered(0.025, 0.975),
        "log_wis": wis(logs[0], np.log1p(np.where(y < 0, np.nan, y))),
        "baseline_log_wis": wis(logs[1], np.log1p(np.where(y < 0, np.nan, y))),
        "bias": np.sign(forecast - y).mean(axis=0),
    }


@np.errstate(all="ignore")
def means_by(points: Table, keys: Sequence[str]) -> Table:
    """Over the points that have both scores, for each model. A ratio is that of two sums."""
    groups: dict[tuple[object, ...], int] = {}
    labels = zip(*(points[key].tolist() for key in ("model", *keys)), strict=True)
    codes = np.array([groups.setdefault(label, len(groups)) for label in labels])
    scored = np.isfinite(points["wis"] + points["baseline_wis"])
    counts = np.bincount(codes, scored)

    def mean(name: str) -> Array:
        return np.asarray(np.bincount(codes, np.where(scored, points[name], 0)) / counts)

    named = Table.of_rows(("model", *keys), groups).columns
    models = named.pop("model")
    figures = {
        "n": counts.astype(int),
        "wis": mean("wis"),
        "baseline_wis": mean("baseline_wis"),
        "relative_wis": mean("wis") / mean("baseline_wis"),
        **{name: mean(name) for name in ("coverage50", "coverage95", "log_wis")},
        "relative_log_wis": mean("log_wis") / mean("baseline_log_wis"),
        "bias": mean("bias"),
        "failed": np.bincount(codes, points["failed"]).astype(int),
    }
    return Table({**named, **figures, "model": models})
