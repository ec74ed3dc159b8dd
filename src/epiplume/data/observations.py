"""The data of a model: one series for each name, from all its files."""

from collections.abc import Sequence
from typing import Any

from epiplume.data.options import Reading, reading_of
from epiplume.data.series import Series, read_series
from epiplume.model import Model


def read_observations(
    model: Model, data: Any, names: Sequence[str], reading: Reading, need_all: bool = True
) -> Series:
    """From `data`, which is a table or a list of them, or else from the model's `data` lines."""
    if data is not None:
        return read_series(
            data[0] if isinstance(data, list | tuple) else data,
            names,
            model.axis,
            reading,
            need_all,
        )
    options: Reading = {**reading_of(model.data[0].options), **reading}
    return read_series(model.folder / model.data[0].path, names, model.axis, options, need_all)
