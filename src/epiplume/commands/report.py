"""Every analysis that a model allows, run together: the substance of a report."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from epiplume import __version__
from epiplume.commands import report_topics as topics
from epiplume.commands.bootstrap import bootstrap
from epiplume.commands.check import Check, check
from epiplume.commands.fit import Fit, fit
from epiplume.commands.forecast import forecast
from epiplume.commands.fuzzy import Cuts, fuzzy
from epiplume.commands.mcmc import mcmc
from epiplume.commands.outcomes import Outcomes, is_probability, outcomes
from epiplume.commands.sensitivity import Sensitivity, sensitivity
from epiplume.commands.stability import Stability, stability
from epiplume.data.options import Reading
from epiplume.engine import ODE_SOLVERS, SOLVERS, Numerics
from epiplume.ensemble.bands import Bands
from epiplume.errors import EpiplumeError, listing
from epiplume.inference.estimates import Estimates
from epiplume.inference.setup import relevant_names
from epiplume.io.runs import fitted_until
from epiplume.messages import collecting, note, plural, warn
from epiplume.model import Feature, Model, base_name
from epiplume.model.features import features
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
from epiplume.results import called

T = TypeVar("T")
_MOST_VARIABLES = 8
_WEAK = 0.2  # a partial rank correlation
_SPREADS = {"mcmc": "the posterior", "bootstrap": "the bootstrap estimates"}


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
    reproduction: Bands | None
    cuts: Cuts | None
    outcomes: Outcomes | None
    sensitivity: Sensitivity | None
    spread: str  # what the members are drawn from, in words
    last_data: float | None  # the time up to which those were fitted

    def findings(self) -> list[str]:
        found = [*self.stability.sentences()] if self.stability else []
        if self.reproduction:
            found += topics.reproduction_sentences(self.reproduction, self.last_data)
        parts = self.fit, self.forecast, self.cuts, self.outcomes
        return [*found, *(x for part in parts if part for x in part.sentences()), *self._driver()]

    def _driver(self) -> Iterator[str]:
        if not self.sensitivity:
            return
        table = self.sensitivity.main.take(np.isfinite(self.sensitivity.main["prcc"]))
        for name in table["variable"][:1]:
            own = table.take(table["variable"] == name)
            j = abs(own["prcc"]).argmax()
            most = called(self.forecast.model, own["parameter"][j])
            way = "rises" if own["prcc"][j] > 0 else "falls"
            if abs(own["prcc"][j]) < _WEAK or own["lower"][j] <= 0 <= own["upper"][j]:
                others = ", random walks aside" * bool(self.forecast.model.walks)
                yield f"Over {self.spread}, no one input has much effect on {name}{others}."
            else:
                yield f"Over {self.spread}, {name} depends most on {most}, and {way} as that rises."

    def methods(self, seed: int, level: float) -> Iterator[str]:
        model = self.forecast.model
        sizes = plural(len(model.states), "state"), plural(len(model.uncertain), "uncertain input")
        yield f"The model has {' and '.join(sizes)}."
        if self.estimates and not self.fit:
            yield f"The inputs {listing(self._estimated())} were estimated from the data."
        yield from (
            x for part in (self.fit, self.estimates, self.forecast) if part for x in part.methods()
        )
        yield f"Intervals hold the central {100 * level:.4g}% of members, at each time separately."
        for part in self.stability, self.cuts, self.outcomes:
            yield from part.methods() if part else ()
        if self.reproduction:
            yield "R_t is the spectral radius of the next-generation matrix as it is at each time."
        if self.sensitivity:
            start = ", in runs from the start" * bool(self.forecast.model.key_times)
            yield f"Sensitivity is the partial rank correlation over {self.spread}{start}."
        yield f"All was computed with epiplume {__version__}, from the seed {seed}."

    def _estimated(self) -> list[str]:
        free = self.estimates.problem.free if self.estimates else ()
        return [x for x in free if x not in self.forecast.model.steps] or [
            *self.forecast.model.walks
        ]


def _attempt(part: str, run: Callable[[], T]) -> T | None:
    report_progress(part, 0, 1)
    try:
        return run()
    except EpiplumeError as error:
        warn(f"the report has no {part}, since {_reason(error)}")
        return None


def _reason(error: EpiplumeError) -> str:
    """An error at a line of the model, without the caret that needs a terminal."""
    pattern = r"(?s)(?:[^\n]*?:(\d+)|--set|the report): (.*?)\n    ([^\n]*)\n +\^+\s*(.*)"
    if not (found := re.fullmatch(pattern, str(error))):
        return str(error)
    number, cause, line, hint = found.groups()
    place = f" (line {number}: `{line.strip()}`)" if number else ""
    return f"{cause.rstrip('.')}{place}. {hint}".strip()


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
    own = {*_OWN} - ({"until"} if "free" in command.declaration.options else set())  # of the data
    for say, texts in (note, heard.notes), (warn, heard.warnings):
        for text in texts:
            # An option that stands with its own command, in backticks, needs no more said.
            flags = re.findall(r"--([a-z-]+)", re.sub(r"`\w+ --[^`]*`", "", text))
            foreign = {x.replace("-", "_") for x in flags} - own
            say(text.rstrip(".") + "." + named if foreign else text)
    return result


def _calibrate(model: Model, options: Mapping[str, Any]) -> tuple[Fit | None, Estimates | None]:
    """A filter's likelihood is too noisy for the standard errors and residuals of a fit."""
    if _is_filtered(model, options):
        given = options.get("draws") is not None
        return None, None if given else _estimate(partial(_run, mcmc, samples=None), model, options)
    if _is_random(options):
        options = {k: x for k, x in options.items() if k not in ("solver", "step", "max_steps")}
    best = _attempt("fit", lambda: _identified_fit(model, options))
    if (best is None and not (_is_stated(model) and model.walks)) or options.get(
        "draws"
    ) is not None:
        return best, None
    sample: Any = partial(_run, mcmc, samples=4096)
    if best and best.residual_model.problem.squares:
        free = best.options.get("free")
        sample = partial(_run, bootstrap, samples=500, allow_failures=True, free=free)
    return best, _estimate(sample, best.model if best else model, options)


