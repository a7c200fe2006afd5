"""Starts from the fit of a smaller model, so that no fit ends below one that it nests."""

import math
from collections.abc import Iterator

import numpy as np

from ccrm.estimators.likelihood.evaluation.objective import Point, Position
from ccrm.estimators.likelihood.model.cell_blocks import ShareTerms, TypeScales
from ccrm.estimators.likelihood.model.common_blocks import ScaleTerms
from ccrm.estimators.likelihood.model.model import Model

_EXTRAS = (ShareTerms, TypeScales, ScaleTerms)
_SPLIT = 0.5  # standard deviations of u, by which each half of a split type moves
_MOST_DIRECTIONS = 3  # coefficients along which a type is split


def smaller_than(model: Model) -> Model | None:
    """The model without what shifts its shares and scales; or else with one type fewer."""
    grid = model.grid
    if model.n_cells > 1 and any(map(model.has, _EXTRAS)):
        return model.without(*_EXTRAS)
    if model.n_cells < 3 or (len(grid.K) > 1 and not grid.types):
        return None
    fewer = tuple(K - 1 for K in grid.K)
    return model.on_grid(grid._replace(K=fewer, types=max(grid.types - 1, 0)))


def enlarged(point: Point, larger: Model) -> Iterator[Position]:
    """Starts for the `larger` model, at or beside this point of the model `smaller_than` it."""
    small = point.model
    model = larger.with_density(small.component)
    theta = model.taking(small, point.theta)
    if model.n_cells == small.n_cells:
        yield Position(model, theta)
        return
    variance = small.component.variance(point.theta[small.places[small.component]])
    cells = model.grid.places.cells
    for split in range(small.n_cells):
        parents = [*range(small.n_cells), split]
        theta[model.shares] = point.theta[small.shares][parents]
        theta[[split, small.n_cells]] -= math.log(2)
        theta[cells] = point.theta[small.grid.places.cells[parents]]
        for halves in cells[[split, -1], :_MOST_DIRECTIONS].T:
            start = theta.copy()
            start[halves] += _SPLIT * math.sqrt(variance) * np.array([-1, 1])
            yield Position(model, start)
