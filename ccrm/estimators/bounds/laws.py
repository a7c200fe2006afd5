"""Confidence sets from the laws on a fine grid whose moments are near the estimated ones.

A law's *distance* is that of its moments from the estimates, in their covariance. A value of a
share, a quantile or a moment is in its set if some law with that value lies within a chi-square's
critical value of the least distance. Each such question is one non-negative least squares.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, nnls
from scipy.special import ndtri

from ccrm.estimates import Estimates
from ccrm.estimators.moments.inversion import quadrature
from ccrm.gmm.weighting import whiten

Interval = tuple[float, float]
_POINTS = 301  # twice as many move the ends of a share by under 0.002
_REACH = 1000.0  # of the grid, in standard deviations of the slope
_FIRM = 1e4  # the weight of a restriction, in standard errors for each unit by which it is broken
_PRECISION = 1e-4  # of an end: as a share, or in standard deviations of the slope
_MOST_SWAPS = 2000  # of the active set


class Laws:
    """Those of one slope. Everything here is in the units of its `moments`, E(s), E(s^2), .."""

    def __init__(self, moments: Estimates, support: Interval, level: float) -> None:
        self.moments, self.support = moments, support
        self.critical = float(ndtri((1 + level) / 2) ** 2)
        self._whitener = whiten(moments.cov, 1e-14)[0]
        mean, square = moments.values[:2]
        self.centre = float(np.clip(mean, *support))
        self.scale = math.sqrt(max(square - mean**2, 0.0) + moments.errors[1])

    @cached_property
    def _points(self) -> np.ndarray:
        """Dense near the mean. Those of the moments' own quadratures make discrete laws exact."""
        widest = math.asinh(_REACH)
        parts = [self.centre + self.scale * np.sinh(np.linspace(-widest, widest, _POINTS))]
        for K in range(1, (len(self.moments.values) + 1) // 2 + 1):
            parts.append(quadrature(self.moments.values[: 2 * K - 1], K)[0])
        return np.unique(np.concatenate(parts).clip(*self.support))

    def _misfits(self, points: np.ndarray) -> np.ndarray:
        """(moments, points): what a law's weights multiply to give its whitened misfit."""
        powers = np.vander(points, 1 + len(self.moments.values), increasing=True)[:, 1:]
        return self._whitener @ (powers - self.moments.values).T

    @cached_property
    def _of_points(self) -> np.ndarray:
        return self._misfits(self._points)

    @cached_property
    def least_distance(self) -> float:
        return _least_distance(self._of_points)

    def _excess(self, misfits: np.ndarray, gaps: np.ndarray) -> float:
        """It is negative if a law near enough gives the `gaps` a mean of zero or more."""
        slack = np.r_[np.zeros(len(misfits)), -1.0][:, None]
        distance = _least_distance(np.vstack([misfits, _FIRM * gaps]), slack)
        return math.sqrt(max(distance - self.least_distance, 0.0)) - math.sqrt(self.critical)

    def _highest_mean(self, misfits: np.ndarray, values: np.ndarray) -> float:
        """The highest mean of the points' `values` under a law that is near enough."""
        lowest, highest = float(values.min()), float(values.max())

        def excess(stretched: float) -> float:
            return self._excess(misfits, values - math.sinh(stretched))

        if lowest == highest or excess(math.asinh(highest)) <= 0:
            return highest
        return math.sinh(_crossing(excess, math.asinh(lowest), math.asinh(highest)))

    def _range_of_mean(self, misfits: np.ndarray, values: np.ndarray) -> Interval:
        return 0.0 - self._highest_mean(misfits, -values), self._highest_mean(misfits, values)

    def _split_at(self, value: float) -> tuple[np.ndarray, np.ndarray]:
        """The misfits, and which points lie below. The value itself counts once on each side."""
        sides = [side for side in (0.0, 1.0) if self._has_room(value, side)]
        misfits = np.hstack([self._of_points, self._misfits(np.full(len(sides), value))])
        return misfits, np.r_[self._points < value, sides]

    def _has_room(self, value: float, is_below: float) -> bool:
        lowest, highest = self.support
        return lowest < value <= highest if is_below else lowest <= value <= highest

    def share_below(self, value: float) -> Interval:
        """The set for P(s < value)."""
        if math.isinf(value):
            return (float(value > 0),) * 2
        return self._range_of_mean(*self._split_at(value))

    def quantile(self, share: float) -> Interval:
        """The set for the value that has this share of the slopes below it."""

        def excess(sign: int, stretched: float) -> float:
            misfits, is_below = self._split_at(self._at(-sign * stretched))
            return self._excess(misfits, sign * (is_below - share))

        ends = []
        for sign, limit in zip((1, -1), self.support, strict=True):
            widest = math.asinh(_REACH)
            if excess(sign, widest) <= 0:
                ends.append(limit)
            else:
                found = _crossing(lambda own, sign=sign: excess(sign, own), -widest, widest)
                ends.append(float(np.clip(self._at(-sign * found), *self.support)))
        return ends[0], ends[1]

    def _at(self, stretched: float) -> float:
        return self.centre + self.scale * math.sinh(stretched)

    @cached_property
    def mean(self) -> Interval:
        lower, upper = self._range_of_mean(self._of_points, self._standard)
        return self.centre + self.scale * lower, self.centre + self.scale * upper

    @cached_property
    def sd(self) -> Interval:
        """The mean square around the centre is the variance, plus the square of the mean's gap."""
        lower, upper = self._range_of_mean(self._of_points, self._standard**2)
        gap = max(abs(end - self.centre) for end in self.mean) / self.scale
        lower -= gap**2 + _PRECISION
        return self.scale * math.sqrt(max(lower, 0.0)), self.scale * math.sqrt(upper)

    @property
    def _standard(self) -> np.ndarray:
        return (self._points - self.centre) / self.scale


def _crossing(excess: Callable[..., float], inside: float, outside: float) -> float:
    """Where the excess turns positive, rounded towards the `outside`, which is the larger."""
    if excess(inside) >= 0:
        return inside
    return min(brentq(excess, inside, outside, xtol=_PRECISION) + _PRECISION, outside)


def _least_distance(misfits: np.ndarray, free: np.ndarray | None = None) -> float:
    """The least |misfits w + free v|^2, over v >= 0 and over w >= 0 that add up to one.

    With (sum w - 1)^2 added in place of that equation, the least sum of squares is d / (1 + d).
    """
    columns = np.vstack([misfits, np.ones(misfits.shape[1])])
    if free is not None:
        columns = np.hstack([columns, np.pad(free, [(0, 1), (0, 0)])])
    columns /= np.sqrt(np.einsum("rk,rk->k", columns, columns))
    target = np.zeros(len(columns))
    target[-1] = 1.0
    left = nnls(columns, target, maxiter=_MOST_SWAPS)[1] ** 2
    return left / max(1 - left, 1e-16)
