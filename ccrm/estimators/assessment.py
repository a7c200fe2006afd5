"""Whether an estimated distribution is fit to report."""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from operator import sub

import numpy as np

from ccrm.estimates import EMPTY, Distribution, Estimates
from ccrm.grid import Grid
from ccrm.records import Diagnostic

from .diagnostics import NEARLY_EMPTY, SINGULAR
from .hypotheses import wald

# Slopes are measured here by their effect: (b - least-squares slope) * rms(x) / sd(residual).
# Under the model, a category of probability pi lies within 1 / sqrt(pi) of zero. The bound makes
# the parameter space compact; without it a vanishing category can run off to infinity.
BOUND = 10.0
_TYPES = "the model"
_MERGED = 0.01  # as an effect
_FEWEST_DRAWS = 10  # rows or units in a category,
_SMALL_PART = 0.5  # unless it has this part of an equal share
_VAGUE = 0.125  # a probability's 95% interval is then about half the unit interval


def assess(
    grid: Grid,
    estimates: Estimates,
    effects: np.ndarray,
    singular: bool,
    names: tuple[str, ...],
    n: int,
    restrained: Sequence[Diagnostic] = (),
) -> tuple[Distribution, list[Diagnostic]]:
    """Judge an estimated distribution. `effects` is laid out alike, in residual deviations."""
    where, (values, cov) = grid.places, estimates
    cells, findings, collapsed = where.tables, list(restrained), []
    # The categories of each slope; or the types, each with several coefficients.
    if grid.types:
        sets = [(_TYPES, where.cells.tolist())]
    else:
        sets = [
            (repr(name), [[i] for i in range(points.start, points.stop)])
            for name, points in zip(names, where.support, strict=True)
        ]
    sizes = effects.tolist()
    for (name, members), matrix in zip(sets, where.marginals, strict=True):
        shares = matrix.dot(values[cells]).tolist()
        collapse = _collapse(name, [[sizes[i] for i in own] for own in members], shares)
        collapsed.append(collapse is not None or bool(restrained))
        if collapse and not (restrained and collapse.code == "support_at_bound"):
            findings.append(collapse)
        elif len(shares) > 1 and not collapsed[-1]:
            variances = matrix.dot(cov[cells, cells]).dot(matrix.T).diagonal().tolist()
            findings += _fragility(name, members, estimates, shares, variances, n)
    if singular and not any(collapsed):
        findings.append(SINGULAR)
        collapsed = [True] * len(collapsed)
    marks = collapsed * max(1, len(grid.K)) if grid.types else collapsed
    distribution = Distribution(grid, estimates, tuple(marks))
    return distribution, findings + list(_empty_cells(distribution, names))


def _empty_cells(distribution: Distribution, names: tuple[str, ...]) -> Iterator[Diagnostic]:
    for axes in distribution.grid.stored:
        if len(axes) < 2 or any(distribution.collapsed[j] for j in axes):
            continue
        if cells := (np.argwhere(distribution.table(axes) < EMPTY) + 1).tolist():
            yield Diagnostic(
                "empty_cells",
                f"In the table of {' by '.join(repr(names[j]) for j in axes)}, cell(s) "
                f"{', '.join(map(str, map(tuple, cells)))} are estimated at or below zero: those "
                "slopes may never occur together. They have no standard errors, and those of the "
                "other cells are approximate.",
            )


def _collapse(name: str, effects: list[list[float]], shares: list[float]) -> Diagnostic | None:
    """Whether a slope's distribution lies where its standard errors do not exist."""
    advice = "Its points and probabilities have no standard errors. Fit a smaller K."
    if min(shares) < EMPTY:
        return Diagnostic("empty_category", f"A category of {name} is empty. {advice}")
    if any(max(map(abs, map(sub, a, b))) < _MERGED for a, b in combinations(effects, 2)):
        return Diagnostic(
            "merged_categories",
            f"Two categories of {name} have the same slope, so the split is arbitrary. {advice}",
        )
    if max(abs(effect) for own in effects for effect in own) > BOUND * (1 - 1e-9):
        return Diagnostic(
            "support_at_bound",
            f"A rare category of {name} ran to the edge of the parameter space: it fits "
            f"outliers or noise, not a group. {advice}",
        )
    return None


def _alike(first: list[int], second: list[int], estimates: Estimates) -> bool:
    """Whether two categories' coefficients are within about two standard errors."""
    values, cov = estimates
    if len(first) == 1:
        (a,), (b,) = first, second
        gap = values.item(a) - values.item(b)
        return gap**2 < 4 * (cov.item(a, a) + cov.item(b, b) - 2 * cov.item(a, b))
    moved = cov[first] - cov[second]
    return (
        wald("", values[first] - values[second], moved[:, first] - moved[:, second]).pvalue > 0.0455
    )


def _fragility(
    name: str, members: list[list[int]], estimates: Estimates, shares: list[float],
    variances: list[float], n: int,
) -> Iterator[Diagnostic]:  # fmt: skip
    """Whether an interior estimate is too thin or too imprecise to report."""
    for own, share, variance in zip(members, shares, variances, strict=True):
        has_few_draws = share * n < _FEWEST_DRAWS and share < _SMALL_PART / len(shares)
        if (share < NEARLY_EMPTY or has_few_draws) and variance != 0:  # unless it was imposed
            points = ", ".join(f"{point:.4g}" for point in estimates.values[own])
            yield Diagnostic(
                "nearly_empty_category",
                f"The category of {name} with {'slope' if len(own) == 1 else 'coefficients'} "
                f"{points} has probability {share:.2g}. A few outliers can produce it, so do not "
                "report it as a group. Try a smaller K.",
            )
    errors = [abs(variance) ** 0.5 for variance in variances]
    pairs = pairwise(members) if len(members[0]) == 1 else combinations(members, 2)
    reason, subject = None, "types" if name == _TYPES else f"categories of {name}"
    if max(errors) > _VAGUE:
        reason = f"a probability has a standard error of {max(errors):.2g}"
    elif any(share < 2 * error for share, error in zip(shares, errors, strict=True)):
        reason = "a probability is within two standard errors of zero"
    elif any(_alike(first, second, estimates) for first, second in pairs):
        reason = "two slopes are within two standard errors of each other"
    if reason:
        yield Diagnostic(
            "weak_identification",
            f"The {subject} are weakly identified: {reason}. Normal intervals for "
            "them are unreliable; the mean and standard deviation are better determined.",
        )
