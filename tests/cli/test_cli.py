import csv
import io
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import epiplume as ep
from epiplume import COMMANDS

from helpers import SIR, final


def test_csv_and_json_carry_the_library_numbers(cli):
    expected = final(ep.forecast("cocaine", samples=100, seed=0))[-1]
    code, out, err = cli("forecast", "cocaine", "--samples", "1e2", "--seed", 0, "--format", "csv")
    assert code == 0
    assert float(list(csv.DictReader(io.StringIO(out)))[-1]["mean"]) == expected
    assert all(line.startswith("note: ") for line in err.splitlines())
    _, out, err = cli(
        "forecast", "cocaine", "--samples=100", "--seed=0", "--format=json", "--quiet"
    )
    assert (json.loads(out)[-1]["mean"], err) == (expected, "")


@pytest.mark.parametrize("command", ["check", "solve", "forecast"])
@pytest.mark.parametrize("name", ["obesity", "seir", "smoking"])
def test_tables_fit_the_screen(cli, command, name):
    lines = cli(command, name)[1].splitlines()
    assert max(map(len, lines)) <= 80
    assert command == "check" or len(lines) <= 30


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(cli, command):
    code, out, _ = cli(command, "--help")
    assert code == 0
    assert "--quiet" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("forecast cocain", "Did you mean `cocaine`"),
        ("forcast cocaine", "Did you mean `forecast`"),
        ("forecast", "Missing argument"),
        ("forecast cocaine --sample 5", "--samples"),
        ("forecast cocaine --samples 0", "--samples"),
        ("forecast cocaine --samples 2.5", "whole number"),
        ("forecast cocaine --samples 1e30", "--samples"),
        ("forecast cocaine --seed -1", "--seed"),
        ("forecast cocaine --level 95", "write 0.95"),
        ("forecast cocaine --level nan", "--level"),
        ("forecast cocaine --quantiles 5,95", "--quantiles"),
        ("forecast cocaine --solver rk5", "Choose from"),
        ("forecast cocaine --method mmcfd --solver rk4", "--method mmcfd means"),
        ("forecast cocaine --variables N", "Did you mean `n`"),
        ("forecast cocaine --at 10", "before the model starts"),
        ("forecast cocaine --at 2020-01-01", "no dates"),
        ("forecast cocaine --until inf", "finite"),
        ("forecast cocaine --every 1e-9", "limit"),
        ("forecast cocaine --threads 0", "--threads"),
        ("forecast cocaine --plot fan.gif", ".png"),
        ("forecast cocaine --table nope", "paths"),
        ("forecast cocaine --draws none.csv", "cannot read"),
        ("forecast cocaine --set beta", "--set"),
        ("solve cocaine --step 0", "above 0"),
        ("solve cocaine --step 1e-12", "limit"),
        ("solve cocaine --solver rk4 --rtol 1e-3", "no effect"),
        ("solve .", "neither"),
    ],
)
def test_bad_input_is_exit_2_with_one_error(cli, words, message):
    code, out, err = cli(*words.split())
    assert (code, out) == (2, "")
    assert err.startswith("error: ")
    assert message in err


def test_a_failed_computation_is_exit_1(cli, folder):
    (folder / "m.plume").write_text("time 0 to 10\na ~ uniform(0, 0.2)\ninit x = 1\nx' = a*x^2\n")
    assert cli("forecast", "m.plume")[:2] == (1, "")
    code, _, err = cli("forecast", "m.plume", "--allow-failures", "--quiet")
    assert code == 0
    assert err.startswith("warning: ")


