"""The fan chart of an exact forecast."""

from matplotlib.figure import Figure

from epiplume.ensemble.bands import Bands
from epiplume.present.plots import style
from epiplume.present.plots.forecast import draw_bands
from epiplume.present.plots.solve import draw_ode


def fan(result: Bands) -> Figure:
    figure, panels = style.panels(result.model.title, result.variables, result.model)
    for axes, values in zip(panels, result.summary.quantiles.swapaxes(0, 1), strict=False):
        x = style.time_axis(axes, result.model.axis, result.times)
        draw_bands(axes, x, result.quantiles, values)
    draw_ode(result.model, list(zip(panels, result.variables, strict=False)), result.times)
    return figure
