"""Growing the mixture: deterministic starts, then one normal more while AIC improves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccrm.estimators.starts import fallback_starts

from .model import Likelihood, Point, Shape, shape_of, softmax
from .newton import maximise

MOST_NORMALS = 10
_ROUGH, _FINE = 0.02, 1e-9
# No normal is narrower than this share of the standard deviation of u.
_FLOOR = 0.1
_LEAST_FLOOR = 1e-3
_THIN = 0.05

Start = tuple[np.ndarray, np.ndarray]  # cell probabilities, supports


class Search(NamedTuple):
    best: Point
    converged: bool
    floor: float
    path: list[Point]  # the best point for each number of normals


def _climb(
    likelihood: Likelihood,
    shape: Shape,
    starts: Sequence[np.ndarray],
    floor: float,
    goals: Sequence[float] = (),
) -> Point:
    """The best of the climbs from `starts`. The first few may have `goals`."""
    best = None
    for k, theta in enumerate(starts):
        theta[shape.scales] = theta[shape.scales].clip(math.log(floor))
        goal = goals[k] if k < len(goals) else -math.inf
        point = maximise(likelihood, likelihood.at(shape, theta), floor, _ROUGH, goal)[0]
        # A later start must be clearly better, so that rounding never decides between them.
        if best is None or point.objective > best.objective + 2 * _ROUGH:
            best = point
    assert best is not None
    return best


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
    return np.concatenate(
        [theta[: shape.support.stop], weights, means, scales, theta[shape.controls]]
    )


def _splits(point: Point) -> list[np.ndarray]:
    """Split the two normals whose rows look least normal; a lone one both ways."""
    count, skewness, kurtosis = point.shape_statistics()
    if point.shape.L == 1:
        return [_split(point, 0, skewness[0], peaked) for peaked in (True, False)]
    worst = np.argsort(-count * (skewness**2 / 6 + kurtosis**2 / 24), kind="stable")[:2]
    return [_split(point, k, skewness[k], kurtosis[k] > 0) for k in worst]


def _head(start: Start) -> np.ndarray:
    """The cells' logits and the supports."""
    table, support = start
    return np.concatenate([np.log(table.ravel()), support])


def _with_heads(heads: Sequence[np.ndarray], theta: np.ndarray) -> list[np.ndarray]:
    return [np.concatenate([head, theta[len(head) :]]) for head in heads]


def _is_thin(point: Point) -> bool:
    """Whether a category is so rare that it may be standing in for a normal."""
    return bool((point.shape.margins @ softmax(point.theta[point.shape.cells])).min() < _THIN)


def neutral_start(K: tuple[int, ...]) -> Start:
    """Points spread around the least-squares slopes."""
    support, table = fallback_starts([(np.zeros(1), np.ones(1))] * len(K), K, np.ones(len(K)))[0]
    return table, np.concatenate(support)


def search(
    likelihood: Likelihood, K: tuple[int, ...], starts: Sequence[Start], grain: float
) -> Search:
    """`grain` is the least scale that the outcome's rounding allows."""
    controls, floor = np.zeros(len(likelihood.scale) - len(K)), max(grain, _LEAST_FLOOR)
    heads, neutral = [_head(start) for start in starts], _head(neutral_start(K))
    thetas = [np.concatenate([head, [0.0, 0.0, math.log(0.85)], controls]) for head in heads]
    path = [_climb(likelihood, shape_of(K, 1), thetas, floor)]
    likelihood.typical_scale = math.exp(path[0].theta[path[0].shape.scales][0])
    floor = max(floor, _FLOOR * likelihood.typical_scale)

    best = path[0] = likelihood.at(path[0].shape, path[0].theta)
    while best.shape.L < MOST_NORMALS:
        thetas, goal = _splits(best), best.objective + 3  # AIC: a normal costs three parameters
        goals = [goal] * len(thetas)
        if best.shape.L == 1:
            # With one normal, a category may have left its start to mimic the tails of u.
            moved = [
                h
                for h in heads
                if np.abs(h - best.theta[: len(h)])[best.shape.support].max() > 0.25
            ]
            thetas += _with_heads(moved, thetas[0])
        if _is_thin(best):
            thetas += _with_heads([neutral], thetas[0])
        path.append(_climb(likelihood, shape_of(K, best.shape.L + 1), thetas, floor, goals))
        if path[-1].objective <= goal:
            break
        best = path[-1]
    if _is_thin(best):
        best = _climb(
            likelihood, best.shape, [best.theta.copy(), *_with_heads([neutral], best.theta)], floor
        )
    best, converged = maximise(likelihood, best, floor, _FINE)
    return Search(best, converged, floor, path)
