"""The last pass of the likelihood: the variance of the score, the entropy, and average shares."""

from functools import partial, reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.errors import DataError
from ccrm.sums.second_pass import ClusterTotals
from ccrm.sums.threads import in_parallel

from .frame import combined, total
from .passes import Scores, Task, draws
from .shape import softmax

_BATCH = 32


class Closing(NamedTuple):
    meat: np.ndarray  # the variance of the summed score, under the sample's weights and clusters
    independent: np.ndarray | None  # its dense part if they are ignored; None if that is the same
    clusters: int | None
    entropy: float
    triples: (
        np.ndarray | None
    )  # [c, k, m, j]: the mean of pi_c pi_k pi_m times column j of `shares`
    share_cov: np.ndarray | None  # of the average probabilities, from sampling those columns


def _slice_sums(task: Task, rows: Rows) -> tuple:
    shape, theta, layout = task.shape, task.theta, rows.layout
    designed = layout.weight_type == "survey" or rows.clusters is not rows.units  # not plain draws
    part, (dense, dummies), posterior, counts = draws(rows, task)
    weights, columns = task.weights(part), task.odds_columns(part)
    shares = softmax(
        theta[shape.logits].dot(columns) if shape.has_odds else theta[shape.cells, None]
    )
    for places, own in zip(shape.logits, shares, strict=True):
        dense[places] -= own * columns
    dense[shape.weights] -= softmax(theta[shape.weights])[:, None] * counts
    independent = Scores(dense).outer(weights) if designed else None
    triples = meat = clusters = None
    if shape.has_odds:
        pairs = (shares[:, None] * shares).reshape(-1, len(part))
        triples = np.array([pairs.dot((own * weights * columns).T) for own in shares])
        dense = np.vstack([dense, shares, columns[:1]])
    scores = Scores(dense, dummies)
    if layout.clustered and designed:
        assert part.clusters is not None
        clusters = scores.by(part.clusters, len(rows.cluster_labels), weights)
    else:
        meat = scores.outer(None if part.weights is None else weights ** (1 + designed))
    confusion = -np.einsum("i,ci,ci->", weights, posterior, np.log(posterior + 1e-300))
    return meat, independent, triples, confusion, weights.sum(), clusters


def _sums(rows: Rows, task: Task) -> tuple:
    """Much of the work is numpy's, so whole slices go to the threads, a few at a time."""
    slices = iter([rows]) if rows.units is not None else (part for _, part in task.slices(rows))
    sums: Any = None
    while batch := list(islice(slices, _BATCH if rows.clusters is None else task.threads)):
        lanes = min(task.threads, len(batch))
        work = partial(_slice_sums, task._replace(threads=task.threads // lanes))
        sums = reduce(combined, in_parallel(work, batch, lanes), sums)
    *sums, clusters = sums
    return *sums, clusters and ClusterTotals(
        rows.cluster_labels, clusters.dense.T, clusters.dummies
    )


def close(sample: Sample, task: Task) -> Closing:
    shape, clusters = task.shape, task.frame.n_units
    meat, independent, triples, confusion, weight, totals = total(sample, _sums, task)
    if totals is not None:
        meat = Scores(totals.dense.T, totals.dummies).outer()
        clusters = int(np.count_nonzero(totals.dense.any(axis=1)))
    if clusters is not None and clusters <= (needed := shape.head - shape.logits.shape[1] + 1):
        raise DataError(
            f"Too few clusters: {clusters}, and this model needs more than {needed}. Cluster at a "
            "finer level."
        )
    entropy = 1 - confusion / (weight * np.log(shape.C)) if shape.C > 1 else 1.0
    found = Closing(meat, independent, clusters, float(entropy), None, None)
    if not shape.has_odds:
        return found
    triples, added = (
        triples.reshape(*[shape.C] * 3, -1) / weight,
        shape.normals.stop + np.arange(shape.C + 1),
    )
    centring = np.column_stack([np.eye(shape.C), -triples[..., 0].sum(axis=(1, 2))]) / weight
    return found._replace(
        meat=np.delete(np.delete(meat, added, 0), added, 1),
        triples=triples,
        share_cov=centring @ meat[np.ix_(added, added)] @ centring.T,
    )
