import re
import shlex

import click
import pytest

from epiplume import COMMANDS
from epiplume.cli import help as layout
from epiplume.cli.builder import make_command
from epiplume.io.loading import gallery_names


def examples(cli, name):
    """As a shell would read them from the help."""
    text = cli(name, "--help")[1].replace("\\\n", "")
    found = [shlex.split(x) for x in re.findall(r"(?m)^  epiplume (.*)", text)]
    assert name in [words[0] for words in found]
    return found


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_each_option_once_and_an_example_that_parses(cli, name):
    text = cli(name, "--help")[1]
    offered = [x for x in make_command(name).params if isinstance(x, click.Option) and not x.hidden]
    listed = re.findall(r"(?m)^  (--[a-z-]+)", text)
    assert sorted(listed) == sorted(x.opts[0] for x in offered)
    assert max(map(len, text.splitlines())) <= 80
    for command, *words in examples(cli, name):
        given = make_command(command).make_context(command, words).params
        assert (
            command in ("models", "residuals")
            or given["model"] in gallery_names()
            or given["model"][0] in gallery_names()
        )


@pytest.mark.validate
@pytest.mark.parametrize("name", [x for x in COMMANDS if x != "explore"])
def test_the_examples_run(cli, name):
    for words in examples(cli, name):
        code, _, err = cli(*words)
        assert code == 0, err


def test_what_no_group_knows_is_listed_all_the_same(cli, monkeypatch):
    def commands():
        return sorted(re.findall(r"(?m)^  ([a-z]+)  ", cli("--help")[1]))

    assert commands() == sorted(COMMANDS)
    monkeypatch.delitem(layout._TASKS, "Forecast")
    assert commands() == sorted(COMMANDS)
    assert re.search(r"Other commands:\n  solve", cli("--help")[1])
    assert re.search(r"Options of fit:\n  --profile", cli("fit", "--help")[1])
