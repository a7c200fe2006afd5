"""The likelihood's sums over one piece of the data: rows, sparse dummies, and units."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows, first_rows
from ccrm.sums.mixture import Derivatives, Table, mixture_sums
from ccrm.sums.second_pass import indicator

from .frame import Frame
from .shape import Shape, softmax

_KEPT_FLOATS = 1 << 18
_STEP = 2e-6  # of the difference of scores that gives the dummies' rows of the Hessian
_LOG_ROOT = math.log(2 * math.pi) / 2


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right.T, in pieces so small that BLAS starts no threads to compete with ours."""
    width = _ONE_THREAD // len(left) ** 2
    end = left.shape[1] // width * width if width >= 64 else 0
    products = left[:, end:].dot(right[:, end:].T)
    if end:
        a, b = (own[:, :end].reshape(len(own), -1, width).swapaxes(0, 1) for own in (left, right))
        products += (a @ b.swapaxes(1, 2)).sum(axis=0)
    return products


class Scores(NamedTuple):
    """A column of `dense` for each row or unit, and a row of the sparse `dummies`, if any."""

    dense: np.ndarray
    dummies: Any = None

    def __add__(self, other: "Scores") -> "Scores":  # type: ignore[override]
        return Scores(
            self.dense + other.dense, None if self.dummies is None else self.dummies + other.dummies
        )

    def times(self, factor: np.ndarray) -> "Scores":
        return Scores(
            self.dense * factor,
            None if self.dummies is None else self.dummies.multiply(factor[:, None]).tocsr(),
        )

    def by(self, codes: np.ndarray, groups: int, weights: np.ndarray | None) -> "Scores":
        """Their totals within groups."""
        rows = self.dense if weights is None else self.dense * weights
        dense = np.array([np.bincount(codes, row, groups) for row in rows])
        return Scores(
            dense,
            None if self.dummies is None else indicator(codes, groups, weights) @ self.dummies,
        )

    def outer(self, weights: np.ndarray | None = None) -> np.ndarray:
        left = self if weights is None else self.times(weights)
        own = _products(left.dense, self.dense)
        if self.dummies is None:
            return own
        cross = self.dummies.T @ left.dense.T
        return np.block([[own, cross.T], [cross, (left.dummies.T @ self.dummies).toarray()]])


class Task(NamedTuple):
    frame: Frame
    shape: Shape
    theta: np.ndarray
    threads: int

    def weights(self, rows: Rows) -> np.ndarray:
        return (
            np.ones(len(rows))
            if rows.weights is None
            else rows.weights * self.frame.first.weight_factor
        )

    def sums(
        self, rows: Rows, table: Table, weights: np.ndarray | None = None, **kept: Any
    ) -> Derivatives:
        """Over the dense parameters. `weights` stand in for the rows' own."""
        frame, shape, theta, threads = self
        columns = [
            frame.outcome(rows, theta[shape.dummies]),
            *rows.columns[1:],
            *rows.shares,
            *rows.scale,
        ]
        weighing = (rows.weights, frame.first.weight_factor) if weights is None else (weights, 1.0)
        return mixture_sums(
            columns, *weighing, frame.transform, table, theta[: shape.normals.stop], threads, **kept
        )

    def kept(
        self, rows: Rows, table: Table, weights: np.ndarray, shift: float = 0.0
    ) -> tuple[Derivatives, np.ndarray]:
        """Also each row's log density, posteriors and scores."""
        theta = self.theta.copy()
        theta[self.shape.location] += shift
        kept = np.empty((1 + int(table.sizes[0]) + self.shape.normals.stop, len(rows)))
        return self._replace(theta=theta).sums(rows, table, weights, kept=kept), kept

    def slices(self, rows: Rows) -> Iterator[tuple[slice, Rows]]:
        size = max(
            4096 * (4 + 12 * bool(self.shape.model.dummies)),
            _KEPT_FLOATS // self.shape.normals.stop,
        )
        for start in range(0, len(rows), size):
            span = slice(start, start + size)
            yield span, rows if size >= len(rows) else rows.take(span)

    def scores(self, rows: Rows, kept: np.ndarray) -> Scores:
        dense = kept[-self.shape.normals.stop :]
        if rows.dummies is None:
            return Scores(dense)
        return Scores(
            dense, self._dummies(rows).multiply(dense[self.shape.location, :, None]).tocsr()
        )

    def _dummies(self, rows: Rows) -> Any:
        assert rows.dummies is not None
        return rows.dummies.multiply(self.frame.dummy_units / self.frame.sd).tocsr()

    def with_dummies(
        self, rows: Rows, table: Table, weights: np.ndarray
    ) -> tuple[Derivatives, np.ndarray]:
        """A dummy shifts the mean of its rows, so its derivatives are theirs in a common shift."""
        sums, kept = self.kept(rows, table, weights)
        if rows.dummies is None:
            return sums, kept
        dense, location, dummies = (
            slice(-len(sums.gradient), None),
            self.shape.location,
            self._dummies(rows),
        )
        above, below = (self.kept(rows, table, weights, h)[1][dense] for h in (_STEP, -_STEP))
        curvature = (above - below) * (weights / (2 * _STEP))
        cross = dummies.T @ curvature.T
        corner = (dummies.multiply(curvature[location, :, None]).T @ dummies).toarray()
        gradient = np.concatenate([sums.gradient, dummies.T @ (weights * kept[dense][location])])
        hessian = np.block([[sums.hessian, cross.T], [cross, corner]])
        return sums._replace(gradient=gradient, hessian=hessian), kept

    def _share_transform(self) -> np.ndarray:
        model = self.shape.model
        return self.frame.transform[:, 1 + len(model.grid.K) + model.controls :][
            :, : model.shares
        ].copy()

    def odds_columns(self, rows: Rows) -> np.ndarray:
        """The constant, and any terms of `shares` in working units."""
        shift, factor, _ = self._share_transform()
        terms = zip(rows.shares, shift, factor, strict=True) if self.shape.has_odds else ()
        return np.array([np.ones(len(rows)), *((c - a) * b for c, a, b in terms)])

    def normalise_odds(self, rows: Rows, sums: Derivatives) -> Derivatives:
        """Make each row's or unit's probabilities add up to one."""
        places = self.shape.logits.ravel()
        theta, size = np.concatenate([self.theta[places], np.zeros(3)]), len(places)
        own = mixture_sums(
            rows.shares,
            self.weights(rows),
            1.0,
            self._share_transform(),
            self.shape.odds_table,
            theta,
            self.threads,
        )
        sums.gradient[places] -= own.gradient[:size]
        sums.hessian[np.ix_(places, places)] -= own.hessian[:size, :size]
        return sums._replace(value=sums.value - own.value - _LOG_ROOT * own.gradient[size])


