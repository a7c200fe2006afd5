"""Tracing a profile, for any criterion that can be optimised with one more equation imposed.

Whatever is not rejected lies near some local optimum, or *peak*, that is not rejected either. So
the peaks are sought once, a *branch* is followed outwards from each, and the profile is the lowest
of the branches.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ccrm.profiles import ANGLE, LINEAR, LOG, LOGIT, SMALLEST_ALPHA, Profile, critical_value

from .targets import Target

HIGHEST = critical_value(SMALLEST_ALPHA)
_CEILING = 4 * HIGHEST  # stands for any larger statistic
# The statistics that steps aim at. The second gives the end of a 95% interval.
_AIMS = (1.2, 3.9, 7.5, 1.15 * HIGHEST)
_LEAST_RISE = 0.3  # in the statistic's root: an aim that is nearer is passed over
_MOST_RISE = 1.7  # in the same: a step that rises more is taken again, shorter
_MOST_GROWTH = 2.0  # of a step over the one before
_LONGEST_STEP = 4.0  # in usual steps
_SHORTEST_STEP = 0.05  # of the first
_MOST_STEPS = 30
_AT_THE_END = 1e-6  # of the room that a target has
_FURTHEST = {LOGIT: 9.0, LOG: 4.0, ANGLE: math.pi}  # from zero for a share, and else from the peak
_FURTHEST_STEPS = 32  # usual steps from the peak, for a coefficient
_SUBDIVISIONS = 3  # of each step, for the stored profile
_STRAIGHT = 0.04  # the error in the statistic's root below which a step is not halved
_STEADY = 0.15  # nor is one that keeps the pace of the last to within this share

Knot = tuple[float, float]  # a coordinate, and the statistic there


class Optimum(NamedTuple):
    rise: float  # twice the loss against the estimate; infinite if the equations cannot be met
    values: np.ndarray  # as `Distribution.estimates.values`
    state: Any  # what the method needs to go on from here


class Criterion(Protocol):
    """What a method provides."""

    def peaks(self) -> list[Optimum]:
        """The distinct local optima, the best first."""

    def holding(self, row: np.ndarray, target: float, start: Optimum) -> Optimum:
        """The optimum near `start` at which row @ values = target."""

    def excess_variance(self, row: np.ndarray) -> float:
        """What a rise must be divided by, to be the chi-square statistic of that equation."""


class Branch(NamedTuple):
    """Statistics, which may be negative, at ascending knots. An open end goes on level."""

    knots: np.ndarray
    statistics: np.ndarray
    is_open: tuple[bool, bool] = (False, False)

    def at(self, coordinates: np.ndarray | float) -> np.ndarray:
        """Near an optimum the statistic is a parabola, so the root of its rise is interpolated."""
        least = self.statistics.min()
        roots = np.sqrt(self.statistics - least)
        left = roots[0] if self.is_open[0] else np.inf
        right = roots[-1] if self.is_open[1] else np.inf
        return least + np.interp(coordinates, self.knots, roots, left, right) ** 2


class Tracer(NamedTuple):
    criterion: Criterion
    target: Target
    estimate: float  # its coordinate
    first_step: float
    excess_variance: float
    halvings: int = 0  # of a step, at most, for a criterion that may have sharp ridges

    def profile(self, peaks: Sequence[Optimum], known: Sequence[Branch]) -> Profile:
        """From a branch through each peak that is not rejected, and those that are `known`."""
        branches = list(known)
        for peak in peaks:
            if peak.rise / self.excess_variance < HIGHEST:
                branches.append(self._branch(peak, branches))
        branches.append(Branch(np.array([self.estimate]), np.zeros(1)))
        return lowest(branches, self.target.scale)

    def _branch(self, peak: Optimum, others: Sequence[Branch]) -> Branch:
        (down, open_below), (up, open_above) = (self._side(peak, way, others) for way in (-1, 1))
        knots, statistics = np.array([*down[:0:-1], *up]).T
        return Branch(knots, statistics, (open_below, open_above))

    def _side(self, peak: Optimum, way: int, others: Sequence[Branch]) -> tuple[list[Knot], bool]:
        """The knots and statistics from the peak outwards, and whether they never reject."""
        origin, least = self.target.coordinate(peak.values), peak.rise / self.excess_variance
        found, start, step = [(origin, least)], peak, self.first_step
        pace = 0.0  # of the root, over the last step
        for _ in range(_MOST_STEPS):
            before, statistic_before = found[-1]
            if self._is_far(before, origin, way):
                break
            room = self.target.room(origin, way) - abs(before - origin)
            if room < _AT_THE_END:
                return [*found, (before + way * _AT_THE_END, _CEILING)], False
            step = min(step, room)
            coordinate = before + way * step
            optimum = self.criterion.holding(*self.target.equation(coordinate), start)
            statistic = optimum.rise / self.excess_variance
            root, root_before = (
                math.sqrt(max(s - least, 0)) for s in (statistic, statistic_before)
            )
            if root - root_before > _MOST_RISE and step > _SHORTEST_STEP * self.first_step:
                step /= min(root - root_before, 2 * _MOST_RISE)
                continue
            end = coordinate, min(statistic, _CEILING)
            pace_before, pace = pace, (root - root_before) / step
            if not (pace > 0 and abs(pace - pace_before) < _STEADY * pace):
                found += self._between(found[-1], end, start, least, self.halvings)
            found.append(end)
            if statistic > HIGHEST or self._is_beaten(coordinate, statistic, way, others):
                return found, False
            start = optimum
            step = min(_next_step(step, root_before, root, least), _LONGEST_STEP * self.target.step)
        return found, self.target.scale != ANGLE

    def _between(
        self, near: Knot, far: Knot, start: Optimum, least: float, halvings: int
    ) -> list[Knot]:
        """Further knots, until the statistic halfway is what interpolation would give."""
        if not halvings:
            return []
        coordinate = (near[0] + far[0]) / 2
        optimum = self.criterion.holding(*self.target.equation(coordinate), start)
        middle = coordinate, min(optimum.rise / self.excess_variance, _CEILING)
        first, second, third = (math.sqrt(max(s - least, 0)) for _, s in (near, middle, far))
        if abs(second - (first + third) / 2) < _STRAIGHT:
            return [middle]
        before = self._between(near, middle, start, least, halvings - 1)
        return [*before, middle, *self._between(middle, far, optimum, least, halvings - 1)]

    def _is_far(self, coordinate: float, origin: float, way: int) -> bool:
        """Whether a profile that has not rejected by here is taken never to."""
        scale = self.target.scale
        if scale == LINEAR:
            return abs(coordinate - origin) > _FURTHEST_STEPS * self.target.step
        return way * (coordinate if scale == LOGIT else coordinate - origin) > _FURTHEST[scale]

    def _is_beaten(
        self, coordinate: float, statistic: float, way: int, others: Sequence[Branch]
    ) -> bool:
        """Whether another branch is lower here, and is level or falling further on."""
        for other in others:
            here = other.at(coordinate)
            if here < statistic and other.at(coordinate + way * 1e-3 * self.first_step) <= here:
                return True
        return False


def _next_step(step: float, root_before: float, root: float, least: float) -> float:
    """The step that would reach the next aim, if the root went on rising at its last pace."""
    aims = [math.sqrt(aim - least) for aim in _AIMS if aim > least]
    wanted = next((aim - root for aim in aims if aim - root > _LEAST_RISE), _LEAST_RISE)
    return step * wanted / max(root - root_before, wanted / _MOST_GROWTH)


def lowest(branches: Sequence[Branch], scale: str) -> Profile:
    """The profile that is the lowest of these branches, and nowhere below zero."""
    if scale == ANGLE:  # angles that are half a turn apart give the same ratio
        turns = (-math.pi, 0.0, math.pi)
        branches = [one._replace(knots=one.knots + turn) for one in branches for turn in turns]
    knots = np.unique(np.concatenate([_subdivided(branch.knots) for branch in branches]))
    if scale == ANGLE:
        knots = np.r_[-math.pi / 2, knots[np.abs(knots) < math.pi / 2], math.pi / 2]
    statistics = np.min([branch.at(knots) for branch in branches], axis=0)
    return Profile(scale, knots, statistics.clip(0, _CEILING))


def _subdivided(knots: np.ndarray) -> np.ndarray:
    positions = np.arange((len(knots) - 1) * _SUBDIVISIONS + 1) / _SUBDIVISIONS
    return np.interp(positions, np.arange(len(knots)), knots)
