"""Likelihoods that `round` or `floor` turn into a staircase, which has no gradient to follow.

The search and the standard errors use the model without the rounding. The estimate is then the
best point near theirs under the model as it is written.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from epiplume.arrays import Array
from epiplume.expr import graph
from epiplume.expr.graph import Node
from epiplume.inference.multistart import Multistart
from epiplume.inference.objective import Objective
from epiplume.inference.optimisers import nelder_mead
from epiplume.inference.problem import Problem
from epiplume.inference.standard_errors import StandardErrors
from epiplume.messages import warn
from epiplume.model import Stream, stream
from epiplume.model import statements as st

S = TypeVar("S", bound=st.Statement)
_TRIED = 4096  # points about the smooth optimum
_MATTERS = 0.1  # of log-likelihood


def smoothed(problem: Problem) -> Problem:
    """The problem itself, if nothing that depends on a free input is rounded."""
    model = problem.model
    varying = {*problem.free, *model.states}
    for name, item in model.inputs.items():
        varying |= {name} if not item.prior and varying & set(graph.names(*item.sources)) else set()

    def rule(item: Node) -> Node:
        if item.op != "floor":
            return item
        (inner,) = model.in_states(item.args)
        used = set(graph.names(inner))
        counts = any(
            x.op in ("incidence", "cumulative") for x in graph.walk(model.resolve(item.args))
        )
        return item.args[0] - 0.5 if (counts or used & varying) and "t" not in used else item

    def change(part: Node) -> Node:
        return graph.rewrite([part], rule)[0]

    def each(items: Mapping[str, S]) -> dict[str, S]:
        return {name: item.mapped(change) for name, item in items.items()}

    parts: dict[str, Any] = {
        "inputs": {
            k: replace(x, value=x.value and change(x.value)) for k, x in model.inputs.items()
        },
        "meanings": {key: change(value) for key, value in model.meanings.items()},
        "flows": tuple(x.mapped(change) for x in model.flows),
        "events": tuple(x.mapped(change) for x in model.events),
        "equations": each(model.equations),
        "observations": each(model.observations),
    }
    same = all(value == getattr(model, key) for key, value in parts.items())
    return problem if same else problem.using(replace(model, **parts))


def best_step(search: Multistart, point: Array, errors: StandardErrors, seed: int) -> Array:
    """The best of many points near `point`, on the staircase of `search`."""
    space, rng = search.space, stream(seed, Stream.STAIRCASE)
    objective, y = (
        Objective(search.problem, space, 1e8 * space.constrained),
        search.problem.y[:, None],
    )
    sizes, directions = np.linalg.eigh(np.nan_to_num(errors.covariance))
    steps = directions * np.sqrt(np.maximum(sizes, 0)) @ rng.standard_normal((len(point), _TRIED))
    near = np.clip(
        point[:, None] + steps * 10 ** rng.uniform(-2, 0.7, _TRIED),
        space.low[:, None],
        space.high[:, None],
    )
    near[space.whole] = point[space.whole, None]
    near = np.hstack([point[:, None], near])
    best = near[:, np.argsort(objective.value(near, y))[:8]]
    starts = search.searches(best).take(np.arange(best.shape[1]))
    starts.low[space.whole] = starts.high[space.whole] = best[space.whole]
    found = nelder_mead(objective, starts, 1e-6)
    return found.points[:, found.values.argmin()]


def warn_of_steps(problem: Problem, smooth: Problem, point: Array, errors: StandardErrors) -> None:
    moves = np.diag(np.nan_to_num(errors.se, posinf=0))
    points = point[:, None] + np.hstack([moves * share for share in (-1, -0.5, 0, 0.5, 1)])
    with np.errstate(invalid="ignore"):
        gaps = abs(np.subtract(*(x.log_likelihood(x.solve(points)) for x in (problem, smooth))))
    if (gaps > _MATTERS).any():
        warn(
            "`round` or `floor` makes the likelihood a staircase. The errors and intervals are "
            "those of the model without that rounding; `mcmc` needs no such change."
        )


def without_errors(errors: StandardErrors) -> StandardErrors:
    warn(
        "`round` or `floor` makes the likelihood a staircase, so there are no standard errors, "
        "and a bootstrap or a profile is too narrow. Use `mcmc`."
    )
    return replace(errors, se=np.full_like(errors.se, np.nan), flags=["staircase"] * len(errors.se))
