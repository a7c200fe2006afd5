"""Rounding and top-coding of the outcome, which a narrow normal could exploit."""

from typing import NamedTuple

import numpy as np

from ccrm.data.censoring import SEEN
from ccrm.data.sample import Rows
from ccrm.sums.heaps import LEAST_HEAP, heap_share

_FLOOR_IN_GRID_STEPS = (
    0.6  # normals this wide add up to a flat density: the grid gains them nothing
)
_FLOOR_UNDER_HEAP = 0.25  # in standard deviations of the residual
_BAND_WIDTH = 0.2  # in the same units
_TAIL = 0.05  # of the rows
_FEWEST_IN_BAND = 50
_BANDS_BELOW = 4  # with which a band is compared
_TIMES_AS_DENSE = 3.0


class Ties(NamedTuple):
    grid: float  # the usual gap between values of a rounded outcome; zero if it is not rounded
    heap: float  # the share of rows piled on its lowest or highest value; zero if it is small
    band: float  # the same for a narrow band in either tail, as when top codes differ a little

    def floor(self, sd: float) -> float:
        """The least scale of a normal that cannot exploit them, over the residual's `sd`."""
        return max(_FLOOR_IN_GRID_STEPS * self.grid / sd, _FLOOR_UNDER_HEAP if self.heap else 0.0)


def find_ties(rows: Rows, sd: float) -> Ties:
    """Among the rows that are not known to be censored. `sd` is that of the residual."""
    if rows.layout.by_unit or rows.layout.family:  # no normal is fitted to an outcome there
        return Ties(0.0, 0.0, 0.0)
    if rows.sides is not None:
        rows = rows.take(np.flatnonzero(rows.sides == SEEN))
    counted = slice(None) if rows.weights is None else rows.weights > 0
    if rows.frequencies is None:
        values, counts = np.unique(rows.columns[0][counted], return_counts=True)
    else:
        values, codes = np.unique(rows.columns[0][counted], return_inverse=True)
        counts = np.bincount(codes, rows.frequencies[counted])
    if not len(values):
        return Ties(0.0, 0.0, 0.0)
    grid = _grid(values, counts)
    width = max(_BAND_WIDTH * sd, grid)
    band = max(_band(values, counts, width), _band(-values[::-1], counts[::-1], width))
    return Ties(grid, heap_share(counts), band)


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


def _band(values: np.ndarray, counts: np.ndarray, width: float) -> float:
    """The share of rows in the upper tail's fullest band, if it stands out from those below."""
    rows_below = np.append(0, counts.cumsum())
    starts = values[rows_below[:-1] >= (1 - _TAIL) * rows_below[-1]]
    if not len(starts):
        return 0.0

    def rows_from(start: np.ndarray) -> np.ndarray:
        return (
            rows_below[values.searchsorted(start + width)] - rows_below[values.searchsorted(start)]
        )

    held = rows_from(starts)
    # The band just below may hold the flank of this one.
    below = rows_from(starts[held.argmax()] - width * np.arange(2, 2 + _BANDS_BELOW))
    least = max(_FEWEST_IN_BAND, LEAST_HEAP * rows_below[-1], _TIMES_AS_DENSE * below.max())
    return float(held.max() / rows_below[-1]) if held.max() > least else 0.0
