"""The manual's examples run, and it names all that is public."""

import os
import re
import shlex
import subprocess
import sys

import click
import pytest

import epiplume as ep
from epiplume import COMMANDS
from epiplume.cli.builder import make_command

from helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```(plume|csv|sh|python)\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(cli, folder, page):
    for kind, text in examples(page):
        if kind == "python":
            exec(text, {})
        elif kind == "sh":
            for line in text.splitlines():
                program, *words = shlex.split(line, comments=True)
                code, _, err = cli(*words)
                assert (program, code) == ("epiplume", 0), err
                assert "# warns" not in line or "warning:" in err
                assert "# silent" not in line or "warning:" not in err
        else:  # a file, named in its first line
            name, _, content = text.partition("\n")
            (folder / name.removeprefix("# ")).write_text(content, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", read(page), flags=re.DOTALL)
    assert [x for x in re.findall(r"\]\(([^)]+)\)", prose) if not (page.parent / x).exists()] == []


def test_every_option_and_export_is_documented():
    commands, python = read(ROOT / "docs/commands.md"), read(ROOT / "docs/python.md")
    options = (
        x for name in COMMANDS for x in make_command(name).params if isinstance(x, click.Option)
    )
    assert {flag for x in options for flag in x.opts if f"`{flag}" not in commands} == set()
    assert {
        x for x in ep.__all__ if f"`{x}" not in (commands if x in COMMANDS else python)
    } == set()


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
