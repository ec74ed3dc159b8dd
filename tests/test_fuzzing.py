"""Damaged and oversized input, through the whole command line."""

import os
import random
import re
import subprocess
import sys

import pytest

from epiplume.io.loading import GALLERY

SEEDS = int(os.environ.get("FUZZ_SEEDS", "60"))
MODELS = [
    "seir-policy",
    "seir-ages",
    "boarding-school",
    "logistic",
    "predator-prey-fuzzy",
    "birth-death",
]
WORDS = [
    *[
        "0",
        "1",
        "-1",
        "0.5",
        "1e300",
        "1e-300",
        "1e9",
        "t",
        "I",
        "S",
        "age",
        "child",
        "pi",
        "+",
        "-",
        "*",
        "/",
        "^",
        "<",
        "==",
        ",",
        "(",
        ")",
        "[",
        "]",
        "=",
        "~",
        "@",
        ":",
        ";",
        "±",
        "%",
        "->",
    ]
]
WORDS += [
    "max(I)",
    "sum(I)",
    "floor(t)",
    "log(t)",
    "sqrt(-t)",
    "mod(t, 0)",
    "if(t > 3, 1, 0)",
    "stages 3",
    "from 1",
    "init",
]
WORDS += [
    "incidence(infection)",
    "cumulative(birth)",
    "first(t > 1e9)",
    "normal(0, 1)",
    "fuzzy(0, 1, 2)",
    "2020-01-01",
    "",
]
LINES = [
    "at 3: I = 2 * I",
    "require beta > 0.3",
    "x = 1 / t",
    "observe I",
    "time 0 to 1e-9",
    "time -5 to 5",
    "init Z = -1",
]
LINES += [
    "outcome o = at(t, 3)",
    "scenario z: I = 0",
    "index k = 1..3",
    "w[k] = k",
    "-> I @ sin(t)",
    "y ~ integers(0, 1)",
]
COMMANDS = [
    "check",
    "solve",
    "solve --solver gillespie --max-steps 1e4",
    "solve --solver nsfd",
    "forecast --samples 20 --solver central",
    "forecast --samples 20 --max-steps 2000",
    "outcomes --samples 20 --max-steps 2000",
    "sensitivity --samples 30 --max-steps 2000",
    "distribution --samples 20 --every 50 --max-steps 2000",
    "fuzzy --alphas 0 --at 1",
    "fit --starts 2 --max-steps 500",
    "stability --samples 4",
    "series --method vim",
    "compare --method euler,adm",
    "convert",
]


def damaged(rng):
    text = re.sub(r"#.*", "", (GALLERY / f"{rng.choice(MODELS)}.plume").read_text(encoding="utf-8"))
    for _ in range(rng.choice([1, 1, 2, 3])):
        kind, lines = rng.random(), text.splitlines()
        if kind < 0.55:
            token = rng.choice(list(re.finditer(r"[\d.]+" if kind < 0.3 else r"[\w.]+|\S", text)))
            text = (
                text[: token.start()]
                + rng.choice(WORDS[:8] if kind < 0.2 else WORDS)
                + text[token.end() :]
            )
        elif kind < 0.7:
            text = text.replace(rng.choice([line for line in lines if line]), "", 1)
        else:
            text += "\n" + rng.choice(LINES)
    return text


@pytest.mark.parametrize("seed", range(SEEDS))
def test_damaged_models_end_in_a_result_or_a_message(cli, folder, seed):
    rng = random.Random(seed)
    (folder / "m.plume").write_text(damaged(rng), encoding="utf-8")
    (folder / "boarding-school.csv").write_bytes((GALLERY / "boarding-school.csv").read_bytes())
    for command in rng.sample(COMMANDS, 4):
        name, *options = command.split()
        code, out, err = cli(name, "m.plume", *options, *["--seed=1"] * ("--samples" in options))
        assert (code == 0 and out) or (code in (1, 2) and "error: " in err)


DOUBLING = "".join(f"a{i + 1} = a{i} * a{i} + a{i}\n" for i in range(200))
OVERSIZED = {
    "file": ("check", "# " + "x" * 20_000_000),
    "lines": ("check", "a = 1\n" * 100_000),
    "line": ("check", "a = " + "1 + " * 100_000 + "1"),
    "brackets": ("check", "a = " + "(" * 9000 + "1" + ")" * 9000),
    "states": ("check", "index i = 1..1000\nindex j = 1..11\ninit x[i, j] = 1"),
    "strata": ("check", "index i = 1..1000\nx[i, i, i] = 1"),
    "statements": ("check", "index i = 1..400\nx[i, i] ~ uniform(0, 1)"),
    "sums": (
        "check",
        "index i = 1..1000\ny = sum(sum(sum(t^(a * b * c) for a in i) for b in i) for c in i)",
    ),
    "stages": ("check", "index i = 1..1000\ninit x[i] = 1 stages 200"),
    "times": ("solve", "time 0 to 1e12 every 1\ninit x = 1"),
    "values": ("solve", "time 0 to 99999 every 1\nindex i = 1..1000\ninit x[i] = 1"),
    "steps": ("solve --step 1e-9", "time 0 to 9\ninit x = 1"),
    "members": ("forecast --samples 1e11", "time 0 to 9\ninit x = 1"),
    "rows": ("forecast --samples 1e6", "time 0 to 99999 every 1\nindex i = 1..9\ninit x[i] = 1"),
    "outcomes": ("outcomes --samples 1e9", "time 0 to 9\ninit x = 1\noutcome y = max(x)"),
    "master": (
        "forecast --solver master",
        "time 0 to 9\ninit x = 1e5\ninit y = 1e5\nx -> @ x\ny -> @ y",
    ),
    "xml": ("check", "<sbml>" + "<a>" * 1_000_000),
    "written out": ("convert", "init a0 = 0\n" + DOUBLING + "init x = a200"),
    "table": ("residuals", "x\n" + "1\n" * 3_000_000),
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_DATA")
@pytest.mark.parametrize("case", OVERSIZED)
def test_input_past_a_limit_is_refused_quickly_in_little_memory(folder, case):
    command, text = OVERSIZED[case]
    (folder / "input").write_text(text)
    caps = "import resource as r; r.setrlimit(r.RLIMIT_DATA, (2**30,) * 2); r.setrlimit(r.RLIMIT_CPU, (20, 20))"
    script = f"{caps}; from epiplume.cli.main import start; start()"
    name, *options = command.split()
    done = subprocess.run(
        [sys.executable, "-c", script, name, "input", *options], capture_output=True, text=True
    )
    assert done.returncode == 2, done.stderr[-500:]
    assert re.search("limit|must be a whole number", done.stderr)
