"""What went wrong with some members: failures, and compartments that went below zero."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import Simulator
from epiplume.engine.simulate import MAX_VALUES, Trajectories
from epiplume.ensemble.diagnosis import explain_failure, last_fired
from epiplume.errors import ComputationError, listing
from epiplume.expr.evaluate import Formulas
from epiplume.messages import note, percent, warn
from epiplume.model import Draws, Model, join, start_of
from epiplume.model.scenarios import WHICH

FAILURES_ALLOWED = 0.01
_EXAMPLES = 64


@dataclass
class Failures:
    """Counts, ranges and a few examples, gathered chunk by chunk."""

    members: int = 0
    weight: float = 0.0
    stiff: int = 0
    failed: Counter[int] = field(default_factory=Counter)  # by status
    failed_weight: float = 0.0
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # of the failed; "t" too
    examples: list[Draws] = field(default_factory=list)
    starts_negative: Counter[str] = field(default_factory=Counter)
    goes_negative: Counter[str] = field(default_factory=Counter)
    negatives: list[Draws] = field(default_factory=list)
    fired: set[int] = field(default_factory=set)  # the triggers that did in some member
    sliding: Counter[str] = field(default_factory=Counter)  # members, by the line of the switch

    @classmethod
    def of(cls, simulator: Simulator, draws: Draws, run: Trajectories) -> "Failures":
        weights = np.ones(len(draws)) if draws.weights is None else draws.weights
        found = cls(len(draws), float(weights.sum()), int(run.stiff.sum()))
        if len(bad := np.flatnonzero(~run.ok)):
            lost = draws.take(bad)
            fixed = simulator.settings.step is not None
            reached = simulator.run(lost, careful=True).reached if fixed else run.reached[bad]
            found.failed.update(run.status[bad].astype(int).tolist())
            found.failed_weight = float(weights[bad].sum())
            spans = {**lost.columns, "t": reached}
            found.ranges = {name: (float(x.min()), float(x.max())) for name, x in spans.items()}
            found.examples.append(lost.take(slice(_EXAMPLES)))
        found._note_negatives(simulator, draws, run)
        found.fired = set(np.flatnonzero((run.fired > -np.inf).any(axis=1)).tolist())
        if len(slid := np.flatnonzero(run.sliding * run.ok)):
            found.sliding[last_fired(simulator, run, slid[0], switch=True)] = len(slid)
        return found

    def _note_negatives(self, simulator: Simulator, draws: Draws, run: Trajectories) -> None:
        model = simulator.model
        below = (run.lowest < _floor(simulator)) & run.ok
        if not below.any():
            return
        values, watched, later = model.values(draws.columns), compartments(model), []
        for state, row in zip(model.states, below, strict=True):
            if state in watched and row.any():
                at_start = row & (values[start_of(state)] < 0)
                self.starts_negative[state] += int(at_start.sum())
                self.goes_negative[state] += int((row & ~at_start).sum())
                later += np.flatnonzero(row & ~at_start)[:8].tolist()
        self.negatives.append(draws.take(later[:_EXAMPLES]))

    def add(self, other: "Failures") -> None:
        self.members += other.members
        self.weight += other.weight
        self.stiff += other.stiff
        self.failed_weight += other.failed_weight
        self.failed += other.failed
        self.fired |= other.fired
        self.sliding += other.sliding
        self.starts_negative += other.starts_negative
        self.goes_negative += other.goes_negative
        for name, (low, high) in other.ranges.items():
            known = self.ranges.get(name, (low, high))
            self.ranges[name] = (min(low, known[0]), max(high, known[1]))
        for mine, theirs in (self.examples, other.examples), (self.negatives, other.negatives):
            mine += theirs if sum(map(len, mine)) < 4 * _EXAMPLES else []

    def report(
        self,
        simulator: Simulator,
        typical: Draws,
        allow_failures: bool = False,
        tolerated: float = FAILURES_ALLOWED,
    ) -> None:
        """Raise if too many members failed, and remark on the rest."""
        if self.failed:
            self._report_failures(simulator, typical, 1 if allow_failures else tolerated)
        self._report_events(simulator.model)
        if self.stiff:
            some = f"{self.stiff:,} of {self.members:,} members were"
            who = some if self.members > 1 else "the model was"
            note(f"{who} stiff, and moved to the rosenbrock solver")
        for state, count in (+self.starts_negative).most_common(3):
            warn(starts_below_zero(simulator.model, state, count / self.members, self.members > 1))
        if +self.goes_negative:
            self._report_negatives(simulator)

    def _report_events(self, model: Model) -> None:
        active = {x.line for k, x in enumerate(model.triggers) if k in self.fired}
        for line in dict.fromkeys(x.line for x in model.triggers if x.line not in active):
            warn(f"{line}: the event never fires{' in any member' * (self.members > 1)}")
        for where, count in self.sliding.most_common(3):
            who = f" in {percent(count / self.members)} of members" * (self.members > 1)
            warn(
                f"a rate switches back and forth{who} ({where}), so the solver followed it with "
                "short steps. Two `when` lines at different levels would be exact."
            )

    def _report_failures(self, simulator: Simulator, typical: Draws, tolerated: float) -> None:
        model, count = simulator.model, self.failed.total()
        examples = join(self.examples)
        cause = explain_failure(simulator, examples.take(slice(1)))
        first, last = (model.axis.phrase(t) for t in self.ranges["t"])
        when = f"at {first}" if first == last else f"between {first} and {last}"
        if self.ranges.get(WHICH, (0, 0))[0]:
            when += " under a scenario"
        if self.members == 1:
            raise ComputationError(f"the solution fails {when}: {cause}")
        share = max(count / self.members, self.failed_weight / self.weight)
        telling = _telling_inputs(examples, typical) if count < self.members else []
        spans = ((name, *self.ranges[name]) for name in telling if name != WHICH)
        ranges = [f"{name} from {low:.4g} to {high:.4g}" for name, low, high in spans]
        text = (
            f"{count:,} of {self.members:,} members ({percent(share)}) failed {when}"
            f"{', with ' + ' and '.join(ranges) if ranges else ''}. In the first, {cause}"
        )
        if count == self.members or not tolerated:
            raise ComputationError(text)
        if share > tolerated:
            raise ComputationError(f"{text} To go on without them, give --allow-failures.")
        warn(f"{text} They are left out, so the results are biased towards the other members.")

    def _report_negatives(self, simulator: Simulator) -> None:
        model, settings = simulator.model, simulator.settings
        states = [state for state, _ in (+self.goes_negative).most_common(3)]
        count = min(2001, MAX_VALUES // simulator.lowered.system.size)
        times = np.linspace(model.axis.start, simulator.end, count)
        paths = Simulator(model, times, states, settings).run(join(self.negatives)).values
        for state, rows in zip(states, paths, strict=True):
            t = _first_crossing(times, rows, _floor(simulator))
            when = "briefly" if t is None else f"at {model.axis.phrase(t)}"
            if self.members > 1:
                share = percent(self.goes_negative[state] / self.members)
                when = f"in {share} of members, for example {when}"
            hint = "Check that what leaves it stops when it is empty"
            if settings.step:
                hint += ", or try a smaller --step" + (
                    "" if model.equations else " or --solver nsfd"
                )
            warn(f"`{state}` goes negative {when}. Nothing is clipped. {hint}.")
        if len(+self.goes_negative) > len(states):
            warn(f"also negative: {listing(x for x in +self.goes_negative if x not in states)}")


def starts_below_zero(model: Model, state: str, share: float, drawn: bool = True) -> str:
    where = model.inputs[start_of(state)].line
    how_often = f" in {percent(share)} of draws" if drawn else ""
    hint = f" Narrow the distributions, or add `require {state} >= 0`." if drawn else ""
    return f"`{state}` starts below zero{how_often} ({where}).{hint}"


def compartments(model: Model) -> set[str]:
    """The states that must not be negative.

    Equations count as compartments too, unless one plainly is not: it starts below zero, or at
    zero on its way down, as a velocity does.
    """
    values = model.at_start(model.nominal)
    rates = Formulas(model.full_rates[state] for state in model.equations)(values)
    starts = [values[state] for state in model.equations]
    signed = any(x < 0 or (x == 0 and rate < 0) for x, rate in zip(starts, rates, strict=True))
    return set(model.states) - (set(model.equations) if signed else set())


def _floor(simulator: Simulator) -> float:
    """Values above this are zero to within the solver's tolerance."""
    model = simulator.model
    size = sum(abs(model.nominal[start_of(state)]) for state in model.states)
    return -(100 * simulator.settings.atol + 1e-12 * size)


def _first_crossing(times: Array, paths: Array, floor: float) -> float | None:
    paths = paths[:, paths[0] >= 0]
    below = np.argwhere(paths < floor)
    if not len(below):
        return None
    i, member = below[0]
    before, after = paths[i - 1, member], paths[i, member]
    return float(times[i - 1] + (times[i] - times[i - 1]) * max(0, before) / (before - after))


def _telling_inputs(failed: Draws, typical: Draws) -> list[str]:
    """The inputs in which the failed members stand out most from the rest."""
    shifts = {
        name: abs(float(np.mean(np.searchsorted(np.sort(usual), failed[name]))) / len(usual) - 0.5)
        for name, usual in typical.keyed(None).columns.items()
    }
    ranked = sorted(shifts, key=shifts.__getitem__, reverse=True)
    return [name for name in ranked[:3] if shifts[name] >= 0.6 * shifts[ranked[0]]]
