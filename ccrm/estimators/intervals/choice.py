"""Which kind of interval each of a fit's parameters gets."""

import math
from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from ccrm.estimates import Estimates
from ccrm.estimators import diagnostics
from ccrm.estimators.constraints import Equations
from ccrm.estimators.hypotheses import as_ratio, wald
from ccrm.options import PROFILE, WALD
from ccrm.profiles import LOGIT, Profile
from ccrm.records import DEGENERATE, Record

from .derived import homogeneity_statistic, ratios_by_fieller, sd_profile, with_a_spare_category
from .targets import Target, targets_of
from .tracing import HIGHEST, Branch, Criterion, Tracer

_DOUBTFUL = DEGENERATE | {
    "no_heterogeneity", "weak_identification", "nearly_empty_category", "empty_cells",
    "invalid_moments", "rival_maximum", "binary_types",
}  # fmt: skip
# Wald intervals are safe beyond these. They were tuned on designs built from the `card` data.
_CLEAR_SHARE = 6.0  # standard errors between a probability and zero
_CLEAR_GAP = 8.0  # standard errors between two categories
_CLEAR_RATIO = 100.0  # the likelihood-ratio statistic against a constant slope, or one type
# With more slopes, and more rows times squared parameters, profiles would take minutes.
_FEW_SLOPES, _MOST_WORK = 6, 2e7


def with_intervals(
    record: Record,
    intervals: str,
    equations: Equations,
    means: np.ndarray,
    criterion: Callable[[], Criterion],
) -> Record:
    """The record with the profiles that the option `intervals` asks for.

    The `equations` are those that it is under, and `means` are those of its random regressors.
    """
    if (untraced := without_tracing(record, intervals, equations)) is not None:
        return untraced
    targets = list(targets_of(record, means))
    profiles = dict(_traced(record, equations, targets, criterion()))
    if not len(equations.rows):
        profiles |= with_a_spare_category(record, targets, profiles)
    return record._replace(profiles=profiles, clips_probabilities=True)


def without_tracing(
    record: Record, intervals: str, equations: Equations | None = None
) -> Record | None:
    """What `with_intervals` gives, if that needs no rows; else None."""
    grid = record.distribution.grid
    if intervals == WALD:
        return record
    if grid.n_cells == 1 or not grid.joint:
        return record._replace(clips_probabilities=True)
    if intervals == PROFILE:
        return None
    if not is_well_separated(record):
        if len(grid.K) <= _FEW_SLOPES or record.nobs * grid.places.size**2 < _MOST_WORK:
            return None
        findings = tuple(dict.fromkeys([*record.diagnostics, diagnostics.UNTRACED]))
        return record._replace(diagnostics=findings, clips_probabilities=True)
    profiles = dict(ratios_by_fieller(record, equations or Equations.none(record)))
    return record._replace(profiles=profiles, clips_probabilities=True)


def is_well_separated(record: Record) -> bool:
    """Whether the fit's own numbers show that Wald intervals hold for its cells."""
    fitted, mixture = record.distribution, record.mixture
    if any(fitted.collapsed) or any(finding.code in _DOUBTFUL for finding in record.diagnostics):
        return False
    if mixture is not None:
        # The standard errors of a type that stands in for a normal are small all the same.
        tests = [record.types_test] if record.types_test else record.homogeneity_tests
        if any(as_ratio(test) < _CLEAR_RATIO for test in tests):
            return False
        if mixture.has_type_scales and fitted.grid.intercept and len(mixture.weights) > 1:
            return False  # an intercept, a scale and the skew of u can stand in for one another
    values, cov = fitted.estimates
    if any(
        values.item(cell) ** 2 < _CLEAR_SHARE**2 * cov.item(cell, cell)
        for cell in range(fitted.grid.n_cells)
    ):
        return False
    if fitted.grid.types and len(fitted.grid.K) > _FEW_SLOPES:  # all its slopes say which a type is
        return all(
            _distance(fitted.estimates, *pair) > _CLEAR_GAP**2
            for pair in combinations(fitted.places.cells, 2)
        )
    for run in fitted.grid.sorted_by:  # they decide which category has which number
        for a, b in combinations(range(run.start, run.stop), 2):
            variance = cov.item(a, a) + cov.item(b, b) - 2 * cov.item(a, b)
            if (values.item(a) - values.item(b)) ** 2 < _CLEAR_GAP**2 * variance:
                return False
    return True


def _distance(estimates: Estimates, first: np.ndarray, second: np.ndarray) -> float:
    """The Wald statistic of two types being the same, less what chance would give."""
    moved = estimates.cov[first] - estimates.cov[second]
    gaps = estimates.values[first] - estimates.values[second]
    return wald("", gaps, moved[:, first] - moved[:, second]).stat - len(gaps)


def _traced(
    record: Record, equations: Equations, targets: list[Target], criterion: Criterion
) -> Iterator[tuple[str, Profile]]:
    values, cov = record.distribution.estimates
    peaks, tables = criterion.peaks(), record.distribution.places.tables
    of_shares: dict[bytes, Profile] = {}
    for target in targets:
        if target.is_imposed(values, equations):
            continue
        if target.scale == LOGIT and (rest := of_shares.get((1 - target.row[tables]).tobytes())):
            yield target.label, Profile(LOGIT, -rest.knots[::-1], rest.statistics[::-1])
            continue
        estimate, error = target.coordinate(values), target.standard_error(values, cov)
        is_usable = 0 < error < target.step and not any(record.distribution.collapsed)
        excess_variance = criterion.excess_variance(target.equation(estimate)[0])
        tracer = Tracer(
            criterion, target, estimate, error if is_usable else target.step, excess_variance
        )
        known = [] if len(equations.rows) else _under_homogeneity(target, record, estimate)
        profile = tracer.profile(peaks, known)
        if target.scale == LOGIT:
            of_shares[target.row[tables].tobytes()] = profile
        yield target.label, profile
    for j, K in enumerate(record.distribution.grid.K):
        if K > 1 and (of_sd := sd_profile(record, j, peaks, criterion)) is not None:
            yield record.distribution.grid.summary_label("sd", j), of_sd


def _under_homogeneity(target: Target, record: Record, estimate: float) -> list[Branch]:
    """With one slope for all, a category may be empty, or two may split the rows in any way.

    So the values that this leaves open are no less plausible than homogeneity is by its own test.
    """
    fitted = record.distribution
    statistic = None if target.slope is None else homogeneity_statistic(record, target.slope)
    if statistic is None or target.slope is None:
        return []
    if not target.side:
        return [Branch(np.array([estimate]), np.array([statistic]), (True, True))]
    # Past the mean, even the lowest or the highest category takes the common slope with it.
    mean = fitted.mean(target.slope, fitted.estimates.values)
    rise = 1.1 * HIGHEST
    past = mean - target.side * math.sqrt(rise) * record.least_squares.errors[1 + target.slope]
    knots, statistics = np.array(sorted([(mean, statistic), (past, statistic + rise)])).T
    return [Branch(knots, statistics, (target.side < 0, target.side > 0))]
