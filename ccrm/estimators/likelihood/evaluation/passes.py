"""The likelihood's sums over rows that each draw their own type, with any sparse dummies."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, lru_cache
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.censoring import ABOVE, BELOW, SEEN
from ccrm.data.sample import Rows
from ccrm.estimators.likelihood.model.common_blocks import Intercept
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.model import Model
from ccrm.sums.mixture import NOTHING_KEPT, ColumnTable, Derivatives, Table, mixture_sums
from ccrm.sums.pieces import combined
from momentgen.runtime import likelihood_module

from .bordered import Bordered
from .scores import Scores
from .within import UnitRows, unit_sums

# Scores are kept for slices of rows that stay in the cache. Sparse products want longer ones.
_KEPT_FLOATS = 1 << 18
_FEWEST_SLICE_ROWS = 1 << 14
_FEWEST_SLICE_ROWS_WITH_DUMMIES = 1 << 16
_STEP = 2e-6  # of the central difference of scores that gives the dummies' rows of the Hessian


class PlainScores(NamedTuple):
    """What the kernel's pass over plain rows also gives of their scores. See `Derivatives`."""

    total: np.ndarray
    outer: np.ndarray
    confusion: float

    def __add__(self, other: "PlainScores") -> "PlainScores":  # type: ignore[override]
        return PlainScores(*map(add, self, other))


class Sums(NamedTuple):
    """As `Derivatives`, with the sparse dummies too."""

    value: float
    gradient: np.ndarray
    hessian: Bordered
    normals: np.ndarray
    scores: PlainScores | None = None  # only without units, dummies, or shares that vary

    def __add__(self, other: "Sums") -> "Sums":  # type: ignore[override]
        return Sums(*map(combined, self, other))


class PerRow(NamedTuple):
    """What the kernel can keep of each row."""

    log_density: np.ndarray  # (rows,)
    posterior: np.ndarray  # (cells, rows)
    scores: np.ndarray  # (parameters, rows), with no log weights normalised

    @classmethod
    def within(cls, kept: np.ndarray, n_cells: int) -> "PerRow":
        return cls(kept[0], kept[1 : 1 + n_cells], kept[1 + n_cells :])


class _Censored(NamedTuple):
    """The rows on one side."""

    side: int
    positions: np.ndarray
    columns: ColumnTable


class Read(NamedTuple):
    """Some rows as the compiled pass reads them."""

    rows: Rows
    whole: ColumnTable
    seen: ColumnTable  # the same, with no weight on the censored rows
    censored: list[_Censored]

    @classmethod
    def of(cls, rows: Rows, columns: list[np.ndarray], weights: np.ndarray | None) -> "Read":
        whole = ColumnTable(columns, weights)
        if rows.sides is None:
            return cls(rows, whole, whole, [])
        censored = []
        for side in (BELOW, ABOVE):
            if len(at := np.flatnonzero(rows.sides == side)):
                own = ColumnTable(
                    [c[at] for c in columns], None if weights is None else weights[at]
                )
                censored.append(_Censored(side, at, own))
        seen = np.where(rows.sides == SEEN, 1.0 if weights is None else weights, 0.0)
        return cls(rows, whole, ColumnTable(columns, seen), censored)


