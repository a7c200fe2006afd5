"""The mixture's parameters, and its log-likelihood with two derivatives, in working units."""

import math
from collections.abc import Iterator
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows
from ccrm.records import places
from ccrm.sums.second_pass import indicator
from ccrm.sums.threads import in_parallel
from momentgen.runtime import BLOCK, likelihood_kernel

from .loop import MEAN, NORMAL, SCALE, accumulate

_CHUNK_BLOCKS = 100
_NOTHING = np.zeros((0, 0, 0))


class Shape(NamedTuple):
    """Where each kind of parameter stands. Probabilities and normals' weights are logits."""

    K: tuple[int, ...]
    L: int
    cells: slice
    support: slice
    weights: slice
    means: slice
    scales: slice  # logarithms
    controls: slice
    places: np.ndarray
    margins: np.ndarray  # sums the cells to every marginal probability


@lru_cache(maxsize=128)
def shape_of(K: tuple[int, ...], L: int) -> Shape:
    cells = math.prod(K)
    first = cells + sum(K)
    offsets = cells + np.cumsum([0, *K[:-1]])
    components = [
        [c, first + k, first + L + k, first + 2 * L + k, *(offsets + cell)]
        for c, cell in enumerate(np.ndindex(K))
        for k in range(L)
    ]
    edges = [0, cells, first, first + L, first + 2 * L, first + 3 * L]
    a, b, c, d, e, f = map(slice, edges, [*edges[1:], None])
    return Shape(K, L, a, b, c, d, e, f, np.array(components), np.vstack(places(K, True).marginals))


def softmax(logits: np.ndarray) -> np.ndarray:
    shares = np.exp(logits - logits.real.max())
    return shares / shares.sum()


def _centring(shape: Shape, theta: np.ndarray) -> np.ndarray:
    """The Jacobian of taking the mixture's mean from each normal's, where that mean is zero."""
    shares, jacobian = softmax(theta[shape.weights]), np.eye(len(theta))
    jacobian[shape.means, shape.means] -= shares
    jacobian[shape.means, shape.weights] -= shares * theta[shape.means]
    return jacobian


