import bz2
import gzip
import io
import lzma
import struct
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from odf import opendocument, table, text

import epiplume as ep
from epiplume.data import delimited, extents, frames, grids, limits
from epiplume.data.series import read_series
from epiplume.model import TimeAxis

from helpers import said

CSV = b"date,cases\n2021-01-02,9\n2021-01-03,11\n"
READ = {1: 9, 2: 11}


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return file.getvalue()


def saved(book):
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def parquet(content):
    return pd.read_csv(io.BytesIO(content), parse_dates=["date"]).to_parquet()


def xls(cells):
    """The least that is an xls file: a compound file with one stream of BIFF8 records."""

    def record(kind, data=b""):
        return struct.pack("<HH", kind, len(data)) + data

    def start(kind):
        return record(0x809, struct.pack("<HH12x", 0x600, kind))

    stream = (
        start(5) + record(0x85, struct.pack("<IHBB", 37, 0, 1, 0) + b"S") + record(0xA) + start(16)
    )
    for (row, column), x in cells.items():
        place = struct.pack("<HHH", row, column, 0)
        if isinstance(x, str):
            stream += record(0x204, place + struct.pack("<HB", len(x), 0) + x.encode())
        else:
            stream += record(0x203, place + struct.pack("<d", x))
    stream += record(0xA)

    def entry(name, kind, child, first, size):
        name = (name + "\0").encode("utf-16-le")
        return struct.pack("<64sHBBiii36xiQ", name, len(name), kind, 1, -1, -1, child, first, size)

    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack(
        "<16x5H10x9i108i", 0x3E, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, -2, 0, -2, 0, 0, *[-1] * 108
    )
    chain = struct.pack("<128i", -3, -2, *range(3, 10), -2, *[-1] * 118)
    entries = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    return header + chain + entries.ljust(512, b"\0") + stream.ljust(4096, b"\0")


def in_zip(content):
    return zipped(d_csv=content, notes_pdf=b"\0", about_txt="Cases by day.")


PACKERS = [gzip.compress, bz2.compress, lzma.compress, in_zip, parquet]


@pytest.mark.parametrize("pack", PACKERS)
def test_packed_files(points, pack):
    assert points(pack(CSV)) == READ
    with pytest.raises(ep.InputError, match="d.csv cannot be (unpacked|opened)"):
        points(pack(CSV)[:-12])


def test_a_zip_with_several_tables(points):
    assert points(zipped(a_csv="date,deaths\n2021-01-02,1\n", b_csv=CSV)) == READ
    both = zipped(a_csv=CSV.replace(b"9", b"8"), b_csv=CSV)
    with pytest.raises(ep.InputError, match="a.csv, b.csv. Give --sheet"):
        points(both)
    assert points(both, sheet="b.csv") == READ


def test_parquet_names_its_extra(points, monkeypatch):
    content = parquet(CSV)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ep.InputError, match=r"epiplume\[parquet\]"):
        points(content)


@pytest.mark.parametrize("pack", PACKERS)
def test_limits_hold_after_unpacking(points, monkeypatch, pack):
    content = pack(CSV + b"2021-01-04,1\n" * 20_000)
    monkeypatch.setattr(grids, "MAX_BYTES", 100_000)
    monkeypatch.setattr(frames, "MAX_ROWS", 10_000)
    with pytest.raises(ep.InputError, match="past the limit"):
        points(content)


def test_an_xls_with_one_far_cell_is_refused(points):
    cells = {(0, 0): "day", (0, 1): "cases", (1, 0): 1, (1, 1): 9}
    assert points(xls(cells)) == {1: 9}
    with pytest.raises(ep.InputError, match="past the limit"):
        points(xls(cells | {(65535, 255): 1}))


def test_other_ways_for_a_workbook_to_grow():
    row, cell = b"\x00\x04" + struct.pack("<I", 999_999), b"\x05\x04" + struct.pack("<I", 99)
    assert extents.of_xlsb(row + cell).excessive
    unplaced = b'<row r="1000000">' + b"<c><v>1</v></c>" * 13
    assert extents.of_xlsx(unplaced, []).cells > limits.MAX_CELLS
    assert extents.of_xlsx(b'<c r="A1" t="s"><v>0</v></c>' * 300, [2**20]).excessive


