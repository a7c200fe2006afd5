"""Continuous laws of a slope, each on the points of a Gaussian quadrature rule."""

import numpy as np
from scipy.special import roots_genlaguerre, roots_hermitenorm

from ccrm.options import Quadrature

_POINTS = 5  # they have the law's first nine moments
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


_gamma_points, _gamma_weights = roots_genlaguerre(_POINTS, _GAMMA_SHAPE - 1)

NORMAL = _rule("a normal slope", *roots_hermitenorm(_POINTS))
NORMAL_LEVEL = _rule("a normal intercept", *roots_hermitenorm(_POINTS))
RIGHT_SKEWED = _rule("a slope that is skewed to the right", _gamma_points, _gamma_weights)
LEFT_SKEWED = _rule("a slope that is skewed to the left", -_gamma_points, _gamma_weights)
# Outside a panel, the part of an intercept that is independent of the slope is just part of u.
MIXED_MODEL = _rule("a normal slope and intercept", *_hexagon())
