"""The effects of large groups, which are estimated as dummies would be."""

from dataclasses import replace

import numpy as np

from ccrm.data.sample import Grouping, Layout, Rows
from ccrm.errors import DataError, quoted
from ccrm.records import FixedEffects
from ccrm.sums.effects import NetRows, Projection
from ccrm.sums.first_step import Spread, least_squares, measure, require_rows

_NO_VARIATION = 1e-12  # of a column's sum of squares


def in_use(grouping: Grouping) -> Grouping:
    """Without the levels that have no rows."""
    present = np.bincount(grouping.codes, minlength=len(grouping.labels)) > 0
    if present.all():
        return grouping
    return Grouping((present.cumsum() - 1)[grouping.codes], grouping.labels[present])


def counted(rows: Rows) -> Rows:
    """The rows that have weight, with an intercept, and with the levels that they use."""
    if rows.weights is not None and not rows.weights.all():
        rows = rows.take(np.flatnonzero(rows.weights))
    layout = rows.layout._replace(intercept=True)
    return replace(rows, layout=layout, absorbed=list(map(in_use, rows.absorbed)))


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


def net_of_groups(rows: Rows, threads: int) -> NetRows:
    """By Frisch, Waugh and Lovell: regress what the dummies leave, then recover their effects."""
    rows = counted(rows)
    layout, spread = rows.layout, measure(rows, threads)
    projection = Projection(rows.absorbed, rows.weights)
    require_rows(
        spread, layout, max(len(labels) for _, labels in rows.absorbed) + len(layout.names)
    )
    centred = [column - mean for column, mean in zip(rows.columns, spread.mean, strict=True)]
    by_level = projection.coefficients(centred)
    demeaned = [c - projection.dummies @ own for c, own in zip(centred, by_level.T, strict=True)]
    left = measure(replace(rows, columns=demeaned), threads)
    require_variation(layout, spread, left.products.diagonal())
    slopes = least_squares(left, layout._replace(intercept=False)).coefficients[1:]
    effects = by_level @ np.r_[1.0, -slopes]
    columns = [rows.columns[0] - projection.dummies @ effects, *rows.columns[1:]]
    fields = vars(replace(rows, columns=columns))
    return NetRows(**fields, projection=projection, effects=effects, outcome=rows.columns[0])


def labelled_effects(rows: NetRows, values: np.ndarray) -> tuple[FixedEffects, ...]:
    """From the `values` of all levels. Each column's have a weighted mean of zero."""
    found = []
    for grouping, span in zip(rows.absorbed, rows.projection.spans, strict=True):
        mean = np.average(values[span], weights=rows.projection.sizes[span])
        found.append(FixedEffects(grouping.labels, values[span] - mean))
    return tuple(found)
