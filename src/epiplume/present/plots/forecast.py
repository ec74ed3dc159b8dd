"""Plots of a forecast: the fan chart, sample paths and box plots."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epiplume.arrays import Array
from epiplume.commands.forecast import Forecast
from epiplume.ensemble.predictive import PREDICTIVE
from epiplume.io.runs import fitted_until
from epiplume.present.plots import style
from epiplume.present.plots.solve import draw_ode, worth_drawing

_MOST_PATHS = 500


def _panels(result: Forecast) -> tuple[Figure, list[tuple[Axes, str]]]:
    names = worth_drawing(result, result.predictive.curves)
    names.sort(key=lambda name: name not in result.model.observations)
    figure, panels = style.panels(result.model.title, names, result.model)
    return figure, list(zip(panels, names, strict=False))


def _curve_times(result: Forecast) -> Array:
    """The forecast's times; or, if they are a chosen few, all the way up to the last."""
    axis = result.model.axis
    if "at" not in result.options or len(result.times) > 20 or result.times[-1] == axis.start:
        return result.times
    every = max(axis.interval, (result.times[-1] - axis.start) / 400)
    return replace(axis, end=float(result.times[-1]), every=every).times()


def _data(result: Forecast, axes: Axes, name: str) -> None:
    """Data that the draws have not seen are drawn hollow, since they test the forecast."""
    data, axis = result.data, result.model.axis
    if data is None or name not in data.values:
        return
    shown = (data.times >= axis.start) & (data.times <= result.times[-1])
    times, values = data.times[shown], data.values[name][shown]
    style.draw_data(axes, axis, times, values)
    seen = None if "filter_until" in result.options else fitted_until(result.options.get("draws"))
    if seen is not None and (later := times > seen).any():
        x, size = style.time_values(axis, times[later]), axes.lines[-1].get_markersize()
        hollow: Any = {"mfc": "white", "mec": "black", "mew": 0.7, "ms": size + 0.8, "zorder": 6}
        axes.plot(x, values[later], "o", label="data not fitted", **hollow)


def draw_bands(
    axes: Axes, x: Any, levels: Sequence[float], values: Array, suffix: str = ""
) -> None:
    """`values` is [level, time]. Levels pair up from the outside in."""
    pairs = len(levels) // 2
    for k in range(pairs):
        low, high = levels[k], levels[-1 - k]
        central = abs(low + high - 1) < 1e-9
        label = (
            f"{100 * (high - low):.4g}% interval" if central else f"quantiles {low:g} to {high:g}"
        )
        colour = style.tint(0.2 + 0.25 * k / max(1, pairs - 1))
        axes.fill_between(x, values[k], values[-1 - k], color=colour, lw=0, label=label + suffix)
    if len(levels) % 2:
        label = "median" if levels[pairs] == 0.5 else f"quantile {levels[pairs]:g}"
        axes.plot(x, values[pairs], color=style.BLUE, label=label)


def fan(result: Forecast) -> Figure:
    figure, panels = _panels(result)
    times, levels = _curve_times(result), result.quantiles
    if "quantiles" not in result.options and levels[0] < 0.2:
        levels = (levels[0], 0.25, 0.5, 0.75, levels[-1])
    same = times is result.times and levels == result.quantiles
    quantiles = (result.summary if same else result.summarise(times, levels)).quantiles
    suffix = " of the curve" if result.predictive.transform else ""
    for axes, name in panels:
        x = style.time_axis(axes, result.model.axis, times)
        if name + PREDICTIVE in result.variables and len(levels) > 1:
            low, *_, high = quantiles[:, result.variables.index(name + PREDICTIVE)]
            label = f"{100 * (levels[-1] - levels[0]):.4g}% interval of a new observation"
            axes.plot(x, low, color=style.RED, lw=1, ls="--", label=label, zorder=4)
            axes.plot(x, high, color=style.RED, lw=1, ls="--", zorder=4)
        draw_bands(axes, x, levels, quantiles[:, result.variables.index(name)], suffix)
        _data(result, axes, name)
        if (own := result.model.definitions.get(name)) and own.value and own.value.op == "Rt":
            axes.axhline(1, color="black", lw=0.8)
    if result.simulator.settings.random:
        draw_ode(result.model, panels, times)
    return figure


def paths(result: Forecast) -> Figure:
    figure, panels = _panels(result)
    times = _curve_times(result)
    draws = result.members.typical(min(result.path_count, _MOST_PATHS))
    names, values = result.solve_members(draws, times)
    mean = (result.summary if times is result.times else result.summarise(times, [0.5])).mean
    for axes, name in panels:
        x, row = style.time_axis(axes, result.model.axis, times), names.index(name)
        lines = axes.plot(
            x, values[row], color=style.BLUE, lw=0.6, alpha=min(1, 3 / len(draws) ** 0.5)
        )
        lines[0].set_label(f"{len(draws):,} sample paths")
        axes.plot(x, mean[row], color=style.RED, label=f"mean of {result.samples:,}")
        _data(result, axes, name)
    if result.simulator.settings.random:
        draw_ode(result.model, panels, times)
    return figure


def box(result: Forecast) -> Figure:
    figure, panels = _panels(result)
    axis, times = result.model.axis, result.times
    if len(times) > (12 if "at" in result.options else 5):
        times = times[np.linspace(0, len(times) - 1, 5).round().astype(int)[1:]]
    ends = (min(result.quantiles[0], 0.25), max(result.quantiles[-1], 0.75))
    quantiles = result.summarise(times, (ends[0], 0.25, 0.5, 0.75, ends[1])).quantiles
    for axes, name in panels:
        keys = "whislo", "q1", "med", "q3", "whishi", "label"
        rows = zip(*quantiles[:, result.variables.index(name)], map(axis.show, times), strict=True)
        boxes = [dict(zip(keys, row, strict=True)) for row in rows]
        axes.bxp(
            boxes,
            showfliers=False,
            patch_artist=True,
            boxprops={"facecolor": "#cce3f0", "edgecolor": style.BLUE},
            medianprops={"color": style.RED, "linewidth": 1.5},
        )
        axes.set_xlabel("date" if axis.origin else axis.unit or "time")
        axes.tick_params("x", labelrotation=30 if axis.origin or len(times) > 6 else 0)
    whiskers = f"{100 * ends[0]:.4g}% and {100 * ends[1]:.4g}% quantiles"
    figure.supxlabel(f"Boxes: median and quartiles. Whiskers: {whiskers}.", fontsize=9)
    return figure