def test_out_holds_what_repeats_the_run(cli, folder):
    first = cli(
        "forecast", "cocaine", "--samples=64", "--set", "mu = 0.02", "--out=run", "--format=csv"
    )
    record = json.loads((folder / "run/run.json").read_text())
    assert (folder / "run/forecast.csv").read_text() == first[1]
    assert {"forecast.png", "draws.csv", "budget.csv"} <= set(record["files"])
    assert (record["format"], record["version"]) == (1, ep.__version__)
    expected = final(ep.forecast(ep.parse(record["model"]), samples=64, seed=record["seed"]))
    assert float(first[1].splitlines()[-1].split(",")[2]) == expected[-1]
    again = ep.forecast(ep.parse(record["model"]), draws="run/draws.csv")
    assert final(again) == pytest.approx(expected, rel=1e-13)


def test_out_replaces_its_own_files_and_nobody_elses(cli, folder):
    (folder / "run").mkdir()
    (folder / "run/notes.txt").write_text("mine")
    for _ in range(2):
        assert cli("solve", "cocaine", "--out", "run")[0] == 0
    assert cli("check", "cocaine", "--out", "run")[0] == 0
    assert cli("solve", "cocaine", "--out", "run")[0] == 0
    (folder / "run/budget.csv").write_text("edited")
    before = {path.name: path.read_bytes() for path in (folder / "run").iterdir()}
    code, _, err = cli("solve", "smoking", "--out", "run")
    assert code == 2
    assert "budget.csv" in err
    assert {path.name: path.read_bytes() for path in (folder / "run").iterdir()} == before


def test_names_that_clash_with_columns_survive(cli, folder):
    (folder / "m.plume").write_text("time 0 to 1\nweight ~ uniform(1, 2)\ninit time = weight\n")
    assert cli("solve", "m.plume", "--format", "csv")[1].splitlines()[:2] == ["time,time_", "0,1.5"]
    first = cli("forecast", "m.plume", "--samples", 20, "--out", "run", "--format", "json")[1]
    again = cli("forecast", "m.plume", "--draws", "run/draws.csv", "--format", "json")[1]
    assert json.loads(again)[0]["q0.95"] == json.loads(first)[0]["q0.95"]


def test_users_text_stays_text(cli, folder):
    label = "=HYPERLINK(1) $\\frac{$ <script>\x1b[2J"
    (folder / "m.plume").write_text(f'title "{label}"\ntime 0 to 1\ninit x = 1 ± 5% "{label}"\n')
    assert ",'=HYPERLINK" in cli("check", "m.plume", "--format", "csv")[1]
    assert "\x1b" not in cli("forecast", "m.plume", "--plot", "p.svg")[1]
    assert "$\\frac{$ &lt;script&gt;" in (folder / "p.svg").read_text()
    assert "<script>" not in ep.check("m.plume")._repr_html_()


