"""One accurate run at the nominal values, to set beside other results."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import Numerics, Simulator, choose_settings
from epiplume.engine.simulate import Trajectories
from epiplume.model import Draws, Model


def nominal_run(
    model: Model, times: Array, names: Sequence[str], **options: Unpack[Numerics]
) -> Trajectories:
    return Simulator(model, times, names, choose_settings(model, options, 1e-9)).run(Draws({}))


def nominal_paths(model: Model, times: Array, names: Sequence[str]) -> Array:
    """[variable, time], with NaN from where the run fails."""
    run = nominal_run(model, times, names)
    paths, before = run.values[..., 0], times < run.reached[0] - 1e-3 * np.ptp(times)
    if not run.ok[0] and before.any():
        paths[:, before] = nominal_run(model, times[before], names).values[..., 0]
    return paths
