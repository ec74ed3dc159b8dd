"""The objective over the choices, with the constraints and the best policy."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from epiplume.arrays import Array
from epiplume.commands.optimise import Optimum
from epiplume.present.plots import style

_BEST: dict[str, Any] = {"color": style.RED, "mec": "white", "ms": 14, "clip_on": False}
_BROKEN = "breaks a constraint"


def surface(result: Optimum) -> Figure:
    if len(result.levers) == 1:
        figure, (axes,) = style.panels(result.model.title, [""])
        _curve(axes, result, 0, np.unique([*result.found.scan, result.found.policy], axis=0))
        return figure
    figure = style.new_figure(result.model.title, 6.4, 4.8)
    axes, scan = figure.add_subplot(), result.found.scan
    x, y = (_along(axis, result, k, np.unique(scan[:, k])) for k, axis in _both(axes))
    figures = result.trials(scan)
    heights, *excesses = (
        np.ma.masked_invalid(z.reshape(len(x), len(y)).T)
        for z in (figures[:, 0], *result.goal.excesses(figures).T)
    )
    if heights.count():
        shades = axes.contourf(x, y, heights, 16, cmap="viridis")
        figure.colorbar(shades, label=_objective(result))
    for excess in (z for z in excesses if z.count() and z.max() > 0):
        broken = axes.contourf(x, y, excess, [0, excess.max()], colors="white", alpha=0.55)
        broken.set_hatch("//")
        if excess.min() < 0:
            axes.contour(x, y, excess, [0], colors="black", linewidths=1)
        axes.fill([], [], fc="white", ec="black", hatch="//", label=_BROKEN)
    best = (_along(axis, result, k, result.found.policy[[k]]) for k, axis in _both(axes))
    axes.plot(*best, "*", label="chosen", zorder=5, **_BEST)
    axes.grid(False)
    return figure


def slices(result: Optimum) -> Figure:
    """Along each choice, with the others at their best."""
    figure, panels = style.panels(result.model.title, [""] * len(result.levers))
    for k, (axes, policies) in enumerate(zip(panels, result.found.slices, strict=True)):
        _curve(axes, result, k, policies)
    return figure


def _both(axes: Axes) -> list[tuple[int, Axis]]:
    return [(0, axes.xaxis), (1, axes.yaxis)]


def _curve(axes: Axes, result: Optimum, k: int, policies: Array) -> None:
    x, figures = _along(axes.xaxis, result, k, policies[:, k]), result.trials(policies)
    met = result.goal.met(figures)
    if (~met & np.isfinite(figures[:, 0])).any():
        axes.plot(x, figures[:, 0], ":", color=style.GREY, label=_BROKEN)
    axes.plot(x, np.where(met, figures[:, 0], np.nan), ".-", ms=3, color=style.BLUE)
    best = _along(axes.xaxis, result, k, result.found.policy[[k]])
    axes.plot(best, [result.objective], "*", label="chosen", **_BEST)
    axes.set_ylabel(_objective(result))


def _objective(result: Optimum) -> str:
    return style.clean(str(result.goal.objective).removeprefix("the "), 36)


def _along(axis: Axis, result: Optimum, k: int, values: Array) -> Any:
    """Label an axis with a choice, and return where its values lie on it."""
    lever = result.levers[k]
    axis.set_label_text(style.labelled(result.model, lever.name, 40))
    if not lever.dated:
        return values
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return dates.date2num(style.time_values(result.model.axis, values))  # type: ignore[no-untyped-call]
