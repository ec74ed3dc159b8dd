"""Models from text that a browser sent, which may read only the files of the first model."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from epiplume.arrays import Array
from epiplume.data.options import Reading
from epiplume.errors import InputError, listing
from epiplume.files import Unreadable, plain_lines
from epiplume.io.loading import ModelFiles
from epiplume.language.build import build, split_lines
from epiplume.messages import Messages, collecting, note, warn
from epiplume.model import Model, TimeAxis
from epiplume.model.statements import TableOptions

T = TypeVar("T")
_MOST_KEPT = 64


class Memory:
    """Keeps what is slow to read, and repeats the notes and warnings that came with it."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Any, Messages]] = {}

    def recall(self, key: Hashable, read: Callable[[], T]) -> T:
        if key not in self._kept:
            if len(self._kept) == _MOST_KEPT:
                self._kept.clear()
            with collecting() as messages:
                self._kept[key] = read(), messages
        value: T
        value, messages = self._kept[key]
        note(*messages.notes)
        warn(*messages.warnings)
        return value


class Reader:
    """It stands between the language and the files, so `read` and `interpolate` must pass it."""

    def __init__(self, first: Model, reading: Reading) -> None:
        self._name, self._folder, self._files = first.name, first.folder, ModelFiles(reading)
        self.source = f"{first.name}.plume"
        self._memory, self._allowed, self._learning = Memory(), set[Path](), True
        with collecting():
            self.build(first.text)
        self._learning = False

    def build(self, text: str) -> Model:
        lines = split_lines(plain_lines(text), self.source)
        model = build(lines, [], self._name, self._folder, self)
        for item in model.data:
            try:
                self._admit(self._folder / item.path)
            except InputError as error:
                raise item.line.error(str(error), "") from None
        return model

    def _admit(self, path: Path) -> None:
        """Paths are compared as written, so that a refusal tells nothing about the disk."""
        if self._learning:
            self._allowed.add(path)
        elif path not in self._allowed:
            known = listing(sorted(x.name for x in self._allowed)) or "it named none"
            raise Unreadable(
                f"this page reads only the files of the model that it was started with ({known}). "
                "To use another, name it in the model's file and start again."
            )

    def curve(
        self, path: Path, column: str, options: TableOptions, axis: TimeAxis
    ) -> tuple[list[float], list[float]]:
        self._admit(path)
        key = path, column, options, axis
        return self._memory.recall(key, partial(self._files.curve, *key))

    def table(
        self, path: Path, column: str | None, options: TableOptions, labels: Sequence[Sequence[str]]
    ) -> Array:
        self._admit(path)
        key = path, column, options, tuple(map(tuple, labels))
        return self._memory.recall(key, partial(self._files.table, *key))

    def check(self, options: TableOptions) -> None:
        self._files.check(options)
