"""A fit's check that K points have the slope's next moment too.

Any law shares 2K - 1 moments with some K points b_k. The mean of q = prod (beta - b_k)^2 is zero if
the slope takes only those values, and positive if not. With u taken out of the residual's powers,
it is the coefficient of x^2K in a regression. Errors in the moments of u move only lower powers
of x, and q is flat in the b_k, the shares and the controls, so no first step needs allowing for.
"""

import math
from collections.abc import Iterator
from math import comb
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.gmm.weighting import whiten
from ccrm.options import Options
from ccrm.records import Diagnostic, Record
from ccrm.sums.clusters import ClusterTotals, indicator
from ccrm.sums.first_step import FirstStep
from ccrm.sums.pieces import combined, total
from ccrm.sums.subsample import drawn

from .hypotheses import upper_tail

_LEVEL = 0.01
_MOST_POINTS = 4  # with more, the power is too high to say anything
_RUN = 8192  # rows
# Optimal GMM is faster than this check, which so takes this many of its rows, or this share.
_ENOUGH_ROWS, _ENOUGH_SHARE = 12_000, 0.125
_LEAST_VARIANCE = 0.02  # of u, as a share of the residual's


class _Check(NamedTuple):
    """In units where the residual e has a variance of one, and x a mean square of one."""

    first: FirstStep
    shift: float  # of x
    size: float
    polynomial: np.ndarray  # (powers of e, powers of x): its mean given x is that of q x^2K
    variance: np.ndarray  # (3,): that of e given x, by the powers of x


def with_next_moment(record: Record, sample: Sample, first: FirstStep, options: Options) -> Record:
    """The record, with a finding if its one slope has more values than it was given."""
    spec, layout = record.spec, record.layout
    is_plain = not (options.beyond_moments or options.is_constrained or layout.within)
    is_due = spec.p == 1 and 1 < spec.most <= _MOST_POINTS and options.effort.checks_itself
    if not (is_plain and is_due) or any(record.distribution.collapsed):
        return record
    n = len(sample) if isinstance(sample, Rows) else first.n
    share = max(_ENOUGH_ROWS / n, _ENOUGH_SHARE)
    if (
        record.mixture is None
        and layout.weight_type is None
        and not layout.clustered
        and share < 0.5
    ):
        sample = drawn(sample, n, share).rows
    z = _statistic(sample, _check_of(record, first), spec.intercept)
    findings = _findings(layout.random[0], spec.most, z)
    return record._replace(diagnostics=(*record.diagnostics, *findings))


def _findings(name: str, K: int, z: float) -> Iterator[Diagnostic]:
    if upper_tail(z) < _LEVEL:
        yield Diagnostic(
            "more_than_k_points",
            f"The slope on {name!r} has a larger moment of order {2 * K} than {K} values allow "
            f"(z = {z:.1f}). It may take more values, or vary smoothly; or u's tails change with "
            "the regressor. The points and shares then only summarise its law, and are no groups. "
            "ccrm.slope_bounds says what holds for any law.",
        )


def _check_of(record: Record, first: FirstStep) -> _Check:
    fitted, K = record.distribution, record.spec.most
    values, places = fitted.estimates.values, fitted.places
    shares, slopes = values[places.tables], values[places.points]
    shift = first.shift[1] if record.spec.intercept else 0.0
    size = math.hypot(first.scale[1], first.shift[1] - shift)
    lines = np.zeros((K, 2))  # each type's gap from the mean line: at x = 0, and its slope
    lines[:, 1] = slopes * size
    if record.spec.intercept:
        lines[:, 0] = values[places.intercepts] + slopes * shift
    lines = (lines - shares @ lines) / first.scale[0]
    variance = shares @ np.column_stack(
        [lines[:, 0] ** 2, 2 * lines.prod(axis=1), lines[:, 1] ** 2]
    )
    of_u = max(1 - variance[0] - variance[2], _LEAST_VARIANCE)
    variance[0] += of_u

    squares = np.zeros((2 * K + 1,) * 2)  # prod (t - line_k)^2, by the powers of t and of x
    squares[0, 0] = 1.0
    for level, slope in lines.repeat(2, axis=0).tolist():
        before, squares = squares, -level * squares
        squares[1:] += before[:-1]
        squares[:, 1:] -= slope * before[:, :-1]
    return _Check(first, shift, size, _hermite(of_u, 2 * K).T @ squares, variance)


def _hermite(variance: float, highest: int) -> np.ndarray:
    """Row r holds the polynomial in t + u whose mean is t^r, for a normal u."""
    table = np.zeros((highest + 1,) * 2)
    for r in range(highest + 1):
        for j in range(0, r + 1, 2):
            table[r, r - j] = comb(r, j) * math.prod(range(1, j, 2)) * (-variance) ** (j // 2)
    return table


def _run_sums(rows: Rows, check: _Check) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted regressors' products; the scores, (powers, rows); and the rows' weights."""
    first, highest = check.first, len(check.polynomial) - 1
    e = rows.combine(np.r_[1.0, -first.coefficients[1:]] / first.scale[0])
    e -= first.coefficients[0] / first.scale[0]
    powers = np.ones((highest + 1, len(e)))
    powers[1] = (rows.columns[1] - check.shift) / check.size
    for r in range(2, highest + 1):
        np.multiply(powers[r - 1], powers[1], out=powers[r])
    inverse = 1 / (check.variance @ powers[:3])
    root = inverse.copy()  # of a row's precision
    for _ in range(highest // 2 - 1):
        root *= inverse
    powers *= root
    *lower, outcome = check.polynomial @ powers
    for factor in reversed(lower):
        outcome *= e
        outcome += factor
    weights = np.ones(1) if rows.weights is None else rows.weights
    weighted = powers if rows.weights is None else powers * weights
    return weighted @ powers.T, weighted * outcome, weights


def _sums(rows: Rows, check: _Check) -> tuple:
    """The products; the scores' totals; and their outer products, or their totals by cluster."""
    sums, by_cluster = None, None
    for start in range(0, len(rows), _RUN):
        part = rows.take(slice(start, start + _RUN)) if len(rows) > _RUN else rows
        products, scores, weights = _run_sums(part, check)
        if part.clusters is None:
            each = scores if part.frequencies is None else scores / weights.clip(1)
            sums = combined(sums, (products, scores.sum(axis=1), scores @ each.T))
            continue
        if by_cluster is None:
            by_cluster = np.zeros((len(rows.cluster_labels), len(scores)))
        present, codes = np.unique(part.clusters, return_inverse=True)
        by_cluster[present] += indicator(codes, len(present)) @ scores.T
        sums = combined(sums, (products, scores.sum(axis=1), None))
    assert sums is not None
    return (
        sums if by_cluster is None else (*sums[:2], ClusterTotals(rows.cluster_labels, by_cluster))
    )


def _statistic(sample: Sample, check: _Check, has_intercept: bool) -> float:
    """A z that is large if the mean of q is positive; NaN if x takes too few values to tell."""
    products, scores, meat = total(sample, _sums, check)
    if isinstance(meat, ClusterTotals):
        meat = meat.variance(lambda own, sign: sign * own.dense.T @ own.dense)
    used = np.arange(len(scores))
    if not has_intercept:  # then nothing moves the last power but one
        used = np.delete(used, -2)
    whitener, kept = whiten(products[np.ix_(used, used)], 1e-10)
    if len(used) - 1 not in kept:
        return math.nan
    last = whitener[:, -1] @ whitener
    variance = last @ meat[np.ix_(used, used)] @ last
    return float(last @ scores[used] / math.sqrt(variance)) if variance > 0 else math.nan
