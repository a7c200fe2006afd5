"""The covariance at the minimum, the J test, and the test that any slope varies."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccrm.estimates import Estimates
from ccrm.estimators.hypotheses import j_test
from ccrm.estimators.moments.working_law import floor_share
from ccrm.gmm.weighting import whiten
from ccrm.records import TestResult

from .forms import Cells, Channel, Form, powers_of
from .influence import Joint, joint_covariance
from .problem import Local, Problem
from .weighting import Weighting, whitened
from .working import Run

_REDUNDANT = 1e-7  # of a further condition's variance, left by the parameters and those before it
_UNIDENTIFIED = 1e-10  # the same, of a parameter's curvature


def _with_further_conditions(local: Local, size: int, has_intercept: bool) -> Local:
    """With channels for what the model holds at zero: a curved mean, and a spread or a skew that
    follows x in another way. Their scores make the J test.
    """
    x, (_, mean, square, *_) = local.run.x[int(has_intercept) :], local.of_t
    spread = square - mean**2
    both, bounded = np.vstack([x, x**2]), spread / (1 + np.abs(spread))
    groups = [
        (1, x**2),
        (2, np.vstack([both, spread * bounded])),
        (3, np.array([spread, spread * bounded])),
    ]
    channels = list(local.channels)
    for r, columns in groups[: len(local.root)]:
        # The r-th moment moves, and those above it move as little as the weights allow.
        rates = local.root[:, r - 1] / local.root[r - 1, r - 1]
        channels.append(Channel(rates, columns, slice(size, size + len(columns))))
        size += len(columns)
    return local._replace(channels=[own._replace(lowest=1) for own in channels])


def _n_further(p: int) -> int:
    return 3 * p + 3


def _curvature(local: Local, size: int, n_strata: int, p: int, has_intercept: bool) -> tuple:
    wider = _with_further_conditions(local, size, has_intercept)
    own, crossed = wider.curvature(size + _n_further(p), n_strata)
    return own, crossed, local.by_stratum(np.ones(len(local.run.e)), n_strata)


@dataclass(frozen=True)
class _Scorer:
    """The scores of theta and of the further conditions, with the moments of u solved for; then
    those of the mean of these over the strata; and last that of any variation in the slopes.
    """

    weighting: Weighting
    theta: np.ndarray
    sigma: np.ndarray
    has_intercept: bool
    solved: np.ndarray  # (strata, order, scores): what each moment of u takes from those scores
    mean_squares: float  # of the sum of the squared regressors, as `_leverage` gives it

    def __call__(self, run: Run, with_derivatives: bool) -> tuple[np.ndarray, np.ndarray | None]:
        form, order = self.weighting.form, self.weighting.order
        local = Local.of(run, self.weighting.root(run), form, self.theta, self.sigma)
        local = _with_further_conditions(local, form.size, self.has_intercept)

        def scores(white: np.ndarray, last: np.ndarray) -> np.ndarray:
            found = local.along(white, self.solved.shape[2] + 1)
            of_errors = np.einsum("rqi,ri->qi", local.in_errors, white)
            if run.strata is None:
                found[:-1] -= self.solved[0].T @ of_errors
            else:
                found[:-1] -= np.einsum("iqk,qi->ki", self.solved[run.strata], of_errors)
            found[-1] = last * (_leverage(run) - self.mean_squares)
            return found

        own = scores(local.rho, run.e**2 - 1)
        if not with_derivatives:
            return own, None
        rates = [
            np.ones(len(run.e)),
            *(r * power for r, power in enumerate(powers_of(run.e, order)[1:-1], 2)),
        ]
        return own, scores(whitened(local.root, np.array(rates)), 2 * run.e)


def _leverage(run: Run) -> np.ndarray:
    """The regressors' mean square, bounded so that a few rows cannot carry the test."""
    squares = (run.x**2).mean(axis=0)
    return squares / (1 + squares / 4)


def _total_leverage(local: Local) -> float:
    return float(_leverage(local.run) @ local.run.weights)


