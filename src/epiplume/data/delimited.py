"""Text whose cells are split by a separator."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplume.data.cells import Row, is_value, text_of
from epiplume.data.columns import Body
from epiplume.data.frames import column_of
from epiplume.data.limits import MAX_CELLS, MAX_ROWS, too_large
from epiplume.data.numbers import is_missing, marks_shown
from epiplume.data.raw import Grid, filled
from epiplume.errors import InputError
from epiplume.lazy import pd

BULK_LINES = 20_000  # with fewer, importing pandas would take longer than reading does

_HEAD = 2000  # lines
_SEPARATORS = ("\t", ";", ",", "|", " ")
# A spreadsheet's error value, in any language, or a column named #: such a row is no comment.
_CELL_WITH_HASH = re.compile(r"#(N/[AD]|(NV|#*|[^\sa-z,;]+[!?])([,;\t])|[^\sa-z]+[!?]\s*$)")
_MAYBE_COMMENT = re.compile(rb"\n[ \t]*(?:#|//|% )[^\n]*")
_USUAL_GAPS = ["", "NA", "NaN", "nan", "N/A", "NULL", "null", "-", "."]


def from_text(text: str, source: str) -> Grid:
    count = text.count("\n")
    if count > MAX_ROWS:
        raise too_large(source)
    top = re.match(rf"(?:.*\n){{0,{_HEAD}}}", text) if count > BULK_LINES else None
    written = (top[0] if top else text).split("\n")
    lines = [_uncommented(line) for line in written]
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator([line for line in lines[:_HEAD] if line.strip()][:150])
    if separator != " " and len(text) > MAX_CELLS and text.count(separator or "\n") > MAX_CELLS:
        raise too_large(source)
    bulk = _Text(text.encode(errors="replace"), separator, source, count) if top else None
    rows = bulk.head(bool(declared)) if bulk else list(filled(_split(lines, separator, source)))
    # NumPy and gnuplot put the names in a comment.
    if rows and 1 < rows[0][0] <= len(written):
        line, cells = rows[0]
        if all(is_value(cell) or is_missing(cell) for cell in cells):
            above = _split([written[line - 2].lstrip("#% ")], separator, source)
            rows = [(line - 1, names) for _, names in above] + rows
    return Grid(source, rows, separator, bulk=bulk)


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
    texts = [i for i, line in enumerate(lines) if not is_value(line) and not is_missing(line)]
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
        if texts and _is_one_column([len(row) for row in rows], texts[-1]):
            continue
        if clean * regular > best_score * 1.001 and regular > 0.2:
            best, best_score = separator, clean * regular
    return best


def _is_one_column(widths: list[int], heading: int) -> bool:
    """Each line below `heading` is one value, such as 0,5 or 500, that splits unlike it."""
    below = widths[heading + 1 :]
    if len(below) <= sum(width > 1 for width in widths[1:heading]):
        return False  # a table, whose last rows happen to look like one number each
    return bool(below) and (max(below) == 1 or widths[heading] == 1)


@dataclass(frozen=True)
class _Text:
    """A long text. pandas splits it, and reads the numbers that can mean only one thing."""

    content: bytes
    separator: str
    source: str
    line_ends: int

    def rows(self, declared: bool = False) -> Iterator[Row]:
        lines = (_uncommented(x.decode().removesuffix("\n")) for x in io.BytesIO(self.content))
        rows = filled(_split(lines, self.separator, self.source))
        return (row for row in rows if not (declared and row[0] == 1))

    def head(self, declared: bool) -> list[Row]:
        return [row for _, row in zip(range(500), self.rows(declared), strict=False)]

    def body(self, sample: list[Row], width: int, decimal: str | None) -> Body | None:
        if not sample or not self.separator.isascii() or any(len(x) > width for _, x in sample):
            return None
        first = sample[0][0]
        count = self.line_ends - first + 1 + (not self.content.endswith(b"\n"))
        if count * width > MAX_CELLS + count:
            raise too_large(self.source)
        texts = [[text_of(x[j]) for _, x in sample if j < len(x)] for j in range(width)]
        marks = [decimal] if decimal else list(marks_shown(x for part in texts for x in part))
        mark = marks[0] if len(marks) == 1 and marks[0] != self.separator else None
        plain = {j for j in range(width) if _are_plain(texts[j], mark)}
        try:
            frame = self._parse(first, texts, plain, mark)
            # Until the mark is settled, a later 1.234 must come to us as text.
            doubtful = {j for j in plain if not mark and frame[j].dtype.kind not in "iu"}
            if doubtful and b"." in self.content:
                frame = self._parse(first, texts, plain - doubtful, mark)
        except (ValueError, OverflowError, TypeError):
            return None
        if len(frame) != count:  # a cell has several lines, so rows cannot be numbered
            return None
        columns = [column_of(frame.pop(j)) for j in range(width)]
        if self.separator == " " and columns[-1].blank().any():  # a short row is an error there
            return None
        return np.arange(first, first + count, dtype=np.int32), columns

    def _parse(self, first: int, texts: list[list[str]], plain: set[int], mark: str | None) -> Any:
        content = self.content
        if b"#" in content or b"%" in content or (b"/" in content and b"//" in content):
            content = _MAYBE_COMMENT.sub(_without_comment, content)
        file = io.BytesIO(content)
        for _ in range(first - 1):
            file.readline()
        # pandas' quick way with numbers is exact only up to 15 digits.
        long = any(len(x) > 16 or "e" in x.lower() for j in plain for x in texts[j])
        kinds = {j: "category" if 2 * len(set(x)) < len(x) else object for j, x in enumerate(texts)}
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                file,
                sep=r"\s+" if self.separator == " " else self.separator or "\x1f",
                names=range(len(texts)),
                dtype={j: kind for j, kind in kinds.items() if j not in plain},
                na_values=dict.fromkeys(plain, _USUAL_GAPS),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                decimal=mark or ".",
                float_precision="round_trip" if long else None,
            )


def _without_comment(match: re.Match[bytes]) -> bytes:
    return match[0] if _uncommented(match[0][1:].decode()) else b"\n"


def _are_plain(texts: list[str], mark: str | None) -> bool:
    """Numbers as programs write them. With a leading zero, 01 is a code, and stays text."""
    fraction = rf"(\{mark}\d+)?([eE][-+]?\d+)?" if mark else ""
    plain = re.compile(rf"-?(0|[1-9]\d*){fraction}")
    values = [text for text in set(texts) if is_value(text)]
    return bool(values) and all(map(plain.fullmatch, values))
