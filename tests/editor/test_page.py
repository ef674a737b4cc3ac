"""The page in Chromium, from the first click to the amended files."""

import re
import subprocess
import sys

import pytest

import ratesmith

pytestmark = pytest.mark.slow


@pytest.fixture
def start(here):
    """Runs `ratesmith edit`, and gives the process and the address that it prints."""
    started = []

    def run():
        command = [sys.executable, "-m", "ratesmith", "edit", "fit", "--config", "home.yml", "--no-browser"]
        started.append(subprocess.Popen(command, cwd=here.folder, stdout=subprocess.PIPE, text=True))
        return started[-1], re.search(r"http://127\.0\.0\.1:\S+", started[-1].stdout.readline())[0]

    yield run
    for process in started:
        process.kill()
        process.communicate()


def test_a_committee_edits_saves_and_amends(here, start, browser):
    page, faults, asked = browser.new_page(viewport={"width": 1366, "height": 768}), [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("request", lambda request: asked.append(request.url))

    def settled():
        page.wait_for_selector('body[aria-busy="false"]')

    def press(*keys):
        for key in keys:
            page.keyboard.type(key[1:]) if key[0] == "'" else page.keyboard.press(key)
            settled()

    def edited():
        return [float(text) for text in page.locator("#levels td b").all_inner_texts()]

    server, address = start()
    page.goto(address)
    page.wait_for_selector("#level-0")
    fitted = edited()

    # By mouse: drag the youngest band down.
    dot = page.locator(".handle").first.bounding_box()
    page.mouse.move(dot["x"] + 4, dot["y"] + 4)
    page.mouse.down()
    page.mouse.move(dot["x"] + 4, dot["y"] + 44, steps=3)
    page.mouse.up()
    settled()
    assert edited()[0] < 0.95 * fitted[0] and edited()[1:] == pytest.approx(fitted[1:], abs=0.002)
    assert "age <25" in page.inner_text("#effects")
    press("Control+z")
    assert edited() == fitted

    # By keyboard alone, from the list of factors: type a value, step two levels, and change the premium.
    page.focus("#contents [aria-current]")
    press("Home", "Enter", "'1.25", "Enter", "End", "Shift+ArrowUp", "+")
    assert edited() == pytest.approx([1.25, *fitted[1:4], 1.05 * fitted[4], 1.05 * fitted[5]], abs=0.002)
    press("/", "'premium", "Enter")
    page.focus("[name=selected_change]")
    press("Control+a", "'6", "Tab")
    assert "+6.0%" in page.inner_text("#effects")

    # The server is killed, and the edits are still there.
    server.kill()
    server.wait()
    page.goto(start()[1])
    page.wait_for_selector("#level-0")
    assert edited()[0] == pytest.approx(1.25, abs=0.002) and page.locator("#edits li").count() == 3

    for name, part, count in (
        ("town", "#map circle", 30),
        ("use", "#levels tbody tr", 3),
        ("\u00d7", "#pair tbody tr", None),
    ):
        page.locator("#contents button", has_text=name).first.click()
        settled()
        assert page.locator(part).count() == count or (count is None and page.locator(part).count() > 1)
    assert here.markup in page.inner_text("#pair") and not page.locator("img").count()
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    page.click("#save")
    settled()
    assert "needs a reason" in page.inner_text("#message")
    page.locator("#edits input").first.fill("<b>Minute 4</b>")
    page.fill("#author", "the committee")
    press("Control+s")
    page.click("#amend")
    page.wait_for_selector("text=Amended into", timeout=120_000)

    overrides = ratesmith.load_config(here.config).tariff.overrides
    assert {(each.reason, each.author) for each in overrides} == {("<b>Minute 4</b>", "the committee")}
    rates = ratesmith.score(here.folder / "fit-amended", here.rows)
    assert rates["premium"].sum() == pytest.approx(1.06 * here.rows["pays"].sum())
    assert f"{rates['renewal_premium'].mean():,.2f}" in page.inner_text("#effects")
    assert not faults and all(url.startswith("http://127.0.0.1:") for url in asked)
    page.close()
