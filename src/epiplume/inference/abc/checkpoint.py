"""The generations of an ABC run, as a checkpoint."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from epiplume.inference.abc.population import Population
from epiplume.inference.abc.schedule import Progress, Row
from epiplume.inference.checkpoints import write_archive

NAME = "checkpoint.npz"
# These names are the format: they stay, whatever the fields of `Population` come to be called.
_ARRAYS = ("points", "weights", "distances")
_NUMBERS = ("tolerance", "log_evidence", "error", "runs", "step")


@dataclass(frozen=True)
class Checkpoint:
    """`identity` holds what must be the same for a run to be the same run."""

    progress: Progress
    seed: int
    identity: dict[str, Any]
    finished: bool = False

    def write(self, folder: Path) -> None:
        progress, arrays = self.progress, dict[str, Any]()
        populations = []
        for k, population in enumerate([*progress.current, *progress.whole]):
            values = vars(population).values() if population else ()
            parts = dict(zip(_ARRAYS + _NUMBERS, values, strict=False))
            arrays |= {f"{name}{k}": parts.pop(name) for name in _ARRAYS if population}
            populations.append(parts)
        record = {
            **{name: getattr(self, name) for name in ("seed", "identity", "finished")},
            **{name: getattr(progress, name) for name in ("aim", "tolerances", "evidence", "rows")},
            "populations": populations,
        }
        write_archive(folder / NAME, record, arrays)


def checkpoint_from(record: Any, arrays: Any) -> Checkpoint:
    populations = [
        Population(*(arrays[f"{x}{k}"] for x in _ARRAYS), *(parts[x] for x in _NUMBERS))
        if parts
        else None
        for k, parts in enumerate(record["populations"])
    ]
    half, rows = len(populations) // 2, [Row(*row) for row in record["rows"]]
    so_far = record["aim"], record["tolerances"], record["evidence"]
    progress = Progress(populations[:half], populations[half:], *so_far, rows)
    return Checkpoint(progress, record["seed"], record["identity"])
