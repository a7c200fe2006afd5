"""From moments to distributions: the Hankel pencil for one slope, B pi = lambda for several."""

from collections.abc import Iterable, Mapping, Sequence
from math import comb
from typing import Any

import numpy as np
from scipy.linalg.lapack import dsyev

from ccrm.errors import IdentificationError, SpecificationError
from ccrm.gmm.weighting import whiten


def quadrature(moments: Iterable[float], K: int) -> tuple[np.ndarray, np.ndarray]:
    """The distribution on at most K points with E(beta), E(beta^2), .. equal to `moments`.

    It has fewer points where the Hankel matrix H stops being positive definite. The support is
    the spectrum of (H shifted, H); the eigenvectors solve the Vandermonde system (Golub-Welsch).
    """
    values = [1.0, *moments]
    hankel = np.array([values[i : i + K + 1] for i in range(K)])
    whitener, kept = whiten(hankel[:, :K], 1e-13)
    if len(kept) < K:
        whitener = whitener[kept == np.arange(len(kept))]
    # LAPACK is called directly because numpy's checks cost several times the work.
    support, vectors, _ = dsyev(whitener.dot(hankel[:, 1:]).dot(whitener.T))
    return support, vectors[0] ** 2


def shift_moments(moments: Any, shift: Any) -> list[Any]:
    """E(v + shift)^r for r = 1, 2, .. from E v^r."""
    values = [1.0, *moments]
    return [
        sum(comb(r, q) * values[q] * shift ** (r - q) for q in range(r + 1))
        for r in range(1, len(values))
    ]


def normal_moments(mean: Any, variance: Any, highest: int) -> list[Any]:
    """E(v^r) for r = 0..highest."""
    moments = [1.0, mean]
    for r in range(2, highest + 1):
        moments.append(mean * moments[-1] + (r - 1) * variance * moments[-2])
    return moments


def invert_moments(moments: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The support and probabilities of the K-point distribution with E(beta) .. E(beta^(2K-1))."""
    values = np.asarray(moments, float)
    if values.ndim != 1 or len(values) % 2 == 0 or not np.isfinite(values).all():
        raise SpecificationError(
            "Give 2K - 1 finite moments, starting from the mean: three for two points."
        )
    K = (len(values) + 1) // 2
    support, probabilities = quadrature(shift_moments(values, -values[0]), K)
    if len(support) < K:
        raise IdentificationError(
            f"No distribution on {K} distinct points has these moments: their Hankel matrix is "
            f"not positive definite. The first {2 * len(support) - 1} fit {len(support)} point(s)."
        )
    return support + values[0], probabilities


def solve_table(
    support: Sequence[np.ndarray], moments: Mapping[tuple[int, ...], float]
) -> np.ndarray:
    """The table with E(prod beta_j^q_j) = moments[q] for all 0 != q with q_j < K_j.

    B is a Kronecker product of Vandermonde matrices, so it is solved one axis at a time.
    """
    shape = tuple(map(len, support))
    table = np.array([moments[q] if any(q) else 1.0 for q in np.ndindex(shape)]).reshape(shape)
    for points in support:
        inverse = np.linalg.inv(np.vander(points, increasing=True))
        table = np.tensordot(table, inverse, axes=(0, 0))
    return table


def joint_probabilities(
    support: Sequence[Sequence[float]],
    marginals: Sequence[Sequence[float]],
    cross_moments: float | Mapping[tuple[int, ...], float],
) -> np.ndarray:
    """Solve the paper's B pi = lambda for the joint table, of shape (K_1, .., K_p).

    For two slopes with two points each, `cross_moments` is E(beta_1 beta_2). In general it maps
    q to E(prod beta_j^q_j), for each q with all q_j < K_j and at least two q_j > 0. A negative
    cell means that no distribution on this grid has these moments.
    """
    points = [np.asarray(values, float) for values in support]
    shares = [np.asarray(values, float) for values in marginals]
    if not points or [b.shape for b in points] != [s.shape for s in shares] or points[0].ndim != 1:
        raise SpecificationError("Give one list of points and one of probabilities for each slope.")
    if not all(abs(s.sum() - 1) < 1e-6 for s in shares):
        raise SpecificationError("Each slope's marginal probabilities must add up to one.")
    if not all((np.diff(b) > 0).all() for b in points):
        raise IdentificationError("B is invertible only if each support is strictly ascending.")
    known: dict = (
        dict(cross_moments) if isinstance(cross_moments, Mapping) else {(1, 1): cross_moments}
    )
    for q in np.ndindex(*map(len, points)):
        active = np.flatnonzero(q)
        if len(active) == 1:
            known[q] = shares[active[0]] @ points[active[0]] ** max(q)
        elif len(active) and q not in known:
            raise SpecificationError(f"cross_moments lacks the moment with powers {q}. Add it.")
    return solve_table(points, known)
