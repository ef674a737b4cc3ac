"""Remake the manual's pictures from the demo's book. Run it as `make pictures`, with Chromium on the PATH."""

import io
import shutil
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import ratesmith
from ratesmith.book.simulated import simulated_book, simulated_config
from ratesmith.publish.charts.price import development_chart, perils_chart, trend_chart
from ratesmith.publish.report import render_report

HERE = Path(__file__).parent
WIDTH = 1320  # pixels
COLOURS = 96  # enough for smooth text, at a third of the size


def first_screen(report: str) -> Image.Image:
    """The pack, down to the end of what needs a decision."""
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_context(viewport={"width": WIDTH, "height": 1000}, offline=True).new_page()
        page.set_content(report)
        last = page.locator(".decisions").bounding_box()
        shot = page.screenshot(
            clip={"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"] + 8}
        )
    return Image.open(io.BytesIO(shot)).convert("RGB")


if __name__ == "__main__":
    terms, transactions = simulated_book()
    study = ratesmith.fit(terms, simulated_config(), claims=transactions)
    picture = first_screen(render_report(study, lineage={}))
    picture.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(HERE / "report.png", optimize=True)
    for name, chart in {
        "development": development_chart(study, "injury_pure_premium"),
        "trend": trend_chart(study, "injury_severity"),
        "perils": perils_chart(study, "vehicle_group"),
    }.items():
        (HERE / f"{name}.svg").write_text(chart.svg + "\n", encoding="utf-8")
