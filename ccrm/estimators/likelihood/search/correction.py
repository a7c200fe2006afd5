"""From a maximum on bins to the exact one, in very few passes over the rows.

The normals often lie along a flat, curved ridge, which Newton's method needs tens of steps to
follow. The likelihood on bins has the same ridge, and its gap from the exact one is small and
nearly quadratic. So one pass measures that gap, and the climb is made on the bins plus the gap.
This is defect correction (Stetter, 1978). Its fixed point is the exact maximum.
"""

import math

import numpy as np

from ccrm.estimators.likelihood.evaluation.bordered import Bordered
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point, Position
from ccrm.estimators.likelihood.model.model import Model

from .bins import Binned
from .newton import Climb, maximise

_MOST_PASSES = 20
_MOST_STEPS = 40  # on the bins after each pass; the gap's expansion holds only so far
_FEWER = 4  # times as many steps are taken, once a pass has shown that they went too far


class _Corrected:
    """The objective on the bins, plus the expansion of its gap from the exact one at `anchor`."""

    def __init__(self, exact: Likelihood, on_bins: Likelihood, anchor: Point) -> None:
        self.free_at = exact.free_at
        self.within_bounds = exact.within_bounds
        self.on_bins = on_bins
        self.anchor = anchor
        self.model = on_bins.model_like(anchor.model)
        self.shared = anchor.model.positions_of(self.model)
        self.shared_square = np.ix_(self.shared, self.shared)
        there = on_bins.at(self.model, anchor.theta[self.shared])
        self.gap = anchor.objective - there.objective
        self.gap_gradient = anchor.gradient.copy()
        self.gap_gradient[self.shared] -= there.gradient
        self.gap_hessian = self._plus(anchor.hessian, -there.hessian.dense)

    def _plus(self, whole: Bordered, on_bins: np.ndarray) -> Bordered:
        dense = whole.dense.copy()
        dense[self.shared_square] += on_bins
        return whole._replace(dense=dense)

    def at(self, model: Model, theta: np.ndarray) -> Point:
        """The point at theta. What it has of the rows' scores is still the anchor's."""
        on_bins = self.on_bins.at(self.model, theta[self.shared])
        theta = theta.copy()
        theta[self.shared] = on_bins.theta  # which may have been centred
        move = theta - self.anchor.theta
        change = self.gap_hessian.dot(move)
        gradient = self.gap_gradient + change
        gradient[self.shared] += on_bins.gradient
        return self.anchor._replace(
            theta=theta,
            objective=on_bins.objective + self.gap + move.dot(self.gap_gradient + change / 2),
            gradient=gradient,
            hessian=self._plus(self.gap_hessian, on_bins.hessian.dense),
            penalty=on_bins.penalty,
        )


def corrected_climb(
    exact: Likelihood,
    bins: Binned,
    start: Point | Position,
    tolerance: float,
    unchecked: float = 0.0,
) -> Climb:
    """The maximum on the rows that lies near this point, to a `tolerance` as in `maximise`.

    A last gain on the corrected bins that is under `unchecked` is taken without another pass.
    """
    model, theta = bins.on_rows(exact, start)
    point = exact.at(model, exact.within_bounds(model, theta))
    if not math.isfinite(point.objective):
        return Climb(point, False)
    steps = _MOST_STEPS
    for _ in range(_MOST_PASSES):
        corrected = _Corrected(exact, bins.likelihood, point)
        climb = maximise(corrected, point, tolerance, most_trials=steps)
        gain = climb.point.objective - point.objective
        if climb.converged and (climb.point is point or gain < unchecked):
            return climb
        trial = exact.at(model, climb.point.theta)
        if trial.objective > point.objective:
            point = trial
        elif (steps := steps // _FEWER) < _FEWER:
            break
    return maximise(exact, point, tolerance)
