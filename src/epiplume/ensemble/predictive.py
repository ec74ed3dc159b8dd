"""A model's observed quantities: their curves, their predictive distribution, and the data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import Simulator
from epiplume.ensemble.members import Members, Piece
from epiplume.ensemble.summary import Summary, summarise
from epiplume.expr.graph import ZERO, Node, symbol
from epiplume.model import Draws, Model, Stream, stream
from epiplume.model.distributions import Distribution, ObservationModel
from epiplume.model.draws import sd_column
from epiplume.model.families import FAMILIES
from epiplume.options import Names
from epiplume.options.choices import choose_variables
from epiplume.stats.quantiles import describe
from epiplume.stats.resampling import systematic

if TYPE_CHECKING:
    pass

_FEW = 1000  # given draws, below which each is observed many times
_REPEATED = 4096, 65536  # the least and the most observations at each time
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

    def _observe(self, values: Array, rng: np.random.Generator) -> list[Array]:
        rows = iter(values[len(self.curves) :])
        stated = self._distributions.values()
        return [
            ObservationModel(x.family, {key: next(rows) for key in x.arguments}).draw(rng)
            for x in stated
        ]

    def _add_observations(self, values: Array, draws: Draws, piece: Piece) -> Array:
        new = self._observe(values, stream(self._seed, Stream.OBSERVATIONS, *piece[:2]))
        return np.concatenate([values[: len(self.curves)], new])

    def summarise(self, simulator: Simulator, members: Members, levels: Sequence[float]) -> Summary:
        """The band of a new observation must not depend on there being many draws."""
        summary = summarise(simulator, members, levels, self.transform)
        few = members.size < _FEW and (members.design is None or members.alike)
        if not (few and self._distributions and summary.failures.failed.total() < members.size):
            return summary
        draws = members.all()
        run = simulator.run(draws)
        total = np.clip(2**22 // (len(simulator.times) * len(self._distributions)), *_REPEATED)
        weights = run.ok * (1.0 if draws.weights is None else draws.weights)
        chosen, first = systematic(weights, int(total)), len(self.curves)
        rng = stream(self._seed, Stream.REPEATED_OBSERVATIONS)
        for j in range(len(simulator.times)):
            new = np.array(self._observe(run.values[:, j, chosen], rng))
            found = np.where(
                np.isnan(new).any(axis=1), np.nan, describe(np.nan_to_num(new), levels)
            )
            summary.mean[first:, j], summary.sd[first:, j] = found[:2]
            summary.quantiles[:, first:, j] = found[2:]
        return summary
