"""A result that is draws of the inputs: what bootstrap, abc and mcmc have in common."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from epiplume.analysis.calibration.problem import Problem
from epiplume.analysis.choices import quantile_name
from epiplume.analysis.moments import Moments
from epiplume.analysis.quantiles import quantiles_of
from epiplume.analysis.result import ModelResult, Tables
from epiplume.analysis.table import Table
from epiplume.files import read_bytes
from epiplume.model.draws import Draws


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimates(ModelResult):
    """Give it, or its `draws`, to `forecast(draws=...)`."""

    draws: Draws
    _problem: Problem
    _levels: tuple[float, ...]

    def _draws(self) -> Draws:
        return self.draws

    def _tables(self) -> Tables:
        return {self.command: self._summary}

    def _record(self) -> dict[str, Any]:
        return {**super()._record(), "fitted_until": float(self._problem.times.max())}

    def _more_columns(self) -> dict[str, Any]:
        return {}

    @np.errstate(all="ignore")
    def _summary(self) -> Table:
        names, weights = self._problem.free, self.draws.weights
        rows, size = np.array([self.draws[name] for name in names]), self.draws.effective_size
        moments = Moments.of(rows, weights)
        sd = np.sqrt(np.divide(moments.squares / moments.weight * size, size - 1))
        quantiles = quantiles_of(rows, self._levels, weights)
        columns = dict(zip(map(quantile_name, self._levels), quantiles, strict=True))
        return Table(
            {"parameter": names, "mean": moments.mean, "sd": sd, **columns, **self._more_columns()}
        )


def fitted_until(draws: Any) -> float | None:
    """The time of the last data behind `draws`, if a result or the run.json beside them tells."""
    try:
        if isinstance(draws, ModelResult):
            return float(draws._record()["fitted_until"])
        if isinstance(draws, str | os.PathLike):
            from epiplume.data.draws import draws_file

            path = Path(draws_file(draws))
            record = json.loads(read_bytes(path.with_name("run.json"), 2**26))
            runs = (run for run in (record, *record["earlier"]) if path.name in run["files"])
            return float(next(runs)["fitted_until"])
    except (ValueError, LookupError, TypeError, StopIteration, RecursionError):
        pass
    return None
