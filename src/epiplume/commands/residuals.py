"""The checks of `fit`, on any table of residuals."""

from typing import Annotated, Any, Unpack

import numpy as np

from epiplume.commands.base import Command
from epiplume.data import layouts
from epiplume.data.cells import is_value
from epiplume.data.names import loose
from epiplume.data.options import Reading, warn_of_series_options
from epiplume.data.sheet import read_sheet
from epiplume.data.time_columns import TIME_NAMES
from epiplume.errors import InputError
from epiplume.inference.residual_checks import ResidualChecks, check_residuals
from epiplume.options import Option
from epiplume.options.choices import split, whole
from epiplume.options.shared import Variables

_COMMAND = Command()


@_COMMAND
def residuals(
    table: Any,
    *,
    variables: Variables = None,
    lags: Annotated[int | None, Option("N", "The longest lag to test for autocorrelation.")] = None,
    **options: Unpack[Reading],
) -> ResidualChecks:
    """Test a table of residuals for correlation and normality."""
    if isinstance(table, np.ndarray | list):
        rows = np.asarray(table, dtype=float).reshape(len(table), -1)
        table = {f"x{j + 1}": column for j, column in enumerate(rows.T)}
    sheet = read_sheet(table, [*split(variables), *TIME_NAMES], options)
    sheet = layouts.select(sheet, options.get("where"), options.get("date_order"))
    warn_of_series_options(options, "residuals")
    columns = [sheet.need(name) for name in split(variables)] or [
        j
        for j, name in enumerate(sheet.names)
        if name
        and loose(name) not in (*TIME_NAMES, "index", loose(options.get("time_column") or ""))
        and any(is_value(cells[j]) for _, cells in sheet.rows)
    ]
    if not columns:
        raise InputError(f"{sheet.source} has no column of residuals")
    lags = None if lags is None else whole(lags, "--lags", most=1000)
    return check_residuals({sheet.names[j]: sheet.numbers(j) for j in columns}, lags)
