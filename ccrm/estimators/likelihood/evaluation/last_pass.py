"""The last pass of the likelihood: the variance of the score, the entropy, and average shares."""

from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.errors import DataError
from ccrm.estimators.likelihood.model.block import softmax
from ccrm.estimators.likelihood.model.model import Model
from ccrm.estimators.likelihood.model.user_units import Linear
from ccrm.sums.clusters import ClusterTotals
from ccrm.sums.pieces import combined, total
from ccrm.sums.threads import in_parallel

from .bordered import Bordered, profiled
from .draws import Draws, draws_of
from .objective import Likelihood, Point
from .passes import Evaluation, PerRow, PlainScores, normaliser_of
from .scores import Scores

_BATCH = 32  # slices that are in memory at once
_STEP = 1e-7  # of the difference that gives the third derivatives of the normaliser
_RESIDUAL_STEP = 1e-6  # in standard deviations of a first stage's residual
_TINY = 1e-300  # keeps the log of a posterior finite


class AverageShares(NamedTuple):
    """Probabilities that vary between draws, averaged over the sample. Jacobians are in theta."""

    shares: Linear  # (cells,)
    slopes: Linear  # (cells, later cells), flat: the derivative of a share in another's log weight
    sampling_cov: np.ndarray  # of the shares, from having these draws' terms and not others


class LastPass(NamedTuple):
    meat: Bordered  # the variance of the summed score, under the sample's weights and clusters
    independent: np.ndarray | None  # its dense part if they are ignored; None if that is the same
    clusters: int | None  # of two ways, the coarser
    entropy: float  # one if every draw's type is sure, and zero if the data say nothing of it
    average: AverageShares | None  # None if the probabilities do not vary


@dataclass(frozen=True)
class _Totals:
    """Sums over some draws. Where shares vary, the scores end with the cells' priors and a one."""

    weight: float
    confusion: float  # the posteriors' entropy
    meat: Bordered | None = None  # None where it must wait for the clusters' totals
    clusters: Any = None  # their totals of the scores
    independent: Bordered | None = None
    priors: tuple | None = None  # their sums, with first and second derivatives

    def __add__(self, other: "_Totals") -> "_Totals":
        names = [field.name for field in fields(self)]
        return _Totals(*(combined(getattr(self, name), getattr(other, name)) for name in names))


def last_pass(likelihood: Likelihood, point: Point) -> LastPass:
    """What the standard errors and the summary need of the rows, at the maximum.

    For a plain random sample, the pass that gave the point has found that already.
    """
    model, layout = point.model, likelihood.frame.layout
    if point.scores is None or not layout.has_plain_errors:
        evaluation = Evaluation(likelihood.frame, model, point.theta, likelihood.threads)
        pulls = _pulls(likelihood.sample, evaluation, point) if layout.n_residuals else None
        totals = total(likelihood.sample, _over_piece, evaluation, pulls)
    else:
        totals = _from_plain_scores(point.scores, point)
    meat, counts = totals.meat, []
    if totals.clusters is not None:
        meat, counts = totals.clusters.variance(_products), totals.clusters.counts()
    elif likelihood.frame.n_units is not None:
        counts = [likelihood.frame.n_units]
    _require_clusters(counts, model)
    entropy = 1.0
    if model.n_cells > 1:
        entropy -= totals.confusion / (totals.weight * np.log(model.n_cells))
    return LastPass(
        meat.take(np.arange(model.dense.stop)),
        None if totals.independent is None else totals.independent.dense,
        min(counts, default=None),
        float(entropy),
        _average_shares(model, totals, meat) if model.shares_vary else None,
    )


def _products(totals: ClusterTotals, sign: float) -> Bordered:
    return Scores(totals.dense.T, totals.dummies).outer(np.full(len(totals.dense), sign))


