"""Newton's method in a trust region, with the exact Hessian."""

import math

import numpy as np
from scipy.linalg.lapack import dsyev

from ccrm.estimators.assessment import BOUND

from .objective import Likelihood, Point
from .shape import Shape

_ITERATIONS = 300
_LARGEST_RADIUS = 4.0
# A goal should be within this many steps; a climb that is further off is judged as if _FAR away.
_PATIENCE, _FAR = 10, 3.0
NARROWEST_TYPE = math.log(0.01)  # its scale, against the commonest type's
_STEEPEST_ODDS = 30.0


def bounds(likelihood: Likelihood, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    upper = np.full(shape.size, np.inf)
    upper[shape.places.points] = BOUND * likelihood.frame.reach.repeat(shape.model.grid.K)
    upper[shape.places.intercepts] = 2 * BOUND
    if shape.has_odds:
        reach = np.linalg.norm(np.linalg.inv(likelihood.frame.roots[1]), axis=1)
        upper[shape.odds] = _STEEPEST_ODDS * np.tile(reach, shape.C)
    lower = -upper
    lower[shape.scales], lower[shape.type_scales] = math.log(likelihood.floor), NARROWEST_TYPE
    return lower, upper


def movable(
    likelihood: Likelihood, point: Point, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """All but parameters pressed against a bound, and one of each set where only gaps count."""
    shape, theta = point.shape, point.theta
    free = np.where(point.gradient > 0, theta < upper, theta > lower)
    cell, normal = (
        theta[shape.cells].argmax(),
        shape.normals.start + 3 * theta[shape.weights].argmax(),
    )
    free[shape.logits[cell]] = free[normal : normal + 2] = False
    free[shape.location] = shape.common_intercept
    if shape.has_type_scales and not likelihood.penalised:
        free[shape.type_scales.start + cell] = False
    if likelihood.rare:
        free[[entry[0] for entry in shape.entries if entry[3] in likelihood.rare]] = False
    return free.nonzero()[0]


def _eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a small matrix, numpy's checks cost as much as the work."""
    return dsyev(matrix)[:2] if len(matrix) < 32 else np.linalg.eigh(matrix)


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
    likelihood: Likelihood,
    start: Point,
    tolerance: float,
    goal: float = -math.inf,
    far: float = _FAR,
) -> tuple[Point, bool]:
    """Climb until a step promises less than `tolerance` in log-likelihood; say whether it did.

    A climb that is of use only if it passes `goal` gives up once its pace is too slow for that.
    """
    point, radius = start, 0.5
    lower, upper = bounds(likelihood, point.shape)
    shape, (controls, shares, scale) = point.shape, likelihood.frame.roots
    root = np.eye(shape.size)
    root[shape.controls, shape.controls], root[shape.scale, shape.scale] = controls, scale
    if shape.has_odds:
        root[shape.odds, shape.odds] = np.kron(np.eye(shape.C), shares)
    noise = 1e-14 * point.nobs
    tolerance = max(tolerance, noise / 100)
    for _ in range(_ITERATIONS if math.isfinite(point.objective) else 0):
        free = movable(likelihood, point, lower, upper)
        basis = np.linalg.inv(root.take(free, 0).take(free, 1))
        curvatures, vectors = _eigen(-basis.T @ point.hessian.take(free, 0).take(free, 1) @ basis)
        vectors = basis @ vectors
        slopes = point.gradient[free].dot(vectors)
        best = _step(curvatures, slopes, 1.0)
        pace = best.dot(slopes - 0.5 * curvatures * best)
        if pace < max(tolerance, min(goal - point.objective, far) / _PATIENCE):
            return point, pace < tolerance
        while radius > 1e-9:
            theta = point.theta.copy()
            theta[free] += vectors.dot(
                best
                if best.dot(best) < min(radius, 0.99) ** 2
                else _step(curvatures, slopes, radius)
            )
            theta = np.minimum(np.maximum(theta, lower), upper)
            move = theta - point.theta
            length = float(np.linalg.norm(root.dot(move)))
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