ROWS = [
    ["area", "year", "week", "cases"],
    ["A", 2021, 1, 5],
    [None, None, 2, 6],
    ["B", None, 1, 7],
    [None, None, 2, None],
]
SPANS = {(1, 0): 2, (3, 0): 2, (1, 1): 4, (3, 3): 2}


def merged_xlsx():
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    for (i, j), span in SPANS.items():
        book.active.merge_cells(None, i + 1, j + 1, i + span, j + 1)
    return saved(book)


def merged_ods():
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="S")
    for i, row in enumerate(ROWS):
        sheet.addElement(line := table.TableRow())
        for j, x in enumerate(row):
            kind = (
                {"valuetype": "string"}
                if isinstance(x, str)
                else {"valuetype": "float", "value": x}
            )
            cell = (
                table.TableCell(numberrowsspanned=SPANS.get((i, j), 1), **kind)
                if x
                else table.CoveredTableCell()
            )
            if x:
                cell.addElement(text.P(text=str(x)))
            line.addElement(cell)
    book.spreadsheet.addElement(sheet)
    return saved(book)


@pytest.mark.parametrize("make", [merged_xlsx, merged_ods])
def test_merged_cells_label_all_their_rows_but_count_once(points, make):
    assert points(make(), where="area=A", weeks="iso") == {9: 5, 16: 6}
    assert points(make(), where="area=B", weeks="iso") == {9: 7}


def test_error_values_matter_only_on_the_sheet_that_is_read(points, messages):
    book = openpyxl.Workbook()
    for row in ["day", "cases"], [1, 9]:
        book.active.append(row)
    book.create_sheet("Scratch", 0)["A1"] = "#DIV/0!"
    assert (points(saved(book)), messages.warnings) == ({1: 9}, [])
    book["Sheet"].append([2, "#REF!"])
    assert points(saved(book)) == {1: 9}
    assert said(messages.warnings, "sheet Sheet", "#REF!")


def outcome(path, **options):
    try:
        series = read_series(path, ["cases"], TimeAxis(0, 9), options)
    except ep.InputError as error:
        return str(error)
    return np.nan_to_num([series.times, series.values["cases"], series.lines], nan=-1).tolist()


ODD_CELLS = [
    "",
    "NA",
    "1.234",
    "1,5",
    "0.1234567890123456789",
    "<5",
    "X",
    "inf",
    "True",
    "007",
    "1e3",
    '"4"',
    " 5 ",
    "5%",
    '"a\nb"',
]
ODD_LINES = [
    "",
    "# a, comment, here, too",
    "Total{0}{0}9",
    "day{0}area{0}cases",
    "1{0}A{0}2{0}3",
    "Source: us",
    "700{0}A",
]


@settings(max_examples=50)
@given(
    st.sampled_from(",;\t "),
    st.sampled_from(["7", "7.5", "7,5"]),
    st.sampled_from(ODD_CELLS),
    st.sampled_from(ODD_LINES),
    st.sampled_from([3, 550]),
)
def test_long_files_are_read_as_short_ones_are(tmp_path_factory, separator, usual, cell, line, at):
    rows = [separator.join([str(i), "A", cell if i == at else usual]) for i in range(560)]
    rows.insert(at + 2, line.format(separator))
    path = tmp_path_factory.getbasetemp() / "long.csv"
    path.write_text("\n".join(["A title", separator.join(["day", "area", "cases"]), *rows]))
    by_rows = outcome(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "BULK_LINES", 10)
        assert outcome(path) == by_rows


def test_a_small_file_is_read_without_pandas(folder):
    (folder / "d.csv").write_bytes(gzip.compress(CSV))
    (folder / "m.plume").write_text(
        'time 2021-01-01 to 2021-01-09\ndata "d.csv"\nk = 9 ± 1\ninit cases = 1\ncases\' = k\n'
    )
    script = (
        "import sys; from epiplume.cli.main import main; main(['forecast', 'm.plume']);"
        "print('pandas' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="utf-8")
    assert "read 2 rows" in done.stderr
    assert done.stdout.endswith("False\n")
