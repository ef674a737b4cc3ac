import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

import ratesmith
from ratesmith.data.book.levels import Categories
from ratesmith.data.simulated.systems import simulated_book, simulated_config
from ratesmith.errors import ConfigError
from ratesmith.model_id import UNNAMED
from ratesmith.price.price import Price
from ratesmith.price.table import FactorTable, Rating, Tariff
from ratesmith.publish import charts
from ratesmith.publish.charts.maps import map_chart
from ratesmith.publish.report import factors, render_report
from ratesmith.publish.summary import SUMMARY_TABLES, summary_text
from ratesmith.results import SCHEMAS, Results, result_table

LABELS = ["=1+1", "<b>", "1-2", "007", 'O\'Neil, "Nord"', "</svg><script>x</script>"]
SVG = "{http://www.w3.org/2000/svg}"


def with_fit(study, **changes):
    return replace(study, fits={UNNAMED: replace(study.fits[UNNAMED], **changes)})


def with_tables(study, **tables):
    return replace(study, results=replace(study.results, **tables))


def with_areas(study, levels):
    """The study, had area_band held these levels."""
    axis = Categories.of("area_band", levels)
    area = FactorTable((axis,), np.linspace(1, 2, len(axis)))
    ratings = {
        model: Rating(rating.base_rate, tuple((rating.main | {"area_band": area}).values()))
        for model, rating in study.tariff.ratings.items()
    }
    tables = {}
    for name in ("relativities", "glm_relativities", "one_ways", "tariff_stability"):
        rows = study.tables[name]
        copies = (
            rows.filter(feature="area_band", level="B")
            .drop("level")
            .join(pl.DataFrame({"level": levels}), how="cross")
        )
        tables[name] = result_table(name, [rows.filter(pl.col("feature") != "area_band"), copies])
    return replace(
        with_fit(with_tables(study, **tables), glm=Tariff(ratings)), tariff=Price.of(Tariff(ratings))
    )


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
    report, summary = render_report(failed, lineage={}), summary_text(failed.results, name="motor")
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
    line = next(line for line in summary_text(study.results).splitlines() if line.split()[:1] == ["GLM"])
    assert [float(cell) for cell in line.split()[1:4]] == pytest.approx(
        [glm["deviance"], glm["gini"], glm["actual_to_expected"]], abs=1e-3
    )


def test_any_table_may_be_empty(study):
    bare = with_tables(study, **{name: result_table(name) for name in SCHEMAS})
    facts = replace(study.facts, out_of_time=False, training_periods=[0], test_is_immature=False)
    frequency = Price.of(Tariff({"frequency": study.tariff.ratings["frequency"]}))
    report = render_report(replace(with_fit(bare, facts=facts), live=None, tariff=frequency), lineage={})
    assert "not out of time" in report
    assert "no live tariff or earlier run" in report


def test_twenty_thousand_levels_keep_the_report_small(study):
    report = render_report(with_areas(study, [f"P{n}" for n in range(20_000)]), lineage={})
    assert "The 40 largest of 20,000 levels" in report
    assert len(report) < 1_000_000


def test_a_curve_is_shown_to_its_thin_ends(study):
    levels = [f"G{n}" for n in range(60)]
    ordered = study.config.factors["area_band"].model_copy(update={"order": tuple(levels)})
    config = study.config.model_copy(update={"factors": study.config.factors | {"area_band": ordered}})
    curve = replace(with_areas(study, levels), config=config)
    assert "largest of 60" not in render_report(curve, lineage={})
    assert all(f"{level}:" in charts.relativity_chart(curve, "area_band").svg for level in levels)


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


@pytest.mark.slow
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


@pytest.fixture(scope="module")
def perils():
    """A quick study of the demo's cost, in which some glass claims are on policies without the cover."""
    terms, transactions = simulated_book(3000)
    terms = terms.with_columns(pl.col("glass_cover") * (pl.col("policy_id") % 100 > 0))
    quick = {"training": {"max_trees": 20, "learning_rate": 0.3}, "review": {"stability_periods": 0}}
    settings = simulated_config().model_dump(by_alias=True) | quick | {"premium": None}
    return ratesmith.fit(terms, settings, claims=transactions)


def cells_of(table):
    return {row[0]: row[1:] for row in (tr.split("\t") for tr in table.locator("tr").all_inner_texts())}


def number(text):
    return float(text.replace(",", "").rstrip("%"))


