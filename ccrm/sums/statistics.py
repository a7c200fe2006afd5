"""From a sample to all that GMM needs of it: two passes, and no work on rows after them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Layout, Sample
from ccrm.errors import DataError
from ccrm.gmm.problem import Distance, Features, Problem
from momentgen.runtime import Kernel, locate

from .clusters import ClusterTotals, require_clusters
from .first_step import (
    FirstStep,
    Spread,
    first_step,
    measure,
    require_noise,
    require_rows,
    standardise,
)
from .heaps import Shape
from .second_pass import Sums, dummy_standardiser, power_sums
from .two_way import coefficients_made_positive, made_positive

# Residuals cancel within clusters, as under a dummy for each, when clustering leaves their mean
# less than this share of its variance. It allows for a panel that was demeaned and then rounded.
CANCELLED = 1e-3


def expansion(kernel: Kernel, loadings: np.ndarray) -> np.ndarray:
    """Each monomial of each residual, in the features."""
    matrix = np.zeros((kernel.term_starts[-1], len(kernel.features)))
    matrix[kernel.pieces[:, 0], kernel.pieces[:, 1]] = loadings
    return matrix


def loadings_of(kernel: Kernel, centre: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """The kernel's pieces for x = centre + t, in working units or with those `scale`d."""
    units = np.ones((2, len(centre) + 1))
    units[0, 0], units[0, 1:] = 0.0, centre
    return kernel.loadings((units if scale is None else units * scale).ravel())


