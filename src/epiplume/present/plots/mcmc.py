"""Plots of MCMC: the posterior, and the traces of some chains."""

from matplotlib.figure import Figure

from epiplume.commands.mcmc import Mcmc
from epiplume.present.plots import style


def traces(result: Mcmc) -> Figure:
    names = result.problem.free
    figure, panels = style.panels(result.model.title, names, result.model)
    for axes, name in zip(panels, names, strict=False):
        for k, chain in enumerate(result.draws[name].reshape(result.chains, -1)[:4]):
            axes.plot(chain, color=style.COLOURS[k], lw=0.7, label=f"chain {k}")
        axes.set_xlabel("draw")
    style.legend(figure)
    return figure
