"""Newton's method in a trust region, with the exact Hessian.

The step is that of Moré and Sorensen (1983), found in the Hessian's eigenvectors. The rules for
the radius are the usual ones (Nocedal and Wright, 2006, algorithm 4.1).
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dsyev

from ccrm.estimators.likelihood.evaluation.bordered import profiled
from ccrm.estimators.likelihood.evaluation.objective import Point
from ccrm.estimators.likelihood.model.free import FreeParameters
from ccrm.estimators.likelihood.model.model import Model

_MOST_TRIALS = 400
# Radii are in working units, where a step of one moves a mean by a standard deviation.
_FIRST_RADIUS = 0.5
_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-9
_SHRINK = 3.0
_POOR, _GOOD = 0.25, 0.75  # a step's gain, as a share of what was promised
_ROUNDING = 1e-14  # in the log-likelihood, for each observation
_USUAL_LOG_DENSITY = 4.0  # in size. Large counts have larger terms, and so more rounding
_LOST_IN_ROUNDING = 1e-4  # a gain that no step can realise, as log gamma's noise may hide it
_PATIENCE = 10  # steps within which a goal must be in reach
_FAR = 3.0  # by default, a climb that is further from its goal is judged as if this far
_MOST_DAMPINGS = 30
_SMALL_MATRIX = 32  # below this, numpy's checks cost as much as the decomposition


class Objective(Protocol):
    """All that a climb asks of a `Likelihood`."""

    def at(self, model: Model, theta: np.ndarray) -> Point: ...

    def free_at(self, point: Point) -> FreeParameters: ...

    def within_bounds(self, model: Model, theta: np.ndarray) -> np.ndarray: ...


class Goal(NamedTuple):
    """A climb is of use only if it passes `height`, so it gives up if its pace is too slow.

    Once past it, the climb may also rest when its pace falls to a share `rest` of its lead.
    """

    height: float = -math.inf
    far: float = _FAR
    rest: float = 0.0

    def slowest_pace(self, point: Point) -> float:
        lead = point.objective - self.height
        if lead < 0:
            return min(-lead, self.far) / _PATIENCE
        return self.rest * lead if self.rest else 0.0


NO_GOAL = Goal()


class Climb(NamedTuple):
    point: Point
    converged: bool


class _Quadratic:
    """The objective near a point, in the free parameters, with the sparse dummies profiled out."""

    def __init__(self, likelihood: Objective, point: Point, radius: float) -> None:
        model = point.model
        self.free = likelihood.free_at(point)
        gradient, hessian = point.gradient, point.hessian.dense
        self.dummies = None
        self.gain_of_dummies = 0.0
        if point.hessian.cross is not None:
            of_dummies = point.gradient[model.dummies]
            # This damping keeps each dummy's own step within the radius, and ends with the climb.
            self.dummies = profiled(point.hessian, of_dummies, radius)
            self.gain_of_dummies = of_dummies.dot(self.dummies.own_step) / 2
            gradient = gradient[model.dense] + of_dummies.dot(self.dummies.response)
            hessian = self.dummies.hessian
        information = -self.free.hessian(hessian)
        if len(information) < _SMALL_MATRIX:
            self.curvatures, self.axes, _ = dsyev(information)
        else:
            self.curvatures, self.axes = np.linalg.eigh(information)
        self.slopes = self.free.gradient(gradient).dot(self.axes)

    def best_within(self, radius: float) -> tuple[np.ndarray, float]:
        """The step along the `axes` that promises most within this distance, and how much."""
        step = _best_step(self.curvatures, self.slopes, radius)
        return step, step.dot(self.slopes - 0.5 * self.curvatures * step) + self.gain_of_dummies

    def theta_after(self, step: np.ndarray, point: Point) -> np.ndarray:
        dense = self.free.theta(self.axes.dot(step))
        if self.dummies is None:
            return dense
        moved = self.dummies.own_step + self.dummies.response.dot(dense - self.free.offset)
        return np.concatenate([dense, point.theta[point.model.dummies] + moved])


def _best_step(curvatures: np.ndarray, slopes: np.ndarray, radius: float) -> np.ndarray:
    """The best step no longer than about `radius`, along axes with these ascending curvatures."""
    # The least damping is a little more than makes every curvature positive.
    damping = max(0.0, -1.05 * curvatures[0]) + 1e-13 * abs(curvatures[-1])
    for _ in range(_MOST_DAMPINGS):
        step = slopes / (curvatures + damping)
        length = math.sqrt(step.dot(step))
        if length < 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step / (curvatures + damping)).dot(step)
    is_saddle = curvatures[0] < -1e-9 * curvatures[-1]
    if is_saddle and length < radius:  # leave it along the axis that curves upwards
        step[0] += math.copysign(math.sqrt(radius**2 - length**2), slopes[0])
    return step


def maximise(
    likelihood: Objective,
    start: Point,
    tolerance: float,
    goal: Goal = NO_GOAL,
    most_trials: int = _MOST_TRIALS,
) -> Climb:
    """Climb until a step promises less than `tolerance` in log-likelihood."""
    point = start
    if not math.isfinite(point.objective):
        return Climb(point, False)
    radius = _FIRST_RADIUS
    rounding = _ROUNDING * max(point.nobs, abs(point.objective) / _USUAL_LOG_DENSITY)
    tolerance = max(tolerance, rounding / 100)
    quadratic = None
    for _ in range(most_trials):
        if quadratic is None or quadratic.dummies is not None:  # their damping follows the radius
            quadratic = _Quadratic(likelihood, point, radius)
        step, pace = quadratic.best_within(radius)
        slowest_pace = max(tolerance, goal.slowest_pace(point))
        if pace < slowest_pace or radius > 1:  # the pace is what a step of length one promises
            _, pace = quadratic.best_within(1.0)
            if pace < slowest_pace:
                return Climb(point, pace < tolerance)
        theta = likelihood.within_bounds(point.model, quadratic.theta_after(step, point))
        move = theta - point.theta
        promised = move.dot(point.gradient + 0.5 * point.hessian.dot(move))
        if promised > 0:
            trial = likelihood.at(point.model, theta)
            share = (trial.objective - point.objective + rounding) / promised
            radius = _next_radius(radius, _length(move, point), share)
            if share > 0:
                point, quadratic = trial, None
        else:  # the bounds have bent the step downhill
            radius /= _SHRINK
        if radius < _SMALLEST_RADIUS:
            return Climb(
                point, _Quadratic(likelihood, point, 1.0).best_within(1.0)[1] < _LOST_IN_ROUNDING
            )
    return Climb(point, False)


def _length(move: np.ndarray, point: Point) -> float:
    """That of its dense part, or of the furthest dummy's step if that is longer."""
    dense = move[point.model.dense]
    length = math.sqrt(dense.dot(dense))
    return length if len(dense) == len(move) else max(length, np.abs(move[len(dense) :]).max())


def _next_radius(radius: float, length: float, share_of_promise: float) -> float:
    if share_of_promise > _GOOD:
        return min(max(radius, 2 * length), _LARGEST_RADIUS)
    if share_of_promise > _POOR:
        return radius
    # This also serves if the objective was not a number, or if a dummy has moved far.
    return min(length, 2 * radius) / _SHRINK