def _estimate(sample: Any, model: Model, options: Mapping[str, Any]) -> Estimates | None:
    found: Estimates | None = _attempt("uncertainty from the data", lambda: sample(model, options))
    if found is None:
        return None
    used = relevant_names(found.model, found.problem.series)
    if not (unused := [name for name in found.model.uncertain if name not in used]):
        return found
    return replace(
        found, draws=found.problem.with_unused_inputs(found.draws, options["seed"], unused)
    )


def _is_random(options: Mapping[str, Any]) -> bool:
    return (options.get("solver") or "auto") not in ODE_SOLVERS


def _is_stated(model: Model) -> bool:
    return bool(model.observations) and all(x.distribution for x in model.observations.values())


def _is_exact(model: Model) -> bool:
    return any(feature is Feature.EXACT_COUNTS for feature, _ in features(model))


def _is_filtered(model: Model, options: Mapping[str, Any]) -> bool:
    """Other stochastic solvers take too long over a filter in a large population."""
    return _is_exact(model) or (options.get("solver") == "binomial" and _is_stated(model))


def _member_options(
    model: Model, options: Mapping[str, Any], draws: Any, has_data: bool
) -> dict[str, Any]:
    members = {
        **options,
        "draws": draws,
        "samples": options.get("samples") if draws is None else None,
    }
    if not model.uncertain and draws is None and not _is_random(options):
        members["samples"] = 16  # they are all alike
    if options.get("solver") == "master" and draws is not None:
        note("the master equation takes no draws, so the members are Gillespie runs")
        members["solver"] = "gillespie"
    runs = members.get("solver") in SOLVERS and _is_random(members)
    if runs and (has_data or draws is not None) and not _is_filtered(model, options):
        if draws is options.get("draws"):
            note("the members run from the start, without following the data")
        else:
            note(
                "the inputs were estimated with the differential equations, and the members run "
                "from the start. `mcmc` with this solver would fit the stochastic model itself."
            )
        members["filter_until"] = model.axis.start
    return members


