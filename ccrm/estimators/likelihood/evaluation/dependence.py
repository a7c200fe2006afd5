"""Each unit's weighted sum of squares, c'Gc, and its log determinant, as the dependence moves.

For a part Z B Z' of the covariance, with e = Z'P r, the rules are those of any inverse:

    d c'Gc = -e' dB e,    d log det = tr(Z'PZ dB),    d P = -P Z dB Z' P.

A free covariance is such a part, whose Z are the periods' dummies. The two parameters of an AR(1)
take central differences.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ccrm.estimators.likelihood.model.dependence_blocks import (
    Autoregression,
    FreeCovariance,
    Root,
    WithinType,
)
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.model import Model
from ccrm.sums.clusters import indicator
from ccrm.sums.dependence import free_precisions, weighted_products
from ccrm.sums.histories import Histories

_STEP = 2e-4


class Curvature(NamedTuple):
    """Second derivatives of the sum over units of slopes * c'Gc - weight * log det / 2."""

    crossed: np.ndarray  # (cells, columns, parameters): in c and the dependence
    own: np.ndarray  # (parameters, parameters)


class Squares(NamedTuple):
    times_c: np.ndarray  # (cells, columns, units): G c
    totals: Callable[[np.ndarray], np.ndarray]  # (cells, columns, columns): those of slopes * G
    log_dets: np.ndarray  # (units,)
    in_squares: np.ndarray  # (parameters, cells, units): the derivatives of c'Gc
    in_log_dets: np.ndarray  # (parameters, units)
    curvature: Callable[[np.ndarray, np.ndarray], Curvature]  # of the slopes and the weights


class _Part(NamedTuple):
    """What the derivatives in the root of B need."""

    block: Root
    root: np.ndarray
    e: np.ndarray  # (effects, cells, units)
    own: np.ndarray  # (effects, effects, patterns): Z'PZ
    patterns: np.ndarray | None  # each unit's; None if each has its own

    @property
    def changes(self) -> np.ndarray:
        """(parameters, effects, effects): dB."""
        rows, columns = self.block.positions
        half = np.eye(len(self.root))[rows, :, None] * self.root.T[columns, None, :]
        return half + half.swapaxes(1, 2)

    def first(self) -> tuple[np.ndarray, np.ndarray]:
        """As `Squares.in_squares` and `Squares.in_log_dets`."""
        rows, columns = self.block.positions
        in_log_dets = np.tensordot(self.changes, self.own, 2)
        if self.patterns is not None:
            in_log_dets = in_log_dets[:, self.patterns]
        return -2 * self.e[rows] * np.tensordot(self.root.T, self.e, 1)[columns], in_log_dets

    def curvature(
        self, with_columns: np.ndarray, slopes: np.ndarray, weights: np.ndarray
    ) -> Curvature:
        """`with_columns` is Z'PW, (effects, columns, units)."""
        size, changes, weighted = len(self.root), self.changes, self.e * slopes
        crossed = np.tensordot(with_columns, weighted, (2, 2))
        crossed = -2 * np.einsum("awbc,jab->cwj", crossed, changes)
        if self.patterns is None:
            squares, counts = np.einsum("aci,bci->abi", weighted, self.e), weights
        elif self.own.shape[2] == 1:
            squares = np.tensordot(weighted, self.e, ([1, 2], [1, 2]))[..., None]
            counts = weights.sum()
        else:
            merge = indicator(self.patterns, self.own.shape[2])
            by_unit = np.einsum("aci,bci->iab", weighted, self.e).reshape(-1, size**2)
            squares, counts = (merge @ by_unit).T.reshape(size, size, -1), merge @ weights
        pairs = np.tensordot(self.own, 2 * squares + counts * self.own / 2, (2, 2))
        own = np.tensordot(
            np.tensordot(changes, pairs, ([1, 2], [3, 0])), changes, ([1, 2], [1, 2])
        )
        # B is quadratic in its root.
        in_cov = -(squares + counts * self.own / 2).sum(axis=2)
        rows, columns = self.block.positions
        own += 2 * in_cov[rows[:, None], rows] * (columns[:, None] == columns)
        return Curvature(crossed, own)


def squares_at(
    histories: Histories, frame: Frame, model: Model, theta: np.ndarray, c: np.ndarray
) -> Squares:
    """`c` is (cells, columns): each cell's coefficients, and -1 for the outcome."""
    if model.has(FreeCovariance):
        return _under_free_covariance(histories, frame, model, theta, c)
    found = _given_serial(histories, frame, model, theta, c)
    if model.has(Autoregression):
        return _with_autoregression(
            found, partial(_tangent, histories, frame, model, c), model, theta
        )
    return found


def _under_free_covariance(
    histories: Histories, frame: Frame, model: Model, theta: np.ndarray, c: np.ndarray
) -> Squares:
    block = model.block(FreeCovariance)
    precisions, log_dets = free_precisions(histories, model.unit_covariance(theta, frame))
    columns, own = histories.on_basis(block.basis), block.basis.T @ precisions @ block.basis
    patterns = histories.patterns.of_units
    if len(own) == 1:
        with_columns = np.tensordot(own[0], columns, 1)
    else:
        with_columns = np.moveaxis(own[patterns] @ np.moveaxis(columns, 2, 0), 0, 2).copy()
    e = c @ with_columns
    part = _Part(block, block.root(theta[model.places[block]]), e, np.moveaxis(own, 0, 2), patterns)

    def totals(slopes: np.ndarray) -> np.ndarray:
        return np.array(
            [(columns * own @ with_columns.swapaxes(1, 2)).sum(axis=0) for own in slopes]
        )

    times_c = np.einsum("awi,aci->cwi", columns, e)
    return Squares(times_c, totals, log_dets, *part.first(), partial(part.curvature, with_columns))


def _given_serial(
    histories: Histories, frame: Frame, model: Model, theta: np.ndarray, c: np.ndarray
) -> Squares:
    """With derivatives in the random effects' parameters alone."""
    cov, (n_cells, width), n = model.unit_covariance(theta, frame), c.shape, len(histories)
    if not model.has_dependence:  # any unit's mean has been taken out already
        products, log_dets = histories.products, np.zeros(n)
    else:
        products, log_dets = weighted_products(histories, cov, np.eye(width))
    known = np.tensordot(c, products, 1), lambda slopes: np.moveaxis(products @ slopes.T, 2, 0)
    if not model.has(WithinType):
        none = Curvature(np.zeros((n_cells, width, 0)), np.zeros((0, 0)))
        return Squares(
            *known, log_dets, np.zeros((0, n_cells, n)), np.zeros((0, n)), lambda *_: none
        )
    with_columns = np.tensordot(cov.loadings.T, products, 1)
    own = cov.loadings.T @ with_columns
    part = _Part(model.block(WithinType), cov.root, c @ with_columns, own, None)
    return Squares(*known, log_dets, *part.first(), partial(part.curvature, with_columns))


class _Tangent(NamedTuple):
    """Values and first derivatives, from fewer products than all of G."""

    squares: np.ndarray  # (cells, units)
    log_dets: np.ndarray
    in_coefficients: np.ndarray  # (columns, cells, units): 2 G c
    in_squares: np.ndarray  # in the random effects' parameters, as is the next
    in_log_dets: np.ndarray


def _tangent(
    histories: Histories, frame: Frame, model: Model, c: np.ndarray, theta: np.ndarray
) -> _Tangent:
    cov, n_cells, n = model.unit_covariance(theta, frame), len(c), len(histories)
    mix = np.hstack([c.T, cov.loadings]) if cov.root.size else c.T
    products, log_dets = weighted_products(histories, cov, mix)
    times_c = products[:, :n_cells]
    first = np.zeros((0, n_cells, n)), np.zeros((0, n))
    if cov.root.size:
        e, own = np.split(np.tensordot(cov.loadings.T, products, 1), [n_cells], axis=1)
        first = _Part(model.block(WithinType), cov.root, e, own, None).first()
    return _Tangent(np.einsum("cw,wci->ci", c, times_c), log_dets, 2 * times_c, *first)


def _with_autoregression(
    found: Squares, tangent: Callable[[np.ndarray], _Tangent], model: Model, theta: np.ndarray
) -> Squares:
    """The AR(1)'s two parameters come before the others."""

    def moved(*steps: int) -> _Tangent:
        point = theta.copy()
        point[model.place(Autoregression)] += _STEP * np.array(steps)
        return tangent(point)

    here, diagonal = moved(0, 0), (moved(1, 1), moved(-1, -1))
    sides = [(moved(1, 0), moved(-1, 0)), (moved(0, 1), moved(0, -1))]
    rates = [
        _Tangent(*((a - b) / (2 * _STEP) for a, b in zip(up, down, strict=True)))
        for up, down in sides
    ]

    def curvature(slopes: np.ndarray, weights: np.ndarray) -> Curvature:
        def total(squares: np.ndarray, log_dets: np.ndarray) -> np.ndarray:
            return np.tensordot(squares, slopes, 2) - log_dets @ weights / 2

        def bend(up: _Tangent, down: _Tangent) -> float:
            squares = up.squares + down.squares - 2 * here.squares
            return float(total(squares, up.log_dets + down.log_dets - 2 * here.log_dets)) / _STEP**2

        first, second = bend(*sides[0]), bend(*sides[1])
        mixed = (bend(*diagonal) - first - second) / 2
        beside = np.array([total(rate.in_squares, rate.in_log_dets) for rate in rates])
        crossed = np.einsum("jwci,ci->cwj", [rate.in_coefficients for rate in rates], slopes)
        others = found.curvature(slopes, weights)
        own = np.block(
            [[np.array([[first, mixed], [mixed, second]]), beside], [beside.T, others.own]]
        )
        return Curvature(np.concatenate([crossed, others.crossed], axis=2), own)

    return found._replace(
        in_squares=np.concatenate([[rate.squares for rate in rates], found.in_squares]),
        in_log_dets=np.concatenate([[rate.log_dets for rate in rates], found.in_log_dets]),
        curvature=curvature,
    )
