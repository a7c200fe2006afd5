"""A test of the number of types, by the rank of var(beta). It needs no search.

E(e^2 | x) is a quadratic form in one and x, whose block for the slopes is var(beta). With K types
that has rank K - 1 at most, so its next eigenvalue is noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from ccrm.data.sample import Sample
from ccrm.estimates import Distribution
from ccrm.estimators.hypotheses import unavailable
from ccrm.estimators.spectral import quadratic, second_moment
from ccrm.gmm.weighting import whiten
from ccrm.records import TestResult
from momentgen.runtime import Specification

from .influence import joint_covariance
from .working import Run, Working

_DRAWS = 999
_PILOT_ROWS = 30_000
_LEAST_FITTED = 0.1  # of the residual's variance
_REDUNDANT = 1e-9
_ORDER_ON_A_LINE = 5  # that identifies three types on one line
_MARGIN = 2.0  # standard errors


@dataclass(frozen=True)
class _Regression:
    """That of e^2 on the products of one and the whitened regressors."""

    whitener: np.ndarray  # (p, p)
    for_weights: np.ndarray  # (1 + p, 1 + p): the quadratic form by which rows are weighted
    null: np.ndarray | None = None  # the coefficients whose residuals give the variance

    def columns(self, run: Run) -> np.ndarray:
        return np.vstack([run.x[0], self.whitener @ run.x[1:]])

    def design(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """The products, (products, rows), and the fitted variance, which divides both sides."""
        columns = self.columns(run)
        first, second = np.triu_indices(len(columns))
        fitted = np.maximum(quadratic(self.for_weights, columns), _LEAST_FITTED)
        return (columns / fitted)[first] * columns[second], fitted

    def __call__(self, run: Run, with_derivatives: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """The scores. A first step does not move their mean, since e has a mean of zero."""
        products, fitted = self.design(run)
        assert self.null is not None
        scores = products * (run.e**2 / fitted - self.null @ products)
        return scores, np.zeros_like(scores) if with_derivatives else None


def _normal_equations(run: Run, regression: _Regression) -> tuple[np.ndarray, np.ndarray]:
    products, fitted = regression.design(run)
    products *= np.sqrt(run.weights)
    return products @ products.T, products @ (np.sqrt(run.weights) * run.e**2 / fitted)


def _as_matrices(coefficients: np.ndarray, size: int) -> np.ndarray:
    """The symmetric ones of the quadratic forms with these coefficients, on the last axis."""
    matrices = np.zeros((*coefficients.shape[:-1], size, size))
    matrices[(..., *np.triu_indices(size))] = coefficients / 2
    return matrices + matrices.swapaxes(-1, -2)


def _of_rank(matrix: np.ndarray, rank: int) -> np.ndarray:
    """With the slopes' block cut to this rank, and the same mean over whitened rows."""
    values, axes = np.linalg.eigh(matrix[1:, 1:])
    cut, axes = matrix.copy(), axes[:, len(values) - rank :]
    cut[1:, 1:] = axes * values[len(values) - rank :].clip(0) @ axes.T
    cut[0, 1:] = cut[1:, 0] = axes @ (matrix[0, 1:] @ axes)
    cut[0, 0] += np.trace(matrix) - np.trace(cut)
    return cut


def _pilot(sample: Sample, working: Working, whitener: np.ndarray, rank: int) -> np.ndarray:
    """The quadratic form under the null, from some of the rows."""
    size = 1 + len(whitener)
    matrix = np.diag(np.r_[0.5, np.full(size - 1, 0.5 / (size - 1))])
    runs = list(working.runs(working.some_rows(sample, _PILOT_ROWS)))
    columns = np.hstack([_Regression(whitener, matrix).columns(run) for run in runs])
    e, weights = np.hstack([(run.e, run.weights) for run in runs])
    fitted = second_moment(columns, e**2, weights / quadratic(matrix, columns) ** 2, matrix)
    return _of_rank(fitted, rank)


def _covariance_of_x(working: Working) -> np.ndarray:
    """The covariance of the random regressors."""
    random = slice(1, 1 + len(working.sizes))
    return working.spread.products[random, random] / working.spread.weight


def spans_too_little(fitted: Distribution, spec: Specification, working: Working) -> bool:
    """Whether the last of the K - 1 dimensions that the fitted types span may be noise.

    A spare type goes wherever the noise is largest. In d dimensions, the largest eigenvalue of
    noise is about sqrt(2 d) times the standard error of one that is fixed beforehand.
    """
    rank = spec.types - 1
    if not 1 < rank <= spec.p or spec.order >= _ORDER_ON_A_LINE or fitted.collapsed[0]:
        return False
    values, axes = np.linalg.eigh(_covariance_of_x(working))
    root = axes * np.sqrt(values.clip(0))

    def variance(estimates: np.ndarray) -> np.ndarray:
        shares = estimates[fitted.places.tables]
        slopes = estimates[fitted.places.cells[:, int(spec.intercept) :]] @ root
        gaps = slopes - shares @ slopes
        return gaps.T * shares @ gaps

    last = np.linalg.eigh(variance(fitted.estimates.values))[1][:, -rank]
    least = fitted.delta(lambda estimates: last @ variance(estimates) @ last)
    noise = math.sqrt(2 * (spec.p - rank + 1)) + _MARGIN
    return bool(least.values[0] < noise * least.errors[0])


def rank_of_slopes(sample: Sample, types: int, threads: int) -> TestResult:
    """That there are at most this many types.

    The statistic is the largest eigenvalue beyond the first `types` - 1, over its standard
    deviation under the null. That law is simulated from the regression's robust covariance.
    """
    p, rank = sample.layout.p, types - 1
    null = "there is one type" if types == 1 else f"there are at most {types} types"
    if rank >= p:
        return unavailable(null, f"{p} slope(s) cannot show more than {p} dimension(s)")
    n_products = (p + 1) * (p + 2) // 2
    working = Working.of(sample, True, n_products, threads)
    whitener = whiten(_covariance_of_x(working) / np.outer(working.sizes, working.sizes))[0]
    if len(whitener) < p:
        return unavailable(null, "the regressors are collinear once they are centred")
    regression = _Regression(whitener, _pilot(sample, working, whitener, rank))
    products, crossed = working.total(sample, _normal_equations, regression)
    root, kept = whiten(products / working.n, _REDUNDANT)
    if len(kept) < n_products:
        return unavailable(null, "the regressors' products are collinear, as a dummy's square is")
    inverse = root.T @ root
    matrix = _as_matrices(inverse @ crossed / working.n, p + 1)

    under_null = _of_rank(matrix, rank)
    coefficients = (2 * under_null - np.diag(under_null.diagonal()))[np.triu_indices(p + 1)]
    scorer = _Regression(whitener, regression.for_weights, coefficients)
    cov = joint_covariance(sample, working, scorer, n_products).cov[:n_products, :n_products]
    values, axes = np.linalg.eigh(cov)
    draws = np.random.default_rng(0).normal(size=(_DRAWS, n_products))
    noise = _as_matrices(draws @ (axes * np.sqrt(values.clip(0))).T @ inverse, p + 1)[:, 1:, 1:]

    eigenvalues, directions = np.linalg.eigh(matrix[1:, 1:])
    observed, rest = eigenvalues[p - rank - 1], directions[:, : p - rank]
    simulated = np.linalg.eigvalsh(rest.T @ noise @ rest)[:, -1]
    pvalue = (1 + np.count_nonzero(simulated >= observed)) / (1 + _DRAWS)
    return TestResult(null, float((observed - simulated.mean()) / simulated.std()), pvalue, 0)
