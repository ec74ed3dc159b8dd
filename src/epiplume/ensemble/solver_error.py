"""The error budget: how much of a result is the solver's, beside sampling error and spread."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epiplume.arrays import Array
from epiplume.engine import SOLVERS, Settings, Simulator, Status
from epiplume.ensemble.outcomes import OutcomeReader
from epiplume.errors import listing
from epiplume.messages import note, percent, warn
from epiplume.model import Draws, start_of
from epiplume.model.scenarios import WHICH
from epiplume.results import Table

DEFAULT_SOLVER = "the default solver, with no --solver, --step or preset"
CHECKED = 32  # members that are solved again
_OF_WIDTH = 0.02  # solver error matters above this share of the interval's width,
_OF_SIZE = 1e-3  # or, where there is no interval, above this share of the variable's size


@dataclass(frozen=True)
class ErrorBudget:
    """Each array is [variable, time]."""

    variables: Sequence[str]
    times: Array
    solver: Array
    sampling: Array
    width: Array

    def table(self) -> Table:
        values = {"solver_error": self.solver, "sampling_error": self.sampling, "width": self.width}
        axes = {"time": self.times, "variable": self.variables}
        return Table.of_grid(axes, {name: array.T for name, array in values.items()})


@np.errstate(all="ignore")
def check_solver_error(
    simulator: Simulator,
    names: Sequence[str],
    draws: Draws,
    sampling: Array | None = None,
    width: Array | None = None,
) -> ErrorBudget:
    """Solve `draws` again, more accurately, and remark on the difference.

    `names` are those of the simulator's first quantities.
    """
    blank = np.full((len(names), len(simulator.times)), np.nan)
    # A random path has no more accurate twin to be compared with.
    check = None if simulator.settings.random else _Check(simulator, names, draws, width)
    error = check.error(check.values) if check else blank
    if simulator.settings.solver == "tau-leap":
        note("tau-leap is approximate, and its error is not measured; gillespie is exact")
    sizes = [blank if x is None else x for x in (sampling, width)]
    budget = ErrorBudget(names, simulator.times, error, *sizes)
    if not check or not np.isfinite(error).any():
        return budget
    excess = np.nan_to_num(error / check.allowed)
    worst = _largest(excess)
    when = simulator.model.axis.phrase(simulator.times[worst[1]])
    parts = [f"solver error {error[worst]:.1e}"]
    if sampling is not None and width is not None:
        parts += [f"sampling error {sampling[worst]:.1e}", f"interval width {width[worst]:.2g}"]
    note(f"error budget, at its worst (`{names[worst[0]]}`, {when}): {', '.join(parts)}")
    if excess[worst] > 1:
        warn(f"{check.verdict(error, excess, when)} {check.hint(float(excess[worst]))}")
    if simulator.settings.solver == "central":
        _check_oscillation(simulator, draws)
    return budget


class _Check:
    def __init__(
        self, simulator: Simulator, names: Sequence[str], draws: Draws, width: Array | None
    ) -> None:
        self._simulator, self._names, self._draws, self._width = simulator, names, draws, width
        self._settings = settings = simulator.settings
        run = simulator.run(draws)
        finer = simulator.using(settings.tightened()).run(draws)
        unfinished = run.ok & (finer.status == Status.TOO_MANY_STEPS)
        if unfinished.any():
            note("solver error could not be checked in full: a more accurate run takes too long")
        if (lost := run.ok & ~finer.ok & ~unfinished).any():
            t = simulator.model.axis.phrase(finer.reached[lost].min())
            who = f" in {lost.sum()} of {len(draws)} members checked" if len(draws) > 1 else ""
            warn(
                f"a more accurate solver fails at {t}{who}, so the result ({settings}) "
                "could not be checked and may have stepped over a singularity"
            )
        self._solved = run.ok & finer.ok
        self.values = run.values[: len(names)]
        self._exact = finer.values[: len(names), :, self._solved]
        finite = np.where(np.isfinite(self._exact), abs(self._exact), 0)
        self._size = finite.max(axis=(1, 2), initial=0)[:, None]
        starts = [abs(simulator.model.nominal[start_of(s)]) for s in simulator.model.states]
        noise = 100 * settings.atol * (settings.step is None) + 1e-11 * max(starts, default=0)
        self.allowed = _OF_SIZE * self._size + noise + 1e-300
        if width is not None:
            # An interval that opens from a known start is judged against what it grows to.
            widths = np.nan_to_num(width)
            spread = _OF_WIDTH * np.maximum(widths, 0.25 * widths.max(axis=1, keepdims=True))
            self.allowed = np.where(spread > noise, spread + 0.01 * self.allowed, self.allowed)

    def error(self, values: Array) -> Array:
        """The root mean square over members."""
        gaps = values[: len(self._names), :, self._solved] - self._exact
        return np.asarray(np.sqrt(np.sum(gaps**2, axis=2) / self._solved.sum()))

    def verdict(self, error: Array, excess: Array, when: str) -> str:
        worst = _largest(excess)
        name, settings = self._names[worst[0]], self._settings
        others = [
            x for x, row in zip(self._names, excess, strict=True) if row.max() > 1 and x != name
        ]
        also = f" It also affects {listing(others, 6)}." if others else ""
        if self._width is None or not self._width[worst] > 0:
            share = percent(error[worst] / self._size[worst[0], 0])
            return (
                f"solver error ({settings}) matters: `{name}` is off by {error[worst]:.2g} "
                f"at {when}, {share} of its largest value.{also}"
            )
        share = percent(error[worst] / self._width[worst])
        text = f"shifts `{name}` by {share} of its interval at {when}"
        ratios = self.values[..., self._solved].std(axis=2) / self._exact.std(axis=2)
        ratios = np.where((excess > 1) & np.isfinite(ratios), ratios, 0)
        if ratios.max() > 1.1:
            i, j = _largest(ratios)
            then = self._simulator.model.axis.phrase(self._simulator.times[j])
            times = f"about {ratios.max():.2g} times at {then}"
            text = f"inflates the interval of `{self._names[i]}` {times}, and {text}"
        return f"solver error ({settings}) {text}.{also}"

    def hint(self, excess: float) -> str:
        settings = self._settings
        if settings.step is None:
            return finer_hint(settings)
        shrink = min(0.5, max(0.1, 0.7 * excess ** (-1 / SOLVERS[settings.solver].order)))
        span = self._simulator.times.max() - self._simulator.model.axis.start
        step = _round_down(settings.step * shrink)
        for _ in range(10):  # each suggestion is tried before it is made
            if span / step * len(self._simulator.model.states) > 2e6:
                break
            if self._holds(replace(settings, step=step)):
                return f"Use --step {step:g}, or {DEFAULT_SOLVER}."
            step = _round_down(step * 0.6)
        return f"Use {DEFAULT_SOLVER}."

    def _holds(self, settings: Settings) -> bool:
        run = self._simulator.using(settings).run(self._draws)
        return bool(
            run.ok[self._solved].all() and not (self.error(run.values) > self.allowed).any()
        )


def _largest(array: Array) -> tuple[int, int]:
    return divmod(int(array.argmax()), int(array.shape[1]))


def _round_down(step: float) -> float:
    decade = 10.0 ** math.floor(math.log10(step) + 1e-9)
    return float(f"{decade * max(x for x in (1, 2, 5) if x * decade <= step * (1 + 1e-6)):.0e}")


def _check_oscillation(simulator: Simulator, draws: Draws) -> None:
    """The central scheme has a second, false solution that changes sign at every step."""
    model, settings = simulator.model, simulator.settings
    step, start = settings.step or 1.0, model.axis.start
    steps = math.floor((simulator.times.max() - start) / step + 1e-9)
    if steps < 5 or not model.states:
        return
    ending = Simulator(
        model, start + step * np.arange(steps - 4, steps + 1), model.states, settings
    )
    exact = ending.using(settings.tightened()).run(draws).values
    errors = ending.run(draws).values - exact
    swing = np.nan_to_num(abs(np.diff(errors, 4, axis=1))[:, 0] / 16).mean(axis=1)
    starts = np.array([abs(model.nominal[start_of(state)]) for state in model.states])
    share = swing / (np.maximum(np.nan_to_num(abs(exact)).max(axis=(1, 2)), starts) + 1e-300)
    if share.max() > _OF_SIZE:
        warn(
            f"the central scheme oscillates from step to step: `{model.states[share.argmax()]}` "
            f"swings by {swing[share.argmax()]:.2g} at the end, and this grows with time. "
            "RK4 does not do that: --solver rk4, or the preset mmcrk."
        )


def check_outcomes(reader: OutcomeReader, draws: Draws) -> None:
    """The error of the states, from which all else is read, and of the outcomes themselves."""
    model, settings = reader.model, reader.simulator.settings
    if model.states and model.axis.end is not None:
        times = np.linspace(model.axis.start, model.axis.stop, 51)
        check_solver_error(Simulator(model, times, model.states, settings), model.states, draws)
    rows = [k for k, (_, name) in enumerate(reader.labels) if name in model.outcomes]
    if settings.random or not rows:
        return
    found, exact = (x.read(draws)[0][rows] for x in (reader, reader.using(settings.tightened())))
    with np.errstate(all="ignore"):  # the median, since a probability's runs may flip either way
        errors = np.median(np.where(found == exact, 0, np.nan_to_num(abs(found - exact))), axis=1)
        sizes = np.where(np.isfinite(exact), exact, 0)
    allowed = np.maximum(_OF_SIZE * abs(sizes).max(axis=1), _OF_WIDTH * np.ptp(sizes, axis=1))
    for k in np.flatnonzero(errors > allowed + 100 * settings.atol)[:3]:
        name = reader.labels[rows[k]][1]
        hint = finer_hint(settings)
        warn(f"solver error ({settings}) matters: `{name}` is off by {errors[k]:.2g}. {hint}")


def finer_hint(settings: Settings) -> str:
    finer = settings.tightened()
    return (
        f"Use {DEFAULT_SOLVER}."
        if settings.step
        else f"Use --rtol {finer.rtol:.0e} --atol {finer.atol:.0e}."
    )


def warn_of_no_effect(simulator: Simulator, draws: Draws) -> None:
    """Whether the scenario in force changes anything that is reported."""
    if WHICH in simulator.model.inputs and WHICH not in draws.columns:
        baseline = Draws({**draws.columns, WHICH: np.zeros(len(draws))})
        first, second = simulator.run(draws), simulator.run(baseline)
        pairs = (first.values, second.values), (first.watched, second.watched)
        if all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
            warn("the scenario changes nothing that is reported")
