"""The likelihood's tests that a slope is constant, and that there is just one type."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccrm.estimates import Distribution
from ccrm.estimators.hypotheses import chi_square, ratio_statistic, unavailable, wald
from ccrm.estimators.likelihood.search.restricted import gain_over
from ccrm.estimators.likelihood.search.stages import Ascent
from ccrm.grid import Grid
from ccrm.records import OneSlope, TestResult


class Homogeneity(NamedTuple):
    slopes: tuple[TestResult, ...]  # for each, that it is constant
    types: TestResult | None  # that there is one; None for a model without several types


def homogeneity_tests(
    ascent: Ascent, fitted: Distribution, design_effect: float, one_slope: OneSlope | None
) -> Homogeneity:
    """In a panel, those against placebos, wherever histories could be swapped."""
    names = ascent.likelihood.frame.layout.random
    if one_slope is None or fitted.grid.n_cells == 1 or not one_slope.placebo_tests.keys() & names:
        return _likelihood_ratios(ascent, fitted, design_effect)
    if len(names) == 1:
        return Homogeneity((one_slope.placebo_tests[names[0]],), None)
    own = _likelihood_ratios(ascent, fitted, design_effect)
    return Homogeneity(one_slope.beside(names, own.slopes), None)


def _likelihood_ratios(ascent: Ascent, fitted: Distribution, design_effect: float) -> Homogeneity:
    """Each is divided by the design effect."""
    grid, names = fitted.grid, ascent.likelihood.frame.layout.random

    def ratio_test(null: str, smaller: Grid, searched: int = 0) -> TestResult:
        gain = gain_over(ascent, smaller)
        statistic = ratio_statistic(gain.height, design_effect)
        return chi_square(null, statistic, gain.parameters + searched)

    one_type = None
    if grid.types > 1:
        one_type = ratio_test("there is one type", grid.of_one_cell(), _degrees_of_search(grid))
    tests = []
    for j, name in enumerate(names):
        null = f"the slope on {name!r} is the same for everyone"
        if grid.K[j] == 1:
            tests.append(unavailable(null, "the model holds it constant"))
        elif one_type is None:
            tests.append(ratio_test(null, grid._replace(K=(*grid.K[:j], 1, *grid.K[j + 1 :]))))
        else:
            tests.append(_between_types(replace(one_type, null=null), ascent, fitted, j))
    return Homogeneity(tuple(tests), one_type)


def _degrees_of_search(grid: Grid) -> int:
    """What the test of one type needs beyond a degree of freedom for each parameter.

    A spare type with d coefficients goes where the noise in their variance has its largest
    eigenvalue. It then gains about 2d - 1, though it has only d + 1 parameters.
    """
    coefficients = len(grid.K) + grid.intercept
    return (grid.types - 1) * max(coefficients - 2, 0)


def _between_types(
    one_type: TestResult, ascent: Ascent, fitted: Distribution, j: int
) -> TestResult:
    """Slope j can differ between types only if there are types, so the weaker test counts."""
    only_this_slope_differs = ascent.best.model.by_cell.stop == 2 * fitted.grid.types
    if only_this_slope_differs or fitted.collapsed[0]:
        return one_type
    values, cov = fitted.estimates.part(fitted.places.support[j])
    gaps = np.diff(np.eye(len(values)), axis=0)
    equal_slopes = wald(one_type.null, gaps @ values, gaps @ cov @ gaps.T)
    return equal_slopes if equal_slopes.pvalue >= one_type.pvalue else one_type
