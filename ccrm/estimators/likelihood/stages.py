"""From a search on a subsample to the maximum on all rows, and the fits that test for types."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.grid import Grid
from ccrm.options import Options

from .frame import Frame
from .newton import maximise
from .objective import LEAST_FLOOR, Likelihood, Point
from .search import (
    AIC,
    Search,
    Starts,
    challenge,
    climb,
    grow,
    is_thin,
    is_vague,
    misfit,
    one_more,
    ranked,
    search,
)
from .shape import Shape, shape_of, softmax
from .subsamples import FIRST_ROWS, ladder, rare_columns
from .ties import Ties, find_ties

_FINE, _FINE_WHEN_LARGE = 1e-9, 1e-6
_IN_THE_RUNNING = 10.0  # a rival this far below the best is taken to the next stage
_MOST_SEARCHED = 1_500_000  # rows, beyond which a doubtful maximum is climbed but not challenged
_DECISIVE = 50.0
_WORTH_SPLITTING = 2.0  # in `misfit`


class Stages(NamedTuple):
    """The last is on all rows. The others hold sparse dummies at their least-squares values."""

    likelihoods: list[Likelihood]
    ties: Ties

    @classmethod
    def of(cls, sample: Sample, frame: Frame, options: Options) -> "Stages":
        parts, whole = ladder(sample, frame)
        held = parts[-1] if parts else whole
        assert isinstance(held, Rows)
        ties = find_ties(parts[0] if parts else held)
        # Normals 0.6 grid steps wide add up to a flat density: the grid gains them nothing.
        grain = max(0.6 * ties.grid / frame.sd, 0.25 * (ties.heap > 0)) * (options.normals != 1)
        last = Likelihood(
            whole,
            frame,
            frame.model,
            options.n_threads,
            options.normals,
            floor=max(grain, LEAST_FLOOR),
        )
        earlier = [
            replace(
                last,
                sample=replace(
                    rows, columns=[frame.outcome(rows), *rows.columns[1:]], dummies=None
                ),
                model=frame.model._replace(dummies=0),
                rare=rare_columns(rows, frame) if parts else frozenset(),
            )
            for rows in parts or [held] * bool(frame.model.dummies)
        ]
        return cls([*earlier, last], ties)


class Ascent(NamedTuple):
    likelihoods: list[Likelihood]
    best: Point
    converged: bool
    rivals: list[tuple[float, Point]]  # each with its gap below the best, on its own rows
    path: list[Point]  # on all rows
    ties: Ties


def _moved(likelihood: Likelihood, point: Point) -> tuple[Shape, np.ndarray]:
    """The point as a start on another stage."""
    shape = shape_of(point.shape.model._replace(dummies=likelihood.model.dummies), point.shape.L)
    return shape, np.concatenate([point.theta[: shape.normals.stop], np.zeros(shape.model.dummies)])


def _step_up(
    likelihood: Likelihood, maxima: list[Point], again: Sequence[np.ndarray], last: bool
) -> Search:
    maxima = ranked(likelihood, (climb(likelihood, *_moved(likelihood, point)) for point in maxima))
    found, n = Search(maxima, maxima[:1]), maxima[0].nobs
    # On all rows a normal must pay as in BIC: a smaller gain cannot move the slopes much.
    gain = 1.5 * math.log(n) if last else AIC
    if misfit(maxima[0]).max() > _WORTH_SPLITTING:
        found = grow(likelihood, found, gain=gain, ways=1, far=math.inf)
    return challenge(likelihood, found, again)


def ascend(stages: Stages, starts: Starts) -> Ascent:
    first, found = search(stages.likelihoods[0], starts)
    if (
        first.penalised
        and len(stages.likelihoods) == 2
        and first.frame.spread.rows < 2 * FIRST_ROWS
    ):
        # Small data get the penalty that they would with dense dummies.
        whole = climb(stages.likelihoods[1], *_moved(stages.likelihoods[1], found.path[0]))
        first = replace(first, typical_scale=math.exp(whole.theta[whole.shape.scales][0]))
    likelihoods = [
        replace(own, typical_scale=first.typical_scale, floor=first.floor)
        for own in stages.likelihoods
    ]
    rivals, n = [], first.frame.spread.rows
    for below, likelihood in pairwise(likelihoods):
        best, last = found.maxima[0], likelihood is likelihoods[-1]
        gaps = [(best.objective - point.objective, point) for point in found.maxima]
        rivals += [(gap, point) for gap, point in gaps if gap > _IN_THE_RUNNING]
        grows = not (last and isinstance(below.sample, Rows) and len(below.sample) >= n)
        doubtful = (
            grows and (is_thin(best) or is_vague(below, best)) and not (last and n > _MOST_SEARCHED)
        )
        running = [point for gap, point in gaps[:3] if gap <= _IN_THE_RUNNING]
        found = _step_up(likelihood, running, starts.again if doubtful else (), last)
    best, converged = maximise(
        likelihoods[-1], found.maxima[0], _FINE if n < 60_000 else _FINE_WHEN_LARGE
    )
    rivals += [(best.objective - point.objective, point) for point in found.maxima[1:]]
    return Ascent(likelihoods, best.sorted(), converged, rivals, found.path, stages.ties)


def _restricted_start(point: Point, grid: Grid) -> tuple[Shape, np.ndarray]:
    """The point on a smaller grid, where a coefficient that is constant takes its mean."""
    old, theta = point.shape, point.theta
    shape, table = shape_of(old.model._replace(grid=grid), old.L), softmax(theta[old.cells])
    lost = tuple(j for j, K in enumerate(grid.K) if K == 1)
    cells = np.ones(1) if grid.types else table.reshape(old.model.grid.K).sum(axis=lost).ravel()
    head = np.concatenate([np.log(np.atleast_1d(cells) + 1e-9), np.zeros(shape.head - shape.C)])
    for new, own in zip(shape.places.cells.T, old.places.cells.T, strict=True):
        places = np.unique(new)
        head[places] = table @ theta[own] if len(places) == 1 else theta[np.unique(own)]
    start = np.concatenate([head, theta[old.head :]])
    start[shape.scales] += table @ theta[old.type_scales] if old.has_type_scales else 0.0
    # With one cell, one normal and one scale, least squares is the maximum.
    return shape, start * (shape.C * shape.L + shape.model.scale > 1 or shape.centred)


def _restricted(likelihood: Likelihood, point: Point, grid: Grid) -> Point:
    """It may take one normal more, which a category could otherwise stand in for."""
    null = climb(likelihood, *_restricted_start(point, grid))
    if likelihood.normals:
        return null
    larger = ranked(likelihood, one_more(likelihood, null, AIC))[0]
    return larger if larger.objective > null.objective + AIC else null


def gain_over(ascent: Ascent, grid: Grid) -> tuple[float, int]:
    """How far the best point is above the fit on a smaller grid, and with how many parameters."""
    first, last, best = ascent.likelihoods[0], ascent.likelihoods[-1], ascent.best
    null = None
    if first is not last:
        start = first.at(*_moved(first, best))
        rough = _restricted(first, start, grid)
        if (gap := start.objective - rough.objective) > _DECISIVE:
            tolerance = 0.002 * gap * best.nobs / start.nobs
            null = maximise(last, last.at(*_moved(last, rough)), tolerance)[0]
    null = null or _restricted(last, best, grid)
    extra = best.shape.n_parameters - shape_of(null.shape.model, best.shape.L).n_parameters
    return max(0.0, best.objective - null.objective), extra
