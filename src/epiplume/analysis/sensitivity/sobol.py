"""Sobol indices: first order after Saltelli et al. (2010), total after Jansen (1999)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from epiplume.arrays import Array
from epiplume.ensemble.failures import Failures
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.errors import ComputationError, InputError
from epiplume.expr import graph
from epiplume.lazy import special
from epiplume.model import USUAL, Design, Feature, Stream, require_support, stream
from epiplume.model.sampling import SAMPLERS, from_unit_cube
from epiplume.parallel import map_on_workers, report_progress

_INSTEAD = "Use --method prcc, which does not need that."


@dataclass(frozen=True)
class _Work:
    reader: OutcomeReader
    names: tuple[str, ...]
    centre: Array  # subtracted, so that a large mean costs no digits and adds no noise

    @np.errstate(all="ignore")
    def __call__(self, task: tuple[int, Array]) -> tuple[int, Array, Failures]:
        """Sums [sum, row] over a part of a block."""
        block, (a, b), k = task[0], np.split(task[1], 2), len(self.names)
        mixed = [np.where(np.arange(k)[:, None] == i, b, a) for i in range(k)]
        draws = from_unit_cube(self.reader.model, np.hstack([a, b, *mixed]), self.names)
        values, _, failures = self.reader.read(draws)
        y = values.reshape(len(values), k + 2, -1)
        ends, moved = y[:, :2] - self.centre[:, None, None], y[:, 2:] - y[:, :1]
        squares = np.einsum("rjm,rjm->r", ends, ends)
        of_ends = [np.full(len(y), a.shape[1]), ends.sum(axis=(1, 2)), squares]
        first = np.einsum("rm,rim->ir", ends[:, 1], moved)
        total = np.einsum("rim,rim->ir", moved, moved)
        return block, np.vstack([of_ends, first, total]), failures


@np.errstate(all="ignore")
def sobol(reader: OutcomeReader, design: Design, level: float) -> dict[str, Array]:
    """Columns of [row, input]. Intervals are by the jackknife over the design's blocks."""
    _check_independent(design)
    pilot = reader.read(Design(design.model, 64, "lhs", design.seed, design.names).all())[0]
    work = _Work(reader, design.names, np.nan_to_num(pilot.mean(axis=1)))
    sums = np.zeros((len(design.sizes), 3 + 2 * len(design.names), len(pilot)))
    failures = Failures()
    tasks = _tasks(design, max(16, reader.chunk // (len(design.names) + 2)))
    for block, part, found in map_on_workers(work, tasks, reader.simulator.settings):
        sums[block] += part
        failures.add(found)
        report_progress("solving", sums[:, 0, 0].sum(), design.size)
    try:
        failures.report(reader.simulator, design.block(0), tolerated=0)
    except ComputationError as error:
        raise ComputationError(f"{error} Sobol indices need every run. {_INSTEAD}") from None
    total, count = sums.sum(axis=0), len(sums)
    estimates = _indices(total, work.centre)
    without_one = np.array([_indices(total - part, work.centre) for part in sums])
    reach = (
        special.stdtrit(count - 1, (1 + level) / 2) * without_one.std(axis=0) * np.sqrt(count - 1)
    )
    columns = dict(zip(("first", "total"), estimates, strict=True))
    for name, value, half in zip(("first", "total"), estimates, reach, strict=True):
        columns |= {f"{name}_lower": value - half, f"{name}_upper": value + half}
    return columns


def _tasks(design: Design, size: int) -> Iterator[tuple[int, Array]]:
    for block, count in enumerate(design.sizes):
        points = SAMPLERS[design.sampler](
            stream(design.seed, Stream.SOBOL, block), 2 * len(design.names), count
        )
        yield from ((block, points[:, i : i + size]) for i in range(0, count, size))


def _indices(sums: Array, centre: Array) -> Array:
    n, (products, squares) = sums[0], np.split(sums[3:], 2)
    variance = sums[2] / (2 * n) - (sums[1] / (2 * n)) ** 2
    variance = np.where(variance > (1e-12 * centre) ** 2, variance, np.nan)
    return np.array([(products / n / variance).T, (squares / (2 * n) / variance).T])


def _check_independent(design: Design) -> None:
    model, hint = design.model, f"Sobol indices need independent inputs. {_INSTEAD}"
    require_support(model, "--method sobol", USUAL - {Feature.CONSTRAINTS, Feature.WALKS}, _INSTEAD)
    varied = set(design.names)
    for name, item in model.inputs.items():
        used = set(graph.names(*item.sources))
        if used & varied and name in design.names:
            raise item.line.error(f"the distribution of `{name}` depends on another input", hint)
        if used & varied and not item.prior:
            varied.add(name)
    if design.size < 16:
        raise InputError("Sobol indices need --samples 16 at the very least")
