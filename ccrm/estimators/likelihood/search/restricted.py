"""The fits with fewer cells, against which the likelihood tests for types."""

from typing import NamedTuple

import numpy as np

from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point, Position
from ccrm.estimators.likelihood.model.cell_blocks import TypeScales
from ccrm.estimators.likelihood.model.components import Normals
from ccrm.estimators.likelihood.model.model import Model
from ccrm.grid import Grid

from .correction import corrected_climb
from .maxima import ROUGH, ranked
from .newton import maximise
from .search import AIC, Price, with_one_more_normal
from .stages import Ascent, on_stage

# A gain this large rejects at any level. It may then be found on a subsample, and to within about
# one part in a hundred: a climb stops when a step promises this share, or that many steps would.
_DECISIVE = 50.0
_SHARE_OF_GAIN = 0.001
_PATIENCE = 10


class Gain(NamedTuple):
    height: float  # in the penalised log-likelihood
    parameters: int


def gain_over(ascent: Ascent, grid: Grid) -> Gain:
    """How far the best point is above the fit on a smaller grid, and with how many parameters."""
    best = ascent.best
    parameters = best.model.n_parameters - best.model.on_grid(grid).n_parameters
    return Gain(max(0.0, best.objective - _null(ascent, grid).objective), parameters)


def _null(ascent: Ascent, grid: Grid) -> Point:
    """The fit on the smaller grid, on all rows. It is sought on the first stage if that serves."""
    first, last, best = ascent.first_stage, ascent.likelihood, ascent.best
    if first is last or (last.normals == 1 and _is_least_squares(best.model.on_grid(grid))):
        return _restricted(last, best, grid)
    start = first.at(*on_stage(first, best))
    rough = _restricted(first, start, grid)
    gain = start.objective - rough.objective
    tolerance = _tolerance(gain * best.nobs / start.nobs)
    if ascent.bins is not None:
        return corrected_climb(last, ascent.bins, rough, tolerance, _PATIENCE * tolerance).point
    if gain > _DECISIVE:
        return maximise(last, last.at(*on_stage(last, rough)), tolerance).point
    return _restricted(last, best, grid)


def _is_least_squares(model: Model) -> bool:
    """Whether its maximum is at theta = 0."""
    is_plain = model.has(Normals) and not (model.is_centred or model.has_dependence)
    return is_plain and model.n_cells == model.n_normals == 1


def _restricted(likelihood: Likelihood, point: Point, grid: Grid) -> Point:
    """It may take one normal more, which a category could otherwise stand in for."""
    model, theta = pooled(point, grid)
    # Far below the point, the climb may rest when it gains only a small share of that gap.
    null = likelihood.at(model, likelihood.within_bounds(model, theta))
    for _ in range(2):  # the gap is better known the second time
        null = maximise(likelihood, null, _tolerance(point.objective - null.objective)).point
    if likelihood.normals:
        return null
    gap = point.objective - null.objective
    price = Price(AIC)
    if gap > _DECISIVE:
        gain = max(AIC, _PATIENCE * _tolerance(gap))
        price = Price(gain, ways=1, far=gain)
    larger = ranked(likelihood, with_one_more_normal(likelihood, null, price))[0]
    if larger.objective <= null.objective + price.gain:
        return null
    return maximise(likelihood, larger, _tolerance(gap)).point


def _tolerance(gap: float) -> float:
    """How far the climb to a null that is this far below may stop short."""
    return _SHARE_OF_GAIN * gap if gap > _DECISIVE else ROUGH


def pooled(point: Point | Position, grid: Grid) -> tuple[Model, np.ndarray]:
    """The point as a start on a smaller grid, where what no longer varies takes its mean."""
    full, theta = point.model, point.theta
    model = full.on_grid(grid)
    if _is_least_squares(model):
        return model, np.zeros(model.size)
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
