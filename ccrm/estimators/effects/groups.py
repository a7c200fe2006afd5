"""The effects of large groups, which are estimated as dummies would be."""

from dataclasses import replace

import numpy as np

from ccrm.data.sample import Layout, Rows
from ccrm.errors import DataError, quoted
from ccrm.records import FixedEffects, Record
from ccrm.sums.effects import NetRows, Projection
from ccrm.sums.first_step import Spread, least_squares, measure, require_precision

_NO_VARIATION = 1e-12  # of a column's sum of squares


def require_variation(layout: Layout, spread: Spread, left: np.ndarray) -> None:
    """`left` is each column's sum of squares without the effects, and `spread` is with them."""
    size = spread.products.diagonal() + _NO_VARIATION * spread.weight * spread.mean**2
    if (lost := np.flatnonzero(left <= _NO_VARIATION * size)).size:
        remedy = "Drop it from the formula" if lost[0] else "Choose another outcome"
        raise DataError(
            f"{quoted(layout.names[j] for j in lost)} does not vary within "
            f"{quoted(layout.absorbed)}, so the fixed effects leave nothing of it. {remedy}, or "
            "absorb less."
        )


def _require_rows_to_spare(layout: Layout, nobs: int, projection: Projection) -> None:
    fitted = sum(projection.free_levels()) + len(layout.names)
    if nobs <= fitted:
        raise DataError(
            f"The levels of {quoted(layout.absorbed)} and the regressors have {fitted:,} "
            f"coefficients, for {nobs:,} rows. Absorb only columns that label groups of rows."
        )


def net_of_groups(rows: Rows, threads: int) -> NetRows:
    """By Frisch, Waugh and Lovell: regress what the dummies leave, then recover their effects."""
    layout, spread = rows.layout, measure(rows, threads)
    projection = Projection(rows.absorbed, rows.weights)
    _require_rows_to_spare(layout, spread.observations(layout), projection)
    centred = [column - mean for column, mean in zip(rows.columns, spread.mean, strict=True)]
    by_level = projection.coefficients(centred)
    demeaned = [c - projection.dummies @ own for c, own in zip(centred, by_level.T, strict=True)]
    left = measure(replace(rows, columns=demeaned), threads)
    require_variation(layout, spread, left.products.diagonal())
    within = least_squares(left, layout._replace(intercept=False))
    require_precision(rows, spread, within)
    effects = by_level @ np.r_[1.0, -within.coefficients[1:]]
    columns = [rows.columns[0] - projection.dummies @ effects, *rows.columns[1:]]
    return NetRows(
        **vars(replace(rows, columns=columns)),
        projection=projection,
        effects=effects,
        explained=by_level[:, 1:],
        outcome=rows.columns[0],
    )


def effects_under_moments(record: Record, rows: NetRows) -> tuple[FixedEffects, ...]:
    """Those of least squares, which follow the coefficients as far as constraints moved them."""
    if record.imposed is None:
        return labelled_effects(rows, rows.effects)
    moved = record.mean_coefficients() - record.mean_coefficients(record.imposed.free_values)
    return labelled_effects(rows, rows.effects - rows.explained @ moved)


def labelled_effects(rows: NetRows, values: np.ndarray) -> tuple[FixedEffects, ...]:
    """From the `values` of all levels. Each column's have a weighted mean of zero."""
    projection, found = rows.projection, []
    for grouping, span in zip(rows.absorbed, projection.spans, strict=True):
        mean = np.average(values[span], weights=projection.sizes[span])
        found.append(FixedEffects(grouping.labels, values[span] - mean))
    return with_sets(found, projection)


def with_sets(effects: list[FixedEffects], projection: Projection) -> tuple[FixedEffects, ...]:
    """Each column's effects with their connected sets, unless all levels are connected."""
    if not projection.sets.any():
        return tuple(effects)
    pairs = zip(effects, projection.spans, strict=True)
    return tuple(own._replace(sets=projection.sets[span].astype(float)) for own, span in pairs)
