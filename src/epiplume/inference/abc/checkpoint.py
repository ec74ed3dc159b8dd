"""A run's progress on disk: NumPy arrays and JSON in one .npz file, with nothing pickled."""

import io
import json
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from epiplume.engine import Settings
from epiplume.errors import InputError, listing
from epiplume.files import read_bytes, write_whole
from epiplume.inference.abc.population import Population
from epiplume.inference.abc.schedule import Progress, Row

FORMAT = 1
NAME = "checkpoint.npz"
# These names are the format: they stay, whatever the fields of `Population` come to be called.
_ARRAYS = ("points", "weights", "distances")
_NUMBERS = ("tolerance", "log_evidence", "error", "runs", "step")
_MAX_BYTES = 2**30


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
            "format": FORMAT,
            **{name: getattr(self, name) for name in ("seed", "identity", "finished")},
            **{name: getattr(progress, name) for name in ("aim", "tolerances", "evidence", "rows")},
            "populations": populations,
        }
        buffer = io.BytesIO()
        np.savez(buffer, record=np.frombuffer(json.dumps(record).encode(), np.uint8), **arrays)
        write_whole({folder / NAME: buffer.getvalue()})

    def check_same(self, identity: dict[str, Any], folder: Path) -> None:
        if changed := [key for key in identity if identity[key] != self.identity.get(key)]:
            raise InputError(
                f"the run in {folder} had other {listing(changed)}, so it cannot be resumed. "
                "Give the same as before, or start afresh in another --out folder."
            )


def read_checkpoint(folder: Path) -> Checkpoint | None:
    path = folder / NAME
    if not os.path.lexists(path):
        return None
    content = read_bytes(path, _MAX_BYTES)
    try:
        with np.load(io.BytesIO(content)) as arrays:
            if sum(item.file_size for item in arrays.zip.infolist()) > _MAX_BYTES:
                raise ValueError
            record = json.loads(arrays["record"].tobytes())
            if record["format"] > FORMAT:
                raise ValueError
            populations = [
                Population(*(arrays[f"{x}{k}"] for x in _ARRAYS), *(parts[x] for x in _NUMBERS))
                if parts
                else None
                for k, parts in enumerate(record["populations"])
            ]
        half, rows = len(populations) // 2, [Row(*row) for row in record["rows"]]
        so_far = record["aim"], record["tolerances"], record["evidence"]
        progress = Progress(populations[:half], populations[half:], *so_far, rows)
        return Checkpoint(progress, record["seed"], record["identity"], record["finished"])
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is not a checkpoint that this version can read. It is left as it is: "
            "move it, or choose another --out folder."
        ) from None


def describe_settings(settings: Settings) -> str:
    """Part of the format, so it must not follow how settings are shown to the user."""
    detail = f", step {settings.step:g}" if settings.step else f", rtol {settings.rtol:g}"
    used = settings.step or not settings.random
    return f"{settings.solver}{detail if used else ''}, atol {settings.atol:g}"
