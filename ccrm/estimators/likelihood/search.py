"""The search on one sample: many starts with one normal, then more normals while AIC improves."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ccrm.gmm.weighting import whiten
from ccrm.options import MOST_NORMALS

from .newton import NARROWEST_TYPE, bounds, maximise, movable
from .objective import Likelihood, Point
from .shape import Shape, shape_of, softmax

ROUGH = 0.02
AIC = 3.0  # a normal costs three parameters
# No normal is narrower than this share of the standard deviation of u.
_FLOOR = 0.1
_THIN = 0.05
_DISTINCT = 0.1  # in a probability or an effect
_CARRIED = 3  # rival maxima that are tried again with more normals


class Search(NamedTuple):
    maxima: list[Point]  # with the same number of normals, the best first
    path: list[Point]  # the best point for each number of normals that was tried


def climb(likelihood: Likelihood, shape: Shape, theta: np.ndarray, *goal: float) -> Point:
    lower, upper = bounds(likelihood, shape)
    start = likelihood.at(shape, np.minimum(np.maximum(theta, lower), upper))
    return maximise(likelihood, start, ROUGH, *goal)[0]


def collapsed(point: Point) -> bool:
    """Whether a type with its own scale has shrunk onto a few rows, which always pays."""
    shape, theta = point.shape, point.theta
    if not shape.has_type_scales:
        return False
    scales, counts = theta[shape.type_scales], point.nobs * softmax(theta[shape.cells])
    narrow = scales - scales[counts.argmax()] < math.log(0.25)
    few = counts < 10 * (shape.places.cells.shape[1] + 1)
    return bool(
        (narrow & few).any() or scales.min() <= NARROWEST_TYPE or np.ptp(scales) > -NARROWEST_TYPE
    )


def ranked(points: Iterable[Point]) -> list[Point]:
    """The distinct ones, the best first. A later one must be clearly better to come before an
    earlier, so that rounding never decides. Collapsed ones come last.
    """
    found: list[tuple[float, np.ndarray, Point]] = []
    for point in points:
        height = (
            point.objective - 1e6 * point.nobs * collapsed(point)
            if math.isfinite(point.objective)
            else -math.inf
        )
        place = next(
            (k for k, other in enumerate(found) if height > other[0] + 2 * ROUGH), len(found)
        )
        found.insert(place, (height, point.shape.outline(point.theta), point))
    return [
        point
        for k, (_, outline, point) in enumerate(found)
        if all(np.abs(outline - other).max() > _DISTINCT for _, other, _ in found[:k])
    ]


def _with_normals(point: Point, normals: np.ndarray) -> np.ndarray:
    theta, own = point.theta, point.shape.normals
    return np.concatenate([theta[: own.start], normals.ravel(), theta[own.stop :]])


def _split(point: Point, k: int, skewness: float, peaked: bool) -> np.ndarray:
    """Normal k as two: a narrow and a wide one if its rows are peaked, else side by side."""
    shape, theta = point.shape, point.theta
    weights, means, scales = (list(theta[s]) for s in (shape.weights, shape.means, shape.scales))
    lean = math.copysign(min(1.0, abs(skewness)), skewness)
    if peaked:
        halves = [(0.7, -0.2 * lean, 0.75), (0.3, 0.47 * lean, 1.35)]
    else:
        halves = [
            (0.5 + 0.1 * lean, -0.65 + 0.13 * lean, 0.7),
            (0.5 - 0.1 * lean, 0.65 + 0.13 * lean, 0.7),
        ]
    weight, mean, scale = weights.pop(k), means.pop(k), scales.pop(k)
    for share, offset, width in halves:
        weights.append(weight + math.log(share))
        means.append(mean + offset * math.exp(scale))
        scales.append(scale + math.log(width))
    return _with_normals(point, np.transpose([weights, means, scales]))


def _splits(point: Point) -> list[np.ndarray]:
    """Split the two normals whose rows look least normal; a lone one both ways."""
    _, skewness, kurtosis = point.shape_statistics()
    if point.shape.L == 1:
        return [_split(point, 0, skewness[0], peaked) for peaked in (True, False)]
    worst = np.argsort(-misfit(point), kind="stable")[:2]
    return [_split(point, k, skewness[k], kurtosis[k] > 0) for k in worst]


def misfit(point: Point) -> np.ndarray:
    """The Jarque-Bera statistic of each normal's rows."""
    count, skewness, kurtosis = point.shape_statistics()
    return count * (skewness**2 / 6 + kurtosis**2 / 24)


def _merged(point: Point) -> np.ndarray:
    """With the two normals that matter least apart as one."""
    logits, means, logs = normals = point.theta[point.shape.normals].reshape(-1, 3).T
    weights, variances = np.exp(logits), np.exp(2 * logs)
    both = weights[:, None] + weights
    mean = ((weights * means)[:, None] + weights * means) / both
    squares = weights * (variances + means**2)
    log = np.log(((squares[:, None] + squares) / both - mean**2).clip(1e-12)) / 2
    loss = both * log - (weights * logs)[:, None] - weights * logs + np.diag(weights + np.inf)
    pair = np.unravel_index(loss.argmin(), loss.shape)
    one = [math.log(both[pair]), mean[pair], log[pair]]
    return _with_normals(point, np.vstack([np.delete(normals.T, pair, 0), one]))


