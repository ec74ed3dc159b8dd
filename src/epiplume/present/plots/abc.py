"""Plots of ABC: the posterior, the generations, and the models' probabilities."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from epiplume.commands.abc import Abc, ModelChoice
from epiplume.present.plots import style


def generations(result: Abc) -> Figure:
    fields = ("tolerance", "acceptance", "effective_size")
    figure, panels = style.panels(result.model.title, [x.replace("_", " ") for x in fields])
    for axes, name in zip(panels, fields, strict=True):
        values = np.array([getattr(row, name) for row in result.rows])
        axes.plot([row.generation for row in result.rows], values, "o-", ms=3, color=style.BLUE)
        axes.set_xlabel("generation")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if name == "tolerance" and (np.isfinite(values) & (values > 0)).any():
            axes.set_yscale("log")
        else:
            axes.set_ylim(bottom=0)
    return figure


def probabilities(result: ModelChoice) -> Figure:
    table = result.table("probabilities")
    figure = style.new_figure("Model probability by generation", 6.5, 4.2)
    axes = figure.add_subplot(xlabel="generation, with its tolerance", ylabel="probability")
    for k, name in enumerate(result.probabilities):
        own = table.take(table["model"] == name)
        look = {**style.line_style(k), "marker": "osD^"[k % 4], "ms": 4, "clip_on": False}
        axes.plot(own["generation"], own["probability"], label=style.clean(name), **look)
    marks = np.unique(np.linspace(0, len(own) - 1, 7).round().astype(int))
    axes.set_xticks(marks, [f"{i}\n{own['tolerance'][i]:.3g}" if i else "0\nprior" for i in marks])
    axes.set_ylim(0, 1)
    return figure
