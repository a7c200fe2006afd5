"""Rounding and top-coding of the outcome, which a narrow normal could exploit."""

from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows

_LEAST_HEAP = 0.01  # of the rows
_FEWEST_IN_HEAP = 5
_FLOOR_IN_GRID_STEPS = (
    0.6  # normals this wide add up to a flat density: the grid gains them nothing
)
_FLOOR_UNDER_HEAP = 0.25  # in standard deviations of the residual


class Ties(NamedTuple):
    grid: float  # the usual gap between values of a rounded outcome; zero if it is not rounded
    heap: float  # the share of rows piled on its lowest or highest value; zero if it is small

    def floor(self, sd: float) -> float:
        """The least scale of a normal that cannot exploit them, over the residual's `sd`."""
        return max(_FLOOR_IN_GRID_STEPS * self.grid / sd, _FLOOR_UNDER_HEAP if self.heap else 0.0)


def find_ties(rows: Rows) -> Ties:
    counted = slice(None) if rows.weights is None else rows.weights > 0
    if rows.frequencies is None:
        values, counts = np.unique(rows.columns[0][counted], return_counts=True)
    else:
        values, codes = np.unique(rows.columns[0][counted], return_inverse=True)
        counts = np.bincount(codes, rows.frequencies[counted])
    return Ties(_grid(values, counts), _heap(counts))


def _grid(values: np.ndarray, counts: np.ndarray) -> float:
    """If most rows share their value with another, the median gap between neighbouring values.

    Gaps are weighted by how often their values occur, so that sparse tails do not widen it.
    """
    if len(values) < 2 or counts[counts > 1].sum() <= counts.sum() / 2:
        return 0.0
    gaps = np.diff(values)
    order = np.argsort(gaps)
    mass = np.minimum(counts[1:], counts[:-1])[order].cumsum()
    return float(gaps[order][np.searchsorted(mass, mass[-1] / 2)])


def _heap(counts: np.ndarray) -> float:
    """An extreme value is a heap if it has twice the rows of its neighbour, or has no other."""
    heaps = [0]
    if len(counts) == 2:
        heaps.append(counts.max())
    elif len(counts) > 2:
        for extreme, neighbour in (counts[:2], counts[:-3:-1]):
            if extreme > max(_FEWEST_IN_HEAP, 2 * neighbour):
                heaps.append(extreme)
    share = float(max(heaps) / counts.sum())
    return share if share > _LEAST_HEAP else 0.0
