"""The chart of cost against premium, period by period."""

from __future__ import annotations

from ratesmith.experience.measures import price_among
from ratesmith.publish.charts import svg
from ratesmith.publish.charts.rows import rows_of
from ratesmith.publish.charts.svg import Chart, Plot
from ratesmith.review.adequacy import BY_PERIOD
from ratesmith.study.results import Study


def period_chart(study: Study) -> Chart:
    """Each period's claims over what the final tariff expects of them."""
    rows = rows_of(study, "adequacy", model=price_among(study.tariff.models), feature=BY_PERIOD)
    periods, lower, upper = (rows[column].to_list() for column in ("level", "lower_ci", "upper_ci"))
    plot = Plot("Actual over price, by period", "Above 1, the price falls short. Whiskers are 95% intervals.")
    plot.level_axis(periods)
    plot.y_axis([0.9, 1.1, *lower, *upper], "Actual / price")
    plot.rule(1)
    plot.whiskers(range(len(periods)), lower, upper, svg.MUTED)
    for trained, colour, name in ((True, svg.GREEN, "Trained on"), (False, svg.ORANGE, "Not trained on")):
        ratios = [
            ratio if used == trained else None
            for ratio, used in rows["cost_to_premium", "is_training"].rows()
        ]
        plot.dots(range(len(periods)), ratios, colour, name, periods)
    return plot.finish()
