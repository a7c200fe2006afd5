"""Outcomes that are not continuous: heaps at an extreme, as under top-coding; 0 or 1; counts."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows

LEAST_HEAP = 0.01  # of the rows
_FEWEST_IN_HEAP = 5
_GLIMPSED_ROWS = 4096  # of each piece: a heap that counts has some forty of them
# The median of the positive values. Larger whole numbers are more often money or hours.
_LARGEST_COUNT = 100


class Support(Enum):
    CONTINUOUS = "continuous"
    BINARY = "binary"
    COUNT = "count"


class Shape(NamedTuple):
    support: Support = Support.CONTINUOUS
    heap: float = 0.0  # as `heap_share`


def heap_share(counts: np.ndarray) -> float:
    """The share of rows in a heap, from the `counts` of the sorted values; zero if it is small.

    An extreme value is a heap if it has twice the rows of its neighbour, or has no other.
    """
    heaps = [0]
    if len(counts) == 2:
        heaps.append(counts.max())
    elif len(counts) > 2:
        for extreme, neighbour in (counts[:2], counts[:-3:-1]):
            if extreme > max(_FEWEST_IN_HEAP, 2 * neighbour):
                heaps.append(extreme)
    share = float(max(heaps) / counts.sum())
    return share if share > LEAST_HEAP else 0.0


class Glimpse(NamedTuple):
    """Evenly spaced values of the outcome, which show a heap at next to no cost."""

    values: np.ndarray
    counts: np.ndarray | None  # their frequencies

    @classmethod
    def of(cls, rows: Rows) -> "Glimpse":
        """Rows that are known to be censored are left out."""
        stride = len(rows) // _GLIMPSED_ROWS | 1  # odd, so that it crosses the periods of a panel
        chosen: slice | np.ndarray = slice(None, None, stride)
        if rows.weights is not None or rows.sides is not None:
            chosen = np.arange(0, len(rows), stride)
            if rows.weights is not None:
                chosen = chosen[rows.weights[chosen] > 0]
            if rows.sides is not None:
                chosen = chosen[rows.sides[chosen] == 0]
        counts = None if rows.frequencies is None else rows.frequencies[chosen]
        return cls(rows.columns[0][chosen].copy(), counts)

    def __add__(self, other: "Glimpse") -> "Glimpse":  # type: ignore[override]
        values = np.concatenate([self.values, other.values])
        if self.counts is None or other.counts is None:
            return Glimpse(values, None)
        return Glimpse(values, np.concatenate([self.counts, other.counts]))

    def support(self) -> Support:
        if not len(self.values):
            return Support.CONTINUOUS
        lowest, highest = self.values.min(), self.values.max()
        if lowest < highest and ((self.values == lowest) | (self.values == highest)).all():
            return Support.BINARY
        if lowest < 0 or highest == 0 or (self.values != np.rint(self.values)).any():
            return Support.CONTINUOUS
        is_positive = self.values > 0
        counts = None if self.counts is None else self.counts[is_positive]
        share = np.average(self.values[is_positive] <= _LARGEST_COUNT, weights=counts)
        return Support.COUNT if share > 0.5 else Support.CONTINUOUS

    def shape(self) -> Shape:
        values, backwards = self.values, self.values[::-1]
        if not len(values):
            return Shape()
        last = len(values) - 1
        are_single = (
            values.argmax() + backwards.argmax() == last == values.argmin() + backwards.argmin()
        )
        if are_single and self.counts is None:
            return Shape(self.support()) if values[0].is_integer() else Shape()
        counts = np.bincount(np.unique(values, return_inverse=True)[1], self.counts)
        return Shape(self.support(), heap_share(counts))
