"""A fuzzy solution: nested bands, membership at a time, and the phase plane."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from epiplume.commands.fuzzy import Cuts
from epiplume.present.plots import style


def _ends(result: Cuts, rows: Any) -> Any:
    """[end, alpha, row], without those that have burst."""
    ends = np.array([result.columns[end][:, rows] for end in ("lower", "upper")])
    return np.where(abs(ends) < 1e3 * (abs(ends[:, -1]).max() + 1), ends, np.nan)


def bands(result: Cuts) -> Figure:
    names = result.timed
    figure, panels = style.panels(result.model.title, names, result.model)
    for axes, name in zip(panels, names, strict=False):
        rows = result.labels["variable"] == name
        x = style.time_axis(axes, result.model.axis, result.labels["time"][rows])
        for alpha, lower, upper in zip(result.alphas, *_ends(result, rows), strict=True):
            colour, label = style.tint(0.15 + 0.85 * alpha), f"α = {alpha:g}"
            axes.fill_between(x, lower, upper, color=colour, lw=1.2 * alpha, label=label)
    return figure


def membership(result: Cuts) -> Figure:
    labels, model = result.labels, result.model
    last = {name: row for row, name in enumerate(labels["variable"])}
    title = f"{model.title}, at {model.axis.show(result.times[-1])}"
    figure, panels = style.panels(title, list(last), model)
    for axes, row in zip(panels, last.values(), strict=False):
        lower, upper = _ends(result, [row])[..., 0]
        x, y = [*lower, *upper[::-1]], [*result.alphas, *result.alphas[::-1]]
        axes.plot(x, y, "o-", ms=3, color=style.BLUE)
        axes.axvline(result.centroids()[row], color=style.RED, ls="--", lw=1, label="centroid")
        axes.set(ylabel="membership", ylim=(0, 1.05))
        axes.locator_params("x", nbins=4)
    return figure


def phase(result: Cuts) -> Figure:
    """Where the runs of each cut are at a few times: its true shape, not the box around it."""
    model, names = result.model, result.timed[:2]
    times = result.times[np.unique(np.linspace(0, len(result.times) - 1, 5).round().astype(int))]
    figure = style.new_figure(model.title, 6, 5.2)
    axes = figure.add_subplot(
        xlabel=style.labelled(model, names[0]), ylabel=style.labelled(model, names[1])
    )
    for alpha, (x, y) in zip(result.alphas, result.clouds(times, names), strict=True):
        colour, label = style.tint(0.15 + 0.85 * alpha), f"α = {alpha:g}"
        axes.plot(x.ravel(), y.ravel(), "o", color=colour, mew=0, label=label, rasterized=True)
    for t, across, up in zip(times, x.mean(axis=1), y.mean(axis=1), strict=True):
        axes.annotate(model.axis.phrase(t), (across, up), (5, 5), textcoords="offset points")
    return figure
