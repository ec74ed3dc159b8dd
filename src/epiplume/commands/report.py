"""Every analysis that a model allows, run together: the substance of a report."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from epiplume import __version__
from epiplume.commands.bootstrap import bootstrap
from epiplume.commands.check import Check, check
from epiplume.commands.fit import Fit, fit
from epiplume.commands.forecast import forecast
from epiplume.commands.fuzzy import Cuts, fuzzy
from epiplume.commands.mcmc import mcmc
from epiplume.commands.outcomes import Outcomes, outcomes
from epiplume.commands.sensitivity import Sensitivity, sensitivity
from epiplume.commands.stability import Stability, stability
from epiplume.data.options import Reading
from epiplume.engine import ODE_SOLVERS, Numerics
from epiplume.ensemble.bands import Bands
from epiplume.errors import EpiplumeError, listing
from epiplume.inference.estimates import Estimates
from epiplume.inference.setup import relevant_names
from epiplume.messages import collecting, note, plural, warn
from epiplume.model import Model, base_name
from epiplume.options.shared import (
    AllowFailures,
    Data,
    DrawMissing,
    Free,
    GivenDraws,
    Level,
    Samples,
    Seed,
    Span,
)
from epiplume.parallel import report_progress

T = TypeVar("T")
_MOST_VARIABLES = 8


class ReportOptions(Numerics, Span, total=False):
    data: Data
    free: Free
    draws: GivenDraws
    draw_missing: DrawMissing
    samples: Samples
    seed: Seed
    level: Level
    allow_failures: AllowFailures


_OWN = tuple(ReportOptions.__annotations__)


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

    def findings(self) -> list[str]:
        parts = self.stability, self.fit, self.forecast, self.cuts, self.outcomes, self.sensitivity
        return [text for part in parts if part for text in part.sentences()]

    def methods(self, seed: int, level: float) -> Iterator[str]:
        model = self.forecast.model
        sizes = plural(len(model.states), "state"), plural(len(model.uncertain), "uncertain input")
        yield f"The model has {' and '.join(sizes)}."
        yield from (
            x for part in (self.fit, self.estimates, self.forecast) if part for x in part.methods()
        )
        yield f"Intervals hold the central {100 * level:.4g}% of members, at each time separately."
        for part in self.stability, self.cuts, self.outcomes, self.sensitivity:
            yield from part.methods() if part else ()
        yield f"All was computed with epiplume {__version__}, from the seed {seed}."


def _attempt(part: str, run: Callable[[], T]) -> T | None:
    report_progress(part, 0, 1)
    try:
        return run()
    except EpiplumeError as error:
        warn(f"the report has no {part}: {error}")
        return None


def _main_variables(model: Model) -> list[str]:
    """Those observed; or else the compartments, with strata as their totals."""
    totals = dict.fromkeys(base_name(state) for state in model.states)
    return [*(model.observations or totals or model.definitions)][:_MOST_VARIABLES]


def _identified_fit(model: Model, options: Mapping[str, Any]) -> Any:
    """An arbitrary estimate would pass into every later figure, so such inputs stay nominal."""
    with collecting() as heard:
        first = _run(fit, model, options)
    unknown = [x for x, flag in zip(first.estimates, first.errors.unknown, strict=True) if flag]
    known = [name for name in first.estimates if name not in unknown]
    if options.get("free") or not (unknown and known and first.residual_model.problem.squares):
        note(*heard.notes)
        warn(*heard.warnings)
        return first
    warn(
        f"the data cannot identify {listing(unknown)}. They are held at their nominal values, so "
        "the intervals leave out their uncertainty; `abc` or `mcmc` would include it."
    )
    return _run(fit, model, options, free=known)


def _run(command: Any, model: Model, options: Mapping[str, Any], **more: Any) -> Any:
    """Advice may name options that only this command has, so the command is named with it."""
    with collecting() as heard:
        result = command(model, **{**command.declaration.accepted(options), **more})
    named = f" These are options of `epiplume {command.__name__}`."
    for say, texts in (note, heard.notes), (warn, heard.warnings):
        flags = ({x.replace("-", "_") for x in re.findall(r"--([a-z-]+)", text)} for text in texts)
        say(
            *(
                text.rstrip(".") + "." + named if used - {*_OWN} else text
                for text, used in zip(texts, flags, strict=True)
            )
        )
    return result


def _calibrate(model: Model, options: Mapping[str, Any]) -> tuple[Fit | None, Estimates | None]:
    best = _attempt("fit", lambda: _identified_fit(model, options))
    stated = model.observations and all(x.distribution for x in model.observations.values())
    if (best is None and not (stated and model.walks)) or options.get("draws") is not None:
        return best, None
    sample: Any = partial(_run, mcmc, samples=4096)
    if best and best.residual_model.problem.squares:
        free = best.options.get("free")
        sample = partial(_run, bootstrap, samples=500, allow_failures=True, free=free)
    found: Estimates | None = _attempt(
        "uncertainty of the fit", lambda: sample(best.model if best else model, options)
    )
    if found is None:
        return best, None
    used = relevant_names(found.model, found.problem.series)
    if not (unused := [name for name in found.model.uncertain if name not in used]):
        return best, found
    return best, replace(
        found, draws=found.problem.with_unused_inputs(found.draws, options["seed"], unused)
    )


def run_parts(model: Model, options: Mapping[str, Any]) -> ReportParts:
    """`options` are those of `report`, less what `model` has already taken in."""
    has_data = options.get("data") is not None or model.data
    best, estimates = _calibrate(model, options) if has_data and model.uncertain else (None, None)
    model, draws = (
        next((x.model for x in (best, estimates) if x), model),
        estimates or options.get("draws"),
    )
    size = options.get("samples") if draws is None else None
    members = {**options, "draws": draws, "samples": size}
    if not model.uncertain and draws is None and (options.get("solver") or "auto") in ODE_SOLVERS:
        members["samples"] = 16  # they are all alike
    names = _main_variables(model)
    bands = _run(forecast, model, members, variables=names or None)
    members = {key: x for key, x in members.items() if key not in Reading.__annotations__}
    studied = [x for x in names if x in model.states or x in model.definitions][:4]
    priors = dict.fromkeys(["draws", "draw_missing", "samples", "level"])
    priors["variables"] = [*studied, *list(model.outcomes)[:4]] or None

    def part(title: str, allowed: object, *call: Any, **more: Any) -> Any:
        return _attempt(title, lambda: _run(*call, **more)) if allowed else None

    return ReportParts(
        check=check(model),
        stability=part("R0", model.states, stability, model, members),
        fit=best,
        estimates=estimates,
        forecast=bands,
        cuts=part("fuzzy solution", model.fuzzy, fuzzy, model, {"variables": names}),
        outcomes=part("outcomes", model.outcomes, outcomes, model, members),
        sensitivity=part("sensitivity", model.uncertain, sensitivity, model, members | priors),
    )
