"""A fit's cells on any rows: their probabilities, means and scales, all from its `Indices`."""

from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows
from ccrm.errors import SpecificationError
from ccrm.indices import Indices
from ccrm.records import Record
from momentgen.runtime import MEAN, NORMAL_INDICES, SCALE, WEIGHT

from .effects import effects_of, unit_centres

TINY = 1e-300  # keeps the log of a probability finite


class Cells(NamedTuple):
    means: np.ndarray  # as `cell_means`
    priors: np.ndarray  # as `cell_priors`
    scales: np.ndarray  # as `cell_scales`


def indices_of(record: Record) -> Indices:
    """Those that were fitted; or for a fit by moments or an old file, those of its estimates."""
    return implied_indices(record) if record.indices is None else record.indices


def implied_indices(record: Record) -> Indices:
    """From the reported parameters of the models that format versions 1 to 3 could hold."""
    fitted, layout, mixture = record.distribution, record.layout, record.mixture
    if not fitted.grid.joint:
        raise SpecificationError("This needs the joint table. Refit with a higher order.")
    values, places = fitted.estimates.values, record.places
    shares = slice(len(layout.names), len(layout.names) + len(layout.share_terms))
    width = shares.stop + len(layout.scale_terms)
    table = np.zeros((NORMAL_INDICES, fitted.grid.n_cells + 1, width))
    cells, common = table[:, :-1], table[:, -1]

    first = 0 if record.spec.intercept else 1
    cells[MEAN, :, first : 1 + layout.p] = values[fitted.places.cells]
    common[MEAN, : len(layout.names)] = _common_coefficients(record)
    if record.odds_labels:
        odds = values[places.odds].reshape(record.spec.types - 1, -1)
        cells[WEIGHT, 1:, 0], cells[WEIGHT, 1:, shares] = odds[:, 0], odds[:, 1:]
    else:
        cells[WEIGHT, :, 0] = np.log(np.maximum(values[fitted.places.tables], TINY))
    if mixture is not None:
        common[SCALE, shares.stop :] = values[places.scale]
        common[SCALE, 0] = -values[places.scale] @ mixture.scale_centre
        if mixture.has_type_scales:
            cells[SCALE, :, 0] = np.log(values[places.type_sds] / mixture.sd)
    return Indices.of(table)


def _common_coefficients(record: Record) -> np.ndarray:
    """Any common intercept, zeros for the random slopes, then those of the controls."""
    gamma = record.distribution.estimates.values[record.places.gamma]
    intercept, controls = np.split(gamma, [len(gamma) - len(record.layout.controls)])
    return np.concatenate([[intercept.sum()], np.zeros(record.layout.p), controls])


def common_part(record: Record, rows: Rows) -> np.ndarray:
    """z'gamma for each row, with any common intercept, offset and fixed effects."""
    intercept, *slopes = _common_coefficients(record)
    controls = rows.combine(np.r_[0.0, slopes])
    return controls + intercept + sum(rows.offset) + effects_of(record, rows)


def index_values(record: Record, index: int, rows: Rows) -> np.ndarray:
    """(cells, rows or 1): one of the indices, without any offset or fixed effects."""
    return indices_of(record).values(index, rows, record.layout, record.distribution.grid.n_cells)


def cell_means(record: Record, rows: Rows) -> np.ndarray:
    """(cells, rows): x'beta + z'gamma in each cell, with any offset and fixed effects."""
    shifts = np.zeros(len(rows)) + sum(rows.offset) + effects_of(record, rows)
    means = index_values(record, MEAN, rows) + shifts
    if record.layout.within:  # a unit's effect is such that every cell's line meets its means
        fitted = record.distribution
        shares = fitted.estimates.values[fitted.places.tables]
        slopes = fitted.estimates.values[fitted.places.cells]
        means += (shares @ slopes - slopes) @ unit_centres(record, rows)
    return means


def cell_priors(record: Record, rows: Rows) -> np.ndarray:
    """(cells, rows or 1): the probability of each cell, before the outcome is seen."""
    log_weights = index_values(record, WEIGHT, rows)
    return np.exp(log_weights - np.logaddexp.reduce(log_weights))


def cell_scales(record: Record, rows: Rows) -> np.ndarray:
    """(cells, rows or 1): the scale of u, as a multiple of that in `Record.mixture`."""
    return np.exp(index_values(record, SCALE, rows))


def cells_of(record: Record, rows: Rows) -> Cells:
    return Cells(cell_means(record, rows), cell_priors(record, rows), cell_scales(record, rows))