def _through_centring(
    shape: Shape, theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    shares, jacobian = softmax(theta[shape.weights]), _centring(shape, theta)
    pulls, slope = shares * theta[shape.means], gradient[shape.means].sum()
    hessian = jacobian.T @ hessian @ jacobian
    crossed = slope * (np.diag(shares) - np.outer(shares, shares))
    hessian[shape.weights, shape.means] -= crossed
    hessian[shape.means, shape.weights] -= crossed
    own = np.diag(pulls) - np.outer(pulls, shares) - np.outer(shares, pulls)
    hessian[shape.weights, shape.weights] -= slope * own
    return jacobian.T @ gradient, hessian


class Point(NamedTuple):
    shape: Shape
    theta: np.ndarray
    objective: float  # the log-likelihood plus `penalty`
    gradient: np.ndarray
    hessian: np.ndarray
    own: np.ndarray
    penalty: float

    @property
    def loglik(self) -> float:
        return self.objective - self.penalty

    @property
    def n_parameters(self) -> int:
        return len(self.theta) - 2

    def shape_statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each normal: its rows' count, and the skewness and excess kurtosis left in them."""
        own = self.own.reshape(-1, self.shape.L, *self.own.shape[1:]).sum(axis=0)
        count = own[:, NORMAL, NORMAL].clip(1e-9)
        third = own[:, SCALE, MEAN] * np.exp(self.theta[self.shape.scales])
        return count, third / count, (own[:, SCALE, SCALE] - 2 * own[:, SCALE, NORMAL]) / count


class Likelihood:
    """The rows in working units: the least-squares residual over its standard deviation, each
    random regressor over its root mean square, and standardised controls.
    """

    def __init__(self, rows: Rows, coefficients: np.ndarray, sd: float, threads: int) -> None:
        self.rows, self.threads, self.address = rows, threads, likelihood_kernel().address
        n, p = len(rows), rows.layout.p
        weights = np.ones(n) if rows.weights is None else rows.weights
        if rows.layout.weight_type == "survey":
            weights = weights * (np.count_nonzero(weights) / weights.sum())
        self.total = float(weights.sum())
        residual = (rows.combine(np.array([1.0, *-coefficients[1:]])) - coefficients[0]) / sd

        dense, blocks = len(rows.columns) - 1, -(-n // BLOCK)
        self.shift, self.scale = np.zeros(len(coefficients) - 1), np.ones(len(coefficients) - 1)
        self.data = np.zeros((blocks, 2 + dense, BLOCK))
        self._store(0, residual)
        self._store(1, weights)
        for j, column in enumerate(rows.columns[1:]):
            if j >= p and rows.layout.intercept:
                self.shift[j] = (weights * column).sum() / self.total
            centred = column - self.shift[j]
            self.scale[j] = np.sqrt((weights * centred**2).sum() / self.total)
            self._store(2 + j, centred / self.scale[j])
        self.dummies: Any = None
        if rows.dummies is not None:
            self.scale[dense:] = abs(rows.dummies).max(axis=0).toarray().ravel()
            self.dummies = rows.dummies.multiply(1 / self.scale[dense:]).tocsr()
            self.residual = residual
        self.weights = weights
        # The normals' means absorb the intercept. Without one, u is held at mean zero.
        self.free_location = rows.layout.intercept
        self.typical_scale = 1.0  # what the penalty draws the normals' scales towards
        self.chunks = [(b, min(b + _CHUNK_BLOCKS, blocks)) for b in range(0, blocks, _CHUNK_BLOCKS)]

    def _store(self, row: int, values: np.ndarray) -> None:
        padded = np.zeros(len(self.data) * BLOCK)
        padded[: len(values)] = values
        self.data[:, row] = padded.reshape(-1, BLOCK)

    def _dense_part(self, theta: np.ndarray) -> np.ndarray:
        """Take the dummies' effects out of the stored residual, and return the other parameters."""
        if self.dummies is None:
            return theta
        count = self.dummies.shape[1]
        self._store(0, self.residual - self.dummies @ theta[-count:])
        return theta[:-count].copy()

    def _with_rows(
        self, shape: Shape, dense: np.ndarray
    ) -> Iterator[tuple[slice, tuple, np.ndarray]]:
        for first, last in self.chunks:
            kept = np.empty((2, len(dense), (last - first) * BLOCK))
            sums = accumulate(self.address, self.data, dense, shape.places, first, last, kept)
            rows = slice(first * BLOCK, min(last * BLOCK, len(self.rows)))
            yield rows, sums, kept[:, :, : rows.stop - rows.start]

    def _add_dummies(self, shape: Shape, rows: slice, sums: tuple, kept: np.ndarray) -> tuple:
        loglik, gradient, hessian, own = sums
        scores, shifted = kept
        weighted = self.dummies[rows].T.multiply(self.weights[rows]).tocsr()
        score = scores[shape.means].sum(axis=0)
        curvature = shifted - scores * score
        cross = weighted @ curvature.T
        corner = (
            weighted.multiply(curvature[shape.means].sum(axis=0)) @ self.dummies[rows]
        ).toarray()
        hessian = np.block([[hessian, cross.T], [cross, corner]])
        return loglik, np.concatenate([gradient, weighted @ score]), hessian, own

    def at(self, shape: Shape, theta: np.ndarray) -> Point:
        if not self.free_location:
            theta = theta.copy()
            theta[shape.means] -= softmax(theta[shape.weights]) @ theta[shape.means]
        dense = self._dense_part(theta)

        def sums_of(chunk: tuple[int, int]) -> tuple:
            return accumulate(self.address, self.data, dense, shape.places, *chunk, _NOTHING)

        if self.dummies is None:
            parts: Any = in_parallel(sums_of, self.chunks, self.threads)
        else:
            parts = (self._add_dummies(shape, *part) for part in self._with_rows(shape, dense))
        loglik, gradient, hessian, own = reduce(lambda a, b: tuple(map(np.add, a, b)), parts)
        for logits in (shape.cells, shape.weights):
            shares = softmax(theta[logits])
            loglik -= self.total * np.logaddexp.reduce(theta[logits])
            gradient[logits] -= self.total * shares
            hessian[logits, logits] += self.total * (shares[:, None] * shares - np.diag(shares))
        penalty = self._penalise(shape, theta, gradient, hessian)
        if not self.free_location:
            gradient, hessian = _through_centring(shape, theta, gradient, hessian)
        return Point(shape, theta, float(loglik + penalty), gradient, hessian, own, penalty)

    def _penalise(
        self, shape: Shape, theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> float:
        """Add the penalty's derivatives, and return its value, which is at most zero.

        It weighs as much as one row in each category and two in each normal. That is nothing in
        the limit, but it stops a thin category or a narrow normal from fitting a few stray rows.
        """
        table = softmax(theta[shape.cells]).clip(1e-200)
        marginals = shape.margins.dot(table)
        within = shape.margins * table / marginals[:, None]
        pull = within.sum(axis=0) - len(marginals) * table
        gradient[shape.cells] += pull
        hessian[shape.cells, shape.cells] += (
            np.diag(pull) - within.T.dot(within) + len(marginals) * table[:, None] * table
        )
        log_ratio = 2 * (math.log(self.typical_scale) - theta[shape.scales])
        ratio = np.exp(log_ratio)
        gradient[shape.scales] += 2 * (ratio - 1)
        hessian[shape.scales, shape.scales] -= np.diag(4 * ratio)
        balanced = sum(K * math.log(K) for K in shape.K)
        return float(np.log(marginals).sum() + balanced - (ratio - log_ratio - 1).sum())

    def score_covariance(self, point: Point) -> np.ndarray:
        """The variance of the summed score, under the sample's weights and clusters."""
        from scipy import sparse

        shape, theta, sample = point.shape, point.theta, self.rows
        total: Any = 0
        for rows, _, (scores, _) in self._with_rows(shape, self._dense_part(theta)):
            for logits in (shape.cells, shape.weights):
                scores[logits] -= softmax(theta[logits])[:, None]
            weights = self.weights[rows]
            matrix: Any = scores.T
            if self.dummies is not None:
                by_dummy = self.dummies[rows].multiply(scores[shape.means].sum(axis=0)[:, None])
                matrix = sparse.hstack([sparse.csr_array(matrix), by_dummy], format="csr")
            if sample.clusters is not None:
                total += (
                    indicator(sample.clusters[rows], len(sample.cluster_labels), weights) @ matrix
                )
            else:
                root = np.sqrt(weights) if sample.layout.weight_type == "frequency" else weights
                matrix = matrix * root[:, None]
                total += matrix.T @ matrix
        if sample.clusters is not None:
            total = total.T @ total
        total = total.toarray() if sparse.issparse(total) else total
        if self.free_location:
            return total
        jacobian = _centring(shape, theta)
        return jacobian.T @ total @ jacobian
