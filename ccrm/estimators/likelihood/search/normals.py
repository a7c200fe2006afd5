"""Splitting and merging the normals in the density of u."""

import math
from typing import NamedTuple

import numpy as np

from ccrm.estimators.likelihood.evaluation.objective import Point
from ccrm.estimators.likelihood.model.components import VarianceClasses


class _Half(NamedTuple):
    """One of the two normals that take the place of a standard normal."""

    share: float
    mean: float
    scale: float


# Variance classes keep their mean of zero. One parts into two alike, or sheds a rare wide one.
_NEAR_CLASSES = _Half(0.55, 0.0, 0.75), _Half(0.45, 0.0, 1.25)
_FAR_CLASSES = _Half(0.9, 0.0, 0.85), _Half(0.1, 0.0, 1.9)


class _Shape(NamedTuple):
    """For each normal, the rows that belong to it by their posterior weights."""

    rows: np.ndarray
    skewness: np.ndarray
    excess_kurtosis: np.ndarray


def _shape(point: Point) -> _Shape:
    """A normal's second derivatives are Hermite polynomials in t, whose means are these moments."""
    count, _, _, in_scale, in_mean_and_scale, twice_in_scale = point.normal_sums.T
    count = count.clip(1e-9)  # a normal may have lost all its rows
    third = in_mean_and_scale * np.exp(point.theta[point.model.log_scales])
    return _Shape(count, third / count, (twice_in_scale - 2 * in_scale) / count)


def misfit(point: Point) -> np.ndarray:
    """The Jarque-Bera statistic of each normal's rows."""
    count, skewness, excess_kurtosis = _shape(point)
    if point.model.has(VarianceClasses):
        degrees = point.model.block(VarianceClasses).degrees
        return count * excess_kurtosis**2 / (8 * degrees * (degrees + 2))
    return count * (skewness**2 / 6 + excess_kurtosis**2 / 24)


def _normals(point: Point) -> np.ndarray:
    """(normals, 3): each one's log weight, mean and log scale."""
    return point.theta[point.model.normals].reshape(-1, 3)


def _with_normals(point: Point, normals: list) -> np.ndarray:
    """The point's theta with these rows in place of its `_normals`."""
    place = point.model.normals
    return np.concatenate([point.theta[: place.start], *normals, point.theta[place.stop :]])


def _halves(skewness: float, peaked: bool) -> tuple[_Half, _Half]:
    """A narrow and a wide one if the rows are peaked, else two side by side. Together they keep
    about the mean and the variance, and lean towards the skew. The numbers were tuned by trial.
    """
    lean = math.copysign(min(1.0, abs(skewness)), skewness)
    if peaked:
        return _Half(0.7, -0.2 * lean, 0.75), _Half(0.3, 0.47 * lean, 1.35)
    return (
        _Half(0.5 + 0.1 * lean, -0.65 + 0.13 * lean, 0.7),
        _Half(0.5 - 0.1 * lean, 0.65 + 0.13 * lean, 0.7),
    )


def _split(point: Point, k: int, halves: tuple[_Half, _Half]) -> np.ndarray:
    normals = list(_normals(point))
    log_weight, mean, log_scale = normals.pop(k).tolist()
    for half in halves:
        shifted = mean + half.mean * math.exp(log_scale)
        normals.append(
            [log_weight + math.log(half.share), shifted, log_scale + math.log(half.scale)]
        )
    return _with_normals(point, normals)


def splits(point: Point) -> list[np.ndarray]:
    """Two starts with one more normal, from splitting each of the two whose rows look least normal.

    A lone normal is split in both ways.
    """
    _, skewness, excess_kurtosis = _shape(point)
    worst = np.argsort(-misfit(point), kind="stable")[:2]
    if point.model.has(VarianceClasses):
        return [_split(point, worst[0], _NEAR_CLASSES), _split(point, worst[-1], _FAR_CLASSES)]
    if point.model.n_normals == 1:
        return [_split(point, 0, _halves(skewness[0], peaked)) for peaked in (True, False)]
    return [_split(point, k, _halves(skewness[k], excess_kurtosis[k] > 0)) for k in worst]


def merged(point: Point) -> np.ndarray:
    """A start with one normal fewer. It merges the pair that loses least (Runnalls, 2007)."""
    normals = _normals(point)
    log_weights, means, log_scales = normals.T
    weights = np.exp(log_weights)

    def for_each_pair(values: np.ndarray) -> np.ndarray:
        return (weights * values)[:, None] + weights * values

    weight = for_each_pair(np.ones(len(weights)))
    mean = for_each_pair(means) / weight
    variance = for_each_pair(np.exp(2 * log_scales) + means**2) / weight - mean**2
    log_scale = np.log(variance.clip(1e-12)) / 2
    loss = weight * log_scale - for_each_pair(log_scales)
    np.fill_diagonal(loss, np.inf)
    pair = np.unravel_index(loss.argmin(), loss.shape)
    both = [math.log(weight[pair]), mean[pair], log_scale[pair]]
    return _with_normals(point, [*np.delete(normals, pair, axis=0), both])