def _reproduction(model: Model, members: Mapping[str, Any], infects: bool) -> Bands | None:
    """None where it does not vary, since R0 then says it all."""
    if not topics.reproduction_numbers(model):
        if not infects:
            return None
        model = topics.with_reproduction_number(model)
    names = topics.reproduction_numbers(model)[:_MOST_VARIABLES]
    if not model.observations:  # the data would be searched for R_t
        model, members = replace(model, data=()), {**members, "data": None}
    with collecting() as heard:  # the forecast of the same members has said the rest
        bands: Bands = _run(forecast, model, members, variables=names)
    warn(*(x for x in heard.warnings if any(name in x for name in names) and "--data" not in x))
    return bands if topics.varies(bands) else None


def _sensitivity(model: Model, members: Mapping[str, Any], bands: Bands) -> Sensitivity:
    model = model if model.outcomes else topics.with_peaks(model, bands)
    names = sorted(model.outcomes, key=partial(is_probability, model))[: topics.MOST_RESULTS]
    with collecting() as heard:
        found: Sensitivity = _run(
            sensitivity, model, members, variables=names, samples=None, level=None
        )
    note(*heard.notes)
    warn(*(x for x in heard.warnings if not x.startswith("not monotone")))
    bent = found.main.take(found.main["flag"] == "not monotone")
    if len(bent):
        pairs = zip(bent["parameter"], bent["variable"], strict=True)
        warn(
            "the sensitivity chart understates effects that go up over one part of a range and "
            f"down over another: that of {listing((f'{x} on {y}' for x, y in pairs), 4)}"
        )
    return found


def run_parts(model: Model, options: Mapping[str, Any]) -> ReportParts:
    """`options` are those of `report`, less what `model` has already taken in."""
    has_data = options.get("data") is not None or bool(model.data)
    if has_data and _is_exact(model) and not options.get("solver"):
        note("exact counts need a stochastic model, so the solver is gillespie")
        options = {**options, "solver": "gillespie"}
    best, estimates = _calibrate(model, options) if has_data and model.uncertain else (None, None)
    model = next((x.model for x in (best, estimates) if x), model)
    draws = estimates or options.get("draws")
    members, names = _member_options(model, options, draws, has_data), _main_variables(model)
    bands = _run(forecast, model, members, variables=names or None)
    # Only members that follow the data need them, and the options for reading them, again.
    unread = () if bands.model.key_times else ("data", *Reading.__annotations__)
    rest = {key: x for key, x in members.items() if key not in unread}
    plain = {key: x for key, x in rest.items() if key not in Reading.__annotations__}

    def part(title: str, allowed: object, run: Any, *call: Any) -> Any:
        return _attempt(title, lambda: run(*call)) if allowed else None

    resting = part("R0", model.states, _run, stability, model, plain)
    infects = resting is not None and resting.R0 is not None
    spread = "the distributions in the model" if draws is None else "the given draws"
    return ReportParts(
        check=check(model),
        stability=resting,
        fit=best,
        estimates=estimates,
        forecast=bands,
        reproduction=part("R_t", model.states, _reproduction, model, rest, infects),
        cuts=part("fuzzy solution", model.fuzzy, _run, fuzzy, model, {"variables": names}),
        outcomes=part("outcomes", model.outcomes, _run, outcomes, model, rest),
        sensitivity=part("sensitivity", model.uncertain, _sensitivity, model, plain, bands),
        spread=_SPREADS[estimates.command] if estimates else spread,
        last_data=fitted_until(draws),
    )
