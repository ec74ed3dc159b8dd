"""The likelihood of a stochastic model from its master equation."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import choose_settings
from epiplume.engine.master.chain import SUPPORTED, Chain, Values
from epiplume.engine.master.course import Course, ImpossibleError
from epiplume.errors import ComputationError, InputError
from epiplume.expr import graph
from epiplume.expr.evaluate import Formulas
from epiplume.expr.graph import Node
from epiplume.inference.objective import Space
from epiplume.inference.problem import Problem, Term, starts_are_counts
from epiplume.lazy import special
from epiplume.messages import note, warn
from epiplume.model import Design, Draws, require_support, start_of
from epiplume.model.families import EXACT
from epiplume.model.sampling import from_unit_cube
from epiplume.parallel import map_on_threads

_INSTEAD = "Use the particle filter, with --solver gillespie or binomial."
_MOST_WORK = 1e9  # multiplications for one likelihood
_MOST_STEPS = 30_000  # of one member between two times; inputs that need more count as impossible
_LANES = 8
_ROOM = 1.5


class ExactProblem(Problem):
    """`solve` gives the log-likelihood itself, [1, 1, member]."""

    def __init__(self, problem: Problem, room: float = _ROOM) -> None:
        super().__init__(problem.model, problem.series, problem.free, problem.settings)
        model, times = self.model, self.simulator.times
        parts = [x for x in self.simulator.keep if isinstance(x, Node)]
        require_support(model, "--solver master", SUPPORTED, _INSTEAD)
        if any(x.op == "delayed" for x in graph.walk(model.resolve(parts))):
            raise InputError(f"--solver master does not support `delayed`. {_INSTEAD}")
        self._whole, near = Space(self).whole, self._near_data()
        self.near_data = np.array([near[name] for name in self.free])
        self._chain = chain = Chain(model, parts, float(times[-1]), near, _INSTEAD)
        self._formulas = Formulas(chain.in_counts(parts))
        first = np.unique(chain.values(self._far_apart())["initial counts"], axis=1)
        chain.explore(first, room)
        starts = [self._window_starts(x) for x in chain.windows]
        try:
            self._course = Course(
                chain, times, starts, np.unique(chain.places(first)), self._allowed()
            )
        except ImpossibleError as error:
            raise self._impossible(error.args[0]) from None
        self._course.check_work(_MOST_WORK)
        self.states = max(len(x.flows.places if x.flows else ()) for x in self._course.stages)

    def _near_data(self) -> Draws:
        """Those draws from the priors whose sample paths come nearest."""
        draws = Design(self.model, 2048, "lhs", 0, self.free).all()
        settings = choose_settings(self.model, {"solver": "tau-leap", "max_steps": 10**4})
        run = self.simulator.using(settings).run(draws.keyed(np.random.default_rng(0)))
        gaps = np.arcsinh(self.curves(run.values)) - np.arcsinh(self.y[:, None])
        return draws.take(np.argsort(np.nan_to_num(gaps**2, nan=np.inf).sum(axis=0))[:32])

    def _far_apart(self) -> Draws:
        """Draws that reach far into the tails, for the initial states that they give."""
        z = 2 * np.random.default_rng(0).standard_normal((len(self.free), 2**14))
        draws = from_unit_cube(self.model, special.ndtr(z), self.free)
        values = self.model.values(draws.columns)
        starts = [values[start_of(x)] >= 0 for x in self.model.states]
        possible = reduce(np.logical_and, starts, self.model.allows(values))
        return draws.take(np.broadcast_to(possible, len(draws)))

    def _window_starts(self, window: Node) -> Array:
        times = self.simulator.times
        users = [x for x in self.terms if window in graph.walk(self._resolved(x))]
        ends = np.unique(np.concatenate([self.times[x.span] for x in users]))
        starts = self.model.axis.window_starts(ends, window.value)
        nearest = times[abs(times[:, None] - starts).argmin(axis=0)]
        starts = np.where(np.isclose(starts, nearest, rtol=1e-12, atol=1e-12), nearest, starts)
        if (starts[1:] < ends[:-1]).any():
            raise InputError(f"--solver master does not support windows that overlap. {_INSTEAD}")
        return starts

    def _resolved(self, term: Term) -> list[Node]:
        return self.model.resolve(self.model.observations[term.name].expressions())

    def _logs(self, t: float, states: Array, values: Values, terms: Sequence[Term]) -> Any:
        """[state, member], or None if nothing is observed at this time."""
        rows = [(x, i) for x in terms for i in np.flatnonzero(self.times[x.span] == t).tolist()]
        if not rows:
            return None
        found = self._chain.at(self._formulas, t, states, values)
        return sum(term.log_likelihood_at(i, found, self.y[term.span][i]) for term, i in rows)

    def _allowed(self) -> dict[float, Any]:
        """The states that meet the exact counts, whatever the inputs."""
        chain, one = self._chain, self._chain.values(Draws({}))
        exact = [x for x in self.terms if x.family == EXACT]
        exact = [x for x in exact if set(self.free).isdisjoint(graph.names(*self._resolved(x)))]
        found = {t: self._logs(t, chain.states, one, exact) for t in self.simulator.times.tolist()}
        every = np.ones(chain.states.shape[1], bool)
        return {t: every if x is None else x[:, 0] > -np.inf for t, x in found.items()}

    def _impossible(self, t: float) -> ComputationError:
        term = next(x for x in self.terms if (self.times[x.span] >= t).any())
        place = self.series.place(term.name, term.rows[np.argmax(self.times[term.span] >= t)])
        return ComputationError(
            f"{place}: no path of the model leads from the data before to those at "
            f"{self.model.axis.phrase(t)}. Check that row and the initial states, or observe the "
            "counts with a distribution."
        )

    def impossible(self, draws: Draws) -> ComputationError:
        """At the first row that is so for inputs whose paths come near the data."""
        stages = self._course.run(self._chain.examples, partial(self._logs, terms=self.terms))
        lost = (stage.time for stage, _, logs in stages if not np.isfinite(logs).any())
        return self._impossible(next(lost, self._chain.end))

    def _block(self, draws: Draws) -> Array:
        values = self._chain.values(draws.take(np.arange(_LANES) % len(draws)))
        weigh = partial(self._logs, terms=self.terms)
        *_, (_, _, logs) = self._course.run(values, weigh, _MOST_STEPS)
        return np.asarray(logs[: len(draws)])

    def log_likelihood_of(self, draws: Draws) -> Array:
        found = np.full(len(draws), -np.inf)
        rows = np.flatnonzero(starts_are_counts(self.model, draws))
        blocks = (draws.take(rows[i : i + _LANES]) for i in range(0, len(rows), _LANES))
        found[rows] = np.hstack([[], *map_on_threads(self._block, blocks, self.settings.threads)])
        return np.where(np.isnan(found), -np.inf, found)

    def solve(self, points: Array) -> Array:
        """Between whole numbers it is a straight line, along which a search can move."""
        parts = points % 1 * self._whole[:, None]
        if not (parts > 0).any():
            return self.log_likelihood_of(self.draws(points))[None, None]
        j = int((parts > 0).any(axis=1).argmax())
        between, size = parts[j] > 0, points.shape[1]
        ends = np.hstack([points, points[:, between]])
        ends[j] = np.floor(ends[j]) + (np.arange(ends.shape[1]) >= size)
        found, above = np.split(self.solve(ends)[0, 0], [size])
        found[between] = (1 - parts[j, between]) * found[between] + parts[j, between] * above
        return found[None, None]

    def log_likelihood(self, values: Array, y: Array | None = None) -> Array:
        return np.asarray(values[0, 0])

    def check_room(self, points: Array) -> None:
        """A population that can grow has its states cut off, which lowers the likelihood."""
        try:
            gaps = ExactProblem(self, 2 * _ROOM).solve(points) - self.solve(points)
        except InputError:
            note("the master equation is too large for a check that it has all likely states")
            return
        if np.nanmax(gaps) > 0.01:
            warn(
                "the states of the master equation are cut off, which lowers the log-likelihood by "
                f"up to {np.nanmax(gaps):.2g}. {_INSTEAD}"
            )
