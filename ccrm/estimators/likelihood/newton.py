"""Newton's method in a trust region, with the exact Hessian."""

import math

import numpy as np

from ccrm.estimators.starts import BOUND

from .model import Likelihood, Point, Shape

_ITERATIONS = 300
_LARGEST_RADIUS = 4.0
# A goal should be within this many steps; a climb that is further off is judged as if _FAR away.
_PATIENCE, _FAR = 10, 3.0


def bounds(shape: Shape, size: int, floor: float) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    lower[shape.support], upper[shape.support] = -BOUND, BOUND
    lower[shape.scales] = math.log(floor)
    return lower, upper


def movable(
    likelihood: Likelihood, point: Point, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """All but the largest logit of each set, and parameters pressed against a bound."""
    free = np.where(point.gradient > 0, point.theta < upper, point.theta > lower)
    for logits in (point.shape.cells, point.shape.weights):
        free[logits.start + point.theta[logits].argmax()] = False
    if not likelihood.free_location:  # moving all means together then changes nothing
        free[point.shape.means.start + point.theta[point.shape.weights].argmax()] = False
    return np.flatnonzero(free)


def _step(curvatures: np.ndarray, slopes: np.ndarray, radius: float) -> np.ndarray:
    """The best step no longer than about `radius`, in the Hessian's eigenvectors."""
    damping = max(0.0, -1.05 * curvatures[0]) + 1e-13 * abs(curvatures[-1])
    for _ in range(30):
        step = slopes / (curvatures + damping)
        length = math.sqrt(step.dot(step))
        if length < 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step / (curvatures + damping)).dot(step)
    if curvatures[0] < -1e-9 * curvatures[-1] and length < radius:  # leave a saddle
        step[0] += math.copysign(math.sqrt(radius**2 - length**2), slopes[0])
    return step


def maximise(
    likelihood: Likelihood, start: Point, floor: float, tolerance: float, goal: float = -math.inf
) -> tuple[Point, bool]:
    """Climb until a step promises less than `tolerance` in log-likelihood; say whether it did.

    A climb that is of use only if it passes `goal` gives up once its pace is too slow for that.
    """
    point, radius = start, 0.5
    lower, upper = bounds(point.shape, len(point.theta), floor)
    noise = 1e-14 * likelihood.total
    for _ in range(_ITERATIONS):
        free = movable(likelihood, point, lower, upper)
        curvatures, vectors = np.linalg.eigh(-point.hessian.take(free, 0).take(free, 1))
        slopes = point.gradient[free].dot(vectors)
        best = _step(curvatures, slopes, 1.0)
        pace = slopes.dot(best) - 0.5 * curvatures.dot(best**2)
        if pace < max(tolerance, min(goal - point.objective, _FAR) / _PATIENCE):
            return point, pace < tolerance
        while radius > 1e-9:
            theta = point.theta.copy()
            theta[free] += vectors.dot(_step(curvatures, slopes, radius))
            theta = np.minimum(np.maximum(theta, lower), upper)
            move = theta - point.theta
            length = math.sqrt(move.dot(move))
            promised = move.dot(point.gradient + 0.5 * point.hessian.dot(move))
            if not promised > 0:
                radius /= 3
                continue
            trial = likelihood.at(point.shape, theta)
            ratio = (trial.objective - point.objective + noise) / promised
            if not ratio > 0.25:
                radius = length / 3
            elif ratio > 0.75:
                radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
            if ratio > 0:
                point = trial
                break
        else:
            break
    return point, False
