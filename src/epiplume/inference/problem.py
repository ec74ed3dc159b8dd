"""A model set against its data. Points are [input, member] arrays of the free inputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.data.series import Series
from epiplume.engine import Settings, Simulator
from epiplume.ensemble.observed_data import censored
from epiplume.ensemble.predictive import expected
from epiplume.errors import ComputationError, InputError, listing
from epiplume.expr import graph
from epiplume.expr.graph import Node
from epiplume.model import Design, Draws, Model, Stream, start_of, stream
from epiplume.model.distributions import ObservationModel
from epiplume.model.families import FAMILIES
from epiplume.model.sampling import completed, with_walks


@dataclass(frozen=True, eq=False)
class Term:
    """One observed quantity. Without a `family`, it is fitted by least squares."""

    name: str
    family: str | None
    rows: Any  # of the series, where it has a value
    at: Any  # the same, as positions among the simulator's times
    span: slice  # its part of `Problem.y`
    curve: int  # among the simulator's quantities
    arguments: Mapping[str, int]
    bounds: Array | None  # [2, observation]: the range of each that is censored, and otherwise NaN

    @property
    def counts(self) -> bool:
        return self.family is not None and FAMILIES[self.family].discrete

    def given(self, values: Array) -> ObservationModel:
        """With arguments that are each [observation, member]."""
        arguments = {key: values[i, self.at] for key, i in self.arguments.items()}
        return ObservationModel(self.family or "", arguments)

    def _ends(self, like: Array) -> Array:
        assert self.bounds is not None
        return self.bounds.reshape(2, -1, *[1] * (like.ndim - 1))

    def hides(self, y: Array) -> Any:
        """Whether each value would be reported only as a range."""
        return self.bounds is not None and (y >= self._ends(y)[0]) & (y < self._ends(y)[1])

    def log_likelihood(self, values: Array, y: Array) -> Any:
        """[observation, member]. A censored value has the probability of its range."""
        stated = self.given(values)
        if self.bounds is None:
            return stated.log_likelihood(y)
        return np.where(
            self.hides(y), stated.log_probability(*self._ends(y)), stated.log_likelihood(y)
        )

    @np.errstate(all="ignore")
    def log_likelihood_at(self, i: int, values: Array, y: float) -> Any:
        """Of its i-th observation alone, from the quantities at that time."""
        stated = ObservationModel(
            self.family or "", {k: values[j] for k, j in self.arguments.items()}
        )
        if self.bounds is not None and self.bounds[0, i] <= y < self.bounds[1, i]:
            return stated.log_probability(*self.bounds[:, i])
        return stated.log_likelihood(y)


class Problem:
    def __init__(
        self, model: Model, series: Series, free: Sequence[str], settings: Settings
    ) -> None:
        self.model, self.series, self.free, self.settings = model, series, tuple(free), settings
        times, places = np.unique(series.times, return_inverse=True)
        keep: dict[Node, int] = {}
        self.terms: list[Term] = []
        for name, column in series.values.items():
            distribution = model.observations[name].distribution
            rows = np.flatnonzero(~np.isnan(column))
            start = self.terms[-1].span.stop if self.terms else 0
            curve = keep.setdefault(expected(model, name), len(keep))
            given = model.observations[name].arguments.items()
            arguments = {key: keep.setdefault(value, len(keep)) for key, value in given}
            everywhere = np.array_equal(places[rows], range(len(times)))
            at, span = slice(None) if everywhere else places[rows], slice(start, start + len(rows))
            family = distribution.family if distribution else None
            bounds = series.bounds[name][:, rows] if censored(series, name)[rows].any() else None
            if bounds is not None and not family:
                place = series.place(name, int(censored(series, name).argmax()))
                raise InputError(
                    f"{place}: `{name}` is censored, which least squares cannot use. Give its "
                    f"`observe` line a distribution, as in `observe {name} ~ poisson(...)`."
                )
            self.terms.append(Term(name, family, rows, at, span, curve, arguments, bounds))
        self.y = np.concatenate([series.values[term.name][term.rows] for term in self.terms])
        self.times = np.concatenate([series.times[term.rows] for term in self.terms])
        self.squares = [term for term in self.terms if not term.family]
        self.likelihoods = [term for term in self.terms if term.family]
        self.simulator = Simulator(model, times, list(keep), settings)

    def draws(self, points: Array) -> Draws:
        return Draws(dict(zip(self.free, points, strict=True)), size=points.shape[1])

    def inputs(self, points: Array) -> dict[str, Any]:
        return self.model.values(dict(zip(self.free, points, strict=True)))

    def solve(self, points: Array) -> Array:
        """[quantity, time, member], with NaN where a member fails."""
        return self.simulator.run(self.draws(points)).values

    def curves(self, values: Array, terms: Sequence[Term] | None = None) -> Array:
        """[observation, member]: what the model expects of each observation."""
        return np.concatenate(
            [values[x.curve, x.at] for x in (self.terms if terms is None else terms)]
        )

    def part(self, y: Array, terms: Sequence[Term]) -> Array:
        return np.concatenate([y[term.span] for term in terms])

    def simulate(self, points: Array, rng: np.random.Generator) -> Array:
        """[observation, member]: data as the model would give them, with any noise it states."""
        draws = self.draws(points).keyed(rng if self.settings.random else None)
        values, parts = self.simulator.run(draws).values, []
        for term in self.terms:
            new = term.given(values).draw(rng) if term.family else values[term.curve, term.at]
            parts.append(np.where(term.hides(new), self.y[term.span, None], new))
        return np.concatenate(parts)

    @cached_property
    def least_squares_floor(self) -> float:
        """A sum of squares below this is the solver's error, not the data's."""
        y = self.part(self.y, self.squares)
        return float(y @ y) * (10 * self.settings.rtol) ** 2 + 1e-300

    @np.errstate(all="ignore")
    def log_likelihood(self, values: Array, y: Array | None = None) -> Array:
        """Of each member; -inf if it failed. Least squares counts as normal with its best sd."""
        y = self.y[:, None] if y is None else y
        total = self.log_likelihood_as_stated(values, y)
        if self.squares:
            residuals = self.curves(values, self.squares) - self.part(y, self.squares)
            total = total + self.log_likelihood_of_squares(residuals)
        return np.where(np.isnan(total), -np.inf, total)

    def log_likelihood_of(self, draws: Draws) -> Array:
        return self.log_likelihood(self.simulator.run(draws).values)

    def impossible(self, draws: Draws) -> ComputationError:
        """What to say when the likelihood is 0 at all of these."""
        return impossible_data(self, np.array(list(draws.columns.values())))

    def log_likelihood_as_stated(self, values: Array, y: Array) -> Array:
        total = np.zeros(values.shape[2:])
        for term in self.likelihoods:
            total = total + term.log_likelihood(values, y[term.span]).sum(axis=0)
        return total

    def log_likelihood_of_squares(self, residuals: Array) -> Array:
        n, squares = len(residuals), (residuals**2).sum(axis=0) + self.least_squares_floor
        return np.asarray(-0.5 * n * (np.log(2 * math.pi * squares / n) + 1))

    @np.errstate(all="ignore")
    def log_prior(self, points: Array) -> Array:
        """Without the constant by which `require` lines scale it."""
        values = self.inputs(points)
        total = np.where(self.model.allows(values), np.zeros(points.shape[1]), -np.inf)
        for name in self.free:
            distribution = self.model.inputs[name].prior
            assert distribution is not None
            total = total + distribution.given(values).log_density(values[name])
        return np.where(np.isnan(total), -np.inf, total)

    @cached_property
    def allowed_share(self) -> tuple[float, float]:
        """The share of the priors that the `require` lines leave, and its relative error."""
        if not self.model.requirements or not self.free:
            return 1.0, 0.0
        free_of_rules = replace(self.model, requirements=())
        design = Design(free_of_rules, 2**18, "lhs", 0, self.free)
        blocks = (self.model.values(design.block(i).columns) for i in range(len(design.sizes)))
        shares = np.array([np.mean(self.model.allows(values)) for values in blocks])
        return float(shares.mean()), float(shares.std(ddof=1) / shares.mean() / len(shares) ** 0.5)

    def with_unused_inputs(
        self, draws: Draws, seed: int, names: Sequence[str] | None = None
    ) -> Draws:
        """Inputs that the data say nothing of keep their priors."""
        missing = [x for x in names or self.model.uncertain if x not in draws.columns]
        missing = [name for name in missing if name not in self.model.steps]
        draws = completed(self.model, draws, missing, stream(seed, Stream.UNUSED_INPUTS))
        return with_walks(self.model, draws, seed)

    def using(self, model: Model | None = None, settings: Settings | None = None) -> "Problem":
        return Problem(model or self.model, self.series, self.free, settings or self.settings)

    @cached_property
    def scale_is_estimated(self) -> bool:
        """Whether the data also had to tell how noisy they are, which widens intervals."""
        return bool(self.squares or self.noise_inputs)

    @cached_property
    def noise_inputs(self) -> set[str]:
        """The free inputs that say how widely the observations scatter."""
        spreads = [
            self.simulator.keep[i]
            for term in self.likelihoods
            for key, i in term.arguments.items()
            if (row := FAMILIES[term.family or ""].observed) and key in row.spread
        ]
        used = graph.names(*self.model.resolve(x for x in spreads if isinstance(x, Node)))
        return set(used) & set(self.free)


@np.errstate(all="ignore")
def impossible_data(problem: Problem, points: Array) -> ComputationError:
    """Names the row that is impossible at the most of these points."""
    values, worst = problem.solve(points), (-1.0, problem.terms[0], 0)
    for term in problem.terms:
        y = problem.y[term.span, None]
        logs = term.log_likelihood(values, y) if term.family else values[term.curve, term.at]
        shares = (~np.isfinite(logs)).mean(axis=1)
        worst = max(worst, (float(shares.max()), term, int(shares.argmax())), key=lambda x: x[0])
    _, term, k = worst
    given = listing(f"{key} = {values[i, term.at][k, 0]:.4g}" for key, i in term.arguments.items())
    when = problem.model.axis.phrase(problem.times[term.span][k])
    return ComputationError(
        f"the data are impossible under the model at every input that was tried. At "
        f"{problem.series.place(term.name, term.rows[k])} ({when}), `{term.name}` is "
        f"{problem.y[term.span][k]:g}, and the model has {given or 'no number'}, for example. "
        f"Change {problem.model.observations[term.name].line}, or leave that row out."
    )


def starts_are_counts(model: Model, draws: Draws) -> Any:
    """A search may try inputs that leave a compartment below 0, which no solver of counts takes."""
    values = model.values(draws.columns)
    found = np.ones(len(draws), bool)
    for state in (x for x in model.states if model.terms[x]):
        found &= (values[start_of(state)] > -1e-6) & (values[start_of(state)] < 2**53)
    return found
