"""What a workbook would unpack to, found before it is opened.

The spreadsheet library fills in a whole rectangle, so one far cell in a tiny file takes gigabytes.
"""

import io
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

from epiplume.data.limits import MAX_BYTES, MAX_CELLS

Merge = tuple[tuple[int, int], tuple[int, int]]  # its first and last (row, column), from 0

_XLSX = re.compile(rb"<(?:\w+:)?(row|c)(?=[\s>])([^<>]*)>(?:<(?:\w+:)?v>(\d{1,9})<)?")
_PLACE = re.compile(rb"""\sr=["']([A-Za-z]{0,7})(\d{1,12})""")
_ODS = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)([\s/>][^<>]*)")
# Formula, MulRk, RString, LabelSst, Number, Label, BoolErr and Rk.
_XLS_CELLS = {0x06, 0xBD, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E}
_XLS_MULTIPLE, _XLS_START, _XLS_DIMENSIONS = 0xBD, 0x809, 0x200


@dataclass
class Extent:
    """Of one sheet, up to the last cell with a value."""

    rows: int = 0
    columns: int = 0
    text: int = 0  # bytes, with each use of a shared or repeated text counted
    merges: list[Merge] = field(default_factory=list)

    def reach(self, rows: int, columns: int) -> None:
        self.rows, self.columns = max(self.rows, rows), max(self.columns, columns)

    @property
    def cells(self) -> int:
        return self.rows * self.columns

    @property
    def excessive(self) -> bool:
        return self.cells > MAX_CELLS or self.text > MAX_BYTES


def shared_lengths(xml: bytes) -> list[int]:
    return [len(part) for part in re.split(rb"<(?:\w+:)?si[\s/>]", xml)[1:]]


def of_xlsx(xml: bytes, shared: list[int]) -> Extent:
    extent, row, column = Extent(), 0, 0
    for match in _XLSX.finditer(xml):
        place = _PLACE.search(match[2])  # without one, it follows the one before
        if match[1] == b"row":
            row, column = int(place[2]) if place else row + 1, 0
            continue
        column += 1
        if place:
            letters = enumerate(place[1].upper()[::-1])
            row, column = int(place[2]), sum((letter - 64) * 26**i for i, letter in letters)
        if not match[2].endswith(b"/"):
            extent.reach(row, column)
        if match[3] and b't="s"' in match[2] and int(match[3]) < len(shared):
            extent.text += shared[int(match[3])]
        if extent.excessive:
            break
    return extent


def of_ods(xml: bytes) -> list[Extent]:
    extents = [Extent()]
    row = column = height = copies = end = 0
    for match in _ODS.finditer(xml):
        extent, count = extents[-1], _attribute(b"-repeated", match[2])
        extent.text += copies * (match.start() - end)
        copies, end = 0, match.end()
        if match[1] == b"table":
            extents.append(Extent())
            row = 0
        elif match[1] == b"table-row":
            row, column, height = row + count, 0, count
        else:
            if (span := _attribute(b"rows-spanned", match[2])) > 1:
                extent.merges.append(((row - 1, column), (row + span - 2, column)))
            column += count
            if b"value-type" in match[2]:
                extent.reach(row, column)
                copies = count * height - 1
        if extent.excessive:
            break
    return extents[1:]


def _attribute(name: bytes, tag: bytes) -> int:
    found = re.search(name + rb"""=["'](\d+)""", tag)
    return int(found[1][:12]) if found else 1


def of_xls(content: bytes) -> list[Extent]:
    from olefile import OleFileIO

    with OleFileIO(io.BytesIO(content)) as file:
        stream = file.openstream("Workbook" if file.exists("Workbook") else "Book").read()
    extents, at = [Extent()], 0
    for _ in range(2 * MAX_CELLS):
        if at + 8 > len(stream) or extents[-1].excessive:
            return extents
        kind, size, row, column = struct.unpack_from("<4H", stream, at)
        if kind == _XLS_START and extents[-1].cells:
            extents.append(Extent())
        elif kind == _XLS_DIMENSIONS and size == 14:  # room is set aside for what this claims
            rows, columns = struct.unpack_from("<4xI2xH", stream, at + 4)
            if rows * columns > 2**24:
                extents[-1].reach(rows, columns)
        elif kind in _XLS_CELLS:
            extents[-1].reach(row + 1, column + ((size - 6) // 6 if kind == _XLS_MULTIPLE else 1))
        at += 4 + size
    return [Extent(MAX_CELLS, 2)]


def of_xlsb(stream: bytes) -> Extent:
    extent, row = Extent(), 0
    for count, (kind, at) in enumerate(_xlsb_records(stream)):
        number = int.from_bytes(stream[at : at + 4], "little") + 1
        if kind == 0:
            row = number
        elif 2 <= kind <= 11:  # the cells with values
            extent.reach(row, number)
        if extent.excessive or count > 2 * MAX_CELLS:
            return Extent(MAX_CELLS, 2)
    return extent


def _xlsb_records(stream: bytes) -> Iterator[tuple[int, int]]:
    """The kind of each, and where its data start. Kinds and sizes have seven bits to a byte."""
    at = 0
    while at < len(stream):
        fields = []
        for most in 2, 4:
            value = 0
            for i, byte in enumerate(stream[at : at + most]):
                value, at = value | (byte & 127) << 7 * i, at + 1
                if byte < 128:
                    break
            fields.append(value)
        yield fields[0], at
        at += fields[1]
