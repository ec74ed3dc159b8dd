"""One accurate run at the nominal values, to set beside other results."""

from collections.abc import Sequence

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.settings import choose_settings
from epiplume.engine.simulate import Simulator
from epiplume.model.draws import Draws
from epiplume.model.model import Model


def nominal_paths(model: Model, times: Array, names: Sequence[str]) -> Array:
    """[variable, time] of an accurate run; NaN from where it fails."""
    settings = choose_settings(model, {}, rtol=1e-9)
    run = Simulator(model, times, names, settings).run(Draws({}))
    paths, before = run.values[..., 0], times < run.reached[0] - 1e-3 * np.ptp(times)
    if not run.ok[0] and before.any():
        paths[:, before] = (
            Simulator(model, times[before], names, settings).run(Draws({})).values[..., 0]
        )
    return paths
