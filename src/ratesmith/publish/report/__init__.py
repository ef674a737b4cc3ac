"""The committee pack: one HTML file with no scripts, no outside links and no policy's row."""

from __future__ import annotations

from collections.abc import Mapping

from jinja2 import Environment, PackageLoader, StrictUndefined

from ratesmith.publish.report import by_peril, changes, factors, performance, premium, projection, record
from ratesmith.publish.report.adequacy import adequacy
from ratesmith.publish.report.blocks import Chapter
from ratesmith.publish.report.opening import opening
from ratesmith.study.study import Study


def _anchored(*sections: Chapter | None) -> dict[str, Chapter]:
    return {section.title.lower().replace(" ", "-"): section for section in sections if section}


def _evidence(study: Study) -> dict[str, Chapter]:
    """The factors, and how well they predict."""
    if study.perils:
        return by_peril.each_peril(study) | _anchored(by_peril.single_table(study), performance.change(study))
    return _anchored(
        factors.factors(study, brief=factors.is_long(study)),
        performance.against_glm(study),
        performance.accuracy(study),
        performance.importance(study),
        factors.two_way(study),
        performance.change(study),
        factors.stability(study, brief=factors.is_long(study)),
    )


def render_report(study: Study, *, lineage: Mapping[str, str]) -> str:
    sections = (
        _anchored(
            premium.premium(study),
            changes.section(study),
            projection.bridge(study),
            projection.development(study),
            projection.trend(study),
            projection.outlook(study),
            adequacy(study),
        )
        | _evidence(study)
        | _anchored(
            record.proxies(study),
            record.overrides(study),
            record.reconciliation(study),
            performance.folds_and_tuning(study),
            record.checks(study),
            record.notes(study),
            record.lineage_of(study, lineage),
            record.limits(study),
        )
    )
    templates = Environment(
        loader=PackageLoader(__name__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html")
    return page.render(name=study.config.name, lineage=lineage, verdict=opening(study), sections=sections)
