"""The cache on disk: what it keeps, and that nothing depends on it."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from epiplume import cache
from epiplume.cache import cached
from epiplume.jit import native

posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIPLUME_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def get(content, key="key"):
    return cached(lambda: content, key)


def test_an_entry_is_kept_for_its_key_and_version(place, monkeypatch):
    assert [get(b"1"), get(b"2"), get(b"3", "other")] == [b"1", b"1", b"3"]
    monkeypatch.setattr(cache, "__version__", "99")
    assert get(b"4") == b"4"


def test_it_can_be_switched_off(folder, monkeypatch):
    monkeypatch.setenv("EPIPLUME_CACHE", "off")
    assert [get(b"1"), get(b"2"), [*folder.iterdir()]] == [b"1", b"2", []]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
def test_its_usual_place_is_the_users_cache_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("EPIPLUME_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.folder() == tmp_path / "epiplume"


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"?"])
def test_a_damaged_entry_is_made_again(place, damage):
    get(b"first")
    (path,) = place.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [get(b"second"), get(b"third")] == [b"second", b"second"]


def test_an_entry_under_another_name_is_not_used(place):
    get(b"1", "a"), get(b"2", "b")
    one, other = place.iterdir()
    contents = one.read_bytes(), other.read_bytes()
    other.write_bytes(contents[0]), one.write_bytes(contents[1])
    assert [get(b"3", "a"), get(b"4", "b")] == [b"3", b"4"]


def test_a_folder_that_cannot_be_written_costs_only_time(place, monkeypatch):
    place.write_text("a file is in the way")
    assert [get(b"1"), get(b"2")] == [b"1", b"2"]
    place.unlink()
    get(b"3")

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(cache.Path, "replace", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert [get(b"4"), get(b"5", "new"), len([*place.iterdir()])] == [b"3", b"5", 1]


@posix
def test_what_another_user_could_have_written_is_not_used(place, monkeypatch):
    get(b"1")
    (path,) = place.iterdir()
    assert (place.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    path.chmod(0o620)
    assert [get(b"2"), get(b"3")] == [b"2", b"2"]
    place.chmod(0o777)
    assert get(b"4") == b"4"
    place.chmod(0o700)
    assert get(b"5") == b"2"
    monkeypatch.setattr(os, "geteuid", lambda: place.stat().st_uid + 1)
    assert get(b"6") == b"6"


@pytest.mark.parametrize("limit", [("MAX_BYTES", 3500), ("MAX_ENTRIES", 3)])
def test_it_is_bounded_and_deletes_only_its_own_files(place, monkeypatch, limit):
    monkeypatch.setattr(cache, *limit)
    (cache.folder() / "thesis.entry").write_bytes(bytes(9000))
    for key in "abcadae":
        get(key.encode() * 1000, key)
        for path in place.iterdir():  # a minute passes
            os.utime(path, (0, path.stat().st_mtime - 60))
    assert len([*place.iterdir()]) == 4
    assert (place / "thesis.entry").exists()
    assert [get(b"-", key)[:1] for key in "adeb"] == [b"a", b"d", b"e", b"-"]


def test_writers_that_share_it_never_see_half_an_entry(place, monkeypatch):
    monkeypatch.setattr(cache, "MAX_ENTRIES", 2)
    contents = [bytes([k % 5]) * 100_000 for k in range(200)]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda x: get(x, str(x[0])), contents)) == contents


def test_a_kernel_is_compiled_once_for_each_processor(place, monkeypatch):
    def doubled():
        fn = native.new_function(2, "x")
        fn.args["x"].store(fn.args["x"].load() * 2.0)
        native.Native(fn.module)(x := np.ones(1))
        return x[0], len(compiled)

    compiled, compile_ = [], native._compile
    monkeypatch.setattr(native, "_compile", lambda *x: compiled.append(x) or compile_(*x))
    assert [doubled(), doubled()] == [(2, 1), (2, 1)]
    other = replace(native.host(), cpu="generic")
    monkeypatch.setattr(native, "host", lambda: other)
    assert doubled() == (2, 2)


def test_processes_print_the_same_with_a_new_a_shared_and_a_damaged_cache(place):
    script = (
        "import sys, epiplume as ep;"
        "prior = 'beta ~ lognormal(mean = 0.4, sd = 0.1, upper = 1)';"
        "print(ep.forecast(ep.load('seir', set=prior), samples=99, seed=1).summary.quantiles.sum());"
        "assert 'scipy' not in sys.modules"
    )

    def printed(count):
        started = [
            subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE)
            for _ in range(count)
        ]
        return {(process.communicate()[0], process.returncode) for process in started}

    first = printed(2)
    assert [code for _, code in first] == [0]
    assert printed(1) == first
    for path in place.iterdir():
        path.write_bytes(path.read_bytes()[:500])
    assert printed(1) == first
