"""The covariance of any scores with least squares, after allowing for that first step.

It serves weights, clusters in one or two ways, many dummies, absorbed effects and instruments.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.errors import DataError
from ccrm.sums.clusters import ClusterTotals, indicator
from ccrm.sums.effects import NetRows
from ccrm.sums.pieces import combined, total
from ccrm.sums.second_pass import dummy_standardiser
from ccrm.sums.statistics import CANCELLED
from ccrm.sums.two_way import coefficients_made_positive, made_positive

from .working import Run, Working

# From a run: its scores, (scores, rows); and if they are asked for, their derivatives in e.
Scorer = Callable[[Run, bool], tuple[np.ndarray, np.ndarray | None]]
_FEWEST_CLUSTERS = 10


class Joint(NamedTuple):
    mean: np.ndarray  # of the scores
    cov: np.ndarray  # of that mean, then of the least-squares coefficients
    clusters: int | None
    residuals_cancel: bool  # whether they add up to zero within each cluster


@dataclass(frozen=True)
class _Sums:
    """The *terms* of a row are its scores, then e times one and each regressor."""

    scores: np.ndarray
    in_controls: np.ndarray  # (1 + regressors, scores): the derivatives in e, times those columns
    widths: set[int]  # the number of dense columns
    products: np.ndarray | None = None  # of the terms, without clusters
    clusters: ClusterTotals | None = None

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(
            *(combined(*(getattr(s, f.name) for s in (self, other))) for f in fields(self))
        )


def _regressors(run: Run, working: Working, levels: np.ndarray | None) -> np.ndarray:
    """One and the dense regressors, standardised; with absorbed `levels`, net of their effects."""
    first, dense = working.first, len(run.rows.columns)
    values = np.array(run.rows.columns) - first.shift[:dense, None]
    if levels is not None:
        assert isinstance(run.rows, NetRows)
        values[1:] -= run.rows.explained[levels].sum(axis=1).T
    values /= first.scale[:dense, None]
    values[0] = 1.0
    return values


def _products(dense: np.ndarray, dummies: Any, weights: np.ndarray | float) -> np.ndarray:
    """The weighted sum of outer products of (terms, rows) and the sparse (rows, dummies)."""
    if np.all(np.greater_equal(weights, 0)):
        scaled = dense * np.sqrt(weights)
        own = scaled @ scaled.T
    else:
        own = dense * weights @ dense.T
    if dummies is None:
        return own
    weighted = dummies.T.multiply(weights).tocsr()
    crossed = weighted @ dense.T
    return np.block([[own, crossed.T], [crossed, (weighted @ dummies).toarray()]])


def _over_piece(rows: Rows, working: Working, scorer: Scorer) -> _Sums:
    has_first_step = bool(working.layout.controls) or isinstance(rows, NetRows)
    of_levels = _of_levels(rows, working, scorer) if isinstance(rows, NetRows) else None
    pulls = _pulls(rows, working, scorer) if working.layout.n_residuals else None
    sums, by_cluster, dummies_by_cluster, width = None, None, None, {len(rows.columns)}
    for run in working.runs(rows):
        scores, in_e = scorer(run, has_first_step)
        levels, weights, dummies = None, run.weights, run.rows.dummies
        found = scores @ weights
        if isinstance(rows, NetRows) and of_levels is not None:
            levels = rows.projection.levels[run.start : run.start + len(run.e)]
            scores = scores - of_levels[levels].sum(axis=1).T * run.e
        regressors = _regressors(run, working, levels)
        in_controls = np.zeros((len(working.layout.names), len(scores)))
        if in_e is not None:
            moved = regressors.copy()  # a change in the slopes moves t, and not e
            moved[1 : 1 + working.layout.p] -= _regressors(run, working, None)[
                1 : 1 + working.layout.p
            ]
            in_controls[: len(moved)] = moved * weights @ in_e.T
            if dummies is not None:
                in_controls[len(moved) :] = dummies.T @ (in_e * weights).T
        terms = np.vstack([scores, regressors * run.e])
        if pulls is not None:  # a row's part in the first stages' errors moves every other's e
            residuals = slice(-working.layout.n_residuals, None)
            slopes = working.first.coefficients[residuals] / working.first.scale[0]
            terms += pulls @ np.array(run.rows.instruments) * (slopes @ run.rows.columns[residuals])
        dummies = None if dummies is None else dummies.multiply(run.e[:, None]).tocsr()
        if run.rows.clusters is None:
            counts = weights**2 if working.layout.weight_type == "survey" else weights
            sums = combined(
                sums, _Sums(found, in_controls, width, _products(terms, dummies, counts))
            )
            continue
        sums = combined(sums, _Sums(found, in_controls, width))
        if by_cluster is None:
            by_cluster = np.zeros((len(rows.cluster_labels), len(terms)))
        present, codes = np.unique(run.rows.clusters, return_inverse=True)
        by_cluster[present] += indicator(codes, len(present), weights) @ terms.T
        if dummies is not None:
            merge = indicator(run.rows.clusters, len(by_cluster), weights)
            dummies_by_cluster = combined(dummies_by_cluster, merge @ dummies)
    assert sums is not None
    if by_cluster is None:
        return sums
    return replace(
        sums, clusters=ClusterTotals(rows.cluster_labels, by_cluster, dummies_by_cluster)
    )


def _pulls(rows: Rows, working: Working, scorer: Scorer) -> np.ndarray:
    """(terms, basis): their mean derivatives as e moves along the basis of the first stages."""
    pulls = np.zeros(1)
    for run in working.runs(rows):
        span, in_e = slice(run.start, run.start + len(run.e)), scorer(run, True)[1]
        assert in_e is not None
        levels = rows.projection.levels[span] if isinstance(rows, NetRows) else None
        rates = np.vstack([in_e, _regressors(run, working, levels)])
        pulls = pulls + rates * run.weights @ np.transpose(run.rows.instruments) / working.n
    return pulls


def _of_levels(rows: NetRows, working: Working, scorer: Scorer) -> np.ndarray:
    """(levels, scores): the effects in a regression of the derivatives in e, less their mean."""
    projection, totals = rows.projection, 0.0
    for run in working.runs(rows):
        in_e = scorer(run, True)[1]
        assert in_e is not None
        dummies = projection.dummies[run.start : run.start + len(run.e)]
        totals = totals + dummies.T @ (in_e * run.weights).T / working.first.weight_factor
    first = projection.spans[0]
    assert isinstance(totals, np.ndarray)
    mean = totals[first].sum(axis=0) / projection.sizes[first].sum()
    return projection.solve(totals - np.outer(projection.sizes, mean), 1e-6)


def _bread(sample: Sample, working: Working) -> np.ndarray:
    """As `FirstStep.bread`, for what any absorbed effects leave of the regressors."""
    if not isinstance(sample, NetRows):
        return working.first.bread
    products = 0.0
    for run in working.runs(sample):
        levels = sample.projection.levels[run.start : run.start + len(run.e)]
        products = products + _products(_regressors(run, working, levels), None, run.weights)
    return np.linalg.inv(np.asarray(products) / working.n)


def joint_covariance(sample: Sample, working: Working, scorer: Scorer, n_sound: int) -> Joint:
    """The first `n_sound` scores are those that two-way clusters mend together."""
    first, layout, n = working.first, working.layout, working.n
    sums = total(sample, _over_piece, working, scorer)
    size, width = len(sums.scores), len(layout.names)
    counts, reference = [], None
    if sums.clusters is None:
        products = sums.products
    else:
        counts = sums.clusters.counts()
        if max(counts) < _FEWEST_CLUSTERS or min(counts) < 2:
            raise DataError(f"Too few clusters: {min(counts)}. Cluster at a finer level.")
        products = sums.clusters.variance(
            lambda own, sign: _products(own.dense.T, own.dummies, sign)
        )
        if layout.two_way:
            reference = _products(sums.clusters.dense.T, sums.clusters.dummies, 1.0)

    # The sums of the terms, with sparse dummies standardised, give the scores and the coefficients.
    n_dense = min(sums.widths)
    inverse_scale = 1 / first.scale[n_dense:]
    standardise = dummy_standardiser(size + width, first.shift[n_dense:], inverse_scale, size)
    in_controls = standardise[size:, size:] @ sums.in_controls / n
    bread = _bread(sample, working)
    if not layout.intercept:  # otherwise the mean of u, or the types' intercepts, take this shift
        in_controls[1 + layout.p :] += np.outer(first.centre[layout.p :], in_controls[0])
    in_controls[0] = 0.0
    effects = np.block(
        [[np.eye(size), -in_controls.T @ bread], [np.zeros((width, size)), first.to_units(bread)]]
    )
    effects = effects @ standardise * np.sqrt(first.variance_factor) / n
    cov = effects @ products @ effects.T
    if reference is not None:
        cov = _mended(cov, effects @ reference @ effects.T, n_sound)
    of_mean = (products if reference is None else reference)[size, size] / n
    return Joint(
        sums.scores / n, cov, min(counts, default=None), bool(counts) and of_mean < CANCELLED
    )


def _mended(cov: np.ndarray, reference: np.ndarray, n_sound: int) -> np.ndarray:
    head, sizes = slice(n_sound), np.sqrt(reference.diagonal()[:n_sound].clip(0))
    cov[head, head] = made_positive(cov[head, head], reference[head, head], sizes)
    return coefficients_made_positive(cov, reference, sizes)
