"""A few numbers that tell two samples apart, whatever the order of their rows or their pieces."""

from dataclasses import dataclass

import numpy as np

from ccrm.data.sample import Rows, Sample

from .clusters import ClusterTotals

_SLICE = 1 << 15  # rows, so that they stay in the cache


@dataclass(frozen=True)
class _Totals:
    powers: np.ndarray  # the weight, and the sums of the mixture's square and cube
    clusters: ClusterTotals | None

    def __add__(self, other: "_Totals") -> "_Totals":
        if self.clusters is None or other.clusters is None:
            return _Totals(self.powers + other.powers, None)
        return _Totals(self.powers + other.powers, self.clusters + other.clusters)


def fingerprint(sample: Sample, means: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Two moments of an arbitrary mixture of the standardised columns, and its clustered variance.

    A column whose size is infinite is left out.
    """
    totals = sample.total(_over_piece, means, np.sqrt(np.arange(2.0, 2 + len(sizes))) / sizes)
    weight, *moments = totals.powers
    clustered = 0.0
    if totals.clusters is not None:
        clustered = totals.clusters.variance(lambda own, sign: sign * (own.dense**2).sum())
    return np.array([*moments, clustered / weight]) / weight


def _over_piece(rows: Rows, means: np.ndarray, factors: np.ndarray) -> _Totals:
    powers = np.zeros(3)
    mixtures = [np.zeros(0)]
    for start in range(0, len(rows), _SLICE):
        span = slice(start, start + _SLICE)
        mixture = np.zeros(len(rows.columns[0][span]))
        for column, mean, factor in zip(rows.columns, means, factors, strict=False):
            mixture += (column[span] - mean) * factor
        weights = np.ones(len(mixture)) if rows.weights is None else rows.weights[span]
        weighted = weights * mixture
        squares = weighted * mixture
        powers += weights.sum(), squares.sum(), np.einsum("i,i->", squares, mixture)
        if rows.clusters is not None:
            mixtures.append(weighted)
    if rows.clusters is None:
        return _Totals(powers, None)
    by_cluster = np.bincount(rows.clusters, np.concatenate(mixtures), len(rows.cluster_labels))
    return _Totals(powers, ClusterTotals(rows.cluster_labels, by_cluster[:, None]))
