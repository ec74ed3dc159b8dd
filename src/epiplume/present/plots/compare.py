"""Methods side by side: their values above, their errors below."""

import numpy as np
from matplotlib.figure import Figure

from epiplume.commands.compare import Comparison
from epiplume.present.plots import style

_MOST = 4  # variables


def lines(result: Comparison) -> Figure:
    axis, names = result.model.axis, result.variables[:_MOST]
    figure = style.new_figure(result.model.title, max(6, 0.6 + 2.7 * len(names)), 5.6)
    grid = figure.subplots(2, len(names), squeeze=False)
    marker = "." if len(result.times) < 12 else None
    for i, (name, (above, below)) in enumerate(zip(names, grid.T, strict=True)):
        above.set_title(style.labelled(result.model, name, 36))
        x, _ = (style.time_axis(axes, axis, result.times) for axes in (above, below))
        style.draw_data(above, axis, result.times, result.reference[i], "reference")
        for k, trial in enumerate(result.trials):
            values, look = trial.values[i, 1:], {**style.line_style(k), "marker": marker}
            above.plot(x, values, label=str(trial), **look)
            error = abs(values - result.reference[i])
            below.plot(x, np.where(error > 0, error, np.nan), **look)
        if any(np.isfinite(line.get_ydata()).any() for line in below.lines):
            below.set_yscale("log")
    grid[0, 0].set_ylabel("value")
    grid[1, 0].set_ylabel("absolute error")
    return figure
