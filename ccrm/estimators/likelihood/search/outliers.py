"""Wild outliers, such as a code for a missing value, which would set the scale of the search.

Its working units, its penalty and its floor all follow the variance of the residual. So where a
few rows make up most of that, the search runs without them. They then get a normal of their own,
and the last climb is on all rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccrm.data.sample import Layout, Rows, Sample
from ccrm.estimators.likelihood.model.common_blocks import Intercept
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.sums.pieces import total

from .stages import Ascent, last_climb

_BULK = 0.9  # of the rows
_NORMAL_REACH = 1.645  # standard deviations, within which a normal has that share
_WIDER_THAN_THE_BULK = 3.0  # in standard deviations. Student's t with 3 degrees has 1.2
_WILD = 2.5  # standard deviations of the residual, as the outliers inflate it


def _residuals(rows: Rows, frame: Frame) -> np.ndarray:
    """In working units."""
    intercept, *slopes = frame.least_squares.coefficients
    if frame.level_shares is not None:
        rows = replace(rows, columns=frame.columns(rows)[: len(rows.columns)], dummies=None)
    return (rows.combine(np.r_[1.0, np.negative(slopes)]) - intercept) / frame.sd


def has_wild_rows(some: Rows, frame: Frame) -> bool:
    """Whether the residual's spread is far wider than that of the bulk of `some` rows."""
    if frame.layout.by_unit:  # these rows are units, which have no residual
        return False
    residuals = _residuals(some, frame)
    is_near = np.abs(residuals) < _NORMAL_REACH / _WIDER_THAN_THE_BULK
    return bool(np.average(is_near, weights=some.weights) > _BULK)


def _is_wild(rows: Rows, frames: tuple[Frame, ...]) -> np.ndarray:
    return np.any([np.abs(_residuals(rows, frame)) > _WILD for frame in frames], axis=0)


def _tamed(rows: Rows, frames: tuple[Frame, ...]) -> Rows:
    if not len(rows):
        return rows
    weights = 1.0 if rows.weights is None else rows.weights
    return replace(rows, weights=np.where(_is_wild(rows, frames), 0.0, weights))


def _on_tamed(rows: Rows, frames: tuple[Frame, ...], function: Callable, arguments: tuple) -> Any:
    return function(_tamed(rows, frames), *arguments)


@dataclass(frozen=True)
class _TamedPieces:
    sample: Sample
    frames: tuple[Frame, ...]

    @property
    def layout(self) -> Layout:
        return self.sample.layout

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.sample.total(_on_tamed, self.frames, function, arguments)


def tamed(sample: Sample, frames: tuple[Frame, ...]) -> Sample:
    """The sample, with no weight on the rows that are wild in any of these frames."""
    return _tamed(sample, frames) if isinstance(sample, Rows) else _TamedPieces(sample, frames)


def _wild_sums(rows: Rows, frames: tuple[Frame, ...], tame: Frame) -> np.ndarray:
    """The wild rows' weight, and the sums of their residuals and of its square."""
    weights = np.where(_is_wild(rows, frames), 1.0 if rows.weights is None else rows.weights, 0.0)
    residuals = _residuals(rows, tame)
    return np.array([weights.sum(), weights @ residuals, weights @ residuals**2])


def with_wild_rows(ascent: Ascent, sample: Sample, frames: tuple[Frame, ...]) -> Ascent:
    """From the ascent on the `tamed` sample to that on all of it, in the same working units.

    The first of the `frames` is that of the whole sample.
    """
    tame, whole, best = ascent.likelihood.frame, frames[0], ascent.best
    counts = {name: getattr(whole.least_squares, name) for name in ("n", "weight_factor")}
    frame = replace(
        tame,
        spread=whole.spread,
        least_squares=tame.least_squares._replace(**counts),
        n_units=whole.n_units,
        censored=whole.censored,
    )
    weight, first, second = total(sample, _wild_sums, frames, tame)
    mean = first / weight
    variance = max(second / weight - mean**2, ascent.likelihood.typical_scale**2)
    log_total = np.logaddexp.reduce(best.theta[best.model.log_weights])
    normal = [log_total + math.log(weight / tame.spread.weight), mean, math.log(variance) / 2]

    model = best.model.with_normals(best.model.n_normals + 1)
    theta = np.insert(best.theta, [best.model.normals.stop] * len(normal), normal)
    if model.is_centred and (model.grid.intercept or Intercept(free=True) in model.places):
        intercepts = (
            model.grid.places.intercepts if model.grid.intercept else model.place(Intercept)
        )
        theta[intercepts] += model.mean_of_u(theta)
    normals = ascent.likelihood.normals and model.n_normals
    likelihood = replace(ascent.likelihood, sample=sample, frame=frame, normals=normals)
    point, converged = last_climb(likelihood, likelihood.at(model, theta))
    return Ascent(likelihood, likelihood, None, point.sorted(), converged, [], [], ascent.ties)
