"""Scenarios side by side: their outcomes, their curves, and their value for money."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epiplume.analysis.decisions.cost_effectiveness import CostEffectiveness
from epiplume.arrays import Array
from epiplume.commands.outcomes import Outcomes, is_probability
from epiplume.model import BASELINE
from epiplume.present.plots import style
from epiplume.stats.resampling import systematic

_DOTS = 500  # runs of each scenario on the plane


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


def plane(result: Outcomes) -> Figure:
    figure, axes, found = _economic(result, "Cost-effectiveness against the baseline")
    size = found.costs.shape[1]
    shown = systematic(np.ones(size) if found.weights is None else found.weights, _DOTS)
    costs, gains = (x[:, shown] - x[0, shown] for x in (found.costs, found.gains))
    y, x = (means - means[0] for means in found.means)
    axes.plot(x[found.frontier], y[found.frontier], color="black", lw=1, label="efficient frontier")
    for k, name in enumerate(found.scenarios):
        colour = style.line_style(k)["color"]
        axes.plot(gains[k], costs[k], ".", color=colour, ms=2.5, alpha=0.3, mew=0, zorder=1)
        axes.plot(x[k], y[k], "osD^v"[k % 5], color=colour, mec="black", label=name)
    axes.set_xlabel(style.clean(f"{found.effect} {'averted' if found.harm else 'gained'}"))
    axes.set_ylabel(style.clean(f"added {found.cost}", 40))
    return figure


def acceptability(result: Outcomes) -> Figure:
    figure, axes, found = _economic(result, "Chance of the highest net benefit")
    table, prices = found.decisions[0], _prices(axes, found)
    best = table["probability"][table["best"] == 1]
    axes.plot(prices, best, "o", color="black", mfc="none", ms=5, mew=0.7, label="best on average")
    for k, name in enumerate(found.scenarios):
        chances = table["probability"][table["scenario"] == name]
        axes.plot(prices, chances, marker=".", ms=3, label=name, **style.line_style(k))
    axes.set(ylim=(-0.03, 1.03), ylabel="probability")
    return figure


def evpi(result: Outcomes) -> Figure:
    figure, axes, found = _economic(result, "Expected value of perfect information")
    axes.plot(_prices(axes, found), found.decisions[1]["evpi"], ".-", ms=3, color=style.BLUE)
    axes.set_ylim(bottom=0)
    axes.set_ylabel(style.clean(f"in units of {found.cost}", 40))
    return figure


def _economic(result: Outcomes, heading: str) -> tuple[Figure, Axes, CostEffectiveness]:
    assert result.economics
    figure, (axes,) = style.panels(result.model.title, [heading])
    return figure, axes, result.economics


def _prices(axes: Axes, found: CostEffectiveness) -> Array:
    axes.set_xlabel(style.clean(f"willingness to pay: {found.unit}"))
    return found.willingness
