"""Plots of results. Each kind of result has a module here, whose `kinds` lists its plots."""

import io
import os
import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiplume.errors import InputError, unknown
from epiplume.files import write_whole
from epiplume.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf")


def kinds_of(result: Result) -> Mapping[str, Callable[[Any], "Figure"]]:
    """The plots that this result can give, the usual one first."""
    for kind in type(result).__mro__:
        if find_spec(name := f"{__name__}.{kind.__module__.rpartition('.')[2]}"):
            return dict(import_module(name).kinds(result))
        if kind is Result:
            break
    return {}


def plot(
    result: Result, file: str | os.PathLike[str] | None = None, *, kind: str | None = None
) -> "Figure":
    """Draw a result as a Matplotlib figure. With `file`, also save it as PNG, SVG or PDF."""
    from epiplume.present.plots.style import styled

    image_format = None if file is None else format_of(Path(file))
    kinds = kinds_of(result)
    if not kinds:
        raise InputError(f"there is no plot for `{result.command}`")
    if kind is not None and kind not in kinds:
        raise unknown("kind of plot", kind, kinds)
    with styled():
        figure = kinds[kind or next(iter(kinds))](result)
    if file is not None and image_format:
        write_whole({Path(file): image(figure, image_format)})
    return figure


def format_of(path: Path) -> str:
    suffix = path.suffix.lower().lstrip(".")
    if suffix not in _FORMATS:
        raise InputError(f"a plot is saved as .png, .svg or .pdf, and `{path.name}` is none")
    return suffix


def image(figure: "Figure", image_format: str) -> bytes:
    from epiplume.present.plots.style import styled

    buffer = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(image_format)
    with styled(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks, and of crowded layouts
        figure.savefig(buffer, format=image_format, dpi=200, metadata=undated)
    return buffer.getvalue()


def figures(result: Result) -> dict[str, bytes]:
    """Every plot of a result as PNG. The usual one is named after the command."""
    names = {kind: kind if i else result.command for i, kind in enumerate(kinds_of(result))}
    return {name: image(plot(result, kind=kind), "png") for kind, name in names.items()}