class Statistics(NamedTuple):
    kernel: Kernel
    layout: Layout
    first: FirstStep
    features: Features
    second_moments: np.ndarray  # the mean of f f'
    with_first_step: np.ndarray  # n cov(corrected f, least-squares coefficients)
    first_step_cov: np.ndarray
    clusters: int | None
    centre: np.ndarray  # x = centre + t in the conditions; zero with a random intercept
    loadings: np.ndarray  # the kernel's pieces, for these data
    sums: np.ndarray  # over n
    squared: np.ndarray  # the same under the weights that a variance takes
    residuals_cancel: bool = False  # whether they add up to zero within each cluster
    distance: Distance | None = None  # if set, it stands for the kernel's conditions
    outcome: Shape = Shape()

    @property
    def slope_units(self) -> np.ndarray:
        """What a slope of one in working units is in the user's."""
        return self.first.scale[0] / self.first.scale[1 : 1 + self.layout.p]

    @property
    def rms(self) -> np.ndarray:
        """The root mean square of each random regressor, in working units."""
        return np.hypot(1.0, self.centre)

    def problem(self, entry: str, limits: np.ndarray) -> Problem:
        if self.distance is not None:
            return self.distance.problem(entry, self.features, limits)
        kernel = self.kernel
        address, loadings = kernel.address(entry), self.loadings[kernel.entry_piece]
        return Problem(address, kernel.entries, loadings, kernel.rho_shape, self.features, limits)

    def with_a_shift(self) -> "Statistics":
        """With the variance of a common shift in e added, which a free sigma_1 absorbs."""
        multipliers, lowered = self.kernel.slopes
        shift = multipliers * self.sums[locate(lowered, self.kernel.module.SUMS)]
        raised = self.features.corrected_cov + np.outer(shift, shift)
        return self._replace(features=self.features._replace(corrected_cov=raised))

    def expansion(self) -> np.ndarray:
        return expansion(self.kernel, self.loadings)

    def with_gamma(self, influence: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """The covariance of GMM parameters, the intercept and the controls' coefficients."""
        size, chosen = len(cov), np.array(self.layout.gamma_positions, int)
        joint = np.empty((size + len(chosen),) * 2)
        joint[:size, :size] = cov
        joint[:size, size:] = influence.dot(self.with_first_step.take(chosen, 1)) / self.features.n
        joint[size:, :size] = joint[:size, size:].T
        joint[size:, size:] = self.first_step_cov.take(chosen, 0).take(chosen, 1)
        return joint


@lru_cache(maxsize=16)
def _positions(kernel: Kernel, controls: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the sums hold the products among (f, scores), and (1, z) times each df/de."""
    size, n_sums, width = kernel.n_variables, len(kernel.sums), len(kernel.control_sums)
    e = np.eye(size, dtype=int)[0]
    scores = e + np.vstack([0 * e, np.eye(size, dtype=int)[1 : kernel.n_inputs]])
    chosen = np.concatenate(
        [np.arange(len(kernel.features)), locate(scores, kernel.module.FEATURES)]
    )
    starts, k = n_sums + width * np.arange(controls), np.arange(controls)
    cross = locate(kernel.features[chosen] + e, kernel.module.CONTROL_SUMS)[:, None] + starts
    meat = n_sums + width * controls + np.maximum.outer(k, k) * controls + np.minimum.outer(k, k)
    lowered = kernel.slopes[1]
    derivatives = [
        locate(lowered, kernel.module.SUMS),
        locate(lowered, kernel.module.CONTROL_SUMS)[:, None] + starts,
    ]
    products = np.block([[kernel.products[np.ix_(chosen, chosen)], cross], [cross.T, meat]])
    return products, np.column_stack(derivatives)


def summarise(
    sample: Sample,
    kernel: Kernel,
    threads: int,
    centred: bool = False,
    known: tuple[Spread, FirstStep] | None = None,
) -> Statistics:
    """Least squares, unless it is `known`; then the power sums of its residual.

    A random intercept wants `centred` x.
    """
    layout = sample.layout
    spread = sample.total(measure, threads) if known is None else known[0]
    require_rows(spread, layout, len(layout.names) + kernel.n_conditions)
    first = first_step(sample, spread) if known is None else known[1]
    products, m = _positions(kernel, len(layout.controls))[0], len(kernel.features)

    sums = sample.total(power_sums, first, kernel, threads)
    size = math.sqrt(sums.plain[products[m, m]] / first.n)
    if not abs(size - 1) < 1e-8:
        require_noise(spread, layout, size * first.scale[0])
        if not abs(size - 1) < 1e-6:
            first = first.rescaled(size)
            sums = sample.total(power_sums, first, kernel, threads)
    statistics = corrected(sums, first, kernel, layout, first.centre[: layout.p] * (not centred))
    return statistics._replace(outcome=spread.glimpse.shape())


def corrected(
    sums: Sums, first: FirstStep, kernel: Kernel, layout: Layout, centre: np.ndarray,
    user_units: bool = False, first_step_cov: np.ndarray | None = None,
) -> Statistics:  # fmt: skip
    """The corrected features are f + (d mean f / d gamma) (influence of a row on gamma).

    The built-in conditions are in working units, and their free sigma_1 absorbs the intercept's
    part. A researcher's are in `user_units` and may restrict sigma_1, so they get that part too.
    A `first_step_cov` that is already known spares two large products when there are many dummies.
    """
    products, derivatives = _positions(kernel, len(layout.controls))
    m, p, n = len(kernel.features), layout.p, float(first.n)
    plain = sums.plain / n
    mean = plain[products[0, :m]]
    cov, of_cells, clusters = _mean_covariance(sums, products, mean, first, kernel, layout)

    slope = plain[derivatives] * kernel.slopes[0][:, None]
    response = np.zeros((m, len(first.bread)))
    response[:, 1 + p :] = slope[:, 1:]
    if user_units and layout.intercept:
        response[:, : 1 + p] = np.outer(slope[:, 0], [1.0, *-centre])
    elif not layout.intercept:
        response[:, 1 + p :] += np.outer(slope[:, 0], first.centre[p:])
    if sums.effects is None:
        correction, to_coefficients = response.dot(first.bread), first.to_units(first.bread)
    else:
        bread, loadings = sums.effects.bread, sums.effects.loadings
        response[:, 1:] -= sums.effects.explained
        correction = np.hstack([response.dot(bread), loadings])
        to_coefficients = np.pad(first.to_units(bread), [(0, 0), (0, loadings.shape[1])])

    if of_cells is None:
        for_weights = cov[:m, :m].copy()
        joint = _joint(cov, correction, to_coefficients, n, first_step_cov)
    else:
        sizes = np.sqrt(plain[kernel.products.diagonal()])
        for_weights = made_positive(cov[:m, :m], of_cells[:m, :m], sizes)
        two_way, reference = (_joint(c, correction, to_coefficients, n) for c in (cov, of_cells))
        joint = _mended(two_way, reference, sizes, layout.p, n)
    for_errors, with_first_step, first_step_cov = joint
    of_mean_residual = cov[m, m] if of_cells is None else of_cells[m, m]
    residuals_cancel = clusters is not None and of_mean_residual < CANCELLED
    if residuals_cancel:
        # The condition E(e) = 0 then has no variance, and could not be weighted. So it is given
        # that of a common shift in e, which a free sigma_1 absorbs without moving the slopes.
        shift = np.outer(slope[:, 0], slope[:, 0])
        for_weights += shift
        for_errors += shift
    scale = first.scale[: p + 1] if user_units else None
    return Statistics(
        kernel,
        layout,
        first,
        Features(n, mean, for_weights, for_errors),
        plain[kernel.products],
        with_first_step,
        first_step_cov,
        clusters,
        centre,
        loadings_of(kernel, centre, scale) if kernel.n_conditions else centre[:0],
        plain,
        plain if sums.squared is None else sums.squared / n,
        residuals_cancel,
    )


class _Joint(NamedTuple):
    """The covariances of the corrected features and least squares, as `Statistics` has them."""

    corrected_cov: np.ndarray
    with_first_step: np.ndarray
    first_step_cov: np.ndarray

    def as_matrix(self, n: float) -> np.ndarray:
        """n times the covariance of the features' mean, then the coefficients."""
        features, crossed, coefficients = self
        return np.block([[features, crossed], [crossed.T, n * coefficients]])


def _joint(
    cov: np.ndarray, correction: np.ndarray, to_coefficients: np.ndarray, n: float,
    first_step_cov: np.ndarray | None = None,
) -> _Joint:  # fmt: skip
    """From the `cov` of (f, scores). The corrected features are f - correction @ scores."""
    m = len(correction)
    moved = cov[:m] - correction.dot(cov[m:])
    with_scores = moved[:, m:]
    if first_step_cov is None:
        first_step_cov = to_coefficients.dot(cov[m:, m:]).dot(to_coefficients.T) / n
    corrected_cov = moved[:, :m] - with_scores.dot(correction.T)
    return _Joint(corrected_cov, with_scores.dot(to_coefficients.T), first_step_cov)


def _mended(two_way: _Joint, of_cells: _Joint, sizes: np.ndarray, p: int, n: float) -> _Joint:
    """The mean slopes are mended first, then the features, then each other coefficient."""
    m = len(sizes)
    order = np.r_[m + 1 : m + 1 + p, :m, m, m + 1 + p : m + len(two_way.first_step_cov)]
    variance, reference = (own.as_matrix(n)[np.ix_(order, order)] for own in (two_way, of_cells))
    sizes = np.r_[np.sqrt(reference.diagonal()[:p].clip(0)), sizes]
    head = slice(len(sizes))
    variance[head, head] = made_positive(variance[head, head], reference[head, head], sizes, p)
    back = np.argsort(order)
    mended = coefficients_made_positive(variance, reference, sizes)[np.ix_(back, back)]
    return _Joint(mended[:m, :m].copy(), mended[:m, m:], mended[m:, m:] / n)


def summarise_plain(sample: Sample, kernel: Kernel, threads: int) -> Statistics:
    """For a system with no first step. Every variable is centred and scaled."""
    spread = sample.total(measure, threads)
    require_rows(spread, sample.layout, kernel.n_conditions + 1)
    sd, constant = standardise(spread)
    n, size, nothing = spread.observations(sample.layout), len(sd), np.zeros((0, 0))
    scale, zeros = np.where(constant, np.inf, sd), np.zeros(size)
    first = FirstStep(
        n, spread.dropped, n / spread.weight, spread.mean, scale, zeros[1:], zeros, nothing
    )
    sums = sample.total(power_sums, first, kernel, threads)
    second = sums.plain[kernel.products] / n
    mean = second[0].copy()
    layout = sample.layout
    cov, of_cells, clusters = _mean_covariance(sums, kernel.products, mean, first, kernel, layout)
    if of_cells is not None:
        cov = made_positive(cov, of_cells, np.sqrt(second.diagonal()))
    loadings = kernel.loadings(np.concatenate([spread.mean, np.where(constant, 0.0, sd)]))
    features = Features(float(n), mean, cov, cov)
    return Statistics(
        kernel,
        sample.layout,
        first,
        features,
        second,
        nothing,
        nothing,
        clusters,
        zeros,
        loadings,
        zeros,
        zeros,
    )


class _MeanCovariance(NamedTuple):
    cov: np.ndarray  # n times that of the mean of (f, scores). With two ways it is not yet mended
    of_cells: np.ndarray | None  # with two ways, the same if their cells were the clusters
    clusters: int | None  # in the coarser way


def _mean_covariance(
    sums: Sums, products: np.ndarray, mean: np.ndarray, first: FirstStep, kernel: Kernel,
    layout: Layout,
) -> _MeanCovariance:  # fmt: skip
    degrees = first.n / first.variance_factor
    if sums.clusters is None:
        if sums.effects is not None and sums.effects.products is not None:
            second = sums.effects.products
        else:
            second = (sums.plain if sums.squared is None else sums.squared)[products]
        return _MeanCovariance(_centred(second, mean) / degrees, None, None)
    used = slice(len(products) if sums.effects is None else None)

    def cluster_products(totals: ClusterTotals, sign: float) -> np.ndarray:
        return sign * _centred(_cluster_products(totals, first, len(mean))[used, used], mean)

    counts = sums.clusters.counts()
    if layout.within:
        # Each cluster of differences has a mirror image, which is no further evidence.
        counts = [count // 2 for count in counts]
        degrees /= 2
    require_clusters(counts, kernel.n_conditions)
    of_cells = cluster_products(sums.clusters, 1.0) / degrees if layout.two_way else None
    cov = sums.clusters.variance(cluster_products) / degrees
    return _MeanCovariance(cov, of_cells, min(counts))


def _centred(second: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Sums of products of (f, scores), around the mean of f. It works in place."""
    if not math.isfinite(second.trace()):
        raise DataError("Powers of the data overflow. Remove extreme outliers, or lower K or S.")
    # Feature 0 is the constant, so taking it out of rows and columns centres under any weights.
    second[: len(mean)] -= mean[:, None] * second[0]
    second[:, : len(mean)] -= second[:, :1] * mean
    return second


def _cluster_products(totals: ClusterTotals, first: FirstStep, n_features: int) -> np.ndarray:
    own = totals.dense.T @ totals.dense
    if totals.dummies is None:
        return own
    cross, count = totals.dummies.T @ totals.dense, totals.dummies.shape[1]
    second = np.block([[own, cross.T], [cross, (totals.dummies.T @ totals.dummies).toarray()]])
    shift, scale = first.shift[-count:], first.scale[-count:]
    working = dummy_standardiser(len(second), shift, 1 / scale, constant=n_features)
    return working @ (working @ second).T