class Draws(NamedTuple):
    """What draws its type independently: rows, or units, each shown by one of its rows."""

    rows: Rows
    scores: Scores
    posterior: np.ndarray
    counts: np.ndarray | float  # of observations in each


def _units(rows: Rows, task: Task) -> tuple[Derivatives, Draws]:
    """A unit's density is a sum over cells, each a product over its rows."""
    shape, codes, count = task.shape, rows.units, len(rows.unit_labels)
    assert codes is not None
    units, weights = rows.take(first_rows(rows)), task.weights(rows)
    # A frequency repeats a row within its unit; a survey weight is the whole unit's.
    repeats = None if rows.weights is None else 1.0 * (weights > 0)
    if rows.layout.weight_type == "frequency":
        repeats, units = weights, replace(units, weights=1.0 * (task.weights(units) > 0))
    unit_weights, columns = task.weights(units), task.odds_columns(units)
    logs, density = task.theta[shape.logits].dot(columns), np.empty((1, len(rows)))
    for c, table in enumerate(shape.cell_tables):
        task.sums(rows, table, kept=density)
        logs[c] += np.bincount(
            codes, density[0] if repeats is None else density[0] * repeats, count
        )
    posterior = softmax(logs)

    whole: Any = None
    mean: Any = None
    spread: Any = 0.0
    for c, table in enumerate(shape.cell_tables):
        own: Any = None
        for span, part in task.slices(rows):
            sums, kept = task.with_dummies(part, table, weights[span] * posterior[c, codes[span]])
            scores = task.scores(part, kept).by(
                codes[span], count, None if repeats is None else repeats[span]
            )
            own = scores if own is None else own + scores
            whole = sums if whole is None else whole + sums
        own.dense[shape.logits[c]] = columns
        spread = spread + own.outer(unit_weights * posterior[c])
        mean = own.times(posterior[c]) if mean is None else mean + own.times(posterior[c])
    whole.gradient[shape.logits] = (posterior * unit_weights).dot(columns.T)
    value = unit_weights.dot(logs.max(axis=0) - np.log(posterior.max(axis=0)))
    sums = whole._replace(value=value, hessian=whole.hessian + spread - mean.outer(unit_weights))
    return sums, Draws(units, mean, posterior, np.bincount(codes, repeats, count))


def derivatives(rows: Rows, task: Task) -> Derivatives:
    """The log weights that do not vary by row are left for the caller to normalise."""
    table = task.shape.table
    if rows.units is not None:
        sums, (rows, *_) = _units(rows, task)
    elif rows.dummies is None:
        sums = task.sums(rows, table)
    else:
        parts = (
            task.with_dummies(part, table, task.weights(part))[0] for _, part in task.slices(rows)
        )
        sums = sum(parts, next(parts))
    return task.normalise_odds(rows, sums) if task.shape.has_odds else sums


def draws(rows: Rows, task: Task) -> Draws:
    if rows.units is not None:
        return _units(rows, task)[1]
    kept = task.kept(rows, task.shape.table, task.weights(rows))[1]
    return Draws(rows, task.scores(rows, kept), kept[1 : 1 + task.shape.C], 1.0)


_ONE_THREAD = 1 << 17  # multiplications
