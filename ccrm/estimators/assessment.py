"""Whether an estimated distribution is fit to report."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from ccrm.records import EMPTY, Diagnostic, Distribution, Estimates, places, table_axes

from .diagnostics import NEARLY_EMPTY, SINGULAR
from .starts import BOUND

_MERGED = 0.01  # as an effect on the outcome, in standard deviations of the residual
_VAGUE = 0.125  # a probability's 95% interval is then about half the unit interval


def assess(
    K: tuple[int, ...],
    joint: bool,
    estimates: Estimates,
    effects: np.ndarray,
    singular: bool,
    names: tuple[str, ...],
    n: int,
    restrained: Sequence[Diagnostic] = (),
) -> tuple[Distribution, list[Diagnostic]]:
    """Judge an estimated distribution. `effects` is laid out alike, in residual deviations."""
    where, (values, cov) = places(K, joint), estimates
    cells = where.tables
    findings = list(restrained)
    collapsed = []
    for name, points, matrix in zip(names, where.support, where.marginals, strict=True):
        shares = matrix.dot(values[cells])
        collapse = _collapse(name, effects[points].tolist(), shares.tolist())
        collapsed.append(collapse is not None or bool(restrained))
        if collapse:
            findings.append(collapse)
        elif len(shares) > 1 and not restrained:
            variances = matrix.dot(cov[cells, cells]).dot(matrix.T).diagonal()
            findings += _fragility(name, values[points], shares, cov[points, points], variances, n)
    if singular and not any(collapsed):
        findings.append(SINGULAR)
        collapsed = [True] * len(K)
    distribution = Distribution(K, joint, estimates, tuple(collapsed))
    return distribution, findings + list(_empty_cells(distribution, names))


def _empty_cells(distribution: Distribution, names: tuple[str, ...]) -> Iterator[Diagnostic]:
    for axes in table_axes(distribution.K, distribution.joint):
        if len(axes) == 1 or any(distribution.collapsed[j] for j in axes):
            continue
        if cells := (np.argwhere(distribution.table(axes) < EMPTY) + 1).tolist():
            yield Diagnostic(
                "empty_cells",
                f"In the table of {' by '.join(repr(names[j]) for j in axes)}, cell(s) "
                f"{', '.join(map(str, map(tuple, cells)))} are estimated at or below zero: those "
                "slopes may never occur together. They have no standard errors, and those of the "
                "other cells are approximate.",
            )


def _collapse(name: str, effects: list[float], shares: list[float]) -> Diagnostic | None:
    """Whether a slope's distribution lies where its standard errors do not exist."""
    advice = "Its points and probabilities have no standard errors. Fit a smaller K."
    if min(shares) < EMPTY:
        return Diagnostic("empty_category", f"A category of {name!r} is empty. {advice}")
    if any(high - low < _MERGED for low, high in pairwise(effects)):
        return Diagnostic(
            "merged_categories",
            f"Two categories of {name!r} have the same slope, so the split is arbitrary. {advice}",
        )
    if max(map(abs, effects)) > BOUND * (1 - 1e-9):
        return Diagnostic(
            "support_at_bound",
            f"A rare category of {name!r} ran to the edge of the parameter space: it fits "
            f"outliers or noise, not a group. {advice}",
        )
    return None


def _fragility(
    name: str, support: np.ndarray, shares: np.ndarray, support_cov: np.ndarray,
    share_variances: np.ndarray, n: int,
) -> Iterator[Diagnostic]:  # fmt: skip
    """Whether an interior estimate is too thin or too imprecise to report."""
    points, probabilities, cov = support.tolist(), shares.tolist(), support_cov.tolist()
    for point, share in zip(points, probabilities, strict=True):
        if share < NEARLY_EMPTY or share * n < 10:
            yield Diagnostic(
                "nearly_empty_category",
                f"The category of {name!r} with slope {point:.4g} has probability {share:.2g}. A "
                "few outliers can produce it, so do not report it as a group. Try a smaller K.",
            )
    errors = [abs(variance) ** 0.5 for variance in share_variances.tolist()]
    reason = None
    if max(errors) > _VAGUE:
        reason = f"a probability has a standard error of {max(errors):.2g}"
    elif any(share < 2 * error for share, error in zip(probabilities, errors, strict=True)):
        reason = "a probability is within two standard errors of zero"
    elif any(
        (points[k] - points[k - 1]) ** 2 < 4 * (cov[k][k] + cov[k - 1][k - 1] - 2 * cov[k][k - 1])
        for k in range(1, len(points))
    ):
        reason = "two slopes are within two standard errors of each other"
    if reason:
        yield Diagnostic(
            "weak_identification",
            f"The categories of {name!r} are weakly identified: {reason}. Normal intervals for "
            "them are unreliable; the mean and standard deviation are better determined.",
        )
