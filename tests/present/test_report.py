import json
import re
import shlex

import pytest

import epiplume as ep
from epiplume.io.loading import gallery_names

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
    assert browser.execute_script("return [...document.images].every(x => x.naturalWidth > 0)")


@pytest.mark.parametrize("name", gallery_names())
def test_every_gallery_model_in_a_browser(browser, folder, name):
    result = ep.report(name, out="r.html", samples=256, seed=1)
    assert not any("the report has no" in text for text in result.warnings)
    for width in 1100, 380:
        look(browser, folder / "r.html", width)
    text = browser.execute_script("return document.body.textContent")
    assert all(sentence in text for sentence in (*result.findings, *result.warnings))
    assert not re.search(r"\bnan\b", " ".join(result.findings))


def test_labels_stay_text(browser, folder):
    label = "<script>console.error(1)</script><img src=x> {{ 7 * 7 }} $a^$"
    ep.report(
        ep.parse(SIR, set=[f'title "{label}"', f'init I = 10 "{label}"']), out="r.html", seed=1
    )
    look(browser, folder / "r.html", 1100)
    assert browser.execute_script("return [document.title, document.scripts.length]") == [label, 0]


def test_the_command_in_a_report_makes_it_again(cli, folder):
    from html import unescape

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
    assert found[1].startswith("cases goes from 0.582 to")
    assert "peaks" not in found[1]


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
