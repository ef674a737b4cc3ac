"""The trend line through periods' levels, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm

from ratesmith.projection.points import Line, Points


@pytest.mark.parametrize("precision", [1e3, 1e12], ids=["noisy claims", "a fixed benefit"])
def test_where_years_scatter_the_interval_is_students_however_well_each_is_known(precision):
    years, levels = np.arange(2019.0, 2025), np.array([500.0, 500, 600, 600, 600, 750])
    line = Line.of(Points(years, np.zeros(6), levels, np.full(6, precision), np.zeros(6), False))
    family = sm.families.Gamma(sm.families.links.Log())
    theirs = sm.GLM(levels, sm.add_constant(years - 2020), family).fit(use_t=True, tol=1e-12)
    wanted = np.expm1([theirs.params[1], *theirs.conf_int()[1]])
    assert [line.rate, line.lower, line.upper] == pytest.approx(wanted, rel=1e-5)
