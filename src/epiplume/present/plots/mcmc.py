"""Plots of MCMC: the posterior, and the traces of some chains."""

from collections.abc import Callable, Mapping

from matplotlib.figure import Figure

from epiplume.commands.mcmc import Mcmc
from epiplume.present.plots import estimates, style


def kinds(result: Mcmc) -> Mapping[str, Callable[[Mcmc], Figure]]:
    return {**estimates.kinds(result), "traces": _traces}


def _traces(result: Mcmc) -> Figure:
    names = result._problem.free
    figure, panels = style.panels(result.model.title, names, result.model)
    for axes, name in zip(panels, names, strict=False):
        for k, chain in enumerate(result.draws[name].reshape(result._chains, -1)[:4]):
            axes.plot(chain, color=style.COLOURS[k], lw=0.7, label=f"chain {k}")
        axes.set_xlabel("draw")
    style.legend(figure)
    return figure
