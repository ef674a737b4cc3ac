"""The committee pack: one HTML file with no scripts, no outside links and no policy's row."""

from __future__ import annotations

from collections.abc import Mapping

from jinja2 import Environment, PackageLoader, StrictUndefined

from ratesmith.publish.report import factors, performance, record
from ratesmith.publish.report.adequacy import adequacy
from ratesmith.publish.report.opening import opening
from ratesmith.study.results import Study

__all__ = ["render_report"]


def render_report(study: Study, *, lineage: Mapping[str, str]) -> str:
    sections = [
        adequacy(study),
        factors.factors(study),
        performance.against_glm(study),
        performance.accuracy(study),
        performance.importance(study),
        factors.two_way(study),
        performance.change(study),
        factors.stability(study),
        record.proxies(study),
        record.overrides(study),
        record.reconciliation(study),
        performance.folds_and_tuning(study),
        record.checks(study),
        record.lineage_of(study, lineage),
        record.limits(study),
    ]
    templates = Environment(
        loader=PackageLoader(__name__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html")
    anchored = {section.title.lower().replace(" ", "-"): section for section in sections}
    return page.render(name=study.config.name, lineage=lineage, verdict=opening(study), sections=anchored)
