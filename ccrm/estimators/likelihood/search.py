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

ROUGH, _SETTLED = 0.02, 1e-4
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


def _effects(likelihood: Likelihood, point: Point) -> np.ndarray:
    """Its outline, with the types' slopes on collinear terms as independent effects."""
    outline, points = point.shape.outline(point.theta), point.shape.places.points
    if point.shape.model.grid.types and len(mixing := likelihood.frame.mixing) > 1:
        outline[points] = np.linalg.solve(mixing, outline[points].reshape(len(mixing), -1)).ravel()
    return outline


def ranked(likelihood: Likelihood, points: Iterable[Point]) -> list[Point]:
    """The distinct ones, the best first. A later one must be clearly better to come before an
    earlier, so that rounding never decides. Collapsed ones come last.
    """
    found: list[tuple[float, Point]] = []
    for point in points:
        height = point.objective - 1e6 * point.nobs * collapsed(point)
        height = height if math.isfinite(height) else -math.inf
        higher = (k for k, (other, _) in enumerate(found) if height > other + 2 * ROUGH)
        found.insert(next(higher, len(found)), (height, point))
    outlines = [_effects(likelihood, point) for _, point in found] if len(found) > 1 else []
    return [
        point
        for k, (_, point) in enumerate(found)
        if all(np.abs(outlines[k] - other).max() > _DISTINCT for other in outlines[:k])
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
    """The climbs from splitting a normal. Those that cannot `gain` that much are cut short.

    Splitting cannot cure a normal that is at the floor, so it must not hide another's misfit.
    """
    ways = max(ways, int(np.count_nonzero(misfit(point) > 2 * gain)))
    shape = shape_of(point.shape.model, point.shape.L + 1)
    goal = -math.inf if likelihood.normals else point.objective + gain
    return [climb(likelihood, shape, theta, goal, far) for theta in _splits(point)[:ways]]


def grow(
    likelihood: Likelihood, found: Search, heads: Sequence[np.ndarray] = (),
    spare: Sequence[np.ndarray] = (), gain: float = AIC, **limits: Any,
) -> Search:  # fmt: skip
    """Add normals while each pays `gain`. `heads` are tried with the first one added, and the
    `spare` ones with any later one while a category is thin.
    """
    maxima, path = found.maxima, list(found.path)
    while (likelihood.normals or MOST_NORMALS) > (best := maxima[0]).shape.L:
        larger = one_more(likelihood, best, gain, **limits)
        shape, split = larger[0].shape, _splits(best)[0]
        others = heads or (spare if is_thin(best) else ())
        larger += [climb(likelihood, shape, _with_head(split, head, shape)) for head in others]
        larger = ranked(likelihood, larger)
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
    maxima = ranked(likelihood, [best, *current, *others])
    if maxima[0].objective < best.objective + AIC or likelihood.normals:
        return Search(maxima, found.path)
    return settle(likelihood, Search(maxima, [*found.path, maxima[0]]))


def settle(likelihood: Likelihood, found: Search) -> Search:
    """Give the best point the number of normals that it pays for, with fewer tried first."""
    maxima, path = found.maxima, list(found.path)
    while (best := maxima[0]).shape.L > 1 and not likelihood.normals:
        smaller, goal = shape_of(best.shape.model, best.shape.L - 1), best.objective - AIC
        path.append(climb(likelihood, smaller, _merged(best), goal))
        if path[-1].objective < goal:
            break
        maxima = [path[-1], *maxima[1:]]
    return challenge(likelihood, grow(likelihood, Search(maxima, path)))


def _better(likelihood: Likelihood, first: Search, second: Search) -> Search:
    """By AIC. The loser's best point becomes a rival."""
    one, two = (own.maxima[0].objective - AIC * own.maxima[0].shape.L for own in (first, second))
    if two > one + 2 * ROUGH and not collapsed(second.maxima[0]):
        first, second = second, first
    return Search(
        ranked(
            likelihood,
            first.maxima[:1]
            + [
                point
                for point in (*first.maxima[1:], second.maxima[0])
                if point.objective < first.maxima[0].objective
            ],
        ),
        first.path + second.path,
    )


class Starts(NamedTuple):
    """With one normal, a category may leave its start to mimic the shape of u. So those `again`
    get another chance with two normals, and with the last number if a category is thin. The first
    of them gets one with every number.
    """

    first: Sequence[np.ndarray]
    again: Sequence[np.ndarray]
    whole: np.ndarray | None = None  # an earlier fit, with its own normals
    alone: bool = False  # whether that stands for the whole search


def _from_one_normal(
    likelihood: Likelihood, maxima: list[Point], again: Sequence[np.ndarray]
) -> Search:
    best, shape = maxima[0], maxima[0].shape
    heads, outline = [point.theta for point in maxima[1:]], shape.outline(best.theta)
    gaps = (np.abs(shape.outline(head) - outline)[shape.points].max() for head in again)
    heads += [head for head, gap in zip(again, gaps, strict=True) if is_thin(best) or gap > 0.25]
    found = grow(likelihood, Search(maxima, maxima[:1]), heads, again[:1])
    found = found._replace(maxima=found.maxima[: 1 + _CARRIED])
    return challenge(likelihood, found, again if is_thin(found.maxima[0]) else ())


def search(likelihood: Likelihood, starts: Starts) -> tuple[Likelihood, Search]:
    """Also returns the likelihood with the penalty and the floor that the first fit sets."""
    shape = shape_of(likelihood.model, 1)
    maxima = ranked(likelihood, (climb(likelihood, shape, theta) for theta in starts.first))
    if not likelihood.penalised:
        return likelihood, Search(maxima, maxima[:1])
    # Climbed further, so that the penalty does not depend on where the climb began.
    maxima[0] = maximise(likelihood, maxima[0], _SETTLED)[0]
    typical = math.exp(maxima[0].theta[shape.scales][0])
    likelihood = replace(
        likelihood, typical_scale=typical, floor=max(likelihood.floor, _FLOOR * typical)
    )
    maxima = [likelihood.at(shape, point.theta) for point in maxima[: 1 + _CARRIED]]
    if starts.whole is None:
        return likelihood, _from_one_normal(likelihood, maxima, starts.again)
    point = climb(
        likelihood, shape_of(shape.model, 1 + (len(starts.whole) - shape.size) // 3), starts.whole
    )
    found = settle(likelihood, Search([point], [maxima[0], point]))
    if starts.alone:
        return likelihood, found
    return likelihood, _better(
        likelihood, found, _from_one_normal(likelihood, maxima, starts.again)
    )