def run(*words, **options):
    return subprocess.Popen(
        [sys.executable, *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_kernel_that_would_run_for_hours(folder):
    (folder / "m.plume").write_text(SIR)
    script = (
        "import signal; signal.signal(2, signal.default_int_handler);"
        "import epiplume.commands.forecast; from epiplume.cli.main import start;"
        "print(flush=True); start()"
    )
    process = run(
        "-c",
        script,
        "forecast",
        "m.plume",
        "--solver=rk4",
        "--step=2e-6",
        "--samples=1e6",
        "--at=100",
    )
    try:
        process.stdout.readline()
        time.sleep(1.5)
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=20)
    finally:
        process.kill()
    assert process.returncode == 130
    assert err.endswith("error: interrupted\n")


def test_a_forecast_imports_nothing_heavy():
    script = (
        "import sys; from epiplume.cli.main import main; main(['forecast', 'cocaine']);"
        "heavy = {'scipy', 'pandas', 'matplotlib', 'xarray', 'sympy', 'rich'};"
        "print(sorted(heavy & set(sys.modules)))"
    )
    assert run("-c", script).communicate()[0].endswith("[]\n")


def test_a_closed_pipe_is_no_traceback():
    with run("-m", "epiplume", "forecast", "obesity", "--samples=20", "--format=csv") as process:
        process.stdout.readline()
        process.stdout.close()
        assert "Traceback" not in process.stderr.read()


def test_a_narrow_interval_about_a_year_keeps_its_digits(cli, folder):
    (folder / "m.plume").write_text("time 0 to 1\nyear = 2026 ± 0.4\noutcome when = year\nx = t")
    out = cli("outcomes", "m.plume", "--seed", 1)[1]
    assert out.splitlines()[-1].split()[4:7] == ["2025.6", "2026", "2026.4"]


def test_a_repeated_option_adds_up_or_is_refused(cli):
    code, out, _ = cli(
        "solve",
        "seir",
        "--variables",
        "S",
        "--variables",
        "I",
        "--at",
        1,
        "--at",
        2,
        "--format",
        "csv",
    )
    assert (code, out.split()[0], len(out.split())) == (0, "time,S,I", 3)
    code, _, err = cli("solve", "seir", "--until", 1, "--until", 2)
    assert (code, "--until takes one value" in err) == (2, True)


def test_a_reading_option_reaches_interpolate_or_is_warned_of(cli, folder):
    (folder / "d.csv").write_text("t,place,m\n0,A,1\n10,A,3\n0,B,5\n10,B,5\n")
    (folder / "m.plume").write_text('time 0 to 10\ninit x = 0\nx\' = interpolate("d.csv", "m")')
    assert "--where 'place=A'" in cli("solve", "m.plume")[2]
    assert ep.solve("m.plume", where="place=A")["x"][-1] == pytest.approx(20)
    steps = 'x\' = interpolate("d.csv", "m", "constant", where = "place=A")'
    assert ep.solve("m.plume", set=steps)["x"][-1] == pytest.approx(10)
    assert "--where has no effect" in cli("solve", "seir", "--where", "a=b")[2]


def test_advice_names_only_options_that_the_command_has(cli, folder):
    (folder / "d.csv").write_text("t,y\n1,0\n2,1\n")
    (folder / "m.plume").write_text(
        "time 0 to 2\nindex s = 1..17\ninit x[s] ~ normal(0, 1)\nobserve y ~ normal(x, 5)"
    )
    err = cli(
        "abc",
        "m.plume",
        "--data",
        "d.csv",
        "--generations",
        1,
        "--particles",
        50,
        "--plot",
        "p.svg",
    )[2]
    assert ("first 16 of 17" in err, "--variables" in err) == (True, False)


@pytest.mark.parametrize(
    "words", [["convert"], ["forecast", "--table", "final", "--format", "csv"]]
)
def test_redirected_output_is_utf8(folder, words):
    (folder / "m.plume").write_text('title "β ±"\ntime 0 to 1\nβ ~ uniform(0, 1)', encoding="utf-8")
    command, environment = (
        [sys.executable, "-m", "epiplume", *words, "m.plume"],
        {**os.environ, "PYTHONIOENCODING": "cp1252"},
    )
    assert (
        "β"
        in subprocess.run(command, env=environment, capture_output=True, check=True).stdout.decode()
    )


def test_a_file_that_is_open_elsewhere_leaves_the_folder_as_it_was(cli, folder, monkeypatch):
    def run(seed):
        return cli(
            "outcomes",
            "sir-counts",
            "--solver",
            "gillespie",
            "--samples",
            16,
            "--seed",
            seed,
            "--out",
            "run",
        )[0]

    def locked(self, target, real=Path.replace):
        if target.name == "draws.csv":
            raise PermissionError(13, "Access is denied")
        return real(self, target)

    assert run(1) == 0
    before = {path: path.read_bytes() for path in folder.glob("run/*")}
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", locked)
        assert run(2) == 2
    assert {path: path.read_bytes() for path in folder.glob("run/*")} == before
    assert run(2) == 0


def test_names_are_plain_text():
    parsed = ep.load("boarding-school")
    assert {
        type(x) for x in (*parsed.states, *parsed.uncertain, *parsed.nominal, parsed.axis.unit)
    } == {str}
