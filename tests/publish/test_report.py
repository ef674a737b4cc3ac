import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

import ratesmith
from ratesmith.book.levels import Categories
from ratesmith.errors import ConfigError
from ratesmith.publish import charts
from ratesmith.publish.charts.maps import map_chart
from ratesmith.publish.report import render_report
from ratesmith.publish.summary import summary_text
from ratesmith.study.results import SCHEMAS, result_table
from ratesmith.tariff.table import FactorTable, Rating, Tariff

LABELS = ["=1+1", "<b>", "1-2", "007", 'O\'Neil, "Nord"', "</svg><script>x</script>"]
SVG = "{http://www.w3.org/2000/svg}"
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def with_tables(study, **tables):
    return replace(study, tables={**study.tables, **tables})


def with_areas(study, levels):
    """The study, had area_band held these levels."""
    axis = Categories.of("area_band", levels)
    area = FactorTable((axis,), np.linspace(1, 2, len(axis)))
    ratings = {
        model: Rating(rating.base_rate, tuple((rating.main | {"area_band": area}).values()))
        for model, rating in study.tariff.ratings.items()
    }
    tables = {}
    for name in ("relativities", "glm_relativities", "one_ways", "stability"):
        rows = study.tables[name]
        copies = (
            rows.filter(feature="area_band", level="B")
            .drop("level")
            .join(pl.DataFrame({"level": levels}), how="cross")
        )
        tables[name] = result_table(name, [rows.filter(pl.col("feature") != "area_band"), copies])
    return replace(with_tables(study, **tables), tariff=Tariff(ratings), glm=Tariff(ratings))


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("there is no Chromium on PATH to open the report in")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=QUIET)
        yield browser
        browser.close()


@pytest.fixture
def show(browser, tmp_path):
    """Open a study's report offline, and check at the end that it asked for nothing and raised nothing."""
    context = browser.new_context(viewport={"width": 1440, "height": 900}, offline=True)
    page, events, path = context.new_page(), [], tmp_path / "report.html"
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))

    def open_report(study):
        path.write_text(render_report(study, lineage={"source": "<i>book</i>"}), encoding="utf-8")
        page.goto(path.as_uri())
        return page

    yield open_report
    context.close()
    assert events == [path.as_uri()]


def test_the_verdict_fits_the_first_screen_and_the_pack_prints(show, study):
    page = show(study)
    verdict = page.locator("#verdict")
    assert verdict.bounding_box()["y"] + verdict.bounding_box()["height"] <= 900
    gates = study.tables["validation_log"]["is_gate"].sum()
    for words in (
        f"All {gates} gates passed",
        "It is not next year's cost",
        "GAM",
        "Risk only",
        "interventional",
        "Development point",
        "from the live tariff",
    ):
        assert words in verdict.inner_text()
    assert page.evaluate("[...document.links].every(link => document.querySelector(link.hash))")
    titles = page.evaluate("[...document.querySelectorAll('svg')].map(chart => chart.ariaLabel)")
    for chart in (
        "by period",
        "severity relativities",
        "curve",
        "one-way",
        "against GLM",
        "calibration",
        "double lift",
        "Lorenz",
        "importance",
        " x ",
        "by window",
        "from the live",
    ):
        assert any(chart in title for title in titles), chart
    assert study.tables["overrides"]["reason"][0] in page.locator("#overrides-and-loadings").inner_text()
    assert page.pdf(prefer_css_page_size=True).count(b"/Type /Page\n") > len(study.config.factors)
    for media, width in (("screen", 1440), ("screen", 400), ("print", 703)):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_labels_stay_text(show, study):
    page = show(
        replace(with_areas(study, LABELS), config=study.config.model_copy(update={"name": "<u>motor"}))
    )
    area = page.locator("article", has=page.get_by_role("heading", name="area_band"))
    assert area.locator("tbody td:first-child").all_inner_texts() == [*LABELS, "(missing)", "(other)"]
    assert set(LABELS[:5]) <= set(area.locator("svg text").all_text_contents())
    assert page.locator("script, u, i, td b").count() == 0
    assert page.locator("h1").inner_text() == "<u>motor"


def test_a_failed_gate_leads_the_report_and_the_summary(study):
    log = study.tables["validation_log"]
    broken = pl.col("position") == log.filter("is_gate")["position"][-1]
    log = log.with_columns(
        passed=pl.col("passed") & ~broken,
        message=pl.when(broken).then(pl.lit("It broke.")).otherwise("message"),
    )
    failed = with_tables(study, validation_log=log)
    report, summary = render_report(failed, lineage={}), summary_text(failed.tables, name="motor")
    assert re.search(r'banner failed">1 of \d+ gates failed', report)
    assert "It broke." in report.split("<ol>")[1].split("</li>")[0]
    assert summary.startswith("motor: 1 of ")
    assert "It broke." in summary.split("  - ")[1]


