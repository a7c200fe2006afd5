"""Equations in what a model reports, as a surface in theta on which a climb must stay.

Equations name categories by their numbers, so on that surface the categories stay in order.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ccrm.estimators.constraints import Equations

from .block import Fitted
from .common_blocks import Dummies
from .frame import Frame
from .free import FreeParameters
from .model import Model
from .user_units import Linear, linearised, reported

_MET = 1e-10  # the distance from the surface, in working units
_LONGEST_STEP = 2.0  # towards it
_MOST_STEPS = 60
_NEGLIGIBLE = 1e-9  # a change in the unit vector across the surface
_STEP = 1e-5  # of the differences that give a surface's curvature
_NEARBY = 0.2  # in working units: a curvature that was measured this near still serves


class _Curvature(NamedTuple):
    theta: np.ndarray  # where it was measured
    matrices: np.ndarray  # (equations, parameters, parameters)


@dataclass(frozen=True, eq=False)
class Restriction:
    equations: Equations  # without the columns of any sparse dummies
    frame: Frame
    average_shares: Callable[[Model, np.ndarray], Linear]  # for models whose shares vary
    _planes: dict[Model, Linear | None] = field(default_factory=dict, init=False, repr=False)
    _curved: dict[Model, _Curvature] = field(default_factory=dict, init=False, repr=False)

    def _exact(self, model: Model, theta: np.ndarray) -> Linear:
        dense, equations = model.without(Dummies), self.equations
        shares = None
        if model.shares_vary and equations.rows[:, model.shares].any():
            shares = self.average_shares(dense, theta)

        def gaps(fit: Fitted) -> np.ndarray:
            return equations.gaps_in_logs(reported(fit))

        with np.errstate(all="ignore"):
            values, jacobian = linearised(gaps, dense, self.frame, theta, shares)
            lengths = np.sqrt((jacobian**2).sum(axis=1))
            return Linear(values / lengths, jacobian / lengths[:, None])

    def distances(self, model: Model, theta: np.ndarray) -> Linear:
        """How far the dense parameters are from meeting each equation, and the unit vectors across
        its surface. Most surfaces are planes, which are worked out once.
        """
        if model not in self._planes:
            here = self._exact(model, theta)
            elsewhere = self._exact(model, theta + np.sin(np.arange(len(theta))) / 10)
            is_plane = np.abs(here.jacobian - elsewhere.jacobian).max(initial=0) < _NEGLIGIBLE
            at_zero = Linear(here.values - here.jacobian @ theta, here.jacobian)
            self._planes[model] = at_zero if is_plane else None
        if (plane := self._planes[model]) is None:
            return self._exact(model, theta)
        return Linear(plane.values + plane.jacobian @ theta, plane.jacobian)

    def nearest(
        self, model: Model, theta: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """The theta near this one that is on the surface and within the bounds; NaN if none is."""
        theta, dense = theta.copy(), model.dense
        gaps = model.grid.gaps(dense.stop)
        tied, moving = np.zeros(len(gaps), bool), np.ones(dense.stop, bool)
        for _ in range(_MOST_STEPS):
            distances, rows = self.distances(model, theta[dense])
            tied |= gaps @ theta[dense] < -_MET
            if tied.any():
                rows = np.vstack([rows, gaps[tied]])
                distances = np.append(distances, gaps[tied] @ theta[dense])
            furthest = np.abs(distances).max(initial=0)
            if furthest < _MET:
                return theta
            if not np.isfinite(furthest + rows.sum()):
                break
            step = np.linalg.lstsq(rows * moving, -distances)[0]
            wanted = theta[dense] + step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
            theta[dense] = np.clip(wanted, lower[dense], upper[dense])
            moving &= theta[dense] == wanted
        return np.full(len(theta), np.nan)

    def free(
        self, model: Model, theta: np.ndarray, moving: np.ndarray, gradient: np.ndarray
    ) -> FreeParameters:
        """The moves of the dense parameters along the surface. Tied categories stay tied while the
        gradient would have them cross.
        """
        rows = self.distances(model, theta).jacobian
        bending = self._bending(model, theta, rows * moving, gradient)
        free = FreeParameters.along(theta, moving, rows, model.by_cell.stop)
        gaps = model.grid.gaps(len(theta))
        crossing = (gaps @ theta < 2 * _MET) & (gaps @ free.basis @ free.gradient(gradient) < 0)
        if crossing.any():
            rows = np.vstack([rows, gaps[crossing]])
            free = FreeParameters.along(theta, moving, rows, model.by_cell.stop)
        return free._replace(bending=bending)

    def _bending(
        self, model: Model, theta: np.ndarray, rows: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray | None:
        """The Lagrangian's Hessian less the objective's; None on a plane."""
        if self._planes[model] is not None:
            return None
        known = self._curved.get(model)
        if known is None or np.abs(known.theta - theta).max() > _NEARBY:
            known = self._curved[model] = self._curvature(model, theta)
        multipliers = np.linalg.lstsq(rows.T, gradient)[0]
        return -np.tensordot(multipliers, known.matrices, 1)

    def _curvature(self, model: Model, theta: np.ndarray) -> _Curvature:
        rows = self._exact(model, theta).jacobian
        matrices = np.zeros((*rows.shape, len(theta)))
        for parameter in np.flatnonzero(rows.any(axis=0)):
            moved = theta.copy()
            moved[parameter] += _STEP
            matrices[:, parameter] = (self._exact(model, moved).jacobian - rows) / _STEP
        return _Curvature(theta, np.nan_to_num(matrices + matrices.transpose(0, 2, 1)) / 2)
