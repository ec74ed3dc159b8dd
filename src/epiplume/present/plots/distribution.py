"""A distribution over time: densities, their evolution, the cloud, and normality."""

from functools import partial

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from epiplume.commands.distribution import LEVEL, DistributionOverTime
from epiplume.present.plots import style


def _curves(result: DistributionOverTime, column: str) -> Figure:
    figure, panels = style.panels(result.model.title, result.variables, result.model)
    table = result.table("density")
    for axes, name in zip(panels, result.variables, strict=False):
        peaks = []
        for k, t in enumerate(result.times[result.shown]):
            own = table.take((table["variable"] == name) & (table["time"] == t))
            axes.plot(
                own["value"], own[column], label=result.model.axis.phrase(t), **style.line_style(k)
            )
            peaks += [own[column].max()] * (len(own) > 1)
        axes.set(xlabel=name, ylabel=column)
        # One spike would flatten all the other curves.
        axes.set_ylim(0, 1.05 * min(max(peaks), 4 * np.quantile(peaks, 0.3)) if peaks else 1)
    return figure


def evolution(result: DistributionOverTime) -> Figure:
    model = result.model
    figure, panels = style.panels(model.title, result.variables, model)
    times = np.linspace(model.axis.start, result.times[-1], 160)
    paths = result.typical_paths(times, result.variables[: len(panels)])

    for axes, rows in zip(panels, paths, strict=True):
        finite = rows[np.isfinite(rows)]
        low, high = np.quantile(finite[::7], [0.001, 0.999]) if finite.size else (0, 1)
        edges = np.histogram_bin_edges([], 80, (low, high))
        shares = np.array([np.histogram(row, edges)[0] for row in rows]).T / rows.shape[1]
        x, norm = style.time_axis(axes, model.axis, times), PowerNorm(0.5, 0, 0.25)
        mesh = axes.pcolormesh(
            x, (edges[1:] + edges[:-1]) / 2, shares, cmap="Blues", norm=norm, rasterized=True
        )
        axes.grid(visible=False)
    figure.colorbar(mesh, ax=panels, label="share of members in a cell", extend="max", shrink=0.9)
    return figure


def normality(result: DistributionOverTime) -> Figure:
    figure, panels = style.panels(result.model.title, result.variables, result.model)
    for i, axes in enumerate(panels):
        x = style.time_axis(axes, result.model.axis, result.times)
        for k, (key, label) in enumerate(
            (("shapiro_p", "Shapiro–Wilk"), ("ks_p", "Kolmogorov–Smirnov"))
        ):
            axes.plot(
                x, np.maximum(result.columns[key][i], 1e-5), label=label, **style.line_style(k)
            )
        axes.axhline(LEVEL, color="black", lw=0.8, label=f"{LEVEL:.1%} level")
        axes.set(yscale="log", ylim=(8e-6, 1.3), ylabel="p-value")
    return figure


def cloud(result: DistributionOverTime) -> Figure:
    model, (across, up) = result.model, result.variables[:2]
    figure = style.new_figure(model.title, 6, 5.2)
    axes = figure.add_subplot(
        xlabel=style.labelled(model, across), ylabel=style.labelled(model, up)
    )
    for k, t in reversed(list(enumerate(result.times[result.shown]))):
        look = {"color": style.line_style(k)["color"], "mew": 0}
        axes.plot(*result.values[:2, k, :2000], "o", ms=2, alpha=0.4, rasterized=True, **look)
        axes.plot([], [], "o", label=model.axis.phrase(t), **look)
    return figure


density, cdf = partial(_curves, column="density"), partial(_curves, column="cdf")
