"""What fixed effects change in the second pass: their own error reaches the features' variance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from momentgen.runtime import Kernel, compiled, prefetch

from .clusters import ClusterTotals
from .effects import NetRows
from .levels import AHEAD, ROUGH

# For some exponents, runs of rows: where each lies, its columns in working units, its weights, and
# those monomials of its variables.
Runs = Callable[[np.ndarray], Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]]


class EffectSums(NamedTuple):
    """Sums for the variance of the features f, in working units.

    With P the projection on the effects' dummies, the scores become e, then (t - Pt) e for each
    regressor, then e times the centred P h. The h are the distinct monomials in df/de.
    """

    products: np.ndarray | None  # of (f, scores) over the rows; None if there are clusters
    clusters: ClusterTotals | None  # their totals
    loadings: np.ndarray  # (features, h): df/de, but for its constants
    explained: np.ndarray  # (features, regressors): the mean of df/de times Pt
    bread: np.ndarray  # as `FirstStep.bread`


@compiled("fixed effects")
def _add_by_level(levels: np.ndarray, values: np.ndarray, totals: np.ndarray) -> None:
    """Add each row's `values`, (columns, rows), to the `totals` of its `levels`, (rows, ways)."""
    for i in range(len(levels)):
        for way in range(levels.shape[1]):
            prefetch(totals, levels[min(i + AHEAD, len(levels) - 1), way])
            level = levels[i, way]
            for j in range(len(values)):
                totals[level, j] += values[j, i]


@compiled("fixed effects")
def _fill_from_levels(levels: np.ndarray, effects: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, (columns, rows), with the sum of the `effects` of each row's `levels`."""
    for i in range(len(levels)):
        for way in range(levels.shape[1]):
            prefetch(effects, levels[min(i + AHEAD, len(levels) - 1), way])
        for j in range(len(out)):
            total = 0.0
            for way in range(levels.shape[1]):
                total += effects[levels[i, way], j]
            out[j, i] = total


def effect_sums(
    rows: NetRows, kernel: Kernel, runs: Runs, n: int, weight_factor: float, scale: np.ndarray
) -> EffectSums:
    """One pass projects h on the dummies, and another forms the scores.

    `scale` is that of each regressor, and `weight_factor` makes the weights add up to n.
    """
    projection = rows.projection
    loadings, exponents = _distinct_slopes(kernel)
    totals = np.zeros((projection.n_levels, len(exponents)))
    for span, _, weights, h in runs(exponents):
        h *= weights
        _add_by_level(projection.levels[span], h, totals)
    means = totals[projection.spans[0]].sum(axis=0) / n
    centred = totals / weight_factor - np.outer(projection.sizes, means)
    of_regressors = rows.explained / scale
    by_level = np.hstack([of_regressors, projection.solve(centred, ROUGH)])

    k, m = len(scale), len(kernel.features)
    width = m + 1 + by_level.shape[1]
    second_moments = np.zeros((k, k))
    products = np.zeros((width, width))
    by_cluster = np.zeros((0 if rows.clusters is None else len(rows.cluster_labels), width))
    for span, values, weights, features in runs(kernel.features):
        both = np.empty((width, len(weights)))
        both[:m] = features
        both[m] = values[0]
        scores = both[m + 1 :]
        _fill_from_levels(projection.levels[span], by_level, scores)
        scores[:k] = values[1:] - scores[:k]
        second_moments += (scores[:k] * weights) @ scores[:k].T / n
        scores *= values[0]
        if rows.clusters is not None:
            both *= weights
            _add_by_level(rows.clusters[span, None].astype(np.int64), both, by_cluster)
            continue
        if rows.weights is not None:
            both *= weights if rows.layout.weight_type == "survey" else np.sqrt(weights)
        products += both @ both.T

    bread = np.eye(1 + k)
    bread[1:, 1:] = np.linalg.inv(second_moments)
    explained = loadings @ totals.T @ of_regressors / n
    if rows.clusters is None:
        return EffectSums(products, None, loadings, explained, bread)
    clusters = ClusterTotals(rows.cluster_labels, by_cluster)
    return EffectSums(None, clusters, loadings, explained, bread)


def _distinct_slopes(kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
    """`EffectSums.loadings`, and the exponents of h."""
    multipliers, lowered = kernel.slopes
    varying = np.flatnonzero(lowered.any(axis=1))
    exponents, positions = np.unique(lowered[varying], axis=0, return_inverse=True)
    loadings = np.zeros((len(lowered), len(exponents)))
    loadings[varying, positions.ravel()] = multipliers[varying]
    return loadings, exponents
