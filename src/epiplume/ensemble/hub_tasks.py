"""A hub's rules for a submission, from its tasks.json, and a table checked against them.

The format is that of the hubverse, https://hubverse.io.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise, product
from pathlib import Path
from typing import Any

from epiplume.errors import InputError, closest, listing
from epiplume.files import PathLike, decode, read_bytes
from epiplume.results import Table

OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")

Ids = Mapping[str, str]  # a row's task columns, as text
Rows = list[tuple[Any, float]]  # the output_type_id and the value

_MAX_BYTES = 2**24
_DAYS = {"day": 1, "week": 7}
_OPTIONS = {
    "reference_date": "--reference-date",
    "origin_date": "--reference-date",
    "target": "--target",
    "horizon": "--horizons",
    "target_end_date": "--horizons, and the model's reporting interval",
}


def text(value: Any) -> str:
    """As a CSV file has it. The hub writes NA where a column does not apply."""
    if isinstance(value, float):
        return f"{value:.12g}"
    return "" if value is None or value == "NA" else str(value)


@dataclass(frozen=True)
class Output:
    """One type of output of a task, such as its quantiles."""

    required: bool
    ids: list[str]  # all that are allowed
    required_ids: list[str]
    low: float
    high: float
    whole: bool
    least: int  # samples
    most: int
    id_length: int | None  # of a sample's id, if that is text
    together: list[str] | None  # the task columns that one sample keeps fixed


@dataclass(frozen=True)
class Task:
    """The targets that share their rules."""

    round: int
    allowed: Mapping[str, list[str]]  # by task column; [""] where it does not apply
    required: Mapping[str, list[str]]
    outputs: Mapping[str, Output]
    time_unit: str
    counts: bool

    def misfits(self, ids: Ids) -> list[str]:
        return [name for name, x in ids.items() if x not in self.allowed.get(name, [""])]


def _listed(spec: Mapping[str, Any], *kinds: str) -> list[str]:
    return [text(x) for kind in kinds for x in spec.get(kind) or ()]


def _output(spec: Mapping[str, Any]) -> Output:
    ids, value = spec.get("output_type_id") or {}, spec.get("value", {})
    sample = spec.get("output_type_id_params", {})
    together = sample.get("compound_taskid_set")
    return Output(
        # Before version 4 of the format, an output was required if any of its ids was.
        bool(spec.get("is_required", sample.get("is_required", bool(ids.get("required"))))),
        _listed(ids, "required", "optional"),
        _listed(ids, "required"),
        float(value.get("minimum", -math.inf)),
        float(value.get("maximum", math.inf)),
        value.get("type") == "integer",
        int(sample.get("min_samples_per_task", 1)),
        int(sample.get("max_samples_per_task", 10**9)),
        int(sample.get("max_length", 99)) if sample.get("type") == "character" else None,
        None if together is None else [str(name) for name in together],
    )


def _task(number: int, spec: Mapping[str, Any]) -> Task:
    columns, about = spec["task_ids"].items(), spec.get("target_metadata") or [{}]
    outputs = {name: _output(x) for name, x in spec["output_type"].items()}
    for level in outputs["quantile"].ids if "quantile" in outputs else ():
        if not 0 <= float(level) <= 1:
            raise ValueError(f"{level} is no quantile")
    return Task(
        number,
        {name: _listed(x, "required", "optional") or [""] for name, x in columns},
        {name: _listed(x, "required") for name, x in columns},
        outputs,
        str(about[0].get("time_unit") or ""),
        all(x.get("target_units") == "count" for x in about),
    )


class Hub:
    def __init__(self, path: PathLike) -> None:
        self.source = str(path)
        content = decode(read_bytes(Path(path), _MAX_BYTES), self.source)[0]
        try:
            rounds = enumerate(json.loads(content)["rounds"])
            self.tasks = [_task(i, task) for i, x in rounds for task in x["model_tasks"]]
            self.columns = list(self.tasks[0].allowed)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{path}:{error.lineno}: this is not JSON ({error.msg}). "
                "Download the hub's hub-config/tasks.json as a raw file."
            ) from None
        except (
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            ArithmeticError,
            RecursionError,
        ):
            raise InputError(
                f"{path} is not a hub's tasks.json, which has `rounds`, each with `model_tasks` "
                "that have `task_ids` and `output_type`."
            ) from None

    def _fault(self, cause: str) -> InputError:
        return InputError(f"the table does not meet {self.source}: {cause}")

    def task_of(self, ids: Ids) -> Task:
        """The task that has these values, or an error about the one that comes closest."""
        task = min(self.tasks, key=lambda x: ("target" in x.misfits(ids), len(x.misfits(ids))))
        for name in sorted(task.misfits(ids), key=lambda name: name != "target"):
            rivals = self.tasks if name == "target" else [task]
            known = list(dict.fromkeys(x for one in rivals for x in one.allowed.get(name, [""])))
            if known == [""]:
                raise self._fault(f"`{ids.get('target')}` takes no {name}, but has `{ids[name]}`.")
            option = _OPTIONS.get(name, f"--task {name}=VALUE")
            raise self._fault(
                f"{name} `{ids[name]}` is not allowed. {_offer(ids[name], known)} Give {option}."
            )
        return task

    def check(self, table: Table) -> None:
        """Raises an error that names the first fault."""
        for name in (x for x in (*self.columns, *OUTPUT_COLUMNS) if x not in table.columns):
            known = listing(self.tasks[0].allowed.get(name, ()), 5)
            raise self._fault(f"it has no column `{name}`. Give --task {name}=VALUE, of {known}.")
        for name in (x for x in table.columns if x not in (*self.columns, *OUTPUT_COLUMNS)):
            raise self._fault(f"the hub has no column `{name}`, only {listing(self.columns)}.")
        groups: dict[tuple[str, ...], dict[str, Rows]] = defaultdict(lambda: defaultdict(list))
        ordered = Table({name: table[name] for name in (*self.columns, *OUTPUT_COLUMNS)})
        for *ids, kind, label, value in ordered.rows():
            groups[tuple(map(text, ids))][kind].append((label, float(value)))
        used: dict[int, tuple[Task, list[Ids]]] = {}
        units: dict[str, tuple[str, ...]] = {}
        for key, outputs in groups.items():
            named = dict(zip(self.columns, key, strict=True))
            task = self.task_of(named)
            used.setdefault(id(task), (task, []))[1].append(named)
            for cause in (*_of_dates(task, named), *_of_outputs(task, outputs)):
                where = ", ".join(f"{name} {x}" for name, x in named.items() if x)
                raise self._fault(f"{cause} This is at {where}.")
            for cause in _of_joint_samples(task, named, outputs.get("sample", []), units):
                raise self._fault(cause)
        rounds = {task.round for task, _ in used.values()}
        for task in (task for task in self.tasks if task.round in rounds):
            for cause in _of_required(task, used.get(id(task), (task, []))[1]):
                raise self._fault(cause)


def _offer(value: str, known: list[str]) -> str:
    try:
        day = date.fromisoformat(value)
        near = sorted(known, key=lambda x: abs(date.fromisoformat(x) - day))[:2]
        return f"It is a {day:%A}; the nearest that are allowed are {listing(sorted(near))}."
    except ValueError:
        guess = closest(value, known) if len(value) > 3 else None
        return f"Did you mean `{guess}`?" if guess else f"The hub takes: {listing(known, 8)}."


def _of_dates(task: Task, ids: Ids) -> Iterator[str]:
    try:
        start = date.fromisoformat(ids.get("reference_date") or ids["origin_date"])
        end = start + timedelta(int(ids["horizon"]) * _DAYS[task.time_unit])
        if end != date.fromisoformat(ids["target_end_date"]):
            yield (
                f"the hub counts horizons in {task.time_unit}s, so this one ends on {end}. "
                f"Write `every 1 {task.time_unit}` in the model's `time` line."
            )
    except (KeyError, ValueError, OverflowError):
        return  # the hub does not tie them together


def _of_outputs(task: Task, outputs: Mapping[str, Rows]) -> Iterator[str]:
    for kind in (x for x in outputs if x not in task.outputs):
        yield f"the hub takes {listing(task.outputs)} for this target, and not {kind}."
    for kind in (k for k, x in task.outputs.items() if x.required and k not in outputs):
        yield f"the hub requires {kind} output. Add it to --output-type."
    for kind in (x for x in outputs if x in task.outputs):
        rule, rows = task.outputs[kind], outputs[kind]
        labels = [text(label) for label, _ in rows]
        if len(set(labels)) < len(labels):
            yield f"several rows have the same {kind}, as when two series have one target."
        yield from _of_values(rule, [value for _, value in rows])
        yield from _of_samples(rule, labels) if kind == "sample" else _of_ids(rule, kind, labels)
        if kind == "quantile" and set(labels) <= set(rule.ids):
            rising = sorted(zip(map(float, labels), (value for _, value in rows), strict=True))
            for (_, below), (level, value) in pairwise(rising):
                if value < below:
                    yield f"the quantile at {level:g} is below the one before it."


def _of_values(rule: Output, values: Sequence[float]) -> Iterator[str]:
    for value in values:
        if not math.isfinite(value):
            yield f"a value is {value}."
        elif value < rule.low:
            yield f"the value {value:g} is below the hub's minimum, {rule.low:g}."
        elif value > rule.high:
            yield f"the value {value:g} is above the hub's maximum, {rule.high:g}."
        elif rule.whole and value % 1:
            yield f"the value {value:g} is not a whole number."


def _of_ids(rule: Output, kind: str, labels: list[str]) -> Iterator[str]:
    if extra := [x for x in labels if x not in (rule.ids or [""])]:
        yield f"the hub takes no {kind} {listing(extra)}."
    if absent := [x for x in rule.required_ids if x not in labels]:
        yield f"the hub requires the {kind} {listing(absent)}."


def _of_samples(rule: Output, labels: list[str]) -> Iterator[str]:
    if not rule.least <= len(labels) <= rule.most:
        takes = rule.least if rule.least == rule.most else f"{rule.least} to {rule.most}"
        yield f"there are {len(labels)} samples, and the hub takes {takes}. Give --hub-samples."
    for label in labels:
        if len(label) > rule.id_length if rule.id_length else not label.isdecimal():
            form = f"{rule.id_length} characters at most" if rule.id_length else "a whole number"
            yield f"a sample's id is `{label}`, and must be {form}."


def _of_joint_samples(
    task: Task, ids: Ids, rows: Rows, units: dict[str, tuple[str, ...]]
) -> Iterator[str]:
    together = task.outputs["sample"].together if rows else None
    unit = tuple(ids.get(name, "") for name in together or ())
    for label, _ in rows if together else ():
        if units.setdefault(text(label), unit) != unit:
            yield f"the sample `{text(label)}` spans more than one {listing(together or ())}."


def _of_required(task: Task, given: list[Ids]) -> Iterator[str]:
    """Each required value must come with each combination of the other columns that is given."""
    required = {name: values for name, values in task.required.items() if values}
    if not required or not (given or any(x.required for x in task.outputs.values())):
        return
    if not given and "target" not in required:  # an optional target may be left out whole
        return
    free = [x for x in task.allowed if x not in (*required, "target_end_date")]
    present = {tuple(ids[x] for x in (*free, *required)) for ids in given}
    for fixed in {key[: len(free)] for key in present} or [()]:
        for values in product(*required.values()):  # which stops at the first that is absent
            if (*fixed, *values) not in present:
                names = listing(f"{name} {x}" for name, x in zip(required, values, strict=True))
                yield f"the hub requires {names}, which the table lacks."
                return
