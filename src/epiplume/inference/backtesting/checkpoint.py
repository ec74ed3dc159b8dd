"""The forecasts that a backtest has made so far, as a checkpoint."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from epiplume.arrays import Array
from epiplume.inference.checkpoints import write_archive

NAME = "forecasts.npz"
_SECONDS = 5.0


class Refit(NamedTuple):
    """`status` is "", "not converged" or "failed"."""

    quantiles: Array  # [observed quantity, level, target]
    status: str
    message: str


@dataclass
class Checkpoint:
    """A key stands for the model, the series, the origin and the data known then."""

    folder: Path | None
    seed: int
    identity: dict[str, Any]
    done: dict[str, Refit] = field(default_factory=dict)
    _written: float = field(default_factory=time.monotonic)

    def add(self, key: str, refit: Refit) -> None:
        self.done[key] = refit
        if time.monotonic() - self._written > _SECONDS:
            self.write()

    def write(self, finished: bool = False) -> None:
        if self.folder:
            record = {"seed": self.seed, "identity": self.identity, "finished": finished}
            record["fits"] = {key: x[1:] for key, x in self.done.items()}
            write_archive(self.folder / NAME, record, {key: x[0] for key, x in self.done.items()})
        self._written = time.monotonic()


def checkpoint_from(folder: Path | None, record: Any, arrays: Any) -> Checkpoint:
    done = {key: Refit(arrays[key], *rest) for key, rest in dict(record["fits"]).items()}
    return Checkpoint(folder, int(record["seed"]), record["identity"], done)
