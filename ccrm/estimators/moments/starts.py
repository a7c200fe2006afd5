"""Deterministic starting values for a distribution, in working units."""

from functools import reduce

import numpy as np

from ccrm.estimators.assessment import BOUND
from momentgen.runtime import Specification

from .inversion import solve_table

_THIN = 0.02

Marginal = tuple[np.ndarray, np.ndarray]  # support, probabilities


def feasible_table(
    support: list[np.ndarray], moments: np.ndarray, spec: Specification
) -> np.ndarray:
    table = solve_table(support, dict(zip(spec.moment_exponents, moments, strict=False))).clip(0)
    return table / table.sum()


def fallback_starts(
    marginals: list[Marginal], K: tuple[int, ...], rms: np.ndarray
) -> list[tuple[list[np.ndarray], np.ndarray]]:
    """Three starts that keep the credible points, and add the rest inside, below or above."""
    starts = []
    for side in (0, -1, 1):
        filled = [
            _fill(*m, k, side, 1 / size) for m, k, size in zip(marginals, K, rms, strict=True)
        ]
        starts.append(([b for b, _ in filled], reduce(np.multiply.outer, [s for _, s in filled])))
    return starts


def _fill(support: np.ndarray, shares: np.ndarray, K: int, side: int, unit: float) -> Marginal:
    points = [
        (b, share)
        for b, share in zip(support.tolist(), shares.tolist(), strict=True)
        if abs(b) <= BOUND * unit
    ] or [(0.0, 1.0)]
    while len(points) < K:
        if side:
            points.append((points[min(0, -side)][0] + 1.5 * side * unit, 0.03))
        else:
            b, share = heaviest = max(points, key=lambda point: point[1])
            points.remove(heaviest)
            points += [(b - 0.3 * unit, share / 2), (b + 0.3 * unit, share / 2)]
        points.sort()
    support, shares = np.array(points).T
    return support, shares / shares.sum()


def reseeded(theta: np.ndarray, K: tuple[int, ...], rms: np.ndarray) -> list[np.ndarray]:
    """Starts in which a thin category gives up its place, to take half of another category.

    With three or more points, a fit that spends one on noise may be only a local minimum.
    """
    cells, starts = int(np.prod(K)), []
    for j, size in enumerate(K):
        shares = np.moveaxis(theta[:cells].reshape(K), j, 0).reshape(size, -1).sum(axis=1)
        thin = int(shares.argmin())
        if size < 3 or shares[thin] >= _THIN:
            continue
        for other in np.flatnonzero(shares >= _THIN).tolist():
            start = theta.copy()
            table = np.moveaxis(start[:cells].reshape(K), j, 0)
            table[thin] = table[other] = (table[thin] + table[other]) / 2
            support = start[cells + sum(K[:j]) :]
            support[[thin, other]] = (support[other] + np.array([-0.2, 0.2]) / rms[j]).clip(
                -BOUND / rms[j], BOUND / rms[j]
            )
            starts.append(start)
    return starts


def type_starts(
    marginals: list[Marginal], moments: np.ndarray, spec: Specification, rms: np.ndarray
) -> list[np.ndarray]:
    """Each slope in turn gives the shares; cross moments with its powers give the rest.

    A start is the shares, each slope's values, then any intercepts.
    """
    known = dict(
        zip(
            [(0, q) for q in spec.moment_exponents] + [*spec.mixed_exponents], moments, strict=False
        )
    )
    unit, starts = np.eye(spec.p, dtype=int), []
    others = [(0, row) for row in unit] + [(1, 0 * unit[0])] * spec.intercept
    for j, marginal in enumerate(marginals):
        crossed = [[known[i, tuple(q + r * unit[j])] for i, q in others] for r in range(spec.types)]
        whole = len(marginal[0]) == spec.types and np.abs(marginal[0]).max() * rms[j] <= BOUND
        for side in (0,) if whole else (0, -1, 1):
            support, shares = _fill(*marginal, spec.types, side, 1 / rms[j])
            rest = np.linalg.lstsq(np.vander(support, increasing=True).T * shares, crossed)[0].T
            rest[j] = support
            starts.append(np.concatenate([shares, *rest]))
    return starts
