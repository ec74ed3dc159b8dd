"""A result as a folder of files. They appear whole, and never in place of a user's own."""

import hashlib
import io
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from epiplume import __version__
from epiplume.errors import InputError, listing
from epiplume.files import PathLike, write_whole
from epiplume.model.draws import file_columns
from epiplume.present.formats import write_csv
from epiplume.results import Result, Table

FORMAT = 1
RECORD = "run.json"


def save(result: Result, folder: PathLike, tables: Sequence[str] = ()) -> list[Path]:
    """Write a result's tables, plots, draws.csv and run.json into a folder, as `--out` does.

    Args:
        result: What a command returned.
        folder: Where to write. It is made if it does not exist.
        tables: The names of large tables to add, such as "paths". They are otherwise left out.

    Returns:
        The files that were written.

    Raises:
        InputError: A file would be overwritten that epiplume did not write. Nothing is changed.
    """
    from epiplume.present.plots import figures

    folder = Path(folder)
    files = {f"{name}.csv": _csv(result.table(name)) for name in (*result.usual_tables(), *tables)}
    if (draws := result.saved_draws()) is not None:
        files["draws.csv"] = _csv(Table(file_columns(draws)))
    files |= {f"{name}.png": image for name, image in figures(result).items()}
    earlier = check_folder(folder, list(files))
    record = {
        "format": FORMAT,
        "version": __version__,
        "command": result.command,
        **result.record(),
        "options": result.options,
        "seed": result.seed,
        "notes": result.notes,
        "warnings": result.warnings,
        "files": {name: hashlib.sha256(content).hexdigest() for name, content in files.items()},
    }
    # What earlier runs wrote here and this one leaves keeps its record.
    for run in earlier:
        run["files"] = {name: x for name, x in run["files"].items() if name not in files}
    record["earlier"] = [run for run in earlier if run["files"]]
    text = json.dumps(record, indent=2, ensure_ascii=False, default=_plain) + "\n"
    files[RECORD] = text.encode(errors="replace")
    write_whole({folder / name: content for name, content in files.items()})
    return [folder / name for name in files]


def check_folder(folder: Path, names: Sequence[str]) -> list[dict[str, Any]]:
    """Refuse if writing `names` would destroy something. Returns the runs recorded there."""
    existing = next((path for path in (folder, *folder.parents) if os.path.lexists(path)), folder)
    if not existing.is_dir():
        raise InputError(f"--out needs a folder, and {existing} is a file")
    runs = _recorded(folder / RECORD)
    ours = {(name, digest) for run in runs for name, digest in run["files"].items()}
    there = (name for name in names if os.path.lexists(folder / name))
    foreign = [name for name in there if (name, _digest(folder / name)) not in ours]
    if os.path.lexists(folder / RECORD) and not runs:
        foreign.append(RECORD)
    if foreign:
        raise InputError(
            f"{folder} already has {listing(foreign)}, which epiplume did not write or which "
            "has been changed since. Nothing was overwritten: choose another --out folder."
        )
    return runs


def _recorded(path: Path) -> list[dict[str, Any]]:
    try:
        record = json.loads(path.read_bytes())
        runs = [record, *record.pop("earlier", [])]
        valid = all(isinstance(x, str) for run in runs for x in run["files"].values())
        return runs if valid and record["format"] <= FORMAT else []
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return []


def _digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _csv(table: Table) -> bytes:
    text = io.StringIO()
    write_csv(table, text)
    return text.getvalue().encode(errors="replace")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, range):
        return list(value)
    if isinstance(value, os.PathLike) or hasattr(value, "isoformat"):
        return str(value)
    return f"<{type(value).__name__}>"
