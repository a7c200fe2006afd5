"""How far apart a fit's types are, and how far apart types must be for the data to show them."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import roots_hermitenorm

from ccrm.data.sample import Rows, Sample
from ccrm.records import Record
from ccrm.results.cells import cells_of, common_part
from ccrm.results.laws import mixture_of
from ccrm.results.prediction import cell_posteriors
from ccrm.sums.pieces import total

# Types coexist in a row if two each have this probability, and lie this many s.d. of u apart.
_BOTH_LIKELY = 0.05
_APART = 0.5
_POWER = 0.84  # the normal quantile of 80%
_HALF_GAPS = np.geomspace(1e-2, 1e2, 81)  # in standard deviations of u
_NODES = 60


class Separation(NamedTuple):
    """Shares of the rows."""

    coexisting: float  # those that could well be of either of two distinct types
    classified: float  # those that the posterior is expected to put in their own type


def separation_of(record: Record, sample: Sample) -> Separation:
    weight, *sums = total(sample, _separation_sums, record)
    return Separation(*(float(value / weight) for value in sums))


def _separation_sums(rows: Rows, record: Record) -> np.ndarray:
    if rows.absorbed:  # without the levels that the fit left out
        rows = rows.take(np.flatnonzero(np.isfinite(common_part(record, rows))))
    cells = cells_of(record, rows)
    likely = np.broadcast_to(cells.priors >= _BOTH_LIKELY, cells.means.shape)
    highest = np.where(likely, cells.means, -np.inf).max(axis=0)
    lowest = np.where(likely, cells.means, np.inf).min(axis=0)
    has_error = record.layout.family is None  # otherwise the unit is that of the family's index
    unit = mixture_of(record, "a density").sd if has_error else record.residual_sd
    coexist = highest - lowest > _APART * unit
    surest = cell_posteriors(record, rows, rows.frequencies).max(axis=0)
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    return np.array([weights.sum(), weights @ coexist, weights @ surest])


@cache
def _divergences() -> np.ndarray:
    """For each half gap h, that of an equal mixture of N(h, 1) and N(-h, 1) from N(0, 1 + h^2)."""
    nodes, weights = roots_hermitenorm(_NODES)
    h = _HALF_GAPS[:, None]
    y = h + nodes
    of_types = np.logaddexp(-((y - h) ** 2) / 2, -((y + h) ** 2) / 2) - math.log(2)
    of_normal = -(y**2 / (1 + h**2) + np.log1p(h**2)) / 2
    return ((of_types - of_normal) @ weights / weights.sum()).clip(0)


def _distances(rows: Rows, j: int) -> tuple[np.ndarray, np.ndarray]:
    """How far each draw is from where the lines cross, in regressor j; and its weight."""
    x = rows.columns[1 + j]
    counts = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
    if rows.units is None:
        centre = np.average(x, weights=counts) if rows.layout.intercept else 0.0
        return np.abs(x - centre), counts
    sizes = np.bincount(rows.units, counts)
    gaps = x - np.average(x, weights=counts) if rows.layout.intercept else x
    if rows.layout.within:
        gaps = x - (np.bincount(rows.units, counts * x) / sizes.clip(1))[rows.units]
    return np.sqrt(np.bincount(rows.units, counts * gaps**2)), sizes.clip(0, 1)


def detectable_gap(one_slope: Record, rows: Rows, j: int, margin: float) -> float | None:
    """The gap in slope j at which two equally common types would win by this margin four times in
    five; None if no gap would do. The `rows` are some or all of the fit's.

    It is for normal errors and lines that cross at the mean of x, where types are hardest to see.
    They then differ from a normal slope only in their two humps, which must come and go with x.
    """
    mixture = mixture_of(one_slope, "a density")
    distances, weights = _distances(rows, j)
    counts = len(rows) if rows.frequencies is None else rows.frequencies.sum()
    draws = weights.sum() * one_slope.nobs / counts
    if rows.units is None:
        draws /= mixture.design_effect
    needed = (math.sqrt(margin + math.log(one_slope.nobs)) + _POWER) ** 2
    # The types' own variance is part of the residual's, which bounds their gap.
    widest = 2 * mixture.sd / math.sqrt(weights @ distances**2 / counts)

    def excess(gap: float) -> float:
        sd_of_u = mixture.sd * math.sqrt(1 - (gap / widest) ** 2)
        roots = np.sqrt(np.interp(gap * distances / (2 * sd_of_u), _HALF_GAPS, _divergences(), 0))
        if rows.units is None:  # humps that are the same in all rows could be those of u
            roots = roots - np.average(roots, weights=weights)
        return 2 * draws * np.average(roots**2, weights=weights) - needed

    gaps = widest * np.linspace(0.0, 0.99, 12)
    enough = next((gap for gap in gaps if excess(gap) > 0), None)
    return None if enough is None else brentq(excess, 0.0, enough, rtol=1e-3)
