"""Where the likelihood's climbs begin: at a moment estimate, the user's values, or spread about."""

import math
from collections.abc import Mapping
from functools import lru_cache, reduce
from statistics import NormalDist
from typing import Any

import numpy as np

from ccrm.errors import SpecificationError, suggestion
from ccrm.records import Mixture, Record

from .frame import Frame
from .shape import Shape, softmax
from .units import linear_part

_FIRST_SCALE = math.log(0.85)


def _blank(shape: Shape) -> np.ndarray:
    theta = np.zeros(shape.size)
    theta[shape.scales] = _FIRST_SCALE
    return theta


@lru_cache(maxsize=512)
def _scores(i: int, size: int) -> np.ndarray:
    """Point i of a sequence that fills space evenly (Weyl's), as normal scores."""
    primes = [n for n in range(2, 12 * size + 9) if all(n % d for d in range(2, math.isqrt(n) + 1))]
    points = (i * np.sqrt(primes[:size]) + 0.5 * np.sqrt(primes[1 : size + 1])) % 1
    return np.array([NormalDist().inv_cdf(0.01 + 0.98 * point) for point in points])


def spread_start(shape: Shape, frame: Frame, i: int) -> np.ndarray:
    """Start 0 is neutral: equal shares, and evenly spaced slopes. Others vary all that differs
    between cells, with least squares as their mean.
    """
    grid, where, theta = shape.model.grid, shape.places, _blank(shape)
    z = _scores(i, shape.head + 1) * (i > 0)
    theta[shape.cells] = z[shape.cells] * (0.5 if grid.types or len(grid.K) == 1 else 0.9)
    theta[shape.type_scales] = 0.3 * z[shape.type_scales]
    table, explained = (
        softmax(theta[shape.cells]),
        (0.15 + 0.75 * NormalDist().cdf(z[-1]) if i else 0.2),
    )
    if grid.types and (i or not grid.K):
        effects = z[where.cells] if i else np.arange(grid.types)[:, None] * 1.0
        effects = effects - table @ effects
        effects *= math.sqrt(explained / max(table @ (effects**2).sum(axis=1), 1e-12))
        slopes = slice(int(grid.intercept), None)
        effects[:, slopes] = effects[:, slopes] @ frame.mixing.T
        theta[where.cells] = effects
    else:
        for j, points in enumerate(where.support):
            values = np.exp(0.7 * z[points]).cumsum()
            theta[points] = values - grid.matrix((j,)) @ table @ values
        effects = np.linalg.solve(frame.mixing, theta[where.cells[:, int(grid.intercept) :]].T)
        theta[where.points] *= math.sqrt(explained / max(table @ (effects**2).sum(axis=0), 1e-12))
    theta[shape.scales] = math.log(1 - explained) / 2
    return theta


def from_values(
    shape: Shape, frame: Frame, labels: list[str], values: Mapping[str, float]
) -> np.ndarray:
    """The nearest start that has these values of the parameters `labels`, in the user's units."""
    theta, given = (
        spread_start(shape, frame, 0),
        [k for k, name in enumerate(labels) if name in values],
    )
    target = np.array([values[labels[k]] for k in given])
    matrix, offset = linear_part(shape, frame)
    rows = matrix[given]
    sizes = np.abs(rows).max(axis=1, initial=0)
    rows, gaps = (
        (rows / (sizes + (sizes == 0))[:, None]),
        (target - offset[given] - rows @ theta) / (sizes + (sizes == 0)),
    )
    theta += np.linalg.lstsq(rows, gaps)[0]
    shares = np.array([values.get(name, math.nan) for name in labels[: shape.C]])
    rest = (1 - np.nansum(shares)) / max(1, np.isnan(shares).sum())
    theta[shape.cells] = np.log(np.nan_to_num(shares, nan=rest).clip(0.02 / shape.C))
    theta[shape.scales] = _FIRST_SCALE
    if shape.has_type_scales:
        deviations = np.array([values.get(name, frame.sd) for name in labels[-shape.C :]])
        theta[shape.type_scales] = np.log(deviations.clip(0.02 * frame.sd) / frame.sd)
    return theta


def from_record(shape: Shape, frame: Frame, record: Record) -> np.ndarray:
    """A moment estimate, pulled off any boundary."""
    d, theta, where = record.distribution, _blank(shape), shape.places
    marginals = [d.table((j,)) for j in range(record.spec.p)]
    table = d.table(d.grid.whole) if d.grid.joint else reduce(np.multiply.outer, marginals)
    theta[shape.cells] = np.log(table.clip(0.02 / table.size)).ravel()
    shift, factor = frame.transform[:2, 1 : 1 + record.spec.p]
    ols = frame.first.coefficients
    for j, points in enumerate(where.support):
        theta[points] = (d.support(j) - ols[1 + j]) / (frame.sd * factor[j])
    if d.grid.intercept:
        slopes = d.estimates.values[where.cells[:, 1:]] - ols[1 : 1 + record.spec.p]
        theta[where.intercepts] = (
            d.estimates.values[where.intercepts] - ols[0] + slopes @ shift
        ) / frame.sd
    return theta


def given_values(start: Any, labels: list[str]) -> dict[str, float]:
    """`start` is a result, of which the parameters in common are used, or values by label."""
    fitted = hasattr(start, "params")
    try:
        values = {
            name: float(value) for name, value in dict(start.params if fitted else start).items()
        }
    except (TypeError, ValueError):
        raise SpecificationError(
            'start must be a result, or numbers by label, as in start={"b_1": 1, "b_2": 2}.'
        ) from None
    unknown = [name for name in values if name not in labels]
    if unknown and (not fitted or len(unknown) == len(values)):
        raise SpecificationError(
            f"start names {unknown[0]!r}, which is no parameter. {suggestion(unknown[0], labels)}"
        )
    if not all(map(math.isfinite, values.values())):
        raise SpecificationError("start holds a value that is not a finite number. Correct it.")
    return values


def with_normals(shape: Shape, frame: Frame, theta: np.ndarray, mixture: Mixture) -> np.ndarray:
    """A start with one normal, given those of an earlier fit in its place."""
    theta, pooled = (
        theta.copy(),
        math.sqrt(mixture.weights @ (mixture.means**2 + mixture.scales**2)),
    )
    theta[shape.type_scales] -= math.log(pooled / frame.sd) * mixture.scale_by_type
    normals = [
        np.log(mixture.weights + 1e-12),
        mixture.means / frame.sd,
        np.log(mixture.scales / frame.sd),
    ]
    return np.concatenate([theta[: shape.normals.start], np.ravel(normals, "F")])
