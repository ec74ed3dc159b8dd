"""DataFrames and Parquet files as grids."""

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.data.cells import Cell, Row, as_cell
from epiplume.data.columns import Body, Column, Numbers
from epiplume.data.limits import MAX_BYTES, MAX_CELLS, MAX_ROWS, too_large
from epiplume.data.raw import Grid
from epiplume.errors import InputError
from epiplume.lazy import pd


def column_of(values: "pd.Series") -> Column:
    if values.dtype.kind in "iuf":
        return Numbers(values.to_numpy(dtype=float, na_value=np.nan))
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # cells such as lists cannot be hashed
        return Column.of(map(as_cell, values))
    cells: list[Cell] = [x if type(x) is str else as_cell(x) for x in distinct.tolist()]
    if (codes < 0).any():
        codes[codes < 0] = len(cells)
        cells.append(None)
    return Column(cells, codes.astype(np.int32))


@dataclass(frozen=True)
class _Frame:
    frame: "pd.DataFrame"

    def body(self, sample: list[Row], width: int, decimal: str | None) -> Body:
        lines = np.arange(1, len(self.frame) + 1, dtype=np.int32)
        return lines, [column_of(values) for _, values in self.frame.items()]

    def rows(self) -> Iterator[Row]:
        yield 0, [*map(as_cell, self.frame.columns)]
        for i, row in enumerate(self.frame.itertuples(index=False, name=None), 1):
            yield i, [*map(as_cell, row)]


def from_frame(table: Any, source: str = "the table") -> Grid:
    if not isinstance(table, pd.DataFrame | pd.Series | Mapping):
        raise InputError(f"data must be a path, a DataFrame or a dict, not {type(table).__name__}")
    try:
        frame = pd.DataFrame(table)
    except ValueError as error:
        raise InputError(f"the data are not a table: {error}") from None
    if frame.size > MAX_CELLS:
        raise too_large(source)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, x)).strip() for x in frame.columns], axis=1)
    return Grid(source, list(_Frame(frame.head(20)).rows()), headed=True, bulk=_Frame(frame))


def from_parquet(content: bytes, source: str) -> Grid:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise InputError(
            f"{source} is a Parquet file. To read it, run: pip install 'epiplume[parquet]'"
        ) from None
    try:
        about = parquet.read_metadata(io.BytesIO(content))
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        cells = sum(x.column(j).num_values for x in groups for j in range(x.num_columns))
        size = sum(x.total_byte_size for x in groups)
        if about.num_rows > MAX_ROWS or cells > MAX_CELLS or size > MAX_BYTES:
            raise too_large(source)
        # As a dictionary, a long text that fills a million rows is held once.
        paths = [about.schema.column(j).path for j in range(about.num_columns)]
        frame = parquet.ParquetFile(io.BytesIO(content), read_dictionary=paths).read().to_pandas()
    except InputError:
        raise
    except (ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{source} cannot be opened as a Parquet file ({error}). Download or save it again."
        ) from None
    return from_frame(frame, source)
