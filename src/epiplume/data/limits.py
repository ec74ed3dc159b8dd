"""How large a table may be, in any format and after unpacking."""

from epiplume.errors import InputError

MAX_BYTES = 2**28
MAX_ROWS = 2_000_000
MAX_CELLS = 12_000_000
MAX_COLUMNS = 200_000
MAX_MEMBERS = 200  # files in an archive


def too_large(source: str) -> InputError:
    return InputError(
        f"{source} is past the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns, "
        f"{MAX_CELLS:,} cells or {MAX_BYTES >> 20} MiB unpacked. Save just the part that is needed."
    )
