"""Testing a fit under constraints against one with fewer."""

import numpy as np

from ccrm.errors import SpecificationError
from ccrm.estimators.constraints import equations_for
from ccrm.estimators.hypotheses import chi_square, unavailable
from ccrm.records import HoldsRecord, Imposed, Record, SystemRecord, TestResult, record_of

from .imposed import ON_BOUNDARY, constraints_test
from .system import SystemResult, system_record_of

# Two fits agree if they are this many standard errors apart. Another order of the rows, or another
# start, moves a fit far less.
_SAME_REGRESSION = 1e-6
_SAME_MAXIMUM = 0.05
_SAME_ERRORS = 1e-5  # as a share of them
_SAME_FINGERPRINT = 1e-7
_ROUNDING = 1e-9


def lr_test(restricted: HoldsRecord | SystemResult, full: HoldsRecord | SystemResult) -> TestResult:
    """Test the constraints that `restricted` has and `full` lacks.

    The statistic is the likelihood ratio, or the difference of GMM criteria under the same weights.
    It is scaled for survey weights and clusters. Where types are close, the null may take one more
    normal, as in a profile. A null on a boundary has no p-value, and `reason` says so.

    Two fits of a system, one with more restrictions, get the test that their profiles invert.
    """
    if isinstance(restricted, SystemResult) and isinstance(full, SystemResult):
        return _restrictions_test(system_record_of(restricted), system_record_of(full))
    if not (isinstance(restricted, HoldsRecord) and isinstance(full, HoldsRecord)):
        raise SpecificationError(
            "lr_test needs two results of ccrm.fit or two of fit_system, the restricted one first."
        )
    null, alternative = record_of(restricted), record_of(full)
    _require_same_data(null, alternative)
    if null.method != alternative.method:
        raise SpecificationError("The two fits use different methods. Fit both by the same one.")
    if null.distribution.grid.n_cells < alternative.distribution.grid.n_cells:
        return unavailable("there are fewer types or categories", ON_BOUNDARY)
    if null.imposed is None:
        raise SpecificationError(
            "The first fit has no constraints. Give the restricted fit first. To test a term, "
            'keep it in the model and impose its absence, as in constraints=["z1 = 0"].'
        )
    _require_same_model(null, null.imposed, alternative)
    if alternative.imposed is not None:
        _require_nested(null, null.imposed, alternative.imposed)
    return constraints_test(null.imposed, alternative.imposed)


def _restrictions_test(null: SystemRecord, alternative: SystemRecord) -> TestResult:
    """The weaker of two tests: by the rise in the S statistic, and by the restricted fit's own."""
    strict, loose = null.nesting, alternative.nesting
    if strict is None or loose is None:
        raise SpecificationError("A fit is from an earlier version. Fit it again.")
    if (strict.conditions, null.method) != (loose.conditions, alternative.method):
        raise SpecificationError(
            "The two fits have different conditions or methods. Make one system from the other by "
            "restrict alone."
        )
    shared = slice(min(len(strict.means), len(loose.means)))  # a restriction may add columns
    is_same = (null.nobs, null.clusters) == (alternative.nobs, alternative.clusters)
    is_same &= _agree(strict.means[shared], loose.means[shared], np.array(_ROUNDING))
    if strict.fingerprint.size and loose.fingerprint.size:
        is_same &= _agree(strict.fingerprint, loose.fingerprint, np.array(_SAME_FINGERPRINT))
    if not is_same:
        raise SpecificationError(
            "The two fits are of different data: their rows, weights or clusters differ. Fit both "
            "to the same rows."
        )
    if not set(loose.restrictions) <= set(strict.restrictions):
        raise SpecificationError(
            "The fits are not nested: the second has a restriction that the first lacks. Give the "
            "restricted fit first."
        )
    name = ", ".join(text for text in strict.restrictions if text not in loose.restrictions)
    if strict.df <= loose.df:
        return unavailable(name, "they restrict nothing further")
    if not np.isfinite(strict.least + loose.least):
        return unavailable(name, "the criterion is undefined at an estimate")
    by_rise = chi_square(name, max(strict.least - loose.least, 0.0), strict.df - loose.df)
    return max(by_rise, chi_square(name, strict.least, strict.df), key=lambda test: test.pvalue)


def _agree(first: np.ndarray, second: np.ndarray, margins: np.ndarray) -> bool:
    return bool((np.abs(first - second) <= margins + _ROUNDING * np.abs(first)).all())


def _require_same_data(first: Record, second: Record) -> None:
    """A result holds no rows, but its least-squares fit all but identifies them."""
    counts = [(r.nobs, r.clusters, r.layout.weight_type, r.layout.limits) for r in (first, second)]
    is_same = counts[0] == counts[1]
    if is_same and first.layout.names == second.layout.names:
        ours, theirs = first.least_squares, second.least_squares
        is_same = _agree(ours.values, theirs.values, _SAME_REGRESSION * ours.errors)
        # Clusters show only in the errors. Those of dummies for them are mere rounding.
        slopes = slice(1, 1 + first.spec.p) if first.spec.p else slice(None)
        errors = ours.errors[slopes]
        is_same &= _agree(errors, theirs.errors[slopes], _SAME_ERRORS * errors)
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
    follows = (strict.excess(loose.rows, loose.targets, _ROUNDING) == 0).all()
    if not follows or (fewer.independent and not imposed.independent):
        raise SpecificationError(
            "The fits are not nested: the second has a constraint that the first lacks. Give the "
            "restricted fit first, with all the constraints of the other."
        )
