"""A test of a constant slope that holds however a unit's errors go together.

With r a unit's residuals under one slope, P their precision and s^2 its variance class, the score
for var(beta) is the sum over units of E(s^-4 | r) (x'Pr)^2 - E(s^-2 | r) x'Px. A *placebo* gives
each unit the whole history of x of another that is seen in the same periods. If x is independent
of the errors, the real score is one of the placebos', whether or not P is right.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ccrm.records import TestResult
from ccrm.sums.dependence import UnitCovariance, times_precision
from ccrm.sums.histories import Batch, Histories

_PLACEBOS = 199
# With so many units the score is normal, and a few placebos give its mean and variance.
_MANY_UNITS, _FEW_PLACEBOS = 20_000, 19
# A large slope puts its unit in a wide class, where the score hardly counts it. So this much of
# the score for a var(beta) in proportion to s^2 is added. It was tuned on `wagepan`.
_IN_OWN_UNITS = 0.5
_FEWEST_SWAPS = 10  # units whose placebos can differ from themselves
_SAME = 1e-6  # of the histories' size
_AT_ONCE = 1 << 19  # numbers
_RESIDUAL, _X = 1, 2  # the columns of the histories, after the constant


class Residuals(NamedTuple):
    """What the fit with one slope leaves."""

    histories: Histories  # the constant, the residual, and x
    cov: UnitCovariance
    # From the units' r'Pr and degrees of freedom, their E(s^-2 | r) and E(s^-4 | r).
    precisions: Callable[[np.ndarray, np.ndarray], np.ndarray]
    weights: np.ndarray | None  # of the units, as are the next two
    clusters: list[np.ndarray]  # for each way, if they are coarser than the units
    hashes: np.ndarray  # of their labels, which settle ties


class _Terms(NamedTuple):
    """Each unit's part of the score."""

    own: np.ndarray  # (units,)
    placebos: np.ndarray  # (placebos,): summed over the units
    centred: np.ndarray  # (units,): `own`, less what its residuals and its x give in the placebos


def _swappable(histories: Histories) -> tuple[Histories, np.ndarray, np.ndarray]:
    """The rows that take part; and for each of their units, its position and its group.

    A group has the units of one pattern. Those that are alone in theirs are paired with a like
    one, and keep the periods that both have.
    """
    groups = histories.patterns.of_units.copy()
    lone = np.flatnonzero(np.bincount(groups)[groups] == 1)
    if not len(lone):
        return histories, np.arange(len(histories)), groups
    firsts = histories.periods[histories.starts]
    as_binary = histories.totals(0.5 ** (histories.periods - firsts[histories.units]))
    lone = lone[np.lexsort((groups[lone], as_binary[lone], firsts[lone]))]
    groups[lone] = groups.max() + 1 + np.arange(len(lone)) // 2
    cells = groups[histories.units] * len(histories.times) + histories.periods
    _, codes, counts = np.unique(cells, return_inverse=True, return_counts=True)
    is_kept = counts[codes] > 1
    units, sizes = np.unique(histories.units[is_kept], return_counts=True)
    kept = Histories(histories.columns[is_kept], sizes, histories.periods[is_kept], histories.times)
    return kept, units, groups[units]


