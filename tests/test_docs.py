"""The manual shows what its examples give, and it names all that is public."""

import difflib
import inspect
import os
import re
import subprocess
import sys

import click
import pytest
from PIL import Image

import epiplume as ep
from epiplume import COMMANDS
from epiplume.cli.builder import make_command

from helpers import ROOT
from tools.agreement import differences, picture_change
from tools.examples import FIGURE, PAGES, has_examples, run_page

STALE = "The page is out of date. `make docs` rewrites it; then check its text against the result."
MOVED = 0.06  # of a picture's ink


def read(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.uncollected
@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
def test_a_page_shows_what_its_examples_give(page):
    run = run_page(page)
    for x in run.blocks:
        found = differences(x.example, x.shown, x.fresh) if x.example else x.shown != x.fresh
        change = "\n".join(difflib.ndiff(x.shown.splitlines(), x.fresh.splitlines()))
        assert not found, f"{STALE}\n{found}\n{change}"
    for path, fresh in run.figures.items():
        with Image.open(path) as shown:
            assert picture_change(shown, fresh) < MOVED, f"{STALE}\n{path.name}"


TABLE = """\
8,192 draws
parameter    mean      sd  ess_bulk
beta       1.7342  0.0520      3814
"""


@pytest.mark.parametrize(
    ("example", "old", "new", "stale"),
    [
        ("epiplume fit", "1.7342", "1.7343", False),
        ("epiplume fit", "1.7342", "1.7442", True),
        ("epiplume fit", "beta ", "gamma", True),
        ("epiplume fit", "3814\n", "3814\nwarning: the estimate is on a bound\n", True),
        ("epiplume mcmc", "1.7342", "1.7442", False),
        ("epiplume mcmc", "3814", "1200", False),
        ("epiplume mcmc", "1.7342", "1.9342", True),
        ("epiplume mcmc", "8,192", "4,096", True),
    ],
)
def test_rounding_is_told_from_change(example, old, new, stale):
    assert bool(differences(example, TABLE, TABLE.replace(old, new))) == stale


def test_a_changed_picture_is_noticed():
    with Image.open(ROOT / "docs/figures/readme/new-york.png") as picture:
        assert picture_change(picture, picture.transpose(Image.Transpose.FLIP_LEFT_RIGHT)) > MOVED


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", read(page), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https://)([^)#]+)", prose)
    assert [x for x in links if not (page.parent / x).exists()] == []


def test_every_figure_is_shown_and_every_model_has_one():
    shown = {(page.parent / x).resolve() for page in PAGES for x in FIGURE.findall(read(page))}
    assert set((ROOT / "docs/figures").rglob("*.png")) == shown
    gallery = read(ROOT / "docs/gallery.md").replace("\\\n", " ")
    pictured = re.findall(r"^epiplume \w+ (\S+) .*--plot", gallery, re.MULTILINE)
    assert set(ep.models()["name"]) == set(pictured)


def test_every_option_and_export_is_documented():
    commands, python = read(ROOT / "docs/commands.md"), read(ROOT / "docs/python.md")
    options = (
        x for name in COMMANDS for x in make_command(name).params if isinstance(x, click.Option)
    )
    assert {flag for x in options for flag in x.opts if f"`{flag}" not in commands} == set()
    assert {
        x for x in ep.__all__ if f"`{x}" not in (commands if x in COMMANDS else python)
    } == set()


@pytest.mark.parametrize("name", [x for x in ep.__all__ if x.islower()] + ["Draws"])
def test_a_docstring_describes_every_parameter(name):
    subject = getattr(ep, name)
    section = inspect.getdoc(subject).partition("\n\nArgs:\n")[2].partition("\n\n")[0]
    described = re.findall(r"^    \**(\w+)(?: \(.*?\))?: \S", section, re.MULTILINE)
    assert sorted(described) == sorted(inspect.signature(subject).parameters)


def test_the_command_line_lists_flags_and_not_keywords(cli):
    assert "Args:" not in cli("forecast", "--help")[1]


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {ep.__version__}\n" in read(ROOT / "CITATION.cff")
    assert re.search(r"^## (\S+)", read(ROOT / "CHANGELOG.md"), re.MULTILINE)[1] == ep.__version__


@pytest.mark.validate
def test_the_studies_run(folder):
    command, environment = (
        [sys.executable, ROOT / "studies/run.py"],
        {**os.environ, "FIGURES": str(folder)},
    )
    out = subprocess.run(
        command, env=environment, capture_output=True, check=True, encoding="utf-8"
    ).stdout
    gaps = dict(
        re.findall(r"^(.*)\n +published.*\n +computed.* largest gap (\S+)", out, re.MULTILINE)
    )
    assert max(float(gaps[row]) for row in ("FD, 2045", "VIM, 3 iterations", "rk4, h = 1")) < 1e-7
    assert float(gaps["Shapiro-Wilk p"]) < 1e-3
    assert {path.name.split("-")[0] for path in folder.iterdir()} == {
        "mohammed",
        "omar",
        "rubio",
        "sabaa",
        "sheet",
    }
