"""An ensemble solved chunk by chunk, on threads or on a cluster."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any, TypeVar

from epiplume.arrays import Array
from epiplume.engine import Simulator
from epiplume.ensemble.failures import Failures
from epiplume.ensemble.members import Members, Piece
from epiplume.ensemble.neighbours import by_likeness
from epiplume.model import Draws
from epiplume.parallel import map_on_workers
from epiplume.stats.moments import Moments
from epiplume.stats.quantile_filter import Filtered

_WORTH_SORTING = 400  # values of a member, with each state counted as twenty

T = TypeVar("T")
# From the solver's [quantity, time, member] to what is summarised. A piece names the members, so
# that anything random about it can be repeated.
Transform = Callable[[Array, Draws, Piece], Array]


@dataclass(frozen=True)
class Part:
    """What is kept of a chunk. `rows` is [quantity and time, member], or what stands for it."""

    block: int
    shape: tuple[int, ...]
    moments: Moments
    by_square_weight: Moments
    failures: Failures
    rows: Any
    weights: Array | None


@dataclass(frozen=True)
class Ensemble:
    simulator: Simulator
    members: Members
    transform: Transform | None
    any_order: bool = False  # whether the members of a part may be rearranged
    # If given, a part's rows are filtered in the same pass that gives their moments.
    near: Callable[[Array], Filtered] | None = None

    @property
    def rows(self) -> int:
        return len(self.simulator.keep) * len(self.simulator.times)

    @property
    def _sorting_pays(self) -> bool:
        """A transform's random numbers go by place, and fixed steps are the same for all."""
        work = self.rows + 20 * self.simulator.lowered.system.size
        return work >= _WORTH_SORTING and not self.transform and not self.simulator.settings.step

    def solve(self, piece: Piece) -> Part:
        draws = self.members.draws(piece)
        if self.any_order and self._sorting_pays:
            draws = by_likeness(draws)
        run = self.simulator.run(draws)
        failures, values = Failures.of(self.simulator, draws, run), run.values
        if failures.failed:
            values, draws = values.compress(run.ok, axis=2), draws.take(run.ok)
        if self.transform:
            values = self.transform(values, draws, piece)
        rows, weights = values.reshape(values.shape[0] * values.shape[1], len(draws)), draws.weights
        squared = Moments() if weights is None else Moments.of(rows, weights**2)
        filtered = self.near(rows) if self.near else None
        moments = Moments.of(rows, weights, filtered.sums if filtered else None)
        return Part(
            piece[0], values.shape[:2], moments, squared, failures, filtered or rows, weights
        )

    def map(
        self, reduce: Callable[[Iterator[Part]], T], start: int = 0, stop: int | None = None
    ) -> Iterator[T]:
        """`reduce` runs where the parts are solved. A cluster's tasks are whole blocks."""
        settings, pieces = self.simulator.settings, self.members.pieces(self.simulator.chunk)
        groups = groupby(pieces, key=lambda piece: piece[0] if settings.cluster else piece)
        tasks = islice((list(group) for _, group in groups), start, stop)
        return map_on_workers(lambda task: reduce(map(self.solve, task)), tasks, settings)
