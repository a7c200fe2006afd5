"""From a search on a subsample to the maximum on all rows."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.estimators.likelihood.evaluation.objective import LEAST_FLOOR, Likelihood, Point
from ccrm.estimators.likelihood.model.common_blocks import Dummies
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.model import Model
from ccrm.options import Options

from .maxima import climb, is_thin, is_vague, ranked
from .newton import maximise
from .normals import misfit
from .search import AIC, Price, Search, challenge, grow, scale_of_one_normal, search
from .starts import Starts
from .subsamples import FIRST_ROWS, ladder, rare_columns
from .ties import Ties, find_ties

# How far the last climb may stop short, in log-likelihood. The second is 0.0014 standard errors.
_FINE = 1e-9
_FINE_WHEN_LARGE = 1e-6
_IN_THE_RUNNING = 10.0  # a maximum this far below the best is taken to the next stage
_MOST_CARRIED = 3  # maxima
_MOST_SEARCHED = 1_500_000  # rows, beyond which a doubtful maximum is climbed but not challenged
_WORTH_SPLITTING = 2.0  # in `misfit`


class Stages(NamedTuple):
    """The last is on all rows. The others hold sparse dummies at their least-squares values."""

    likelihoods: list[Likelihood]
    ties: Ties


class OtherMaximum(NamedTuple):
    gap: float  # below the best, on the rows where it was last climbed
    point: Point


class Ascent(NamedTuple):
    """The outcome of the whole search."""

    stages: Stages  # with the penalty and the floor that the search set
    best: Point
    converged: bool
    others: list[OtherMaximum]
    path: list[Point]  # as in `Search`, on all rows

    @property
    def likelihood(self) -> Likelihood:
        """That on all rows."""
        return self.stages.likelihoods[-1]


def stages_for(sample: Sample, frame: Frame, model: Model, options: Options) -> Stages:
    subsamples, whole = ladder(sample, frame)
    smallest = subsamples[0] if subsamples else whole
    assert isinstance(smallest, Rows)
    ties = find_ties(smallest)
    last = Likelihood(whole, frame, model, options.n_threads, options.normals)
    if last.penalised:
        last = replace(last, floor=max(ties.floor(frame.sd), LEAST_FLOOR))
    earlier = [
        replace(_with_dummies_held(last, rows), rare_columns=rare_columns(rows, frame))
        for rows in subsamples
    ]
    if model.has(Dummies) and not subsamples:
        earlier = [_with_dummies_held(last, smallest)]
    return Stages([*earlier, last], ties)


def _with_dummies_held(likelihood: Likelihood, rows: Rows) -> Likelihood:
    outcome = likelihood.frame.columns(rows)[0]
    net = replace(rows, columns=[outcome, *rows.columns[1:]], dummies=None)
    return replace(likelihood, sample=net, model=likelihood.model.without(Dummies))


def on_stage(likelihood: Likelihood, point: Point) -> tuple[Model, np.ndarray]:
    """The point as a start on another stage, which may estimate other blocks."""
    model = likelihood.model.with_normals(point.model.n_normals)
    if model.grid != point.model.grid:
        model = model.on_grid(point.model.grid)
    return model, model.taking(point.model, point.theta)


def ascend(stages: Stages, starts: Starts) -> Ascent:
    """Search on the first stage, and take its best maxima through the others."""
    first, found = search(stages.likelihoods[0], starts)
    stages = _with_penalty_of(first, found, stages)
    last = stages.likelihoods[-1]
    others: list[OtherMaximum] = []
    for below, above in pairwise(stages.likelihoods):
        gaps = [OtherMaximum(found.best.objective - p.objective, p) for p in found.maxima]
        others += [other for other in gaps if other.gap > _IN_THE_RUNNING]
        running = [other.point for other in gaps[:_MOST_CARRIED] if other.gap <= _IN_THE_RUNNING]
        retried = starts.retried if _is_in_doubt(below, found.best, above is last) else ()
        found = challenge(above, _climbed(above, running, above is last), retried)
    tolerance = _FINE if last.frame.spread.rows < 2 * FIRST_ROWS else _FINE_WHEN_LARGE
    best, converged = maximise(last, found.best, tolerance)
    others += [OtherMaximum(best.objective - point.objective, point) for point in found.maxima[1:]]
    return Ascent(stages, best.sorted(), converged, others, found.path)


def _has_all_rows(likelihood: Likelihood) -> bool:
    sample = likelihood.sample
    return isinstance(sample, Rows) and len(sample) >= likelihood.frame.spread.rows


def _with_penalty_of(first: Likelihood, found: Search, stages: Stages) -> Stages:
    """The stages with the penalty and the floor that the search set on the first."""
    typical_scale = first.typical_scale
    if first.penalised and len(stages.likelihoods) == 2 and _has_all_rows(first):
        # Small data get the penalty that they would with dense dummies.
        last = stages.likelihoods[-1]
        typical_scale = scale_of_one_normal(climb(last, *on_stage(last, found.path[0])))
    likelihoods = [
        replace(likelihood, typical_scale=typical_scale, floor=first.floor)
        for likelihood in stages.likelihoods
    ]
    return stages._replace(likelihoods=likelihoods)


def _is_in_doubt(below: Likelihood, best: Point, next_is_last: bool) -> bool:
    """Whether the next stage's further rows may overturn this maximum, and can be searched."""
    if next_is_last and (_has_all_rows(below) or below.frame.spread.rows > _MOST_SEARCHED):
        return False
    return is_thin(best) or is_vague(below, best)


def _climbed(likelihood: Likelihood, points: list[Point], is_last: bool) -> Search:
    """These maxima of the stage below on this one, with any more normals that its rows ask for."""
    maxima = ranked(likelihood, (climb(likelihood, *on_stage(likelihood, p)) for p in points))
    found = Search(maxima, maxima[:1])
    if misfit(found.best).max() <= _WORTH_SPLITTING:
        return found
    # On all rows a normal must pay as in BIC: a smaller gain cannot move the slopes much.
    gain = AIC * math.log(found.best.nobs) / 2 if is_last else AIC
    return grow(likelihood, found, Price(gain, ways=1, far=math.inf))
