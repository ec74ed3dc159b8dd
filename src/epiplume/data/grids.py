"""A file or a DataFrame as rows of cells, before anything is known about what they mean."""

import csv
import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from epiplume.data.dates import read_date
from epiplume.data.numbers import is_missing, is_number, tidy
from epiplume.data.options import Reading
from epiplume.errors import InputError, unknown
from epiplume.files import decode, read_bytes
from epiplume.lazy import pd
from epiplume.messages import note, warn

MAX_BYTES = 2**28
MAX_ROWS = 2_000_000
MAX_CELLS = 12_000_000

Cell = str | float | date | None
Row = tuple[int, list[Cell]]  # with its line number
Source = Any  # a path, a DataFrame or a mapping of columns

_SEPARATORS = ("\t", ";", ",", "|", " ")
# A spreadsheet's error value, in any language, or a column named #: such a row is no comment.
_CELL_WITH_HASH = re.compile(r"#(N/[AD]|(NV|#*|[^\sa-z,;]+[!?])([,;\t])|[^\sa-z]+[!?]\s*$)")
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Grid:
    source: str
    rows: list[Row]  # none is blank
    separator: str = ""
    headed: bool = False  # whether the first row is known to hold the names


def is_value(cell: Cell) -> bool:
    """Whether it is a number or a date."""
    if not isinstance(cell, str):
        return not is_missing(cell)
    return is_number(tidy(cell)) or read_date(tidy(cell)) is not None


def read_grids(source: Source, reading: Reading) -> Iterator[Grid]:
    """One grid, or one for each sheet of a workbook."""
    if not isinstance(source, str | os.PathLike):
        yield _from_frame(source)
        return
    content = read_bytes(Path(source), MAX_BYTES)
    if content.startswith(_SPREADSHEETS):
        yield from _from_workbook(content, str(source), reading.get("sheet"))
        return
    text, guess = decode(content, str(source), reading.get("encoding"))
    if guess:
        note(f"{source} is not valid UTF-8, and was read as {guess}")
    yield _from_text(text, str(source))


def _too_large(source: str) -> InputError:
    return InputError(
        f"{source} is past the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
        "Save just the part that is needed."
    )


def _cell(value: Any) -> Cell:
    if value is None or isinstance(value, str):
        return value
    if str(value) in ("NaT", "<NA>"):
        return None
    if isinstance(value, date):
        return value
    if str(value) in ("True", "False"):
        return str(value)
    try:
        return float(value)
    except (TypeError, ValueError):
        return str(value)


def _filled(rows: Iterator[Row]) -> list[Row]:
    return [row for row in rows if any(x is not None and str(x).strip() for x in row[1])]


def _from_frame(source: Any) -> Grid:
    if not isinstance(source, pd.DataFrame | pd.Series | Mapping):
        raise InputError(f"data must be a path, a DataFrame or a dict, not {type(source).__name__}")
    try:
        frame = pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"the data are not a table: {error}") from None
    if frame.size > MAX_CELLS:
        raise _too_large("the table")
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    rows = [list(frame.columns), *frame.itertuples(index=False, name=None)]
    return Grid("the table", [(i, [*map(_cell, row)]) for i, row in enumerate(rows)], headed=True)


def _from_workbook(content: bytes, source: str, wanted: str | None) -> Iterator[Grid]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_archive(content, source)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [n for n in book.sheet_names if not wanted or n.casefold() == wanted.casefold()]
        if wanted and not names:
            raise unknown("sheet", wanted, book.sheet_names)
        for name in names:
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            rows = _filled((i, [*map(_cell, row)]) for i, row in enumerate(cells, 1))
            yield Grid(f"{source}, sheet {name}" if len(book.sheet_names) > 1 else source, rows)
    except InputError:
        raise
    except BaseException as error:  # a panic in the Rust reader is not an Exception
        if not isinstance(error, Exception | CalamineError) and "Panic" not in type(error).__name__:
            raise
        raise InputError(
            f"{source} cannot be opened as a spreadsheet ({error}). Save it again, or as CSV."
        ) from None


