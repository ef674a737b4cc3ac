"""Remake the manual's pictures from the demo's book. Run it as `make pictures`, with Chromium on the PATH."""

import io
import shutil
import tempfile
import threading
from pathlib import Path

from PIL import Image
from playwright.sync_api import Page, sync_playwright

import ratesmith
from ratesmith.data.simulated.systems import simulated_book, simulated_config
from ratesmith.editor.editing import Editor
from ratesmith.editor.server import listen
from ratesmith.publish.charts.price import development_chart, perils_chart, trend_chart

HERE = Path(__file__).parent
LAPTOP = {"width": 1366, "height": 768}  # pixels
COLOURS = 96  # enough for smooth text, at a third of the size


def first_screen(page: Page, folder: Path) -> bytes:
    """The top of the pack."""
    page.goto((folder / "report.html").as_uri())
    return page.screenshot()


def editing(page: Page, folder: Path) -> bytes:
    """The editor, once the two youngest bands have been stepped down."""
    server, address = listen(Editor(folder, folder.with_name("motor.yml")), author="pricing")
    threading.Thread(target=server.serve_forever, daemon=True).start()
    page.goto(address)
    page.locator("#contents button", has_text="driver_age").first.click()
    page.get_by_text("Whole price: driver_age").wait_for()
    page.fill("#percent", "10")
    page.click("#level-0")
    for key in ("Shift+ArrowDown", "-"):
        page.keyboard.press(key)
    page.get_by_placeholder("Reason").fill("Phase in the rise for young drivers")
    return page.screenshot()


if __name__ == "__main__":
    terms, transactions = simulated_book()
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as driver:
        study = ratesmith.fit(
            terms, simulated_config(), claims=transactions, out=(out := Path(scratch) / "fit")
        )
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        for name, shot in {"report": first_screen, "editor": editing}.items():
            picture = Image.open(io.BytesIO(shot(browser.new_page(viewport=LAPTOP), out))).convert("RGB")
            picture.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(HERE / f"{name}.png", optimize=True)
    for name, chart in {
        "development": development_chart(study, "injury_pure_premium"),
        "trend": trend_chart(study, "injury_severity"),
        "perils": perils_chart(study, "vehicle_group"),
    }.items():
        (HERE / f"{name}.svg").write_text(chart.svg + "\n", encoding="utf-8")
