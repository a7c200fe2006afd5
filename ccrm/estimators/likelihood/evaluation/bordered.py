"""Hessians and score products with many dummies, whose own corner is sparse."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccrm.errors import DataError

if TYPE_CHECKING:
    from scipy.sparse import sparray

_LEAST_DAMPING = 1e-3  # of the largest curvature, where the dummies' corner needs some
_MOST_DAMPINGS = 30


class Bordered(NamedTuple):
    """The symmetric matrix [[dense, cross'], [cross, corner]]. With no dummies, just `dense`."""

    dense: np.ndarray  # (d, d)
    cross: Any = None  # (dummies, d)
    corner: Any = None  # (dummies, dummies), sparse
    pinned: np.ndarray | None = None  # for absorbed effects: their mean by these weights stays put

    def __add__(self, other: Bordered) -> Bordered:  # type: ignore[override]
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

    def take(self, index: np.ndarray) -> Bordered:
        """With these of the dense rows and columns, in this order."""
        dense = self.dense.take(index, 0).take(index, 1)
        if self.cross is None:
            return Bordered(dense)
        return self._replace(dense=dense, cross=self.cross[:, index])

    def through(self, jacobian: np.ndarray) -> Bordered:
        """J' M J, for a J that leaves the dummies as they are."""
        dense = jacobian.T @ self.dense @ jacobian
        if self.cross is None:
            return Bordered(dense)
        return self._replace(dense=dense, cross=self.cross @ jacobian)


class Profiled(NamedTuple):
    """A Hessian with the dummies at their best for any step of the other parameters."""

    hessian: np.ndarray  # (d, d): the Schur complement
    response: np.ndarray  # (dummies, d): how the dummies move with the others
    own_step: np.ndarray  # (dummies,): their best step if the others stay
    solve: Callable[[np.ndarray], np.ndarray]  # with the dummies' own information


def profiled(
    hessian: Bordered, slopes: np.ndarray | None = None, radius: float = math.inf
) -> Profiled:
    """Eliminate the dummies, in a time that follows the entries of their corner.

    Their information is raised so that no dummy's own step along its `slopes` passes the `radius`,
    and by whatever more makes it positive definite.
    """
    if hessian.cross is None:
        return Profiled(hessian.dense, hessian.dense[:0], np.zeros(0), lambda right: right)
    from scipy.sparse import diags_array

    from ccrm.sums.levels import RIDGE, NotDefinite

    own = -hessian.corner.diagonal()
    slopes = np.zeros(len(own)) if slopes is None else slopes
    raised = np.abs(slopes) / radius + 2 * np.maximum(-own, 0.0)  # a wrong sign is mirrored
    if hessian.pinned is not None:
        raised += RIDGE * np.maximum(own, 1.0)
    more = _LEAST_DAMPING * max(np.abs(own).max(), 1.0)
    right = np.column_stack([hessian.cross, slopes])
    for _ in range(_MOST_DAMPINGS):
        try:
            solve = _solver(diags_array(raised) - hessian.corner, hessian.pinned)
            steps = solve(right)
        except NotDefinite:
            raised += more
            more *= 4
        else:
            response = steps[:, :-1]
            schur = hessian.dense + hessian.cross.T @ response
            return Profiled((schur + schur.T) / 2, response, steps[:, -1], solve)
    raise DataError("The likelihood is not finite in the dummies. Look for extreme outliers.")


def _solver(information: sparray, pinned: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
    """For the best step; if there are `pinned` weights, the best whose mean by them is zero."""
    from ccrm.sums.levels import ROUGH, LevelSolver

    solve = partial(LevelSolver(information).solve, tolerance=ROUGH)
    if pinned is None:
        return solve
    across = solve(pinned)
    across /= pinned @ across

    def keeping_mean(right: np.ndarray) -> np.ndarray:
        step = solve(right)
        return step - np.multiply.outer(across, pinned @ step)

    return keeping_mean
