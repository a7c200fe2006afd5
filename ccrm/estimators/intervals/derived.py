"""Profiles that follow from what is already known, with no further pass over the rows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from ccrm.estimates import with_jacobian
from ccrm.estimators.constraints import Equations
from ccrm.estimators.hypotheses import bonferroni
from ccrm.profiles import ANGLE, LINEAR, LOGIT, SMALLEST_ALPHA, SQUARE, Profile, critical_value
from ccrm.records import Record

from .targets import Target, ratios_of
from .tracing import HIGHEST, Branch, Criterion, Optimum, lowest

_CLEAR_DENOMINATOR = 15.0  # standard errors from zero, beyond which a ratio is as good as normal
_FIELLER_ANGLES = 41
_KNOTS_A_SIDE = 5
_RIM = 1e-3  # of a usual step


def homogeneity_statistic(record: Record, j: int) -> float | None:
    """That of the test that slope j is constant, as a chi-square(1); None if it clearly rejects."""
    if record.distribution.grid.types:
        pvalue = (record.types_test or bonferroni(record.homogeneity_tests)).pvalue
    else:
        pvalue = record.homogeneity_tests[j].pvalue
    return critical_value(pvalue) if pvalue > SMALLEST_ALPHA else None


def with_a_spare_category(
    record: Record, targets: Sequence[Target], profiles: Mapping[str, Profile]
) -> Iterator[tuple[str, Profile]]:
    """The profiles that change because one of three or more categories may be empty.

    It could then stand anywhere among the others, or share the rows of any. No branch from a peak
    finds all those numberings. So whatever they leave open is as plausible as that emptiness.
    """
    grid, values = record.distribution.grid, record.distribution.estimates.values
    for j, points in enumerate(grid.sorted_by):
        if points.stop - points.start < 3:
            continue
        own = [t for t in targets if t.label in profiles and (grid.types or t.slope in (j, None))]
        shares = [t for t in own if t.scale == LOGIT and t.slope is not None]
        statistic = min(profiles[share.label].root_at(0.0) for share in shares) ** 2
        for target in own if statistic < HIGHEST else ():
            profile = profiles[target.label]
            if target.scale != LINEAR or not target.row[points].any():
                yield (
                    target.label,
                    profile._replace(statistics=profile.statistics.clip(0, statistic)),
                )
                continue
            spare = _between_neighbours(target, values, points, statistic)
            traced = Branch(profile.knots, profile.statistics, (True, True))
            yield target.label, lowest([traced, spare], LINEAR)


def _between_neighbours(
    target: Target, values: np.ndarray, points: slice, statistic: float
) -> Branch:
    """Level from the category below this slope to the one above; without one, open."""
    place = int(target.row.argmax())
    neighbours = values[max(place - 1, points.start) : min(place + 2, points.stop)]
    rim = _RIM * target.step  # beyond a closed end, the statistic rises at once
    knots = np.r_[neighbours.min() - rim, np.unique(neighbours), neighbours.max() + rim]
    statistics = np.full(len(knots), statistic)
    if target.side >= 0:
        statistics[0] = 2 * HIGHEST
    if target.side <= 0:
        statistics[-1] = 2 * HIGHEST
    return Branch(knots, statistics, (target.side < 0, target.side > 0))


def _error_of_variance(record: Record, j: int) -> float:
    """The standard error of var(beta_j). Where categories collapse, only moments give one."""
    fitted = record.distribution
    if not fitted.collapsed[j]:
        return fitted.delta(partial(fitted.covariance, j, j)).errors.item()
    by_moments = record if record.mixture is None else record.gmm
    if by_moments is None or record.imposed is not None:
        return math.nan
    first, second = by_moments.spec.own_moments[j][:2]
    variance = by_moments.moments.delta(lambda moments: moments[second] - moments[first] ** 2)
    return variance.errors.item() * by_moments.slope_units[j] ** 2


def _around(variance: float, least: float, error: float, error_of_sd: float) -> Branch:
    """The lower of the parabolas in the variance and in its root, which have these errors."""
    roots = np.linspace(0, math.sqrt(2 * HIGHEST - least), _KNOTS_A_SIDE)
    sd = math.sqrt(variance)
    knots = [variance - error * roots, variance + error * roots, (sd + error_of_sd * roots) ** 2]
    variances = np.unique(np.concatenate(knots).clip(0))
    distances = np.abs(variances - variance) / error
    if error_of_sd:
        distances = np.minimum(distances, np.abs(np.sqrt(variances) - sd) / error_of_sd)
    return Branch(variances, least + distances**2)


def sd_profile(
    record: Record, j: int, peaks: Sequence[Optimum], criterion: Criterion
) -> Profile | None:
    """That of slope j's standard deviation; None if it has no standard error to go by.

    The variance is well determined even where the categories are not, so around each peak the
    statistic is taken to be a parabola. Zero is as plausible as homogeneity is.
    """
    fitted, error = record.distribution, _error_of_variance(record, j)
    if not error > 0:
        return None
    variance_of = partial(fitted.covariance, j, j)
    (estimate,), (gradient,) = with_jacobian(variance_of, fitted.estimates.values)
    excess = criterion.excess_variance(gradient)
    centres = [(estimate, 0.0), *((variance_of(p.values), p.rise / excess) for p in peaks)]
    error_of_sd = 0.0 if fitted.collapsed[j] else error / (2 * math.sqrt(estimate))
    branches = []
    for centre, least in centres:
        if least < HIGHEST:
            branches.append(_around(max(centre, 0.0), least, error, error_of_sd))
    if (statistic := homogeneity_statistic(record, j)) is not None and estimate > 0:
        branches.append(Branch(np.array([0.0, estimate]), np.full(2, statistic)))
    return lowest(branches, SQUARE)


def ratios_by_fieller(record: Record, equations: Equations) -> Iterator[tuple[str, Profile]]:
    """Even of normal estimates, a ratio is not normal if its denominator is near zero.

    Its profile is then that of the Wald tests of numerator = ratio * denominator (Fieller, 1954).
    """
    values, cov = record.distribution.estimates
    firsts = [points.start for points in record.distribution.places.support]
    if all(values.item(k) ** 2 >= _CLEAR_DENOMINATOR**2 * cov.item(k, k) for k in firsts):
        return
    for target in ratios_of(record):
        assert target.denominator is not None
        rows = np.array([target.row, target.denominator])
        pair, pair_cov = rows @ values, rows @ cov @ rows.T
        is_clear = pair[1] ** 2 >= _CLEAR_DENOMINATOR**2 * pair_cov[1, 1]
        if is_clear or target.is_imposed(values, equations):
            continue
        estimate = target.coordinate(values)
        reach = min(math.pi / 2, 3 * math.sqrt(HIGHEST) * target.standard_error(values, cov))
        angles = estimate + np.linspace(-reach, reach, _FIELLER_ANGLES)
        contrasts = np.column_stack([np.cos(angles), -np.sin(angles)])
        variances = ((contrasts @ pair_cov) * contrasts).sum(axis=1)
        statistics = (contrasts @ pair) ** 2 / variances.clip(1e-300)
        yield target.label, lowest([Branch(angles, statistics)], ANGLE)
