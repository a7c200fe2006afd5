"""Deterministic starting values for a distribution, in working units."""

from functools import reduce

import numpy as np

from momentgen.runtime import Specification

from .inversion import solve_table

# Slopes are measured here by their effect: (b - least-squares slope) * rms(x) / sd(residual).
# Under the model, a category of probability pi lies within 1 / sqrt(pi) of zero. The bound makes
# the parameter space compact; without it a vanishing category can run off to infinity.
BOUND = 10.0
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
