"""A profile: for each value of one parameter, the statistic of the test that it has that value."""

import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

SMALLEST_ALPHA = 0.001  # profiles are traced until they reject at this level
USUAL_ALPHA = 0.05  # of summaries, tables and plots

Pieces = list[tuple[float, float]]  # a set of values, as intervals in ascending order


class Scale(NamedTuple):
    """The coordinate along which a profile is traced and interpolated."""

    of_value: Callable[[np.ndarray], np.ndarray]
    to_value: Callable[[np.ndarray], np.ndarray]
    ends: tuple[float, float]  # of the values


def _logit(share: np.ndarray) -> np.ndarray:
    return np.log(share) - np.log1p(-share)


def _logistic(logit: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-logit))


LINEAR, LOGIT, LOG, SQUARE, ANGLE = "linear", "logit", "log", "square", "angle"
SCALES = {
    LINEAR: Scale(np.asarray, np.asarray, (-math.inf, math.inf)),
    LOGIT: Scale(_logit, _logistic, (0.0, 1.0)),
    LOG: Scale(np.log, np.exp, (0.0, math.inf)),
    SQUARE: Scale(np.square, np.sqrt, (0.0, math.inf)),
    ANGLE: Scale(np.arctan, np.tan, (-math.inf, math.inf)),  # a ratio may pass through infinity
}


def critical_value(alpha: float) -> float:
    """That of chi-square with one degree of freedom."""
    return NormalDist().inv_cdf(alpha / 2) ** 2


class Profile(NamedTuple):
    """The statistic's root is linear between the knots, and constant beyond the outer ones."""

    scale: str  # a key of SCALES
    knots: np.ndarray  # ascending, in that scale
    statistics: np.ndarray  # each is chi-square(1) if its knot is the true value

    @property
    def values(self) -> np.ndarray:
        """The knots in the parameter's own units."""
        return SCALES[self.scale].to_value(self.knots)

    def root_at(self, value: float) -> float:
        """The root of the statistic. Beyond the knots the true one may be larger."""
        scale = SCALES[self.scale]
        with np.errstate(divide="ignore"):
            coordinate = scale.of_value(np.clip(value, *scale.ends))
        return float(np.interp(coordinate, self.knots, np.sqrt(self.statistics)))

    def confidence_set(self, alpha: float) -> Pieces:
        """The values that a test at this level does not reject."""
        scale = SCALES[self.scale]
        excess = np.sqrt(self.statistics) - math.sqrt(critical_value(alpha))
        inside = excess <= 0
        before = np.flatnonzero(inside[1:] != inside[:-1])
        share = excess[before] / (excess[before] - excess[before + 1])
        ends = scale.to_value(self.knots[before] + share * np.diff(self.knots)[before]).tolist()
        if inside[0]:
            ends.insert(0, scale.ends[0])
        if inside[-1]:
            ends.append(scale.ends[1])
        return list(zip(ends[::2], ends[1::2], strict=True))


NO_PROFILES: Mapping[str, Profile] = {}
