"""Fixed effects by least squares: the projection on their dummies, and rows that are net of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ccrm.data.sample import Grouping, Rows

# Several sets of dummies are collinear. This share of the diagonal picks one of the solutions.
RIDGE = 1e-10


class Projection:
    """Weighted least squares on a dummy for every level of some groupings, each with weight."""

    def __init__(self, groupings: Sequence[Grouping], weights: np.ndarray | None) -> None:
        edges = list(accumulate((len(labels) for _, labels in groupings), initial=0))
        self.spans = [slice(*ends) for ends in pairwise(edges)]  # of each grouping's levels
        self.n_levels = edges[-1]
        self.dummies = self._dummies(groupings)
        self._weights = np.ones(len(groupings[0].codes)) if weights is None else weights
        self.sizes = self.dummies.T @ self._weights  # the weight of each level
        self._factors = None
        if len(groupings) > 1:
            from scipy.sparse import diags_array

            gram = self.dummies.T.multiply(self._weights) @ self.dummies
            self._factors = sparse_factors(gram + diags_array(RIDGE * self.sizes))
            self._gram = gram

    def _dummies(self, groupings: Sequence[Grouping]) -> Any:
        from scipy.sparse import csr_array

        pairs = zip(groupings, self.spans, strict=True)
        levels = np.column_stack([grouping.codes + span.start for grouping, span in pairs])
        starts = np.arange(0, levels.size + 1, len(groupings))
        return csr_array(
            (np.ones(levels.size), levels.ravel(), starts), (len(levels), self.n_levels)
        )

    def dummies_of(self, rows: Rows) -> Any:
        """(rows, levels), sparse, for some of its rows."""
        return self._dummies(rows.absorbed)

    def solve(self, totals: np.ndarray) -> np.ndarray:
        """(levels, columns): the coefficients of columns with these weighted totals by level."""
        if self._factors is None:
            return totals / self.sizes[:, None]
        coefficients = self._factors.solve(totals)
        return coefficients + self._factors.solve(totals - self._gram @ coefficients)

    def coefficients(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """(levels, columns): those of the dummies, in a regression of each column on them."""
        return self.solve(np.column_stack([self.dummies.T @ (c * self._weights) for c in columns]))


def sparse_factors(matrix: Any) -> Any:
    """SuperLU's, of a symmetric matrix, with no pivots off the diagonal."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


@dataclass(frozen=True)
class NetRows(Rows):
    """Rows whose outcome has lost the least-squares `effects` of their groups.

    A regression of it on the regressors, which stay as they were, gives the coefficients and the
    residuals of one with the dummies. The effects have a weighted mean of zero over the rows.
    """

    projection: Projection = field(kw_only=True)
    effects: np.ndarray = field(kw_only=True)  # by level
    outcome: np.ndarray = field(kw_only=True)  # as it was, in all rows
