"""The committee pack's charts, for use in a notebook.

Each function takes the Study that `ratesmith.fit` gives, and returns a Chart. It raises ConfigError if the
study has nothing to draw. A `factor` is named as in the config. A `model` is `frequency`, `severity` or a
peril's, such as `glass_frequency`. A `candidate` says whose predictions to draw: `tariff`, `live`, `glm`,
`gam`, `gbm`, `incumbent` or `ebm`.
"""

from ratesmith.publish.charts.factors import (
    curve_chart,
    one_way_chart,
    relativity_chart,
    stability_chart,
    two_way_chart,
)
from ratesmith.publish.charts.models import (
    calibration_chart,
    dislocation_chart,
    double_lift_chart,
    importance_chart,
    lift_chart,
    lorenz_chart,
    range_chart,
    shap_against_glm_chart,
    tuning_chart,
)
from ratesmith.publish.charts.svg import Chart

__all__ = [
    "Chart",
    "calibration_chart",
    "curve_chart",
    "dislocation_chart",
    "double_lift_chart",
    "importance_chart",
    "lift_chart",
    "lorenz_chart",
    "one_way_chart",
    "range_chart",
    "relativity_chart",
    "shap_against_glm_chart",
    "stability_chart",
    "tuning_chart",
    "two_way_chart",
]
