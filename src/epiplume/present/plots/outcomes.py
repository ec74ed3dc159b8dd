"""Scenarios side by side: their outcomes, and their curves."""

import numpy as np
from matplotlib.figure import Figure

from epiplume.commands.outcomes import Outcomes, is_probability
from epiplume.model import BASELINE
from epiplume.present.plots import style


def intervals(result: Outcomes) -> Figure:
    model, table = result.model, result.summary
    names = [name for scenario, name in result.values if scenario == BASELINE]
    figure, panels = style.panels(model.title, names, model)
    levels = [key for key in table.columns if key.startswith("q")]
    band = f"median and {100 * (float(levels[-1][1:]) - float(levels[0][1:])):.4g}% interval"
    for axes, name in zip(panels, names, strict=False):
        own, places = table.take(table["outcome"] == name), np.arange(len(result.scenarios))
        if is_probability(model, name):
            errors = 2 * np.nan_to_num(own["se"])
            axes.barh(
                places, own["mean"], 0.5, xerr=errors, color=style.COLOURS[5], label="probability"
            )
            axes.set_xlim(0, 1)
        else:
            middle = own[levels[len(levels) // 2]]
            reach = middle - own[levels[0]], own[levels[-1]] - middle
            axes.errorbar(
                middle, places, xerr=reach, fmt="o", capsize=3, color=style.BLUE, label=band
            )
            axes.locator_params("x", nbins=4)
        axes.set_yticks(places, result.scenarios)
        axes.set_ylim(len(places) - 0.5, -0.5)
    return figure


def curves(result: Outcomes) -> Figure:
    model = result.model
    figure, panels = style.panels(model.title, model.states, model)
    times = np.linspace(model.axis.start, model.axis.stop, 201)
    for k, scenario in enumerate(result.scenarios):
        bands = result.bands(scenario, times, model.states[: len(panels)])
        look = style.line_style(k)
        for axes, (low, middle, high) in zip(panels, bands.swapaxes(0, 1), strict=True):
            x = style.time_axis(axes, model.axis, times)
            axes.fill_between(x, low, high, color=look["color"], alpha=0.15, lw=0)
            axes.plot(
                x, middle, label=f"{scenario}: median, 90% interval" if not k else scenario, **look
            )
    return figure
