"""Weight matrices, held as whiteners: W with W cov W' = I, so that the weight is W'W."""

import numpy as np

from momentgen.runtime import call, compiled, integers, zeros

# A variable is redundant when those before it leave less than this share of its variance.
RANK_TOLERANCE = 1e-11
_SMALL = 200
_CONDITION, _SLOT, _COEFFICIENT, _FEATURE = range(4)


@compiled("the GMM driver")
def _whiten(cov: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = len(cov)
    factor = zeros((size, size))
    whitener = zeros((size, size))
    kept = integers(size)
    rank = 0
    for i in range(size):
        left = cov[i, i]
        for a in range(rank):
            total = cov[i, kept[a]]
            for b in range(a):
                total -= factor[rank, b] * factor[a, b]
            factor[rank, a] = total / factor[a, a]
            left -= factor[rank, a] ** 2
        if not (left > floors[i] and left > 0.0):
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
    return _whiten_by_halves(cov, tolerance * cov.diagonal())


def _whiten_by_halves(cov: np.ndarray, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first half, then what it leaves of the second, so that BLAS does most of the work."""
    if len(cov) <= _SMALL:
        return _whiten(np.array(cov, float, order="C"), floors)
    half = len(cov) // 2
    first, kept = _whiten_by_halves(cov[:half, :half], floors[:half])
    explained = cov[half:, :half] @ first.T
    second, rest = _whiten_by_halves(cov[half:, half:] - explained @ explained.T, floors[half:])
    corner = np.zeros((len(first), len(cov) - half))
    return np.block([[first, corner], [-second @ explained @ first, second]]), np.r_[
        kept, half + rest
    ]


@compiled("the GMM driver")
def instrumented_means(
    entries: np.ndarray, loadings: np.ndarray, mean: np.ndarray, n_conditions: int, n_slots: int
) -> np.ndarray:
    """rho: the mean of each condition's instrument times each monomial of its residual."""
    rho = zeros((n_conditions, n_slots))
    for k in range(len(entries)):
        rho[entries[k, _CONDITION], entries[k, _SLOT]] += loadings[k] * mean[entries[k, _FEATURE]]
    return rho


@compiled("the GMM driver")
def weigh(
    address: int, theta: np.ndarray, rho: np.ndarray, entries: np.ndarray, loadings: np.ndarray,
    cov: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """C(theta), and the lower triangle of C cov C'."""
    rows, width = len(rho), len(cov)
    values = zeros(rho.size)
    call(address, (theta, rho, values, zeros(rows), zeros((rows, len(theta)))))
    matrix, product = zeros((rows, width)), zeros((rows, rows))
    for k in range(len(entries)):
        addend = loadings[k] * values[entries[k, _COEFFICIENT]]
        matrix[entries[k, _CONDITION], entries[k, _FEATURE]] += addend
    for i in range(rows):
        left = zeros(width)
        for a in range(width):
            weight = matrix[i, a]
            if weight != 0.0:
                for b in range(width):
                    left[b] += weight * cov[a, b]
        for j in range(i + 1):
            total = 0.0
            for b in range(width):
                total += left[b] * matrix[j, b]
            product[i, j] = total
    return matrix, product
