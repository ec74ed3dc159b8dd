import json
import re
import shlex
from html import unescape

import pytest

import epiplume as ep
from epiplume.io.loading import GALLERY, gallery_names
from epiplume.present.report.prose import distinct, sentence

from helpers import SIR


def look(browser, path, width):
    """Open a page at a width, and check what must hold for any report."""
    metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.get_log("performance")
    browser.get(path.as_uri())
    events = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    urls = {
        x["params"]["request"]["url"] for x in events if x["method"] == "Network.requestWillBeSent"
    }
    assert {url for url in urls if not url.startswith("data:")} == {path.as_uri()}
    assert browser.get_log("browser") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    overflow = "return [...document.querySelectorAll('table')].filter(x => x.offsetWidth > document.querySelector('h1').offsetWidth)"
    assert browser.execute_script(overflow) == []
    assert browser.execute_script("return [...document.images].every(x => x.naturalWidth > 0)")


# Between them these have every part of a report. `make validate` does the others.
QUICK = ("boarding-school", "seir-policy", "sir-random-fuzzy", "logistic")


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.validate] * (x not in QUICK)) for x in gallery_names()],
)
def test_every_gallery_model_in_a_browser(browser, folder, name):
    result = ep.report(name, out="r.html", samples=256, seed=1)
    assert not any("the report has no" in text for text in result.warnings)
    for width in 1100, 600, 380:
        look(browser, folder / "r.html", width)
    text = browser.execute_script("return document.body.textContent")
    assert all(x in text for x in result.findings)
    listed = (
        "return [...document.querySelectorAll('.warnings li, .aside li')].map(x => x.textContent)"
    )
    said = browser.execute_script(listed)
    assert [x for x in said if "`" in x or "^" in x or not x.endswith((".", "?"))] == []
    assert len(browser.find_elements("css selector", ".warnings li")) == len(
        distinct(result.warnings)
    )
    assert str(GALLERY) not in text
    assert not re.search(r"\bnan\b", " ".join(result.findings))


def test_labels_stay_text(browser, folder):
    label = "<script>console.error(1)</script><img src=x> {{ 7 * 7 }} $a^$"
    ep.report(
        ep.parse(SIR, set=[f'title "{label}"', f'init I = 10 "{label}"']), out="r.html", seed=1
    )
    look(browser, folder / "r.html", 1100)
    assert browser.execute_script("return [document.title, document.scripts.length]") == [label, 0]


def test_the_command_in_a_report_makes_it_again(cli, folder):
    (folder / "m.plume").write_text(SIR + "outcome peak = max(I)\nscenario s: beta = beta / 2\n")
    assert cli("report", "m.plume", "--set", "gamma = 0.2 ± 5%", "--out", "first.html")[0] == 0
    first = (folder / "first.html").read_text()
    for heading in (
        "Findings",
        "Forecast",
        "Outcomes and scenarios",
        "Sensitivity",
        "Error budget",
        "Methods",
    ):
        assert f"<h2>{heading}</h2>" in first
    command = unescape(re.search(r'<pre id="command">(.*?)</pre>', first)[1])
    assert cli(*shlex.split(command)[1:])[0] == 0
    assert (folder / "report.html").read_text() == first


def test_a_page_that_is_no_report_is_not_overwritten(folder):
    (folder / "mine.html").write_text("<p>mine</p>")
    with pytest.raises(ep.InputError, match="left as it is"):
        ep.report("cocaine", out="mine.html")


def test_findings_are_of_the_draws_and_of_counted_cases(folder):
    text = f"{SIR}observe cases ~ poisson(incidence(infection))\n"
    draws = {"beta": [0.05, 0.06, 0.07], "gamma": [0.1] * 3}
    found = ep.report(ep.parse(text), draws=draws, seed=1).to_pandas().finding
    assert found[0] == "R0 is 0.6 (0.51 to 0.69): from a few cases, it dies out."
    (cases,) = found[found.str.startswith("cases")]
    assert cases.startswith("cases goes from 0.582 to")
    assert "peaks" not in cases


def test_a_report_keeps_the_priors_that_the_data_do_not_touch():
    text = "time 0 to 5\nk ~ uniform(0, 9)\ne ~ uniform(0.1, 0.9)\ninit x = 0\nx' = k\nobserve x\noutcome y = final(x)\nscenario s: k *= 1 - e"
    found = ep.report(
        ep.parse(text), data={"t": [1, 2, 3, 4], "x": [2.1, 3.9, 6.1, 8]}, seed=1
    ).findings
    shares = re.search(r"lowers y by (.*)% \((.*)% to (.*)%\)", " ".join(found)).groups()
    assert list(map(float, shares)) == pytest.approx([50, 14, 86], abs=5)


def test_findings_are_true_of_what_seldom_happens_and_of_negative_outcomes():
    text = "time 0 to 1\na ~ uniform(0, 1)\nk = 10\noutcome net = -k\noutcome late = first(t > 10 * a)\nscenario s: k = 2 * k"
    found = ep.report(ep.parse(text), seed=1).findings
    assert "The scenario s lowers net by 10." in found
    assert any(x.startswith("late does not happen, or has no value, in 90% of runs") for x in found)


def text_of(result):
    return unescape(re.sub(r"(?s)<style.*?</style>|<[^>]*>", "", result.html))


