"""The phase plane, and the eigenvalues."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epiplume.commands.stability import Stability
from epiplume.ensemble.nominal import nominal_paths
from epiplume.expr import graph
from epiplume.present.plots import style

_GRID = 80


def _mark(result: Stability, axes: Axes, across: str, up: str | None) -> None:
    for k, point in enumerate(result.equilibria):
        colour = style.COLOURS[(k + 1) % len(style.COLOURS)]
        face = colour if point.kind.startswith("stable") else "white"
        place = point.state[across], point.state[up] if up else 0
        label = f"{point.name}: {point.kind}"
        axes.plot(
            *place, "o", ms=8, mec=colour, mew=2, mfc=face, label=label, zorder=6, clip_on=False
        )


def phase(result: Stability) -> Figure:
    model, axis = result.model, result.model.axis
    if len(model.states) == 1:
        return _line(result)
    usual = [*[x for x in model.states if x not in result.infected][:1], *result.infected[-1:]]
    across, up = result.plane or (usual if len(usual) == 2 else model.states[:2])
    figure = style.new_figure(model.title, 6, 5.2)
    axes = figure.add_subplot(
        xlabel=style.labelled(model, across), ylabel=style.labelled(model, up)
    )
    times = np.linspace(axis.start, axis.end or axis.start + 100, 2000)
    path = nominal_paths(model, times, [across, up])
    axes.plot(*path, color=style.BLUE, label="solution", zorder=4)
    if any(point.kind.startswith("stable") for point in result.equilibria):
        later = nominal_paths(model, times[-1] + 50 * (times - times[0]), [across, up])
        axes.plot(*later, color=style.BLUE, ls=":", label="after the end", zorder=4)
    axes.plot(*path[:, 0], "s", color=style.BLUE, ms=5, label="start", zorder=5)
    _mark(result, axes, across, up)
    axes.margins(0.1)
    _flow(result, axes, across, up)
    return figure


def _flow(result: Stability, axes: Axes, across: str, up: str) -> None:
    """Streamlines and nullclines, if the two states decide their own rates."""
    field = result.field
    pair = [field.states.index(across), field.states.index(up)]
    rest = [i for i in range(len(field.states)) if i not in pair]
    used = set(graph.names(*(field.rates[i] for i in pair))) & {field.states[i] for i in rest}
    fixed = field.spaces[1]
    if used and (not len(fixed) or np.linalg.matrix_rank(fixed[:, rest]) < len(rest)):
        return
    limits = axes.get_xlim(), axes.get_ylim()
    data = axes.dataLim.min
    x, y = (
        np.linspace(max(a, 0) if low >= 0 else a, b, _GRID)
        for (a, b), low in zip(limits, data, strict=True)
    )
    points = field.start(count=_GRID**2)
    moves = np.array(np.meshgrid(x, y)).reshape(2, -1).T - points[:, pair]
    points[:, pair] += moves
    if used:  # the others follow from the conserved totals
        points[:, rest] -= moves @ (np.linalg.pinv(fixed[:, rest]) @ fixed[:, pair]).T
    u, v = np.ma.masked_invalid(field(points)[:, pair].T.reshape(2, _GRID, _GRID))
    axes.streamplot(x, y, u, v, color="#bbbbbb", linewidth=0.7, arrowsize=0.8, density=0.9)
    for rate, name, dashes in (u, across, "dashed"), (v, up, "dotted"):
        if rate.min() < 0 < rate.max():
            axes.contour(x, y, rate, [0], colors="black", linewidths=0.9, linestyles=dashes)
            axes.plot([], [], color="black", lw=0.9, ls=dashes, label=f"{name}' = 0")
    axes.set(xlim=limits[0], ylim=limits[1])
    axes.grid(visible=False)


def _line(result: Stability) -> Figure:
    field, (name,) = result.field, result.model.states
    known = [field.start()[0, 0], *(point.state[name] for point in result.equilibria)]
    margin = 0.2 * (np.ptp(known) or field.scale)
    points = field.start(count=300)
    points[:, 0] = np.linspace(min(known) - margin, max(known) + margin, 300)
    figure = style.new_figure(result.model.title, 6, 4)
    axes = figure.add_subplot(xlabel=style.labelled(result.model, name), ylabel=f"{name}'")
    axes.axhline(0, color="black", lw=0.8)
    axes.plot(points[:, 0], field(points)[:, 0], color=style.BLUE)
    _mark(result, axes, name, None)
    return figure


def eigenvalues(result: Stability) -> Figure:
    figure = style.new_figure(f"{result.model.title}: eigenvalues", 6, 4)
    axes = figure.add_subplot(xlabel="real part", ylabel="imaginary part")
    axes.axvline(0, color="black", lw=0.8)
    for k, point in enumerate(result.equilibria):
        colour, values = style.line_style(k + 1)["color"], point.eigenvalues
        axes.plot(values.real, values.imag, "ox^s"[k % 4], color=colour, label=point.name)
    return figure
