"""Write down what a release offers. Run it with that release first on the path:

    PYTHONPATH=RELEASE/src python tests/release/record.py

A later release adds a record and a folder of its own. Those that exist never change.
"""

import inspect
import json
import os
import warnings
from typing import get_args

import click

import epiplume as ep
from epiplume.cli.main import _cli, main

from examples import EXAMPLES, HERE, STORED, numbers, plot_kinds


def parameters(function):
    found = {}
    for name, item in inspect.signature(function).parameters.items():
        if item.kind is item.VAR_KEYWORD:
            found |= {
                key: ["KEYWORD_ONLY", "None"]
                for key in get_args(item.annotation)[0].__annotations__
            }
        else:
            found[name] = [item.kind.name, "" if item.default is item.empty else repr(item.default)]
    return found


def flags(name):
    options = (x for x in _cli.get_command(None, name).params if isinstance(x, click.Option))
    return {flag: "flag" if x.is_flag else "value" for x in options for flag in x.opts}


def described(result):
    return {
        "attributes": [name for name in dir(result) if not name.startswith("_")],
        "tables": {
            name: list(result.to_pandas(name))
            for name in result.tables
            if name != "hub" or len(result.times) > 1
        },
        "plots": plot_kinds(result),
        "numbers": numbers(result),
    }


def store_files():
    os.chdir(STORED)
    main(
        [
            "bootstrap",
            "decay.plume",
            "--samples",
            "20",
            "--until",
            "5",
            "--seed",
            "1",
            "--out",
            "run",
        ]
    )
    for picture in STORED.glob("run/*.png"):
        picture.unlink()
    abc = ["abc", "decay.plume", "--particles", "40", "--tolerance", "2.5", "--seed", "1"]
    main([*abc, "--generations", "2", "--out", "stopped"])
    main([*abc, "--out", "finished"])
    for name in "stopped", "finished":
        for path in STORED.glob(f"{name}/*"):
            if path.name != {"stopped": "checkpoint.npz", "finished": "draws.csv"}[name]:
                path.unlink()
    main(["convert", "town.plume", "town.xml"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    exported = {name: getattr(ep, name) for name in ep.__all__}
    record = {
        "names": ep.__all__,
        "parameters": {
            k: parameters(x) for k, x in exported.items() if inspect.isfunction(x) or k == "Draws"
        },
        "flags": {name: flags(name) for name in _cli.list_commands(None)},
        "gallery": list(ep.models()["name"]),
    }
    parts = {**record, **{f"result of {k}": described(run()) for k, run in EXAMPLES.items()}}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in parts.items())
    (HERE / "9ea2c3e.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    store_files()
