"""The covariance of theta at the maximum."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ccrm.estimators.likelihood.evaluation.bordered import Bordered, profiled
from ccrm.estimators.likelihood.evaluation.last_pass import LastPass
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point
from ccrm.estimators.likelihood.model.common_blocks import Controls, Dummies
from ccrm.estimators.likelihood.model.model import Model
from ccrm.estimators.likelihood.search.maxima import information_at
from ccrm.gmm.weighting import whiten
from ccrm.sums.clusters import made_positive

_REDUNDANT_SCORE = 1e-8  # of its variance, left by the scores before it
_NO_LOADING = 1e-4  # of the largest


class Kind(Enum):
    """A fit reports the last, or for least squares and the tobit the plain sandwich.

    benchmarks/likelihood_errors.py compares the four.
    """

    INFORMATION = "the inverse of the observed information"
    OUTER = "the inverse of the outer product of the scores"
    SANDWICH = "the sandwich of the two"
    ENVELOPE = "the sandwich, but no less than the first for the cells; plus the floor's bias"


class Covariance(NamedTuple):
    matrix: np.ndarray
    is_singular: bool  # whether the information leaves some parameter of the cells open


def covariance(likelihood: Likelihood, point: Point, meat: Bordered, kind: Kind) -> Covariance:
    """`meat` is the variance of the summed score.

    With the sparse dummies profiled out, the inverse information is F'F + D, where D is the inverse
    of the dummies' own. So the sandwich is F' (F meat F') F, plus terms for the dummies alone.
    Absorbed effects are left out of the result.
    """
    dummies = point.model.dummies
    meat = meat.through(point.centring())
    profile = profiled(point.hessian)
    information = information_at(likelihood, point, profile.hessian)
    factor = np.hstack([information.factor, information.factor @ profile.response.T])

    weighted = meat.dot(factor.T)
    middle = factor @ weighted
    if likelihood.frame.layout.two_way:
        middle = made_positive(middle, np.eye(len(middle)), _of_coefficients(factor, point.model))
    is_textbook = point.model.n_cells == 1 and not likelihood.penalised
    if kind is Kind.INFORMATION:
        middle = np.eye(len(middle))
    elif kind is Kind.OUTER:
        middle = np.linalg.pinv(middle)
    elif kind is Kind.ENVELOPE and not is_textbook:
        of_cells = slice(len(middle) - information.n_of_cells, None)
        ratios, axes = np.linalg.eigh(middle[of_cells, of_cells])
        middle[of_cells, of_cells] += (axes * (1 - ratios).clip(0)) @ axes.T
    shown = slice(point.model.as_reported.size)
    matrix = factor[:, shown].T @ middle @ factor[:, shown]
    if point.model.as_reported.has(Dummies):
        crossed = profile.solve(weighted[dummies]) @ factor
        matrix[dummies] += crossed
        matrix[:, dummies] += crossed.T
        matrix[dummies, dummies] += profile.solve(profile.solve(meat.corner.toarray()).T)
        if likelihood.frame.layout.two_way:  # a dummy within one cluster may get no variance
            lost = np.flatnonzero(matrix.diagonal() < 0)
            matrix[lost, lost] = np.nan

    if kind is Kind.ENVELOPE and likelihood.at_floor(point).any():
        # Normals blur a jump in the density, with a bias of about d theta / d log(floor).
        bias = np.zeros(point.model.size)
        bias[point.model.log_scales] = likelihood.at_floor(point)
        pull = point.hessian.dot(bias)
        bias += factor.T @ (factor @ pull)
        bias[dummies] += profile.solve(pull[dummies])
        matrix += np.outer(bias[shown], bias[shown])
    return Covariance(matrix, information.is_singular)


def _of_coefficients(factor: np.ndarray, model: Model) -> np.ndarray:
    """Which rows of the factor reach the slopes or the controls."""
    loadings = np.abs(factor[:, np.r_[model.coefficients, model.place(Controls)]])
    return (loadings > _NO_LOADING * loadings.max(axis=0)).any(axis=1)


def design_effect(last: LastPass) -> float:
    """The mean factor, at least one, by which weights and clusters raise a score's variance."""
    if last.independent is None:
        return 1.0
    whitener, _ = whiten(last.independent, _REDUNDANT_SCORE)
    return max(1.0, float(np.mean(((whitener @ last.meat.dense) * whitener).sum(axis=1))))
