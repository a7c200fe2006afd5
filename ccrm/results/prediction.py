"""Applying a fit to rows: predictions, posterior probabilities, simulated outcomes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ccrm.data.sample import Rows, first_rows, require_constant_within_units
from ccrm.errors import SpecificationError, choose
from ccrm.grid import INTERCEPT
from ccrm.options import INDEPENDENT
from ccrm.records import Record
from momentgen.runtime import MEAN, SCALE, WEIGHT

from .applying import Applied, Needs, apply
from .cells import TINY, cell_means, cell_priors, common_part, indices_of
from .effects import unit_centres
from .laws import Draw, UnitLaw, law_of, log_density_of_normals, normals_of

LATENT, OBSERVED, INDEX = "latent", "observed", "index"
_UNMOVED = 1e-5  # by a direction that moves the rows it concerns by about one


def _mean_index(record: Record, rows: Rows) -> np.ndarray:
    """The expected x'beta + z'gamma, which needs only the slopes' means."""
    if record.distribution.grid.joint and not record.has_free_means.any():
        return (cell_means(record, rows) * cell_priors(record, rows)).sum(axis=0)
    p, means = record.spec.p, record.mean_slopes
    expected = common_part(record, rows) + means @ np.array(rows.columns[1 : 1 + p])
    if record.spec.intercept:
        expected += record.least_squares.values[0]
    if record.layout.within:  # the units' effects are at the distribution's own means
        expected -= (means - record.mean_coefficients()[:p]) @ unit_centres(record, rows)
    return expected


def _is_undetermined(record: Record, rows: Rows) -> np.ndarray:
    """Marks the rows whose index moves with coefficients that have no finite estimate."""
    marks = np.zeros(len(rows), bool)
    for intercept, *slopes in record.undetermined:
        marks |= np.abs(intercept + rows.combine(np.r_[0.0, slopes])) > _UNMOVED
    return marks


def _needs_of_prediction(record: Record, by_type: bool, by_law: bool, residuals: bool) -> Needs:
    used = [MEAN]
    if not by_type:
        used.append(WEIGHT)
    if by_law:
        used.append(SCALE)
    roles = set()
    if record.distribution.grid.joint:
        roles = indices_of(record).roles_in(record.layout, *used)
    return Needs(
        outcome=residuals,
        shares="shares" in roles,
        scale="scale" in roles,
        limits=by_law,
        trials=by_law,
    )


def predict(
    record: Record, data: object, arrays: Mapping[str, object], by_type: bool, mean: str,
    residuals: bool,
) -> pd.Series | pd.DataFrame:  # fmt: skip
    """Each row's expected outcome, or its `residuals` from that; `by_type`, a column for each.

    After censoring, the `mean` is "latent" or "observed", and the result's name says which. A
    family's is on the outcome's scale, unless it is that of the "index".
    """
    choose("mean", mean, [LATENT, OBSERVED, INDEX])
    layout = record.layout
    if layout.family is not None and mean == INDEX and residuals:
        raise SpecificationError("A family's index is not on the outcome's scale. Leave mean out.")
    by_law = mean == OBSERVED and bool(layout.limits)
    if layout.family is not None:
        by_law = mean != INDEX
    applied = apply(record, data, arrays, _needs_of_prediction(record, by_type, by_law, residuals))
    rows = applied.rows
    if by_law:
        means = law_of(record, "a density").observed_means(rows)
        if not by_type:
            means = (means * cell_priors(record, rows)).sum(axis=0)[None]
    else:
        means = cell_means(record, rows) if by_type else _mean_index(record, rows)[None]
    if not (by_law and layout.limits):  # such rows lie at their limit
        means = np.where(_is_undetermined(record, rows), np.nan, means)
    values = rows.columns[0] - means if residuals else means
    name = "residual" if residuals else "prediction"
    if layout.limits or mean == INDEX:
        name = f"{mean}_{name}"
    if not by_type:
        return applied.table(values, [name])[name]
    table = applied.table(values, record.distribution.grid.cell_labels)
    return table.rename_axis(columns=name) if layout.limits else table


def error_density(record: Record, u: ArrayLike) -> np.ndarray:
    """The density of u at these values."""
    mixture = normals_of(record, "the density of u")
    return np.exp(log_density_of_normals(mixture, np.asarray(u, float), 0.0, 1.0))


def with_outcomes(record: Record, data: object, arrays: Mapping[str, object]) -> Applied:
    """All the columns that a density reads."""
    law_of(record, "posterior probabilities")
    cov = record.unit_covariance
    needs = Needs(outcome=True, shares=True, scale=True, units=True, limits=True, trials=True)
    needs = replace(needs, periods=cov is not None and cov.kind != INDEPENDENT)
    applied = apply(record, data, arrays, needs)
    if applied.rows.units is not None:
        require_constant_within_units(applied.rows)
    return applied


def unit_coefficients(record: Record, data: object, arrays: Mapping[str, object]) -> pd.DataFrame:
    """A row for each unit, with the posterior mean of each coefficient that varies."""
    layout, fitted = record.layout, record.distribution
    if layout.unit is None:
        raise SpecificationError("The fit had no unit. Use posterior, or fit again with unit.")
    rows = with_outcomes(record, data, arrays).rows
    names = [INTERCEPT] * fitted.grid.intercept + list(layout.random)
    index = pd.Index(rows.unit_labels.tolist(), name=layout.unit or None)
    if not len(rows):
        return pd.DataFrame(index=index, columns=list(dict.fromkeys([*names, *layout.within_type])))
    chances = cell_posteriors(record, rows, rows.weights)[:, first_rows(rows)]
    table = pd.DataFrame(chances.T @ fitted.estimates.values[fitted.places.cells], index, names)
    law = law_of(record, "a density")
    if layout.within_type and isinstance(law, UnitLaw):
        gamma = fitted.estimates.values[record.places.gamma]
        common = dict(zip(record.gamma_labels, gamma, strict=True))
        effects = (law.random_effects(rows, rows.weights) * chances).sum(axis=1)
        for name, own in zip(layout.within_type, effects, strict=True):
            table[name] = table.get(name, common.get(name, 0.0)) + own
    return table.sort_index()


def posterior(record: Record, data: object, arrays: Mapping[str, object]) -> pd.DataFrame:
    """Each row's probability of each cell by Bayes' rule, given its outcome or its unit's."""
    applied = with_outcomes(record, data, arrays)
    rows = applied.rows
    probabilities = cell_posteriors(record, rows, rows.weights)  # only frequencies are read
    return applied.table(probabilities, record.distribution.grid.cell_labels)


def cell_posteriors(record: Record, rows: Rows, frequencies: np.ndarray | None) -> np.ndarray:
    """(cells, rows). `frequencies` say how often each row occurs in its unit."""
    logs = law_of(record, "a density").log_densities(rows, frequencies)
    if rows.units is not None:
        logs = logs[:, rows.units]
    logs += np.log(np.maximum(cell_priors(record, rows), TINY))
    with np.errstate(invalid="ignore"):  # a level that the fit did not have
        return np.exp(logs - np.logaddexp.reduce(logs))


def simulated(
    record: Record, rows: Rows, rng: np.random.Generator, draw: Draw | None = None
) -> Rows:
    """The same rows, with an outcome drawn from the fit. `draw` is that of its family."""
    n = len(rows)
    chances = rng.random(n) if rows.units is None else rng.random(len(rows.unit_labels))[rows.units]
    cells = (cell_priors(record, rows).cumsum(axis=0)[:-1] < chances).sum(axis=0)
    return law_of(record, "a density", draw).drawn(rows, (cells, np.arange(n)), rng)
