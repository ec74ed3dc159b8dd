"""The best policy under uncertainty."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Unpack

import numpy as np

from epiplume.analysis.decisions import verdict
from epiplume.analysis.decisions.goals import Goal, as_outcomes, read_goal
from epiplume.analysis.decisions.levers import Lever, read_levers
from epiplume.analysis.decisions.search import Found, search
from epiplume.analysis.decisions.trials import Trials
from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.data.options import reading_in
from epiplume.ensemble.failures import FAILURES_ALLOWED
from epiplume.ensemble.members import Members
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.ensemble.solver_error import CHECKED, check_outcomes
from epiplume.expr.graph import TRUTH_VALUED
from epiplume.io.loading import ModelLike
from epiplume.messages import collecting, note, percent, plural, warn
from epiplume.model import Draws, Stream, stream
from epiplume.model.timing import warn_of_timing
from epiplume.options import Names, Option, choices, quantile_name
from epiplume.options.shared import Data, Filtering, Running, ScenarioName, Span
from epiplume.results import ModelResult, Table, Tables, figure, with_interval
from epiplume.stats.outcomes import describe_outcome

MAX_SAMPLES = 10**6
_GROUPS = 16  # of given draws, for standard errors
_ENOUGH = 2000  # effective draws in each half, for given draws to be split
_MOST_SEARCHED = 4096  # of those that are split
_LISTED = 8  # outcomes above the table


class Optimum(ModelResult):
    """`policy` has the chosen values. `objective` and `feasible` are as in the search."""

    policy: dict[str, float]
    objective: float
    feasible: bool
    levers: Sequence[Lever]
    goal: Goal
    found: Found
    trials: Trials
    draws: Draws
    summary: Table
    goals: Table
    neighbours: Table
    _members: str

    def description(self) -> list[str]:
        return [f"{self._aim()}, among {len(self.trials.policies):,} tried", *self._findings()]

    def _aim(self) -> str:
        if not self.feasible:
            return "The policy that comes nearest to the constraints"
        verb = "minimises" if self.goal.sign > 0 else "maximises"
        limits = " and ".join(x.text for x in self.goal.constraints)
        return f"The policy that {verb} {self.goal.objective}{f' with {limits}' * bool(limits)}"

    def _findings(self) -> Iterable[str]:
        yield f"On {self._members}:"
        shown = [self.goal.objective, *(x.left for x in self.goal.constraints)]
        for item, value, se in zip(shown, self.goals["fresh"], self.goals["se"], strict=True):
            yield f"  {item} is {value:.6g}" + f" (se {float(f'{se:.2g}'):g})" * bool(se > 0)
        said = {x.expression for x in shown if x.level is None}
        for name, mean, sd, low, middle, high, _, never in list(self.summary.rows())[:_LISTED]:
            if never == 1:
                yield f"  {name} does not happen, or has no value"
            elif self.trials.reader.model.outcomes[name].value.op in TRUTH_VALUED:
                yield from [f"  the chance of {name} is {percent(mean)}"] * (name not in said)
            elif sd > 0 or name not in said:
                rest = f", with no value in {percent(never)} of runs" * (never > 0)
                yield f"  {name} is {with_interval(low, middle, high)}{rest}"

    def usual_tables(self) -> Tables:
        return {
            "optimise": self._policy,
            "outcomes": self.summary.copy,
            "goals": self.goals.copy,
            "neighbours": self.neighbours.copy,
            "surface": partial(self._tried, self.found.scan),
        }

    def large_tables(self) -> Tables:
        return {"policies": partial(self._tried, self.trials.policies)}

    def _policy(self) -> Table:
        rows = [(x.name, self.policy[x.name], x.low, x.high) for x in self.levers]
        table = Table.of_rows(("parameter", "value", "low", "high"), rows)
        dates = [self.model.axis.date(self.policy[x.name]) if x.dated else "" for x in self.levers]
        return table.beside({"date": dates}) if any(dates) else table

    def _tried(self, policies: Array) -> Table:
        figures = self.trials(policies)
        sides = {x.text: figures[:, 1 + 2 * k] for k, x in enumerate(self.goal.constraints)}
        feasible = self.goal.met(figures).astype(int)
        table = Table(dict(zip(self.policy, policies.T, strict=True)))
        return table.beside({"objective": figures[:, 0], **sides, "feasible": feasible})

    def saved_draws(self) -> Draws:
        return self.draws

    def plots(self) -> list[str]:
        count = len(self.levers)
        return ["optimise.surface"] * (count <= 2) + ["optimise.slices"] * (count >= 2)

    def sentences(self) -> Iterable[str]:
        chosen = verdict.described(self.trials, self.found.policy)
        yield f"{self._aim()} is {chosen}."
        yield f"On {self._members}, {self.goal.objective} is {figure(self.goals['fresh'][0])}."

    def methods(self) -> Iterable[str]:
        yield (
            "Policies were compared on common random numbers, by a scan of the ranges and then "
            "differential evolution."
        )


class _Options(Running, Filtering, Span, total=False):
    scenario: ScenarioName
    data: Data


_COMMAND = Command(defaults={"level": 0.9, "rtol": 1e-7, "samples": 1024})
_Choose = Annotated[
    Names, Option("NAME=A..B", "Choose this parameter within this range.", repeatable=True)
]
_Minimise = Annotated[
    str | None,
    Option("EXPR", "Minimise this outcome, or expression of outcomes.", also="--minimize"),
]
_Maximise = Annotated[str | None, Option("EXPR", "Maximise this instead.", also="--maximize")]
_SubjectTo = Annotated[
    Names,
    Option("COND", "Limit a mean, 'cost <= 5', or a chance, 'P(x > 9) <= 0.1'.", repeatable=True),
]
_Quantile = Annotated[float | None, Option("P", "Optimise this quantile instead of the mean.")]


@_COMMAND
def optimise(
    model: ModelLike,
    *,
    choose: _Choose = None,
    minimise: _Minimise = None,
    maximise: _Maximise = None,
    subject_to: _SubjectTo = None,
    quantile: _Quantile = None,
    **options: Unpack[_Options],
) -> Optimum:
    """Choose the best policy under uncertainty.

    Tables: optimise, outcomes, goals, neighbours, surface, policies. Plots: surface, slices.
    """
    request = Request(_COMMAND, model, options)
    levels, settings = request.levels, request.settings
    levers = read_levers(request.model, _listed(choose), settings.random)
    goal = read_goal(minimise, maximise, quantile, _listed(subject_to))
    judged = as_outcomes(
        request.model, goal.statistics, request["scenario"], reading_in(request.given)
    )
    (draws, groups), (fresh, fresh_groups), members = _members(request)
    plain = request.model
    model = replace(plain, outcomes={**plain.outcomes, **judged})
    reader = partial(OutcomeReader, model, times=np.array([model.axis.stop]), settings=settings)
    tolerated = 1 if request["allow_failures"] else FAILURES_ALLOWED
    rng = stream(request.seed, Stream.STARTS)
    trials = Trials(reader(list(judged)), levers, goal, draws, tolerated, rng)
    verdict.require_same_past(trials, verdict.probes(levers))
    noise = verdict.noise(trials, groups) if settings.random else 0.0
    found = search(trials, rng, noise)
    verdict.require_figures(trials, found.policy)
    verdict.require_same_past(trials, found.policy[None])

    final = Trials(reader(list(model.outcomes)), levers, goal, fresh, tolerated, rng)
    chosen = final.under(found.policy[None])
    values, solved, failures = final.reader.read_all(chosen)
    typical = Members(chosen).typical
    failures.report(final.reader.simulator, typical(256), request["allow_failures"])
    check_outcomes(trials.reader, typical(CHECKED))
    warn_of_timing(model, typical(256), [request["scenario"]])
    review = verdict.Review(trials, found, final, values, solved, fresh_groups)
    review.comment(request["scenario"])
    kept = chosen.take(solved)
    reported = dict.fromkeys([goal.objective.expression, *plain.outcomes])
    rows = [
        (name, *describe_outcome(x[solved], kept.weights, fresh_groups[solved], levels))
        for name, x in zip(model.outcomes, values, strict=True)
        if name in reported
    ]
    figures = trials(found.policy[None])
    return Optimum(
        model=plain,
        seed=request.seed,
        policy={x.name: value for x, value in zip(levers, found.policy.tolist(), strict=True)},
        objective=float(figures[0, 0]),
        feasible=bool(goal.met(figures)[0]),
        levers=levers,
        goal=goal,
        found=found,
        trials=trials,
        draws=kept.keyed(None),
        summary=Table.of_rows(
            ("outcome", "mean", "sd", *map(quantile_name, levels), "se", "never"), rows
        ),
        goals=review.goals,
        neighbours=review.neighbours,
        _members=members,
    )


def _listed(given: Names) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


_Sample = tuple[Draws, Any]  # with each member's group; groups are independent of each other


def _members(request: Request) -> tuple[_Sample, _Sample, str]:
    """Those of the search, those on which its answer is judged, and what the latter are."""
    choices.whole(request["samples"], "--samples", most=MAX_SAMPLES)
    with collecting() as said:
        first = request.members(reading=not request.past)
    if request["data"] is not None and not request.past:
        warn("--data has no effect here. With a stochastic solver and --draws, members follow it.")
    rng, again = stream(request.seed, Stream.STARTS, 0), copy(request)
    again.seed = int(rng.integers(2**63))
    # The times of events are judged under the chosen policy, not under the model's own.
    with collecting() as untimely:
        warn_of_timing(request.model, first.typical(1024), [request["scenario"]])
    note(*said.notes)
    warn(*(text for text in said.warnings if text not in untimely.warnings))
    if first.alike:
        one = _grouped(Draws({}))
        return one, one, "one run, since nothing is uncertain"
    with collecting():
        second = again.members(reading=not request.past)
    if first.design:
        if first.size < _GROUPS:
            warn(f"--samples {first.size} is too few to stand for the uncertainty")
        blocks = np.repeat(range(len(first.sizes)), first.sizes)
        return (first.all(), blocks), (second.all(), blocks), plural(first.size, "fresh member")
    draws, fresh = first.all(), second.all()
    if "samples" not in request.given and draws.effective_size >= 2 * _ENOUGH:
        searched = rng.permutation(len(draws)) < min(len(draws) // 2, _share_of(draws))
        others = f"the {np.sum(~searched):,} draws that the search did not use"
        return _grouped(draws.take(searched)), _grouped(fresh.take(~searched)), others
    if all(np.array_equal(x, fresh[name]) for name, x in draws.columns.items()):
        note(f"under {2 * _ENOUGH:,} effective draws are too few to keep some out of the search")
        return _grouped(draws), _grouped(draws), f"the same {plural(len(draws), 'draw')}"
    return _grouped(draws), _grouped(fresh), plural(len(fresh), "fresh run")


def _share_of(draws: Draws) -> float:
    return _MOST_SEARCHED * len(draws) / draws.effective_size


def _grouped(draws: Draws) -> _Sample:
    """In runs of neighbours, since those of a Markov chain are alike."""
    draws = draws if draws.weights is None else draws.take(draws.weights > 0)
    return draws, np.arange(len(draws)) * _GROUPS // len(draws)
