"""Testing a fit under constraints against one with fewer."""

import numpy as np

from ccrm.errors import SpecificationError
from ccrm.estimators.constraints import equations_for
from ccrm.estimators.hypotheses import chi_square, unavailable
from ccrm.records import HoldsRecord, Imposed, Record, TestResult, record_of

# Two fits agree if they are this many standard errors apart. Another order of the rows, or another
# start, moves a fit far less.
_SAME_REGRESSION = 1e-6
_SAME_MAXIMUM = 0.05
_ROUNDING = 1e-9
_ON_BOUNDARY = (
    "the null is on a boundary, where a type is empty or two are the same, so the statistic is not "
    "chi-square. Use homogeneity_test, or select_k with replications"
)


def lr_test(restricted: HoldsRecord, full: HoldsRecord) -> TestResult:
    """Test the constraints that `restricted` has and `full` lacks.

    The statistic is the likelihood ratio, or the difference of GMM criteria under the same weights.
    It is scaled for survey weights and clusters. Where types are close, the null may take one more
    normal, as in a profile. A null on a boundary has no p-value, and `reason` says so.
    """
    if not (isinstance(restricted, HoldsRecord) and isinstance(full, HoldsRecord)):
        raise SpecificationError("lr_test needs two results of ccrm.fit, the restricted one first.")
    null, alternative = record_of(restricted), record_of(full)
    _require_same_data(null, alternative)
    if null.method != alternative.method:
        raise SpecificationError("The two fits use different methods. Fit both by the same one.")
    if null.distribution.grid.n_cells < alternative.distribution.grid.n_cells:
        return unavailable("there are fewer types or categories", _ON_BOUNDARY)
    if null.imposed is None:
        raise SpecificationError(
            "The first fit has no constraints. Give the restricted fit first. To test a term, "
            'keep it in the model and impose its absence, as in constraints=["z1 = 0"].'
        )
    _require_same_model(null, null.imposed, alternative)
    if alternative.imposed is not None:
        _require_nested(null, null.imposed, alternative.imposed)
    return constraints_test(null.imposed, alternative.imposed)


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
        return unavailable(null, _ON_BOUNDARY)
    return chi_square(null, max(statistic, 0.0), df)


def _agree(first: np.ndarray, second: np.ndarray, margins: np.ndarray) -> bool:
    return bool((np.abs(first - second) <= margins + _ROUNDING * np.abs(first)).all())


def _require_same_data(first: Record, second: Record) -> None:
    """A result holds no rows, but its least-squares fit all but identifies them."""
    counts = [(r.nobs, r.clusters, r.layout.weight_type, r.layout.limits) for r in (first, second)]
    is_same = counts[0] == counts[1]
    if is_same and first.layout.names == second.layout.names:
        ours, theirs = first.least_squares, second.least_squares
        is_same = _agree(ours.values, theirs.values, _SAME_REGRESSION * ours.errors)
    if not is_same:
        raise SpecificationError(
            "The two fits are of different data: their rows, weights, clusters or limits differ. "
            "Fit both to the same rows."
        )


def _require_same_model(null: Record, imposed: Imposed, alternative: Record) -> None:
    """Each fit under constraints holds the free one, and those must be the same."""
    is_same = null.spec == alternative.spec and null.labels == alternative.labels
    if is_same:
        values, errors = (
            alternative.distribution.estimates.values,
            alternative.distribution.estimates.errors,
        )
        if alternative.imposed is not None:
            values = alternative.imposed.free_values
        is_same = _agree(imposed.free_values, values, _SAME_MAXIMUM * np.nan_to_num(errors))
    if not is_same:
        raise SpecificationError(
            "The two fits differ in more than their constraints: in their data, terms or options, "
            "or in the maximum that they found. Give both the same arguments but for constraints "
            "and independent."
        )


def _require_nested(null: Record, imposed: Imposed, fewer: Imposed) -> None:
    strict = equations_for(null, imposed.equations, imposed.independent)
    loose = equations_for(null, fewer.equations, fewer.independent)
    follows = np.allclose(strict.implied(loose.rows), loose.targets, _ROUNDING, _ROUNDING)
    if not follows or (fewer.independent and not imposed.independent):
        raise SpecificationError(
            "The fits are not nested: the second has a constraint that the first lacks. Give the "
            "restricted fit first, with all the constraints of the other."
        )
