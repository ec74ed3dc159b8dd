"""What a run keeps of a stochastic calibration, so that a forecast can go on from its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.data.series import Series
from epiplume.errors import InputError
from epiplume.inference.problem import Problem


def recorded(problem: Problem) -> dict[str, Any]:
    """These names are part of run.json."""
    series, settings = problem.series, problem.settings
    if not settings.random:
        return {}
    data = {
        "source": series.source,
        "times": series.times.tolist(),
        "lines": series.lines.tolist(),
        "values": {name: _written(x) for name, x in series.values.items()},
        "bounds": {name: _written(x) for name, x in series.bounds.items()},
        "columns": [[*key, _written(x)] for key, x in series.columns.items()],
    }
    return {"filter": {"solver": settings.solver, "step": settings.step, "data": data}}


def _written(x: Array) -> Any:
    """JSON has no NaN and no infinity, so they are text."""
    return np.where(np.isfinite(x), x.astype(object), x.astype(str)).tolist()


def recorded_series(record: Mapping[str, Any]) -> Series | None:
    if "filter" not in record:
        return None
    try:
        data = record["filter"]["data"]
        series = Series(
            str(data["source"]),
            np.array(data["times"], float),
            {name: np.array(x, float) for name, x in data["values"].items()},
            np.array(data["lines"], float),
            {name: np.array(x, float) for name, x in data["bounds"].items()},
            {(name, heading): np.array(x, float) for name, heading, x in data["columns"]},
        )
        return series.take(np.isfinite(series.times))
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError("the data in the run.json of --draws are damaged. Give --data.") from None
