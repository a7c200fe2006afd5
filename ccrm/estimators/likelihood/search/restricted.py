"""The fits with fewer cells, against which the likelihood tests for types."""

from typing import NamedTuple

import numpy as np

from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point
from ccrm.estimators.likelihood.model.cell_blocks import TypeScales
from ccrm.estimators.likelihood.model.model import Model
from ccrm.grid import Grid

from .maxima import climb, ranked
from .newton import maximise
from .search import AIC, with_one_more_normal
from .stages import Ascent, on_stage

# Where a subsample shows a gain this large, the null's normals are chosen there, and the gain on
# all rows is found only to within a small share of itself.
_DECISIVE = 50.0
_SHARE_OF_GAIN = 0.002


class Gain(NamedTuple):
    height: float  # in the penalised log-likelihood
    parameters: int


def gain_over(ascent: Ascent, grid: Grid) -> Gain:
    """How far the best point is above the fit on a smaller grid, and with how many parameters."""
    first, last, best = ascent.stages.likelihoods[0], ascent.likelihood, ascent.best
    null = None
    if first is not last:
        start = first.at(*on_stage(first, best))
        rough = _restricted(first, start, grid)
        if (gain := start.objective - rough.objective) > _DECISIVE:
            tolerance = _SHARE_OF_GAIN * gain * best.nobs / start.nobs
            null = maximise(last, last.at(*on_stage(last, rough)), tolerance).point
    if null is None:
        null = _restricted(last, best, grid)
    parameters = best.model.n_parameters - best.model.on_grid(grid).n_parameters
    return Gain(max(0.0, best.objective - null.objective), parameters)


def _restricted(likelihood: Likelihood, point: Point, grid: Grid) -> Point:
    """It may take one normal more, which a category could otherwise stand in for."""
    null = climb(likelihood, *_pooled(point, grid))
    if likelihood.normals:
        return null
    larger = ranked(likelihood, with_one_more_normal(likelihood, null))[0]
    return larger if larger.objective > null.objective + AIC else null


def _pooled(point: Point, grid: Grid) -> tuple[Model, np.ndarray]:
    """The point as a start on a smaller grid, where what no longer varies takes its mean."""
    full, theta = point.model, point.theta
    model = full.on_grid(grid)
    if model.n_cells == model.n_normals == 1 and not model.is_centred:
        return model, np.zeros(model.size)  # least squares is then the maximum
    start = model.taking(full, theta)
    probabilities = full.probabilities(theta)
    if not grid.types:
        constant = tuple(j for j, K in enumerate(grid.K) if K == 1)
        table = probabilities.reshape(full.grid.K).sum(axis=constant)
        start[model.shares] = np.log(np.ravel(table) + 1e-9)  # a cell may be empty
    for new, old in zip(grid.places.cells.T, full.grid.places.cells.T, strict=True):
        places = np.unique(new)
        start[places] = probabilities @ theta[old] if len(places) == 1 else theta[np.unique(old)]
    if full.has(TypeScales):
        start[model.log_scales] += probabilities @ theta[full.place(TypeScales)]
    return model, start
