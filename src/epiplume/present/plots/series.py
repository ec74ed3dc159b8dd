"""Polynomial solutions beside the accurate one."""

import numpy as np
from matplotlib.figure import Figure

from epiplume.commands.series import Polynomials
from epiplume.ensemble.nominal import nominal_paths
from epiplume.present.plots import style


def lines(result: Polynomials) -> Figure:
    axis, names = result.model.axis, list(result.coefficients)
    times = np.linspace(axis.start, max(result.times[-1], result.valid_until), 300)
    figure, panels = style.panels(result.model.title, names, result.model)
    label = f"{result.options['method']}, order {result.options['order']}"
    for axes, name, exact in zip(
        panels, names, nominal_paths(result.model, times, names), strict=False
    ):
        x = style.time_axis(axes, axis, times)
        axes.plot(x, exact, color="black", label="accurate solution")
        style.hold_view(axes)
        axes.plot(x, result(times)[name], color=style.RED, ls="--", label=label)
        valid = style.time_values(axis, np.array([axis.start, result.valid_until]))
        axes.axvspan(*valid, color=style.BLUE, alpha=0.1, lw=0, label="within the tolerance")
    return figure
