"""Text whose cells are split by a separator."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from typing import Any

import numpy as np

from epiplume.data.cells import Cell, Row, is_value
from epiplume.data.columns import Body, Column, Numbers
from epiplume.data.frames import column_of
from epiplume.data.limits import MAX_CELLS, MAX_ROWS, too_large
from epiplume.data.numbers import is_missing, is_number, marks_shown, tidy
from epiplume.data.raw import Grid, filled
from epiplume.errors import InputError
from epiplume.files import decode
from epiplume.lazy import pd
from epiplume.messages import note

BULK_LINES = 20_000  # with fewer, importing pandas would take longer than reading does

_HEAD = 2000  # lines
_SAMPLE = 200  # rows of a long file
_SEPARATORS = ("\t", ";", ",", "|", " ")
# A spreadsheet's error value, in any language, or a column named #: such a row is no comment.
_CELL_WITH_HASH = re.compile(r"#(N/[AD]|(NV|#*|[^\sa-z,;]+[!?])([,;\t])|[^\sa-z]+[!?]\s*$)")
_MAYBE_COMMENT = re.compile(rb"\n[ \t]*(?:#|//|% )[^\n]*")
_USUAL_GAPS = ["", "NA", "NaN", "nan", "N/A", "NULL", "null", "-", "."]


def from_text(content: bytes, source: str, encoding: str | None) -> Grid:
    count = _count(content, "\n")
    if encoding or count <= BULK_LINES or not _is_tidy(content):
        text, guess = decode(content, source, encoding)
        if guess:
            note(f"{source} is not valid UTF-8, and was read as {guess}")
        content = text.encode(errors="replace")
        count = _count(content, "\n")
    if count > MAX_ROWS:
        raise too_large(source)
    written = list(islice(_lines(content), _HEAD))
    lines = [_uncommented(line) for line in written]
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0] if lines else "", re.IGNORECASE):
        separator = declared[1]
    else:
        separator = _find_separator([line for line in lines if line.strip()][:150])
    if separator != " " and len(content) > MAX_CELLS < _count(content, separator or "\n"):
        raise too_large(source)
    whole, long = _Text(content, separator, source, count, bool(declared)), count > BULK_LINES
    rows = list(islice(whole.rows(), _SAMPLE if long else None))
    # NumPy and gnuplot put the names in a comment.
    if rows and 1 < rows[0][0] <= len(written):
        line, cells = rows[0]
        if all(is_value(cell) or is_missing(cell) for cell in cells):
            above = _split([written[line - 2].lstrip("#% ")], separator, source)
            rows = [(line - 1, names) for _, names in above] + rows
    return Grid(source, rows, separator, bulk=whole if long else None)


def _count(content: bytes, character: str) -> int:
    """Several times as fast as `bytes.count`."""
    data, byte = np.frombuffer(content, np.uint8), character.encode()[-1]
    parts = (data[i : i + 2**18] for i in range(0, len(data), 2**18))
    return sum(int(np.count_nonzero(part == byte)) for part in parts)


def _is_tidy(content: bytes) -> bool:
    """Whether it is UTF-8 that needs no mending, which for a long file costs more than parsing."""
    top = content[: 2**16].rstrip(b"\r")
    if b"\0" in content or content.endswith(b"\x1a") or top.count(b"\r") != top.count(b"\r\n"):
        return False
    try:
        return content.isascii() or "\ufeff" not in content.decode("utf-8-sig")
    except UnicodeError:
        return False


def _lines(content: bytes) -> Iterator[str]:
    return (x.removesuffix("\n") for x in io.TextIOWrapper(io.BytesIO(content), "utf-8-sig"))


def _uncommented(line: str) -> str:
    start = line.lstrip()[:20]
    return "" if start.startswith(("#", "//", "% ")) and not _CELL_WITH_HASH.match(start) else line


def _split(lines: Iterable[str], separator: str, source: str) -> Iterator[Row]:
    taken: list[str] = []  # the lines of the present row

    def feed() -> Iterator[str]:
        for line in lines:
            taken.append(line.replace("\t", " ").strip() if separator == " " else line)
            yield taken[-1] + "\n"

    start, cells = 1, 0
    try:
        for row in csv.reader(feed(), delimiter=separator or "\x1f", skipinitialspace=True):
            if len(taken) > 1 and sum(line.count('"') for line in taken) % 2:
                raise csv.Error
            if (cells := cells + len(row)) > MAX_CELLS:
                raise too_large(source)
            yield start, list(row)
            start += len(taken)
            taken.clear()
    except csv.Error:
        raise InputError(
            f"{source}:{start}: a quote is never closed, or a cell is far too long. Mend this line."
        ) from None


def _find_separator(lines: list[str]) -> str:
    """The one that gives rows of one length, with the most cells that are numbers or dates."""
    best, best_score = "", 0.0
    valued, sample = cache(is_value), "".join(lines)
    texts = [i for i, line in enumerate(lines) if not is_value(line) and not is_missing(line)]
    for separator in (x for x in _SEPARATORS if x in sample or (x == " " and "\t" in sample)):
        try:
            rows = [cells for _, cells in _split([line[:20_000] for line in lines], separator, "")]
        except InputError:
            rows = [list(line[:20_000].split(separator)) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            continue
        width = widths.most_common(1)[0][0]
        cells = [cell for row in rows if len(row) > 1 for cell in row[:30] if not is_missing(cell)]
        clean = (1 + sum(map(valued, cells))) / (1 + len(cells))
        regular = (widths[width] + widths.total()) / (2 * len(rows))
        if texts and len(rows) == len(lines) and _is_one_column(lines, rows, texts[-1]):
            continue
        if clean * regular > best_score * 1.001 and regular > 0.2:
            best, best_score = separator, clean * regular
    return best


def _is_one_column(lines: list[str], rows: list[list[Cell]], heading: int) -> bool:
    """Each line below `heading` is one value, such as 0,5 or 500, that splits unlike it."""
    below = {len(row) for row in rows[heading + 1 :]}
    valued = [len(row) > 1 and any(map(is_value, row)) for row in rows[: heading + 1]]
    if not below or valued[-1] or sum(valued) > 1 or not any(map(str.isalpha, lines[heading])):
        return False
    # A line above that splits as the values do is their header, unless it reads as a sentence.
    above = zip(lines[:heading], rows, strict=False)
    if any(len(row) == max(below) > 1 and ", " not in line for line, row in above):
        return False
    return max(below) == 1 or len(rows[heading]) == 1


@dataclass(frozen=True)
class _Text:
    """UTF-8 text. If it is long, pandas splits it, and reads the numbers that are unambiguous."""

    content: bytes
    separator: str
    source: str
    line_ends: int
    declared: bool  # whether its first line names the separator

    def rows(self) -> Iterator[Row]:
        lines = map(_uncommented, islice(_lines(self.content), self.declared, None))
        return filled(_split(chain([""] * self.declared, lines, [""]), self.separator, self.source))

    def body(self, sample: list[Row], width: int, decimal: str | None) -> Body | None:
        if not sample or not self.separator.isascii() or any(len(x) > width for _, x in sample):
            return None
        first = sample[0][0]
        count = self.line_ends - first + 1 + (not self.content.endswith(b"\n"))
        if count * width > MAX_CELLS + count:
            raise too_large(self.source)
        texts = [{tidy(str(x[j])) for _, x in sample if j < len(x)} for j in range(width)]
        try:
            columns = self._columns(first, texts, decimal)
        except (ValueError, OverflowError, TypeError):
            return None
        if len(columns[0]) != count:
            return None  # a cell has several lines, so rows cannot be numbered
        if self.separator == " " and columns[-1].blank().any():  # a short row is an error there
            return None
        return np.arange(first, first + count, dtype=np.int32), columns

    def _columns(self, first: int, texts: list[set[str]], decimal: str | None) -> list[Column]:
        """`texts` are a sample of each."""
        marks = [decimal] if decimal else list(marks_shown(chain(*texts)))
        mark = marks[0] if len(marks) == 1 and marks[0] != self.separator else None
        numbers = {j: found for j, x in enumerate(texts) if (found := [*filter(is_number, x)])}
        plain = {j for j, found in numbers.items() if _are_plain(found, mark)}
        frame = self._parse(first, len(texts), plain, numbers.keys() - plain, mark)
        # Until the mark is settled, a later 1.234 must come to us as text.
        dotted = not mark and b"." in self.content
        doubtful = {j for j in plain if dotted and frame[j].dtype.kind not in "iu"}
        columns = [column_of(frame.pop(j)) for j in range(len(texts))]
        # pandas is quickest when it chooses the types, but it may then find numbers among text.
        doubtful |= {j for j, x in enumerate(columns) if j not in plain and not _is_text(x)}
        if doubtful:
            frame = self._parse(first, len(texts), set(), doubtful, mark)
            columns = [column_of(frame[j]) if j in doubtful else x for j, x in enumerate(columns)]
        return columns

    def _parse(
        self, first: int, width: int, plain: set[int], verbatim: set[int], mark: str | None
    ) -> Any:
        content = self.content
        if b"#" in content or b"%" in content or (b"/" in content and b"//" in content):
            content = _MAYBE_COMMENT.sub(_without_comment, content)
        file = io.BytesIO(content)
        for _ in range(first - 1):
            file.readline()
        # Before 3.1, pandas' usual way with numbers was exact only up to 15 digits.
        old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        exact = {"float_precision": "round_trip"} if old else {}
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                file,
                sep=r"\s+" if self.separator == " " else self.separator or "\x1f",
                names=range(width),
                dtype=dict.fromkeys(verbatim, object) or None,
                na_values=dict.fromkeys(plain, _USUAL_GAPS),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=b'"' in content and b' "' in content,
                decimal=mark or ".",
                **exact,
            )


def _is_text(column: Column) -> bool:
    return not isinstance(column, Numbers) and not any(type(x) is float for x in column.cells)


def _without_comment(match: re.Match[bytes]) -> bytes:
    return match[0] if _uncommented(match[0][1:].decode()) else b"\n"


def _are_plain(texts: list[str], mark: str | None) -> bool:
    """Numbers as programs write them. With a leading zero, 01 is a code, and stays text."""
    fraction = rf"(\{mark}\d+)?([eE][-+]?\d+)?" if mark else ""
    plain = re.compile(rf"-?(0|[1-9]\d*){fraction}")
    return all(map(plain.fullmatch, texts))
