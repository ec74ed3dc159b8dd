"""Whether a stochastic forecast goes on from data, and from which."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from epiplume.data.observations import read_observations
from epiplume.data.options import reading_in
from epiplume.data.series import Series
from epiplume.ensemble.observed_data import usable
from epiplume.errors import InputError
from epiplume.inference.particle_filter.record import recorded_series
from epiplume.messages import note, warn
from epiplume.model import Model


def past_data(model: Model, options: Mapping[str, Any], record: Mapping[str, Any]) -> Series | None:
    """The data that the members are to follow. `record` is that of the run behind --draws."""
    axis, data, until = model.axis, options.get("data"), options.get("filter_until")
    asked = until is not None or "particles" in options
    series = recorded_series(record) if data is None else None
    end = record.get("fitted_until") if until is None else axis.read(until, "--filter-until")
    if until is not None and end == axis.start:
        return None
    if series and end is not None and until is not None and end > (last := series.times.max()):
        warn(
            f"the data that were fitted end at {axis.show(last)}, before --filter-until. "
            "To take in later rows, give --data too."
        )
    if series is None and data is None and not model.data:
        return _from_the_start("there are no data" * asked, asked)
    if not model.observations or not all(x.distribution for x in model.observations.values()):
        return _from_the_start("the filter needs a distribution on each `observe` line", asked)
    # With priors, a run of the older solvers has always shown what the model expects unfitted.
    from_priors = "draws" not in options and model.steps != set(model.uncertain)
    if from_priors and not asked and options["solver"] != "binomial":
        return _from_the_start(
            "the inputs are from their priors; give --draws or --particles", asked
        )
    try:
        series = series or read_observations(
            model, data, list(model.observations), reading_in(options), False
        )
    except InputError:
        if asked or data is not None:
            raise
        return None  # the command reports this where it reads the model's data for its plot
    values = {k: x for k, x in series.values.items() if k in model.observations}
    own = replace(model, axis=replace(axis, end=None, own_end=None, own_interval=axis.window))
    series = usable(own, replace(series, values=values), end) if values else None
    if series is None:
        return _from_the_start("the model observes none of the data", True)
    note(f"the members follow the data up to {axis.show(series.times[-1])}, and go on from there")
    return series


def _from_the_start(reason: str, asked: bool) -> Series | None:
    if reason:
        (warn if asked else note)(f"the members do not follow the data, since {reason}")
    return None
