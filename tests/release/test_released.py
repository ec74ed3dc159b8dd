"""Programs and files made with 9ea2c3e keep working. `record.py` wrote what is expected here."""

import inspect
import json
import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest

import epiplume as ep

from release.examples import EXAMPLES, HERE, STORED, numbers, plot_kinds

RELEASED = json.loads((HERE / "9ea2c3e.json").read_text())


@cache
def result_of(example):
    return EXAMPLES[example]()


def test_names():
    assert set(RELEASED["names"]) <= set(ep.__all__)
    assert all(callable(getattr(ep, name)) for name in RELEASED["names"])
    assert set(RELEASED["gallery"]) <= set(ep.models()["name"])
    assert issubclass(ep.InputError, ValueError)
    assert issubclass(ep.InputError, ep.EpiplumeError)
    assert issubclass(ep.ComputationError, ep.EpiplumeError)
    assert issubclass(ep.EpiplumeWarning, UserWarning)


def test_models_and_draws():
    model, draws = ep.load(STORED / "decay.plume"), ep.Draws({"k": [1, 2]}, [1, 3])
    assert (model.name, model.title, model.states) == ("decay", "decay", ("x",))
    assert (model.uncertain, model.fuzzy) == (("k", "init x"), ())
    assert model.nominal == {"k": 0.5, "init x": 100}
    assert model.text == (STORED / "decay.plume").read_text(encoding="utf-8")
    assert (len(draws), list(draws.columns), list(draws["k"])) == (2, ["k"], [1, 2])
    assert (list(draws.weights), draws.effective_size) == ([1, 3], pytest.approx(1.6))
    assert list(draws.to_pandas()) == ["k", "weight"]


# These now follow the method that is chosen. With the released method they are as they were.
BY_METHOD = {
    ("mcmc", "samples"),
    ("mcmc", "chains"),
    ("mcmc", "max_runs"),
    ("fit", "optimizer"),
    ("bootstrap", "optimizer"),
}


@pytest.mark.parametrize("name", RELEASED["parameters"])
def test_parameters_and_defaults(name):
    function, released = getattr(ep, name), RELEASED["parameters"][name]
    now = inspect.signature(function).parameters
    positional = [key for key, (kind, _) in released.items() if kind != "KEYWORD_ONLY"]
    assert list(now)[: len(positional)] == positional
    for key, (_, default) in released.items():
        if key not in now:  # then ** takes it: the call gets as far as looking for the file
            with pytest.raises(ep.InputError, match="nowhere"):
                function("nowhere", **{key: None})
        elif default not in ("", "None") and (name, key) not in BY_METHOD:
            assert repr(now[key].default) == default, key
    assert all(
        x.default is not x.empty or x.kind is x.VAR_KEYWORD
        for k, x in now.items()
        if k not in released
    )


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(cli, command):
    for flag, kind in RELEASED["flags"][command].items():
        # A flag that is known, and takes as many values as it did, lets the help be reached.
        value = ["csv" if flag == "--format" else "1"] * (kind == "value")
        assert cli(command, flag, *value, "--help")[0] == 0, flag


@pytest.mark.parametrize("example", EXAMPLES)
def test_attributes_columns_and_plots(example):
    result, released = result_of(example), RELEASED[f"result of {example}"]
    assert isinstance(result, ep.Result)
    assert set(released["attributes"]) <= set(dir(result))
    assert result.tables[0] == next(iter(released["tables"]))
    for name, columns in released["tables"].items():
        assert list(result.to_pandas(name))[: len(columns)] == columns
    kinds = plot_kinds(result)
    assert kinds[:1] == released["plots"][:1]
    assert set(released["plots"]) <= set(kinds)


@pytest.mark.parametrize("example", EXAMPLES)
def test_what_a_seed_gives(example):
    found = numbers(result_of(example))
    for column, values in RELEASED[f"result of {example}"]["numbers"].items():
        np.testing.assert_allclose(found[column], values, rtol=1e-5, atol=1e-7, err_msg=column)


@pytest.fixture
def stored(folder):
    shutil.copytree(STORED, folder, dirs_exist_ok=True)


@pytest.mark.usefixtures("stored")
def test_a_run_folder_is_read_and_written_again(cli):
    saved = pd.read_csv("run/draws.csv")
    ahead = ep.forecast("decay.plume", draws="run", seed=1)
    pd.testing.assert_frame_equal(ahead.draws.to_pandas(), saved)
    assert "x (new observation)" in ahead.variables
    assert list(ep.score("decay.plume", draws="run", seed=1).to_pandas("points").time) == [6, 7, 8]
    assert cli("forecast", "decay.plume", "--draws", "run", "--out", "run")[0] == 0
    with open("run/run.json", encoding="utf-8") as file:
        assert [run["command"] for run in json.load(file)["earlier"]] == ["bootstrap"]


@pytest.mark.usefixtures("stored")
def test_a_checkpoint_resumes_to_the_run_that_was_never_stopped():
    result = ep.abc("decay.plume", particles=40, tolerance=2.5, out="stopped", resume=True)
    assert any("going on from generation 2" in text for text in result.notes)
    pd.testing.assert_frame_equal(
        result.draws.to_pandas(), pd.read_csv("finished/draws.csv"), rtol=1e-5
    )


def test_exported_sbml_is_the_model_that_it_came_from():
    tables = [
        ep.outcomes(STORED / name, samples=64, seed=1).to_pandas()
        for name in ("town.plume", "town.xml")
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)
    assert "cases (new observation)" in ep.forecast(STORED / "town.xml", samples=16).variables
