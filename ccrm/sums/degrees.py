"""The degrees of freedom that many dummies or absorbed levels take from the residuals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ccrm.data.sample import Rows, Sample

from .clusters import ClusterTotals, indicator
from .effects import NetRows

# Up to either of these, robust errors stay as White (1980) has them.
_FEW_COEFFICIENTS = 10
_SMALL_SHARE_OF_ROWS = 0.01
_CANCELLED = 1e-12  # of a score's usual variance: what rounding leaves of totals that are zero


def variance_factor(sample: Sample, n: int, coefficients: np.ndarray, sd: float) -> float:
    """n / (n - k), if the k coefficients that are fitted to the n observations are many; else 1.

    Dummies whose levels lie within clusters do not count, since a cluster's total loses nothing by
    them. That is also the rule of reghdfe and fixest. The `coefficients` and the residual's `sd`
    are those of least squares.
    """
    layout = sample.layout
    if layout.within:  # units are clusters, and lose their means within those
        return 1.0
    free_levels = sample.projection.free_levels() if isinstance(sample, NetRows) else []
    fitted = len(layout.names) - 1 + layout.intercept
    if layout.clustered and _are_many(fitted + sum(free_levels), n):
        is_nested = sample.total(_score_totals, coefficients).cancel(sd)
        of_regressors, of_levels = np.split(is_nested, [len(layout.names) - 1])
        fitted -= int(of_regressors.sum())
        if isinstance(sample, NetRows):
            others = [int((~of_levels[span]).sum()) for span in sample.projection.spans]
            free_levels = list(map(min, free_levels, others))
    fitted += sum(free_levels)
    return n / max(n - fitted, 1) if _are_many(fitted, n) else 1.0


def _are_many(coefficients: int, n: int) -> bool:
    return coefficients > max(_FEW_COEFFICIENTS, _SMALL_SHARE_OF_ROWS * n)


@dataclass(frozen=True)
class _ScoreTotals:
    """For the regressors, and then any absorbed levels."""

    by_cluster: ClusterTotals  # of each column times the residual
    squares: np.ndarray  # the sums of the weighted columns' squares

    def __add__(self, other: _ScoreTotals) -> _ScoreTotals:
        return _ScoreTotals(self.by_cluster + other.by_cluster, self.squares + other.squares)

    def cancel(self, sd: float) -> np.ndarray:
        """Marks those that are zero in every cluster of some way, whatever contrasts code them."""
        variances = [way.dummies.power(2).sum(axis=0) for way in self.by_cluster.ways()]
        return np.min(variances, axis=0) < _CANCELLED * sd**2 * self.squares


def _score_totals(rows: Rows, coefficients: np.ndarray) -> _ScoreTotals:
    from scipy.sparse import csr_array, diags_array, hstack

    assert rows.clusters is not None
    parts = [csr_array(np.array(rows.columns)[1:].T)]
    if rows.dummies is not None:
        parts.append(rows.dummies)
    if isinstance(rows, NetRows):
        parts.append(rows.projection.dummies)
    weighted = hstack(parts, format="csr")
    if rows.weights is not None:
        weighted = diags_array(rows.weights) @ weighted
    residuals = rows.combine(np.r_[1.0, -coefficients[1:]]) - coefficients[0]
    n_clusters = len(rows.cluster_labels)
    totals = indicator(rows.clusters, n_clusters, residuals) @ weighted
    by_cluster = ClusterTotals(rows.cluster_labels, np.zeros((n_clusters, 0)), totals)
    return _ScoreTotals(by_cluster, weighted.power(2).sum(axis=0))
