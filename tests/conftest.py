import os
import tempfile

import pytest
from hypothesis import HealthCheck, settings

from epiplume.cli.main import main
from epiplume.messages import collecting

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    """A cache for this run alone. Workers and child processes inherit it."""
    if not hasattr(config, "workerinput"):
        place = tempfile.TemporaryDirectory(prefix="epiplume-cache-", ignore_cleanup_errors=True)
        os.environ["EPIPLUME_CACHE"] = place.name
        config.add_cleanup(place.cleanup)


@pytest.fixture(autouse=True)
def messages(request):
    """Collects notes and warnings, which results also carry, instead of raising them."""
    if "uncollected" in request.keywords:
        yield None
        return
    with collecting() as found:
        yield found


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(capsys, folder, monkeypatch):
    """Runs the command line in this process: (exit code, standard output, standard error)."""
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("LINES", "30")

    def run(*words):
        code = main([str(word) for word in words])
        return (code, *capsys.readouterr())

    return run
