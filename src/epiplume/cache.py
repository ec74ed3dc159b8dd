"""Compiled kernels and the parser, kept on disk between runs. A failure here only costs time.

What is read back is executed. So an entry is used only if no other user could have written it,
and only if it carries the digest of its own key and content.
"""

import hashlib
import os
import re
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from epiplume import __version__

VARIABLE = "EPIPLUME_CACHE"  # a folder, or `off`
MAX_BYTES = 200 * 10**6
MAX_ENTRIES = 1000

_OURS = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{16})?\.entry")  # with drafts; nothing else is deleted
_READING = sum(getattr(os, x, 0) for x in ("O_RDONLY", "O_BINARY", "O_NOFOLLOW", "O_NONBLOCK"))


def cached(make: Callable[[], bytes], *key: str) -> bytes:
    """What `make` gave for this `key` in any earlier run of this version, or else gives now."""
    if (place := folder()) is None:
        return make()
    name = hashlib.sha256("\0".join([__version__, *key]).encode()).hexdigest()
    path = place / f"{name}.entry"
    with suppress(OSError):
        if (found := _read(path)) is not None:
            return found
    content = make()
    with suppress(OSError):
        _write(path, content)
        _trim(place)
    return content


def folder() -> Path | None:
    """None if the cache is switched off, or has no place that is the user's own."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in ("off", "0", "no", "false", "none"):
        return None
    with suppress(OSError, RuntimeError):  # there may be no home folder
        place = Path(chosen or _usual_folder()).expanduser().absolute()
        # The mode of a file says nothing on Windows, but the user's profile is private.
        if sys.platform == "win32" and not place.resolve().is_relative_to(Path.home().resolve()):
            return None
        place.mkdir(0o700, parents=True, exist_ok=True)
        return place if _private(place.stat()) else None
    return None


def _usual_folder() -> str:
    from platformdirs import user_cache_dir

    return user_cache_dir("epiplume", appauthor=False)


def _private(status: os.stat_result) -> bool:
    return sys.platform == "win32" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes | None:
    with open(path, "rb", opener=lambda name, _: os.open(name, _READING)) as file:
        status = os.fstat(file.fileno())  # of the open file, which cannot be swapped any more
        if not (stat.S_ISREG(status.st_mode) and _private(status)):
            return None
        seal, content = file.read(32), file.read(min(status.st_size, MAX_BYTES))
    if seal != _seal(path, content):
        return None
    with suppress(OSError):
        os.utime(path)  # the entries that were used last stay longest
    return content


def _write(path: Path, content: bytes) -> None:
    """Under another name first, so that no process sees half an entry."""
    draft = path.with_suffix(f".{os.urandom(8).hex()}.entry")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(_seal(path, content) + content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _trim(place: Path) -> None:
    entries = []
    with os.scandir(place) as listing:
        for entry in (x for x in listing if _OURS.fullmatch(x.name)):
            with suppress(OSError):  # another process may be trimming too
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), 1):
        if (total := total + size) > MAX_BYTES or count > MAX_ENTRIES:
            with suppress(OSError):
                os.unlink(path)
