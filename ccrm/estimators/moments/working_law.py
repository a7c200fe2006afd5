"""A full distribution for the residual given x, with the pilot's slopes and variance.

The optimal instruments and the guard take high moments from it, since a sample understates them.
A wrong law costs efficiency, or widens the intervals; it never biases an estimate.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from ccrm.grid import Grid
from ccrm.sums.statistics import Statistics
from momentgen.runtime import Kernel, Specification, multinomial, up_to_degree

from .distribution_stage import DistributionStage
from .inversion import normal_moments

# The kurtosis of u is drawn towards a prior with this mean and variance, and kept in this range.
_KURTOSIS, _PRIOR_VARIANCE, _RANGE = 4.5, 4.0, (1.5, 15.0)
_WIDE = 0.15  # the weight of the wider of two normals
_FADE = 1e4  # rows


class Law(NamedTuple):
    """The residual is coefficients[c] . (1, t) + u with probability shares[c], in working units."""

    shares: np.ndarray
    coefficients: np.ndarray
    errors: list[float]  # E(u^k), from k = 0


def floor_share(n: float) -> float:
    """How much of the law's variance the guard insists on. It fades as the sample takes over."""
    return (1 + n / _FADE) ** -0.25


def _error_moments(variance: float, skewness: float, kurtosis: float, highest: int) -> list[float]:
    """Of two normals: a narrow and a wide one, or side by side for a flat u."""
    if kurtosis < 3:
        centre = ((3 - kurtosis) / 2) ** 0.25
        parts = [(0.5, -centre, 1 - centre**2), (0.5, centre, 1 - centre**2)]
    else:
        mixed = _WIDE * (1 - _WIDE)
        gap = math.sqrt((kurtosis / 3 - 1) / mixed)
        lean = max(-1.5, min(1.5, skewness / (mixed * (3 * gap + 1))))
        narrow = 1 - _WIDE * gap
        parts = [(1 - _WIDE, -_WIDE * lean, narrow), (_WIDE, (1 - _WIDE) * lean, narrow + gap)]
    first, second = (normal_moments(mean, spread, highest) for _, mean, spread in parts)
    raw = [parts[0][0] * a + parts[1][0] * b for a, b in zip(first, second, strict=True)]
    unit = math.sqrt(variance / raw[2])
    return [moment * unit**k for k, moment in enumerate(raw)]


def _cells(
    spec: Specification, theta: np.ndarray, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    grid = Grid.of(spec)
    if grid.joint:
        shares, points = theta[grid.places.tables], theta[grid.places.cells]
    else:
        marginals = [(m @ theta[grid.places.tables]).clip(0) for m in grid.places.marginals]
        shares = reduce(np.multiply.outer, marginals).ravel()
        axes = np.meshgrid(*(theta[own] for own in grid.places.support), indexing="ij")
        points = np.reshape(axes, (spec.p, -1)).T
    if spec.intercept:
        return shares, points
    coefficients = np.empty((len(points), 1 + spec.p))
    coefficients[:, 0], coefficients[:, 1:] = points.dot(centre) + theta[-spec.order], points
    return shares, coefficients


def working_law(statistics: Statistics, spec: Specification, stage: DistributionStage) -> Law:
    """`statistics` are the paper's, whose power sums give the kurtosis of u."""
    shares, coefficients = _cells(spec, stage.theta, statistics.centre)
    highest = int(max(2 * spec.order, statistics.kernel.sums[-1, 0]))
    if spec.order < 3:
        return Law(shares, coefficients, _error_moments(1.0, 0.0, 3.0, highest))
    mean, second, third = stage.theta[-spec.order :][:3].tolist()
    position = len(stage.theta) - spec.order + 1
    doubt = math.sqrt(abs(stage.inference.cov[position, position]))
    variance = min(1.0, max(second - mean**2, doubt, 1e-6))
    skewness = (third - 3 * mean * second + 2 * mean**3) / variance**1.5

    normal = Law(shares, coefficients, normal_moments(0.0, variance, highest))
    fourth, sixth = _even_powers(statistics.kernel)
    seen = statistics.sums.item(fourth)
    expected = expected_sums(normal, statistics.kernel, statistics.sums, fourth).item(fourth)
    noise = 4 * statistics.sums.item(sixth) ** 2 / seen / statistics.first.n / variance**4
    gap = 3 + (seen - expected) / variance**2 - _KURTOSIS
    kurtosis = _KURTOSIS + gap * _PRIOR_VARIANCE / (_PRIOR_VARIANCE + noise)
    kurtosis = max(_RANGE[0], min(_RANGE[1], kurtosis))
    return normal._replace(errors=_error_moments(variance, skewness, kurtosis, highest))


@lru_cache(maxsize=16)
def _even_powers(kernel: Kernel) -> list[int]:
    return [kernel.module.SUMS.index((k, *[0] * (kernel.n_inputs - 1))) for k in (4, 6)]


@lru_cache(maxsize=16)
def _addends(kernel: Kernel, only: int | None) -> tuple[Any, ...]:
    """e^k t^q has the mean sum over m of multinomial * E((a + u)^(k - |m|) b^m) * t^(q + m)."""
    sums, highest = kernel.sums, int(kernel.sums[-1, 0])
    powers = np.array(up_to_degree(highest, kernel.n_inputs - 1))
    degrees, digits = powers.sum(axis=1), 64 ** np.arange(powers.shape[1])[::-1]
    rows = np.arange(len(sums)) if only is None else np.array([only])
    row, m = np.nonzero(sums[rows, :1] >= degrees)
    row, pure = rows[row], sums[sums[:, 0] == 0, 1:] @ digits
    counts = np.array([[math.comb(k, d) for d in range(highest + 1)] for k in range(highest + 1)])
    factor = (
        counts[sums[row, 0], degrees[m]]
        * np.array([float(multinomial(q)) for q in powers.tolist()])[m]
    )
    source = pure.searchsorted((sums[row, 1:] + powers[m]) @ digits)
    entry = (sums[row, 0] - degrees[m]) * len(powers) + m
    lower = np.subtract.outer(np.arange(highest + 1), np.arange(highest + 1)).clip(0)
    return row, entry, source, factor, powers, counts, lower


def expected_sums(
    law: Law, kernel: Kernel, sums: np.ndarray, only: int | None = None
) -> np.ndarray:
    """What the kernel's `sums` would be on average under the law, for the same regressors."""
    row, entry, source, factor, powers, counts, lower = _addends(kernel, only)
    shifted = (counts * np.array(law.errors)[lower]).dot(law.coefficients[:, 0] ** lower[:, :1])
    mixed = (shifted * law.shares).dot((law.coefficients[:, None, 1:] ** powers).prod(axis=2))
    return np.bincount(row, factor * mixed.ravel()[entry] * sums[source], len(sums))


def flat(law: Law, order: int, polynomials: Sequence[float]) -> np.ndarray:
    """As the generated `derive` takes it."""
    cells = np.column_stack([law.shares, law.coefficients])
    return np.concatenate([[len(cells)], law.errors[2 : 2 * order + 1], polynomials, cells.ravel()])
