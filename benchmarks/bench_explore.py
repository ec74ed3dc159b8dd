"""In Chromium, the time from a slider's move until the new picture is painted."""

import os
import shutil
import signal
import statistics
import subprocess
import sys
from contextlib import contextmanager

from harness import remark, require

MOVES = 40
TARGET = 0.1  # seconds: ten frames a second

# A task that is queued from an animation frame runs after that frame is painted.
DRAG = """
const [count, done] = arguments, next = (listen) => new Promise(listen);
const find = () => document.querySelector('[aria-label="beta value"]');
while (!find()) await next((go) => setTimeout(go, 50));
const moves = [];
for (let i = 0; i < count; i++) {
  const drawn = next((go) => document.addEventListener("drawn", go, { once: true }));
  const began = performance.now();
  find().stepUp();
  find().dispatchEvent(new Event("input"));
  const { answer } = (await drawn).detail;
  await next((go) => requestAnimationFrame(() => setTimeout(go)));
  moves.push([(performance.now() - began) / 1000, answer.description, answer.R0.value]);
}
done(moves);
"""


@contextmanager
def page(model):
    command = [sys.executable, "-m", "epiplume", "explore", model, "--no-browser", "--quiet"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8") as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.send_signal(signal.SIGINT)
            process.communicate()


def drag(browser, model):
    with page(model) as link:
        browser.get(link)
        times, descriptions, numbers = zip(*browser.execute_async_script(DRAG, MOVES), strict=True)
    require(len(set(numbers)) == MOVES, "each move must give a new picture")
    full = sum("4,096 members" in text for text in descriptions)
    return statistics.median(times), statistics.quantiles(times, n=10)[-1], full


def main():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        return remark("explore: skipped, since it needs chromium and chromedriver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = ["headless", "disable-gpu", "disable-background-networking", "window-size=1400,900"]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        for model in "seir", "seir-policy":
            median, slow, full = drag(browser, model)
            verdict = "met" if median <= TARGET and full == MOVES else "MISSED"
            remark(
                f"explore {model}: {1000 * median:.0f} ms from a move to its picture "
                f"({1 / median:.1f} frames a second; 9 in 10 within {1000 * slow:.0f} ms), "
                f"{full} of {MOVES} with all 4,096 members"
                + f"; at most {1000 * TARGET:.0f} ms, {verdict}"
                * (model == "seir")
            )
    return None


if __name__ == "__main__":
    main()
