"""Hessians and score products with many dummies, whose own corner is sparse."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ccrm.sums.effects import RIDGE, sparse_factors

_LEAST_DAMPING = 1e-3  # of the largest curvature, where the dummies' corner needs some


class Bordered(NamedTuple):
    """The symmetric matrix [[dense, cross'], [cross, corner]]. With no dummies, just `dense`."""

    dense: np.ndarray  # (d, d)
    cross: Any = None  # (dummies, d)
    corner: Any = None  # (dummies, dummies), sparse
    pinned: np.ndarray | None = None  # for absorbed effects: their mean by these weights stays put

    def __add__(self, other: "Bordered") -> "Bordered":  # type: ignore[override]
        if self.cross is None:
            return Bordered(self.dense + other.dense)
        cross, corner = self.cross + other.cross, self.corner + other.corner
        return Bordered(self.dense + other.dense, cross, corner, self.pinned)

    def dot(self, right: np.ndarray) -> np.ndarray:
        """Its product with a vector or a matrix."""
        if self.cross is None:
            return self.dense.dot(right)
        top, bottom = right[: len(self.dense)], right[len(self.dense) :]
        return np.concatenate(
            [self.dense @ top + self.cross.T @ bottom, self.cross @ top + self.corner @ bottom]
        )

    def take(self, index: np.ndarray) -> "Bordered":
        """With these of the dense rows and columns, in this order."""
        dense = self.dense.take(index, 0).take(index, 1)
        if self.cross is None:
            return Bordered(dense)
        return self._replace(dense=dense, cross=self.cross[:, index])

    def through(self, jacobian: np.ndarray) -> "Bordered":
        """J' M J, for a J that leaves the dummies as they are."""
        dense = jacobian.T @ self.dense @ jacobian
        if self.cross is None:
            return Bordered(dense)
        return self._replace(dense=dense, cross=self.cross @ jacobian)


class Profiled(NamedTuple):
    """A Hessian with the dummies at their best for any step of the other parameters."""

    hessian: np.ndarray  # (d, d): the Schur complement
    response: np.ndarray  # (dummies, d): how the dummies move with the others
    solve: Callable[[np.ndarray], np.ndarray]  # with the dummies' own information


def profiled(hessian: Bordered, damping: np.ndarray | float = 0.0) -> Profiled:
    """Eliminate the dummies, in a time that grows with their number and not with its cube.

    Their information is raised by `damping`, and by whatever more makes it positive definite.
    """
    if hessian.cross is None:
        return Profiled(hessian.dense, hessian.dense[:0], lambda right: right)
    from scipy.sparse import diags_array

    own = -hessian.corner.diagonal()
    raised = damping + 2 * np.maximum(-own, 0.0)  # a curvature of the wrong sign is mirrored
    if hessian.pinned is not None:
        raised = raised + RIDGE * np.maximum(own, 1.0)
    more = _LEAST_DAMPING * max(np.abs(own).max(), 1.0)
    while (solve := _definite_solver(diags_array(raised) - hessian.corner)) is None:
        raised = raised + more
        more *= 4
    if hessian.pinned is not None:
        solve = _keeping_mean(solve, hessian.pinned)
    response = solve(hessian.cross)
    return Profiled(hessian.dense + hessian.cross.T @ response, response, solve)


def _keeping_mean(solve: Callable, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The solver for the best step whose weighted mean is zero."""
    across = solve(weights)
    across /= weights @ across

    def constrained(right: np.ndarray) -> np.ndarray:
        step = solve(right)
        return step - np.multiply.outer(across, weights @ step)

    return constrained


def _definite_solver(matrix: Any) -> Callable[[np.ndarray], np.ndarray] | None:
    """A solver for a sparse symmetric matrix; None unless it is positive definite."""
    try:
        factors = sparse_factors(matrix)
    except RuntimeError:  # it is singular
        return None
    return factors.solve if (factors.U.diagonal() > 0).all() else None
