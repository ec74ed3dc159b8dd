"""The task columns of a hub's table: what each series is called there, and when it is for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.data.names import label_key, split_name
from epiplume.data.options import listed, pairs
from epiplume.ensemble.hub_tasks import OUTPUT_COLUMNS, Hub
from epiplume.errors import InputError, unknown
from epiplume.model import Model, TimeAxis

MAX_HORIZON = 100_000
_OWN = {"reference_date": "--reference-date", "horizon": "--horizons", "target": "--target"}


def name_series(
    model: Model, names: Sequence[str], options: Mapping[str, Any], hub: Hub | None
) -> dict[str, dict[str, str]]:
    """For each series that goes into the table, its target and its other task columns."""
    tasks = pairs(options.get("task"), "--task", "COLUMN=VALUE")
    for column in tasks.keys() & {*_OWN, "target_end_date", *OUTPUT_COLUMNS}:
        hint = f"Give {_OWN[column]}." if column in _OWN else "It is worked out."
        raise InputError(f"--task cannot set `{column}`. {hint}")
    targets = _targets(names, options.get("target"))
    columns = {name: value for name, value in tasks.items() if not split_name(name)[1]}
    found, used = {}, set(columns)
    for name, target in targets.items():
        base, labels = split_name(name)
        left, ids = list(labels), {}
        for column, value in columns.items():
            if value in model.indices:
                label = next((x for x in left if x in model.indices[value]), None)
                if label is None:
                    raise InputError(
                        f"--task {column}={value} needs the index `{value}`, which `{name}` does "
                        "not have. Choose the series with --target NAME=TARGET or --variables."
                    )
                left.remove(label)
                used.add(own := f"{column}[{label}]")
                value = tasks.get(own) or _as_the_hub_spells(label, column, hub)
            ids[column] = value
        found[name] = {"target": target or (f"{base}[{', '.join(left)}]" if left else base), **ids}
        if not target and len(left) == len(labels):
            found[name]["target"] = name
    for key in tasks.keys() - used:
        raise unknown("column and label for --task", key, sorted(used))
    _check_distinct(found)
    return found


def _targets(names: Sequence[str], given: Any) -> dict[str, str]:
    """With NAME=TARGET, only the series that are named. An empty target is the default."""
    if not isinstance(given, Mapping) and not any("=" in x for x in listed(given)):
        if len(listed(given)) > 1:
            raise InputError("give each of several targets its series, as in --target NAME=TARGET")
        return dict.fromkeys(names, next(iter(listed(given)), ""))
    named = pairs(given, "--target", "TARGET or NAME=TARGET")
    known = {x: None for name in names for x in (split_name(name)[0], name)}
    for name in named.keys() - known.keys():
        raise unknown("series for --target", name, known)
    found = {name: named.get(name, named.get(split_name(name)[0])) for name in names}
    return {name: target for name, target in found.items() if target is not None}


def _as_the_hub_spells(label: str, column: str, hub: Hub | None) -> str:
    """A model's label 6 is the hub's 06, and New_York its New York."""
    known = {x for task in (hub.tasks if hub else ()) for x in task.allowed.get(column, ())}
    near = [x for x in known if label_key(x) == label_key(label)]
    return near[0] if len(near) == 1 else label


def _check_distinct(series: Mapping[str, Mapping[str, str]]) -> None:
    first: dict[tuple[str, ...], str] = {}
    for name, ids in series.items():
        if (other := first.setdefault(tuple(ids.values()), name)) != name:
            raise InputError(
                f"`{other}` and `{name}` would both be the target `{ids['target']}`. Give "
                "--target NAME=TARGET, or tell strata apart as in --task location=INDEX."
            )


def read_horizons(given: Any) -> list[int]:
    """From `0,1,2`, `0..3`, or numbers."""
    found: set[int] = set()
    for part in (x for item in listed(given) for x in item.split(",")):
        try:
            first, last = (int(x) for x in (part.split("..") if ".." in part else [part] * 2))
        except ValueError:
            first, last = 1, 0
        if not -MAX_HORIZON <= first <= last <= MAX_HORIZON:
            raise InputError(f"--horizons takes whole numbers, as in 0,1,2 or 0..3, not `{part}`")
        found.update(range(first, last + 1))
    return sorted(found)


def times_at(axis: TimeAxis, reference: float, horizons: Sequence[int]) -> Array:
    """So many reporting intervals after `reference`."""
    if not axis.months:
        times = (reference + axis.interval * h for h in horizons)
        return np.array([float(f"{t:.14g}") for t in times])  # 0.3, not 0.30000000000000004
    # A window of minus so many months starts that much later.
    later = (replace(axis, months=-h * axis.months) for h in horizons)
    at = np.array([reference])
    return np.array([x.window_starts(at)[0] if x.months else reference for x in later])


def horizons_between(axis: TimeAxis, reference: float, after: float, end: float) -> list[int]:
    low, high = (int((t - reference) // axis.interval) for t in (after, end))
    if high - low > MAX_HORIZON:
        raise InputError(f"there are over {MAX_HORIZON:,} horizons. Give --horizons.")
    near = range(low - 1, high + 3)
    times, slack = times_at(axis, reference, near), 1e-9 * axis.interval + 1e-9
    return [h for h, t in zip(near, times, strict=True) if after + slack < t <= end + slack]
