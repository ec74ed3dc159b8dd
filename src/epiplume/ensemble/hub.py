"""Forecasts in the layout that forecast hubs take."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from epiplume.engine import Simulator
from epiplume.ensemble.members import Members
from epiplume.ensemble.predictive import PREDICTIVE, Predictive
from epiplume.ensemble.summary import summarise
from epiplume.errors import InputError
from epiplume.io.runs import fitted_until
from epiplume.results import Table
from epiplume.stats.scoring import HUB_QUANTILES

if TYPE_CHECKING:
    from epiplume.data.series import Series


class HubOptions(TypedDict, total=False):
    """The options of `forecast` that shape --table hub."""


def hub_table(
    simulator: Simulator,
    members: Members,
    predictive: Predictive,
    data: "Series | None",
    options: Mapping[str, Any],
) -> Table:
    """What will be observed, at each time after the data."""
    model = simulator.model

    axis, origin = model.axis, fitted_until(options.get("draws"))
    if origin is None:
        seen = data is not None and data.times[-1] < simulator.times[-1]
        origin = float(data.times[-1]) if seen and data else axis.start
    times = simulator.times[simulator.times > origin]
    if not len(times):
        raise InputError(f"the forecast ends with the data, at {axis.show(origin)}: give --until")
    names = [x for x in predictive.curves if x in model.observations]
    names = names or predictive.curves
    rows = [
        predictive.names.index(x + PREDICTIVE if x + PREDICTIVE in predictive.names else x)
        for x in names
    ]
    values = (
        summarise(
            Simulator(model, times, simulator.keep, simulator.settings),
            members,
            HUB_QUANTILES,
            predictive.transform,
        )
        .quantiles[:, rows]
        .transpose(1, 2, 0)
    )
    grid = Table.of_grid({"target": names, "t": times, "p": HUB_QUANTILES}, {"value": values})
    columns = {
        "reference_date": [axis.show(origin)] * len(grid),
        "target": grid["target"],
        "horizon": np.round((grid["t"] - origin) / axis.interval, 9),
        "target_end_date": list(map(axis.show, grid["t"])),
        "output_type": ["quantile"] * len(grid),
        "output_type_id": grid["p"],
        "value": grid["value"],
    }
    return Table(columns)
