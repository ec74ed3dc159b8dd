"""Libraries that are slow to import, and so are imported when they are first used."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self._name), attribute)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Module, (self._name,)


if TYPE_CHECKING:
    import pandas as pd
    import sympy
    import xarray as xr
    from scipy import special, stats
else:
    pd, xr, sympy = _Module("pandas"), _Module("xarray"), _Module("sympy")
    special, stats = _Module("scipy.special"), _Module("scipy.stats")


@contextmanager
def collector_paused() -> Iterator[None]:
    """For importing and for building graphs: many objects are made, and hardly any are garbage."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
