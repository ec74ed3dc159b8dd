"""Plots of a particle filter: the filtered states, the effective size, and sampled paths."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epiplume.commands.pfilter import Filtered
from epiplume.inference.stochastic_fit import StochasticFit
from epiplume.present.plots import style
from epiplume.present.plots.forecast import draw_bands
from epiplume.present.plots.solve import worth_drawing


def _panels(result: Filtered) -> tuple[Figure, list[tuple[Axes, int]]]:
    model, series = result.model, result.problem.series
    names = sorted(worth_drawing(result, result.variables), key=lambda x: x not in series.values)
    figure, panels = style.panels(model.title, names, model)
    for axes, name in zip(panels, names, strict=False):
        if name in series.values:
            style.draw_data(axes, model.axis, series.times, series.values[name])
    return figure, [(a, result.variables.index(x)) for a, x in zip(panels, names, strict=False)]


def states(result: Filtered) -> Figure:
    figure, panels = _panels(result)
    for axes, row in panels:
        x = style.time_axis(axes, result.model.axis, result.times)
        draw_bands(axes, x, result.levels, result.summary[2:, row], ", given the data so far")
    return figure


def ess(result: Filtered) -> Figure:
    figure, (axes,) = style.panels(result.model.title, ["effective particles at each observation"])
    x = style.time_axis(axes, result.model.axis, result.times)
    axes.semilogy(x, result.effective_size, ".-", color=style.BLUE)
    axes.set_ylim(0.8, 1.3 * result.options["particles"])
    return figure


def paths(result: Filtered) -> Figure:
    (figure, panels), (times, values) = _panels(result), result.sampled_paths
    for axes, row in panels:
        x, some = style.time_axis(axes, result.model.axis, times), values[row, :, :500]
        lines = axes.plot(x, some, color=style.BLUE, lw=0.6, alpha=min(1, 3 / some.shape[1] ** 0.5))
        lines[0].set_label(f"{some.shape[1]:,} paths, given all the data")
    return figure


def climbs(result: StochasticFit) -> Figure:
    assert result.trace is not None
    figure, (axes,) = style.panels(result.model.title, ["iterated filtering from each start"])
    lines = axes.plot(range(1, len(result.trace) + 1), result.trace, color=style.BLUE, lw=0.8)
    lines[0].set_label("with random steps of the inputs")
    axes.axhline(top := result.log_likelihood, color=style.RED, label="at the estimate")
    low = np.clip(result.trace.min() - 0.5, top - 30, top - 3)
    axes.set(xlabel="pass", ylabel="log-likelihood", ylim=(low, top + max(1, (top - low) / 10)))
    return figure
