"""What the folder of an earlier run says of its draws."""

import json
import os
from pathlib import Path
from typing import Any

from epiplume.files import read_bytes
from epiplume.results import ModelResult


def record_of(draws: Any) -> dict[str, Any]:
    """That of the run behind `draws`, if a result or the run.json beside them tells."""
    try:
        if isinstance(draws, ModelResult):
            return draws.record()
        if isinstance(draws, str | os.PathLike):
            from epiplume.data.draws import draws_file

            path = Path(draws_file(draws))
            record = json.loads(read_bytes(path.with_name("run.json"), 2**26))
            return dict(
                next(run for run in (record, *record["earlier"]) if path.name in run["files"])
            )
    except (ValueError, LookupError, TypeError, StopIteration, RecursionError):
        pass
    return {}


def fitted_until(draws: Any) -> float | None:
    """The time of the last data behind `draws`."""
    found = record_of(draws).get("fitted_until")
    return float(found) if isinstance(found, int | float) else None
