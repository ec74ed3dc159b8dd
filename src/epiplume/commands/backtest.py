"""How good past forecasts would have been."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np

from epiplume.arrays import Array
from epiplume.commands.base import Command, Request
from epiplume.commands.mcmc import METHODS
from epiplume.commands.refits import Refitter
from epiplume.data.names import label_key
from epiplume.data.options import reading_in
from epiplume.data.series import Series
from epiplume.data.vintages import Vintages
from epiplume.engine import SOLVERS, Numerics
from epiplume.errors import ComputationError, InputError, listing, unknown
from epiplume.inference.backtesting.checkpoint import NAME, Checkpoint, Refit, checkpoint_from
from epiplume.inference.backtesting.origins import (
    Case,
    cases,
    observed_at,
    read_horizon,
    read_origins,
)
from epiplume.inference.backtesting.scores import means_by, point_scores
from epiplume.inference.checkpoints import resumed
from epiplume.io.loading import ModelLike
from epiplume.messages import note, plural, warn
from epiplume.model import Model, base_name
from epiplume.model.model import distinct_names
from epiplume.model.walks import reaching
from epiplume.options import Option, Times, choices
from epiplume.options.shared import (
    CheckpointFolder,
    Data,
    Edits,
    Free,
    MaxRuns,
    Particles,
    Resume,
    Seed,
    Variables,
)
from epiplume.parallel import map_on_workers, report_progress
from epiplume.results import ModelResult, Table, Tables
from epiplume.stats.scoring import HUB_QUANTILES

COMBINED = "ensemble"


class Backtest(ModelResult):
    """`relative_wis` is over all forecasts, by model. Below 1 is better than the baseline."""

    relative_wis: dict[str, float]
    points: Table  # a row for each forecast, with its origin as a time
    quantiles: Array  # [level, row of `points`]
    final: dict[str, Series | None]
    _fits: Table
    _series_column: str

    def description(self) -> list[str]:
        scores = listing(
            f"{x:.3f}" + f" for {k}" * (len(self.relative_wis) > 1)
            for k, x in self.relative_wis.items()
        )
        origins = plural(len(np.unique(self.points["origin"])), "origin")
        return [f"Forecasts from {origins}; WIS relative to a flat baseline: {scores}"]

    def usual_tables(self) -> Tables:
        means = {"backtest": "horizon", "origins": "origin", "series": "series"}
        tables = {name: partial(self._means, key) for name, key in means.items()}
        return {**tables, "points": self._points_table, "fits": lambda: self._dated(self._fits)}

    def large_tables(self) -> Tables:
        return {"hub": self._hub_table}

    def plots(self) -> list[str]:
        return ["backtest.forecasts", "backtest.calibration", "backtest.skill"]

    def view(self) -> Table:
        left = {
            "log_wis",
            "relative_log_wis",
            "bias",
            "model" * (len(self.relative_wis) == 1),
            "failed" * (not self.points["failed"].any()),
        }
        columns = self.table().columns
        return Table({k: columns[k] for k in ("model", *columns) if k not in left})

    def last_model(self) -> Any:
        """The rows of the only model, or of the ensemble."""
        return self.points["model"] == self.points["model"][-1]

    def _shown(self, times: Array) -> Any:
        axis = self.model.axis
        dates = {t: axis.date(t) for t in set(times.tolist())} if axis.origin else {}
        return [dates[t] for t in times.tolist()] if axis.origin else times

    def _dated(self, table: Table) -> Table:
        return Table({k: self._shown(x) if k == "origin" else x for k, x in table.columns.items()})

    def _means(self, key: str) -> Table:
        return self._dated(means_by(self.points, ("variable", key)))

    def _points_table(self) -> Table:
        return self._dated(
            Table({k: x for k, x in self.points.columns.items() if k not in ("label", "name")})
        )

    def _hub_table(self) -> Table:
        made = self.last_model() & ~self.points["failed"].astype(bool)
        own, levels = self.points.take(made), len(HUB_QUANTILES)
        tasks = {
            "reference_date": self._shown(own["origin"]),
            "target": [self.options["target"]] * len(own)
            if "target" in self.options
            else own["variable"],
            "horizon": own["horizon"],
            "target_end_date": self._shown(own["time"]),
        }
        tasks |= {self._series_column: own["series"]} if self._series_column else {}
        table = Table(tasks).take(np.arange(len(own)).repeat(levels))
        ids = {
            "output_type": ["quantile"] * len(table),
            "output_type_id": np.tile(HUB_QUANTILES, len(own)),
        }
        return table.beside({**ids, "value": self.quantiles[:, made].T.ravel()})


class _Options(Numerics, Edits, total=False):
    data: Data
    truth: Annotated[Any, Option("FILE", "The final data, if they are not the newest in --data.")]
    as_of: Annotated[str | None, Option("COLUMN", "When each row of the data was published.")]
    by: Annotated[str | None, Option("COLUMN", "Fit the rows of each of its values apart.")]
    window: Annotated[int | None, Option("N", "Start the model N intervals before each origin.")]
    variables: Variables
    free: Free
    method: Annotated[str | None, Option("NAME", "nuts, de or laplace, as for mcmc.")]
    samples: Annotated[int | None, Option("N", "Draws in each fit.", 4096)]
    max_runs: MaxRuns
    particles: Particles
    target: Annotated[str | None, Option("NAME", "For --table hub: the target's name.")]
    seed: Seed


_COMMAND = Command((*SOLVERS, "master"), defaults={"rtol": 1e-7, "max_runs": 1_000_000})


@_COMMAND
def backtest(
    *models: ModelLike,
    origins: Annotated[Times, Option("A..B", "When forecasts are made: a range or a list.")] = None,
    horizon: Annotated[str | int, Option("N", "Intervals ahead: 4 for 1 to 4, or as in 0..3.")] = 4,
    out: CheckpointFolder = None,
    resume: Resume = False,
    **options: Unpack[_Options],
) -> Backtest:
    """Refit at past origins, and score the forecasts.

    Tables: backtest, origins, series, points, fits, hub. Plots: forecasts, calibration, skill.
    """
    requests = [Request(_COMMAND, x, options) for x in models]
    _check(requests)
    request, first = requests[0], requests[0].model
    names = choices.among(request["variables"], first.observations, "observed quantity") or list(
        first.observations
    )
    horizons, reading = read_horizon(horizon), reading_in(options)
    vintages = Vintages(first, request["data"], reading, request["as_of"], request["by"])
    final = (
        vintages
        if request["truth"] is None
        else Vintages(first, request["truth"], reading, None, request["by"])
    )
    _warn_of_spellings(vintages.labels)
    truth = {x: final.known(x) if x in final.labels else None for x in vintages.labels}
    wanted = list(cases(vintages, read_origins(origins, first.axis), horizons, first.axis))
    if wanted[0].targets[0] < first.axis.start:
        raise InputError("--horizon goes back to before the model's start")
    if any(x.known and x.known.times[-1] >= x.targets[0] for x in wanted):
        warn("some targets were already known at their origin, which flatters their scores")
    checkpoint = _checkpoint(request, out, resume)
    refits = _refit(requests, wanted, names, checkpoint)
    return _result(requests, wanted, names, horizons, refits, truth, checkpoint.seed)


def _check(requests: Sequence[Request]) -> None:
    if not requests:
        raise InputError("`backtest` needs a model")
    request, first = requests[0], requests[0].model
    if request["method"] not in (None, *METHODS):
        raise unknown("method", request["method"], METHODS)
    if request["data"] is None and not first.data:
        raise InputError("there are no data. Give --data FILE.")
    for model in (x.model for x in requests):
        if not model.observations:
            raise InputError(f"{model.name} has no `observe` line, so there is nothing to forecast")
        own, theirs = (
            (x.observations.keys(), x.axis.origin, x.axis.interval) for x in (model, first)
        )
        if own != theirs:
            raise InputError(
                f"{model.name} and {first.name} must have the same `observe` names, reporting "
                "interval and first date"
            )
        if request["method"] and not all(x.distribution for x in model.observations.values()):
            raise InputError(
                f"--method needs a distribution on each `observe` line of {model.name}"
            )
        if any("interpolate" in line.text for line in model.lines):
            warn(f"{model.name} uses `interpolate`, whose series is not cut off at each origin")


def _warn_of_spellings(labels: Sequence[str]) -> None:
    first: dict[str, str] = {}
    for label in labels:
        if (other := first.setdefault(label_key(label), label)) != label:
            warn(
                f"--by takes `{other}` and `{label}` as separate series. If they are one, spell "
                "them alike."
            )
            return


def _checkpoint(request: Request, out: Any, resume: bool) -> Checkpoint:
    names = ("window", "variables", "free", "method", "samples", "solver", "step", "rtol", "atol")
    identity = {name: repr(request[name]) for name in names}
    identity |= {"particles": repr(request.particles)} if request.particles else {}
    identity |= {} if request["seed"] is None else {"seed": repr(request.seed)}
    folder = None if out is None else Path(out)
    if found := resumed(
        folder and folder / NAME, resume, identity, partial(checkpoint_from, folder)
    ):
        note(f"going on from {plural(len(found.done), 'fit')}, seed {found.seed}")
        return found
    return Checkpoint(folder, request.seed, {**identity, "seed": repr(request.seed)})


def _refit(
    requests: Sequence[Request], wanted: Sequence[Case], names: list[str], checkpoint: Checkpoint
) -> list[list[Refit]]:
    """[model][case]. One span for all origins lets them share one compiled solver."""
    request, end = requests[0], max(wanted[-1].targets[-1], wanted[-1].origin)
    window = request["window"] and choices.whole(request["window"], "--window", 2)
    models = [
        replace(x.model, axis=x.model.axis.adjusted(end), notes=(), warnings=()) for x in requests
    ]
    models = [replace(x, axis=replace(x.axis, own_end=end)) for x in models]
    passed = "free", "method", "samples", "max_runs", "particles", *Numerics.__annotations__
    options = {k: x for k, x in request.given.items() if k in passed and k != "cluster"}
    options = {"samples": request["samples"], "max_runs": request["max_runs"], **options}
    if options.get("particles") and not request.settings.random:
        warn("--particles has no effect without a stochastic solver")
    if options.get("method") == "laplace":
        del options["max_runs"]
    refitter = Refitter(
        [x if window else reaching(x, end) for x in models], names, window, checkpoint.seed, options
    )
    tasks = [[(k, case) for case in wanted] for k in range(len(models))]
    left = {key: x for row in tasks for x in row if (key := refitter.key(x)) not in checkpoint.done}
    results = (
        map_on_workers(refitter, left.values(), request.settings)
        if len(left) > 1
        else map(refitter, left.values())
    )
    report_progress("refitting", 0, len(left))
    try:
        for count, (key, refit) in enumerate(zip(left, results, strict=True), 1):
            checkpoint.add(key, refit)
            report_progress("refitting", count, len(left))
    except KeyboardInterrupt:
        checkpoint.write()
        raise
    checkpoint.write(finished=True)
    return [[checkpoint.done[refitter.key(x)] for x in row] for row in tasks]


def _result(
    requests: Sequence[Request],
    wanted: Sequence[Case],
    names: list[str],
    horizons: list[int],
    refits: list[list[Refit]],
    truth: dict[str, Series | None],
    seed: int,
) -> Backtest:
    first, labels = requests[0].model, distinct_names([x.model for x in requests])
    fits = Table.of_rows(
        ("model", "series", "origin", "status", "message"),
        [
            (label, case.label, case.origin, x.status or "ok", x.message)
            for label, row in zip(labels, refits, strict=True)
            for case, x in zip(wanted, row, strict=True)
        ],
    )
    _warn_of_fits(fits, first)
    # [model, case, observed quantity, level, target], and then [model, level, point]
    found = np.array([[x.quantiles for x in row] for row in refits])
    baseline = np.array([[x.baseline(name, first.axis.interval) for name in names] for x in wanted])
    found, baseline = (
        np.moveaxis(x, -2, -4).reshape(*x.shape[:-4], len(HUB_QUANTILES), -1)
        for x in (found, baseline)
    )
    failed = np.isnan(found).any(axis=1)
    found = np.where(failed[:, None], baseline, found)
    if len(labels) > 1:
        labels, found = [*labels, COMBINED], np.concatenate([found, np.median(found, axis=0)[None]])
        failed = np.vstack([failed, failed.all(axis=0)])
    y = np.ravel([[observed_at(truth[x.label], name, x.targets) for name in names] for x in wanted])
    if np.isnan(y).all():
        warn("the final data have no value at any target, so nothing is scored")
    rows = [
        (
            base_name(name),
            ",".join(filter(None, [x.label, name.partition("[")[2][:-1]])),
            x.origin,
            h,
            t,
            x.label,
            name,
        )
        for x in wanted
        for name in names
        for h, t in zip(horizons, x.targets.tolist(), strict=True)
    ]
    keys = Table.of_rows(("variable", "series", "origin", "horizon", "time", "label", "name"), rows)
    points = Table.stacked(
        [
            keys.beside(
                {
                    **point_scores(y, own, baseline),
                    "failed": bad.astype(int),
                    "model": [label] * len(y),
                }
            )
            for label, own, bad in zip(labels, found, failed, strict=True)
        ]
    )
    totals = means_by(points, ())
    stratum = next((x.partition("[")[2][:-1] for x in names if "[" in x), None)
    index = next((k for k, x in first.indices.items() if stratum in x), "series" * bool(stratum))
    return Backtest(
        model=first,
        seed=seed,
        relative_wis=dict(zip(labels, totals["relative_wis"].tolist(), strict=True)),
        points=points,
        quantiles=np.hstack(list(found)),
        final=truth,
        _fits=fits,
        _series_column=requests[0]["by"] or index,
    )


def _warn_of_fits(fits: Table, model: Model) -> None:
    failed, doubtful = (fits.take(fits["status"] == x) for x in ("failed", "not converged"))
    if len(failed):
        where = " ".join(
            filter(None, [failed["series"][0], f"at {model.axis.show(failed['origin'][0])}"])
        )
        if len(failed) == len(fits):
            raise ComputationError(f"every fit failed. The first, {where}: {failed['message'][0]}")
        warn(
            f"{len(failed):,} of {plural(len(fits), 'fit')} failed, and the baseline is scored in "
            f"their place; see --table fits. The first, {where}: {failed['message'][0]}"
        )
    if len(doubtful):
        warn(
            f"{len(doubtful):,} of {plural(len(fits), 'fit')} did not converge. Such a fit is "
            "scored as it is; see --table fits. A larger --samples or --max-runs may help."
        )
