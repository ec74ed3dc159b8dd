"""An option's declaration, which annotates its keyword: `Annotated[float, Option(...)]`."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Option:
    metavar: str  # empty for a flag
    help: str
    default: Any = None
    implied: bool = False  # whether the default yields to other options, and so is not recorded
    repeatable: bool = False
    also: str = ""  # another spelling of the flag
    type: Any = None  # taken from the annotation
