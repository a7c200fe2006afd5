"""A pass over the rows for conditions that are no polynomials, and so have no power sums."""

from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.errors import SpecificationError
from ccrm.gmm.smooth import Moments
from momentgen.runtime import RowKernel, compiled, zeros

from .clusters import ClusterTotals, indicator, require_clusters
from .first_step import FirstStep
from .threads import in_parallel
from .two_way import made_positive

_SLICE_FLOATS = 1 << 19  # so that a slice stays in the cache
_FEWEST_SLICE_ROWS = 1024
_MOST_RUNS = 16  # of slices. Each is added up alone, so the sums do not depend on the threads
_FEWEST_THREAD_ROWS = 30_000


class RowConditions(NamedTuple):
    """A kernel, and how it reads a sample.

    A derived system has the `first` step, and reads its residual, the random regressors, then the
    further columns. Any other reads the columns as they are.

    The *features* of a row are one, the conditions, any scores (1, t) e of least squares, and the
    kernel's derivatives. Only those before the derivatives *lead*: have products with all.
    """

    kernel: RowKernel
    weight_factor: float
    first: FirstStep | None
    threads: int

    @property
    def n_leading(self) -> int:
        return 1 + self.kernel.n_conditions + (0 if self.first is None else len(self.first.shift))


class _Sums(NamedTuple):
    totals: np.ndarray  # of the features
    products: np.ndarray  # (features, leading features); zeros if there are clusters
    responses: np.ndarray  # (conditions, 1 + regressors): of d condition / d residual, times (1, w)
    powers: np.ndarray  # (2, conditions): the sums of their squares and fourth powers

    def __add__(self, other: "_Sums") -> "_Sums":  # type: ignore[override]
        return _Sums(*map(add, self, other))


class _Piece(NamedTuple):
    sums: _Sums
    clusters: ClusterTotals | None

    def __add__(self, other: "_Piece") -> "_Piece":  # type: ignore[override]
        if self.clusters is None or other.clusters is None:
            return _Piece(self.sums + other.sums, None)
        return _Piece(self.sums + other.sums, self.clusters + other.clusters)


@compiled("the data passes")
def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T. BLAS would start threads of its own, and lose far more than it gains."""
    out = zeros((len(left), len(right)))
    last = len(left) - 1
    for j in range(0, len(left), 4):  # four rows share the loads; the last may repeat
        rows = j, min(j + 1, last), min(j + 2, last), min(j + 3, last)
        for k in range(len(right)):
            a = b = c = d = 0.0
            for i in range(left.shape[1]):
                a += left[rows[0], i] * right[k, i]
                b += left[rows[1], i] * right[k, i]
                c += left[rows[2], i] * right[k, i]
                d += left[rows[3], i] * right[k, i]
            out[rows[3], k], out[rows[2], k], out[rows[1], k], out[rows[0], k] = d, c, b, a
    return out


@compiled("the data passes")
def _even_powers(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As `_Sums.powers`."""
    out = zeros((2, len(values)))
    for j in range(len(values)):
        second = fourth = 0.0
        for i in range(len(weights)):
            square = values[j, i] * values[j, i]
            second += weights[i] * square
            fourth += weights[i] * square * square
        out[0, j], out[1, j] = second, fourth
    return out


def _features(rows: Rows, conditions: RowConditions, theta: np.ndarray) -> tuple:
    """(features, rows); and after a first step, the derivatives in the residual and (1, w)."""
    kernel, first, k = conditions.kernel, conditions.first, conditions.kernel.n_conditions
    ones, columns = np.ones((1, len(rows))), np.array(rows.columns)
    outputs = np.empty((1 + kernel.module.OUTPUTS, len(rows)))
    outputs[0] = 1.0
    if first is None:
        kernel.evaluate(theta, columns, outputs[1:])
        return outputs, ones[:0], ones
    fitted = first.coefficients[0] + np.einsum("j,ji->i", first.coefficients[1:], columns[1:])
    residual = columns[0] - fitted
    data = np.array([residual, *columns[1 : 1 + rows.layout.p], *rows.further])
    kernel.evaluate(theta, data, outputs[1:])
    working = np.concatenate([ones, (columns[1:] - first.shift[1:, None]) / first.scale[1:, None]])
    scores = working * (residual / first.scale[0])
    features = np.concatenate([outputs[: 1 + k], scores, outputs[1 + k : -k]])
    return features, outputs[-k:], np.concatenate([ones, columns[1:]])


