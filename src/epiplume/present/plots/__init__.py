"""Plots of results. Each is a function in a module here, and its result names it in `plots`."""

import io
import warnings
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import epiplume
from epiplume.errors import InputError, unknown
from epiplume.files import PathLike, write_whole
from epiplume.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ("png", "svg", "pdf")


def kinds_of(result: Result) -> dict[str, str]:
    """The plots that this result can give, with their modules. The usual one comes first."""
    return {kind: module for module, kind in (name.split(".") for name in result.plots())}


def plot(result: Result, file: PathLike | None = None, *, kind: str | None = None) -> "Figure":
    """Draw a result.

    Args:
        result: What a command returned.
        file: Also save the plot here, as PNG, SVG or PDF according to the name's ending.
        kind: Which plot to draw. Each command's docstring lists its plots, the default first.

    Returns:
        A Matplotlib figure, which you can change further. It shows itself in a notebook.
    """
    from epiplume.present.plots.style import choice, legend, styled

    image_format = None if file is None else format_of(Path(file))
    kinds = kinds_of(result)
    if not kinds:
        raise InputError(f"there is no plot for `{result.command}`")
    if kind is not None and kind not in kinds:
        raise unknown("kind of plot", kind, kinds)
    kind = kind or next(iter(kinds))
    draw = getattr(import_module(f"{__name__}.{kinds[kind]}"), kind)
    declared = getattr(getattr(epiplume, result.command, None), "declaration", None)
    chooses = declared and "variables" in declared.options and kind != "curves"
    choice.set("; choose with --variables" if chooses else "")
    with styled():  # a choice between models shows the estimates of the best
        figure: Figure = draw(
            getattr(result, "best", result) if kinds[kind] == "estimates" else result
        )
        legend(figure)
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
