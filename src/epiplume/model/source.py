"""Places in model text, and errors that point at them."""

from dataclasses import dataclass

from epiplume.errors import InputError
from epiplume.expr.graph import Node

_SHOWN = 100  # characters of a long line


class ModelError(InputError):
    """A fault in model text. The message has the file, the line, a caret and the hint."""


@dataclass(frozen=True)
class Line:
    source: str
    number: int  # 0 for a line given with --set
    text: str

    def __str__(self) -> str:
        return f"{self.source}, line {self.number}" if self.number else self.source

    def quote(self) -> str:
        text = self.text.strip()
        return f"{self}: `{text if len(text) <= _SHOWN else text[:_SHOWN] + ' ...'}`"

    def error(self, cause: str, hint: str, column: int = -1, width: int = 1) -> ModelError:
        """Without a column, the caret is at the start of the statement."""
        if column < 0:
            column = len(self.text) - len(self.text.lstrip())
        skip = max(0, column - _SHOWN + 20) if len(self.text) > _SHOWN else 0
        shown = "".join(c if c.isprintable() else " " for c in self.text[skip : skip + _SHOWN])
        caret = " " * (column - skip) + "^" * max(1, min(width, _SHOWN - column + skip))
        place = f"{self.source}:{self.number}" if self.number else self.source
        return ModelError(f"{place}: {cause}\n    {shown.rstrip()}\n    {caret}\n  {hint}".rstrip())


@dataclass(frozen=True)
class Word:
    """A name, and where it stands."""

    text: str
    line: Line
    column: int
    subscripts: tuple[Node, ...] = ()

    def error(self, cause: str, hint: str) -> ModelError:
        return self.line.error(cause, hint, self.column, len(self.text.partition("[")[0]))
