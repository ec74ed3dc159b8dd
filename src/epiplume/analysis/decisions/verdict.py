"""How far a chosen policy can be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epiplume.analysis.decisions.levers import Lever
from epiplume.analysis.decisions.search import Found, rivals
from epiplume.analysis.decisions.trials import Trials, jackknife
from epiplume.arrays import Array
from epiplume.engine import Simulator
from epiplume.ensemble.members import Members
from epiplume.errors import ComputationError, InputError, listing
from epiplume.expr import graph
from epiplume.messages import note, warn
from epiplume.results import Table

_ERRORS = 2.0  # standard errors within which two figures cannot be told apart


def described(trials: Trials, policy: Array) -> str:
    axis, pairs = trials.reader.model.axis, zip(trials.levers, policy, strict=True)
    return ", ".join(f"{lever.name} = {lever.show(x, axis)}" for lever, x in pairs)


def probes(levers: Sequence[Lever]) -> Array:
    """The centre of the ranges, and their two extreme corners."""
    return np.transpose([lever.at([0.5, 0, 1]) for lever in levers])


def noise(trials: Trials, groups: Any) -> float:
    """A small part of the objective's standard error: below it, a search only fits the noise."""
    policies = probes(trials.levers)
    if not len(policies := policies[trials.allows(policies)]):
        return 0.0
    runs = zip(*trials.run(policies), strict=True)
    errors = np.array([jackknife(trials.replicates(*run, groups))[0] for run in runs])
    return 0.1 * float(min(errors[np.isfinite(errors)], default=0.0))


def require_same_past(trials: Trials, policies: Array) -> None:
    """Members that follow the data retrace a path, which another past would lead astray."""
    model, settings = trials.reader.model, trials.reader.simulator.settings
    if not model.key_times:
        return
    now = model.key_times[-1]
    past = Simulator(model, np.array([np.nextafter(now, -np.inf)]), model.states, settings)
    observed = past.run(trials.draws.take(slice(64))).values
    for policy in policies[trials.allows(policies)]:
        states = past.run(trials.under(policy[None]).take(slice(64))).values
        if not np.allclose(states, observed, rtol=1e-9, equal_nan=True):
            raise InputError(
                f"{described(trials, policy)} would change the past, which the data fix up to "
                f"{model.axis.show(now)}. Let the choices act through a scenario, which starts "
                f"there, or give --filter-until {model.axis.show(model.axis.start)}."
            )


def require_figures(trials: Trials, best: Array) -> None:
    """If even the best policy has none, say why."""
    if not np.isnan(figures := trials(best[None])[0]).any():
        return
    policies = trials.policies
    if trials.forbidden == len(policies):
        raise InputError("every policy in these ranges breaks a `require` line. Change --choose.")
    draws = trials.under(next(x[None] for x in policies if trials.allows(x[None])[0]))
    if trials.failed:
        trials.reader.read_all(draws)[2].report(
            trials.reader.simulator, Members(draws).typical(256)
        )
    name = trials.goal.statistics[int(np.isnan(figures).argmax())].expression
    raise ComputationError(
        f"under every policy, `{name}` has no value in some runs: 0/0, or a time outside the run"
    )


