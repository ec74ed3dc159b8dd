"""The solvers on offer, and the settings of a run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, TypedDict

import numpy as np

from epiplume.arrays import Array
from epiplume.engine.solvers import tableaus
from epiplume.engine.solvers.explicit import Central, Stepper, runge_kutta
from epiplume.engine.solvers.implicit import BackwardEuler, Patankar, Rosenbrock
from epiplume.engine.solvers.stochastic import Binomial, Gillespie, TauLeap
from epiplume.engine.workspace import ROUNDING, Workspace
from epiplume.errors import InputError, unknown
from epiplume.expr.graph import symbol
from epiplume.messages import note, warn
from epiplume.model import USUAL, Feature, Model, require_support, start_of
from epiplume.model.features import instants
from epiplume.model.model import counter_of
from epiplume.option import Option
from epiplume.parallel.dask import Cluster, connect
from epiplume.parallel.threads import count_threads

MAX_FIXED_STEPS = 10**8
FINEST_RTOL = 1e-14
MAX_IMPLICIT_STATES = 2_000  # the matrix of a block of members then takes 256 MB


@dataclass(frozen=True)
class Solver:
    stepper: Callable[[Workspace], Stepper]
    order: int
    error_order: int = 0  # 0 if it has no error estimate, and so takes fixed steps
    dense: bool = False
    by_flow: bool = False
    random: bool = False
    implicit: bool = False  # whether it solves linear systems
    supports: frozenset[Feature] = USUAL
    tableau: tableaus.Tableau | None = None  # of an explicit Runge-Kutta method


def _explicit(tableau: tableaus.Tableau) -> Solver:
    stepper = partial(runge_kutta, tableau=tableau)
    return Solver(stepper, tableau.order, tableau.error_order, bool(tableau.dense), tableau=tableau)


OF_FLOWS = USUAL - {Feature.EQUATIONS, Feature.FRACTIONS}
OF_EVENTS = OF_FLOWS - {Feature.LAGS}  # the rate of a random event follows the present alone
SOLVERS = {
    "auto": _explicit(tableaus.TSITOURAS),
    "tsit5": _explicit(tableaus.TSITOURAS),
    "rosenbrock": Solver(
        partial(Rosenbrock, tableau=tableaus.RODAS), 4, 4, dense=True, implicit=True
    ),
    "rkf45": _explicit(tableaus.FEHLBERG),
    "rk78": _explicit(tableaus.PRINCE_DORMAND),
    "euler": _explicit(tableaus.EULER),
    "central": Solver(Central, 2),
    "rk2": _explicit(tableaus.HEUN),
    "rk4": _explicit(tableaus.RK4),
    "backward-euler": Solver(BackwardEuler, 1, implicit=True),
    "nsfd": Solver(
        Patankar, 1, by_flow=True, implicit=True, supports=OF_FLOWS - {Feature.REACTIONS}
    ),
    "gillespie": Solver(Gillespie, 0, by_flow=True, random=True, supports=OF_EVENTS),
    "tau-leap": Solver(TauLeap, 0, by_flow=True, random=True, supports=OF_EVENTS),
    "binomial": Solver(
        Binomial, 0, by_flow=True, random=True, supports=OF_EVENTS - {Feature.REACTIONS}
    ),
}
ODE_SOLVERS = tuple(name for name, solver in SOLVERS.items() if not solver.random)


class Tolerances(TypedDict, total=False):
    rtol: Annotated[float | None, Option("E", "The relative tolerance.", 1e-6, implied=True)]
    atol: Annotated[float | None, Option("E", "The absolute tolerance.")]
    threads: Annotated[int | None, Option("N", "Threads to use; by default one per core.")]


class Numerics(Tolerances, total=False):
    """The options of every function that solves a model."""

    solver: Annotated[str | None, Option("NAME", "", "auto", implied=True)]
    step: Annotated[float | None, Option("H", "Take fixed steps of this length.")]
    max_steps: Annotated[int | None, Option("N", "Adaptive steps that one member may take.")]
    cluster: Annotated[Any, Option("ADDRESS", "Run on this Dask scheduler, not on local threads.")]


@dataclass(frozen=True)
class Settings:
    """With a `step`, every solver takes fixed steps."""

    solver: str
    step: float | None
    rtol: float
    atol: float
    max_steps: int
    threads: int
    cluster: Cluster | None = None

    @property
    def random(self) -> bool:
        return SOLVERS[self.solver].random

    def __str__(self) -> str:
        if self.random and not self.step:
            return self.solver
        detail = f"step {self.step:g}" if self.step else f"rtol {self.rtol:g}"
        return f"{self.solver}, {detail}"

    def tightened(self) -> "Settings":
        """Settings accurate enough to measure the error of these."""
        gain = 1e-3 if self.rtol > 1e-9 else 0.03  # tight runs are costly, and close to rounding
        rtol = 1e-9 if self.step else max(self.rtol * gain, FINEST_RTOL)
        solver = "rosenbrock" if self.solver == "rosenbrock" and not self.step else "auto"
        atol = self.atol * gain
        return replace(
            self, solver=solver, step=None, rtol=rtol, atol=atol, max_steps=10 * self.max_steps
        )


def choose_settings(model: Model, options: Numerics, rtol: float = 1e-6) -> Settings:
    """Check the options and fill in the rest. `rtol` is the default of the analysis."""
    for name, value in options.items():
        numeric = name in Numerics.__annotations__ and isinstance(value, int | float)
        if numeric and not 0 < value < math.inf:  # type: ignore[operator]
            raise InputError(f"--{name.replace('_', '-')} must be above 0, not {value:g}")
    solver, step = options.get("solver") or "auto", options.get("step")
    if solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    chosen = SOLVERS[solver]
    require_support(model, f"--solver {solver}", chosen.supports, "Or choose another solver.")
    if not chosen.random:
        _refuse_instants(model)
    if step and solver == "gillespie":
        raise InputError("gillespie takes one event at a time; --step goes with tau-leap")
    if solver == "binomial":
        step = _whole_steps(model, step)
    elif not chosen.error_order and not chosen.random:
        step = step or (model.axis.window if model.axis.own_end else model.axis.interval)
    if (step or chosen.random) and (options.get("rtol") or options.get("atol")):
        raise InputError(
            f"--rtol and --atol have no effect on {solver}{' with fixed steps' * bool(step)}. "
            "Leave them out, or use an adaptive solver without --step."
        )
    rtol = options.get("rtol") or rtol
    if not FINEST_RTOL <= rtol <= 0.1:
        raise InputError(f"--rtol must be from {FINEST_RTOL:g} to 0.1, not {rtol:g}")
    return Settings(
        "tsit5" if step and solver == "auto" else solver,
        step,
        rtol,
        options.get("atol") or rtol * min(1e-3, max(rtol**0.5, 1e-5)) * _smallest_start(model),
        options.get("max_steps") or (20_000_000 if chosen.random else 100_000),
        count_threads(options.get("threads")),
        None if options.get("cluster") is None else connect(options["cluster"]),
    )


def _refuse_instants(model: Model) -> None:
    moving = [symbol(x) for x in model.states if model.terms[x]] if model.triggers else []
    moving += [symbol(counter_of(x.word.text)) for x in model.flows if x.word and moving]
    for trigger in (x for x in model.triggers if instants(model, x.condition, moving)):
        raise trigger.line.error(
            "`==` holds for an instant only when the states change smoothly",
            "Use `<` or `>`, or a solver that counts individuals, such as --solver gillespie.",
        )


def _whole_steps(model: Model, step: float | None) -> float:
    """Otherwise some reporting intervals would count one step more than others."""
    axis = model.axis
    window = 1.0 if axis.months else axis.window  # calendar months have only whole days in common
    step = step or window
    if (axis.every is None and axis.end is None) or window / step >= 1e9:
        return step
    if step > 1.01 * window:
        warn(f"--step {step:g} passes over reporting times, which then show the step before")
        return step
    fitting = window / math.ceil(window / step - 0.01)
    if abs(fitting - step) > 0.01 * step:
        note(f"the step is shortened to {fitting:g}, so that a reporting interval has whole steps")
    return fitting


def _smallest_start(model: Model) -> float:
    """An epidemic grows from its seed, so the seed must be resolved, be it 1 or 1e-9."""
    starts = [abs(model.nominal[start_of(state)]) for state in model.states]
    return max(1e-100, min([1.0, *filter(None, starts)]))


def snapped(counts: Array) -> Array:
    nearest = np.rint(counts) + 0.0
    return np.where(abs(counts - nearest) <= ROUNDING, nearest, counts)


def make_whole(model: Model, starts: Array) -> None:
    """Take the rounding errors out of `starts`, [state, member], and refuse fractions."""
    for state, values in zip(model.states, starts, strict=False):
        if not model.terms[state]:
            continue
        values[:] = snapped(values)
        if len(wrong := values[(values % 1 != 0) | (values < 0) | (values > 2**53)]):
            raise model.inputs[start_of(state)].line.error(
                f"`{state}` starts at {wrong[0]:.15g}, but this solver counts whole individuals",
                "Give a whole number from 0 up, or use round(...) or `~ integers(low, high)`.",
            )