@pytest.mark.slow
def test_the_pack_opens_on_the_whole_price_and_its_bridge_multiplies_out(show, perils):
    page = show(perils)
    decisions = page.locator(".decisions").bounding_box()
    assert decisions["y"] + decisions["height"] <= 900
    assert "projected to 31 December 2025" in page.locator(".banner").inner_text()
    assert "not developed" not in page.locator("main").inner_text()

    page.emulate_media(media="print")
    page.set_viewport_size({"width": 703, "height": 900})
    too_wide = "[...document.querySelectorAll('.table')].filter(t => t.scrollWidth > t.clientWidth)"
    assert not page.evaluate(too_wide + ".map(t => t.innerText.slice(0, 200))")

    at_base = {factor: [axis.labels[axis.base]] for factor, axis in perils.tariff.levels.items()}
    at_base |= {"driver_age": [45], "ncd_years": [5], "vehicle_group": [20], "annual_mileage": [8000]}
    quote = ratesmith.score(perils, pl.DataFrame(at_base | {"glass_cover": [1]}))
    assert number(page.locator(".rates dd").last.inner_text()) == round(quote["pure_premium"][0], 2)

    bridge = cells_of(page.locator("#bridge table"))
    assert bridge.pop("Step")[:4] == ["Injury", "Damage", "Glass", "Whole price"]
    for at, model in enumerate([*perils.tariff.summed, "pure_premium"]):
        running, *steps = (row[at] for row in bridge.values())
        running = number(running)
        for step in steps:
            if step.endswith("%"):
                running *= 1 + number(step) / 100
            else:
                assert running == pytest.approx(number(step), rel=0.003)
        assert running == pytest.approx(quote[model][0], rel=0.003)


@pytest.mark.slow
def test_the_packs_triangle_is_that_of_the_transactions(show, perils):
    triangle = cells_of(show(perils).locator("#development-1 table", has_text="Cost, cumulative"))
    booked = simulated_book(3000)[1].filter(pl.col("loss_date").dt.year() == 2022, peril="injury")
    by_year = booked.group_by(pl.col("booked_on").dt.year()).agg(pl.col("amount").sum()).sort("booked_on")
    assert triangle["Origin"][:4] == ["12", "24", "36", "48"] and triangle["2022"][3] == ""
    assert list(map(number, triangle["2022"][:3])) == pytest.approx(by_year["amount"].cum_sum(), abs=1)


@pytest.mark.slow
def test_a_link_opens_a_fold_and_folded_parts_print(show, perils, monkeypatch, tmp_path):
    full = len(render_report(perils, lineage={}))
    monkeypatch.setattr(factors, "_MOST_OPEN", 2)
    monkeypatch.setattr(factors, "_MOST_IN_FULL", 2)
    assert len(render_report(perils, lineage={})) < 0.9 * full
    page = show(perils)
    anchors = page.evaluate("[...document.querySelectorAll('[id]')].map(part => '#' + part.id)")
    assert sorted(anchors) == sorted(
        page.evaluate("[...document.querySelectorAll('nav a')].map(a => a.hash)")
    )
    assert len(set(anchors)) == len(anchors)
    for width in (400, 1440):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate("document.documentElement.scrollWidth") <= width

    assert "Sev. GBM" not in page.locator("main").inner_text()
    if shutil.which("pdftotext"):
        page.pdf(path=tmp_path / "pack.pdf", prefer_css_page_size=True)
        printed = subprocess.run(["pdftotext", tmp_path / "pack.pdf", "-"], capture_output=True, text=True)
        assert printed.stdout.count("Base level:") == sum(
            len(p.config.factors) for p in perils.parts.values()
        )
    page.locator('nav a[href="#peril-3-1-2"]').dispatch_event("click")
    assert page.locator("#peril-3-1-2 table").is_visible()


@pytest.mark.slow
def test_the_summary_of_perils_is_short_and_names_them(perils):
    log = perils.tables["validation_log"]
    flagged = (pl.col("check") == "adequacy") & pl.col("model").is_in(["pure_premium", "glass_pure_premium"])
    tables = {name: perils.tables[name] for name in (*SUMMARY_TABLES, "reconciliation")}
    assert summary_text(Results.of(tables)) == summary_text(perils.results)
    text = summary_text(Results.of(tables | {"validation_log": log.with_columns(passed=~flagged)}))
    assert len(text.splitlines()) < 36
    words = " ".join(text.split())
    assert re.search(r"Adequacy \(whole price\)\. [^-]* Also flagged for glass pure premium\.", words)
    every = log.with_columns(passed=pl.col("check") != "adequacy")
    assert "for pure premium in every peril." in " ".join(
        summary_text(Results.of(tables | {"validation_log": every})).split()
    )
    assert "Glass claims without the cover (" in words
    assert f"{sum(perils.tariff.ratings[model].base_rate for model in perils.tariff.summed):.2f}" in words


@pytest.mark.slow
def test_a_chart_takes_a_perils_model(perils):
    def marks(chart):
        return re.findall(r"<(?:circle|path|rect) [^>]*>(?:<title>[^<]*)?", chart.svg)

    of_a_model = (charts.shap_against_glm_chart, charts.calibration_chart, charts.lift_chart)
    of_a_model += (charts.double_lift_chart, charts.lorenz_chart, charts.importance_chart)
    drawings = [(charts.relativity_chart, "postcode"), (charts.one_way_chart, "postcode")]
    drawings += [(charts.curve_chart, "annual_mileage"), *((draw,) for draw in of_a_model)]
    for draw, *factor in drawings:
        chart = draw(perils, *factor, model="glass_frequency")
        assert "glass frequency" in chart.title.lower()
        assert marks(chart) == marks(draw(perils.parts["glass"], *factor)), chart.title
    assert "glass_cover" not in charts.range_chart(perils, "glass_frequency").svg
    with pytest.raises(ConfigError, match="glass_frequency"):
        charts.lift_chart(perils)