class Review:
    """The chosen policy and its rivals on the members of `final`, which played no part in it."""

    def __init__(
        self, trials: Trials, found: Found, final: Trials, values: Array, solved: Any, groups: Any
    ) -> None:
        self._trials, self._found, self._goal = trials, found, trials.goal
        self._axis = trials.reader.model.axis
        self._searched = trials(found.policy[None])[0]
        self._fresh = np.array(final.figures(values, solved))
        replicates = final.replicates(values, solved, groups)
        self._excess_errors = jackknife(self._goal.excesses(replicates))
        self.goals = self._goals(jackknife(replicates))
        self._rivals = rivals(trials, found.policy)
        self.neighbours = self._neighbours(final, values, solved, groups)
        # Differences that the solver's error could explain.
        self._tiny = 10 * trials.reader.simulator.settings.rtol

    def _goals(self, errors: Array) -> Table:
        goal, searched, fresh = self._goal, self._searched, self._fresh
        names = [str(goal.objective).removeprefix("the "), *(x.text for x in goal.constraints)]
        own = [0, *range(1, len(fresh), 2)]
        columns = {"search": searched[own], "fresh": fresh[own], "se": errors[own]}
        return Table({"goal": names, **columns, "limit": [np.nan, *fresh[2::2]]})

    @np.errstate(all="ignore")
    def _neighbours(self, final: Trials, values: Array, solved: Any, groups: Any) -> Table:
        policies = np.reshape([x for _, x in self._rivals], (-1, len(final.levers)))
        rows = []
        for policy in policies:
            (other,), (both,) = final.run(policy[None])
            both = both & solved
            theirs, ours = (final.figures(x, both)[0] for x in (other, values))
            gaps = np.subtract(*(final.replicates(x, both, groups) for x in (other, values)))
            rows.append((theirs, 0.0 if theirs == ours else theirs - ours, jackknife(gaps)[0]))
        table = Table({x.name: column for x, column in zip(final.levers, policies.T, strict=True)})
        self._gaps = np.reshape(rows, (-1, 3))
        return table.beside(dict(zip(("objective", "difference", "se"), self._gaps.T, strict=True)))

    def comment(self, scenario: str | None) -> None:
        self._of_search()
        feasible = self._of_constraints()
        for k, lever in enumerate(self._trials.levers):
            if self._is_idle(k):
                warn(self._idle(lever, scenario))
            elif not (feasible and self._of_neighbours(k)):
                self._of_bounds(k)

    def _of_search(self) -> None:
        trials, objective = self._trials, self._goal.objective
        tried = len(policies := trials.policies)
        blank = int(np.isnan(trials(policies)).any(axis=1).sum()) - trials.failed - trials.forbidden
        of = f"of the {tried:,} policies tried are left out, since"
        if trials.forbidden:
            note(f"{trials.forbidden:,} {of} they break a `require` line")
        if trials.failed:
            warn(f"{trials.failed:,} {of} the solver fails for them. --table policies shows which.")
        if blank:
            warn(f"{blank:,} {of} an outcome has no value in some of their runs, as with 0/0")
        if not self._found.settled:
            warn(
                "the search ended before it settled, so a better policy may exist. Narrow --choose."
            )
        if not np.isfinite([self._searched[0], self._fresh[0]]).all():
            warn(
                f"{objective} is not finite, since in some runs it never happens or has no value. "
                f"Give --quantile, or limit it, as in min({objective.expression}, 1000)."
            )

    def _of_constraints(self) -> bool:
        searched, fresh = self._goal.excesses(np.array([self._searched, self._fresh]))
        for k, item in enumerate(self._goal.constraints):
            before, after = self._searched[1 + 2 * k], self._fresh[1 + 2 * k]
            # The policy was moved up to the limit, so the search's error adds to the fresh one.
            error = np.sqrt(2) * self._excess_errors[k]
            if searched[k] > 0:
                warn(
                    f"no policy was found that meets the constraints. The one shown comes nearest, "
                    f"and breaks `{item.text}`: {item.left} is {before:.6g}."
                )
            elif fresh[k] > 0:
                clear = not fresh[k] <= _ERRORS * error
                (warn if clear else note)(
                    f"`{item.text}` holds in the search, but on fresh members {item.left} is "
                    f"{after:.6g}"
                    + (
                        ". More members are needed."
                        if clear
                        else ", which is within sampling error"
                    )
                )
        return bool((searched <= 0).all())

    @np.errstate(all="ignore")
    def _is_idle(self, k: int) -> bool:
        """Along its range, both at the best policy and at some others."""
        scan, along = self._found.scan, self._found.slices[k]
        lines = [along, *(np.tile(x, (3, 1)) for x in scan[:: len(scan) // 4 + 1])]
        for i, line in enumerate(lines):
            if i:
                line[:, k] = self._trials.levers[k].at([0, 0.5, 1])
            figures = self._trials(line)
            if not np.allclose(figures, figures[0], rtol=self._tiny, atol=0, equal_nan=True):
                return False
        return True

    def _idle(self, lever: Lever, scenario: str | None) -> str:
        model = self._trials.reader.model
        users = [
            name
            for name, item in model.scenarios.items()
            if name != scenario and lever.name in graph.names(*model.resolve(item.expressions()))
        ]
        what = "the objective or a constraint" if self._goal.constraints else "the objective"
        hint = f" It acts in a scenario: give --scenario {listing(users[:1])}." * bool(users)
        return f"`{lever.name}` does not change {what}, so its value means nothing.{hint}"

    def _of_bounds(self, k: int) -> None:
        lever, value = self._trials.levers[k], self._found.policy[k]
        if min(share := lever.share(value), 1 - share) < 1e-9:
            warn(
                f"the best `{lever.name}` is on the {'lower' if share < 0.5 else 'upper'} bound of "
                f"its range, {lever.show(value, self._axis)}. A wider range may hold a better one."
            )

    def _of_neighbours(self, k: int) -> bool:
        """Returns whether the objective is flat there, so that a bound is beside the point."""
        name, floor = self._trials.levers[k].name, self._tiny * abs(self._fresh[0])
        ties = [
            (self._goal.sign * gap, gap, se, policy)
            for (lever, policy), (_, gap, se) in zip(self._rivals, self._gaps, strict=True)
            if lever == k and self._goal.sign * gap <= np.nan_to_num(_ERRORS * se) + floor
        ]
        if not ties:
            return False
        loss, gap, se, policy = min(ties, key=lambda tie: tie[0])
        other, objective = described(self._trials, policy), self._goal.objective
        if flat := not abs(gap) > floor:
            detail = f"{objective} is the same with {other}"
        else:
            detail = f"with {other}, {objective} differs by {gap:.2g} (se {se:.2g})"
            detail += ", for the better" * bool(loss < -_ERRORS * se)
            detail += ". More members may tell them apart"
        warn(f"the best `{name}` cannot be told from its neighbours: {detail}.")
        return flat