def _check_archive(content: bytes, source: str) -> None:
    """A tiny workbook can unpack to gigabytes, or have one far cell that implies billions."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(item.file_size for item in archive.infolist()) > MAX_BYTES:
            raise _too_large(source)
        for name in archive.namelist():
            xml = archive.read(name) if "worksheets/" in name or name == "content.xml" else b""
            if _extent(xml) > MAX_CELLS:
                raise _too_large(source)
            if error := re.search(rb' t="e"[^#]{0,500}(#[A-Z/0]{3,6}[!?])', xml):
                warn(f"{source} has cells with errors such as {error[1].decode()}, read as missing")


def _extent(xml: bytes) -> int:
    """Rows times columns, up to the last cell with a value."""
    rows = columns = 0
    for match in re.finditer(rb'<(?:\w+:)?c [^<>]*?r="([A-Z]{1,3})(\d{1,9})"[^<>]*(?<!/)>', xml):
        column = sum((letter - 64) * 26**i for i, letter in enumerate(match[1][::-1]))
        rows, columns = max(rows, int(match[2])), max(columns, column)
    row: int = 0
    column = 0
    for match in re.finditer(rb"<table:(table|table-row|table-cell)([ />][^<>]*)", xml):
        repeated = re.search(rb'-repeated="(\d+)"', match[2])
        count = int(repeated[1][:12]) if repeated else 1
        if match[1] == b"table-cell":
            column += count
            if b"value-type" in match[2]:
                rows, columns = max(rows, row), max(columns, column)
        else:
            row, column = (row + count if match[1] == b"table-row" else 0), 0
    return rows * columns


def _from_text(text: str, source: str) -> Grid:
    if text.count("\n") > MAX_ROWS:
        raise _too_large(source)
    lines = ["" if _is_comment(line) else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator([line for line in lines[:2000] if line.strip()][:150])
    if separator != " " and text.count(separator or "\n") > MAX_CELLS:
        raise _too_large(source)
    rows = _filled(_split(lines, separator, source))
    # NumPy and gnuplot put the names in a comment.
    if rows and rows[0][0] > 1 and all(is_value(c) or is_missing(c) for c in rows[0][1]):
        above = text.split("\n", rows[0][0])[rows[0][0] - 2].lstrip("#% ")
        rows = [(rows[0][0] - 1, cells) for _, cells in _split([above], separator, source)] + rows
    return Grid(source, rows, separator)


def _is_comment(line: str) -> bool:
    start = line.lstrip()[:20]
    return start.startswith(("#", "//", "% ")) and not _CELL_WITH_HASH.match(start)


def _split(lines: list[str], separator: str, source: str) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator or "\x1f", skipinitialspace=True
    )
    start, cells = 1, 0
    try:
        for row in reader:
            if (
                reader.line_num > start
                and sum(x.count('"') for x in lines[start - 1 : reader.line_num]) % 2
            ):
                raise csv.Error
            if (cells := cells + len(row)) > MAX_CELLS:
                raise _too_large(source)
            yield start, list(row)
            start = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}:{start}: a quote is never closed, or a cell is far too long. Mend this line."
        ) from None


def _find_separator(lines: list[str]) -> str:
    """The one that gives rows of one length, with the most cells that are numbers or dates."""
    best, best_score = "", 0.0
    for separator in _SEPARATORS:
        try:
            rows = [cells for _, cells in _split([line[:20_000] for line in lines], separator, "")]
        except InputError:
            rows = [list(line[:20_000].split(separator)) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            continue
        width = widths.most_common(1)[0][0]
        cells = [cell for row in rows if len(row) > 1 for cell in row[:30] if not is_missing(cell)]
        clean = (1 + sum(map(is_value, cells))) / (1 + len(cells))
        regular = (widths[width] + widths.total()) / (2 * len(rows))
        # One name above 0,5 and 0,6 is a single column with decimal commas.
        alone = width == 2 and widths.total() == len(rows) - 1 and len(rows[0]) == 1
        if alone and all(is_value(line) for line in lines[1:]):
            continue
        if clean * regular > best_score * 1.001 and regular > 0.2:
            best, best_score = separator, clean * regular
    return best
