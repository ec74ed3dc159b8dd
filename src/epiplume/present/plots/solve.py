"""Plots of one run."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epiplume.arrays import Array
from epiplume.commands.solve import Solution
from epiplume.ensemble.nominal import nominal_paths
from epiplume.model import Model
from epiplume.present.plots import style
from epiplume.results import ModelResult


def worth_drawing(result: ModelResult, names: Sequence[str]) -> list[str]:
    """Without the definitions that never change, unless they were asked for."""
    model = result.model
    fixed = set(filter(model.is_constant, model.definitions))
    if len(names) > style.MAX_PANELS:  # then totals say more than the first few strata
        fixed |= {name for name in names if "[" in name}
    return [x for x in names if x not in fixed or "variables" in result.options] or list(names)


def lines(result: Solution) -> Figure:
    names = worth_drawing(result, result.variables)
    figure, panels = style.panels(result.model.title, names, result.model)
    for axes, name in zip(panels, names, strict=False):
        x = style.time_axis(axes, result.model.axis, result.times)
        axes.plot(x, result[name], color=style.BLUE, marker="o" if len(x) < 8 else None)
    if result.seed is not None:
        panels[0].lines[0].set_label("one random path")
        draw_ode(result.model, list(zip(panels, names, strict=False)), result.times)
    return figure


def draw_ode(model: Model, panels: Sequence[tuple[Axes, str]], times: Array) -> None:
    """The deterministic solution, to set beside random ones."""
    known = [(axes, x) for axes, x in panels if x in model.states or x in model.definitions]
    paths = nominal_paths(model, times, [name for _, name in known])
    for (axes, _), path in zip(known, paths, strict=True):
        x = style.time_values(model.axis, times)
        axes.plot(x, path, color="black", ls=":", label="ODE at the nominal values", zorder=6)
