"""The sheets of xlsx, xlsb, xls and ods files as grids."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from xml.etree import ElementTree

from epiplume.data import extents
from epiplume.data.cells import Cell, Copy, as_cell, is_blank, text_of
from epiplume.data.extents import Extent, Merge
from epiplume.data.limits import MAX_BYTES, MAX_CELLS, too_large
from epiplume.data.raw import Grid, filled
from epiplume.errors import InputError, unknown

_ERROR_VALUE = re.compile(rb' t="e"[^#]{0,500}(#[A-Z/0]{3,6}[!?])')


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return any(x.startswith("xl/") or x == "content.xml" for x in archive.namelist())


def from_workbook(content: bytes, source: str, wanted: str | None) -> Iterator[Grid]:
    try:
        yield from _sheets(content, source, wanted)
    except InputError:
        raise
    except BaseException as error:  # a panic in the Rust reader is not an Exception
        if not isinstance(error, Exception) and "Panic" not in type(error).__name__:
            raise
        raise InputError(
            f"{source} cannot be opened as a spreadsheet ({error}). Save it again, or as CSV."
        ) from None


def _sheets(content: bytes, source: str, wanted: str | None) -> Iterator[Grid]:
    from python_calamine import CalamineWorkbook

    measured, errors = _survey(content, source, wanted)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = [x for x in book.sheet_names if not wanted or x.casefold() == wanted.casefold()]
    if wanted and not names:
        raise unknown("sheet", wanted, book.sheet_names)
    spanned = {name: x.merges for name, x in zip(book.sheet_names, measured, strict=False)}
    for name in names:
        sheet = book.get_sheet_by_name(name)
        rows = [[*map(as_cell, row)] for row in sheet.to_python(skip_empty_area=False)]
        _fill_merged(rows, sheet.merged_cell_ranges or spanned.get(name, ()), source)
        place = f"{source}, sheet {name}" if len(book.sheet_names) > 1 else source
        warning = f"{place} has cells with errors such as {errors.get(name)}, read as missing"
        warnings = (warning,) if name in errors else ()
        yield Grid(place, list(filled(enumerate(rows, 1))), name=name, warnings=warnings)


def _fill_merged(rows: list[list[Cell]], merges: Iterable[Merge], source: str) -> None:
    """Downward only: a merged title is no row of names, and headers are spread later."""
    budget = MAX_CELLS
    for (top, left), (bottom, _) in merges:
        if top >= len(rows) or left >= len(rows[top]):
            continue
        cell, below = rows[top][left], rows[top + 1 : bottom + 1]
        if (budget := budget - len(below)) < 0:
            raise too_large(source)
        for row in below:
            row[left] = None
            if not all(map(is_blank, row)):
                row[left] = Copy(text_of(cell)) if isinstance(cell, float) else cell


def _survey(content: bytes, source: str, wanted: str | None) -> tuple[list[Extent], dict[str, str]]:
    """The extents of the sheets that will be loaded, and by sheet an error value that it has."""
    if not content.startswith(b"PK"):
        return _within_limits(extents.of_xls(content), source), {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = archive.namelist()
        if "content.xml" in parts:
            return _within_limits(extents.of_ods(archive.read("content.xml")), source), {}
        strings = next((x for x in parts if x.lower().endswith("sharedstrings.xml")), None)
        shared = extents.shared_lengths(archive.read(strings)) if strings else []
        names, measured, errors = _sheet_names(archive), [], {}
        for part in (x for x in parts if x in names or "worksheets/" in x):
            if wanted and names.get(part, wanted).casefold() != wanted.casefold():
                continue
            xml = archive.read(part)
            binary = re.fullmatch(r".*worksheets/[^/]*\.bin", part) and "binaryIndex" not in part
            measured.append(extents.of_xlsb(xml) if binary else extents.of_xlsx(xml, shared))
            _within_limits(measured, source)
            if part in names and (error := _ERROR_VALUE.search(xml)):
                errors[names[part]] = error[1].decode()
    return measured, errors


def _within_limits(sheets: list[Extent], source: str) -> list[Extent]:
    if sum(x.cells for x in sheets) > MAX_CELLS or sum(x.text for x in sheets) > MAX_BYTES:
        raise too_large(source)
    return sheets


def _sheet_names(archive: zipfile.ZipFile) -> dict[str, str]:
    """By the path of the sheet within an xlsx file."""
    parts = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if not set(parts) <= set(archive.namelist()):
        return {}
    book, links = (ElementTree.fromstring(archive.read(part)) for part in parts)
    paths = {x.get("Id"): x.get("Target", "").lstrip("/").removeprefix("xl/") for x in links}
    return {
        f"xl/{paths.get(link)}": sheet.get("name", "")
        for sheet in book.iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }
