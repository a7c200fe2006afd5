"""The likelihood of whole units, whose errors are normal together and may have lost their mean.

A unit enters through its degrees of freedom, the log determinant of its covariance, and each cell's
weighted sum of squared residuals, c'Gc. Here G holds the unit's weighted cross products, and c is
-1 and the cell's coefficients. The tangent of that sum is linear in theta, and so the usual pass
takes it as the cell's index. The curvature is added afterwards.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from operator import add
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from ccrm.data.sample import Rows
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.model import Model
from ccrm.indices import ALL_CELLS
from ccrm.sums.histories import Histories
from ccrm.sums.mixture import ColumnTable, Derivatives, Entry, Loader, Table, mixture_sums
from ccrm.sums.threads import in_parallel
from momentgen.runtime import CONSTANT, MEAN, OUTCOME, UNIT

from .dependence import squares_at


@dataclass(frozen=True)
class UnitRows(Rows):
    """A row for each unit. Its `columns` are the roots of its sums of squares."""

    histories: Histories = field(kw_only=True)  # in working units
    degrees: np.ndarray = field(kw_only=True)  # of freedom

    def take(self, index: np.ndarray | slice) -> Self:
        histories = self.histories.take(index)
        return replace(super().take(index), histories=histories, degrees=self.degrees[index])


class _Tangent(NamedTuple):
    """A model whose cells' indices are linear, with more parameters before the normals'.

    Its columns are the degrees of freedom; for each cell the derivatives of its sum of squares, in
    c and then in the dependence; and the terms of `shares` and `scale`. In the outcome's place
    stands the sum itself, which one further parameter, at one, takes. The others that move it stay
    at zero. Another for each cell has the derivative in that cell's index as its score.
    """

    table: Table
    own: np.ndarray  # where the model's parameters stand among the tangent's
    kept: np.ndarray  # (parameters,): one for those of the model that keep their values, else zero
    probes: slice
    blank: np.ndarray  # the tangent's theta, with zeros for the model's


@lru_cache(maxsize=256)
def coefficients_of(model: Model, width: int) -> np.ndarray:
    """(cells, columns, parameters): c is this times theta, but for its -1."""
    coefficients = np.zeros((model.n_cells, width, model.size))
    for entry in model.entries:
        if entry.index == MEAN:
            cells = slice(None) if entry.cell == ALL_CELLS else entry.cell
            coefficients[cells, entry.column, entry.parameter] += 1
    return coefficients


@lru_cache(maxsize=256)
def _tangent(model: Model, width: int) -> _Tangent:
    """`width` counts the constant, the outcome and the regressors."""
    n_cells, one = model.n_cells, model.normals.start
    of_dependence = range(model.size)[model.dependence]
    per_cell = width + len(of_dependence)
    firsts = OUTCOME + 1 + per_cell * np.arange(n_cells + 1)
    entries = []
    for entry in model.entries:
        if entry.index == MEAN:
            for cell in range(n_cells) if entry.cell == ALL_CELLS else [entry.cell]:
                entries.append(entry._replace(cell=cell, column=firsts[cell] + entry.column))
        elif entry.column == CONSTANT:
            entries.append(entry)
        else:
            entries.append(entry._replace(column=firsts[-1] + entry.column - width))
    for cell in range(n_cells):
        for column, parameter in enumerate(of_dependence, firsts[cell] + width):
            entries.append(Entry(parameter, cell, MEAN, column))
    kept = np.ones(model.size)
    kept[[entry.parameter for entry in entries if entry.index == MEAN]] = 0.0
    for cell in range(n_cells):
        entries.append(Entry(one, cell, MEAN, firsts[cell] + OUTCOME))
        entries.append(Entry(one + 1 + cell, cell, MEAN, CONSTANT))
    blank = np.zeros(model.size + 1 + n_cells)
    blank[one] = 1.0
    probes = slice(one + 1, one + 1 + n_cells)
    own = np.r_[:one, probes.stop : len(blank)]
    return _Tangent(Table.of(entries, n_cells, model.n_normals, UNIT), own, kept, probes, blank)


@lru_cache(maxsize=32)
def _loader(frame: Frame, count: int) -> Loader:
    """It reads this many of the tangent's own columns as they are."""
    width, loader = len(frame.layout.names), frame.loader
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
    parts = units.histories.parts

    def of_part(part: tuple[slice, Histories]) -> Derivatives:
        span, histories = part
        own = replace(Rows.take(units, span), histories=histories, degrees=units.degrees[span])
        return _over_part(own, frame, model, theta, kept[:, span], with_hessian)

    if len(parts) == 1:
        return _over_part(units, frame, model, theta, kept, with_hessian)
    return reduce(add, in_parallel(of_part, parts, min(threads, len(parts))))


def _over_part(
    units: UnitRows, frame: Frame, model: Model, theta: np.ndarray, kept: np.ndarray,
    with_hessian: bool,
) -> Derivatives:  # fmt: skip
    width, n_cells = units.histories.columns.shape[1], model.n_cells
    tangent, coefficients = _tangent(model, width), coefficients_of(model, width)
    c = coefficients.dot(theta)
    c[:, OUTCOME] = -1.0
    squares = squares_at(units.histories, frame, model, theta, c)
    in_c = 2 * squares.times_c
    # The kernel takes the degrees from the index.
    in_c[:, OUTCOME] = (c[:, None] @ in_c)[:, 0] / 2 + units.degrees
    columns = [units.degrees]
    for cell in range(n_cells):
        columns += [*in_c[cell], *squares.in_squares[:, cell]]
    table = ColumnTable([*columns, *units.shares, *units.scale], units.weights)

    extended = tangent.blank.copy()
    extended[tangent.own] = theta * tangent.kept
    per_unit = np.empty((1 + n_cells + len(extended), len(units)))
    factor = frame.least_squares.weight_factor
    sums = mixture_sums(
        table, factor, _loader(frame, len(columns)), tangent.table, extended, 1, per_unit,
        with_hessian,
    )  # fmt: skip
    own, scores = tangent.own, per_unit[1 + n_cells :]
    per_unit[0] -= squares.log_dets / 2
    scores[model.dependence] -= squares.in_log_dets / 2
    if len(kept):
        kept[: 1 + n_cells], kept[1 + n_cells :] = per_unit[: 1 + n_cells], scores[own]
    weights = np.ones(len(units)) if units.weights is None else factor * units.weights
    sums = sums._replace(
        value=sums.value - squares.log_dets @ weights / 2,
        gradient=sums.gradient[own],
        hessian=sums.hessian.take(own, 0).take(own, 1),
        outer=sums.outer.take(own, 0).take(own, 1),
    )
    sums.gradient[model.dependence] -= squares.in_log_dets @ weights / 2
    if not with_hessian:
        return sums

    slopes = scores[tangent.probes] * weights
    totals = squares.totals(slopes)
    sums.hessian[...] += 2 * (coefficients.swapaxes(1, 2) @ totals @ coefficients).sum(axis=0)
    curvature = squares.curvature(slopes, weights)
    crossed = np.tensordot(coefficients, curvature.crossed, ([0, 1], [0, 1]))
    sums.hessian[:, model.dependence] += crossed
    sums.hessian[model.dependence] += crossed.T
    sums.hessian[model.dependence, model.dependence] += curvature.own
    return sums
