"""Taking one or several models down a schedule of tolerances, a checkpoint after every step.

Each model has its own particles and its own estimate of the evidence. A model's evidence at its
present tolerance bounds that at any smaller one, so a model whose bound is already negligible
waits, and goes on only if the others fall as low.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from epiplume.errors import ComputationError
from epiplume.inference.abc.population import Population, RunLimit, Sampler
from epiplume.inference.smc import anneal
from epiplume.messages import percent
from epiplume.parallel import announce

NEGLIGIBLE = 1e-4
MAX_STEPS = 300  # for one model
_SETTLED = 0.02  # with no tolerance given, stop when it falls by less than this share


class Row(NamedTuple):
    generation: int
    model: str
    tolerance: float
    runs: int
    acceptance: float
    effective_size: float
    log_evidence: float


@dataclass
class Progress:
    """All that a run needs to go on. `whole` is the last generation that every model finished."""

    current: list[Population | None]
    whole: list[Population | None]
    aim: float | None = math.inf  # the tolerance of the generation under way
    tolerances: list[float] = field(default_factory=list)  # of those finished
    evidence: list[list[float]] = field(default_factory=list)  # by generation and model
    rows: list[Row] = field(default_factory=list)


class UnreachableError(Exception):
    pass


@dataclass
class Schedule:
    samplers: Sequence[Sampler]
    names: Sequence[str]
    goals: Sequence[float]  # tolerances that must each be a generation; none for an open end
    generations: int | None
    limit: RunLimit
    save: Callable[[Progress], None]

    def run(self, progress: Progress) -> None:
        left = MAX_STEPS**2 if self.generations is None else self.generations + 1
        anneal(progress, self._next_aim, self._generation, left - len(progress.tolerances))

    def _generation(self, progress: Progress, aim: float) -> Progress:
        progress.aim = aim
        while (index := self._behind(progress, aim)) is not None:
            self._step(progress, index, aim)
            self.save(progress)
        evidence = [_evidence_at(x, aim) for x in progress.current]
        if max(evidence) == -math.inf:
            if not progress.tolerances:
                raise ComputationError("no draw from the priors gives a finite distance")
            raise UnreachableError(f"no run comes within {aim:.6g}")
        progress.tolerances.append(aim)
        progress.evidence.append(evidence)
        progress.whole, progress.aim = list(progress.current), None
        self.save(progress)
        return progress

    def _next_aim(self, progress: Progress) -> float | None:
        if progress.aim is not None:  # a generation that a stopped run had begun
            return progress.aim
        done = progress.tolerances
        goal = next((goal for goal in self.goals if goal < done[-1]), None)
        if goal is None:
            settled = len(done) > 8 and done[-1] > (1 - _SETTLED) * done[-2]
            if (
                self.goals
                or done[-1] == 0
                or (self.generations is None and (settled or len(done) > 40))
            ):
                return None
        hopeful = [x for x in progress.current if x and len(x.weights) and not x.stalled(goal or 0)]
        if not hopeful and goal is not None:
            raise UnreachableError(f"the best fit is further from the data than {goal:.6g}")
        leader = max(hopeful, key=lambda x: _evidence_at(x, done[-1]), default=None)
        return leader.next_tolerance(goal or 0.0, done[-1]) if leader else None

    def _behind(self, progress: Progress, aim: float) -> int | None:
        """The most promising of the models that have yet to reach `aim`."""
        best = max(_evidence_at(x, aim) for x in progress.current)
        bounds = {
            i: x.log_evidence if x else math.inf
            for i, x in enumerate(progress.current)
            if x is None or (x.tolerance > aim and x.log_evidence > best + math.log(NEGLIGIBLE))
        }
        return max(bounds, key=bounds.__getitem__, default=None)

    def _step(self, progress: Progress, index: int, aim: float) -> None:
        old = progress.current[index]
        if old and old.step >= MAX_STEPS:
            raise UnreachableError(
                f"the tolerance has all but stopped falling, at {old.tolerance:.6g}"
            )
        tolerance = old.next_tolerance(aim) if old else aim
        new = progress.current[index] = self.samplers[index].advance(old, tolerance, self.limit)
        acceptance, name = len(new.weights) / max(1, new.runs), self.names[index]
        generation, size = len(progress.tolerances), new.effective_size
        progress.rows.append(
            Row(generation, name, tolerance, new.runs, acceptance, size, new.log_evidence)
        )
        announce(
            f"generation {generation}{f', {name}' * (len(self.names) > 1)}: tolerance "
            f"{tolerance:.5g}, acceptance {percent(acceptance)}, effective size {size:.0f}"
        )


def _evidence_at(population: Population | None, tolerance: float) -> float:
    return (
        population.log_evidence if population and population.tolerance <= tolerance else -math.inf
    )
