"""Continuous laws of a slope, each on the points of ever finer quadrature rules."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammainc, roots_genlaguerre, roots_hermitenorm

from ccrm.data.sample import Rows, Sample
from ccrm.options import Quadrature
from ccrm.records import Record
from ccrm.results.cells import cells_of
from ccrm.results.laws import mixture_of
from ccrm.sums.pieces import total

_POINTS = 5  # of Gauss's rule. They have the law's first nine moments
_FINER = {11: 3.5, 21: 4.0, 41: 4.0}  # evenly spaced points, and half their span in s.d.
_COST = 0.5  # in log-likelihood, that a rule may have
_GAMMA_SHAPE = 2.0  # a skewness of 1.4
_TURN = np.pi / 16  # of the hexagon, so that no two of its corners have the same slope


def _rule(name: str, points: np.ndarray, weights: np.ndarray) -> Quadrature:
    points, weights = points.reshape(len(weights), -1), weights / weights.sum()
    points = points - weights @ points
    points /= np.sqrt(weights @ points**2)
    order = points[:, 0].argsort()
    return Quadrature(
        f"{name}, on {len(weights)} points",
        tuple(weights[order].tolist()),
        tuple(map(tuple, points[order].tolist())),
    )


def _hexagon() -> tuple[np.ndarray, np.ndarray]:
    """A centre and six corners, which have the first five moments of two normals (Stroud, 1971)."""
    angles = _TURN + np.arange(6) * np.pi / 3
    corners = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.vstack([np.zeros(2), corners]), np.array([6.0, *[1.0] * 6])


def _normal_rules(name: str) -> tuple[Quadrature, ...]:
    rules = [_rule(name, *roots_hermitenorm(_POINTS))]
    for count, reach in _FINER.items():
        points = np.linspace(-reach, reach, count)
        rules.append(_rule(name, points, np.exp(-(points**2) / 2)))
    return tuple(rules)


def _gamma_rules(name: str, sign: int) -> tuple[Quadrature, ...]:
    points, weights = roots_genlaguerre(_POINTS, _GAMMA_SHAPE - 1)
    rules = [_rule(name, sign * points, weights)]
    for count, reach in _FINER.items():
        edges = np.linspace(0.0, 2 * reach * np.sqrt(_GAMMA_SHAPE), count + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        rules.append(_rule(name, sign * middles, np.diff(gammainc(_GAMMA_SHAPE, edges))))
    return tuple(rules)


NORMAL = _normal_rules("a normal slope")
NORMAL_LEVEL = _normal_rules("a normal intercept")
RIGHT_SKEWED = _gamma_rules("a slope that is skewed to the right", 1)
LEFT_SKEWED = _gamma_rules("a slope that is skewed to the left", -1)
# Outside a panel, the part of an intercept that is independent of the slope is just part of u.
MIXED_MODEL = (_rule("a normal slope and intercept", *_hexagon()),)


def rule_for(record: Record, sample: Sample, rules: Sequence[Quadrature], used: int) -> int:
    """The coarsest rule, from the one `used` for this fit on, whose points blur into one law.

    Normals of scale s that stand h apart add up to a density with ripples of the relative height
    2 exp(-2 pi^2 s^2 / h^2). Those cost a row a quarter of their square in log-likelihood.
    """
    if record.layout.family is not None or len(rules) == 1:
        return used
    gaps = np.array([_widest_gap(rule) for rule in rules[used:]])
    costs = total(sample, _cost_of_ripples, record, gaps / gaps[0])
    return used + next((k for k, cost in enumerate(costs) if cost < _COST), len(costs) - 1)


def _widest_gap(rule: Quadrature) -> float:
    """Beside the commonest point."""
    commonest, gaps = int(np.argmax(rule.weights)), np.diff(np.array(rule.points)[:, 0])
    return float(gaps[max(commonest - 1, 0) : commonest + 1].max())


def _cost_of_ripples(rows: Rows, record: Record, factors: np.ndarray) -> np.ndarray:
    """For each factor on the gaps between the fit's lines."""
    mixture, means = mixture_of(record, "a density"), cells_of(record, rows).means
    commonest = int(record.distribution.table(()).argmax())
    gaps = np.abs(np.diff(means, axis=0))[max(commonest - 1, 0) : commonest + 1].max(axis=0)
    counts = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
    costs = []
    for factor in factors:
        ratios = mixture.scales[:, None] / (factor * gaps + 1e-150)
        costs.append(
            np.nansum(counts * (mixture.weights @ np.exp(-2 * (np.pi * ratios) ** 2)) ** 2)
        )
    return np.array(costs)
