"""The page in a real browser, served by the real command."""

import os
import re
import shutil
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import psutil
import pytest

from tests.support import ROOT

pytestmark = pytest.mark.browser

PATIENCE = 240_000  # milliseconds: the first run compiles
OWN = """
format = 1
name = "<b>mine</b>"
about = "<img src=x onerror='document.title = 1'>"
[parameters]
mu = 0.5
[population.p]
inflow = 1
events.death = { rate = "mu", dies = true }
[run]
until = 5
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    (folder / "own.toml").write_text(OWN, encoding="utf-8")
    (folder / "wrong.toml").write_text(OWN.replace('"mu"', '"muu"'), encoding="utf-8")
    return folder


@pytest.fixture(scope="module")
def server(folder):
    command = [
        sys.executable,
        "-m",
        "cohortia",
        "lab",
        "larval_season",
        "--set",
        "B0=50",
        "--port",
        "0",
        "--no-browser",
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, cwd=folder, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            process.url = re.search(r"http://\S+", process.stderr.readline())[0]
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            try:
                said = process.communicate(timeout=60)[1]
            finally:
                process.kill()
    assert "Traceback" not in said, said


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium") or shutil.which("google-chrome"))


@pytest.fixture
def lab(browser, server):
    page = browser.new_page(viewport={"width": 1440, "height": 1000})
    outside, missing = [], []
    page.route(lambda url: urlsplit(url).hostname != "127.0.0.1", lambda route: (outside.append(route), route.abort()))
    page.on("response", lambda response: response.status >= 400 and missing.append(response.url))
    page.set_default_timeout(PATIENCE)
    page.goto(server.url)
    yield Lab(page).showing("t = 0 of 80")
    page.close()
    assert not outside
    assert not missing


class Lab:
    def __init__(self, page):
        self.page = page

    def showing(self, text):
        self.page.get_by_text(text).first.wait_for()
        return self

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()
        return self

    def type(self, label, text):
        box = self.page.get_by_label(label, exact=True)
        box.fill(text)
        box.press("Enter")
        return self

    def pick(self, label, option):
        self.page.locator(".v-select", has=self.page.get_by_text(label, exact=True)).click()
        # A long menu fills as it is scrolled.
        self.page.locator(".menuable__content__active").evaluate("menu => menu.scrollTop = menu.scrollHeight")
        self.page.get_by_role("option", name=option, exact=True).click()
        return self

    def open(self, name):
        self.press("Open a file").page.locator(".solara-file-browser").get_by_text(name).click()
        return self

    def slide(self, slider, share):
        track = slider.locator(".v-slider__track-container").bounding_box()
        self.page.mouse.click(track["x"] + share * track["width"], track["y"] + 1)
        return self

    def resize(self, share):
        return self.slide(self.page.locator(".v-input__slider", has_text="Volume"), share)

    def seeded(self, seed):
        return self.type("Seed (empty: random)", str(seed)).showing(re.compile(rf"t = 0 of .*seed {seed}\b"))

    def play(self, until):
        """Gives the distance from the limit at the end, in percent."""
        self.press("▶").showing(f"t = {until} of {until}")
        return float(re.search(r"([\d.]+)%", self.page.locator(".lab-status").inner_text())[1])

    def drawing(self, chart, condition):
        """Waits until the series of a chart, as the browser has it, meet a condition in JavaScript."""
        script = f"""() => {{
            const find = component => component.chart || component.$children.map(find).find(Boolean);
            const element = document.querySelectorAll(".solara-echarts")[{chart}];
            const series = element && find(element.__vue__)?.getOption()?.series;
            const points = name => series.find(one => one.name === name)?.data.length;
            return series && {condition};
        }}"""
        self.page.wait_for_function(script, polling=200)
        return self

    def holding(self, label, text):
        from playwright.sync_api import expect

        expect(self.page.get_by_label(label, exact=True)).to_have_value(text)
        return self


def test_individuals_settle_onto_the_limit_as_the_volume_grows(lab, tmp_path):
    few = lab.holding("B0", "50").resize(0.1).showing(re.compile("volume .*about 32 ind")).seeded(1).play(80)
    many = lab.resize(0.7).showing(re.compile("volume .*about 32,000 ind")).showing("t = 0 of 80").play(80)
    lab.page.screenshot(path=tmp_path / "lab.png")
    assert many < few / 4  # by a factor of about 32
    lab.drawing(0, "series.length === 2 && series.every(one => one.data.length === 161)")
    lab.drawing(1, "series.length === 2")
    lab.drawing(2, "points('last seen') > 10")
    lab.drawing(3, "points('finished runs') === 2")


def test_step_and_reset_with_a_seed(lab):
    lab.seeded(7).press("Step").showing("t = 2 of 80").press("Reset").showing("t = 0 of 80")
    assert lab.page.locator(".lab-status").inner_text() == "t = 0 of 80 · seed 7 · distance from the limit 0.00%"


def test_unfinished_typing_outlives_the_arrival_of_a_run(lab):
    box = lab.type("run until", "40").page.get_by_label("B0")
    box.fill("7")
    lab.showing("t = 0 of 40")
    assert box.input_value() == "7"


def test_other_bundled_models(lab):
    lab.pick("Model", "daphnia").showing("t = 0 of 200").pick("Column", "F").press("Step").showing("t = 4 of 200")
    lab.pick("Model", "larval_dde").showing("The model has no individuals")
    lab.drawing(0, "series.length === 1 && series[0].name.startsWith('limit')")


def test_a_file_and_its_mistakes_are_shown_as_text(lab):
    lab.open("wrong.toml").showing("Did you mean 'mu'?")
    lab.open("own.toml").showing("t = 0 of 5").showing("Cohortia lab: <b>mine</b>").showing("<img src=x")
    assert lab.page.title() == "Cohortia lab"
    lab.type("mu", "fast").showing("mu: ")
    lab.type("mu", "-1").showing("The limit stopped early").press("Step").showing(re.compile("^[^T]*death.rate is -1"))
    lab.slide(lab.page.locator(".lab-number").last, 0.8).holding("mu", re.compile(r"^0\.(7[89]|8[12]?)$"))
    lab.press("Reload").holding("mu", "0.5")


def test_it_listens_on_loopback_alone(server):
    listening = [one.laddr.ip for one in psutil.Process(server.pid).net_connections() if one.status == "LISTEN"]
    assert listening == ["127.0.0.1"]
