"""Applying a fit to rows: predictions, posterior probabilities, simulated outcomes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccrm.data.censoring import ABOVE, BELOW, SEEN, require_ordered, sides_of
from ccrm.data.sample import Rows, first_rows, require_constant_within_units
from ccrm.errors import SpecificationError, choose
from ccrm.records import Mixture, Record
from momentgen.runtime import likelihood_module

from .applying import Needs, apply
from .effects import effects_of, unit_centres

LATENT, OBSERVED = "latent", "observed"
_TINY = 1e-300  # keeps the log of a probability finite
_UNMOVED = 1e-5  # by a direction that moves the rows it concerns by about one


def mixture_of(record: Record, what: str) -> Mixture:
    """The density of u. A fit by moments has none, and is refused as not giving `what`."""
    if record.mixture is None:
        raise SpecificationError(f'Moments do not give {what}. Fit with method="likelihood".')
    return record.mixture


def common_part(record: Record, rows: Rows) -> np.ndarray:
    """z'gamma for each row, with any common intercept and fixed effects."""
    return _controls(record, rows) + effects_of(record, rows)


def _controls(record: Record, rows: Rows) -> np.ndarray:
    gamma = record.distribution.estimates.values[record.places.gamma]
    n_intercepts = len(gamma) - len(record.layout.controls)
    of_outcome_and_slopes = np.zeros(1 + record.layout.p)
    controls = rows.combine(np.concatenate([of_outcome_and_slopes, gamma[n_intercepts:]]))
    return controls + gamma[:n_intercepts].sum()


def _coefficients(record: Record) -> np.ndarray:
    """(cells, coefficients): any random intercept, then the slopes."""
    fitted = record.distribution
    if not fitted.grid.joint:
        raise SpecificationError("This needs the joint table. Refit with a higher order.")
    return fitted.estimates.values[fitted.places.cells]


def _random_part(record: Record, rows: Rows) -> np.ndarray:
    regressors = list(rows.columns[1 : 1 + record.layout.p])
    if record.spec.intercept:
        regressors.insert(0, np.ones(len(rows)))
    return _coefficients(record) @ np.array(regressors)


def cell_means(record: Record, rows: Rows) -> np.ndarray:
    """(cells, rows): the expected outcome in each cell or type, before any censoring."""
    means = _random_part(record, rows) + common_part(record, rows)
    if record.layout.within:  # a unit's effect is such that every cell's line meets its means
        shares = record.distribution.estimates.values[record.distribution.places.tables]
        slopes = _coefficients(record)
        means += (shares @ slopes - slopes) @ unit_centres(record, rows)
    return means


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
    if fitted.grid.joint and not record.has_free_means.any():
        return (cell_means(record, rows) * cell_priors(record, rows)).sum(axis=0)
    p, means = record.spec.p, record.mean_slopes
    expected = common_part(record, rows) + means @ np.array(rows.columns[1 : 1 + p])
    if record.spec.intercept:
        expected += record.least_squares.values[0]
    if record.layout.within:  # the units' effects are at the distribution's own means
        expected -= (means - record.mean_coefficients()[:p]) @ unit_centres(record, rows)
    return expected


def _is_undetermined(record: Record, rows: Rows) -> np.ndarray:
    """Marks the rows whose latent mean moves with coefficients that have no finite estimate."""
    marks = np.zeros(len(rows), bool)
    for intercept, *slopes in record.undetermined:
        marks |= np.abs(intercept + rows.combine(np.r_[0.0, slopes])) > _UNMOVED
    return marks


def _observed_means(record: Record, rows: Rows) -> np.ndarray:
    """(cells, rows): the expected outcome as it is recorded, between its limits."""
    mixture, excess = mixture_of(record, "a density"), likelihood_module().normal_excess
    require_ordered(rows.limits)
    latent, scales = cell_means(record, rows), cell_scales(record, rows)
    means = latent.copy()
    for side, limit in zip((BELOW, ABOVE), rows.limits, strict=True):
        has_limit = np.isfinite(limit)
        for weight, mean, scale in zip(*mixture[:3], strict=True):
            t = (np.where(has_limit, limit, 0.0) - latent - mean * scales) / (scale * scales)
            means += np.where(has_limit, side * weight * scale * scales * excess(-side * t), 0.0)
    return means


def predict(
    record: Record, data: Any, arrays: Mapping[str, Any], by_type: bool, mean: str, residuals: bool
) -> pd.Series | pd.DataFrame:
    """Each row's expected outcome, or its `residuals` from that; `by_type`, a column for each.

    After censoring, the `mean` is "latent" or "observed", and the result's name says which.
    """
    choose("mean", mean, [LATENT, OBSERVED])
    clipped = mean == OBSERVED and bool(record.layout.limits)
    needs = Needs(outcome=residuals, shares=not by_type, scale=clipped, limits=clipped)
    applied = apply(record.layout, data, arrays, needs)
    rows = applied.rows
    if by_type:
        means = _observed_means(record, rows) if clipped else cell_means(record, rows)
    elif clipped:
        means = (_observed_means(record, rows) * cell_priors(record, rows)).sum(axis=0)[None]
    else:
        means = _expected_outcome(record, rows)[None]
    if not clipped:
        means = np.where(_is_undetermined(record, rows), np.nan, means)
    values = rows.columns[0] - means if residuals else means
    name = "residual" if residuals else "prediction"
    if record.layout.limits:
        name = f"{mean}_{name}"
    if not by_type:
        return applied.table(values, [name])[name]
    table = applied.table(values, record.distribution.grid.cell_labels)
    return table.rename_axis(columns=name) if record.layout.limits else table


