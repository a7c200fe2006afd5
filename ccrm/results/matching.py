"""Numbering a fit's types as another fit, or the truth, numbers them.

Types are sorted by their first slope. Where those slopes are close, two samples sort the same
types differently, and a summary over samples would mix them up.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ccrm.estimates import Estimates
from ccrm.records import Record

from .vectors import parameters


def matched(record: Record, target: Mapping[str, float]) -> Record:
    """The record with its types in the order that comes closest to these values of `params`.

    Closeness is the Mahalanobis distance in every coefficient that the target has for all types,
    under the mean of the types' covariances. Only the estimates are renumbered, not the findings.
    """
    from scipy.optimize import linear_sum_assignment

    if record.spec.types < 2 or record.imposed is not None:  # constraints name types by number
        return record
    labels = list(parameters(record).labels)
    places = _coefficient_places(record)
    places = places[:, [all(labels[i] in target for i in column) for column in places.T]]
    values, cov = record.distribution.estimates
    pooled = np.mean([cov[np.ix_(own, own)] for own in places], axis=0)
    errors = np.sqrt(np.abs(pooled.diagonal()))
    if not places.size or not (np.isfinite(pooled).all() and errors.all()):
        return record
    wanted = np.array([[target[labels[i]] for i in row] for row in places])
    gaps = (wanted[:, None] - values[places]) / errors
    precision = np.linalg.pinv(pooled / np.outer(errors, errors), hermitian=True)
    _, order = linear_sum_assignment(np.einsum("jka,ab,jkb->jk", gaps, precision, gaps))
    return _renumbered(record, order)


def _coefficient_places(record: Record) -> np.ndarray:
    """(types, coefficients): where each type's intercept, slopes and any s.d. of u stand."""
    places = record.distribution.places.cells
    if record.type_sd_labels:
        return np.column_stack([places, np.r_[record.places.type_sds]])
    return places


def _renumbered(record: Record, order: np.ndarray) -> Record:
    """Type k of the result is type order[k] of the record."""
    values, cov = record.distribution.estimates
    identity = np.eye(len(values))
    matrix = identity.copy()
    by_type = np.column_stack([np.arange(len(order)), _coefficient_places(record)])
    matrix[by_type] = identity[by_type[order]]
    # Log odds are against the first type, which may now be another.
    for odds in np.r_[record.places.odds].reshape(len(order) - 1, -1).T:
        against_old_first = np.vstack([np.zeros(len(values)), identity[odds]])[order]
        matrix[odds] = against_old_first[1:] - against_old_first[0]
    estimates = Estimates(matrix @ values, matrix @ cov @ matrix.T)
    return record._replace(
        distribution=replace(record.distribution, estimates=estimates),
        indices=record.indices and record.indices.renumbered(order),
    )
