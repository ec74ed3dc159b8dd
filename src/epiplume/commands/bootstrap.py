"""Parameter uncertainty by refitting the model to many data sets like the real one."""

from collections.abc import Iterable
from typing import Annotated, Any, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.engine import ODE_SOLVERS
from epiplume.ensemble.failures import FAILURES_ALLOWED
from epiplume.errors import ComputationError, InputError, unknown
from epiplume.inference.best_fit import best_fit
from epiplume.inference.estimates import Estimates
from epiplume.inference.multistart import Multistart
from epiplume.inference.residual_model import METHODS, ResidualModel
from epiplume.io.loading import ModelLike
from epiplume.messages import note, percent, warn
from epiplume.model import USUAL, Draws, Feature, Stream, join, stream
from epiplume.model.draws import sd_column
from epiplume.options import Option, choices
from epiplume.options.shared import AllowFailures, Fitting, Quantiles
from epiplume.parallel import map_on_workers, report_progress

MAX_SAMPLES = 10**6
_DESCRIPTIONS = {
    "normal": "multivariate normal residuals",
    "resample": "resampled residuals",
    "block": "blocks of residuals",
    "parametric": "the observation model",
}


class Bootstrap(Estimates):
    """`estimates` is the fit to the real data."""

    estimates: dict[str, float]
    method: str
    failed: int
    _flags: list[str]

    def description(self) -> list[str]:
        return [f"{len(self.draws):,} refits, from {_DESCRIPTIONS[self.method]}"]

    def methods(self) -> Iterable[str]:
        yield f"Their uncertainty is from a bootstrap ({self.heading()[-1]})."

    def _more_columns(self) -> dict[str, Any]:
        return {"estimate": list(self.estimates.values()), "flag": self._flags}


_COMMAND = Command(
    ODE_SOLVERS, USUAL - {Feature.WALKS, Feature.EXACT_COUNTS}, defaults={"rtol": 1e-8}
)


@_COMMAND
def bootstrap(
    model: ModelLike,
    *,
    samples: Annotated[int, Option("N", "How many data sets to make and refit.")] = 2000,
    method: Annotated[str | None, Option("NAME", "normal, resample, block or parametric.")] = None,
    block_length: Annotated[int | None, Option("N", "Rows in a block, for --method block.")] = None,
    quantiles: Quantiles = None,
    allow_failures: AllowFailures = False,
    **options: Unpack[Fitting],
) -> Bootstrap:
    """Draw the inputs by refitting to resampled data.

    Plots: marginals, pairs, predictive.
    """
    request = Request(_COMMAND, model, options, quantiles=quantiles)
    samples = choices.whole(samples, "--samples", 2, MAX_SAMPLES)
    levels, problem, seed = request.levels, request.problem(), request.seed
    method = method or (
        "block" if block_length else "parametric" if problem.likelihoods else "normal"
    )
    block = _block_length(method, block_length, len(problem.series.times))
    best = best_fit(problem, request["optimizer"], request["starts"], seed)
    search, point, errors = best.search, best.centre, best.errors
    if errors.unknown.any():
        warn("refits start from the best fit, so they understate what is not identifiable")
    residuals = ResidualModel(search.problem, point)
    if method != "block":
        _check_independence(residuals)
    draws = _refit_all(search, residuals, point, samples, method, block, seed)
    if failed := samples - len(draws):
        text = f"{failed:,} of {samples:,} refits ({percent(failed / samples)}) did not converge"
        if len(draws) < 2 or (failed > FAILURES_ALLOWED * samples and not allow_failures):
            raise ComputationError(f"{text}. Free fewer inputs, or give --allow-failures.")
        warn(f"{text} and are left out, so the intervals may be too narrow")
    return Bootstrap(
        model=problem.model,
        seed=seed,
        draws=draws,
        estimates=dict(zip(problem.free, best.point.tolist(), strict=True)),
        method=method,
        failed=failed,
        _flags=errors.flags,
        problem=problem,
        levels=levels,
    )


def _block_length(method: str, given: int | None, rows: int) -> int:
    if method not in METHODS:
        raise unknown("bootstrap method", method, METHODS)
    if method != "block":
        if given is not None:
            raise InputError("--block-length goes with --method block")
        return 1
    if given is not None:
        return choices.whole(given, "--block-length", most=max(1, rows // 2))
    note(
        f"blocks are {(length := max(2, round(rows**0.5)))} rows long; --block-length changes that"
    )
    return length


def _check_independence(residuals: ResidualModel) -> None:
    for term, column in zip(residuals.problem.terms, residuals.table().T, strict=True):
        x = column[~np.isnan(column)]
        if len(x) >= 12 and x.std() > 0:
            x = (x - x.mean()) / x.std()
            if (correlation := x[1:] @ x[:-1] / len(x)) > 2.6 / np.sqrt(len(x)):
                warn(
                    f"neighbouring residuals of `{term.name}` are correlated ({correlation:.2f}), "
                    "so the intervals are too narrow. Try --method block."
                )


def _refit_all(
    search: Multistart,
    residuals: ResidualModel,
    point: Array,
    samples: int,
    method: str,
    block: int,
    seed: int,
) -> Draws:
    """Those that converge."""
    size = search.group()

    def work(start: int) -> Draws:
        count = min(size, samples - start)
        y = residuals.new_data(method, count, block, stream(seed, Stream.BOOTSTRAP, start))
        searches = search.searches(np.repeat(point[:, None], count, axis=1), y)
        found = search.descend(searches, tolerance=1e-4)
        points = found.points[:, found.converged]
        sds = _residual_sds(residuals, points, y[:, found.converged])
        return Draws({**search.problem.draws(points).columns, **sds})

    parts = []
    for part in map_on_workers(work, range(0, samples, size), search.problem.settings):
        parts.append(part)
        report_progress("refitting", len(parts) * size, samples)
    return join(parts)


def _residual_sds(residuals: ResidualModel, points: Array, y: Array) -> dict[str, Array]:
    """For least squares, each refit's own sd: a forecast needs it for new observations."""
    problem = residuals.problem
    if not problem.squares:
        return {}
    squares = (y - problem.curves(problem.solve(points))) ** 2
    spans = {sd_column(term.name): term.span for term in problem.squares}
    left = {k: max(1, residuals.informative[x].sum() - residuals.lost()) for k, x in spans.items()}
    return {name: np.sqrt(squares[span].sum(axis=0) / left[name]) for name, span in spans.items()}