class Inference(NamedTuple):
    cov: np.ndarray  # of theta, the mean moments of u, then the least-squares coefficients
    naive_cov: np.ndarray  # of theta, from the criterion's curvature alone
    errors: np.ndarray  # (order,): the raw moments of u, averaged over the strata
    is_singular: bool
    j_test: TestResult
    variation: float  # a z statistic, which is large if any slope varies
    joint: Joint


def free_directions(form: Form) -> np.ndarray:
    """(parameters, free ones): a basis of the moves that keep the probabilities' total."""
    basis = np.eye(form.size)
    if not isinstance(form, Cells):
        return basis
    basis[0, form.grid.places.tables] = -1.0
    return basis[:, 1:]


def infer(problem: Problem, theta: np.ndarray) -> Inference:
    """The sandwich. A sample understates the variance of high powers, so in any direction it is
    raised to a share of what the working law gives.
    """
    working, form, sigma, n = problem.working, problem.form, problem.sigma, problem.n
    size, order, p = form.size, problem.weighting.order, working.layout.p
    own, crossed, counts = problem.total(
        theta, _curvature, size, len(sigma), p, working.has_intercept
    )
    solved = problem.inverses @ crossed
    curvature = (own - np.tensordot(crossed, solved, ([0, 1], [0, 1]))) / n
    to_mean = -counts[:, None, None] * problem.inverses
    mean_squares = problem.total(theta, _total_leverage) / n
    scorer = _Scorer(
        problem.weighting,
        theta,
        sigma,
        working.has_intercept,
        np.concatenate([solved, to_mean], axis=2),
        mean_squares,
    )
    joint = joint_covariance(problem.sample, working, scorer, len(curvature))

    basis = free_directions(form)
    of_theta = whiten(basis.T @ curvature[:size, :size] @ basis, _UNIDENTIFIED)[0] @ basis.T
    naive = of_theta.T @ of_theta
    floor, cov = floor_share(n) / n, joint.cov
    response = np.zeros((size + order + len(working.layout.names), len(cov)))
    response[:size, :size] = naive
    of_errors = slice(size, size + order)
    response[of_errors, :size] = -np.tensordot(counts / n, solved[..., :size], 1) @ naive
    response[of_errors, len(curvature) : len(curvature) + order] = np.eye(order)
    response[of_errors.stop :, len(curvature) + order + 1 :] = np.eye(len(working.layout.names))
    found = response @ cov @ response.T
    ratios, axes = np.linalg.eigh(of_theta @ cov[:size, :size] @ of_theta.T)
    raised = of_theta.T @ axes * np.sqrt((floor - ratios).clip(0))
    found[:size, :size] += raised @ raised.T

    last = len(curvature) + order
    variation = joint.mean[last] / math.sqrt(cov[last, last]) if cov[last, last] > 0 else 0.0
    test = _j_test(joint, curvature, own.diagonal() / n, naive, floor)
    is_singular = len(of_theta) < basis.shape[1]
    return Inference(
        found, naive / n, counts @ sigma[:, 1:] / n, is_singular, test, variation, joint
    )


def _j_test(
    joint: Joint, curvature: np.ndarray, sizes: np.ndarray, naive: np.ndarray, floor: float
) -> TestResult:
    """By the further conditions' scores, less what the estimates took from them."""
    size, whole = len(naive), slice(len(curvature))
    net = np.hstack([-curvature[size:, :size] @ naive, np.eye(len(curvature) - size)])
    left = net @ curvature @ net.T
    net = net[left.diagonal() > _REDUNDANT * sizes[size:]]
    if not len(net):
        return j_test(math.nan, 0)
    net = whiten(net @ curvature @ net.T, _REDUNDANT)[0] @ net
    ratios, axes = np.linalg.eigh(net @ joint.cov[whole, whole] @ net.T)
    scores = joint.mean[whole] @ net.T @ axes
    return j_test(float(scores**2 @ (1 / np.maximum(ratios, floor))), len(net))


def of_theta_and_coefficients(
    inference: Inference, theta: np.ndarray, coefficients: np.ndarray
) -> Estimates:
    """Without the moments of u."""
    kept = np.r_[: len(theta), len(inference.cov) - len(coefficients) : len(inference.cov)]
    return Estimates(np.r_[theta, coefficients], inference.cov[np.ix_(kept, kept)])
