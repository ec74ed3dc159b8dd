"""The live page: in Chromium, as plain requests, and its parts without a server."""

import csv
import http.client
import io
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epiplume as ep
from epiplume.commands.base import Request
from epiplume.engine.kernel import compile_kernel
from epiplume.io.loading import gallery_names
from epiplume.present.explore import server
from epiplume.present.explore.drawing import Drawing, Question
from epiplume.present.explore.setup import Setup
from epiplume.present.explore.sliders import controls
from epiplume.present.explore.worker import Worker

TOWN = """\
title "A town"
time 0 to 60 every 1 day
beta = 0.4 ± 20%  "transmission rate"
gamma = 0.2
init S = 990
init I = 10
init R = 0
infection: S -> I @ beta * S * I / 1000
I -> R @ gamma * I
observe I ~ poisson(I)
outcome peak = max(I)
scenario distancing: beta = beta / 2 from 10
"""
DATA = {"time": [5, 10], "I": [25, 60]}


def set_up(model, **options):
    return Setup.of(Request(ep.explore.declaration, model, {"seed": 1, **options}))


def drawn(model, text=None, **options):
    setup = set_up(model, **options)
    return Drawing(setup).answer(Question(text or setup.text, released=setup.released))


@contextmanager
def served(setup, time_limit=30):
    with (
        server.listen(0) as listener,
        Worker(setup, time_limit) as worker,
        server.serving(listener, worker) as (link, _),
    ):
        yield link


@pytest.fixture(scope="module")
def link():
    with served(set_up(ep.parse(TOWN), data=DATA, samples=256)) as found:
        yield found


def request(link, path="", body=None, **headers):
    """A `path` that starts with a slash lacks the token."""
    address = urlsplit(link)
    body = json.dumps(body) if isinstance(body, dict) else body
    with closing(http.client.HTTPConnection(address.netloc, timeout=60)) as connection:
        target = path if path.startswith("/") else address.path + path
        headers = {key.replace("_", "-"): x for key, x in headers.items()}
        connection.request("GET" if body is None else "POST", target, body, headers)
        response = connection.getresponse()
        return response.status, response.read()


