"""Plots of one run."""

from collections.abc import Callable, Mapping, Sequence

from matplotlib.figure import Figure

from epiplume.analysis.result import ModelResult
from epiplume.analysis.solve import Solution
from epiplume.present.plots import style


def kinds(result: Solution) -> Mapping[str, Callable[[Solution], Figure]]:
    return {"lines": _lines}


def worth_drawing(result: ModelResult, names: Sequence[str]) -> list[str]:
    """Without the definitions that never change, unless they were asked for."""
    model = result.model
    fixed = set(filter(model.is_constant, model.definitions))
    return [x for x in names if x not in fixed or "variables" in result.options] or list(names)


def _lines(result: Solution) -> Figure:
    names = worth_drawing(result, result.variables)
    figure, panels = style.panels(result.model.title, names, result.model)
    for axes, name in zip(panels, names, strict=False):
        x = style.time_axis(axes, result.model.clock, result.times)
        axes.plot(x, result[name], color=style.BLUE, marker="o" if len(x) < 8 else None)
    return figure