def test_sensitivity_is_of_the_peak_and_over_the_posterior():
    # The peak is a + b. The prior of a is the wider, but the data leave only b in doubt.
    text = "time 0 to 2 every 0.1\na ~ uniform(0, 100)\nb ~ uniform(0, 1)\ninit x = 0\nx' = 2 * (a + b) * (1 - t)\n"
    assert "the peak of x depends most on a," in ep.report(ep.parse(text), seed=1).findings[-1]
    text += "observe x ~ normal(x, 1000)\nobserve y ~ normal(a, 0.001)"
    data = {"t": [0.5, 1, 1.5], "x": [30, 40, 30], "y": [40, 40.001, 39.999]}
    found = ep.report(ep.parse(text), data=data, seed=1).findings[-1]
    assert found.startswith("Over the posterior, the peak of x depends most on b,")


def test_the_reproduction_number_is_shown_where_it_varies():
    growth = "time 0 to 20\ninit S = 1\ninit I = 1e-9\nS -> I @ beta * S * I\nI -> @ 0.2 * I\n"
    steady = ep.report(ep.parse(growth + "beta = 0.3"), seed=1)
    assert "R_t" not in text_of(steady)
    halved = ep.report(ep.parse(growth + "beta = if(t < 9.5, 0.3, 0.15)"), seed=1)
    assert (
        "R_t goes from 1.5 at t = 0 to 0.75 at t = 20. Its median falls below 1 by t = 10."
        in halved.findings
    )
    assert "<h2>The reproduction number over time</h2>" in halved.html


def test_no_folder_of_the_author_appears(folder):
    home = folder / "secret place"
    (home / "run").mkdir(parents=True)
    (home / "cases.csv").write_text("time,I,k\n-1,5,1\n5,30,1\n10,80,1\n")
    (home / "run" / "draws.csv").write_text(
        "beta,other\n" + "".join(f"0.{300 + i},1\n" for i in range(20))
    )
    lines = f'k = interpolate("{home / "cases.csv"}", "k")  # from /home/secret/old.csv\ndata "cases.csv"\nobserve I\n'
    (home / "m.plume").write_text(SIR + lines, encoding="utf-8")
    for model in (
        home / "m.plume",
        f"../{folder.name}/secret place/m.plume",
        ep.load(home / "m.plume"),
    ):
        data = {"data": home / "cases.csv"} if isinstance(model, str) else {}
        result = ep.report(model, draws=home / "run", seed=1, **data)
        assert any("secret" in x for x in result.warnings)
        assert "secret" not in re.sub(r'"data:[^"]*"', "", result.html)
        assert "epiplume report m.plume --draws run" in text_of(result)


def test_a_message_becomes_a_sentence_and_stays_text():
    found = sentence("the name `<b>` is <i>odd</i>; --set mends it")
    assert (
        found
        == "The name <code>&lt;b&gt;</code> is &lt;i&gt;odd&lt;/i&gt;; <code>--set</code> mends it."
    )
    assert sentence("beta is large", {"beta"}) == "beta is large."


def test_what_refuses_a_model_is_left_out_by_name():
    text = SIR + "R -> S @ 0.01 * lag(I, 5)\nwhen I > 100: S = S / 2\n"
    found = text_of(ep.report(ep.parse(text), samples=64, seed=1))
    assert (
        "The report has no R0, since stability does not support lag in a rate (line 10: R -> S"
        in found
    )
    assert found.count("when I > 100") == 2  # among the equations, and in the model's text
    assert "the peak of I depends most on" in found


SMALL = "time 0 to 6\nk ~ uniform(0.05, 1)\ninit S = 30\ninit R = 0\nS -> R @ k * S\noutcome left = final(S)\n"
LEFT = {"t": [1, 2, 3, 4], "S": [22, 17, 12, 9]}


@pytest.mark.parametrize(
    "solver", ["gillespie", pytest.param("master", marks=pytest.mark.validate)]
)
def test_exact_stochastic_solvers_are_calibrated_with_the_equations(solver):
    result = ep.report(ep.parse(SMALL + "observe S ~ poisson(S)"), data=LEFT, solver=solver, seed=1)
    found = text_of(result)
    assert "estimated with the differential equations, and the members run from the start" in found
    assert "No-U-Turn" in found
    assert "follow the data up to" not in found
    assert not any("the report has no" in x for x in result.warnings)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("observe S ~ poisson(S)", {"solver": "binomial", "step": 0.25}),
        ("observe S exactly", {}),
        ("observe S exactly", {"solver": "master"}),
    ],
)
def test_binomial_steps_and_exact_counts_are_calibrated_as_stochastic(line, options):
    result = ep.report(ep.parse(SMALL + line), data=LEFT, seed=1, **options)
    found = text_of(result)
    assert not any("the report has no" in x for x in result.warnings)
    assert "The members follow the data up to 4" in found
    assert "maximum likelihood" not in found.lower()
    assert result.findings[-1].startswith("Over the posterior, left depends most on k")
    # 21 left in about 73 days at risk, so k is near 0.3, and its prior's median is 0.525.
    median = re.search(
        r'data-name="median">([^<]*)', result.html.partition("behind the forecast")[2]
    )
    assert float(median[1]) == pytest.approx(0.31, abs=0.05)
