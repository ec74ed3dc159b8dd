"""The findings and the methods of a report, in sentences."""

from collections.abc import Iterator

import numpy as np

from epiplume import __version__
from epiplume.commands.bootstrap import Bootstrap
from epiplume.commands.forecast import Forecast
from epiplume.commands.outcomes import AVERTED, is_probability
from epiplume.commands.report import ReportParts
from epiplume.ensemble.bands import Bands
from epiplume.ensemble.predictive import PREDICTIVE, curve_of
from epiplume.errors import listing
from epiplume.expr import graph
from epiplume.messages import percent, plural
from epiplume.model.model import BASELINE, Model

_SAMPLERS = {
    "lhs": "Latin hypercube sampling",
    "mc": "simple random sampling",
    "sobol": "scrambled Sobol points",
    "halton": "scrambled Halton points",
}
_SOLVERS = {
    "auto": "Tsitouras' 5(4) Runge–Kutta pair, or the Rosenbrock method RODAS where stiff,",
    "gillespie": "Gillespie's exact simulation",
    "tau-leap": "tau-leaping",
}


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"


def _called(model: Model, name: str) -> str:
    return f"{name} ({model.labels[name]})" if model.labels.get(name) else name


def _with_interval(low: float, middle: float, high: float) -> str:
    ends = figure(low), figure(high)
    return figure(middle) + (f" ({ends[0]} to {ends[1]})" if ends[0] != ends[1] else "")


def findings(found: ReportParts) -> Iterator[str]:
    if found.stability and (number := found.stability.R0) is not None:
        # The median, since a best fit can lie outside the interval of a posterior.
        low, middle, high = list(found.stability._spread.values())[1:] or [number] * 3
        verdict = "can spread" if low > 1 else "dies out" if high < 1 else "may or may not spread"
        yield f"R0 is {_with_interval(low, middle, high)}: from a few cases, it {verdict}."
    if found.fit:
        count = plural(len(found.fit._residual_model.fitted), "observation")
        yield (
            f"The model is fitted to {count}, with "
            f"a typical error of {figure(found.fit.rmse)}. Residuals: {found.fit.checks.verdict}."
        )
    yield from _of_forecast(found.forecast)
    if cuts := found.cuts:
        name = cuts._labels["variable"][0]
        row = np.flatnonzero(cuts._labels["variable"] == name)[-1]
        ends = " and ".join(figure(cuts._columns[key][0, row]) for key in ("lower", "upper"))
        yield f"Over all that the fuzzy inputs allow, {name} ends between {ends}."
    yield from _of_outcomes(found)
    if found.sensitivity:
        model, table = found.sensitivity.model, found.sensitivity._latest()
        name = next(iter(model.outcomes), table["variable"][0])
        own = table.take((table["variable"] == name) & np.isfinite(table["prcc"]))
        for j in np.argsort(-abs(own["prcc"]))[:1]:
            yield (
                f"Over the ranges given, {name} depends most on "
                f"{_called(model, own['parameter'][j])}, and "
                f"{'rises' if own['prcc'][j] > 0 else 'falls'} as that rises."
            )


def _of_forecast(bands: Bands) -> Iterator[str]:
    model, rows = bands.model, bands._summary.quantiles.swapaxes(0, 1)
    for name, (low, middle, high) in zip(bands.variables[:4], rows, strict=False):
        if name.endswith(PREDICTIVE):
            break
        end, top = _with_interval(low[-1], middle[-1], high[-1]), np.nan_to_num(middle).argmax()
        if max(abs(low[-1]), abs(high[-1])) < 1e-4 * middle[top]:
            end = "almost 0"
        first = middle[1] if len(middle) > 1 and _is_incidence(model, name) else middle[0]
        text = f"goes from {figure(first)} to {end} by {model.axis.phrase(bands.times[-1])}."
        if middle[top] > 1.2 * max(first, middle[-1]) > 0:
            when = model.axis.phrase(bands.times[top])
            text += f" Its median peaks at {figure(middle[top])}, at {when}."
        yield f"{_called(model, name)} {text}"


def _is_incidence(model: Model, name: str) -> bool:
    """Then its 0 at the start says only that nothing has been counted yet."""
    return any(x.op == "incidence" for x in graph.walk(model.resolve([curve_of(model, name)])))


def _of_outcomes(found: ReportParts) -> Iterator[str]:
    if not found.outcomes:
        return
    model, said = found.outcomes.model, set[str]()
    for scenario, name, mean, _, low, middle, high, *_ in found.outcomes._summary.rows():
        if scenario == BASELINE and len(said) < 4:
            said.add(name)
            if is_probability(model, name):
                yield f"The chance of {_called(model, name)} is {percent(mean)}."
            elif middle == middle:
                yield f"{_called(model, name)} is {_with_interval(low, middle, high)}."
        elif name.endswith(AVERTED) and f"under {scenario}" not in said and middle == middle:
            said.add(f"under {scenario}")
            shares = [100 * x * np.sign(middle) for x in (low, middle, high)]
            way = "lowers" if middle >= 0 else "raises"
            ends = " to ".join(f"{x:.2g}%" for x in sorted(shares[::2]))
            change = f"{name.removesuffix(AVERTED)} by {shares[1]:.2g}% ({ends})"
            yield f"The scenario {scenario} {way} {change}."


def methods(found: ReportParts, seed: int, level: float) -> Iterator[str]:
    model, bands = found.forecast.model, found.forecast
    sizes = plural(len(model.states), "state"), plural(len(model.uncertain), "uncertain input")
    yield f"The model has {' and '.join(sizes)}."
    if found.fit:
        how = (
            "maximum likelihood"
            if found.fit._residual_model.problem.likelihoods
            else "least squares"
        )
        yield (
            f"The inputs {listing(found.fit.estimates)} were estimated by {how}, with the "
            f"Levenberg–Marquardt method from {found.fit.options['starts']} starts. The residuals "
            "were tested for autocorrelation (Ljung–Box) and, unless they are of counts, for "
            "normality (Shapiro–Wilk)."
        )
    if found.estimates:
        how = (
            "a bootstrap"
            if isinstance(found.estimates, Bootstrap)
            else "differential-evolution MCMC"
        )
        yield f"Their uncertainty is from {how} ({found.estimates._heading()[-1]})."
    if isinstance(bands, Forecast):
        yield _of_solving(bands)
    yield f"Intervals hold the central {100 * level:.4g}% of members, at each time separately."
    if found.stability and found.stability.R0 is not None:
        infected = listing(found.stability.infected)
        yield f"R0 is the spectral radius of the next-generation matrix, with {infected} infected."
    if found.cuts:
        yield "Each alpha-cut was found by searching the box of the fuzzy inputs."
    if found.outcomes:
        yield "Outcomes were read from each run, and scenarios share their draws with the baseline."
    if found.sensitivity:
        yield "Sensitivity is the partial rank correlation over the distributions in the model."
    yield f"All was computed with epiplume {__version__}, from the seed {seed}."


def _of_solving(bands: Forecast) -> str:
    settings, design = bands._simulator.settings, bands._members.design
    source = f"drawn by {_SAMPLERS[design.sampler]}" if design else "from the draws"
    accuracy = f" at a relative tolerance of {settings.rtol:g}" * (not settings.random)
    return (
        f"The forecast is of {plural(bands.samples, 'member')} {source}, solved with "
        f"{_SOLVERS.get(settings.solver, settings.solver)}"
        f"{f' with a step of {settings.step:g}' if settings.step else accuracy}."
    )
