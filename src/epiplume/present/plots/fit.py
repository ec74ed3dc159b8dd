"""A fit with its data, its residuals and its profiles."""

import numpy as np
from matplotlib.figure import Figure

from epiplume.commands.fit import Fit
from epiplume.present.plots import style
from epiplume.present.plots.residuals import residuals as of_checks


def curves(result: Fit) -> Figure:
    model, problem = result.model, result.residual_model.problem
    names = [term.name for term in problem.terms]
    times, fitted = result.curves()
    figure, panels = style.panels(model.title, names, model)
    for axes, term, curve in zip(panels, problem.terms, fitted, strict=False):
        axes.plot(
            style.time_axis(axes, model.axis, times), curve, color=style.BLUE, label="best fit"
        )
        style.draw_data(axes, model.axis, problem.times[term.span], problem.y[term.span])
    style.legend(figure)
    return figure


def profile(result: Fit) -> Figure:
    title = f"{result.model.title}: profile likelihood"
    figure, panels = style.panels(title, list(result.estimates), result.model)
    level = f"{100 * result.options['level']:.4g}%"
    for axes, name, own in zip(panels, result.estimates, result.profiles, strict=False):
        axes.plot(own.values, own.deviance, ".-", color=style.BLUE)
        axes.axhline(own.threshold, color=style.RED, ls="--", lw=1, label=f"{level} threshold")
        ends = np.clip([own.lower, own.upper], own.values[0], own.values[-1])
        axes.axvspan(*ends, color=style.BLUE, alpha=0.12, lw=0, label=f"{level} interval")
        axes.set(xlabel=name, ylabel="deviance", ylim=(-0.2, 1.8 * own.threshold))
        axes.locator_params("x", nbins=4)
    style.legend(figure)
    return figure


def residuals(result: Fit) -> Figure:
    return of_checks(result.checks)