def _from_plain_scores(scores: PlainScores, point: Point) -> _Totals:
    """Each row's score is the kernel's less one and the same c, so the sum of products follows."""
    c = _constant_normalisers(point.model, point.theta)
    crossed = np.outer(scores.total, c)
    meat = scores.outer - crossed - crossed.T + point.nobs * np.outer(c, c)
    return _Totals(point.nobs, scores.confusion, Bordered(meat))


def _constant_normalisers(model: Model, theta: np.ndarray) -> np.ndarray:
    """The scores of those that are the same in all rows. In a log weight, it is a probability."""
    scores = np.zeros(model.dense.stop)
    scores[model.log_weights] = softmax(theta[model.log_weights])
    if not model.shares_vary:
        scores[model.shares] = model.probabilities(theta)
    return scores


def _require_clusters(counts: list[int], model: Model) -> None:
    """`counts` are those of each way."""
    redundant = sum(block.n_redundant for block in model.blocks if block.by_cell)
    needed = model.by_cell.stop - redundant + 1
    if counts and (max(counts) <= needed or min(counts) < 2):
        raise DataError(
            f"Too few clusters: {min(counts)}, and this model needs more than {needed}. Cluster "
            "at a finer level."
        )


def _pulls(rows: Sample, evaluation: Evaluation, point: Point) -> np.ndarray:
    """(residuals, dense parameters, basis): the mean derivative of the score as a first stage's
    residual moves along each column of its basis, with any absorbed effects at their best.
    """
    assert isinstance(rows, Rows)
    layout, response = rows.layout, profiled(point.hessian).response

    def scores(part: Rows) -> np.ndarray:
        draws = draws_of(part, evaluation)
        if evaluation.model.shares_vary:
            _normalise_by_draw(draws, evaluation)
        dense, dummies = draws.scores.dense, draws.scores.dummies
        return dense if dummies is None else dense + (dummies @ response).T

    pulls = np.zeros((layout.n_residuals, len(point.hessian.dense), len(rows.instruments)))
    total_weight = evaluation.weights(rows).sum()
    for _, part in evaluation.slices(rows):
        basis, before = np.array(part.instruments) * evaluation.weights(part), scores(part)
        for j, pull in enumerate(pulls, len(layout.names) - layout.n_residuals):
            step = _RESIDUAL_STEP * evaluation.frame.least_squares.scale[j]
            columns = [c + step if k == j else c for k, c in enumerate(part.columns)]
            named = zip(layout.share_terms, part.shares, strict=True)
            shares = [c + step if name == layout.names[j] else c for name, c in named]
            after = scores(replace(part, columns=columns, shares=shares))
            pull += (after - before) @ basis.T / (step * total_weight)
    return pulls


