"""A likelihood fit, moved a little in each parameter. That gives its scores on any rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, first_rows
from ccrm.indices import Indices
from ccrm.options import AR1
from ccrm.records import Record

from .cells import TINY, cell_priors, implied_indices, indices_of
from .laws import law_of, mixture_of

_STEP = 1e-3  # of a standard error
_SHAPE_STEP = 1e-6  # for parameters of u's law, which have none, as a share of their size


class Chances(NamedTuple):
    priors: np.ndarray  # (cells, rows or 1)
    posteriors: np.ndarray  # (cells, rows)
    log_density: np.ndarray  # of each draw: a row, or a unit


def chances_of(record: Record, rows: Rows) -> Chances:
    logs = law_of(record, "posterior probabilities").log_densities(rows, rows.frequencies)
    priors = cell_priors(record, rows)
    log_priors = np.log(np.maximum(priors, TINY))
    if rows.units is not None and priors.shape[1] > 1:
        log_priors = log_priors[:, first_rows(rows)]
    logs = logs + log_priors
    log_density = np.logaddexp.reduce(logs)
    posteriors = np.exp(logs - log_density)
    return Chances(
        priors, posteriors if rows.units is None else posteriors[:, rows.units], log_density
    )


def neighbours(record: Record, n_dense: int) -> Iterator[Record]:
    """One for each parameter. Imposed ones stay, as do fixed effects and sparse dummies.

    `n_dense` is the number of `Layout.names` that are not such dummies.
    """
    fitted, own, implied = record.distribution, indices_of(record), implied_indices(record)
    less_implied = implied.entries * [1, 1, 1, -1]
    gamma, errors = record.places.gamma, fitted.estimates.errors
    of_dummies = range(gamma.stop - (len(record.layout.names) - n_dense), gamma.stop)
    for j in np.flatnonzero(errors > 0).tolist():
        if j in of_dummies:
            continue
        values = fitted.estimates.values.copy()
        values[j] += _STEP * errors[j]
        estimates = fitted.estimates._replace(values=values)
        moved = record._replace(distribution=replace(fitted, estimates=estimates))
        entries = [own.entries, implied_indices(moved).entries, less_implied]
        yield moved._replace(indices=Indices(np.vstack(entries)))
    yield from _of_the_density(record)
    yield from _of_the_dependence(record)


def _of_the_density(record: Record) -> Iterator[Record]:
    mixture = mixture_of(record, "a density")
    for k, step in enumerate(_SHAPE_STEP * np.eye(len(mixture.weights))):
        yield record._replace(mixture=mixture._replace(scales=mixture.scales * (1 + step)))
        if len(step) > 1:
            yield record._replace(mixture=mixture._replace(means=mixture.means + step * mixture.sd))
        if k:
            weights = mixture.weights * (1 + step)
            yield record._replace(mixture=mixture._replace(weights=weights / weights.sum()))


def _of_the_dependence(record: Record) -> Iterator[Record]:
    if (cov := record.unit_covariance) is None:
        return
    if cov.kind == AR1:
        yield record._replace(unit_covariance=cov._replace(rho=cov.rho * (1 - _SHAPE_STEP)))
        yield record._replace(unit_covariance=cov._replace(noise=cov.noise * (1 - _SHAPE_STEP)))
    for name in ("matrix", "root"):
        matrix = getattr(cov, name)
        for j, k in zip(*np.tril_indices(len(matrix)), strict=True):
            step = np.zeros_like(matrix)
            step[j, k] = _SHAPE_STEP * np.abs(matrix[j]).max()
            moved = matrix + (step + step.T if name == "matrix" else step)
            yield record._replace(unit_covariance=cov._replace(**{name: moved}))
