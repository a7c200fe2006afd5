"""The covariance of theta at the maximum."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ccrm.estimators.likelihood.evaluation.bordered import Bordered, profiled
from ccrm.estimators.likelihood.evaluation.last_pass import LastPass
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point
from ccrm.estimators.likelihood.model.common_blocks import Dummies
from ccrm.estimators.likelihood.search.maxima import information_at
from ccrm.gmm.weighting import whiten
from ccrm.sums.two_way import made_positive

from .misfit import misfit_bias

_REDUNDANT_SCORE = 1e-8  # of its variance, left by the scores before it


class Kind(Enum):
    """A fit reports the last, or for least squares and the tobit the plain sandwich.

    benchmarks/likelihood_errors.py compares the four.
    """

    INFORMATION = "the inverse of the observed information"
    OUTER = "the inverse of the outer product of the scores"
    SANDWICH = "the sandwich of the two"
    ENVELOPE = "the sandwich, but no less than the first for the cells; plus any known bias"


class Covariance(NamedTuple):
    matrix: np.ndarray
    is_singular: bool  # whether the information leaves some parameter of the cells open
    # Under two-way clusters, the inverse information. The matrix is then sound only for the cells,
    # and the rest is mended against this in the user's units.
    reference: np.ndarray | None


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

    inflation = likelihood.frame.least_squares.variance_factor
    weighted = inflation * meat.dot(factor.T)
    middle = factor @ weighted
    of_cells = slice(len(middle) - information.n_of_cells, None)
    is_two_way = likelihood.frame.layout.two_way
    if is_two_way:
        ones = np.ones(information.n_of_cells)
        middle[of_cells, of_cells] = made_positive(middle[of_cells, of_cells], np.diag(ones), ones)
    is_textbook = point.model.n_cells == 1 and not likelihood.penalised
    if kind is Kind.INFORMATION:
        middle = np.eye(len(middle))
    elif kind is Kind.OUTER:
        middle = np.linalg.pinv(middle)
    elif kind is Kind.ENVELOPE and not is_textbook:
        ratios, axes = np.linalg.eigh(middle[of_cells, of_cells])
        middle[of_cells, of_cells] += (axes * (1 - ratios).clip(0)) @ axes.T
    shown = slice(point.model.as_reported.size)
    matrix = factor[:, shown].T @ middle @ factor[:, shown]
    reference = factor[:, shown].T @ factor[:, shown] if is_two_way else None
    if point.model.as_reported.has(Dummies):
        crossed = profile.solve(weighted[dummies]) @ factor
        matrix[dummies] += crossed
        matrix[:, dummies] += crossed.T
        corner = inflation * meat.corner.toarray()
        matrix[dummies, dummies] += profile.solve(profile.solve(corner).T)
        if reference is not None:
            reference[dummies, dummies] += profile.solve(np.eye(len(corner)))

    if kind is Kind.ENVELOPE and likelihood.at_floor(point).any():
        # Normals blur a jump in the density, with a bias of about d theta / d log(floor).
        bias = np.zeros(point.model.size)
        bias[point.model.log_scales] = likelihood.at_floor(point)
        pull = point.hessian.dot(bias)
        bias += factor.T @ (factor @ pull)
        bias[dummies] += profile.solve(pull[dummies])
        matrix += np.outer(bias[shown], bias[shown])
    if kind is Kind.ENVELOPE:
        bias = misfit_bias(likelihood, point, information)
        matrix += np.outer(bias[shown], bias[shown])
    return Covariance(matrix, information.is_singular, reference)


def design_effect(last: LastPass) -> float:
    """The mean factor, at least one, by which weights and clusters raise a score's variance."""
    if last.independent is None:
        return 1.0
    whitener, _ = whiten(last.independent, _REDUNDANT_SCORE)
    return max(1.0, float(np.mean(((whitener @ last.meat.dense) * whitener).sum(axis=1))))
