"""Fixed effects by least squares: the projection on their dummies, and rows that are net of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import TYPE_CHECKING

import numpy as np

from ccrm.data.sample import Grouping, Rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from .levels import LevelSolver


class Projection:
    """Weighted least squares on a dummy for every level of some groupings, each with weight.

    Attributes:
        spans: Where each grouping's levels stand among all `n_levels`.
        levels: (rows, groupings): each row's levels, by those positions.
        dummies: (rows, levels), sparse.
        sizes: (levels,): the weight of each.
    """

    def __init__(self, groupings: Sequence[Grouping], weights: np.ndarray | None) -> None:
        from scipy.sparse import csr_array

        edges = list(accumulate((len(labels) for _, labels in groupings), initial=0))
        self.spans = [slice(*ends) for ends in pairwise(edges)]
        self.n_levels = edges[-1]
        self.levels = np.column_stack(
            [codes + start for (codes, _), start in zip(groupings, edges, strict=False)]
        )
        starts = np.arange(0, self.levels.size + 1, len(groupings))
        self.dummies = csr_array(
            (np.ones(self.levels.size), self.levels.ravel(), starts),
            (len(self.levels), self.n_levels),
        )
        self._groupings = groupings
        self._weights = np.ones(len(self.levels)) if weights is None else weights
        self.sizes = self.dummies.T @ self._weights

    @cached_property
    def _shared(self) -> dict[tuple[int, int], csr_array]:
        """For each pair of groupings, the weight of the rows that each two levels share."""
        from scipy.sparse import csr_array

        shared = {}
        for (j, first), (k, second) in combinations(enumerate(self._groupings), 2):
            shape = len(first.labels), len(second.labels)
            places = first.codes.astype(np.int32), second.codes.astype(np.int32)
            shared[j, k] = csr_array((self._weights, places), shape)
        return shared

    @cached_property
    def _solver(self) -> LevelSolver:
        from scipy.sparse import block_array, diags_array

        from .levels import RIDGE, LevelSolver

        most = max(self.spans, key=lambda span: span.stop - span.start)
        diagonal = self.sizes * (1 + RIDGE)
        diagonal[most] = self.sizes[most]  # so that one grouping alone is solved exactly
        blocks = np.full((len(self.spans),) * 2, None)
        for j, span in enumerate(self.spans):
            blocks[j, j] = diags_array(diagonal[span], format="csr")
        for (j, k), shared in self._shared.items():
            blocks[j, k] = shared
            blocks[k, j] = shared.T.tocsr()
        return LevelSolver(block_array(blocks, format="csr"))

    def solve(self, totals: np.ndarray, tolerance: float) -> np.ndarray:
        """(levels, columns): the coefficients of columns with these weighted totals by level."""
        return self._solver.solve(totals, tolerance)

    def coefficients(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """(levels, columns): those of the dummies, in a regression of each column on them."""
        totals = np.column_stack([self.dummies.T @ (c * self._weights) for c in columns])
        return self._solver.solve(totals)

    @cached_property
    def sets(self) -> np.ndarray:
        """(levels, groupings): the connected set of each level, among those of its own grouping
        and of each other one. Two levels are connected if a chain of rows links them.
        """
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        sets = np.zeros((self.n_levels, len(self.spans)), int)
        for (j, k), shared in self._shared.items():
            first, second = shared.shape
            starts = np.r_[shared.indptr, np.full(second, shared.nnz)]
            graph = csr_array((shared.data, shared.indices + first, starts), (first + second,) * 2)
            _, found = connected_components(graph, directed=False)
            sets[self.spans[j], k] = found[:first]
            sets[self.spans[k], j] = found[first:]
        return sets

    def free_levels(self) -> list[int]:
        """For each grouping, its levels that the intercept and the earlier ones do not imply.

        Each connected set implies one. With three or more groupings, a relation among all of them
        may imply more (Correia, 2017).
        """
        return [
            span.stop - span.start - 1 - int(self.sets[span, :k].max(initial=0))
            for k, span in enumerate(self.spans)
        ]


@dataclass(frozen=True)
class NetRows(Rows):
    """Rows whose outcome has lost the least-squares `effects` of their groups.

    A regression of it on the regressors, which stay as they were, gives the coefficients and the
    residuals of one with the dummies. The effects have a weighted mean of zero over the rows.
    """

    projection: Projection = field(kw_only=True)
    effects: np.ndarray = field(kw_only=True)  # by level
    explained: np.ndarray = field(kw_only=True)  # (levels, regressors): their own effects
    outcome: np.ndarray = field(kw_only=True)  # as it was, in all rows
