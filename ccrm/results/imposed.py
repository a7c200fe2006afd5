"""The test of what a fit imposed."""

import numpy as np

from ccrm.estimators.hypotheses import chi_square, unavailable
from ccrm.records import Imposed, TestResult

ON_BOUNDARY = (
    "the null is on a boundary, where a type is empty or two are the same, so the statistic is not "
    "chi-square. Use homogeneity_test, or select_k with replications"
)


def constraints_test(imposed: Imposed, fewer: Imposed | None = None) -> TestResult:
    """The test of what was imposed, against the free fit or against one with `fewer`."""
    null = ", ".join(text for text in imposed.texts if fewer is None or text not in fewer.texts)
    statistic, df = imposed.least_statistic, imposed.df
    if fewer is not None:
        statistic, df = statistic - fewer.statistic, df - fewer.df
    if np.isnan(statistic):
        return unavailable(null, "the fit without them was not made")
    if df < 1:
        return unavailable(null, "they restrict nothing further")
    if imposed.on_boundary and not (fewer is not None and fewer.on_boundary):
        return unavailable(null, ON_BOUNDARY)
    return chi_square(null, max(statistic, 0.0), df)
