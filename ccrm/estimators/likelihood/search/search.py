"""The search on one sample: many starts with one normal, then more normals while AIC improves.

With few normals, a category may leave its start to mimic the shape of u. So the cells of other
maxima, and of some starts, get another chance once the best point has more normals.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point
from ccrm.estimators.likelihood.model.model import Model
from ccrm.options import MOST_NORMALS

from .maxima import CLEARLY_HIGHER, ROUGH, are_close, climb, confirms, is_thin, is_vague, ranked
from .nested import enlarged, smaller_than
from .newton import NO_GOAL, Goal, maximise
from .normals import merged, misfit, splits
from .starts import Starts, spread_start, with_a_rare_cell

AIC = 3.0  # what a normal must gain in log-likelihood, for its three parameters
_AIC_ROWS = 60_000
SETTLED = 1e-4  # in log-likelihood, for the fit that sets the penalty
_FLOOR = 0.1  # no normal is narrower than this share of the standard deviation of u
# Much of a climb goes on its last small gains, which the next split makes moot. So a split that has
# paid rests when its pace falls to this share of its lead, and one that pays this many times over
# spares the others.
_REST = 0.01
_AMPLE = 3.0
_RUNNERS_UP = 3  # maxima that are tried again with more normals
_STARTS_FOR_FEW_TYPES = 4  # in the smallest model that a larger one starts from
_KEPT_FROM_FEWER_TYPES = 2  # maxima whose types are split, if there is one normal
_ANOTHER_BASIN = 0.25  # in an effect: a start this far from the best maximum may lead elsewhere


class Search(NamedTuple):
    maxima: list[Point]  # the best first. The others may have fewer normals, until a `challenge`
    path: list[Point]  # the best point for each number of normals that was tried

    @property
    def best(self) -> Point:
        return self.maxima[0]


class Price(NamedTuple):
    """What one more normal must gain, and how hard that is tried."""

    gain: float
    ways: int = 2  # of splitting a normal
    far: float = AIC  # as in `Goal`


def price_on(likelihood: Likelihood) -> Price:
    """AIC, up to `_AIC_ROWS` observations. Beyond, the price rises as root n until it is BIC's:
    there a smaller gain cannot move the slopes much, and every normal slows the passes.

    """
    n = likelihood.nobs
    if likelihood.effort.pays_bic:
        return Price(AIC * max(math.log(n) / 2, 1.0), far=math.inf)
    gain = AIC * min(max(math.sqrt(n / _AIC_ROWS), 1.0), max(math.log(n) / 2, 1.0))
    return Price(gain, far=gain)


def search(likelihood: Likelihood, starts: Starts) -> tuple[Likelihood, Search]:
    """The maxima; and the likelihood with the penalty and the floor that the first fit sets."""
    model = likelihood.model
    starts = starts.of(model)
    points = []
    if starts.spectral is not None:
        points.append(climb(likelihood, model, starts.spectral))
        if confirms(likelihood, points[0], starts.spectral):
            starts = starts._replace(first=[], retried=[], is_thorough=False)
    maxima = ranked(likelihood, [*points, *(climb(likelihood, model, own) for own in starts.first)])
    if likelihood.penalised:
        # Climbed further, so that the penalty does not depend on where the climb began.
        maxima[0] = maximise(likelihood, maxima[0], SETTLED).point
        likelihood = with_penalty_from(maxima[0], likelihood)
        maxima = [likelihood.at(model, point.theta) for point in maxima[: 1 + _RUNNERS_UP]]
        found = _with_normals(likelihood, maxima, starts)
    else:
        found = Search(maxima, maxima[:1])
    if starts.is_thorough and _may_be_beaten(likelihood, found.best):
        found = _from_smaller_model(likelihood, found)
    return likelihood, found


def _with_normals(likelihood: Likelihood, maxima: list[Point], starts: Starts) -> Search:
    """From the maxima with one normal, and from any earlier fit with its own."""
    if starts.earlier_fit is None:
        return _from_one_normal(likelihood, maxima, starts.retried)
    point = climb(likelihood, *starts.earlier_fit)
    found = with_fitting_normals(likelihood, Search([point], [maxima[0], point]))
    if starts.earlier_fit_alone:
        return found
    return _better(likelihood, found, _from_one_normal(likelihood, maxima, starts.retried))


def _may_be_beaten(likelihood: Likelihood, best: Point) -> bool:
    """Whether starts from a smaller model are worth their time."""
    if smaller_than(likelihood.model) is None:
        return False
    return (
        best.model.grid.types > 2 or is_thin(best) or are_close(best) or is_vague(likelihood, best)
    )


def _search_within(likelihood: Likelihood, model: Model) -> Search:
    """That for a smaller model, under the same penalty. Many types are added one at a time."""
    smaller = replace(likelihood, model=model)
    count = _STARTS_FOR_FEW_TYPES if model.n_cells == 2 else 1
    starts = [spread_start(model, likelihood.frame, number) for number in range(count)]
    maxima = ranked(smaller, (climb(smaller, model, theta) for theta in starts))
    found = Search(maxima, maxima[:1])
    if likelihood.penalised:
        found = _from_one_normal(smaller, maxima[: 1 + _RUNNERS_UP], starts)
    return found if smaller_than(model) is None else _from_smaller_model(smaller, found)


def _from_smaller_model(likelihood: Likelihood, found: Search) -> Search:
    """The better of a search and one that starts from the best points of a smaller model."""
    model = likelihood.model
    smaller = smaller_than(model)
    assert smaller is not None
    nested = _search_within(likelihood, smaller)
    sources = nested.maxima[: 1 if likelihood.penalised else _KEPT_FROM_FEWER_TYPES]
    points = [climb(likelihood, *start) for source in sources for start in enlarged(source, model)]
    if not likelihood.penalised:
        maxima = ranked(likelihood, [*found.maxima, *points])
        return Search(maxima, maxima[:1])
    best = ranked(likelihood, points)[0]
    if net_of_normals(best) > net_of_normals(found.best) - AIC:
        other = with_fitting_normals(likelihood, Search([best], [found.path[0], best]))
        return _better(likelihood, found, other)
    return found


def scale_of_one_normal(point: Point) -> float:
    return math.exp(point.theta[point.model.log_scales].item())


def with_penalty_from(one_normal: Point, likelihood: Likelihood) -> Likelihood:
    """The likelihood with the typical scale and the floor that the fit with one normal sets."""
    if not likelihood.penalised:
        return likelihood
    scale = scale_of_one_normal(one_normal)
    return replace(likelihood, typical_scale=scale, floor=max(likelihood.floor, _FLOOR * scale))


def _from_one_normal(
    likelihood: Likelihood, maxima: list[Point], retried: Sequence[np.ndarray]
) -> Search:
    """The runners-up, and the `retried` starts that may lead elsewhere, are tried with two normals.

    While a category is thin, the first of those starts is tried with every number, and all of them
    with the last. So are starts with a rare cell, if the best point's cells are close.
    """
    best, model = maxima[0], maxima[0].model
    others = [point.theta for point in maxima[1:]]
    for theta in retried:
        gaps = (model.outline(theta) - model.outline(best.theta))[model.coefficients]
        if is_thin(best) or np.abs(gaps).max() > _ANOTHER_BASIN:
            others.append(theta)
    found = grow(likelihood, Search(maxima, maxima[:1]), price_on(likelihood), others, retried[:1])
    found = found._replace(maxima=found.maxima[: 1 + _RUNNERS_UP])
    challengers = list(retried) if is_thin(found.best) else []
    if retried and are_close(found.best):
        challengers += with_a_rare_cell(found.best.model, found.best.theta)
    return challenge(likelihood, found, challengers)


def with_one_more_normal(likelihood: Likelihood, point: Point, price: Price) -> list[Point]:
    """The climbs from splitting a normal. Those that cannot pay the price are cut short."""
    # Splitting cannot cure a normal that is at the floor, so it must not hide another's misfit.
    promising = int(np.count_nonzero(misfit(point) > 2 * price.gain))
    model = point.model.with_normals(point.model.n_normals + 1)
    goal = Goal(point.objective + price.gain, price.far, _REST)
    climbs = []
    for theta in splits(point)[: max(price.ways, promising)]:
        climbs.append(climb(likelihood, model, theta, NO_GOAL if likelihood.normals else goal))
        if climbs[-1].objective > point.objective + _AMPLE * price.gain and not likelihood.normals:
            break
    return climbs


def grow(
    likelihood: Likelihood,
    found: Search,
    price: Price,
    others: Sequence[np.ndarray] = (),
    if_thin: Sequence[np.ndarray] = (),
) -> Search:
    """Add normals while each pays its price, or up to the number that the user fixed.

    The cells of the `others` are tried with the first one added, and those of `if_thin` with any
    later one while a category is thin.
    """
    maxima, path = found.maxima, list(found.path)
    while (best := maxima[0]).model.n_normals < (likelihood.normals or MOST_NORMALS):
        larger = with_one_more_normal(likelihood, best, price)
        model = larger[0].model
        for other in others or (if_thin if is_thin(best) else ()):
            larger.append(climb(likelihood, model, with_cells_of(other, model, splits(best)[0])))
        larger = ranked(likelihood, larger)
        path.append(larger[0])
        if larger[0].objective <= best.objective + price.gain and not likelihood.normals:
            break
        # Runners-up that were not tried with this normal wait for `challenge`.
        maxima = larger if others else [larger[0], *maxima[1:]]
        others = ()
    return _rested(likelihood, Search(maxima, path))


def _rested(likelihood: Likelihood, found: Search) -> Search:
    """With the climb to the best point finished, in case it had rested."""
    best = maximise(likelihood, found.best, ROUGH).point
    path = [best if point is found.best else point for point in found.path]
    return Search([best, *found.maxima[1:]], path)


def challenge(likelihood: Likelihood, found: Search, others: Sequence[np.ndarray] = ()) -> Search:
    """Try the cells of the runners-up, and of `others`, with the best point's normals.

    A clear winner then gets the number of normals that suits it.
    """
    best, *runners_up = found.maxima
    model = best.model
    up_to_date = [point for point in runners_up if point.model.blocks == model.blocks]
    waiting = [point.theta for point in runners_up if point.model.blocks != model.blocks]
    climbed = [
        climb(likelihood, model, with_cells_of(other, model, best.theta))
        for other in (*waiting, *others)
    ]
    maxima = ranked(likelihood, [best, *up_to_date, *climbed])
    if maxima[0].objective < best.objective + AIC or likelihood.normals:
        return Search(maxima, found.path)
    return with_fitting_normals(likelihood, Search(maxima, [*found.path, maxima[0]]))


def with_cells_of(other: np.ndarray, model: Model, theta: np.ndarray) -> np.ndarray:
    """theta with the other's cells, whose intercepts are shifted to keep theta's mean."""
    mixed = theta.copy()
    mixed[model.by_cell] = other[model.by_cell]
    if model.grid.intercept:
        intercepts = model.grid.places.intercepts
        wanted = model.probabilities(theta) @ theta[intercepts]
        mixed[intercepts] += wanted - model.probabilities(other) @ other[intercepts]
    return mixed


def with_fitting_normals(likelihood: Likelihood, found: Search) -> Search:
    """Give the best point the number of normals that it pays for, with fewer tried first."""
    maxima, path = found.maxima, list(found.path)
    while (best := maxima[0]).model.n_normals > 1 and not likelihood.normals:
        model = best.model.with_normals(best.model.n_normals - 1)
        as_good = best.objective - price_on(likelihood).gain
        path.append(climb(likelihood, model, merged(best), Goal(as_good)))
        if path[-1].objective < as_good:
            break
        maxima = [path[-1], *maxima[1:]]
    return challenge(likelihood, grow(likelihood, Search(maxima, path), price_on(likelihood)))


def net_of_normals(point: Point, price: float = AIC) -> float:
    """The objective less the price of its normals."""
    return point.objective - price * point.model.n_normals


def _better(likelihood: Likelihood, first: Search, second: Search) -> Search:
    """The better of two searches. The loser's best point becomes a runner-up."""
    price = price_on(likelihood).gain if likelihood.effort.pays_bic else AIC
    lead = net_of_normals(second.best, price) - net_of_normals(first.best, price)
    if lead > CLEARLY_HIGHER and not second.best.is_collapsed:
        first, second = second, first
    lower = [p for p in (*first.maxima[1:], second.best) if p.objective < first.best.objective]
    return Search(ranked(likelihood, [first.best, *lower]), first.path + second.path)
