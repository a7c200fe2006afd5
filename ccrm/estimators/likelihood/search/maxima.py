"""Climbing to a maximum, and judging the maxima that are found."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ccrm.estimators.likelihood.evaluation.bordered import profiled
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point
from ccrm.estimators.likelihood.model.cell_blocks import Coefficients
from ccrm.estimators.likelihood.model.model import Model
from ccrm.gmm.weighting import whiten

from .newton import NO_GOAL, Goal, maximise

ROUGH = 0.02  # in log-likelihood: how far the climbs of a search may stop short
CLEARLY_HIGHER = 2 * ROUGH  # so that where a climb stopped never decides
_DISTINCT = 0.1  # between two maxima, in a probability or an effect
_THIN = 0.05  # a probability
_CLOSE = 0.12  # of the residual's variance
_VAGUE = 0.1  # the standard error of a probability or an effect


def climb(likelihood: Likelihood, model: Model, theta: np.ndarray, goal: Goal = NO_GOAL) -> Point:
    """The rough maximum above this start."""
    start = likelihood.at(model, likelihood.within_bounds(model, theta))
    return maximise(likelihood, start, ROUGH, goal).point


def _is_above(point: Point, collapsed: bool, other: Point, other_collapsed: bool) -> bool:
    if not (math.isfinite(point.objective) and math.isfinite(other.objective)):
        return math.isfinite(point.objective)
    if collapsed != other_collapsed:
        return other_collapsed
    return point.objective > other.objective + CLEARLY_HIGHER


def _effects(likelihood: Likelihood, point: Point) -> np.ndarray:
    """Its outline, with the types' slopes on collinear regressors as uncorrelated effects."""
    outline = point.model.outline(point.theta)
    to_slopes = likelihood.frame.effects_to_slopes
    if point.model.grid.types and len(to_slopes) > 1:
        slopes = point.model.grid.places.points
        by_regressor = outline[slopes].reshape(len(to_slopes), -1)
        outline[slopes] = np.linalg.solve(to_slopes, by_regressor).ravel()
    return outline


def ranked(likelihood: Likelihood, points: Iterable[Point]) -> list[Point]:
    """The distinct ones, the best first and collapsed ones last. Near ties keep their order."""
    points = list(points)
    if len(points) == 1:
        return points
    ordered: list[tuple[Point, bool]] = []
    for point in points:
        judged = point, point.is_collapsed
        below = (k for k, other in enumerate(ordered) if _is_above(*judged, *other))
        ordered.insert(next(below, len(ordered)), judged)
    effects = [_effects(likelihood, point) for point, _ in ordered]
    return [
        point
        for k, (point, _) in enumerate(ordered)
        if all(np.abs(effects[k] - better).max() > _DISTINCT for better in effects[:k])
    ]


def confirms(likelihood: Likelihood, point: Point, start: np.ndarray) -> bool:
    """Whether each type of this maximum is nearer to its place in a consistent start than halfway
    to another type. Two estimators that agree so well need no further search.
    """
    slopes, to_slopes = point.model.grid.places.points, likelihood.frame.effects_to_slopes
    found, first = (
        np.linalg.solve(to_slopes, theta[slopes].reshape(len(to_slopes), -1)).T
        for theta in (point.theta, start)
    )
    apart = np.linalg.norm(found[:, None] - found, axis=2) + np.diag(np.full(len(found), np.inf))
    is_near = np.linalg.norm(found - first, axis=1) < apart.min(axis=1) / 2
    return bool(is_near.all()) and not (is_thin(point) or point.is_collapsed)


def is_thin(point: Point) -> bool:
    """Whether a category is so rare that it may be standing in for a normal."""
    probabilities = point.model.probabilities(point.theta)
    return any(m.dot(probabilities).min() < _THIN for m in point.model.grid.places.marginals)


def are_close(point: Point) -> bool:
    """Whether the cells account for so little of the residual that very different ones may too."""
    model = point.model
    effects = point.theta[model.grid.places.cells]
    probabilities = model.probabilities(point.theta)
    gaps = effects - probabilities @ effects
    return model.n_cells > 1 and probabilities @ (gaps**2).sum(axis=1) < _CLOSE


class Information(NamedTuple):
    """The inverse of the observed information is factor' factor, over the dense parameters."""

    factor: np.ndarray  # (rank, parameters). Its last rows alone involve the cells' parameters
    n_of_cells: int  # how many rows those are
    is_singular: bool  # whether some direction in the cells' parameters has no information


def information_at(likelihood: Likelihood, point: Point, hessian: np.ndarray) -> Information:
    """From the point's `hessian`, with any sparse dummies profiled out."""
    # The normals come first, so that a redundancy among them costs the slopes nothing.
    free = likelihood.free_at(point, by_data_alone=True).reversed()
    whitener, kept = whiten(-free.hessian(hessian))
    of_cells = np.abs(free.basis[point.model.by_cell]).sum(axis=0) > 0
    n_of_cells = int(of_cells[kept].sum())
    return Information(whitener @ free.basis.T, n_of_cells, n_of_cells < of_cells.sum())


def is_vague(likelihood: Likelihood, point: Point) -> bool:
    """Whether this sample says so little of the cells that a larger one may say otherwise."""
    model = point.model
    if model.n_cells == 1:
        return False
    information = information_at(likelihood, point, profiled(point.hessian).hessian)
    errors = np.sqrt((information.factor**2).sum(axis=0))
    of_shares = errors[model.shares] * model.probabilities(point.theta)
    of_effects = errors[model.coefficients] / model.block(Coefficients).reach(likelihood.frame)
    return information.is_singular or bool(max(of_shares.max(), of_effects.max()) > _VAGUE)
