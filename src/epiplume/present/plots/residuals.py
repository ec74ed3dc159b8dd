"""Residuals: in order, their partial autocorrelation, and against the normal distribution."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from epiplume.inference.residual_checks import ResidualChecks
from epiplume.present.plots import style

_MOST = 6


def residuals(result: ResidualChecks) -> Figure:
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
    style.legend(figure)
    return figure
