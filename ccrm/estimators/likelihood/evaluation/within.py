"""The within likelihood: units that have lost their means, and so their fixed effects.

A unit of T rows enters through its T - 1 degrees of freedom and each cell's sum of squared
residuals, c'Gc. Here G holds the unit's cross products, and c is -1 and the cell's coefficients.
That sum is quadratic in theta. Its tangent is linear, and so the usual pass takes it as the cell's
index. The curvature is added afterwards.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from ccrm.data.sample import Rows
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.model import Model
from ccrm.indices import ALL_CELLS
from ccrm.sums.mixture import ColumnTable, Derivatives, Entry, Loader, Table, mixture_sums
from momentgen.runtime import CONSTANT, MEAN, OUTCOME, UNIT


@dataclass(frozen=True)
class UnitRows(Rows):
    """A row for each unit. Its `columns` are the roots of the diagonal of its `products`."""

    products: np.ndarray = field(kw_only=True)  # (columns, columns, units): G, in working units
    degrees: np.ndarray = field(kw_only=True)  # of freedom

    def take(self, index: np.ndarray | slice) -> Self:
        products = np.ascontiguousarray(self.products[..., index])
        return replace(super().take(index), products=products, degrees=self.degrees[index])


class _Tangent(NamedTuple):
    """A model whose cells' indices are linear, with more parameters before the normals'.

    Its columns are the degrees of freedom; for each cell an offset, then the derivatives of its sum
    of squares; and the terms of `shares` and `scale`. One further parameter, at one, takes the
    offsets. Another for each cell, at zero, has the derivative in that cell's index as its score.
    """

    table: Table
    coefficients: np.ndarray  # (cells, columns, parameters): c is this times theta, but for its -1
    own: np.ndarray  # where the model's parameters stand among the tangent's
    probes: slice  # the parameters at zero
    blank: np.ndarray  # the tangent's theta, with zeros for the model's


@lru_cache(maxsize=256)
def _tangent(model: Model, width: int) -> _Tangent:
    """`width` counts the outcome and the regressors."""
    n_cells, one = model.n_cells, model.normals.start
    coefficients = np.zeros((n_cells, width, model.size))
    entries = []
    for entry in model.entries:
        if entry.index == MEAN:
            for cell in range(n_cells) if entry.cell == ALL_CELLS else [entry.cell]:
                coefficients[cell, entry.column - OUTCOME, entry.parameter] += 1
                entries.append(entry._replace(cell=cell, column=entry.column + 1 + cell * width))
        elif entry.column == CONSTANT:
            entries.append(entry)
        else:
            entries.append(entry._replace(column=entry.column + 1 + (n_cells - 1) * width))
    for cell in range(n_cells):
        entries.append(Entry(one, cell, MEAN, OUTCOME + 1 + cell * width))
        entries.append(Entry(one + 1 + cell, cell, MEAN, CONSTANT))
    blank = np.zeros(model.size + 1 + n_cells)
    blank[one] = 1.0
    probes = slice(one + 1, one + 1 + n_cells)
    own = np.r_[:one, probes.stop : len(blank)]
    return _Tangent(
        Table.of(entries, n_cells, model.n_normals, UNIT), coefficients, own, probes, blank
    )


@lru_cache(maxsize=32)
def _loader(frame: Frame, n_cells: int) -> Loader:
    """It reads the tangent's own columns as they are."""
    width, loader = len(frame.layout.names), frame.loader
    count = 1 + n_cells * width
    return Loader(
        np.r_[np.zeros(count), loader.shift[width:]],
        np.r_[np.ones(count), loader.factor[width:]],
        block_diag(np.zeros((count, count)), loader.mixing[width:, width:]),
    )


def unit_sums(
    units: UnitRows, frame: Frame, model: Model, theta: np.ndarray, threads: int,
    kept: np.ndarray, with_hessian: bool,
) -> Derivatives:  # fmt: skip
    """As `mixture_sums`, with a column of `kept` for each unit."""
    width, n_cells = len(units.products), model.n_cells
    tangent = _tangent(model, width)
    c = tangent.coefficients.dot(theta)
    c[:, 0] = -1.0
    columns = (2 * c).dot(units.products.reshape(width, -1)).reshape(n_cells, width, -1)
    # With g = 2Gc, the sum of squares is c'g / 2. The kernel takes the degrees from the index.
    to_offset = -c / 2
    to_offset[:, 0] = -0.5
    columns[:, 0] = (to_offset[:, None] @ columns)[:, 0] + units.degrees
    table = ColumnTable(
        [units.degrees, *columns.reshape(n_cells * width, -1), *units.shares, *units.scale],
        units.weights,
    )

    extended = tangent.blank.copy()
    extended[tangent.own] = theta
    per_unit = np.empty((1 + n_cells + len(extended), len(units)))
    factor = frame.least_squares.weight_factor
    sums = mixture_sums(
        table, factor, _loader(frame, n_cells), tangent.table, extended, threads, per_unit,
        with_hessian,
    )  # fmt: skip
    scores = per_unit[1 + n_cells :]
    if len(kept):
        kept[: 1 + n_cells], kept[1 + n_cells :] = per_unit[: 1 + n_cells], scores[tangent.own]

    slopes = scores[tangent.probes]
    if units.weights is not None:
        slopes = slopes * (factor * units.weights)
    totals = slopes.dot(units.products.reshape(width**2, -1).T).reshape(n_cells, width, width)
    curvature = 2 * (tangent.coefficients.swapaxes(1, 2) @ totals @ tangent.coefficients).sum(
        axis=0
    )
    own = tangent.own
    return sums._replace(
        gradient=sums.gradient[own],
        hessian=sums.hessian.take(own, 0).take(own, 1) + curvature,
        outer=sums.outer.take(own, 0).take(own, 1),
    )
