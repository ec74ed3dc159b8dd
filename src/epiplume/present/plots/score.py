"""The forecast's intervals at the times scored, with what was observed."""

from matplotlib.figure import Figure

from epiplume.commands.score import Score
from epiplume.present.plots import style


def intervals(result: Score) -> Figure:
    points, axis = result.points, result.model.axis
    names = list(dict.fromkeys(points["variable"]))
    figure, panels = style.panels(result.model.title, names, result.model)
    label = f"median and {100 * result.options['level']:.4g}% interval"
    for axes, name in zip(panels, names, strict=False):
        own = points.take(points["variable"] == name)
        x, inside = style.time_axis(axes, axis, own["time"]), own["covered"] > 0
        reach = own["median"] - own["lower"], own["upper"] - own["median"]
        axes.errorbar(x, own["median"], reach, fmt="_", color=style.BLUE, capsize=3, label=label)
        axes.plot(x[inside], own["observed"][inside], "o", color="black", ms=4, label="covered")
        axes.plot(x[~inside], own["observed"][~inside], "x", color=style.RED, label="missed")
        axes.margins(x=0.1)
    return figure
