"""Plots of sensitivity: tornado, over time, scatter, and loadings."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epiplume.commands.sensitivity import ALL, Sensitivity
from epiplume.messages import percent
from epiplume.present.plots import style
from epiplume.results import Table

_MOST_BARS = 12
_MEASURES = {"prcc": "PRCC", "total": "total Sobol index", "sd": "standard deviation"}


def _measure(table: Table) -> str:
    return next(name for name in _MEASURES if name in table.columns)


def tornado(result: Sensitivity) -> Figure:
    table, model = result.latest(), result.model
    names = list(dict.fromkeys(table["variable"]))
    times = table["time"][np.isfinite(table["time"])]
    title = model.title + (f", at {model.axis.show(times[0])}" if len(times) else "")
    figure, panels = style.panels(title, names, model)
    for axes, name in zip(panels, names, strict=False):
        own = table.take(table["variable"] == name)
        own = own.take(np.argsort(np.nan_to_num(abs(own[_measure(own)])))[-_MOST_BARS:])
        _bars(axes, own)
        axes.set_yticks(range(len(own)), map(style.clean, own["parameter"]))
    return figure


def _bars(axes: Axes, own: Table) -> None:
    y = np.arange(len(own))
    if "prcc" in own.columns:
        rho, colours = own["prcc"], np.where(own["prcc"] > 0, style.BLUE, style.RED).tolist()
        axes.barh(y, rho, xerr=abs(np.array([own["lower"], own["upper"]]) - rho), color=colours)
        axes.axvline(0, color="black", lw=0.8)
        axes.set(xlim=(-1.02, 1.02), xlabel="PRCC")
    elif "total" in own.columns:
        for shift, key, colour in (0.2, "first", style.BLUE), (-0.2, "total", style.ORANGE):
            reach, label = own[f"{key}_upper"] - own[key], key.replace("first", "first order")
            axes.barh(y + shift, own[key], 0.4, xerr=reach, color=colour, label=label)
        axes.set(xlim=(0, 1.02), xlabel="share of the variance")
    else:
        low, _, high = (
            np.where(np.isfinite(x), x, np.nan) for k, x in own.columns.items() if k[0] == "q"
        )
        colours = np.where(own["parameter"] == ALL, style.GREY, style.COLOURS[5]).tolist()
        axes.barh(y, high - low, left=low, color=colours, label="interval")
        axes.plot(own["mean"], y, "|", color="black", ms=9, label="mean")
        axes.use_sticky_edges = False
        axes.locator_params("x", nbins=4)


def time(result: Sensitivity) -> Figure:
    table, model = result.main.take(np.isfinite(result.main["time"])), result.model
    names, key = list(dict.fromkeys(table["variable"])), _measure(table)
    figure, panels = style.panels(model.title, names, model)
    for axes, name in zip(panels, names, strict=False):
        own = table.take(table["variable"] == name)
        for k, parameter in enumerate(list(dict.fromkeys(own["parameter"]))[:_MOST_BARS]):
            line = own.take(own["parameter"] == parameter)
            x = style.time_axis(axes, model.axis, line["time"])
            axes.plot(x, line[key], label=style.clean(parameter), **style.line_style(k))
        axes.set_ylabel(_MEASURES[key])
    return figure


def scatter(result: Sensitivity) -> Figure:
    assert result.sample is not None
    (draws, outputs), inputs = result.sample, result.parameters[:8]
    names = list(outputs)[:5]
    figure = style.new_figure(result.model.title, max(6, 1.7 * len(inputs)), 1 + 1.6 * len(names))
    grid = figure.subplots(len(names), len(inputs), squeeze=False, sharex="col", sharey="row")
    for (i, j), axes in np.ndenumerate(grid):
        x, y = draws[inputs[j]][:1000], outputs[names[i]][:1000]
        axes.plot(x, y, ".", ms=2, alpha=0.4, color=style.BLUE)
        axes.set(xlabel=inputs[j], ylabel=names[i])
        axes.locator_params(nbins=3)
        axes.label_outer()
    return figure


def loadings(result: Sensitivity) -> Figure:
    names, table = result.parameters, result.main
    figure = style.new_figure(
        result.model.title, max(6, 2 + 0.6 * len(names)), 2 + 0.4 * len(names)
    )
    axes = figure.add_subplot(xlabel="component, with its share of the variance")
    image = axes.imshow(
        table["loading"].reshape(len(names), -1).T, cmap="RdBu", vmin=-1, vmax=1, aspect="auto"
    )
    shares = table["share"][:: len(names)]
    axes.set_xticks(range(len(names)), [f"{i}\n{percent(x)}" for i, x in enumerate(shares, 1)])
    axes.set_yticks(range(len(names)), names)
    axes.grid(visible=False)
    figure.colorbar(image, label="loading")
    return figure
