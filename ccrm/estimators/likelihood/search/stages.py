"""From a search on a cheap stage, bins or else subsamples, to the maximum on all rows."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point, Position
from ccrm.estimators.likelihood.model.common_blocks import Controls, Dummies
from ccrm.estimators.likelihood.model.components import Normals
from ccrm.estimators.likelihood.model.model import Model

from .bins import Binned, binned, may_be_binned
from .correction import corrected_climb
from .maxima import CLEARLY_HIGHER, ROUGH, climb, is_thin, is_vague, ranked
from .newton import Climb, maximise
from .normals import misfit
from .search import (
    AIC,
    SETTLED,
    Price,
    Search,
    challenge,
    grow,
    scale_of_one_normal,
    search,
    with_fitting_normals,
    with_penalty_from,
)
from .starts import Starts
from .subsamples import is_small, ladder, rare_columns, some_rows
from .ties import Ties, find_ties

# How far the last climb may stop short, in log-likelihood. 1e-6 is 0.0014 standard errors.
_FINE = 1e-9
_FINE_WHEN_LARGE = 1e-6
# On large data, a step on the corrected bins that gains less than this is not checked by another
# pass. It is 0.14 standard errors long, and leaves under a hundredth of that.
_UNCHECKED = 1e-2
_FINE_IF_ROUGH, _UNCHECKED_IF_ROUGH = 1e-3, 0.3
_UNCHECKED_FOR_A_HEIGHT = 10.0  # where only the height is wanted, to about a hundredth of this
_REFINEMENTS = (1, 2, 5, 12)  # of the bins, while they are too coarse for the maximum found on them
_MISLEADING, _MISLEADING_IF_ROUGH = 4.0, 20.0  # in `Binned.cost_of_holding`
_IN_THE_RUNNING = 10.0  # a maximum this far below the best is taken to the next stage
_MOST_CARRIED = 3  # maxima
_MOST_SEARCHED = 1_500_000  # rows, beyond which a doubtful maximum is climbed but not challenged
_ROUGH_TOBIT = 1.0  # in log-likelihood
_WORTH_SPLITTING = 2.0  # in `misfit`


class OtherMaximum(NamedTuple):
    gap: float  # below the best, on the stage where it was last climbed
    point: Point


class Ascent(NamedTuple):
    """The outcome of the whole search. Its likelihoods have the penalty and floor that it set."""

    likelihood: Likelihood  # on all rows
    first_stage: Likelihood  # where the search ran, which may be the same
    bins: Binned | None  # if that stage is on bins
    best: Point
    converged: bool
    others: list[OtherMaximum]
    path: list[Point]  # as in `Search`, on all rows
    ties: Ties


def ascend(whole: Likelihood, starts: Starts, rows: Rows | None = None) -> Ascent:
    """Search where that is cheap, and take the best maxima on to all the rows.

    `rows` are `some_rows`, if those have been drawn already.
    """
    if rows is None:
        rows = some_rows(whole.sample, whole.frame)
    ties = find_ties(rows, whole.frame.sd)
    if is_small(whole.frame):
        whole = replace(whole, sample=rows)
    if whole.penalised:
        whole = replace(whole, floor=max(whole.floor, ties.floor(whole.frame.sd)))
    return _through_bins(whole, starts, ties, rows) or _through_subsamples(whole, starts, ties)


def _through_bins(whole: Likelihood, starts: Starts, ties: Ties, rows: Rows) -> Ascent | None:
    """As `_through_subsamples`, with a histogram for the cheap stage; None if that does not pay."""
    held: Point | Position | None = None
    if starts.earlier_fit is not None and not whole.model.has(Dummies):
        held = Position(*starts.earlier_fit)  # its controls should be better than least squares
    elif whole.frame.censored.any() and may_be_binned(whole.frame):
        held = _tobit(whole, rows)
    if (searched := _search_on_bins(whole, starts, held)) is None:
        return None
    ascent = _from_bins(whole, *searched, ties)
    misleading = _MISLEADING_IF_ROUGH if whole.effort.is_rough else _MISLEADING
    if searched[0].cost_of_holding(ascent.best) < misleading:
        return ascent
    # Least squares was far from the best for the controls, which may have hidden a higher maximum.
    if (searched := _search_on_bins(whole, starts, ascent.best)) is None:
        return None
    again = _from_bins(whole, *searched, ties)
    return max(ascent, again, key=lambda one: one.best.loglik - one.best.model.n_parameters)


def _tobit(whole: Likelihood, some: Rows) -> Point | None:
    """The fit with one cell and one normal, for its controls: censoring flattens least squares.

    It is None if there are no controls. Most of the climb is made on `some` rows.
    """
    if not (whole.model.has(Controls) or whole.model.has(Dummies)):
        return None
    model = whole.model.on_grid(whole.model.grid.of_one_cell())
    free = replace(whole, restriction=None)
    theta = np.zeros(model.size)
    if not (is_small(whole.frame) or model.has(Dummies)):
        on_some = replace(free, sample=some, rare_columns=rare_columns(some, whole.frame))
        theta = climb(on_some, model, theta).theta
    return maximise(free, free.at(model, theta), _ROUGH_TOBIT).point


def _search_on_bins(
    whole: Likelihood, starts: Starts, held: Point | Position | None = None
) -> tuple[Binned, Search] | None:
    """On the coarsest bins that resolve the maximum found on them; None if no such bins pay."""
    coarser = None
    for refinement in _REFINEMENTS:
        if (bins := binned(whole, refinement, held)) is None:
            break
        if coarser is None:
            penalised, found = search(bins.likelihood, starts)
            bins = bins.penalised_as(penalised)
        else:
            bins = bins.penalised_as(penalised)
            found = _refined(bins.likelihood, coarser)
        if bins.resolves(found.best):
            return bins, found
        # Bins that are too coarse even for one normal leave nothing to build on.
        coarser = found if bins.resolves(found.path[0]) else None
    return None


def _refined(on_bins: Likelihood, coarse: Search) -> Search:
    """The maxima on finer bins, where the best may want fewer normals, or more."""
    maxima = ranked(on_bins, (climb(on_bins, point.model, point.theta) for point in coarse.maxima))
    path = [on_bins.at(point.model, point.theta) for point in coarse.path]
    return with_fitting_normals(on_bins, Search(maxima, [*path, maxima[0]]))


def on_stage(likelihood: Likelihood, point: Point) -> tuple[Model, np.ndarray]:
    """The point as a start on another stage, which may estimate other blocks."""
    model = likelihood.model_like(point.model)
    return model, model.taking(point.model, point.theta)


def _running_and_beaten(found: Search) -> tuple[list[Point], list[OtherMaximum]]:
    """The maxima that go on to the next stage, and those that are far below the best."""
    gaps = [OtherMaximum(found.best.objective - point.objective, point) for point in found.maxima]
    running = [point for gap, point in gaps[:_MOST_CARRIED] if gap <= _IN_THE_RUNNING]
    return running, [other for other in gaps if other.gap > _IN_THE_RUNNING]


def gaps_below(best: Point, maxima: list[Point]) -> list[OtherMaximum]:
    return [OtherMaximum(best.objective - point.objective, point) for point in maxima]


def _from_bins(whole: Likelihood, bins: Binned, found: Search, ties: Ties) -> Ascent:
    small = is_small(whole.frame) and not whole.effort.is_rough
    one_normal = found.path[0]
    if small and whole.penalised:  # so that the estimates do not depend on the bins at all
        one_normal = corrected_climb(whole, bins, one_normal, _FINE, SETTLED).point
    whole = with_penalty_from(one_normal, whole)
    bins = bins.penalised_as(whole)

    running, others = _running_and_beaten(found)
    fine = (_FINE, 0.0) if small else (_FINE_WHEN_LARGE, _UNCHECKED)
    if whole.effort.is_rough:
        fine = _FINE_IF_ROUGH, _UNCHECKED_IF_ROUGH
    climbs = [corrected_climb(whole, bins, running[0], *fine)]
    for point in running[1:]:
        rough = corrected_climb(whole, bins, point, ROUGH, _UNCHECKED_FOR_A_HEIGHT)
        wins = rough.point.objective > climbs[0].point.objective + CLEARLY_HIGHER
        climbs.append(corrected_climb(whole, bins, rough.point, *fine) if wins else rough)
    maxima = ranked(whole, [climb.point for climb in climbs])
    best = next(climb for climb in climbs if climb.point is maxima[0])
    path = _bic_rival(whole, bins, found)
    if path and path[0].objective > best.point.objective:  # the controls had far to move
        best = corrected_climb(whole, bins, path[0], *fine)

    if whole.model.has(Dummies):  # once they move, the residuals may ask for more normals
        grown = _grown(whole, Search(maxima, path), is_last=True)
        if grown.best is not best.point:
            best = last_climb(whole, grown.best)
    others += gaps_below(best.point, maxima[1:])
    return Ascent(
        whole, bins.likelihood, bins, best.point.sorted(), best.converged, others, path, ties
    )


def _bic_rival(whole: Likelihood, bins: Binned, found: Search) -> list[Point]:
    """The point of the path that BIC prefers, on all rows; nothing if that is the best point."""
    price = math.log(whole.frame.n) / 2
    preferred = max(
        [found.best, *found.path], key=lambda p: p.loglik - price * p.model.n_parameters
    )
    if (
        whole.normals
        or whole.effort.pays_bic
        or preferred.model.n_normals == found.best.model.n_normals
    ):
        return []
    return [corrected_climb(whole, bins, preferred, ROUGH, _UNCHECKED_FOR_A_HEIGHT).point]


def _through_subsamples(whole: Likelihood, starts: Starts, ties: Ties) -> Ascent:
    """The stages before the last hold any sparse dummies at least squares."""
    frame = whole.frame
    stages = [
        replace(_with_dummies_held(whole, rows), rare_columns=rare_columns(rows, frame))
        for rows in ladder(whole.sample, frame)
    ]
    if whole.model.has(Dummies) and isinstance(whole.sample, Rows) and not stages:
        stages = [_with_dummies_held(whole, whole.sample)]
    first, found = search([*stages, whole][0], starts)
    typical_scale = first.typical_scale
    if first.penalised and stages and is_small(frame):
        # Small data get the penalty that they would with dense dummies.
        typical_scale = scale_of_one_normal(climb(whole, *on_stage(whole, found.path[0])))
    stages = [replace(s, typical_scale=typical_scale, floor=first.floor) for s in (*stages, whole)]

    others: list[OtherMaximum] = []
    for below, above in pairwise(stages):
        is_last = above is stages[-1]
        running, beaten = _running_and_beaten(found)
        others += beaten
        retried = starts.retried if _is_in_doubt(below, found.best, is_last) else ()
        maxima = ranked(above, (climb(above, *on_stage(above, point)) for point in running))
        found = challenge(above, _grown(above, Search(maxima, maxima[:1]), is_last), retried)
    best, converged = last_climb(stages[-1], found.best)
    others += gaps_below(best, found.maxima[1:])
    return Ascent(stages[-1], stages[0], None, best.sorted(), converged, others, found.path, ties)


def last_climb(whole: Likelihood, point: Point) -> Climb:
    return maximise(whole, point, _FINE if is_small(whole.frame) else _FINE_WHEN_LARGE)


def _with_dummies_held(likelihood: Likelihood, rows: Rows) -> Likelihood:
    net = likelihood.frame.without_dummies(rows)
    return replace(likelihood, sample=net, model=likelihood.model.without(Dummies))


def _is_in_doubt(below: Likelihood, best: Point, next_is_last: bool) -> bool:
    """Whether the next stage's further rows may overturn this maximum, and can be searched."""
    if next_is_last and (is_small(below.frame) or below.frame.spread.rows > _MOST_SEARCHED):
        return False
    return is_thin(best) or is_vague(below, best)


def _grown(likelihood: Likelihood, found: Search, is_last: bool) -> Search:
    """With any more normals that this stage's rows ask for."""
    if not found.best.model.has(Normals) or misfit(found.best).max() <= _WORTH_SPLITTING:
        return found
    # On all rows a normal must pay as in BIC: a smaller gain cannot move the slopes much.
    gain = AIC * math.log(found.best.nobs) / 2 if is_last else AIC
    return grow(likelihood, found, Price(gain, ways=1, far=math.inf))
