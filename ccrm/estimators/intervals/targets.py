"""What a fit's profiles are of: its shares, slopes, intercepts, scales and ratios of slopes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccrm.estimators.constraints import Equations
from ccrm.profiles import ANGLE, LINEAR, LOG, LOGIT, SCALES
from ccrm.records import Record

_LEAST_SHARE = 1e-9
# A usual step in each scale. A coefficient's moves the outcome by this share of the residual's s.d.
_STEPS = {LOGIT: 0.5, LOG: 0.1, ANGLE: 0.15, LINEAR: 0.25}


class Target(NamedTuple):
    """The quantity row @ values; or with a `denominator`, that over denominator @ values.

    The values are laid out as in `Distribution.estimates`.
    """

    label: str
    scale: str
    row: np.ndarray
    step: float  # a usual one, in its scale
    slope: int | None = 0  # whose homogeneity leaves it open; None for a cell of a joint table
    side: int = 0  # -1 or 1 if it must then lie below or above the mean slope
    denominator: np.ndarray | None = None
    ends_at_one: bool = False  # as a ratio of sorted slopes does, where they meet

    def room(self, coordinate: float, way: int) -> float:
        """How far its coordinate can move from here, up (1) or down (-1)."""
        if not self.ends_at_one:
            return math.inf
        return (way * (math.pi / 4 - coordinate)) % math.pi

    def coordinate(self, values: np.ndarray) -> float:
        """Where these values put it, in its scale."""
        value = self.row @ values
        if self.denominator is not None:
            denominator = self.denominator @ values
            return math.atan2(math.copysign(1, denominator) * value, abs(denominator))
        if self.scale == LOGIT:
            value = min(max(value, _LEAST_SHARE), 1 - _LEAST_SHARE)
        return float(SCALES[self.scale].of_value(value))

    def equation(self, coordinate: float) -> tuple[np.ndarray, float]:
        """The row and the target of the linear equation that holds it there."""
        if self.denominator is not None:
            return math.cos(coordinate) * self.row - math.sin(coordinate) * self.denominator, 0.0
        return self.row, float(SCALES[self.scale].to_value(np.array(coordinate)))

    def is_imposed(self, values: np.ndarray, equations: Equations) -> bool:
        """Whether the equations, which these values meet, fix it."""
        if not len(equations.rows):
            return False
        row, _ = self.equation(self.coordinate(values))
        return not math.isnan(equations.implied(row[None]).item())

    def standard_error(self, values: np.ndarray, cov: np.ndarray) -> float:
        """That of its coordinate, by the delta method."""
        row, value = self.equation(self.coordinate(values))
        if self.denominator is not None:
            per_coordinate = math.hypot(self.row @ values, self.denominator @ values)
        else:
            per_coordinate = {LINEAR: 1.0, LOG: value, LOGIT: value * (1 - value)}[self.scale]
        return math.sqrt(abs(row @ cov @ row)) / per_coordinate if per_coordinate else math.inf


def targets_of(record: Record, means: np.ndarray) -> Iterator[Target]:
    """`means` are those of the random regressors."""
    grid = record.distribution.grid
    places, size = grid.places, len(record.distribution.estimates.values)
    for axes in grid.reported:
        slope = None if len(axes) > 1 else sum(axes)
        for name, cells in zip(grid.table_labels(axes), grid.matrix(axes), strict=True):
            row = np.append(cells, np.zeros(size - len(cells)))
            yield Target(name, LOGIT, row, _STEPS[LOGIT], slope)

    labels = iter(grid.point_labels)
    sds = record.residual_sd / record.slope_units
    for j, points in enumerate(places.support):
        unit = record.residual_sd / (sds[j] if grid.intercept else math.hypot(sds[j], means[j]))
        sides = {points.start: -1, points.stop - 1: 1} if points in grid.sorted_by else {}
        for place in range(points.start, points.stop):
            target = Target(next(labels), LINEAR, _unit_row(place, size), _STEPS[LINEAR] * unit, j)
            if grid.K[j] > 1:
                yield target._replace(side=sides.get(place, 0))
    unit = record.residual_sd * math.hypot(1, *(means / sds))
    for place in range(places.intercepts.start, places.intercepts.stop):
        yield Target(next(labels), LINEAR, _unit_row(place, size), _STEPS[LINEAR] * unit)
    for place, name in enumerate(record.type_sd_labels, record.places.type_sds.start):
        yield Target(name, LOG, _unit_row(place, size), _STEPS[LOG])
    yield from ratios_of(record)


def ratios_of(record: Record) -> Iterator[Target]:
    """For each slope that varies, its last value over its first."""
    grid, size = record.distribution.grid, len(record.distribution.estimates.values)
    for j, points in enumerate(grid.places.support):
        if grid.K[j] > 1:
            last, first = _unit_row(points.stop - 1, size), _unit_row(points.start, size)
            target = Target(grid.ratio_label(j), ANGLE, last, _STEPS[ANGLE], j, denominator=first)
            yield target._replace(ends_at_one=points in grid.sorted_by)


def _unit_row(place: int, size: int) -> np.ndarray:
    row = np.zeros(size)
    row[place] = 1.0
    return row
