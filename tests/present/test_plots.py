import numpy as np
import pytest

import epiplume as ep

from helpers import final


@pytest.fixture(scope="module")
def cocaine():
    return ep.forecast("cocaine", samples=200, seed=1)


@pytest.mark.parametrize(
    ("suffix", "mark"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_formats(cocaine, folder, suffix, mark):
    ep.plot(cocaine, f"fan.{suffix}")
    assert (folder / f"fan.{suffix}").read_bytes().startswith(mark)


def test_the_fan_draws_the_tables_numbers(cocaine):
    axes = ep.plot(cocaine).axes[3]
    assert (axes.get_title("left"), axes.get_xlabel()) == ("h: habitual users", "year")
    assert axes.lines[0].get_ydata()[-1] == final(cocaine, "q0.5")[3]
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == final(cocaine, "q0.95")[3]


def test_paths_and_boxes(cocaine):
    lines = ep.plot(cocaine, kind="paths").axes[0].lines
    np.testing.assert_array_equal(lines[5].get_ydata(), cocaine.paths(6)[:, 0, 5])
    chosen = ep.forecast("cocaine", samples=200, seed=1, at="2000,2012")
    labels = ep.plot(chosen, kind="box").axes[0].get_xticklabels()
    assert [label.get_text() for label in labels] == ["2000", "2012"]


@pytest.mark.parametrize(
    "words",
    [
        "solve sir-counts --solver gillespie",
        "forecast logistic --solver master",
        "forecast boarding-school --samples 64 --at 5",
        "outcomes seir-policy --samples 64",
        "distribution sir-random --samples 300 --every 10",
        "compare smoking --method rk4,mmcfd,vim",
        "series alcohol",
        "stability logistic",
        "stability predator-prey",
        "fit boarding-school --profile",
        "bootstrap boarding-school --samples 50",
        "abc cocaine-survey --free beta --particles 50 --generations 3",
        "abc cocaine-survey cocaine-survey --free beta --particles 50 --generations 3",
        "mcmc boarding-school --samples 512 --free beta",
        "score boarding-school --samples 200",
        "sensitivity cocaine --variables h --samples 200",
        "sensitivity cocaine --variables h --samples 256 --method sobol",
        "sensitivity cocaine-survey --variables users --samples 50 --method sweep",
        "fuzzy sir-random-fuzzy --method interval --every 10",
    ],
)
def test_every_command_prints_and_saves_all_its_tables_and_plots(cli, folder, words):
    code, out, _ = cli(*words.split(), "--out", "run")
    assert code == 0
    assert max(map(len, out.splitlines())) <= 80
    command = words.split()[0]
    assert (folder / f"run/{command}.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / f"run/{command}.csv").read_text().count("\n") > 1
