"""Totals by cluster, and the variance that they give: in one way, or in two that cross."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccrm.data.sample import require_one_kind
from ccrm.errors import DataError


def indicator(codes: np.ndarray, groups: int, weights: np.ndarray | None = None) -> Any:
    """The sparse (groups, rows) matrix that adds rows up by group."""
    from scipy.sparse import csc_array

    values = np.ones(len(codes)) if weights is None else weights
    return csc_array((values, codes, np.arange(len(codes) + 1)), (groups, len(codes))).tocsr()


@dataclass(frozen=True)
class ClusterTotals:
    """One row for each cluster, with its weighted totals. Those of sparse dummies stand apart.

    With two ways, the clusters are their cells, and the `labels` are a pandas MultiIndex.
    """

    labels: Any
    dense: np.ndarray
    dummies: Any = None

    @property
    def is_two_way(self) -> bool:
        return not isinstance(self.labels, np.ndarray)

    def __add__(self, other: ClusterTotals) -> ClusterTotals:
        import pandas as pd
        from scipy import sparse

        if not (len(self.labels) and len(other.labels)):
            return self if len(self.labels) else other
        if self.is_two_way:
            for ours, theirs in zip(self.labels.levels, other.labels.levels, strict=True):
                require_one_kind("A cluster column", ours, theirs)
            labels = self.labels.append(other.labels)
            first, second = labels.codes
            codes, _ = pd.factorize(first.astype(np.int64) * len(labels.levels[1]) + second)
            labels = labels[np.unique(codes, return_index=True)[1]]
        else:
            require_one_kind("The cluster column", self.labels, other.labels)
            codes, labels = pd.factorize(np.concatenate([self.labels, other.labels]))
        dummies = None if self.dummies is None else sparse.vstack([self.dummies, other.dummies])
        both = ClusterTotals(None, np.vstack([self.dense, other.dense]), dummies)
        return both.merged(codes, labels)

    def merged(self, codes: np.ndarray, labels: Any) -> ClusterTotals:
        """The totals of larger clusters. `codes` say to which each of these belongs."""
        merge = indicator(codes, len(labels))
        dummies = None if self.dummies is None else merge @ self.dummies
        return ClusterTotals(labels, merge @ self.dense, dummies)

    def ways(self) -> list[ClusterTotals]:
        """The totals by the clusters of each way."""
        if not self.is_two_way:
            return [self]
        pairs = zip(self.labels.codes, self.labels.levels, strict=True)
        return [self.merged(codes.astype(int), np.asarray(level)) for codes, level in pairs]

    def counts(self) -> list[int]:
        """For each way, the clusters that have any weight."""
        return [int(np.count_nonzero(way.dense.any(axis=1))) for way in self.ways()]

    def variance(self, products: Callable[[ClusterTotals, float], Any]) -> Any:
        """That of their sum, from `products(totals, sign)`: the signed sum of outer products.

        For two ways it is that of each, less that of the cells (Cameron, Gelbach and Miller, 2011).
        """
        if not self.is_two_way:
            return products(self, 1.0)
        first, second = self.ways()
        return products(first, 1.0) + products(second, 1.0) + products(self, -1.0)


def require_clusters(counts: list[int], n_conditions: int) -> None:
    """`counts` are those of each way."""
    if max(counts) <= n_conditions or min(counts) < 2:
        raise DataError(
            f"Too few clusters: {min(counts)}. Weighting {n_conditions} conditions needs more "
            "clusters than conditions. Cluster at a finer level."
        )
