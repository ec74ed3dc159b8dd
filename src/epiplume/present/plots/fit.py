"""A fit with its data, its residuals and its profiles."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.figure import Figure

from epiplume.commands.fit import Fit
from epiplume.engine.simulate import Simulator
from epiplume.ensemble.predictive import expected
from epiplume.model.draws import Draws
from epiplume.present.plots import style
from epiplume.present.plots.residuals import draw_checks


def kinds(result: Fit) -> Mapping[str, Callable[[Fit], Figure]]:
    found: dict[str, Callable[[Fit], Figure]] = {"profile": _profiles} if result._profiles else {}
    found["curves"] = _curves
    if result.checks._series:
        found["residuals"] = lambda fit: draw_checks(fit.checks)
    return found


def _curves(result: Fit) -> Figure:
    model, problem = result.model, result._residual_model.problem
    names = [term.name for term in problem.terms]
    first = problem.times.min() if problem.simulator.lagging else model.axis.start
    times = np.linspace(first, problem.times.max(), 400)
    simulator = Simulator(model, times, [expected(model, x) for x in names], problem.settings)
    curves = simulator.run(Draws(result.estimates)).values[..., 0]
    figure, panels = style.panels(model.title, names, model)
    for axes, term, curve in zip(panels, problem.terms, curves, strict=False):
        axes.plot(
            style.time_axis(axes, model.axis, times), curve, color=style.BLUE, label="best fit"
        )
        style.draw_data(axes, model.axis, problem.times[term.span], problem.y[term.span])
    style.legend(figure)
    return figure


def _profiles(result: Fit) -> Figure:
    title = f"{result.model.title}: profile likelihood"
    figure, panels = style.panels(title, list(result.estimates), result.model)
    level = f"{100 * result.options['level']:.4g}%"
    for axes, name, profile in zip(panels, result.estimates, result._profiles, strict=False):
        axes.plot(profile.values, profile.deviance, ".-", color=style.BLUE)
        axes.axhline(profile.threshold, color=style.RED, ls="--", lw=1, label=f"{level} threshold")
        ends = np.clip([profile.lower, profile.upper], profile.values[0], profile.values[-1])
        axes.axvspan(*ends, color=style.BLUE, alpha=0.12, lw=0, label=f"{level} interval")
        axes.set(xlabel=name, ylabel="deviance", ylim=(-0.2, 1.8 * profile.threshold))
        axes.locator_params("x", nbins=4)
    style.legend(figure)
    return figure
