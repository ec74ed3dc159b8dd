"""Reading and writing files: size limits, text encodings, and writes that are all or nothing."""

import codecs
import os
import re
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from epiplume.errors import InputError

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1256", "cp932", "gb18030", "mac_roman"]

PathLike = str | os.PathLike[str]


class Unreadable(InputError):
    """The file could not be opened, so nothing is known about what is in it."""


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise Unreadable(f"cannot read {path}: {reason}") from None
    if len(content) > limit:
        raise InputError(f"{path} is larger than the limit of {limit / 2**20:g} MiB")
    return content


def decode(content: bytes, source: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text with plain line ends, and the name of its code page if that had to be guessed."""
    encoding = encoding or _marked_encoding(content)
    guess = None
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no text encoding `{encoding}`") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"{source} is not valid {encoding} text. Save it as UTF-8.") from None
        guess = _guess_code_page(content)
        text = content.decode(guess, errors="replace")
    text = text.rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    if "\x00" in text:
        raise InputError(f"{source} is not a text file. Save it as plain text, in UTF-8.")
    return plain_lines(text), guess


def plain_lines(text: str) -> str:
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark: mostly ASCII, so every other byte is zero.
    head = content[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    foreign = re.findall("[^\0-\x7f]", content[: 2**20].decode(errors="replace"))
    if 2 * foreign.count("\ufffd") < len(foreign):  # UTF-8 after all, but for a stray byte
        return "utf-8"
    lines = [line for line in content[: 2**20].splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:200])
    # A few accents among ASCII say too little for statistics, and are nearly always Western.
    # Other scripts show as runs of high bytes.
    if b"\x01\x01\x01" not in bytes(byte > 127 for byte in sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def write_whole(contents: Mapping[Path, bytes]) -> None:
    """All the files, or none: a full disk or a file that is open elsewhere changes nothing."""
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.part") for path in contents}
    backups = {path: draft.with_suffix(".old") for path, draft in drafts.items()}
    replaced = []
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(contents[path])
            if len(contents) > 1 and path.is_file():
                shutil.copy2(path, backups[path])
        for path, draft in drafts.items():
            draft.replace(path)
            replaced.append(path)
    except OSError as error:
        hint = " If another program has it open, close it." * isinstance(error, PermissionError)
        raise InputError(f"cannot write {path}: {error.strerror}.{hint}") from None
    finally:
        for path in replaced if len(replaced) < len(contents) else ():
            with suppress(OSError):
                backups[path].replace(path) if backups[path].exists() else path.unlink()
        for spare in *drafts.values(), *backups.values():
            with suppress(OSError):
                spare.unlink()
