"""The maxima under equations, sought from those of the free fit.

A type can stand in for a normal, so the free fit may gain by mimicking the shape of u. A test of
the types is fair only if its null may take one normal more.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ccrm.estimators.constraints import Equations, unmet
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point, Position
from ccrm.options import MOST_NORMALS

from .correction import corrected_climb
from .maxima import ROUGH, ranked
from .newton import NO_GOAL, Goal, maximise
from .normals import splits
from .restricted import pooled
from .search import Search, grow, price_on, with_cells_of
from .stages import Ascent, gaps_below, last_climb
from .starts import spread_start, with_a_rare_cell

_WORTH_BINS = 20_000  # rows, from which a climb on the corrected bins saves time
_UNCHECKED = 0.3  # as in `corrected_climb`
_FAR, _REST = 0.5, 2.0  # as in `Goal`: so a statistic is at most about 0.1 too high
_MOST_OTHERS = 2  # of the free fit's other maxima, that are tried again
_SPREAD_STARTS = 2
_SHRINKAGE = 0.5  # of their coefficients, so that the cells begin nearly merged


def climb_on_rows(
    likelihood: Likelihood, ascent: Ascent, start: Position, enough: float | None = None
) -> Point:
    """The rough maximum above this start, under the likelihood's restriction.

    The climb may rest once its log-likelihood is above `enough`.
    """
    if ascent.bins is not None and likelihood.frame.spread.rows >= _WORTH_BINS:
        return corrected_climb(likelihood, ascent.bins, start, ROUGH, _UNCHECKED).point
    first = likelihood.at(start.model, likelihood.within_bounds(*start))
    goal = NO_GOAL if enough is None else Goal(enough + first.penalty, _FAR, _REST)
    return maximise(likelihood, first, ROUGH, goal).point


def constrained_ascent(free: Ascent, equations: Equations) -> Ascent:
    """The best maximum that meets the equations, with any more normals that it pays for."""
    likelihood = free.likelihood.under(equations)
    best = Position(*free.best.model.centred(free.best.theta))
    starts = [best]
    if equations.concern_cells and best.model.n_cells > 1:
        starts += _with_other_cells(free, best, best)
    maxima = _maxima_from(likelihood, free, starts)
    if not maxima:
        raise unmet()
    found = grow(likelihood, Search(maxima, []), price_on(likelihood))
    point, converged = last_climb(likelihood, found.best)
    others = gaps_below(point, found.maxima[1:])
    return free._replace(
        likelihood=likelihood, best=point, converged=converged, others=others, path=[]
    )


def maxima_with_one_more_normal(ascent: Ascent, equations: Equations) -> list[Point]:
    """The distinct maxima under the equations, the best first. A number of normals that the user
    fixed stays as it is.
    """
    likelihood = ascent.likelihood.under(equations)
    best = likelihood.at(*ascent.best.model.centred(ascent.best.theta))
    starts = [Position(best.model, best.theta)]
    if not likelihood.normals and best.model.n_normals < MOST_NORMALS:
        model = best.model.with_normals(best.model.n_normals + 1)
        starts = [Position(model, theta) for theta in splits(best)]
    starts += _with_other_cells(ascent, starts[0], _without_types(ascent, starts))
    return _maxima_from(likelihood, ascent, starts)


def _maxima_from(likelihood: Likelihood, ascent: Ascent, starts: list[Position]) -> list[Point]:
    points = (climb_on_rows(likelihood, ascent, start) for start in starts)
    found = [point for point in points if math.isfinite(point.objective)]
    return ranked(likelihood, found) if found else []


def _without_types(ascent: Ascent, starts: list[Position]) -> Position:
    """The fit with one cell, whose normals describe u unaided, as a position with equal cells."""
    model, grid = starts[0].model, starts[0].model.grid
    one_cell = grid.of_one_cell()
    likelihood = replace(ascent.likelihood, restriction=None)
    nulls = [climb_on_rows(likelihood, ascent, Position(*pooled(s, one_cell))) for s in starts]
    null = ranked(likelihood, nulls)[0]
    theta = model.taking(null.model, null.theta)
    theta[grid.places.cells] = null.theta[one_cell.places.cells]
    return Position(model, theta)


def _with_other_cells(ascent: Ascent, best: Position, merged: Position) -> Iterator[Position]:
    """Starts with the `best` normals: from other maxima, and with the types in reverse order.
    Then with the `merged` normals: from cells that are close, or of which one is rare.
    """
    model, frame = best.model, ascent.likelihood.frame

    def with_cells(other: np.ndarray, base: Position) -> Position:
        theta = with_cells_of(other, model, base.theta)
        return Position(model, theta[model.ascending(theta)])

    for _, point in ascent.others[:_MOST_OTHERS]:
        yield with_cells(point.theta, best)
    if model.grid.types:
        # Its slopes are then tied, as they would be on the way to changing places.
        theta = best.theta.copy()
        theta[model.grid.sorted_by[0]] *= -1
        yield Position(model, best.theta[model.ascending(theta)])

    cells = model.grid.places.cells
    mean = model.probabilities(merged.theta) @ merged.theta[cells]
    for number in range(_SPREAD_STARTS):
        theta = spread_start(model, frame, number)
        theta[cells] = mean + _SHRINKAGE * theta[cells]
        yield with_cells(theta, merged)
    for theta in with_a_rare_cell(model, merged.theta):
        yield with_cells(theta, merged)
