"""The origins of a backtest, and what is to be forecast from each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.arrays import Array
from epiplume.data.series import Series
from epiplume.data.vintages import Vintages
from epiplume.ensemble.hub_columns import horizons_between, read_horizons, times_at
from epiplume.ensemble.observed_data import censored
from epiplume.errors import InputError
from epiplume.model import TimeAxis
from epiplume.options.choices import whole
from epiplume.stats.scoring import HUB_QUANTILES, flat_baseline

MAX_FITS = 100_000


@dataclass(frozen=True)
class Case:
    """One series at one origin. `known` is None if nothing was."""

    label: str
    origin: float
    targets: Array
    known: Series | None

    def baseline(self, name: str, interval: float) -> Array:
        """[level, target]. It has all of the history, also from before the model's start."""
        levels, known = np.array(HUB_QUANTILES), self.known
        if known is None or name not in known.values or np.isnan(known.values[name]).all():
            return np.full((len(levels), len(self.targets)), np.nan)
        given = ~np.isnan(known.values[name])
        times, values = known.times[given], known.values[name][given]
        back = np.rint((times[-1] - times) / interval).astype(int)
        history = np.full(min(back.max(), 10**5) + 1, np.nan)
        history[-1 - back[back < len(history)]] = values[back < len(history)]
        ahead = np.rint((self.targets - times[-1]) / interval).clip(0)
        return flat_baseline(history, ahead, levels, 0.0 if values.min() >= 0 else -np.inf)


def read_origins(given: Any, axis: TimeAxis) -> list[float]:
    if given is None:
        raise InputError("`backtest` needs --origins, as in --origins 2024-01-06..2024-03-30")
    found = set[float]()
    for part in (
        given.split(",") if isinstance(given, str) else np.atleast_1d(np.array(given, object))
    ):
        ends = [
            axis.read(x, "--origins")
            for x in (part.split("..") if isinstance(part, str) else [part])
        ]
        if len(ends) > 2 or ends[0] > ends[-1]:
            raise InputError(f"--origins takes a range such as 10..40, or a list, and not `{part}`")
        later = horizons_between(axis, ends[0], ends[0], ends[-1])
        found.update(times_at(axis, ends[0], [0, *later]).tolist())
    return sorted(found)


def read_horizon(given: Any) -> list[int]:
    """4 is 1 to 4, and 0..3 is as it stands."""
    if isinstance(given, str) and not given.strip().isdecimal():
        found = read_horizons(given)
    else:
        found = list(
            range(
                1,
                whole(int(given) if isinstance(given, str) else given, "--horizon", most=1000) + 1,
            )
        )
    if found[0] < -10:
        raise InputError("--horizon goes back no further than -10")
    return found


def cases(
    vintages: Vintages, origins: Sequence[float], horizons: Sequence[int], axis: TimeAxis
) -> Iterator[Case]:
    if len(vintages.labels) * len(origins) > MAX_FITS:
        raise InputError(f"series by origins is past the limit of {MAX_FITS:,} fits")
    for origin in origins:
        targets = times_at(axis, origin, horizons)
        yield from (Case(x, origin, targets, vintages.known(x, origin)) for x in vintages.labels)


def observed_at(series: Series | None, name: str, times: Array) -> Array:
    """NaN where there is no exact value."""
    if series is None or name not in series.values:
        return np.full(len(times), np.nan)
    at = np.searchsorted(series.times, times - 1e-6).clip(max=len(series.times) - 1)
    met = (abs(series.times[at] - times) < 1e-6) & ~censored(series, name)[at]
    return np.where(met, series.values[name][at], np.nan)
