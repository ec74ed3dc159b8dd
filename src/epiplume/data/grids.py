"""From a file of any format, packed or not, to its grids."""

import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from epiplume.data.cells import is_value as is_value
from epiplume.data.delimited import from_text
from epiplume.data.frames import from_frame, from_parquet
from epiplume.data.limits import MAX_BYTES, MAX_CELLS, MAX_MEMBERS, MAX_ROWS, too_large
from epiplume.data.options import Reading
from epiplume.data.raw import Grid
from epiplume.data.workbooks import from_workbook, is_workbook
from epiplume.errors import InputError, listing, unknown
from epiplume.files import read_bytes

Source = Any  # a path, a DataFrame or a mapping of columns

_PACKERS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY", "lzma": rb"\xfd7zXZ"}
_TABLE_FILE = re.compile(r"(?i)(?!__MACOSX|\.).*\.(csv|tsv|tab|txt|dat|xls[xmb]?|ods|parquet)")


def read_grids(source: Source, reading: Reading) -> Iterator[Grid]:
    """One grid, or one for each sheet of a workbook or each table in a zip file."""
    if not isinstance(source, str | os.PathLike):
        return iter([from_frame(source)])
    bundled = Path(source).parent == Path(__file__).parents[1] / "gallery"
    name = Path(source).name if bundled else str(source)
    content = _unpacked(read_bytes(Path(source), MAX_BYTES), name)
    archive = _archive(content, name)
    if archive and not is_workbook(archive):
        return _from_archive(archive, name, reading)
    return _from_content(content, name, reading)


def _from_content(content: bytes, source: str, reading: Reading) -> Iterator[Grid]:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return from_workbook(content, source, reading.get("sheet"))
    if content.startswith(b"PAR1\x15") or (content[:4] == content[-4:] == b"PAR1"):
        return iter([from_parquet(content, source)])
    return iter([from_text(content, source, reading.get("encoding"))])


def _unpacked(content: bytes, source: str) -> bytes:
    packer = next((name for name, start in _PACKERS.items() if re.match(start, content)), None)
    if packer is None:
        return content
    module = import_module(packer)
    try:
        with module.open(io.BytesIO(content)) as file:
            unpacked: bytes = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError)) as error:
        raise InputError(
            f"{source} cannot be unpacked as {packer} ({error}). Download it again."
        ) from None
    if len(unpacked) > MAX_BYTES:
        raise too_large(source)
    return unpacked


def _archive(content: bytes, source: str) -> zipfile.ZipFile | None:
    """The zip file that `content` is, if it is one. Nothing unpacks past its stated size."""
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{source} cannot be opened as a spreadsheet or a zip file ({error}). "
            "Download or save it again."
        ) from None
    if _size(archive) > MAX_BYTES:
        raise too_large(source)
    return archive


def _size(archive: zipfile.ZipFile | None) -> int:
    return sum(item.file_size for item in archive.infolist()) if archive else 0


def _from_archive(archive: zipfile.ZipFile, source: str, reading: Reading) -> Iterator[Grid]:
    names, inner = _members(archive, source, reading.get("sheet"))
    size = lines = cells = 0
    for name in names:
        place = f"{source}/{name}"
        try:
            content = archive.read(name)
        except Exception as error:  # each kind of compression has errors of its own
            raise InputError(f"{place} cannot be unpacked ({error}). Unpack it first.") from None
        size += _size(_archive(content, place)) or len(content)
        lines += content.count(b"\n")
        if size > MAX_BYTES or lines > MAX_ROWS or cells > MAX_CELLS:
            raise too_large(source)
        grids = list(_from_content(content, place, {**reading, "sheet": inner}))
        cells += sum(len(row) for grid in grids for _, row in grid.rows)
        yield from (replace(x, name=name if len(names) > 1 else x.name or name) for x in grids)


def _members(
    archive: zipfile.ZipFile, source: str, wanted: str | None
) -> tuple[list[str], str | None]:
    """The files to read, and the sheet to read in them."""
    everything = [name for name in archive.namelist() if not name.endswith("/")]
    tables = [name for name in everything if _TABLE_FILE.fullmatch(name)]
    tables = [x for x in tables if not x.lower().endswith(".txt")] or tables  # prose, as a rule
    if wanted:
        for name in everything:
            if wanted.casefold() in map(str.casefold, (name, Path(name).name, Path(name).stem)):
                return [name], None
        if len(tables) != 1 or not re.search(r"(?i)\.(xls.?|ods)$", tables[0]):
            raise unknown(f"file in {source} named", wanted, tables)
    if not tables and len(everything) != 1:
        raise InputError(f"{source} holds no table. It has: {listing(everything) or 'nothing'}.")
    if len(tables) > MAX_MEMBERS:
        raise InputError(f"{source} holds over {MAX_MEMBERS} tables. Name one with --sheet.")
    return tables or everything, wanted
