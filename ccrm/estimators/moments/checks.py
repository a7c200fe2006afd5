"""Two checks that the paper's power sums allow: on its intervals, and on its common intercept."""

import math

import numpy as np
from scipy.linalg.lapack import dsygv

from ccrm.estimators.hypotheses import unavailable, wald
from ccrm.gmm.weighting import whiten
from ccrm.grid import Grid
from ccrm.records import TestResult
from ccrm.sums.statistics import Statistics
from momentgen.runtime import Specification, locate, up_to_degree

from .distribution_stage import DistributionStage
from .working_law import expected_sums, floor_share, working_law


def widening(statistics: Statistics, spec: Specification, stage: DistributionStage) -> float:
    """The most by which the guard would multiply a standard error of a probability or a slope."""
    kernel, features = statistics.kernel, statistics.features
    expected = expected_sums(working_law(statistics, spec, stage), kernel, statistics.squared)
    whitened, size = stage.inference.whitened, Grid.of(spec).places.size
    floor = expected[kernel.products].dot(whitened.T) * floor_share(features.n)
    seen = whitened.dot(features.corrected_cov).dot(whitened.T)
    ratios, axes, failed = dsygv(seen, whitened.dot(floor))
    parts = stage.inference.influence[:size].dot(floor).dot(axes) ** 2
    factors = parts.dot(np.maximum(ratios, 1.0)) / (parts.dot(ratios) + 1e-300)
    return math.inf if failed else math.sqrt(max(factors.tolist()))


def common_intercept(statistics: Statistics) -> TestResult:
    """Regress e^2 on a quadratic in x. Its linear terms are twice cov(intercept, slope)."""
    null, p = "the intercept is uncorrelated with the slopes", statistics.layout.p
    features, powers = statistics.kernel.module.FEATURES, np.array(up_to_degree(2, p))

    def find(k: int, exponents: np.ndarray) -> np.ndarray:
        return locate(np.insert(exponents, 0, k, axis=-1), features)

    try:
        squares, products = find(2, powers), find(0, powers[:, None] + powers)
    except KeyError:
        return unavailable(null, "it needs higher powers of x")
    n, mean, _, cov = statistics.features
    whitener, kept = whiten(mean[products])
    if len(kept) < len(powers):
        return unavailable(null, "x takes too few values")
    # Each polynomial's slopes where x is zero.
    at_zero = (-statistics.centre) ** (powers - np.eye(p, dtype=int)[:, None]).clip(0)
    inverse, slopes = whitener.T @ whitener, powers.T * at_zero.prod(axis=2)
    fitted, conditions = inverse @ mean[squares], np.zeros((len(powers), len(mean)))
    conditions[np.arange(len(powers)), squares] = 1.0
    conditions[np.arange(len(powers))[:, None], products] = -fitted
    influence = slopes @ inverse @ conditions
    return wald(null, slopes @ fitted, influence @ cov @ influence.T / n)
