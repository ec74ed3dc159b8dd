"""The Gaussian at the mode, corrected by Pareto-smoothed importance sampling where that can be."""

import math

import numpy as np

from epiplume.arrays import effective_size
from epiplume.errors import ComputationError
from epiplume.inference.mcmc.evidence import gaussian_log_density
from epiplume.inference.mcmc.sample import Sample
from epiplume.inference.posterior.approximation import find_modes
from epiplume.inference.problem import Problem
from epiplume.messages import note, warn
from epiplume.model import Stream, stream
from epiplume.stats.pareto import smoothed_weights
from epiplume.stats.resampling import systematic

_TRUSTED = 0.7


def sample_by_laplace(problem: Problem, count: int, seed: int) -> Sample:
    rng = stream(seed, Stream.NUTS, 0)
    mode, *others = find_modes(problem, rng)
    z = rng.standard_normal((mode.density.size, count))
    points = mode.centre + mode.axes.times(z)
    logs = mode.density(points).value - gaussian_log_density(z, mode.axes)
    if not np.isfinite(logs).any():
        raise ComputationError("the data are impossible in every draw of the Gaussian. Use NUTS.")
    weights, k = smoothed_weights(logs)
    size, hint = effective_size(weights), "Do not rely on these draws: leave out --method laplace."
    if others:
        warn(f"the posterior has several modes, and the Gaussian covers one. {hint}")
    if k < _TRUSTED:
        note(f"Pareto k is {k:.2f}, below {_TRUSTED}, so importance weights correct the Gaussian")
        evidence = logs.max() + math.log(weights.mean()), math.sqrt(max(0, 1 / size - 1 / count))
    else:
        warn(f"Pareto k is {k:.2f}, above {_TRUSTED}: the posterior is far from Gaussian. {hint}")
        weights, evidence = np.isfinite(logs) * 1.0, (math.nan, math.nan)
    values = mode.density.values(points[:, rng.permutation(systematic(weights, count))])
    diagnostics = {"ess_bulk": np.full(len(values), size)}
    return Sample(values[:, None], diagnostics, k < _TRUSTED and not others, *evidence, pareto_k=k)
