"""A run's progress on disk: NumPy arrays and JSON in one .npz file, with nothing pickled."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from epiplume.engine import Settings
from epiplume.errors import InputError, listing
from epiplume.files import read_bytes, write_whole
from epiplume.inference.problem import Problem
from epiplume.messages import note

T = TypeVar("T")
FORMAT = 1
_MAX_BYTES = 2**30


def write_archive(path: Path, record: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """`record` has the run's `seed`, its `identity` and whether it has `finished`."""
    buffer, text = io.BytesIO(), json.dumps({"format": FORMAT, **record})
    np.savez(buffer, record=np.frombuffer(text.encode(), np.uint8), **arrays)
    write_whole({path: buffer.getvalue()})


def resumed(
    path: Path | None, resume: bool, identity: Mapping[str, Any], build: Callable[[Any, Any], T]
) -> T | None:
    """What `build` makes of the record and the arrays, if there is a run to go on with."""
    if path is None or not os.path.lexists(path):
        if resume and path is None:
            raise InputError("--resume needs the --out folder of the run to go on with")
        if resume and path:
            note(f"{path.parent} has no checkpoint, so the run starts from the beginning")
        return None
    record, found = _read(path, build)
    if not (resume or record["finished"]):
        raise InputError(
            f"{path.parent} holds a run that has not finished. Give --resume to go on with it, "
            "or choose another --out folder."
        )
    if resume and (changed := [k for k, x in identity.items() if x != record["identity"].get(k)]):
        raise InputError(
            f"the run in {path.parent} had other {listing(changed)}, so it cannot be resumed. "
            "Give the same as before, or start afresh in another --out folder."
        )
    return found if resume else None


def _read(path: Path, build: Callable[[Any, Any], T]) -> tuple[dict[str, Any], T]:
    content = read_bytes(path, _MAX_BYTES)
    try:
        with np.load(io.BytesIO(content)) as arrays:
            if sum(item.file_size for item in arrays.zip.infolist()) > _MAX_BYTES:
                raise ValueError
            record = json.loads(arrays["record"].tobytes())
            if record["format"] > FORMAT:
                raise ValueError
            kept = {"finished": record["finished"], "identity": dict(record["identity"])}
            return kept, build(record, arrays)
    except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is not a checkpoint that this version can read. It is left as it is: "
            "move it, or choose another --out folder."
        ) from None


def identity_of(problems: Sequence[Problem], **options: Any) -> dict[str, Any]:
    """What must be the same for a run to be the same run. Options that are None may be any."""
    data = np.concatenate([problems[0].y, problems[0].times]).tobytes()
    return {
        "models": [problem.model.text for problem in problems],
        "data": hashlib.sha256(data).hexdigest(),
        "free inputs": [list(problem.free) for problem in problems],
        "solver settings": [_described(x.settings) for x in problems],
        **{k: getattr(x, "__name__", x) for k, x in options.items() if x is not None},
    }


def _described(settings: Settings) -> str:
    """Part of the format, so it must not follow how settings are shown to the user."""
    detail = f", step {settings.step:g}" if settings.step else f", rtol {settings.rtol:g}"
    used = settings.step or not settings.random
    return f"{settings.solver}{detail if used else ''}, atol {settings.atol:g}"
