"""Applying a fit to rows: residuals, posterior probabilities and the density of the error."""

from typing import Any

import numpy as np
import pandas as pd

from ccrm.data.arrays import from_arrays
from ccrm.data.files import as_table
from ccrm.data.request import apply_layout
from ccrm.data.sample import Rows, require_finite
from ccrm.errors import DataError, SpecificationError, quoted
from ccrm.records import Mixture, Record

from .labels import table_labels


def rows_for(
    record: Record, data: Any, y: Any, x: Any, z: Any, weights: Any = None
) -> tuple[Rows, pd.Index, Any]:
    """The fit's columns on these data, the data's index, and which of its rows are complete."""
    layout = record.layout
    arrays = y is not None and x is not None
    if (data is None) != arrays or arrays != (layout.formula is None):
        wanted = "y=, x= and z=, as for fit_arrays" if layout.formula is None else "a table as data"
        raise SpecificationError(f"A result holds no rows, so pass {wanted}.")
    if layout.formula is None:
        rows = from_arrays(y, x, z, weights=weights)
        if (len(rows.columns), rows.layout.p) != (len(layout.names), layout.p):
            raise DataError(
                f"The fit has {layout.p} column(s) in x and {len(layout.controls)} in z. "
                "Pass the same columns."
            )
        if set(rows.layout.names) == set(layout.names) and rows.layout.names != layout.names:
            raise DataError(f"Pass the columns in the order of the fit: {quoted(layout.names)}.")
        source, keep = y, None
    else:
        source = as_table(data)
        rows, keep = apply_layout(layout, source, weights)
    require_finite(layout.names, rows.columns)
    labelled = isinstance(source, pd.DataFrame | pd.Series)
    index = source.index if labelled else pd.RangeIndex(len(rows) + rows.dropped)
    return rows, index, slice(None) if keep is None else keep


def net_of_controls(record: Record, rows: Rows) -> np.ndarray:
    """y - intercept - z'gamma."""
    d, layout = record.distribution, record.layout
    gamma = d.estimates.values[d.places.size :]
    intercept = gamma[0] if layout.intercept else 0.0
    slopes = gamma[int(layout.intercept) :]
    return rows.combine(np.concatenate([[1.0], np.zeros(layout.p), -slopes])) - intercept


def _mixture(record: Record, what: str) -> Mixture:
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
    return np.exp(_log_density(_mixture(record, "the density of u"), np.asarray(u, float)))


def posterior(record: Record, data: Any, y: Any, x: Any, z: Any) -> pd.DataFrame:
    mixture, d = _mixture(record, "posterior probabilities"), record.distribution
    rows, index, complete = rows_for(record, data, y, x, z)
    axes, net = tuple(range(record.spec.p)), net_of_controls(record, rows)
    logs = np.array(
        [
            np.log(max(share, 1e-300))
            + _log_density(
                mixture, net - sum(rows.columns[1 + j] * d.support(j)[cell[j]] for j in axes)
            )
            for cell, share in np.ndenumerate(d.table(axes))
        ]
    )
    table = np.full((len(index), len(logs)), np.nan)
    table[complete] = np.exp(logs - np.logaddexp.reduce(logs)).T
    return pd.DataFrame(table, index, table_labels(d.K, axes))
