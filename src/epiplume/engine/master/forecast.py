"""The distribution of some variables at each time, at the nominal inputs."""

from collections.abc import Iterator, Sequence

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.master.chain import Chain
from epiplume.engine.master.course import MAX_WORK, Course
from epiplume.errors import ComputationError, InputError
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import symbol
from epiplume.model import Draws, Model
from epiplume.parallel import report_progress

_INSTEAD = "Use --solver gillespie or tau-leap, which have no such limit."


def solve_master(model: Model, names: Sequence[str], times: Array) -> Iterator[tuple[Array, Array]]:
    """At each time, the chance of each state, and [variable, state]. What is cut off is lost."""
    chain = Chain(
        model, outputs := [symbol(x) for x in names], float(times[-1]), Draws({}), _INSTEAD
    )
    if chain.windows:
        raise InputError("`incidence` depends on the path, which the master equation does not have")
    chain.explore(first := chain.examples["initial counts"])
    course = Course(chain, times, [], chain.places(first), {})
    course.check_work(MAX_WORK)
    formulas, wanted = Formulas(chain.in_counts(outputs)), set(times.tolist())
    for stage, p, _ in course.run(chain.examples):
        report_progress("solving", stage.time - chain.start, chain.end - chain.start)
        if np.isnan(p).any():
            raise ComputationError("a rate is negative or no number in a state that can be reached")
        if stage.time in wanted:
            states = chain.states[:, stage.places]
            yield p[:, 0], chain.at(formulas, stage.time, states, chain.examples)[..., 0]
