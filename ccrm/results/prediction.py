"""Applying a fit to rows: predictions, posterior probabilities, simulated outcomes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccrm.data.sample import Rows, require_constant_within_units
from ccrm.errors import SpecificationError
from ccrm.records import Mixture, Record

from .applying import Needs, apply


def common_part(record: Record, rows: Rows) -> np.ndarray:
    """z'gamma, with any common intercept."""
    d, layout = record.distribution, record.layout
    gamma = d.estimates.values[d.places.size :][: len(record.gamma_labels)]
    intercept, slopes = np.split(gamma, [len(gamma) - len(layout.controls)])
    return rows.combine(np.concatenate([np.zeros(1 + layout.p), slopes])) + intercept.sum()


class Cells(NamedTuple):
    """A row for each cell, and a column for each row of the data or one for all."""

    means: np.ndarray
    prior: np.ndarray
    spread: np.ndarray  # the scale of u, against that of the mixture


def cells_of(record: Record, rows: Rows) -> Cells:
    d, layout, mixture = record.distribution, record.layout, record.mixture
    if not d.grid.joint:
        raise SpecificationError("This needs the joint table. Refit with a higher order.")
    values = d.estimates.values
    regressors = np.array(
        [np.ones(len(rows))] * d.grid.intercept + list(rows.columns[1 : 1 + layout.p])
    )
    means = values[d.places.cells] @ regressors + common_part(record, rows)
    prior, spread = values[d.places.tables, None], np.ones((len(means), 1))
    extras = values[len(values) - len(record.extra_labels) :]
    odds, extras = np.split(
        extras, [(len(means) - 1) * (1 + len(layout.share_terms)) * bool(layout.shares)]
    )
    if len(rows.shares) and len(means) > 1:
        logits = np.vstack([0 * odds[: 1 + len(rows.shares)], odds.reshape(len(means) - 1, -1)])
        logits = logits[:, :1] + logits[:, 1:] @ np.array(rows.shares)
        prior = np.exp(logits - np.logaddexp.reduce(logits))
    if mixture and len(rows.scale):
        terms = np.array(rows.scale) - mixture.scale_centre[:, None]
        spread = spread * np.exp(extras[: len(terms)] @ terms)
    if mixture and mixture.scale_by_type:
        pooled = np.sqrt(mixture.weights @ (mixture.means**2 + mixture.scales**2))
        spread = spread * extras[-len(means) :, None] / pooled
    return Cells(means, prior, spread)


def predict(
    record: Record, data: Any, arrays: Mapping[str, Any], by_type: bool, residuals: bool
) -> Any:
    applied = apply(record.layout, data, arrays, Needs(outcome=residuals, shares=not by_type))
    d, rows = record.distribution, applied.rows
    if by_type or d.grid.joint:
        means, prior, _ = cells_of(record, rows)
        means = means if by_type else (means * prior).sum(axis=0, keepdims=True)
    else:
        slopes = (d.mean(j, d.estimates.values) * rows.columns[1 + j] for j in range(record.spec.p))
        means = sum(slopes, common_part(record, rows))[None]
    values = rows.columns[0] - means if residuals else means
    if by_type:
        return applied.table(values, d.grid.cell_labels)
    name = "residual" if residuals else "prediction"
    return applied.table(values, [name])[name]


def mixture_of(record: Record, what: str) -> Mixture:
    if record.mixture is None:
        raise SpecificationError(f'Moments do not give {what}. Fit with method="likelihood".')
    return record.mixture


def _log_density(mixture: Mixture, u: np.ndarray) -> np.ndarray:
    total = np.full(u.shape, -np.inf)
    for weight, mean, scale in zip(mixture.weights, mixture.means, mixture.scales, strict=True):
        height = np.log(max(weight, 1e-300) / scale / np.sqrt(2 * np.pi))
        with np.errstate(invalid="ignore"):
            total = np.logaddexp(total, height - 0.5 * ((u - mean) / scale) ** 2)
    return total


def error_density(record: Record, u: Any) -> np.ndarray:
    return np.exp(_log_density(mixture_of(record, "the density of u"), np.asarray(u, float)))


def posterior(record: Record, data: Any, arrays: Mapping[str, Any]) -> pd.DataFrame:
    mixture = mixture_of(record, "posterior probabilities")
    applied = apply(
        record.layout, data, arrays, Needs(outcome=True, shares=True, scale=True, units=True)
    )
    rows, (means, prior, spread) = applied.rows, cells_of(record, applied.rows)
    logs = _log_density(mixture, (rows.columns[0] - means) / spread) - np.log(spread)
    if rows.units is not None:
        require_constant_within_units(rows)
        if rows.weights is not None:
            logs = logs * rows.weights
        logs = np.array([np.bincount(rows.units, own)[rows.units] for own in logs])
    logs += np.log(np.maximum(prior, 1e-300))
    return applied.table(
        np.exp(logs - np.logaddexp.reduce(logs)), record.distribution.grid.cell_labels
    )


def simulated(record: Record, rows: Rows, rng: np.random.Generator) -> Rows:
    """The same rows, with an outcome drawn from the fit."""
    mixture, (means, prior, spread), n = (
        mixture_of(record, "a density"),
        cells_of(record, rows),
        len(rows),
    )
    draws = rng.random(n) if rows.units is None else rng.random(len(rows.unit_labels))[rows.units]
    cells = (prior.cumsum(axis=0)[:-1] < draws).sum(axis=0), np.arange(n)
    normal = rng.choice(len(mixture.weights), n, p=mixture.weights)
    u = rng.normal(mixture.means[normal], mixture.scales[normal])
    y = means[cells] + np.broadcast_to(spread, means.shape)[cells] * u
    return replace(rows, columns=[y, *rows.columns[1:]])
