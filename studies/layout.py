"""Printing published figures beside computed ones, and saving plots."""

import os
import warnings
from pathlib import Path

import numpy as np

import epiplume as ep

FIGURES = Path(os.environ.get("FIGURES", Path(__file__).parent / "figures"))

# The studies run methods that are known to warn, and print the warnings that matter themselves.
warnings.simplefilter("ignore", ep.EpiplumeWarning)


def heading(text):
    print(f"\n{text}\n{'-' * len(text)}")


def beside(label, published, computed, digits=5):
    """One row of a table. `published` is None where the work prints no figure."""
    computed = np.ravel(computed)
    print(label)
    if published is not None:
        print("    published", *(f"{x:{digits + 5}.{digits}f}" for x in np.ravel(published)))
    gap = (
        ""
        if published is None
        else f"   largest gap {abs(computed - np.ravel(published)).max():.0e}"
    )
    print("    computed ", *(f"{x:{digits + 5}.{digits}f}" for x in computed), gap)


def at_end(result, column=None):
    """The states at the last time: their values in one run, or a column of a forecast."""
    table = result.to_pandas()
    table = table[table.time == table.time.max()]
    names = list(result.options.get("variables") or result.model.states)
    return (
        (table.set_index("variable")[column][names] if column else table[names]).to_numpy().ravel()
    )


def save(result, name, kind=None):
    ep.plot(result, FIGURES / f"{name}.png", kind=kind)
