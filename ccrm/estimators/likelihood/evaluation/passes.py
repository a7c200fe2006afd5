"""The likelihood's sums over rows that each draw their own type, with any sparse dummies."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows
from ccrm.estimators.likelihood.model.common_blocks import Intercept
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.model import Model
from ccrm.sums.mixture import Derivatives, Table, mixture_sums
from momentgen.runtime import likelihood_module

from .bordered import Bordered
from .scores import Scores

# Scores are kept for slices of rows that stay in the cache. Sparse products want longer ones.
_KEPT_FLOATS = 1 << 18
_FEWEST_SLICE_ROWS = 1 << 14
_FEWEST_SLICE_ROWS_WITH_DUMMIES = 1 << 16
_STEP = 2e-6  # of the central difference of scores that gives the dummies' rows of the Hessian


@dataclass(frozen=True)
class Sums:
    """As `Derivatives`, with the sparse dummies too."""

    value: float
    gradient: np.ndarray
    hessian: Bordered
    normals: np.ndarray

    @classmethod
    def of(cls, dense: Derivatives) -> "Sums":
        return cls(dense.value, dense.gradient, Bordered(dense.hessian), dense.normals)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.value + other.value,
            self.gradient + other.gradient,
            self.hessian + other.hessian,
            self.normals + other.normals,
        )


class PerRow(NamedTuple):
    """What the kernel can keep of each row."""

    log_density: np.ndarray  # (rows,)
    posterior: np.ndarray  # (cells, rows)
    scores: np.ndarray  # (parameters, rows), with no log weights normalised

    @classmethod
    def within(cls, kept: np.ndarray, n_cells: int) -> "PerRow":
        return cls(kept[0], kept[1 : 1 + n_cells], kept[1 + n_cells :])


@dataclass(frozen=True)
class Evaluation:
    """A model at one theta, to be taken over any rows."""

    frame: Frame
    model: Model
    theta: np.ndarray
    threads: int

    def weights(self, rows: Rows) -> np.ndarray:
        """The rows' weights, which add up to n over the sample."""
        if rows.weights is None:
            return np.ones(len(rows))
        return rows.weights * self.frame.least_squares.weight_factor

    def slices(self, rows: Rows) -> Iterator[tuple[slice, Rows]]:
        """Runs of rows whose scores can be kept at once."""
        fewest = _FEWEST_SLICE_ROWS if rows.dummies is None else _FEWEST_SLICE_ROWS_WITH_DUMMIES
        size = max(fewest, _KEPT_FLOATS // self.model.dense.stop)
        for start in range(0, len(rows), size):
            span = slice(start, start + size)
            yield span, rows if size >= len(rows) else rows.take(span)

    def dense_sums(
        self, rows: Rows, table: Table, weights: np.ndarray | None = None, **kept: np.ndarray
    ) -> Derivatives:
        """The sums for all but the sparse dummies. `weights` stand in for the rows' own."""
        factor = 1.0
        if weights is None:
            weights, factor = rows.weights, self.frame.least_squares.weight_factor
        columns = self.frame.columns(rows, self.theta[self.model.dummies])
        theta = self.theta[self.model.dense]
        return mixture_sums(
            columns, weights, factor, self.frame.loader, table, theta, self.threads, **kept
        )

    def log_densities(self, rows: Rows, table: Table) -> np.ndarray:
        """That of each row, with no derivatives taken."""
        kept = np.empty((1, len(rows)))
        self.dense_sums(rows, table, kept=kept)
        return kept[0]

    def per_row(self, rows: Rows, table: Table, weights: np.ndarray) -> tuple[Derivatives, PerRow]:
        """The dense sums, and what each row adds to them."""
        kept = np.empty((1 + table.n_cells + self.model.dense.stop, len(rows)))
        return self.dense_sums(rows, table, weights, kept=kept), PerRow.within(kept, table.n_cells)

    def _dummy_columns(self, rows: Rows) -> Any:
        """The sparse dummies in working units."""
        assert rows.dummies is not None
        return rows.dummies.multiply(self.frame.dummy_units / self.frame.sd).tocsr()

    def with_dummies(self, rows: Rows, dense: np.ndarray) -> Scores:
        """All the scores, from the `dense` ones. A dummy shifts its rows as the intercept does."""
        if rows.dummies is None:
            return Scores(dense)
        of_intercept = dense[self.model.place(Intercept)].T
        return Scores(dense, self._dummy_columns(rows).multiply(of_intercept).tocsr())

    def sums(self, rows: Rows, table: Table, weights: np.ndarray) -> tuple[Sums, PerRow]:
        """The sums for all parameters over a slice of rows, and what each row adds to them."""
        dense, per_row = self.per_row(rows, table, weights)
        if rows.dummies is None:
            return Sums.of(dense), per_row
        intercept = self.model.place(Intercept).start
        dummies = self._dummy_columns(rows)

        def scores_after(shift: float) -> np.ndarray:
            theta = self.theta.copy()
            theta[intercept] += shift
            return replace(self, theta=theta).per_row(rows, table, weights)[1].scores

        # Each row's second derivatives in the intercept and every dense parameter.
        curvature = (scores_after(_STEP) - scores_after(-_STEP)) * (weights / (2 * _STEP))
        corner = dummies.multiply(curvature[intercept, :, None]).T @ dummies
        hessian = Bordered(dense.hessian, dummies.T @ curvature.T, corner)
        gradient = np.r_[dense.gradient, dummies.T @ (weights * per_row.scores[intercept])]
        return Sums(dense.value, gradient, hessian, dense.normals), per_row

    def row_sums(self, rows: Rows) -> Sums:
        """The sums over rows that each draw their own type, with no log weights normalised."""
        table = self.model.table
        if rows.dummies is None:
            return Sums.of(self.dense_sums(rows, table))
        parts = (self.sums(part, table, self.weights(part))[0] for _, part in self.slices(rows))
        return sum(parts, next(parts))

    def normaliser(self, draws: Rows, **kept: np.ndarray) -> Derivatives:
        """The sum over rows or units of log sum exp(log weights), in the parameters of those.

        The kernel gives it, as the likelihood of a model with only those entries, whose density is
        one. Its posterior is then the cells' prior probability.
        """
        table, parameters = normaliser_of(self.model)
        # This log weight makes the density of a standard normal at zero equal to one.
        height = -likelihood_module().log_density(0, 0, 0, 0, 0, 0, 0)
        theta = np.concatenate([self.theta[parameters], [height, 0.0, 0.0]])
        loader = self.frame.loader.only(entry.column for entry in self.model.weight_entries)
        columns = [*draws.columns, *draws.shares, *draws.scale]
        factor = 1.0 if draws.weights is None else self.frame.least_squares.weight_factor
        found = mixture_sums(
            columns, draws.weights, factor, loader, table, theta, self.threads, **kept
        )
        own = slice(len(parameters))
        return found._replace(gradient=found.gradient[own], hessian=found.hessian[own, own])


@lru_cache(maxsize=256)
def normaliser_of(model: Model) -> tuple[Table, np.ndarray]:
    """The table of the log weights alone, and where its parameters stand in theta."""
    parameters = sorted({entry.parameter for entry in model.weight_entries})
    entries = [e._replace(parameter=parameters.index(e.parameter)) for e in model.weight_entries]
    return Table.of(entries, model.n_cells, 1), np.array(parameters)
