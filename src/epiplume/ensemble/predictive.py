"""A model's observed quantities: their curves, their predictive distribution, and the data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epiplume.arrays import Array
from epiplume.data.options import Reading, reading_in
from epiplume.ensemble.members import Piece
from epiplume.errors import InputError
from epiplume.expr.graph import ZERO, Node, symbol
from epiplume.messages import warn
from epiplume.model import Draws, Model, Stream, stream
from epiplume.model.distributions import Distribution, ObservationModel
from epiplume.model.draws import sd_column
from epiplume.model.families import FAMILIES
from epiplume.options import Names
from epiplume.options.choices import choose_variables

if TYPE_CHECKING:
    from epiplume.data.series import Series

PREDICTIVE = " (new observation)"


def expected(model: Model, name: str) -> Node:
    """The curve that an observed quantity scatters about: its mean, or for logs its median."""
    observation = model.observations[name]
    if observation.distribution is None:
        return observation.value or ZERO
    row = FAMILIES[observation.distribution.family].observed
    assert row is not None
    return row.curve(observation.distribution.arguments)


def curve_of(model: Model, name: str) -> Node:
    own = name in model.states or name in model.definitions or name in model.inputs
    return symbol(name) if own else expected(model, name)


class Predictive:
    """What a forecast reports: `curves`, and then a new observation of each that is observed."""

    def __init__(self, model: Model, variables: Names, example: Draws, seed: int) -> None:
        self.curves = choose_variables(model, variables, list(model.observations))
        self.keep = [curve_of(model, name) for name in self.curves]
        self._distributions: dict[str, Distribution] = {}
        for name in (x for x in self.curves if x in model.observations):
            # Least squares states no distribution, but the draws of such a fit carry its sd.
            fitted = Distribution(
                "normal", {"mean": expected(model, name), "sd": symbol(sd_column(name))}
            )
            if distribution := model.observations[name].distribution or (
                sd_column(name) in example.columns and fitted
            ):
                self._distributions[name] = distribution
                self.keep += distribution.arguments.values()
        self.names = [*self.curves, *(name + PREDICTIVE for name in self._distributions)]
        self._seed = seed
        self.transform = self._add_observations if self._distributions else None

    def _add_observations(self, values: Array, draws: Draws, piece: Piece) -> Array:
        rng = stream(self._seed, Stream.OBSERVATIONS, *piece[:2])
        rows = iter(values[len(self.curves) :])
        new = [
            ObservationModel(x.family, {key: next(rows) for key in x.arguments}).draw(rng)
            for x in self._distributions.values()
        ]
        return np.concatenate([values[: len(self.curves)], new])


def data_for(model: Model, data: Any, names: Sequence[str], reading: Reading) -> "Series | None":
    """The data to draw beside the variables `names`, if there are any."""
    wanted = list(model.observations) or list(names)
    if (data is None and not model.data) or not set(wanted) & set(names):
        return None
    from epiplume.data.observations import read_observations

    try:
        return read_observations(model, data, wanted, reading_in(reading), False)
    except InputError as error:
        if data is not None:
            raise
        warn(f"the model's data are left out: {error}")  # the forecast itself does not need them
        return None