def until(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


class Page:
    def __init__(self, browser, link, downloads):
        self.browser, self.run, self.downloads = browser, browser.execute_script, downloads
        behaviour = {"behavior": "allow", "downloadPath": str(downloads)}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
        self.resize(1300)
        browser.get_log("performance")
        browser.get(link)
        until(lambda: self.run("return document.querySelector('figure')"))
        self.run("document.addEventListener('drawn', (event) => (window.frame = event.detail))")

    def resize(self, width):
        metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def __getitem__(self, selector):
        return self.browser.find_element("css selector", selector)

    @property
    def text(self):
        return self["#text"].get_property("value")

    def write(self, text):
        self.run("const x = arguments[0]; x.value = arguments[1]; x.oninput()", self["#text"], text)

    def answer(self):
        """Once the picture is of the text as it stands."""
        return until(
            lambda: self.run(
                "return window.frame?.asked.text === arguments[0] && !frame.draft && frame.answer",
                self.text,
            )
        )

    def band_area(self):
        """The pixels of the first chart that have the colour of the 50% interval."""
        return self.run("""
            const canvas = document.querySelector('.plot canvas'), {width, height} = canvas;
            const copy = new OffscreenCanvas(width, height).getContext('2d');
            copy.drawImage(canvas, 0, 0);
            const {data} = copy.getImageData(0, 0, width, height);
            return new Uint32Array(data.buffer).filter((x) => x === 0xffdcbf8c).length""")

    def download(self, button, name):
        self[button].click()
        until(lambda: (self.downloads / name).exists() and (self.downloads / name).stat().st_size)
        return self.downloads / name


@pytest.fixture
def page(browser, link, tmp_path):
    found = Page(browser, link, tmp_path)
    yield found
    found["#reset"].click()
    events = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    urls = [
        x["params"]["request"]["url"] for x in events if x["method"] == "Network.requestWillBeSent"
    ]
    assert link in urls
    assert [x for x in urls if not x.startswith((link, "data:", "blob:"))] == []
    assert browser.get_log("browser") == []


def test_dragging_a_slider_moves_the_band_and_the_downloads_run(page, cli):
    from selenium.webdriver import ActionChains

    before, spread = page.band_area(), page['[aria-label="beta ± %"]']
    start = -0.3 * (spread.size["width"] - 16)
    mouse = ActionChains(page.browser, 0).move_to_element_with_offset(spread, start, 0)
    mouse.click_and_hold().move_by_offset(-10, 0).move_by_offset(-8, 0).perform()
    answer = page.answer()  # with the button still down
    assert 0 < page.band_area() < 0.6 * before
    ActionChains(page.browser, 0).release().perform()
    assert f'beta = 0.4 ± {spread.get_property("value")}%  "transmission rate"' in page.text

    model = page.download("#save-model", "model.plume")
    code, out, _ = cli("forecast", model, "--seed=1", "--samples=256", "--format=csv")
    own = [x for x in csv.DictReader(io.StringIO(out)) if x["variable"] == "I"]
    assert code == 0
    assert [float(x["q0.95"]) for x in own] == pytest.approx(answer["panels"][0]["bands"][0][1][-1])
    table = csv.DictReader(
        io.StringIO(page.download("#save-forecast", "model-forecast.csv").read_text())
    )
    saved = [x for x in table if (x["scenario"], x["variable"]) == ("baseline", "I")]
    assert [x["q0.5"] for x in saved] == [x["q0.5"] for x in own]
    assert "distancing,peak," in page.download("#save-outcomes", "model-outcomes.csv").read_text()
    from matplotlib.image import imread

    pixels = np.rint(255 * imread(page.download("#save-picture", "model.png")))
    assert (pixels == (0x8C, 0xBF, 0xDC, 255)).all(axis=2).sum() > page.band_area()


def test_an_error_shows_at_its_line_and_the_picture_stays_until_it_is_mended(page):
    before = page.band_area()
    page.write(TOWN.replace("gamma * I", "gama * I"))
    until(page["#error"].is_displayed)
    assert "model.plume:9: `gama` is not defined" in page["#error"].text
    assert page["#mark"].rect["y"] - page["#text"].rect["y"] == 6 + 8 * 20
    assert (page["#stale"].is_displayed(), page.band_area()) == (True, before)
    page["#go"].click()
    page.browser.switch_to.active_element.send_keys("\b" * len("ama * I") + "amma * I / 2")
    assert page.answer()["R0"]["value"].startswith("4 (")
    assert not any(page[x].is_displayed() for x in ("#error", "#mark", "#stale"))
    assert page.band_area() != before


def test_hostile_labels_stay_text(page):
    label = "<img src=x onerror=console.error(1)></b><script>console.error(2)</script>"
    lines = TOWN.replace("A town", label).replace("transmission rate", label)
    page.write(lines.replace("I = 10", f'I = 10 "{label}"').replace("max(I)", f'max(I) "{label}"'))
    page.answer()
    for place in "h1", "figcaption", "#controls", "#outcomes":
        assert label in page[place].get_property("textContent")
    page.write(f"{label}\n")
    until(lambda: label in page["#error"].text)
    assert page.run("return [document.images.length, document.scripts.length]") == [0, 2]


def test_by_keyboard_in_a_narrow_window(page):
    from selenium.webdriver import ActionChains, Keys

    page.resize(360)
    reached = []
    for _ in range(8):
        ActionChains(page.browser).send_keys(Keys.TAB).perform()
        reached.append(page.browser.switch_to.active_element.accessible_name)
        if reached[-1] == "beta value":
            break
    assert all(reached)
    ActionChains(page.browser).send_keys(Keys.RIGHT, Keys.RIGHT).perform()
    assert "beta = 0.42 ± 20%" in page.text
    assert page.answer()["R0"]["value"].startswith("2.1 (")
    assert page.browser.switch_to.active_element.accessible_name == "beta value"
    assert page.run("return document.documentElement.scrollWidth") <= 360
    page.run("arguments[0].focus()", page['[aria-label="init R value"]'])
    assert page.run("return document.querySelector('figure').getBoundingClientRect().top") >= 0


@pytest.mark.parametrize(("path", "body"), [("", None), ("start", None), ("draw", {"text": TOWN})])
def test_requests_need_the_token_the_host_and_the_origin(link, path, body):
    own = urlsplit(link)
    assert own.hostname == "127.0.0.1"
    assert request(link, path, body, Origin=f"http://{own.netloc}")[0] == 200
    assert request(link, path, body, Host=f"localhost:{own.port}")[0] == 200
    for wrong in f"/{path}", f"{own.path[:-2]}/{path}", f"/%C3%A9/{path}":
        assert request(link, wrong, body)[0] == 403
    for host in "other.example", f"other.example:{own.port}", "127.0.0.1":
        assert request(link, path, body, Host=host)[0] == 403
    for origin in "http://other.example", "null", f"http://127.0.0.1:{own.port + 1}":
        assert request(link, path, body, Origin=origin)[0] == 403


def test_requests_are_bounded_and_checked(link, monkeypatch):
    assert request(link, "../server.py")[0] == 404
    for body in "{", "[]", "[" * 10**5, {"text": 1}, {"text": "", "data": "x"}, {"text": "\ud800"}:
        assert request(link, "draw", body)[0] == 400
    assert request(link, "draw", {"text": "", "variables": [[]]})[0] == 400
    assert request(link, "draw", "", Content_Length=str(server.MAX_BODY + 1))[0] == 413
    monkeypatch.setattr(server, "MAX_BODY", 100)
    assert request(link, "draw", b"65\r\n" + b" " * 101, Transfer_Encoding="chunked")[0] == 413
    monkeypatch.setattr(server, "UPLOAD_SECONDS", 0.05)
    assert request(link, "draw", "{", Content_Length="50")[0] == 408


def test_a_slow_picture_is_stopped_and_the_next_is_drawn():
    quick = "time 0 to 1\ninit x = 1\nx' = -x\n"
    endless = (
        "time 0 to 1e5 every 1e4\nk = 1e4 ± 1%\ninit x = 1\ninit y = 0\nx' = k * y\ny' = -k * x"
    )
    with Worker(set_up(ep.parse(quick), max_steps=10**10), 0.3) as worker:
        assert (
            "longer than the limit of 0.3 s" in json.loads(worker.ask(Question(endless)))["error"]
        )
        worker._limit = 60
        assert "panels" in json.loads(worker.ask(Question(quick)))


@pytest.mark.parametrize(
    "line",
    [
        'data "{}"',
        'k = interpolate("{}", "I")',
        'index i = 1..2\nk[i] = read("{}", "I")',
        'scenario s: gamma = interpolate("{}", "I")',
    ],
)
def test_only_the_files_of_the_first_model_are_read(folder, line):
    for name in "own.csv", "private.csv":
        (folder / name).write_text("time,I\n1,7\n2,8\n")
    (folder / "m.plume").write_text(TOWN + 'data "own.csv"\n', encoding="utf-8")
    drawing = Drawing(set_up("m.plume", samples=16))
    assert "own.csv" in drawing._setup.reader.build(TOWN + line.format("own.csv")).text
    for path in "private.csv", folder / "private.csv", f"../{folder.name}/private.csv", "none.csv":
        answer = drawing.answer(Question(TOWN + line.format(path)))
        assert (
            "reads only the files of the model that it was started with (own.csv)"
            in answer["error"]
        )
        assert answer["line"] == 13 + line.count("\n")


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
def test_the_command_prints_a_link_and_at_the_end_what_was_changed():
    command = [sys.executable, "-m", "epiplume", "explore", "logistic", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process:
        try:
            link = process.stdout.readline().split()[-1]
            text = json.loads(request(link, "start")[1])["text"]
            request(link, "draw", {"text": text + "outcome seven = 7"})
            request(link, "draw", {"text": text + "broken"})
        finally:
            process.send_signal(signal.SIGINT)
        assert process.stdout.read().split("\n")[-2].split(None, 1) == ["now", "outcome seven = 7"]
    assert process.returncode == 0


def test_mistakes_in_the_options_are_told_before_a_page_opens(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        code, _, err = cli("explore", "seir", "--port", taken.getsockname()[1])
    assert (code, "Choose another --port" in err) == (2, True)
    assert cli("explore", "seir", "--time-limit", 0)[0] == 2
    code, out, err = cli("explore", "seir", "--data", "none.csv", "--no-browser")
    assert (code, out, "cannot read none.csv" in err) == (2, "", True)


def moved(model, control, k, value):
    """What the page does to the text."""
    slider, pieces = control.sliders[k], list(control.pieces)
    pieces[2 * k + 1] = f"{slider.before}{value}{slider.after}" * bool(value or not slider.optional)
    lines = model.text.split("\n")
    lines[control.line - 1] = "".join(pieces)
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("line", "found"),
    [
        ('x = 0.3 +- 0.05 "1 = 2" # 3', {"value": 0.3, "±": 0.05}),
        ("x = -2e-3 ± 10 %", {"value": -0.002, "± %": 10}),
        ("x = 1 / 7", {"1 / □": 7, "± %": 0}),
        ("x = −4 “a 5”", {"value": -4, "± %": 0}),
        ("x = 2 * b1 ± 5%", {"± %": 5}),
        ("x = 0.2 ~ normal(0.3, 0.1, lower = 0)", {"mean": 0.3, "sd": 0.1}),
        ("x ~ gamma(sd = 1, mean = 4)", {"sd": 1, "mean": 4}),
        ("x ~ lognormal(meanlog = log(2), sdlog = b1)", {"meanlog = log(□)": 2}),
        ("x ~ random_walk(sd = 0.1, every = 7)", {"sd": 0.1}),
        ("x[age] = [2, 6]", {"young": 2, "old": 6, "± %": 0}),
        ("init x = 5 stages 3\nx -> @ x", {"value": 5, "± %": 0}),
        ("x[age, age] = [[1, 2], [3, 4]]", {}),
        ("x = 2 * b1", {}),
    ],
)
def test_which_numbers_have_sliders(line, found):
    model = ep.parse(f"time 0 to 9\nindex age = young, old\nb1 = 1\n{line}")
    own = [x for x in controls(model) if x.line == 4]
    assert {x.role: x.value for control in own for x in control.sliders} == found
    assert all("".join(x.pieces) == line.split("\n")[0] for x in own)


@given(st.floats(-1e30, 1e30).filter(lambda x: abs(x) > 1e-30), st.integers(0, 100))
def test_a_slider_covers_its_value_and_writes_what_it_shows(value, share):
    model = ep.parse(f'x = {value!r} "label"')
    (control,) = controls(model)
    slider = control.sliders[0]
    assert slider.low <= value <= slider.high
    assert 9 <= (slider.high - slider.low) / slider.step <= 1000
    assert ep.parse(moved(model, control, 0, slider.high)).nominal["x"] == slider.high
    prior = (spread := ep.parse(moved(model, control, 1, share))).inputs["x"].prior
    ends = prior.given({}).support() if share else (spread.nominal["x"],) * 2
    assert ends[1] - ends[0] == pytest.approx(abs(value) * share / 50)


@pytest.mark.parametrize("name", ["seir", pytest.param("seir-policy", marks=pytest.mark.validate)])
def test_no_slider_compiles_anew(name):
    model, drawing = ep.load(name), Drawing(set_up(name, samples=16))
    drawing.answer(Question(model.text))
    compiled = compile_kernel.cache_info().misses
    for control in controls(model):
        for k, slider in enumerate(control.sliders):
            text = moved(model, control, k, min(slider.high, slider.value + slider.step))
            assert "error" not in drawing.answer(Question(text))
    assert compile_kernel.cache_info().misses == compiled


def test_the_figures_are_those_of_theory_and_of_the_commands():
    answer = drawn(ep.parse(TOWN), data=DATA)
    assert answer["R0"]["value"] == "2 (1.64 to 2.36)"  # uniform from 1.6 to 2.4
    panel = answer["panels"][0]
    assert (panel["name"], panel["data"]) == ("I", [DATA["time"], DATA["I"]])
    paired = ep.forecast(ep.parse(TOWN), scenario="distancing", variables="I", seed=1)
    assert dict(panel["bands"])["distancing"][2] == paired.summary.quantiles[1, 0].tolist()
    peak = 1000 - 500 * (1 + np.log(990 / 500))
    assert float(answer["outcomes"][0]["cells"][0]["value"]) == pytest.approx(peak, abs=1)


def test_draws_hold_their_inputs_until_these_are_released():
    draws = {"beta": [0.6] * 1000, "gamma": [0.1] * 1000}
    drawing, edited = Drawing(set_up(ep.parse(TOWN), draws=draws)), TOWN.replace("0.4 ±", "0.2 ±")
    held = drawing.answer(Question(edited))
    assert held["R0"]["value"] == "6"
    assert any("the draws give beta" in x for x in held["warnings"])
    assert "1,024 members" in drawing.answer(Question(TOWN, draft=True))["description"]
    assert not any("nothing is fitted again" in x for x in held["warnings"])
    seeded = drawing.answer(Question(TOWN.replace("I = 10", "I = 20")))
    assert any("nothing is fitted again" in x for x in seeded["warnings"])
    assert [x["inputs"] for x in held["controls"][:3]] == [["beta"], ["gamma"], []]
    freed = drawing.answer(Question(edited, released=["beta"]))["R0"]["value"]
    assert [float(x.strip("()")) for x in freed.split() if x != "to"] == pytest.approx(
        [2, 1.64, 2.36], abs=0.06
    )
    assert drawing.answer(Question(edited, released=[*draws]))["R0"]["value"].startswith("1 (")
    fixed = drawn(ep.parse(TOWN), draws=draws | {"bta": [1] * 1000}, set="gamma = 0.3")
    assert (fixed["R0"]["value"], "`bta` is not an input" in fixed["warnings"][0]) == ("2", True)


def test_too_many_points_are_refused():
    answer = drawn(ep.parse(TOWN), TOWN.replace("every 1 day", "every 0.001 day"))
    assert "past the limit of 200,000" in answer["error"]


@pytest.mark.validate
@pytest.mark.parametrize("name", gallery_names())
def test_every_gallery_model_is_drawn_and_follows_each_slider(name):
    model, drawing = ep.load(name), Drawing(set_up(name, samples=32))
    json.dumps(drawing.answer(Question(model.text))["panels"], allow_nan=False)
    for control in controls(model):
        for k, slider in enumerate(control.sliders):
            assert slider.low <= slider.value <= slider.high
            same = drawing._setup.reader.build(moved(model, control, k, slider.value))
            assert same.nominal == model.nominal
