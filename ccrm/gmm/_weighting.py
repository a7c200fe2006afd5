"""Weight matrices, held as whiteners: W with W cov W' = I, so that the weight is W'W."""

from __future__ import annotations

import numpy as np

from momentgen._jit import compiled

# A variable is redundant when those before it leave less than this share of its variance.
RANK_TOLERANCE = 1e-11


@compiled("the GMM driver")
def _whiten(cov: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    size = len(cov)
    factor = np.zeros((size, size))
    whitener = np.zeros((size, size))
    kept = np.zeros(size, np.int64)
    rank = 0
    for i in range(size):
        left = cov[i, i]
        for a in range(rank):
            total = cov[i, kept[a]]
            for b in range(a):
                total -= factor[rank, b] * factor[a, b]
            factor[rank, a] = total / factor[a, a]
            left -= factor[rank, a] ** 2
        if not (left > tolerance * cov[i, i] and left > 0.0):
            continue
        factor[rank, rank] = root = np.sqrt(left)
        whitener[rank, i] = 1.0 / root
        for a in range(rank):
            weight = factor[rank, a] / root
            for j in range(i):
                whitener[rank, j] -= weight * whitener[a, j]
        kept[rank] = i
        rank += 1
    return whitener[:rank], kept[:rank]


def whiten(cov: np.ndarray, tolerance: float = RANK_TOLERANCE) -> tuple[np.ndarray, np.ndarray]:
    """The inverse Cholesky factor (rank, size), and which variables it keeps.

    Variables are taken in order, and the result does not depend on their units.
    """
    return _whiten(np.array(cov, float, order="C"), tolerance)


@compiled("the GMM driver")
def scatter(
    entries: np.ndarray, loadings: np.ndarray, values: np.ndarray, to: int, of: int, width: int
) -> np.ndarray:
    """Add loading * values[entry[of]] at (entry[0], entry[to]), for each entry."""
    matrix = np.zeros((entries[:, 0].max() + 1, width))
    for k in range(len(entries)):
        matrix[entries[k, 0], entries[k, to]] += loadings[k] * values[entries[k, of]]
    return matrix
