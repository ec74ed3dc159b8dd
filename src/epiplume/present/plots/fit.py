"""A fit with its data and its profiles, and the checks of residuals."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from epiplume.commands.fit import Fit
from epiplume.inference.residual_checks import ResidualChecks
from epiplume.lazy import special
from epiplume.present.plots import style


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
    return figure


_MOST = 6


def residuals(given: Fit | ResidualChecks) -> Figure:
    result = given.checks if isinstance(given, Fit) else given
    names = list(result.series)[:_MOST]
    figure = style.new_figure(f"Residuals: {result.verdict}", 8.5, 0.7 + 2 * len(names))
    for name, (order, lags, normal) in zip(
        names, figure.subplots(len(names), 3, squeeze=False), strict=True
    ):
        x = result.series[name]
        order.axhline(0, color="black", lw=0.8)
        order.plot(np.arange(1, len(x) + 1), x, "o-", ms=3, lw=0.7, color=style.BLUE)
        order.set(xlabel="observation", ylabel=style.clean(name))
        partial = [t.statistic for t in result.tests if (t.variable, t.test) == (name, "PACF")]
        limit = 1.96 / np.sqrt(len(x))
        lags.axhspan(-limit, limit, color=style.BLUE, alpha=0.15, lw=0, label="95% range of noise")
        lags.bar(np.arange(1, len(partial) + 1), partial, width=0.3, color=style.BLUE)
        lags.set(xlabel="lag", ylabel="partial autocorrelation", ylim=(-1, 1))
        for axes in order, lags:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        expected = special.ndtri((np.arange(len(x)) + 0.625) / (len(x) + 0.25))
        normal.plot(expected, x.mean() + x.std(ddof=1) * expected, color=style.GREY, lw=1)
        normal.plot(expected, np.sort(x), "o", ms=3, color=style.BLUE)
        normal.set(xlabel="normal quantile", ylabel="residual")
    return figure