def _over_run(rows: Rows, conditions: RowConditions, theta: np.ndarray, span: range) -> _Piece:
    total, by_cluster = None, None
    for start in span:
        part = rows.take(slice(start, min(start + span.step, span.stop)))
        if part.weights is not None and not part.weights.all():  # there they may be undefined
            part = part.take(np.flatnonzero(part.weights))
        weights = None if part.weights is None else part.weights * conditions.weight_factor
        with np.errstate(all="ignore"):
            features, in_residual, regressors = _features(part, conditions, theta)
            leading = features[: conditions.n_leading]
            if weights is not None:
                leading, regressors = leading * weights, regressors * weights
            if part.clusters is not None:
                totals = _products(features, leading[:1])[:, 0]
                products = np.zeros((len(features), len(leading)))
                if by_cluster is None:
                    by_cluster = np.zeros((len(rows.cluster_labels), len(features)))
                present, codes = np.unique(part.clusters, return_inverse=True)
                by_cluster[present] += indicator(codes, len(present), weights) @ features.T
            elif rows.layout.weight_type == "survey":
                totals = _products(features, leading[:1])[:, 0]
                products = _products(features, leading * weights)
            else:
                products = _products(features, leading)
                totals = products[:, 0]
            powers = _even_powers(features[1 : 1 + conditions.kernel.n_conditions], regressors[0])
            sums = _Sums(totals, products, _products(in_residual, regressors), powers)
            total = sums if total is None else total + sums
    assert total is not None
    return _Piece(
        total, None if by_cluster is None else ClusterTotals(rows.cluster_labels, by_cluster)
    )


def _over_piece(rows: Rows, conditions: RowConditions, theta: np.ndarray) -> _Piece:
    if rows.dummies is not None:
        raise SpecificationError(
            "Conditions that are no polynomials in the data cannot follow a formula with so many "
            "dummies. Use fewer levels."
        )
    size = max(_FEWEST_SLICE_ROWS, _SLICE_FLOATS // conditions.kernel.module.OUTPUTS)
    n_runs = min(_MOST_RUNS if rows.clusters is None else 2, 1 + len(rows) // _FEWEST_THREAD_ROWS)
    edges = np.linspace(0, max(1, len(rows)), n_runs + 1).astype(int).tolist()
    spans = [range(start, stop, size) for start, stop in pairwise(edges)]
    runs = in_parallel(
        partial(_over_run, rows, conditions, theta), spans, min(conditions.threads, n_runs)
    )
    sums = reduce(add, (run.sums for run in runs))
    if rows.clusters is None:
        return _Piece(sums, None)
    by_cluster = reduce(add, (run.clusters.dense for run in runs))
    return _Piece(sums, ClusterTotals(rows.cluster_labels, by_cluster))


def moments_at(
    sample: Sample, conditions: RowConditions, n: float, n_parameters: int, theta: np.ndarray
) -> tuple[Moments, int | None]:
    """The conditions' mean, Jacobian and covariances; and the clusters, in the coarser way."""
    k, n_leading, first = conditions.kernel.n_conditions, conditions.n_leading, conditions.first
    own = slice(1, 1 + k)
    with np.errstate(all="ignore"):
        sums, clusters = sample.total(_over_piece, conditions, theta)
        mean = sums.totals / n
        cov = _covariance(sums, clusters, mean, n_leading) / n
        # The corrected conditions, in terms of the leading features.
        corrected, shift = np.eye(n_leading)[own], None
        if first is not None:
            cov *= first.variance_factor
            responses = sums.responses / n
            if sample.layout.intercept:  # as in `Statistics.with_a_shift`
                shift = responses[:, 0] * first.scale[0]
            responses[:, 1 : 1 + sample.layout.p] = 0.0  # the slopes only recentre the conditions
            corrected[:, own.stop :] = -responses.dot(first.to_units(first.bread))
        with_conditions = cov.dot(corrected.T)
        corrected_cov = corrected.dot(with_conditions[:n_leading])
        carried_by = np.nan_to_num(sums.powers[0] / sums.powers[1] * sums.powers[0])
    places, sources = (
        conditions.kernel.jacobian_places,
        n_leading + conditions.kernel.jacobian_sources,
    )
    jacobian, with_jacobian = np.zeros((k, n_parameters)), np.zeros((k, n_parameters, k))
    jacobian[places], with_jacobian[places] = mean[sources], with_conditions[sources]
    moments = Moments(
        mean[own], jacobian, cov[own, own], corrected_cov, with_jacobian, shift, carried_by
    )
    return moments, None if clusters is None else _counted(clusters, k)


def _covariance(
    sums: _Sums, clusters: ClusterTotals | None, mean: np.ndarray, n_leading: int
) -> np.ndarray:
    """Sums of products around the mean, of all features with the leading ones."""

    def centred(products: np.ndarray) -> np.ndarray:
        products = products - np.outer(mean, products[0])  # feature 0 is the constant
        return products - np.outer(products[:, 0], mean[:n_leading])

    def of_clusters(totals: ClusterTotals, sign: float) -> np.ndarray:
        return sign * centred(totals.dense.T @ totals.dense[:, :n_leading])

    if clusters is None:
        return centred(sums.products)
    cov = clusters.variance(of_clusters)
    if clusters.is_two_way and np.isfinite(cov).all():
        of_cells = of_clusters(clusters, 1.0)[:n_leading]
        sizes = np.sqrt((clusters.dense[:, :n_leading] ** 2).sum(axis=0))
        cov[:n_leading] = made_positive(cov[:n_leading], of_cells, sizes)
    return cov


def _counted(clusters: ClusterTotals, n_conditions: int) -> int:
    counts = ClusterTotals(clusters.labels, clusters.dense[:, :1]).counts()
    require_clusters(counts, n_conditions)
    return min(counts)