def _terms(
    x: np.ndarray, weighted: np.ndarray, squares: np.ndarray, factors: np.ndarray,
    groups: np.ndarray, count: int, rng: np.random.Generator,
) -> _Terms:  # fmt: skip
    """For units of one length, sorted by group. A placebo turns each group by a random step.

    x and `weighted`, which is P r, are (units, length). `squares` is x'Px, and `factors` holds the
    weighted E(s^-2 | r) and E(s^-4 | r).
    """
    _, firsts, numbers, sizes = np.unique(groups, True, True, True)
    first, size, n = firsts[numbers], sizes[numbers], len(groups)
    steps = rng.integers(sizes, size=(count, len(sizes)))

    def parts(partners: np.ndarray) -> np.ndarray:
        crossed = np.einsum("bit,it->bi", x[partners], weighted)
        return factors[1] * crossed**2 - factors[0] * squares[partners]

    placebos, by_residual, by_history = [], np.zeros(n), np.zeros(n)
    at_once = max(1, _AT_ONCE // x.size)
    for start in range(0, count, at_once):
        partners = first + (np.arange(n) - first + steps[start : start + at_once, numbers]) % size
        found = parts(partners)
        placebos += found.sum(axis=1).tolist()
        by_residual += found.sum(axis=0) / count
        by_history += np.bincount(partners.ravel(), found.ravel(), n) / count
    own = parts(np.arange(n)[None])[0]
    of_group = (np.bincount(numbers, by_residual) / sizes)[numbers]
    return _Terms(own, np.array(placebos), own - by_residual - by_history + of_group)


def _can_swap(x: np.ndarray, groups: np.ndarray, absorbed: bool) -> int:
    """How many of these units have a history that differs from their group's mean."""
    own = x - x.mean(axis=1, keepdims=True) if absorbed else x
    _, firsts, numbers, sizes = np.unique(groups, True, True, True)
    means = np.add.reduceat(own, firsts) / sizes[:, None]
    return int(np.count_nonzero(np.abs(own - means[numbers]).max(axis=1) > _SAME))


def placebo_test(null: str, residuals: Residuals) -> TestResult | None:
    """None if too few units have histories to swap, as when x is the period itself."""
    histories, units, groups = _swappable(residuals.histories)
    if len(units) < _FEWEST_SWAPS:
        return None
    cov, pair = residuals.cov, histories.columns[:, [_RESIDUAL, _X]]
    weighted = times_precision(histories, cov, pair)
    of_residual, of_x = histories.totals(pair * weighted).T
    factors = residuals.precisions(of_residual, histories.sizes - int(cov.absorbed))
    factors = factors + _IN_OWN_UNITS * factors[0].mean() * np.array(
        [np.ones(len(units)), factors[0]]
    )
    if residuals.weights is not None:
        factors = factors * residuals.weights[units]
    count = _PLACEBOS if len(units) < _MANY_UNITS else _FEW_PLACEBOS

    # The order within a group depends on the residuals alone, and not on that of the rows.
    order = np.lexsort((residuals.hashes[units], of_residual.astype(np.float32), groups))
    rng, swaps = np.random.default_rng(0), 0
    score, placebos, centred = 0.0, np.zeros(count), np.zeros(len(residuals.histories))
    for length in np.unique(histories.sizes).tolist():
        own = order[histories.sizes[order] == length]
        batch = Batch(own, histories.rows_of(own), length)
        x = batch.of(pair[:, 1])
        swaps += _can_swap(x, groups[own], cov.absorbed)
        terms = _terms(
            x, batch.of(weighted[:, 0]), of_x[own], factors[:, own], groups[own], count, rng
        )
        score, placebos = score + terms.own.sum(), placebos + terms.placebos
        centred[units[own]] = terms.centred
    if swaps < _FEWEST_SWAPS or not placebos.std() > 0:
        return None
    test = _against(null, score, placebos)
    ways = residuals.clusters
    if not ways and residuals.weights is not None:
        ways = [np.arange(len(centred))]  # each by itself
    return max([test, *(_studentised(null, centred, way) for way in ways)], key=lambda t: t.pvalue)


def _against(null: str, score: float, placebos: np.ndarray) -> TestResult:
    """By its rank. Beyond all of them, or among few, the p-value is that of Student's law."""
    count = len(placebos)
    z = (score - placebos.mean()) / (placebos.std(ddof=1) * math.sqrt(1 + 1 / count))
    pvalue = float(stdtr(count - 1, -z))
    if count == _PLACEBOS:
        as_high = np.count_nonzero(placebos >= score - 1e-9 * placebos.std())
        by_rank = (1 + as_high) / (1 + count)
        pvalue = by_rank if as_high else min(pvalue, by_rank)
    return TestResult(null, float(z), float(pvalue), 0)


def _studentised(null: str, centred: np.ndarray, clusters: np.ndarray) -> TestResult:
    """Swaps break what a cluster's units share, so the score must also pass by its own spread."""
    totals = np.bincount(clusters, centred - centred.mean())
    count = np.count_nonzero(np.bincount(clusters))
    z = centred.sum() / math.sqrt(totals @ totals * count / max(count - 1, 1) or math.inf)
    return TestResult(null, float(z), float(stdtr(max(count - 1, 1), -z)), 0)
