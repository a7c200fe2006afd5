"""Rounding and top-coding of the outcome, which a narrow normal could exploit."""

from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows


class Ties(NamedTuple):
    grid: float  # the usual gap between values of a rounded outcome; zero if it is not rounded
    heap: float  # the share of rows piled on its lowest or highest value, if over 1%


def find_ties(rows: Rows) -> Ties:
    y, weights = rows.columns[0], rows.weights
    if weights is not None:
        y, weights = y[weights > 0], weights[weights > 0]
    if rows.layout.weight_type == "frequency":
        values, codes = np.unique(y, return_inverse=True)
        counts = np.bincount(codes, weights)
    else:
        values, counts = np.unique(y, return_counts=True)
    shares = counts / counts.sum()
    grid = 0.0
    if len(values) > 1 and shares[counts > 1].sum() > 0.5:
        # Weighted by how often values occur, so that sparse tails do not widen it.
        gaps = np.diff(values)
        order = np.argsort(gaps)
        mass = np.minimum(shares[1:], shares[:-1])[order].cumsum()
        grid = float(gaps[order][np.searchsorted(mass, mass[-1] / 2)])
    ends = [(0, 1), (-1, -2)] if len(values) > 2 else []
    heaps = [shares[end] for end, next_ in ends if counts[end] > max(5, 2 * counts[next_])]
    heaps += [shares.max()] * (len(values) == 2)
    return Ties(grid, max((share for share in heaps if share > 0.01), default=0.0))
