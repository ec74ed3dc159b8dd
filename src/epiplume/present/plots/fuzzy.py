"""A fuzzy solution: nested bands, membership at a time, and the phase plane."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from epiplume.commands.fuzzy import Cuts
from epiplume.engine.simulate import Simulator
from epiplume.model.draws import Draws
from epiplume.present.plots import style


def kinds(result: Cuts) -> Mapping[str, Callable[[Cuts], Figure]]:
    timed = _timed(result)
    found: dict[str, Callable[[Cuts], Figure]] = {}
    if timed and len(result._reader.simulator.times) > 1:
        found["bands"] = _bands
    found["membership"] = _membership
    return {**found, "phase": _phase} if len(timed) > 1 else found


def _timed(result: Cuts) -> list[str]:
    return list(dict.fromkeys(result._labels["variable"][np.isfinite(result._labels["time"])]))


def _ends(result: Cuts, rows: Any) -> Any:
    """[end, alpha, row], without those that have burst."""
    ends = np.array([result._columns[end][:, rows] for end in ("lower", "upper")])
    return np.where(abs(ends) < 1e3 * (abs(ends[:, -1]).max() + 1), ends, np.nan)


def _bands(result: Cuts) -> Figure:
    names = _timed(result)
    figure, panels = style.panels(result.model.title, names, result.model)
    for axes, name in zip(panels, names, strict=False):
        rows = result._labels["variable"] == name
        x = style.time_axis(axes, result.model.axis, result._labels["time"][rows])
        for alpha, lower, upper in zip(result.alphas, *_ends(result, rows), strict=True):
            axes.fill_between(
                x,
                lower,
                upper,
                color=style.tint(0.15 + 0.85 * alpha),
                lw=1.2 * alpha,
                label=f"α = {alpha:g}",
            )
    style.legend(figure)
    return figure


def _membership(result: Cuts) -> Figure:
    labels, model = result._labels, result.model
    last = {name: row for row, name in enumerate(labels["variable"])}
    title = f"{model.title}, at {model.axis.show(result._reader.simulator.times[-1])}"
    figure, panels = style.panels(title, list(last), model)
    for axes, row in zip(panels, last.values(), strict=False):
        lower, upper = _ends(result, [row])[..., 0]
        axes.plot(
            [*lower, *upper[::-1]],
            [*result.alphas, *result.alphas[::-1]],
            "o-",
            ms=3,
            color=style.BLUE,
        )
        axes.axvline(result._centroids()[row], color=style.RED, ls="--", lw=1, label="centroid")
        axes.set(ylabel="membership", ylim=(0, 1.05))
        axes.locator_params("x", nbins=4)
    style.legend(figure)
    return figure


def _phase(result: Cuts) -> Figure:
    """Where the runs of each cut are at a few times: its true shape, not the box around it."""
    model, names, full = result.model, _timed(result)[:2], result._reader.simulator
    times = full.times[np.unique(np.linspace(0, len(full.times) - 1, 5).round().astype(int))]
    simulator = Simulator(model, times, names, full.settings)
    figure = style.new_figure(model.title, 6, 5.2)
    axes = figure.add_subplot(
        xlabel=style.labelled(model, names[0]), ylabel=style.labelled(model, names[1])
    )
    unit = np.clip(np.random.default_rng(0).uniform(-0.1, 1.1, (len(model.fuzzy), 3000)), 0, 1)
    for alpha, (low, high) in zip(result.alphas, result._boxes, strict=True):
        points = low[:, None] + unit * (high - low)[:, None]
        x, y = simulator.run(Draws(dict(zip(model.fuzzy, points, strict=True)))).values
        colour, label = style.tint(0.15 + 0.85 * alpha), f"α = {alpha:g}"
        axes.plot(x.ravel(), y.ravel(), "o", color=colour, mew=0, label=label, rasterized=True)
    for t, across, up in zip(times, x.mean(axis=1), y.mean(axis=1), strict=True):
        axes.annotate(model.axis.phrase(t), (across, up), (5, 5), textcoords="offset points")
    style.legend(figure)
    return figure