class Evaluation(NamedTuple):
    """A model at one theta, to be taken over any rows."""

    frame: Frame
    model: Model
    theta: np.ndarray
    threads: int
    known: Read | None = None  # rows that are read often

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
        self, rows: Rows, table: Table, weights: np.ndarray | None = None,
        kept: np.ndarray = NOTHING_KEPT, with_hessian: bool = True,
    ) -> Derivatives:  # fmt: skip
        """As `mixture_sums`, for all but the sparse dummies. `weights` stand in for the rows' own.

        Censored rows have passes of their own.
        """
        frame, theta, threads = self.frame, self.theta[self.model.dense], self.threads
        if isinstance(rows, UnitRows):
            return unit_sums(rows, frame, self.model, theta, threads, kept, with_hessian)
        factor = frame.least_squares.weight_factor if weights is None else 1.0
        read, loader = self._read(rows, weights), frame.loader
        if frame.layout.family is not None:
            table = table.given(frame.sd, frame.scale.numbers.stop)  # where its data stand
        if not frame.layout.limits:
            return mixture_sums(
                read.whole, factor, loader, table, theta, threads, kept, with_hessian
            )
        sums = mixture_sums(read.seen, factor, loader, table, theta, threads, kept, with_hessian)
        for side, positions, columns in read.censored:
            own, tail = np.empty((len(kept), len(positions))), table.censored(side)
            sums += mixture_sums(columns, factor, loader, tail, theta, threads, own, with_hessian)
            if len(kept):
                kept[:, positions] = own
        return sums

    def _read(self, rows: Rows, weights: np.ndarray | None = None) -> Read:
        if weights is None and self.known is not None and rows is self.known.rows:
            return self.known
        columns = self.frame.columns(rows, self.theta[self.model.dummies])
        return Read.of(rows, columns, rows.weights if weights is None else weights)

    def log_densities(self, rows: Rows, table: Table) -> np.ndarray:
        """That of each row, with no derivatives taken."""
        kept = np.empty((1, len(rows)))
        self.dense_sums(rows, table, kept=kept)
        return kept[0]

    def _room_per_row(self, rows: Rows, table: Table) -> np.ndarray:
        return np.empty((1 + table.n_cells + self.model.dense.stop, len(rows)))

    def per_row(self, rows: Rows, table: Table) -> PerRow:
        """Each row's log density, posterior and scores, with no second derivatives taken."""
        kept = self._room_per_row(rows, table)
        self.dense_sums(rows, table, kept=kept, with_hessian=False)
        return PerRow.within(kept, table.n_cells)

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
        kept = self._room_per_row(rows, table)
        dense = self.dense_sums(rows, table, weights, kept=kept)
        per_row = PerRow.within(kept, table.n_cells)
        if rows.dummies is None:
            return Sums(
                dense.value, dense.gradient, Bordered(dense.hessian), dense.normals
            ), per_row
        intercept = self.model.place(Intercept).start
        dummies = self._dummy_columns(rows)

        def scores_after(shift: float) -> np.ndarray:
            theta = self.theta.copy()
            theta[intercept] += shift
            return self._replace(theta=theta).per_row(rows, table).scores

        # Each row's second derivatives in the intercept and every dense parameter.
        curvature = (scores_after(_STEP) - scores_after(-_STEP)) * (weights / (2 * _STEP))
        corner = dummies.multiply(curvature[intercept, :, None]).T @ dummies
        hessian = Bordered(dense.hessian, dummies.T @ curvature.T, corner, self.frame.level_shares)
        gradient = np.r_[dense.gradient, dummies.T @ (weights * per_row.scores[intercept])]
        return Sums(dense.value, gradient, hessian, dense.normals), per_row

    def row_sums(self, rows: Rows) -> Sums:
        """The sums over rows that each draw their own type, with no log weights normalised."""
        table = self.model.table
        if rows.dummies is None:
            value, gradient, hessian, normals, outer, confusion = self.dense_sums(rows, table)
            scores = PlainScores(gradient.copy(), outer, confusion)
            return Sums(value, gradient, Bordered(hessian), normals, scores)
        parts = (self.sums(part, table, self.weights(part))[0] for _, part in self.slices(rows))
        return sum(parts, next(parts))

    def normaliser(self, draws: Rows, **kept: Any) -> Derivatives:
        """The sum over rows or units of log sum exp(log weights), in the parameters of those.

        The kernel gives it, as the likelihood of a model with only those entries, whose density is
        one. Its posterior is then the cells' prior probability.
        """
        table, parameters = normaliser_of(self.model)
        theta = np.concatenate([self.theta[parameters], _unit_density()])
        loader = self.frame.loader_of(self.model.weight_columns)
        columns = self._read(draws if draws.dummies is None else replace(draws, dummies=None)).whole
        factor = 1.0 if draws.weights is None else self.frame.least_squares.weight_factor
        found = mixture_sums(columns, factor, loader, table, theta, self.threads, **kept)
        own = slice(len(parameters))
        return found._replace(gradient=found.gradient[own], hessian=found.hessian[own, own])


@cache
def _unit_density() -> np.ndarray:
    """The parameters of a standard normal whose log weight makes its density at zero one."""
    return np.array([-likelihood_module().log_density(0, 0, 0, 0, 0, 0, 0), 0.0, 0.0])


@lru_cache(maxsize=256)
def normaliser_of(model: Model) -> tuple[Table, np.ndarray]:
    """The table of the log weights alone, and where its parameters stand in theta."""
    parameters = sorted({entry.parameter for entry in model.weight_entries})
    entries = [e._replace(parameter=parameters.index(e.parameter)) for e in model.weight_entries]
    return Table.of(entries, model.n_cells, 1), np.array(parameters)