def _with_head(theta: np.ndarray, head: np.ndarray, shape: Shape) -> np.ndarray:
    """`head` holds a point's first parameters. The mean of its intercepts stays that of theta's."""
    mixed, own = np.concatenate([head[: shape.head], theta[shape.head :]]), shape.places.intercepts
    if shape.model.grid.intercept:
        mixed[own] += (
            softmax(theta[shape.cells]) @ theta[own] - softmax(head[shape.cells]) @ head[own]
        )
    return mixed


def is_thin(point: Point) -> bool:
    """Whether a category is so rare that it may be standing in for a normal."""
    return bool(point.shape.marginals(point.theta).min() < _THIN)


def is_vague(likelihood: Likelihood, point: Point) -> bool:
    """Whether this sample says so little of the cells that a larger one may say otherwise."""
    shape = point.shape
    free = movable(likelihood, point, *bounds(likelihood, shape))[::-1]
    whitener, kept = whiten(-point.hessian.take(free, 0).take(free, 1))
    errors = np.full(shape.size, 0.0)
    errors[free] = np.inf
    errors[free[kept]] = np.sqrt((whitener**2).sum(axis=0))[kept]
    errors[shape.cells] *= softmax(point.theta[shape.cells])
    errors[shape.places.points] /= likelihood.frame.reach.repeat(shape.model.grid.K)
    return shape.C > 1 and bool(errors[: shape.places.size].max() > 0.1)


def one_more(
    likelihood: Likelihood, point: Point, gain: float, ways: int = 2, far: float = AIC
) -> list[Point]:
    """The climbs from splitting a normal. Those that cannot `gain` that much are cut short."""
    shape = shape_of(point.shape.model, point.shape.L + 1)
    goal = -math.inf if likelihood.normals else point.objective + gain
    return [climb(likelihood, shape, theta, goal, far) for theta in _splits(point)[:ways]]


def grow(
    likelihood: Likelihood,
    found: Search,
    heads: Sequence[np.ndarray] = (),
    gain: float = AIC,
    **limits: Any,
) -> Search:
    """Add normals while each pays `gain`. `heads` are tried again with the first one added."""
    maxima, path = found.maxima, list(found.path)
    while (likelihood.normals or MOST_NORMALS) > (best := maxima[0]).shape.L:
        larger = one_more(likelihood, best, gain, **limits)
        shape, split = larger[0].shape, _splits(best)[0]
        larger = ranked(
            larger + [climb(likelihood, shape, _with_head(split, head, shape)) for head in heads]
        )
        path.append(larger[0])
        if larger[0].objective <= best.objective + gain and not likelihood.normals:
            break
        if not heads:  # the rivals wait, and `challenge` brings them up to date
            larger = [larger[0], *maxima[1:]]
        maxima, heads = larger, ()
    return Search(maxima, path)


def challenge(likelihood: Likelihood, found: Search, heads: Sequence[np.ndarray] = ()) -> Search:
    """Try the rivals, and other `heads`, with the best point's normals. A winner gets its own."""
    best, *rivals = found.maxima
    current = [point for point in rivals if point.shape is best.shape]
    heads = [*(point.theta for point in rivals if point.shape is not best.shape), *heads]
    others = [
        climb(likelihood, best.shape, _with_head(best.theta, head, best.shape)) for head in heads
    ]
    maxima = ranked([best, *current, *others])
    if maxima[0].objective < best.objective + AIC or likelihood.normals:
        return Search(maxima, found.path)
    path = [*found.path, maxima[0]]
    while (best := maxima[0]).shape.L > 1:
        path.append(climb(likelihood, shape_of(best.shape.model, best.shape.L - 1), _merged(best)))
        if path[-1].objective < best.objective - AIC:
            break
        maxima = [path[-1], *maxima[1:]]
    return challenge(likelihood, grow(likelihood, Search(maxima, path)))


def search(
    likelihood: Likelihood, starts: Sequence[np.ndarray], again: Sequence[np.ndarray]
) -> tuple[Likelihood, Search]:
    """Also returns the likelihood with the penalty and the floor that the first fit sets.

    With one normal, a category may leave its start to mimic the shape of u. So the starts `again`
    get another chance with two normals, and with the last number if a category is thin.
    """
    shape = shape_of(likelihood.model, 1)
    maxima = ranked(climb(likelihood, shape, theta) for theta in starts)
    if not likelihood.penalised:
        return likelihood, Search(maxima, maxima[:1])
    best = maxima[0]
    typical = math.exp(best.theta[shape.scales][0])
    likelihood = replace(
        likelihood, typical_scale=typical, floor=max(likelihood.floor, _FLOOR * typical)
    )
    maxima = [likelihood.at(shape, point.theta) for point in maxima[: 1 + _CARRIED]]
    heads = [point.theta for point in maxima[1:]]
    outline = shape.outline(best.theta)
    heads += [
        h
        for h in again
        if is_thin(best) or np.abs(shape.outline(h) - outline)[shape.points].max() > 0.25
    ]
    found = grow(likelihood, Search(maxima, maxima[:1]), heads)
    found = found._replace(maxima=found.maxima[: 1 + _CARRIED])
    return likelihood, challenge(likelihood, found, again if is_thin(found.maxima[0]) else ())
