"""The rows of --table hub: quantiles and samples of what will be observed."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epiplume.arrays import Array
from epiplume.data.wanted import Wanted
from epiplume.engine import Simulator
from epiplume.ensemble.chunks import Ensemble
from epiplume.ensemble.hub_columns import horizons_between, name_series, read_horizons, times_at
from epiplume.ensemble.hub_tasks import OUTPUT_COLUMNS, Hub, Output
from epiplume.ensemble.members import Members
from epiplume.ensemble.predictive import PREDICTIVE, Predictive
from epiplume.ensemble.summary import summarise
from epiplume.errors import InputError, listing, unknown
from epiplume.io.runs import fitted_until
from epiplume.messages import note, warn
from epiplume.options.choices import split, whole
from epiplume.results import Table
from epiplume.stats.scoring import HUB_QUANTILES

if TYPE_CHECKING:
    from epiplume.data.series import Series

MAX_ROWS = 10**7
_KINDS = ("quantile", "sample")
_SAMPLES = 100


class Submission:
    def __init__(
        self,
        simulator: Simulator,
        members: Members,
        predictive: Predictive,
        data: "Series | None",
        options: Mapping[str, Any],
    ) -> None:
        self.members, self.predictive, self.data, self.options = members, predictive, data, options
        self.model = model = simulator.model
        self.hub = Hub(options["hub_tasks"]) if options.get("hub_tasks") else None
        names = [x for x in predictive.curves if x in model.observations] or predictive.curves
        self.series = name_series(model, names, options, self.hub)
        self.tasks = {k: self.hub.task_of(x) for k, x in self._known_ids().items() if self.hub}
        self.wanted = Wanted.of(model, list(self.series))
        self.reference, self.horizons = self._choose_horizons(simulator.times)
        self.times = times_at(model.axis, self.reference, self.horizons)
        self.simulator = Simulator(model, self.times, simulator.keep, simulator.settings)

    def _known_ids(self) -> dict[str, dict[str, str]]:
        """A column that the hub lacks is reported by the check of the whole table."""
        columns = self.hub.columns if self.hub else ()
        return {k: {c: x for c, x in ids.items() if c in columns} for k, ids in self.series.items()}

    def _choose_horizons(self, reported: Array) -> tuple[float, list[int]]:
        axis, options = self.model.axis, self.options
        last = fitted_until(options.get("draws"))
        if last is None and self.data is not None and self.data.times[-1] < reported[-1]:
            last = float(self.data.times[-1])
        origin = axis.start if last is None else last
        given = options.get("reference_date")
        reference = origin if given is None else axis.read(given, "--reference-date")
        if reference < origin:
            warn(f"the data run to {axis.show(origin)}, which is after the reference date")
        if options.get("horizons") is not None:
            horizons = read_horizons(options["horizons"])
            if not horizons or times_at(axis, reference, horizons[:1])[0] < axis.start:
                raise InputError(f"--horizons must end after the start, {axis.show(axis.start)}")
            return reference, horizons
        if reported[-1] <= origin:
            raise InputError(
                f"the forecast ends with the data, at {axis.show(origin)}: give --until"
            )
        horizons = horizons_between(axis, reference, origin, reported[-1])
        horizons = [h for h in horizons if h >= 0 or last is not None]
        return reference, self._taken(
            self._reported(horizons, reference, reported[reported > origin])
        )

    def _reported(self, horizons: list[int], reference: float, reported: Array) -> list[int]:
        """With --at, those that it names."""
        axis = self.model.axis
        times = times_at(axis, reference, horizons)
        at = np.searchsorted(reported, times - 1e-6 * axis.interval).clip(max=len(reported) - 1)
        met = abs(reported[at] - times) < 1e-6 * axis.interval
        if self.options.get("at") is not None:
            horizons = [h for h, named in zip(horizons, met, strict=True) if named]
            if horizons and (left := np.delete(reported, at[met])).size:
                warn(f"no whole horizon, so left out: {listing(map(axis.show, left), 4)}")
        elif not met.all():
            warn(
                f"the model's reporting times are not a whole number of intervals from "
                f"{axis.show(reference)}. The hub's table counts its horizons from that time."
            )
        if not horizons:
            raise InputError(
                f"no time of the forecast is a whole number of intervals ({axis.spacing}) after "
                f"{axis.show(reference)}. Give --until, or --horizons."
            )
        return horizons

    def _taken(self, horizons: list[int]) -> list[int]:
        """Those that the hub takes. If it takes none, its check will say so."""
        rules = [x.allowed["horizon"] for x in self.tasks.values() if "horizon" in x.allowed]
        taken = [h for h in horizons if all(str(h) in allowed for allowed in rules)]
        if taken and len(taken) < len(horizons):
            note(f"the hub takes only the horizons {listing(taken)} of this forecast")
        return taken or horizons

    def _rule(self, name: str, kind: str) -> Output | None:
        return self.tasks[name].outputs.get(kind) if self.tasks else None

    def table(self) -> Table:
        kinds = list(dict.fromkeys(split(self.options.get("output_type"))))
        for kind in (x for x in kinds if x not in _KINDS):
            raise unknown("--output-type", kind, _KINDS)
        if not kinds:
            needed = {k for x in self.tasks.values() for k, y in x.outputs.items() if y.required}
            sampled = "sample" in needed or self.options.get("hub_samples") is not None
            kinds = ["quantile"] * all(self._rule(x, "quantile") for x in self.tasks)
            kinds = (kinds + ["sample"] * sampled) or ["quantile"]
        if self.options.get("hub_samples") is not None and "sample" not in kinds:
            warn("--hub-samples has no effect unless --output-type has sample")
        parts = [
            x for kind in kinds for x in (self._samples if kind == "sample" else self._quantiles)()
        ]
        table = Table.stacked(parts)
        if self.hub:
            table = self._in_the_hubs_columns(table, self.hub)
            self.hub.check(table)
            note(f"the table meets {self.hub.source}")
        return table

    def _row_of(self, name: str) -> int:
        names = self.predictive.names
        return names.index(name + PREDICTIVE if name + PREDICTIVE in names else name)

    def _check_size(self, each: int) -> None:
        if each * len(self.series) * len(self.times) > MAX_ROWS:
            raise InputError(
                f"the hub's table would have over {MAX_ROWS:,} rows. Give fewer --horizons, "
                "--hub-samples or --variables."
            )

    def _quantiles(self) -> list[Table]:
        rules = {name: self._rule(name, "quantile") for name in self.series}
        own = {k: sorted(map(float, x.ids)) if x else HUB_QUANTILES for k, x in rules.items()}
        levels = sorted({level for x in own.values() for level in x})
        self._check_size(len(levels))
        summary = summarise(self.simulator, self.members, levels, self.predictive.transform)
        return [
            self._rows(
                k, "quantile", x, summary.quantiles[np.searchsorted(levels, x), self._row_of(k)].T
            )
            for k, x in own.items()
        ]

    def _samples(self) -> list[Table]:
        """A sample is one member's path, so it holds across horizons and series."""
        rules = [x for name in self.series if (x := self._rule(name, "sample"))]
        usual = min(max([_SAMPLES, *(x.least for x in rules)]), *(x.most for x in rules), 10**9)
        given = self.options.get("hub_samples")
        count = usual if given is None else whole(given, "--hub-samples")
        self._check_size(count)
        values, tables = self._paths(count), []
        units: dict[tuple[str | None, ...], int] = {}
        for name, ids in self.series.items():
            # A hub may want each location's samples to have ids of their own.
            together = (rule.together or ()) if (rule := self._rule(name, "sample")) else ()
            first = count * units.setdefault(tuple(map(ids.get, together)), len(units))
            labels = np.arange(first + 1, first + count + 1)
            if "horizon" in together or "target_end_date" in together:
                labels = labels + count * len(self.series) * np.arange(len(self.times))[:, None]
            as_text = rule is not None and rule.id_length is not None
            labels = labels.astype(str) if as_text else labels
            tables.append(self._rows(name, "sample", labels, values[self._row_of(name)]))
        return tables

    def _paths(self, count: int) -> Array:
        """[quantity, time, sample], from members that did not fail."""
        if count > self.members.size:
            raise InputError(
                f"{count:,} samples need as many members, and there are {self.members.size:,}. "
                "Give more --samples or --draws, or fewer --hub-samples."
            )
        for size in count, 4 * count:
            chosen = Members(self.members.typical(size), self.members.seed)
            ensemble = Ensemble(self.simulator, chosen, self.predictive.transform)
            rows = np.hstack([part.rows for parts in ensemble.map(list) for part in parts])
            if (solved := rows.shape[1]) >= count:
                return rows[:, np.arange(count) * solved // count].reshape(
                    -1, len(self.times), count
                )
        raise InputError(f"too many members fail for {count:,} samples. Give fewer --hub-samples.")

    def _as_reported(self, name: str, kind: str, values: Array) -> Array:
        """Counts are whole and not negative, whatever the distribution that stands for them."""
        task, rule, flow = self.tasks.get(name), self._rule(name, kind), name in self.wanted.windows
        seen = self.data.values.get(name) if self.data is not None else None
        seen = None if seen is None else seen[~np.isnan(seen)]
        counted = flow and seen is not None and bool(((seen % 1 == 0) & (seen >= 0)).all())
        if name in self.wanted.whole or counted or (task and task.counts):
            return np.rint(np.maximum(values, 0))
        if flow and (values < 0).any() and (seen is None or (seen >= 0).all()):
            note(f"`{name}` counts a flow, so its values below 0 are given as 0")
            values = np.maximum(values, 0)
        return np.rint(values) if rule and rule.whole else values

    def _rows(self, name: str, kind: str, labels: Sequence[Any] | Any, values: Array) -> Table:
        """`values` is [time, label]."""
        axis, ids, each = self.model.axis, self.series[name], values.shape[1]

        def column(items: Sequence[Any]) -> Any:
            return np.repeat(np.array(items, dtype=object), values.size // len(items))

        return Table(
            {
                "reference_date": column([axis.show(self.reference)]),
                "target": column([ids["target"]]),
                "horizon": np.repeat(self.horizons, each),
                "target_end_date": column([axis.show(t) for t in self.times]),
                **{key: column([x]) for key, x in ids.items() if key != "target"},
                "output_type": column([kind]),
                "output_type_id": np.broadcast_to(labels, values.shape)
                .ravel()
                .astype(object if kind == "sample" else float),
                "value": self._as_reported(name, kind, values).ravel(),
            }
        )

    def _in_the_hubs_columns(self, table: Table, hub: Hub) -> Table:
        """Hubs differ in which dates they take, and in what they call the reference date."""
        columns = dict(table.columns)
        for name in "origin_date", "forecast_date":
            if name in hub.columns and name not in columns and "reference_date" not in hub.columns:
                columns[name] = columns["reference_date"]
        for name in "reference_date", "target", "horizon", "target_end_date":
            if name not in hub.columns:
                del columns[name]
        tasks = [name for name in columns if name not in OUTPUT_COLUMNS]
        return Table({name: columns[name] for name in (*tasks, *OUTPUT_COLUMNS)})
