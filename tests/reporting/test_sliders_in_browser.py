"""The page in headless Chromium: each slider is moved, and what shows is compared with a fit."""

import base64
import os
import re
import shutil
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from model_examples import EXAMPLES
from numpy.testing import assert_allclose
from samples import load

import pyome
from pyome.reporting.explain.document import _HEAD, _STYLE

ORDER = "log(Rate) >= log(Volume)"
SLIDERS = ("#width", "#bound", "#penalty")
#: The page shows five significant digits.
SHOWN = {"rtol": 1e-4, "atol": 1e-8}
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    names = [os.environ.get("PYOME_CHROMIUM")]
    names = names if names[0] else ["chromium", "chromium-browser", "google-chrome"]
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        report = pytest.fail if os.environ.get("CI") else pytest.skip
        report("No browser for the sliders' tests. Install chromium, or set PYOME_CHROMIUM.")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=path, args=OFFLINE)
        yield launched
        launched.close()


@pytest.fixture(scope="module")
def model():
    return pyome.GLM.from_formula("Y ~ log(Volume) + log(Rate)", load("finney"))


@pytest.fixture(scope="module")
def file(browser, model, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "fit.html"
    path.write_text(model.fit(constraints=ORDER).explain(["log(Rate)"]).html(), encoding="utf-8")
    return path


@contextmanager
def opened(browser, file, **settings):
    """Fails if the page asks for anything but itself, or reports an error."""
    with browser.new_context(**settings) as context:
        page, faults = context.new_page(), []
        page.on("request", lambda r: r.url.startswith(("data:", file.as_uri())) or faults.append(r))
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(file.as_uri())
        yield page
        assert not faults


def visible(page, slider):
    """The setting, the rows of the tables by their first cell, and the whole text."""
    # Rendered text leaves out whatever is hidden.
    text = page.locator(f"{slider} .positions").inner_text()
    assert page.locator(f"{slider} .position:visible").count() == 1
    lines = [line.split("\t") for line in text.strip().splitlines()]
    return lines[0][0], {line[0]: line[1] for line in lines if len(line) > 1}, text


def by_keyboard(page, slider):
    control = page.locator(f"{slider} input")
    control.press("Home")
    for _ in range(int(control.get_attribute("max")) + 1):
        yield visible(page, slider)
        page.keyboard.press("ArrowRight")


def test_the_width_moves_p_and_not_the_estimate(browser, file, model):
    fit, entropies, refused = model.fit(constraints=ORDER), [], 0
    supports = {name: row.to_numpy() for name, row in fit.support.iterrows()}
    with opened(browser, file) as page:
        for setting, rows, text in by_keyboard(page, "#width"):
            ends = [float(end) for end in re.findall(r"(?:from|to) (\S+)", setting)]
            arguments = {"support": supports | {"log(Rate)": ends}, "constraints": ORDER}
            if not rows:
                refused += 1
                assert "No solution. A support is too narrow" in text
                with pytest.raises(pyome.SupportError):
                    model.fit(**arguments)
                continue
            direct = model.fit(**arguments)
            assert_allclose(float(rows.pop("Estimate")), fit.params["log(Rate)"], **SHOWN)
            entropies.append(float(rows.pop("Entropy H")))
            assert_allclose(entropies[-1], direct.entropy, **SHOWN)
            z, p = np.array(list(rows.items())[1:], float).T
            assert_allclose(z, direct.support.loc["log(Rate)"], **SHOWN)
            assert_allclose(p, direct.probabilities.loc["log(Rate)"], **SHOWN)
    assert refused == 1 and len(entropies) > 8 and (np.diff(entropies) > 0).all()


def test_the_bound_starts_to_bind(browser, file, model):
    states = []
    with opened(browser, file) as page:
        assert visible(page, "#bound")[0] == "log(Rate) - log(Volume) >= 0"
        for setting, rows, _ in by_keyboard(page, "#bound"):
            direct = model.fit(constraints=setting)
            _, binds, nu = direct.constraints.iloc[0]
            states.append(rows["Binds"])
            assert rows["Binds"] == ("yes" if binds else "no")
            shown = [float(rows[name]) for name in ("Multiplier ν", "Log-likelihood", "log(Rate)")]
            assert_allclose(shown, [nu, direct.llf, direct.params["log(Rate)"]], **SHOWN)
    assert states == sorted(states) and set(states) == {"no", "yes"}


def test_the_penalty_leads_from_the_mle_to_the_centre(browser, file, model):
    path = []
    with opened(browser, file) as page:
        for setting, rows, _ in by_keyboard(page, "#penalty"):
            tau = float(setting.removeprefix("τ = "))
            direct = model.fit(constraints=ORDER, method="penalized", penalty=tau)
            shown = [float(rows[name]) for name in ("Estimate", "Entropy H", "Log-likelihood")]
            assert_allclose(
                shown, [direct.params["log(Rate)"], direct.entropy, direct.llf], **SHOWN
            )
            path.append(shown[0] / model.fit(constraints=ORDER).params["log(Rate)"])
    assert_allclose([path[0], path[-1]], [1, 0], atol=0.02)


def test_on_a_phone_a_tap_moves_the_picture_and_nothing_else(browser, file):
    phone = {"viewport": {"width": 340, "height": 700}, "has_touch": True}
    with opened(browser, file, **phone) as page:
        size = "[document.documentElement.scrollWidth, document.documentElement.scrollHeight]"
        before = page.evaluate(size)
        for slider in SLIDERS:
            control, picture = (
                page.locator(f"{slider} input"),
                page.locator(f"{slider} svg:visible"),
            )
            first = picture.inner_html()
            control.tap(position={"x": control.bounding_box()["width"] - 4, "y": 15})
            assert control.input_value() == control.get_attribute("max")
            assert picture.inner_html() != first
            assert control.get_attribute("aria-valuetext").startswith(visible(page, slider)[0])
        assert page.evaluate(size) == before and before[0] == 340


def test_tab_reaches_each_slider(browser, file):
    with opened(browser, file) as page:
        reached = []
        for _ in SLIDERS:
            page.keyboard.press("Tab")
            reached.append(page.evaluate("'#' + document.activeElement.closest('.slider').id"))
    assert tuple(reached) == SLIDERS


@pytest.mark.parametrize("medium", ["print", "no script"])
def test_tables_stand_in_for_the_sliders(browser, file, medium):
    with opened(browser, file, java_script_enabled=medium == "print") as page:
        if medium == "print":
            assert page.locator(".every:visible").count() == 0
            page.emulate_media(media="print")
        assert page.locator("input:visible").count() == 0
        for slider in SLIDERS:
            assert visible(page, slider)[1]
            rows = page.locator(f"{slider} .every tbody tr:visible").count()
            assert rows == page.locator(f"{slider} .position").count() > 8
        assert "No solution at" in page.locator("#width .every").inner_text()


def test_the_page_is_small_and_runs_no_other_script(browser, file, tmp_path):
    assert file.stat().st_size < 2_000_000
    added = "<script>window.ran = 1</script><svg onload='window.ran = 2'></svg></body>"
    altered = tmp_path / "altered.html"
    altered.write_text(file.read_text("utf-8").replace("</body>", added), encoding="utf-8")
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(altered.as_uri())
        assert page.evaluate("window.ran") is None
        assert page.locator("input:visible").count() == 3


def test_names_stay_text(browser, tmp_path):
    name = """</svg>"'><b id=x>&lt; $a$ %s"""
    random = np.random.default_rng(0)
    X = pd.DataFrame({name: random.normal(size=20)})
    fit = pyome.GLM(X[name] + random.normal(size=20), X, "gaussian").fit(
        constraints=f"`{name}` >= 2"
    )
    file = tmp_path / "names.html"
    file.write_text(fit.explain().html(), encoding="utf-8")
    with opened(browser, file) as page:
        assert page.locator("b, #x, script").count() == 0
        for slider in SLIDERS:
            page.locator(f"{slider} input").press("Home")
            assert name in visible(page, slider)[2]
        assert name in page.locator("#bound input").get_attribute("aria-valuetext")


#: Each box that holds more than it shows, or that reaches past the edge of its container.
CUT_OFF = """() => [...document.querySelectorAll('table, th, td, math, p, .formulas, svg, img')]
  .filter((box) => {
    const own = box.getBoundingClientRect();
    const around = box.parentElement.closest('table, .position, body').getBoundingClientRect();
    const overflows = box.matches('table, th, td, p, div') && box.scrollWidth > box.clientWidth + 1;
    return own.width && (overflows || own.right > around.right + 1 || own.left < around.left - 1);
  }).map((box) => box.tagName + ' ' + box.textContent)"""
PHONE = {"viewport": {"width": 390, "height": 720}}


def ordered_ages():
    model = pyome.GLM.from_formula("ncases ~ alcgp + tobgp + agegp", load("esoph"), trials="n")
    return model.fit(constraints="increasing(agegp)")


PAGES = {
    "ordering": ordered_ages,
    "gme": lambda: pyome.GME.from_formula("Volume ~ Girth + Height", load("trees")).fit(),
    "every plot": lambda: pyome.Normal([2.0, 3.5, 4.0, 6.5]).fit(points=3, constraints="mu <= 3"),
}


@pytest.mark.parametrize("name", PAGES)
def test_no_box_is_cut_off_and_every_picture_can_be_read(browser, name, tmp_path):
    file = tmp_path / "page.html"
    file.write_text(PAGES[name]().explain().html(), encoding="utf-8")
    with opened(browser, file, **PHONE) as page:
        for width in (390, 720, 1280):
            page.set_viewport_size({"width": width, "height": 720})
            assert page.evaluate(CUT_OFF) == []
            for picture in page.locator("img").all():
                svg = base64.b64decode(picture.get_attribute("src").partition(",")[2]).decode()
                box = picture.bounding_box()
                # matplotlib draws each text as outlines, scaled by a hundredth of its size.
                smallest = 100 * min(map(float, re.findall(r"scale\(([\d.]+) -", svg)))
                drawn_width = float(re.search(r'viewBox="0 0 ([\d.]+)', svg)[1])
                assert smallest * box["width"] / drawn_width >= 10 and box["height"] <= 720
            for sketch in page.locator("svg:visible").all():
                assert 12 * sketch.bounding_box()["width"] / 360 >= 10


def test_the_formulas_of_every_model_fit_a_phone(browser, tmp_path):
    explanations = [make().fit().explain() for make in EXAMPLES.values()]
    steps = "".join(explanation._repr_html_() for explanation in explanations)
    file = tmp_path / "steps.html"
    file.write_text(f"{_HEAD}<style>{_STYLE}</style><body>{steps}", encoding="utf-8")
    with opened(browser, file, **PHONE) as page:
        assert page.evaluate(CUT_OFF) == []
        page.add_style_tag(content=".formulas span { white-space: nowrap } wbr { display: none }")
        assert page.evaluate(CUT_OFF)