def _normals(mixture: Mixture) -> Iterator[tuple[float, float, float]]:
    """Each one's log weight, mean and log scale."""
    for weight, mean, scale in zip(mixture.weights, mixture.means, mixture.scales, strict=True):
        yield np.log(max(weight, _TINY)), mean, np.log(scale)


def _log_density(
    mixture: Mixture, y: np.ndarray, means: np.ndarray | float, scales: np.ndarray | float,
    sides: np.ndarray | None = None,
) -> np.ndarray:  # fmt: skip
    """Of y, where (y - means) / scales has the mixture's density; or on a censored side, the log
    of its tail. The arguments broadcast.
    """
    formulas, cell = likelihood_module(), (0.0, means, np.log(scales))
    total = np.full(np.broadcast(y, means, scales).shape, -np.inf)
    for normal in _normals(mixture):
        with np.errstate(invalid="ignore"):
            component = formulas.log_density(y, *cell, *normal)
            if sides is not None:
                tail = formulas.log_tail(y, sides, *cell, *normal)
                component = np.where(sides == SEEN, component, tail)
            total = np.logaddexp(total, component)
    return total


def _within_log_density(record: Record, rows: Rows, frequencies: np.ndarray | None) -> np.ndarray:
    """(cells, units): that of a unit's demeaned rows, which have one degree of freedom fewer."""
    assert rows.units is not None
    codes, counts = rows.units, np.ones(len(rows)) if frequencies is None else frequencies
    component = likelihood_module().log_density

    def unit_means(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(codes, counts * own) for own in values]) / sizes.clip(1)

    sizes = np.bincount(codes, counts)
    net = rows.columns[0] - _controls(record, rows) - effects_of(record, rows, first=1)
    residuals = net - _random_part(record, rows)
    residuals -= unit_means(residuals)[:, codes]
    log_scales = unit_means(np.broadcast_to(np.log(cell_scales(record, rows)), residuals.shape))
    by_class = []
    for log_weight, _, log_scale in _normals(mixture_of(record, "a density")):
        of_rows = component(residuals, 0.0, 0.0, log_scales[:, codes], 0.0, 0.0, log_scale)
        of_mean = component(0.0, 0.0, 0.0, log_scales, 0.0, 0.0, log_scale)
        by_class.append(log_weight + sizes * unit_means(of_rows) - of_mean * sizes.clip(0, 1))
    with np.errstate(invalid="ignore"):
        return np.logaddexp.reduce(by_class)


def error_density(record: Record, u: Any) -> np.ndarray:
    """The density of u at these values."""
    mixture = mixture_of(record, "the density of u")
    return np.exp(_log_density(mixture, np.asarray(u, float), 0.0, 1.0))


def posterior(record: Record, data: Any, arrays: Mapping[str, Any]) -> pd.DataFrame:
    """Each row's probability of each cell by Bayes' rule, given its outcome or its unit's."""
    mixture_of(record, "posterior probabilities")
    needs = Needs(outcome=True, shares=True, scale=True, units=True, limits=True)
    applied = apply(record.layout, data, arrays, needs)
    rows = applied.rows
    if rows.units is not None:
        require_constant_within_units(rows)
    probabilities = cell_posteriors(record, rows, rows.weights)  # only frequencies are read
    return applied.table(probabilities, record.distribution.grid.cell_labels)


def cell_posteriors(record: Record, rows: Rows, frequencies: np.ndarray | None) -> np.ndarray:
    """(cells, rows). `frequencies` say how often each row occurs in its unit."""
    if record.layout.within:
        logs = _within_log_density(record, rows, frequencies)[:, rows.units]
    else:
        means, scales = cell_means(record, rows), cell_scales(record, rows)
        mixture = mixture_of(record, "a density")
        logs = _log_density(mixture, rows.columns[0], means, scales, rows.sides)
        if rows.units is not None:
            if frequencies is not None:
                logs *= frequencies
            logs = np.array([np.bincount(rows.units, of_cell)[rows.units] for of_cell in logs])
    logs += np.log(np.maximum(cell_priors(record, rows), _TINY))
    with np.errstate(invalid="ignore"):  # a level that the fit did not have
        return np.exp(logs - np.logaddexp.reduce(logs))


def simulated(record: Record, rows: Rows, rng: np.random.Generator) -> Rows:
    """The same rows, with an outcome drawn from the fit."""
    mixture = mixture_of(record, "a density")
    cells = cells_of(record, rows)
    n = len(rows)
    draws = rng.random(n) if rows.units is None else rng.random(len(rows.unit_labels))[rows.units]
    drawn_cells = (cells.priors.cumsum(axis=0)[:-1] < draws).sum(axis=0), np.arange(n)
    normal = rng.choice(len(mixture.weights), n, p=mixture.weights)
    if record.layout.within:  # a unit keeps its variance class
        normal = normal[first_rows(rows)][rows.units]
    u = rng.normal(mixture.means[normal], mixture.scales[normal])
    scales = np.broadcast_to(cells.scales, cells.means.shape)
    y = cells.means[drawn_cells] + scales[drawn_cells] * u
    y = np.nan_to_num(y)  # a lone unit has no effect, and is dropped again
    if not rows.limits:
        return replace(rows, columns=[y, *rows.columns[1:]])
    y = y.clip(rows.limits[0], rows.limits[1])
    return replace(rows, columns=[y, *rows.columns[1:]], sides=sides_of("y", y, rows.limits))
