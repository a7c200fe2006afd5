"""The sandwich covariance and the J statistic, both allowing for a first step."""

from typing import NamedTuple

import numpy as np

from .problem import AnyProblem, Solution
from .weighting import whiten


class Inference(NamedTuple):
    influence: np.ndarray  # (parameters, features): the estimate's response to the mean of f
    cov: np.ndarray
    unidentified: int  # directions in which the Jacobian is singular; they are held fixed
    j_stat: float
    j_df: int
    misfit: float  # J plus the part of the objective that the constraints force
    whitened: np.ndarray  # from f to the whitened conditions


def infer(problem: AnyProblem, solution: Solution, test: bool = True) -> Inference:
    """cov = (G'AG)^-1 G'A V A G (G'AG)^-1 / n, with V the covariance of the corrected scores.

    The weights do not invert V, so the minimised objective is not chi-square. J instead measures
    the conditions, projected off the Jacobian, against V projected in the same way.
    """
    n, scores = problem.n, problem.corrected_cov(solution.theta)
    conditions, basis, response, unidentified = problem.linearise(solution.theta, solution.whitener)
    whitened = solution.whitener.dot(solution.matrix)
    influence = response.dot(whitened)
    cov = influence.dot(scores).dot(influence.T) / n
    if not test:
        return Inference(influence, cov, unidentified, np.nan, 0, np.nan, whitened)

    along = basis.T.dot(basis)
    off = whitened - along.dot(whitened)
    # Adding the projector makes the matrix invertible and changes nothing off the Jacobian.
    whitener = whiten(off.dot(scores).dot(off.T) + along)[0]
    forced = along.dot(conditions)
    standardised = whitener.dot(conditions - forced)
    stat = n * float(standardised.dot(standardised))
    misfit = stat + n * float(forced.dot(forced))
    return Inference(
        influence, cov, unidentified, stat, len(whitener) - len(basis), misfit, whitened
    )
