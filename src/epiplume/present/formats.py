"""Tables for programs: CSV and JSON, at full precision."""

import csv
import json
import math
from typing import Any, TextIO

from epiplume.results import Table


def _csv_cell(cell: Any) -> Any:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    # A spreadsheet would run text that starts like a formula.
    if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + cell
    return cell


def write_csv(table: Table, file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_csv_cell, table.columns))
    writer.writerows(map(_csv_cell, row) for row in table.rows())


def write_json(table: Table, file: TextIO) -> None:
    """A list of records. JSON has no NaN, so what is not finite is null."""
    file.write("[")
    for i, row in enumerate(table.rows()):
        cells = (None if isinstance(x, float) and not math.isfinite(x) else x for x in row)
        file.write(
            ("," if i else "") + "\n" + json.dumps(dict(zip(table.columns, cells, strict=True)))
        )
    file.write("\n]\n")
