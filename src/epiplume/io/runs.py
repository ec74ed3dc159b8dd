"""What the folder of an earlier run says of its draws."""

import json
import os
from pathlib import Path
from typing import Any

from epiplume.files import read_bytes
from epiplume.results import ModelResult


def fitted_until(draws: Any) -> float | None:
    """The time of the last data behind `draws`, if a result or the run.json beside them tells."""
    try:
        if isinstance(draws, ModelResult):
            return float(draws.record()["fitted_until"])
        if isinstance(draws, str | os.PathLike):
            from epiplume.data.draws import draws_file

            path = Path(draws_file(draws))
            record = json.loads(read_bytes(path.with_name("run.json"), 2**26))
            runs = (run for run in (record, *record["earlier"]) if path.name in run["files"])
            return float(next(runs)["fitted_until"])
    except (ValueError, LookupError, TypeError, StopIteration, RecursionError):
        pass
    return None
