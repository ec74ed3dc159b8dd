"""How the cost of a gradient grows with the number of pooled regions, each with 30 weekly steps."""

import numpy as np

import epiplume as ep
from epiplume.commands.base import Request
from epiplume.inference.posterior.density import Density

from harness import best, remark

POINTS = 256


def cost(regions):
    model = ep.load("regions", set=f"index region = 1..{regions}")
    data = {"t": 7 * np.arange(1, 31), **{name: np.arange(50, 80) for name in model.observations}}
    problem = Request(ep.mcmc.declaration, model, {"data": data}).problem()
    density = Density(problem, 1.0, ep.Draws({}))
    points = density.priors.unbounded(model.nominal).repeat(POINTS, axis=1)
    with density.context() as context:
        seconds = best(lambda: density.program(points, context), 15)[0]
    return seconds / POINTS, density.program.memory().nbytes


if __name__ == "__main__":
    (few, small), (many, large) = cost(5), cost(50)
    verdict = "met" if max(many / few, large / small) <= 10 else "MISSED"
    remark(
        f"a gradient for 5 and 50 regions: {few * 1e6:.0f} and {many * 1e6:.0f} µs "
        f"({many / few:.1f}×), "
        f"{small / 1e6:.2f} and {large / 1e6:.2f} MB ({large / small:.1f}×); at most 10×, {verdict}"
    )
