"""Applying a fit to rows: predictions, posterior probabilities, simulated outcomes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccrm.data.sample import Rows, require_constant_within_units
from ccrm.errors import SpecificationError
from ccrm.records import Mixture, Record
from momentgen.runtime import likelihood_module

from .applying import Needs, apply

_TINY = 1e-300  # keeps the log of a probability finite


def mixture_of(record: Record, what: str) -> Mixture:
    """The density of u. A fit by moments has none, and is refused as not giving `what`."""
    if record.mixture is None:
        raise SpecificationError(f'Moments do not give {what}. Fit with method="likelihood".')
    return record.mixture


def common_part(record: Record, rows: Rows) -> np.ndarray:
    """z'gamma for each row, with any common intercept."""
    gamma = record.distribution.estimates.values[record.places.gamma]
    n_intercepts = len(gamma) - len(record.layout.controls)
    of_outcome_and_slopes = np.zeros(1 + record.layout.p)
    controls = rows.combine(np.concatenate([of_outcome_and_slopes, gamma[n_intercepts:]]))
    return controls + gamma[:n_intercepts].sum()


def cell_means(record: Record, rows: Rows) -> np.ndarray:
    """(cells, rows): the expected outcome in each cell or type."""
    fitted = record.distribution
    if not fitted.grid.joint:
        raise SpecificationError("This needs the joint table. Refit with a higher order.")
    regressors = list(rows.columns[1 : 1 + record.layout.p])
    if fitted.grid.intercept:
        regressors.insert(0, np.ones(len(rows)))
    coefficients = fitted.estimates.values[fitted.places.cells]
    return coefficients @ np.array(regressors) + common_part(record, rows)


def cell_priors(record: Record, rows: Rows) -> np.ndarray:
    """(cells, rows or 1): the probability of each cell, before the outcome is seen."""
    values = record.distribution.estimates.values
    odds = values[record.places.odds]
    if not odds.size:
        return values[record.distribution.places.tables, None]
    terms = np.array([np.ones(len(rows)), *rows.shares])
    log_odds = np.vstack([np.zeros(len(rows)), odds.reshape(-1, len(terms)) @ terms])
    return np.exp(log_odds - np.logaddexp.reduce(log_odds))


def cell_scales(record: Record, rows: Rows) -> np.ndarray:
    """(cells or 1, rows or 1): the scale of u, as a multiple of that in `Record.mixture`."""
    values, mixture = record.distribution.estimates.values, record.mixture
    scales = np.ones((1, 1))
    if mixture and record.layout.scale:
        terms = np.array(rows.scale) - mixture.scale_centre[:, None]
        scales = scales * np.exp(values[record.places.scale] @ terms)
    if mixture and mixture.has_type_scales:
        scales = scales * values[record.places.type_sds, None] / mixture.sd
    return scales


class Cells(NamedTuple):
    """What `cell_means`, `cell_priors` and `cell_scales` give."""

    means: np.ndarray
    priors: np.ndarray
    scales: np.ndarray


def cells_of(record: Record, rows: Rows) -> Cells:
    return Cells(cell_means(record, rows), cell_priors(record, rows), cell_scales(record, rows))


def _expected_outcome(record: Record, rows: Rows) -> np.ndarray:
    fitted = record.distribution
    if fitted.grid.joint:
        return (cell_means(record, rows) * cell_priors(record, rows)).sum(axis=0)
    expected = common_part(record, rows)
    for j in range(record.spec.p):
        expected += fitted.mean(j, fitted.estimates.values) * rows.columns[1 + j]
    return expected


def predict(
    record: Record, data: Any, arrays: Mapping[str, Any], by_type: bool, residuals: bool
) -> pd.Series | pd.DataFrame:
    """Each row's expected outcome, or its `residuals` from that; `by_type`, a column for each."""
    applied = apply(record.layout, data, arrays, Needs(outcome=residuals, shares=not by_type))
    rows = applied.rows
    means = cell_means(record, rows) if by_type else _expected_outcome(record, rows)[None]
    values = rows.columns[0] - means if residuals else means
    if by_type:
        return applied.table(values, record.distribution.grid.cell_labels)
    name = "residual" if residuals else "prediction"
    return applied.table(values, [name])[name]


def _log_density(
    mixture: Mixture, y: np.ndarray, means: np.ndarray | float, scales: np.ndarray | float
) -> np.ndarray:
    """Of y, where (y - means) / scales has the mixture's density. The arguments broadcast."""
    component = likelihood_module().log_density
    total = np.full(np.broadcast(y, means, scales).shape, -np.inf)
    for weight, mean, scale in zip(mixture.weights, mixture.means, mixture.scales, strict=True):
        normal = np.log(max(weight, _TINY)), mean, np.log(scale)
        with np.errstate(invalid="ignore"):
            total = np.logaddexp(total, component(y, 0.0, means, np.log(scales), *normal))
    return total


def error_density(record: Record, u: Any) -> np.ndarray:
    """The density of u at these values."""
    mixture = mixture_of(record, "the density of u")
    return np.exp(_log_density(mixture, np.asarray(u, float), 0.0, 1.0))


def posterior(record: Record, data: Any, arrays: Mapping[str, Any]) -> pd.DataFrame:
    """Each row's probability of each cell by Bayes' rule, given its outcome or its unit's."""
    mixture_of(record, "posterior probabilities")
    needs = Needs(outcome=True, shares=True, scale=True, units=True)
    applied = apply(record.layout, data, arrays, needs)
    rows = applied.rows
    if rows.units is not None:
        require_constant_within_units(rows)
    probabilities = cell_posteriors(record, rows, rows.weights)  # only frequencies are read
    return applied.table(probabilities, record.distribution.grid.cell_labels)


def cell_posteriors(record: Record, rows: Rows, frequencies: np.ndarray | None) -> np.ndarray:
    """(cells, rows). `frequencies` say how often each row occurs in its unit."""
    cells = cells_of(record, rows)
    logs = _log_density(mixture_of(record, "a density"), rows.columns[0], cells.means, cells.scales)
    if rows.units is not None:
        if frequencies is not None:
            logs *= frequencies
        logs = np.array([np.bincount(rows.units, of_cell)[rows.units] for of_cell in logs])
    logs += np.log(np.maximum(cells.priors, _TINY))
    return np.exp(logs - np.logaddexp.reduce(logs))


def simulated(record: Record, rows: Rows, rng: np.random.Generator) -> Rows:
    """The same rows, with an outcome drawn from the fit."""
    mixture = mixture_of(record, "a density")
    cells = cells_of(record, rows)
    n = len(rows)
    draws = rng.random(n) if rows.units is None else rng.random(len(rows.unit_labels))[rows.units]
    drawn_cells = (cells.priors.cumsum(axis=0)[:-1] < draws).sum(axis=0), np.arange(n)
    normal = rng.choice(len(mixture.weights), n, p=mixture.weights)
    u = rng.normal(mixture.means[normal], mixture.scales[normal])
    scales = np.broadcast_to(cells.scales, cells.means.shape)
    y = cells.means[drawn_cells] + scales[drawn_cells] * u
    return replace(rows, columns=[y, *rows.columns[1:]])
