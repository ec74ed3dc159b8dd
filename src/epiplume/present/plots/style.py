"""What all plots share: colours, panels, axes of time."""

import io
import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from epiplume.arrays import Array
from epiplume.messages import note
from epiplume.model import Model, TimeAxis

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN, PINK, ORANGE = COLOURS[:5]
GREY = "#777777"
DASHES = ("-", "--", "-.", ":")
MAX_PANELS = 16

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "epiplume",
    "pdf.fonttype": 42,
}


class _Figure(Figure):
    """Shows itself in a notebook, though pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def styled() -> AbstractContextManager[None]:
    return mpl.rc_context(_STYLE)


choice: ContextVar[str] = ContextVar("choice", default="")  # how the user can choose the panels
_columns: ContextVar[int] = ContextVar("columns", default=4)


@contextmanager
def in_columns(most: int) -> Iterator[None]:
    """For a page or a screen of a given width."""
    token = _columns.set(most)
    try:
        yield
    finally:
        _columns.reset(token)


def line_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def clean(text: str, width: int = 80) -> str:
    plain = "".join(c if c.isprintable() else " " for c in text)
    # Matplotlib would read what stands between dollar signs as mathematics.
    return textwrap.fill(plain, width, max_lines=2, placeholder=" ...").replace("$", r"\$")


def new_figure(title: str, width: float, height: float) -> Figure:
    figure = _Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(clean(title, int(11 * width)), fontsize=11, fontweight="bold")
    return figure


def panels(
    title: str, names: Sequence[str], model: Model | None = None
) -> tuple[Figure, list[Axes]]:
    """A panel for each name, up to MAX_PANELS, headed with the name and its label."""
    if len(names) > MAX_PANELS:
        note(f"the plot shows the first {MAX_PANELS} of {len(names)}{choice.get()}")
    count = max(1, min(len(names), MAX_PANELS))
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    columns, alone = min(columns, _columns.get()), count == 1 < _columns.get()
    rows = math.ceil(count / columns)
    figure = new_figure(
        title, 6 if alone else 1 + 2.9 * columns, 0.9 + (3 if alone else 2.3) * rows
    )
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel, name in zip(axes, names, strict=False):
        panel.set_title(labelled(model, name, 70 if alone else 34))
    return figure, axes


def labelled(model: Model | None, name: str, width: int = 60) -> str:
    label = model.labels.get(name) if model else None
    return clean(f"{name}: {label}" if label else name, width)


def time_values(axis: TimeAxis, times: Array) -> Any:
    if axis.origin is None:
        return times
    return np.datetime64(axis.origin, "s") + np.rint(times * 86400).astype("timedelta64[s]")


def time_axis(axes: Axes, axis: TimeAxis, times: Array) -> Any:
    """Label the horizontal axis, and return what to plot along it for these times."""
    if axis.origin:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        whole = bool(np.ptp(times) >= 3)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=whole, steps=[1, 2, 5, 10]))
    axes.set_xlabel("date" if axis.origin else axis.unit or "time")
    axes.margins(x=0.02)
    return time_values(axis, times)


def draw_data(axes: Axes, axis: TimeAxis, times: Array, values: Array, label: str = "data") -> None:
    size = 4 if len(times) < 60 else 2.2
    axes.plot(time_values(axis, times), values, "o", color="black", ms=size, label=label, zorder=5)


def legend(figure: Figure) -> None:
    """One legend below all the panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        longest = max(map(len, entries))
        fit = max(1, int(figure.get_figwidth() * 14 / (longest + 7)))
        columns = math.ceil(len(entries) / math.ceil(len(entries) / fit))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def hold_view(axes: Axes) -> None:
    """Keep what is drawn so far in view, whatever wild curve comes next."""
    low, high = axes.get_ylim()
    axes.set_ylim(low - 0.3 * (high - low), high + 0.3 * (high - low))


def tint(strength: float) -> tuple[float, float, float]:
    """From white to the blue."""
    red, green, blue = (1 - strength * (1 - part) for part in to_rgb(BLUE))
    return red, green, blue
