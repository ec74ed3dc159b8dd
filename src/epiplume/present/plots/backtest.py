"""Past forecasts over the final data, how well they were calibrated, and their skill by origin."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from epiplume.commands.backtest import Backtest
from epiplume.inference.backtesting.scores import means_by
from epiplume.present.plots import style
from epiplume.stats.scoring import HUB_QUANTILES

_MOST_ORIGINS = 16


def forecasts(result: Backtest) -> Figure:
    rows, axis = result.last_model() & ~result.points["failed"].astype(bool), result.model.axis
    points, quantiles = result.points.take(rows), result.quantiles[:, rows]
    series = list(dict.fromkeys(zip(points["label"], points["name"], strict=True)))
    figure, panels = style.panels(
        result.model.title, [" ".join(filter(None, x[::-1])) for x in series]
    )
    origins = np.unique(points["origin"])
    # So many overlap that not all can be told apart.
    origins = origins[:: -(-len(origins) // (_MOST_ORIGINS // (1 + (len(series) > 1))))]
    for axes, (label, name) in zip(panels, series, strict=False):
        own = (points["label"] == label) & (points["name"] == name)
        span = points["time"][own].min() - 8 * axis.interval, points["time"][own].max()
        style.time_axis(axes, axis, np.array(span))
        for origin in origins:
            at = own & (points["origin"] == origin)
            x, q = (
                style.time_values(axis, points["time"][at]),
                dict(zip(HUB_QUANTILES, quantiles[:, at], strict=True)),
            )
            for low, high, alpha in (0.025, 0.975, 0.15), (0.25, 0.75, 0.35):
                shade: Any = {"color": style.BLUE, "alpha": alpha, "lw": 0 if len(x) > 1 else 5}
                axes.fill_between(
                    x, q[low], q[high], label=f"{100 * (high - low):.0f}% interval", **shade
                )
            axes.plot(x, q[0.5], color=style.BLUE, lw=1, label="median")
        if (final := result.final[label]) is not None and name in final.values:
            shown = (final.times >= span[0]) & (final.times <= span[1])
            style.draw_data(axes, axis, final.times[shown], final.values[name][shown], "final data")
            top = np.nanmax(final.values[name][shown], initial=0)
            low, high = axes.get_ylim()
            if 0 < 2.2 * top < high:
                axes.set_ylim(
                    max(low, min(0, np.nanmin(quantiles[0, own])) - 0.05 * top), 2.2 * top
                )
    return figure


def calibration(result: Backtest) -> Figure:
    rows = result.last_model() & np.isfinite(result.points["wis"])
    points, quantiles = result.points.take(rows), result.quantiles[:, rows]
    figure, (axes,) = style.panels(result.model.title, ["Share of the data below each quantile"])
    below = (np.sign(quantiles - points["observed"]) + 1) / 2
    axes.plot([0, 1], [0, 1], color=style.GREY, lw=1, label="perfect")
    for k, horizon in enumerate(np.unique(points["horizon"])[:7]):
        shares = below[:, points["horizon"] == horizon].mean(axis=1)
        axes.plot(HUB_QUANTILES, shares, label=f"horizon {horizon}", **style.line_style(k))
    axes.set(xlabel="quantile of the forecast", ylabel="share of the data")
    return figure


def skill(result: Backtest) -> Figure:
    means = means_by(result.points, ["origin"])
    figure, (axes,) = style.panels(result.model.title, ["WIS relative to the baseline"])
    for k, name in enumerate(result.relative_wis):
        own = means.take(means["model"] == name)
        x = style.time_axis(axes, result.model.axis, own["origin"])
        axes.plot(
            x, own["relative_wis"], marker=".", label=style.clean(name), **style.line_style(k)
        )
    axes.axhline(1, color=style.GREY, lw=1)
    axes.set(xlabel="origin", ylim=(0, None))
    return figure