def _over_piece(rows: Rows, evaluation: Evaluation, pulls: np.ndarray | None) -> _Totals:
    """Much of the work is numpy's, so whole slices go to the threads, a few at a time."""
    if rows.units is None and not rows.layout.two_way:
        slices = (part for _, part in evaluation.slices(rows))
    else:
        slices = (part for part in [rows])  # a unit's rows stay together; cells are many
    batch_size = _BATCH if rows.clusters is None else evaluation.threads
    totals: Any = None
    while batch := list(islice(slices, batch_size)):
        at_once = min(evaluation.threads, len(batch))
        work = partial(
            _over_slice, evaluation._replace(threads=evaluation.threads // at_once), pulls
        )
        totals = reduce(combined, in_parallel(work, batch, at_once), totals)
    if totals.clusters is None:
        return totals
    labelled = ClusterTotals(rows.cluster_labels, totals.clusters.dense.T, totals.clusters.dummies)
    return replace(totals, clusters=labelled)


def _over_slice(evaluation: Evaluation, pulls: np.ndarray | None, rows: Rows) -> _Totals:
    draws = draws_of(rows, evaluation)
    weights = evaluation.weights(draws.rows)
    scores = _less_constant_normalisers(draws, evaluation)
    priors = _normalise_by_draw(draws, evaluation) if evaluation.model.shares_vary else None
    if pulls is not None:  # a row's part in a first stage's error moves every other row's score
        for pull, residual in zip(pulls, rows.columns[-len(pulls) :], strict=True):
            scores.dense[...] -= pull @ np.array(rows.instruments) * residual
    log_posterior = np.log(draws.posterior + _TINY)
    totals = _Totals(
        weights.sum(), -np.einsum("i,ci,ci->", weights, draws.posterior, log_posterior)
    )

    is_survey = rows.layout.weight_type == "survey"
    if is_survey or rows.clusters is not rows.units:  # the draws are not a plain random sample
        totals = replace(totals, independent=Scores(scores.dense).outer(weights))
    if priors is not None:
        scores = Scores(
            np.vstack([scores.dense, priors.of_draws, np.ones(len(weights))]), scores.dummies
        )
        totals = replace(totals, priors=priors.sums)
    if totals.independent is not None and draws.rows.clusters is not None:
        by_cluster = scores.by_group(draws.rows.clusters, len(rows.cluster_labels), weights)
        return replace(totals, clusters=by_cluster)
    if draws.rows.weights is None:
        return replace(totals, meat=scores.outer())
    return replace(totals, meat=scores.outer(weights**2 if is_survey else weights))


def _less_constant_normalisers(draws: Draws, evaluation: Evaluation) -> Scores:
    """The draws' scores, less those of the normalisers that are the same in every row."""
    model, dense = evaluation.model, draws.scores.dense
    constant = _constant_normalisers(model, evaluation.theta)[:, None]
    dense[model.log_weights] -= constant[model.log_weights] * draws.sizes  # once for each row
    if not model.shares_vary:
        dense[model.shares] -= constant[model.shares]
    return draws.scores


class _Priors(NamedTuple):
    of_draws: np.ndarray  # (cells, draws)
    # Their sums, (cells,); the derivatives of those in the parameters of the log weights, (cells,
    # parameters); and the derivatives of these in each later cell's constant, on a middle axis.
    sums: tuple[np.ndarray, np.ndarray, np.ndarray]


def _normalise_by_draw(draws: Draws, evaluation: Evaluation) -> _Priors:
    """Take the score of each draw's own normaliser from its scores. Returns the cells' priors."""
    model, cells = evaluation.model, evaluation.model.shares
    _, parameters = normaliser_of(model)
    kept = np.empty((1 + model.n_cells + len(parameters) + 3, len(draws.rows)))
    normaliser = evaluation.normaliser(draws.rows, kept=kept)
    per_draw = PerRow.within(kept, model.n_cells)
    for parameter, scores in zip(parameters, per_draw.scores, strict=False):
        draws.scores.dense[parameter] -= scores

    second = []
    for cell in range(1, model.n_cells):
        theta = evaluation.theta.copy()
        theta[cell] += _STEP
        moved = evaluation._replace(theta=theta).normaliser(draws.rows)
        second.append((moved.hessian - normaliser.hessian)[cells] / _STEP)
    sums = normaliser.gradient[cells], normaliser.hessian[cells], np.stack(second, axis=1)
    return _Priors(per_draw.posterior, sums)


def _average_shares(model: Model, totals: _Totals, meat: Bordered) -> AverageShares:
    assert totals.priors is not None
    shares, first, second = (part / totals.weight for part in totals.priors)
    to_theta = np.zeros((first.shape[1], model.as_reported.size))
    to_theta[np.arange(len(to_theta)), normaliser_of(model)[1]] = 1.0
    slopes = Linear(
        first[:, 1 : model.n_cells].ravel(), second.reshape(-1, len(to_theta)) @ to_theta
    )
    # A weighted mean's error is the sum of (prior - mean * 1), over the total weight.
    centring = np.column_stack([np.eye(model.n_cells), -shares]) / totals.weight
    added = slice(model.dense.stop, None)
    sampling_cov = centring @ meat.dense[added, added] @ centring.T
    return AverageShares(Linear(shares, first @ to_theta), slopes, sampling_cov)
