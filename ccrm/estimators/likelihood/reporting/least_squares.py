"""Least squares with robust errors, for a likelihood fit that has no moment fit beside it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.estimates import Estimates
from ccrm.estimators.likelihood.evaluation.last_pass import last_pass
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point
from ccrm.estimators.likelihood.model.cell_blocks import Coefficients, Shares
from ccrm.estimators.likelihood.model.common_blocks import Controls, Dummies, Intercept
from ccrm.estimators.likelihood.model.components import Normals
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.model import Model, model_of
from ccrm.grid import Grid
from ccrm.records import Record
from ccrm.sums.first_step import require_noise
from ccrm.sums.pieces import total
from ccrm.sums.statistics import CANCELLED

from .covariance import Kind, covariance
from .estimates import Maximum

# Where the residual is below this share of the outcome's size, cross products cannot measure it.
_NEARLY_EXACT = 1e-6
_EXACT = 5e-8  # and below this they cannot tell it from zero


class LeastSquares(NamedTuple):
    estimates: Estimates  # as `Record.least_squares`
    residuals_cancel: bool  # whether they add up to zero within each cluster

    @classmethod
    def of(cls, moments: Record) -> "LeastSquares":
        """That of a moment fit."""
        codes = {finding.code for finding in moments.diagnostics}
        return cls(moments.least_squares, "levels_within_clusters" in codes)


def least_squares(likelihood: Likelihood) -> LeastSquares:
    """It is the likelihood with one type and one normal, whose maximum is the frame's origin.

    Under a family, it is that family with one type.
    """
    frame, layout = likelihood.frame, likelihood.frame.layout
    if layout.limits:  # least squares takes censored values as they stand
        frame = replace(frame, layout=layout._replace(limits=()))
    if layout.family is None:
        _require_noise(likelihood.sample, frame)
    grid = Grid((1,) * layout.p, types=1, intercept=likelihood.model.grid.intercept)
    regressors = [
        b for b in likelihood.model.blocks if isinstance(b, Intercept | Controls | Dummies)
    ]
    of_cells = Shares(grid), Coefficients(grid, frame.slopes.numbers)
    model = model_of([*of_cells, *regressors, likelihood.model.component])
    plain = Likelihood(likelihood.sample, frame, model, likelihood.threads, normals=1)
    point = plain.at(model, model.origin(frame))
    meat = last_pass(plain, point).meat
    cov, _, reference = covariance(plain, point, meat, Kind.SANDWICH)
    maximum = Maximum(model.as_reported, frame, point.theta[: len(cov)], cov, reference=reference)
    reported = maximum.estimates().cov

    # The model reports its share, the slopes, any intercept, then the controls.
    slopes = list(range(1, 1 + layout.p))
    later = list(range(1 + layout.p, len(reported) - len(model.component.labels(frame))))
    order = [later[0], *slopes, *later[1:]] if layout.intercept else [*slopes, *later]
    used = slice(len(layout.names) - len(order), None)
    cov = np.zeros((len(layout.names),) * 2)
    cov[used, used] = reported[np.ix_(order, order)]
    cancel = layout.clustered and not layout.by_unit and _cancel(model, point, meat.dense)
    return LeastSquares(Estimates(frame.least_squares.coefficients, cov), cancel)


def _cancel(model: Model, point: Point, meat: np.ndarray) -> bool:
    """Whether the score of a common shift has next to no variance, against its curvature."""
    if model.has(Normals):
        shift = model.means.start
    elif model.grid.intercept:
        shift = model.grid.places.intercepts.start
    elif model.has(Intercept):
        shift = model.place(Intercept).start
    else:
        return False
    return bool(meat[shift, shift] < -CANCELLED * point.hessian.dense[shift, shift])


def _require_noise(sample: Sample, frame: Frame) -> None:
    spread = frame.spread
    size = math.sqrt(spread.products[0, 0] / spread.weight + spread.mean[0] ** 2)
    if frame.layout.absorbed or frame.layout.by_unit:
        require_noise(spread, frame.layout, 0.0 if frame.sd < _EXACT * size else frame.sd)
    elif frame.sd < _NEARLY_EXACT * size:
        squares = total(sample, _squared_residuals, frame.least_squares.coefficients)
        require_noise(spread, frame.layout, math.sqrt(squares / spread.weight))


def _squared_residuals(rows: Rows, coefficients: np.ndarray) -> float:
    residuals = rows.combine(np.r_[1.0, -coefficients[1:]]) - coefficients[0]
    return residuals @ (residuals if rows.weights is None else residuals * rows.weights)