def test_the_summary_gives_the_test_folds_scores(study):
    glm = (
        study.tables["scorecard"]
        .filter(model="frequency", candidate="glm", fold=study.facts.test_fold)
        .row(0, named=True)
    )
    line = next(line for line in summary_text(study.tables).splitlines() if line.split()[:1] == ["GLM"])
    assert [float(cell) for cell in line.split()[1:4]] == pytest.approx(
        [glm["deviance"], glm["gini"], glm["actual_to_expected"]], abs=1e-3
    )


def test_any_table_may_be_empty(study):
    bare = with_tables(study, **{name: result_table(name) for name in SCHEMAS})
    facts = replace(study.facts, out_of_time=False, training_periods=[0], test_is_immature=False)
    frequency = Tariff({"frequency": study.tariff.ratings["frequency"]})
    report = render_report(replace(bare, facts=facts, live=None, tariff=frequency), lineage={})
    assert "not out of time" in report
    assert "no live tariff or earlier run" in report


def test_twenty_thousand_levels_keep_the_report_small(study):
    report = render_report(with_areas(study, [f"P{n}" for n in range(20_000)]), lineage={})
    assert "The 40 largest of 20,000 levels" in report
    assert len(report) < 1_000_000


def test_a_map_of_ten_thousand_places_is_light_and_dear_where_the_price_is(study):
    levels, n = [f"P{n}" for n in range(10_000)], np.arange(10_000)
    # The price rises with n, and so to the north. One place is overseas.
    where = {"latitude": np.where(n == 7, -21, 50 + n / 2500), "longitude": n % 100 / 20}
    places = pl.DataFrame({"factor": "area_band", "level": levels, **where, "exposure": 1.0})
    mapped = with_tables(with_areas(study, levels), places=result_table("places", [places]))
    svg = map_chart(mapped, "area_band").svg
    assert len(svg) < 100_000 and "10,000 places, 1 off the map" in svg
    rows = [re.findall(r" (\d+)h", path.get("d")) for path in ElementTree.fromstring(svg).iter(f"{SVG}path")]
    heights = [np.mean([int(y) for y in row]) for row in rows]  # from the cheapest shade to the dearest
    assert len(heights) > 5 and heights == sorted(heights, reverse=True)


def test_a_factor_rated_by_level_is_charted_by_zone(synthetic_rows, settings):
    rows = synthetic_rows.with_columns(town=pl.col("area_band") + (pl.col("policy_id") % 25).cast(pl.String))
    fixed = {"type": "numeric", "fixed": {0: 1, 2: 0.8, 4: 0.5}}
    factors = {"town": {"type": "categorical"}, "ncd_years": fixed}
    labelled = {"factors": factors, "tariff": {"band_labels": "whole"}, "review": {"stability_periods": 0}}
    study = ratesmith.fit(rows, settings | labelled)
    zones = study.tables["zones"].join(
        study.tables["tariff"].filter(model="frequency"), on=["factor", "level"]
    )
    means = dict(zones.group_by("zone").agg(pl.col("relativity").log().mean().exp()).rows())
    drawn = re.findall(r"Tariff, (Zone \d+): ([\d.]+)", charts.relativity_chart(study, "town").svg)
    ratios = [float(value) / means[zone] for zone, value in drawn]
    assert len(drawn) == len(means) > 1 and ratios == pytest.approx([ratios[0]] * len(means), rel=2e-3)
    report = render_report(study, lineage={})
    assert "150 levels, each with its own relativity" in report and "The 15 largest levels" in report
    indicated = study.tables["fixed"].filter(level="2-3")["indicated"][0]
    assert f'0.800</td><td class="n">{indicated:.3f}' in report


def test_a_chart_puts_each_relativity_where_its_axis_says(study):
    root = ElementTree.fromstring(charts.relativity_chart(study, "area_band")._repr_svg_())
    ticks = {
        float(t.text): float(t.get("y")) - 4 for t in root.iter(f"{SVG}text") if t.get("text-anchor") == "end"
    }
    slope, intercept = np.polyfit(list(ticks.values()), np.log(list(ticks)), 1)
    drawn = {
        dot[0].text.split(":")[0]: np.exp(slope * float(dot.get("cy")) + intercept)
        for dot in root.iter(f"{SVG}circle")
        if len(dot)
    }
    for table, prefix in (("relativities", "SHAP, "), ("glm_relativities", "GLM, ")):
        stated = dict(
            study.tables[table]
            .filter(model="frequency", feature="area_band")
            .select("level", "relativity")
            .rows()
        )
        assert [drawn[prefix + level] for level in "ABCDEF"] == pytest.approx(
            [stated[level] for level in "ABCDEF"], rel=2e-3
        )


def test_a_chart_of_what_the_study_lacks_says_what_it_has(study):
    with pytest.raises(ConfigError, match="Did you mean 'driver_age'"):
        charts.curve_chart(study, "driver age")
