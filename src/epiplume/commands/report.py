"""Every analysis that a model allows, run together: the substance of a report."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from epiplume.commands.bootstrap import bootstrap
from epiplume.commands.check import Check, check
from epiplume.commands.fit import Fit, fit
from epiplume.commands.forecast import forecast
from epiplume.commands.fuzzy import Cuts, fuzzy
from epiplume.commands.mcmc import mcmc
from epiplume.commands.outcomes import Outcomes, outcomes
from epiplume.commands.sensitivity import Sensitivity, sensitivity
from epiplume.commands.stability import Stability, stability
from epiplume.engine.settings import ODE_SOLVERS, Numerics
from epiplume.ensemble.bands import Bands
from epiplume.errors import EpiplumeError, listing
from epiplume.inference.estimates import Estimates
from epiplume.messages import collecting, note, warn
from epiplume.model.model import Model
from epiplume.options.choices import Names, Options
from epiplume.parallel.progress import report_progress

T = TypeVar("T")
_MOST_VARIABLES = 8


@dataclass(frozen=True)
class ReportParts:
    """A part is None if the model does not allow it."""

    check: Check
    stability: Stability | None
    fit: Fit | None
    estimates: Estimates | None
    forecast: Bands
    cuts: Cuts | None
    outcomes: Outcomes | None
    sensitivity: Sensitivity | None


def _attempt(part: str, run: Callable[[], T]) -> T | None:
    report_progress(part, 0, 1)
    try:
        return run()
    except EpiplumeError as error:
        warn(f"the report has no {part}: {error}")
        return None


def _main_variables(model: Model) -> list[str]:
    """Those observed; or else the compartments, with strata as their totals."""
    totals = dict.fromkeys(state.partition("[")[0] for state in model.states)
    return [*(model.observations or totals or model.definitions)][:_MOST_VARIABLES]


def _identified_fit(model: Model, given: dict[str, Any]) -> Fit:
    """An arbitrary estimate would pass into every later figure, so such inputs stay nominal."""
    if given["free"]:
        return fit(model, **given)
    with collecting():
        first = fit(model, **given)
    unknown = [x for x, flag in zip(first.estimates, first._errors.unknown, strict=True) if flag]
    known = [name for name in first.estimates if name not in unknown]
    if not (
        unknown and known and first._residual_model.problem.squares
    ):  # MCMC has priors for them
        return fit(model, **given)
    warn(
        f"the data cannot identify {listing(unknown)}. They are held at their nominal values, so "
        "the intervals leave out their uncertainty; `abc` or `mcmc` would include it."
    )
    return fit(model, **{**given, "free": known})


def run_parts(
    model: Model, data: Any, free: Names, draws: Any, run: dict[str, Any], options: Options
) -> ReportParts:
    """`run` has the seed, the level and the number of samples."""
    numerics: Any = {key: x for key, x in options.items() if key in Numerics.__annotations__}
    random = (options.get("solver") or "auto") not in ODE_SOLVERS
    smooth: Any = {k: x for k, x in options.items() if not (random and k in ("solver", "step"))}
    best = estimates = None
    seeded = {"seed": run["seed"], "level": run["level"]}
    if (data is not None or model.data) and model.uncertain:
        given = {"data": data, "free": free, **seeded, **smooth}
        best = _attempt("fit", lambda: _identified_fit(model, given))
        if best and draws is None:
            model, bayesian = best.model, not best._residual_model.problem.squares
            if not bayesian:
                given["free"] = best.options.get("free")
            sample: Any = mcmc if bayesian else bootstrap
            sizes = {"samples": 4096} if bayesian else {"samples": 500, "allow_failures": True}
            draws = estimates = _attempt(
                "uncertainty of the fit", lambda: sample(model, **sizes, **given)
            )
    varying = bool(model.uncertain) or draws is not None
    members = {**seeded, "draws": draws, "samples": run["samples"] if draws is None else None}
    if not varying and not random:
        members["samples"] = 16  # they are all alike
    names = _main_variables(model)
    bands = forecast(model, data=data, variables=names or None, **members, **options)
    if best:
        note("R0 and the equilibria are at the best fit")
    fitted = model.centred(best.estimates) if best else model
    studied = [x for x in names if x in model.states or x in model.definitions][:4] + [
        *model.outcomes
    ][:4]
    return ReportParts(
        check=check(model),
        stability=_attempt("R0", lambda: stability(fitted, **members)) if model.states else None,
        fit=best,
        estimates=estimates,
        forecast=bands,
        cuts=_attempt("fuzzy solution", lambda: fuzzy(model, variables=names))
        if model.fuzzy
        else None,
        outcomes=_attempt("outcomes", lambda: outcomes(model, **members, **numerics))
        if model.outcomes
        else None,
        sensitivity=_attempt(
            "sensitivity",
            lambda: sensitivity(model, variables=studied or None, seed=run["seed"], **numerics),
        )
        if model.uncertain
        else None,
    )
