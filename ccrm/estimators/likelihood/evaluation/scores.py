"""The scores of single rows or units, and their sums of products."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ccrm.sums.clusters import indicator

from .bordered import Bordered

_ONE_THREAD = 1 << 17  # multiplications, up to which BLAS starts no threads
_FEWEST_COLUMNS = 64  # in a batch that is worth its overhead


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T, in batches so small that BLAS starts no threads to compete with ours."""
    width = _ONE_THREAD // len(left) ** 2
    end = left.shape[1] // width * width if width >= _FEWEST_COLUMNS else 0
    products = left[:, end:].dot(right[:, end:].T)
    if end:
        a, b = (
            side[:, :end].reshape(len(side), -1, width).swapaxes(0, 1) for side in (left, right)
        )
        products += (a @ b.swapaxes(1, 2)).sum(axis=0)
    return products


@dataclass(frozen=True)
class Scores:
    dense: np.ndarray  # (parameters, rows or units)
    dummies: Any = None  # (rows or units, dummies), sparse

    def __add__(self, other: "Scores") -> "Scores":
        if self.dummies is None:
            return Scores(self.dense + other.dense)
        return Scores(self.dense + other.dense, self.dummies + other.dummies)

    def times(self, factors: np.ndarray) -> "Scores":
        """With a factor for each row or unit."""
        if self.dummies is None:
            return Scores(self.dense * factors)
        return Scores(self.dense * factors, self.dummies.multiply(factors[:, None]).tocsr())

    def by_group(self, codes: np.ndarray, groups: int, weights: np.ndarray | None) -> "Scores":
        """Their weighted totals within groups."""
        weighted = self.dense if weights is None else self.dense * weights
        dense = np.array([np.bincount(codes, score, groups) for score in weighted])
        if self.dummies is None:
            return Scores(dense)
        return Scores(dense, indicator(codes, groups, weights) @ self.dummies)

    def outer(self, weights: np.ndarray | None = None) -> Bordered:
        """The weighted sum of s s'."""
        left = self if weights is None else self.times(weights)
        dense = _products(left.dense, self.dense)
        if self.dummies is None:
            return Bordered(dense)
        return Bordered(dense, self.dummies.T @ left.dense.T, left.dummies.T @ self.dummies)
