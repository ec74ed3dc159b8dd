"""Draws of the inputs: each alone, in pairs, along their chains, and what they predict."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epiplume.arrays import Array
from epiplume.commands.forecast import Forecast, forecast
from epiplume.commands.mcmc import Mcmc
from epiplume.ensemble.members import Members
from epiplume.inference.estimates import Estimates
from epiplume.messages import collecting
from epiplume.model import Design
from epiplume.present.plots import style
from epiplume.present.plots.forecast import fan
from epiplume.stats.quantiles import quantiles_of

_MOST_PAIRED = 6


def _edges(result: Estimates, name: str) -> Array:
    x = result.draws[name]
    low, high = quantiles_of(x[None], [0.001, 0.999], result.draws.weights)[:, 0]
    if (x % 1 == 0).all() and high - low < 60:
        return np.arange(low - 1.5, high + 2)
    margin = 0.1 * (high - low) or 1e-3 * abs(low) or 1
    least, most = (x.min(), x.max()) if high > low else (-np.inf, np.inf)
    return np.linspace(max(low - margin, least), min(high + margin, most), 31)


def _histogram(result: Estimates, axes: Axes, name: str, label: str) -> None:
    edges = _edges(result, name)
    heights = np.histogram(result.draws[name], edges, weights=result.draws.weights, density=True)[0]
    axes.stairs(heights, edges, fill=True, color=style.BLUE, alpha=0.55, label=label)
    axes.set_yticks([])
    axes.locator_params("x", nbins=4)


def marginals(result: Estimates) -> Figure:
    model, names = result.model, result.problem.free
    figure, panels = style.panels(model.title, names, model)
    best = getattr(result, "estimates", None)
    prior = None if best else Design(model, 2**16, "lhs", 0, names[: style.MAX_PANELS]).all()
    for axes, name in zip(panels, names, strict=False):
        _histogram(result, axes, name, "refits" if best else "posterior")
        axes.set_ylabel("density")
        if best:
            axes.axvline(best[name], color=style.RED, label="best fit")
        if prior:
            edges = _edges(result, name)
            heights = np.histogram(prior[name], edges)[0] / np.diff(edges) / len(prior)
            axes.stairs(heights, edges, color=style.RED, lw=1.5, baseline=None, label="prior")
    return figure


def pairs(result: Estimates) -> Figure:
    names, sample = result.problem.free[:_MOST_PAIRED], Members(result.draws).typical(1500)
    size = max(5, 1.7 * len(names))
    figure = style.new_figure(result.model.title, size, size)
    for (row, column), axes in np.ndenumerate(figure.subplots(len(names), len(names))):
        if column > row:
            axes.remove()
            continue
        if row == column:
            _histogram(result, axes, names[row], "")
        else:
            axes.plot(
                sample[names[column]], sample[names[row]], ".", ms=2, alpha=0.4, color=style.BLUE
            )
            axes.set_ylim(*_edges(result, names[row])[[0, -1]])
            axes.locator_params(nbins=3)
        axes.set_xlim(*_edges(result, names[column])[[0, -1]])
        bottom, left = row == len(names) - 1, column == 0 and row > 0
        axes.set(xlabel=names[column] * bottom, ylabel=names[row] * left)
        axes.tick_params(labelbottom=bottom, labelleft=left, labelsize=7)
    return figure


def _forecast(result: Estimates, names: list[str]) -> Forecast:
    problem, axis = result.problem, result.model.axis
    with collecting():  # what there is to say was said of the result itself
        predicted = forecast(
            result.model,
            draws=result.draws,
            variables=names[: style.MAX_PANELS + 1],
            until=max(problem.times.max(), axis.end or axis.start),
            level=0.95,
            seed=result.seed,
            allow_failures=True,
            solver=problem.settings.solver,
            step=problem.settings.step,
            data=problem.series,
        )
    assert isinstance(predicted, Forecast)
    return predicted


def predictive(result: Estimates) -> Figure:
    return fan(_forecast(result, [term.name for term in result.problem.terms]))


def bands(result: Mcmc) -> Figure:
    figure = fan(_forecast(result, result.curves()))
    axis, last = result.model.axis, result.problem.times.max()
    for axes in figure.axes if last < (axis.end or last) else ():
        end = style.time_values(axis, np.array([last]))[0]
        axes.axvline(end, color=style.GREY, lw=1, ls=":", label="end of the data")
    return figure


def traces(result: Mcmc) -> Figure:
    names = result.problem.free
    figure, panels = style.panels(result.model.title, names, result.model)
    for axes, name in zip(panels, names, strict=False):
        for k, chain in enumerate(result.draws[name].reshape(result.chains, -1)[:4]):
            axes.plot(chain, color=style.COLOURS[k], lw=0.7, label=f"chain {k}")
        axes.set_xlabel("draw")
    return figure
