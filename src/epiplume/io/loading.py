"""Getting a Model: from a file, the gallery or text, with --set lines applied."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from epiplume.arrays import Array
from epiplume.data.options import Reading, reading_of
from epiplume.errors import InputError, closest, unknown
from epiplume.files import PathLike, decode, plain_lines, read_bytes
from epiplume.language.build import MAX_BYTES, build, split_lines
from epiplume.lazy import collector_paused, pd
from epiplume.messages import collecting, note, warn
from epiplume.model import BASELINE, Line, Model, TimeAxis, TimeLike
from epiplume.model.scenarios import under
from epiplume.model.statements import TableOptions
from epiplume.model.walks import reaching
from epiplume.results import Table

GALLERY = Path(__file__).parents[1] / "gallery"

T = TypeVar("T")
ModelLike = Model | PathLike
Lines = str | Sequence[str] | None


def gallery_names() -> list[str]:
    return sorted(path.stem for path in GALLERY.glob("*.plume"))


def gallery_table() -> Table:
    rows = [
        (model.name, model.title, len(model.states), len(model.uncertain))
        for model in map(_from_file, sorted(GALLERY.glob("*.plume"), key=lambda path: path.stem))
    ]
    return Table.of_rows(("name", "title", "states", "uncertain"), rows)


def models() -> "pd.DataFrame":
    """List the bundled models."""
    return gallery_table().to_pandas()


def load(source: PathLike, *, set: Lines = None, amounts: bool = False) -> Model:
    """Read a model from a file, or from the gallery.

    Args:
        source: The path of a .plume or SBML file, or a name that `models` lists.
        set (str | list): A line of the model language, or several. Each replaces the line that
            defines the same name, or else is added.
        amounts: Take SBML species as amounts, not as concentrations.

    Raises:
        InputError: The model cannot be found or has a mistake. The message names the line.
    """
    return _load(source, set, amounts, {})


def _load(source: PathLike, changes: Lines, amounts: bool, reading: Reading) -> Model:
    name = os.fspath(source)
    if "\n" in name:
        raise InputError("this looks like model text, not a file name: use epiplume.parse")
    if os.path.isfile(name) or (os.path.exists(name) and not os.path.isdir(name)):
        return _from_file(Path(name), changes, amounts, reading)
    if name in gallery_names():
        return _from_file(GALLERY / f"{name}.plume", changes, False, reading)
    nearby = [str(path) for path in Path(os.path.dirname(name)[:250]).glob("*.plume")]
    guess = closest(name, [*gallery_names(), *nearby])
    hint = f"Did you mean `{guess}`?" if guess else "`epiplume models` lists the gallery."
    raise InputError(f"`{name}` is neither a model file nor a gallery model. {hint}")


def parse(text: str, *, set: Lines = None) -> Model:
    """Read a model from a string.

    Args:
        text: The model. Files that it names are looked for in the current folder.
        set (str | list): A line of the model language, or several. Each replaces the line that
            defines the same name, or else is added.

    Raises:
        InputError: The model has a mistake. The message names the line.
    """
    return _build(split_lines(plain_lines(text), "<model>"), set, "model", Path())


def _from_file(
    path: Path, changes: Lines = None, amounts: bool = False, reading: Reading | None = None
) -> Model:
    source = path.name if path.parent == GALLERY else str(path)
    text, guess = decode(read_bytes(path, 16 * MAX_BYTES), source)
    said = [f"{source} is not valid UTF-8, and was read as {guess}"] if guess else []
    if text.lstrip().startswith("<"):
        from epiplume.io.sbml.reading import from_sbml

        with collecting() as messages:
            text, source = from_sbml(text, source, amounts), f"{source} (as `convert` shows it)"
        said += messages.notes
    return _build(split_lines(text, source), changes, path.stem, path.parent, said, reading)


def _build(
    lines: Sequence[Line],
    changes: Lines,
    name: str,
    folder: Path,
    notes: Sequence[str] = (),
    reading: Reading | None = None,
) -> Model:
    listed = [changes] if isinstance(changes, str) else list(changes or ())
    with collecting() as messages, collector_paused():
        model = build(lines, listed, name, folder, ModelFiles(reading or {}))
    all_notes = tuple(dict.fromkeys([*notes, *messages.notes]))
    return replace(model, notes=all_notes, warnings=tuple(messages.warnings))


@dataclass(frozen=True)
class ModelFiles:
    """The data reader is imported on use, since most models name no file."""

    fallback: Reading  # the command's options, for a file that cannot be read without

    def curve(
        self, path: Path, column: str, options: TableOptions, axis: TimeAxis
    ) -> tuple[list[float], list[float]]:
        from epiplume.data.series import read_curve

        return self._read(partial(read_curve, path, column, axis), options)

    def table(
        self, path: Path, column: str | None, options: TableOptions, labels: Sequence[Sequence[str]]
    ) -> Array:
        from epiplume.data.strata import read_by_stratum

        return self._read(partial(read_by_stratum, path, column, labels), options)

    def check(self, options: TableOptions) -> None:
        reading_of(options)

    def _read(self, read: Callable[[Reading], T], options: TableOptions) -> T:
        try:
            return read(reading_of(options))
        except InputError:
            if not self.fallback:
                raise
        return read({**self.fallback, **reading_of(options)})


def prepare(
    model: ModelLike,
    changes: Lines = None,
    until: TimeLike | None = None,
    every: float | None = None,
    amounts: bool = False,
    reading: Reading | None = None,
    at: TimeLike | Iterable[TimeLike] | None = None,
) -> Model:
    """The model that a command works on."""
    if not isinstance(model, Model):
        model = _load(model, changes, amounts, reading or {})
    elif amounts:
        raise InputError("for a model that is already loaded, give amounts=True to `load`")
    elif changes:
        model = _build(model.lines, changes, model.name, model.folder, model.notes, reading)
    note(*model.notes)
    warn(*model.warnings)
    model = model.spanning(until, every)
    if model.walks:
        model = reaching(
            model,
            model.axis.end
            if at is None
            else max(model.axis.end or -np.inf, model.axis.times(at)[-1]),
        )
    return model


def in_scenario(model: Model, scenario: str | None) -> Model:
    if scenario is None or scenario == BASELINE:
        return model
    if scenario not in model.scenarios:
        raise unknown("scenario", scenario, [BASELINE, *model.scenarios])
    return replace(under(model, [scenario]), title=f"{model.title}: scenario {scenario}")
