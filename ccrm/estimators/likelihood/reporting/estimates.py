"""What a likelihood fit reports, in the user's units, each with its covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ccrm.estimates import NO_ESTIMATES, Estimates
from ccrm.estimators.likelihood.evaluation.last_pass import AverageShares
from ccrm.estimators.likelihood.model.block import Fitted, softmax
from ccrm.estimators.likelihood.model.cell_blocks import ShareTerms, TypeScales
from ccrm.estimators.likelihood.model.common_blocks import Dummies
from ccrm.estimators.likelihood.model.components import Normals, moments_of_u
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.model import Model
from ccrm.estimators.likelihood.model.user_units import linearised, reported
from ccrm.sums.two_way import coefficients_made_positive


@dataclass(frozen=True)
class Maximum:
    """A model's theta and its covariance, in working units."""

    model: Model
    frame: Frame
    theta: np.ndarray
    cov: np.ndarray
    average: AverageShares | None = None
    reference: np.ndarray | None = None  # as `Covariance.reference`

    def delta_method(self, function: Callable[[Fitted], np.ndarray], sound: int = 0) -> Estimates:
        """The function's values and their covariance.

        The first `sound` values depend on the cells' parameters alone.
        """
        shares = None if self.average is None else self.average.shares
        values, jacobian = linearised(function, self.model, self.frame, self.theta, shares)
        if self.model.has(Dummies):  # then it is large, and nearly diagonal
            from scipy.sparse import csr_array

            jacobian = csr_array(jacobian)
        cov = jacobian @ (jacobian @ self.cov).T
        if self.reference is not None:
            reference = jacobian @ (jacobian @ self.reference).T
            sizes = np.sqrt(reference.diagonal()[:sound].clip(0))
            cov = coefficients_made_positive(cov, reference, sizes)
        return Estimates(values, cov)

    def estimates(self) -> Estimates:
        """All that the blocks report, as `Distribution.estimates` lays it out."""
        estimates = self.delta_method(reported, sound=self.model.grid.places.points.stop)
        if self.average is not None:
            estimates.cov[self.model.shares, self.model.shares] += self.average.sampling_cov
        return estimates

    def share_effects(self) -> Estimates:
        """The derivative of each type's probability in each term, averaged over the sample."""
        if self.average is None or not self.model.has(ShareTerms):
            return NO_ESTIMATES
        block = self.model.block(ShareTerms)
        in_log_weights = self.average.slopes.stepped().reshape(block.types, block.types - 1, -1)

        def effects(fit: Fitted) -> np.ndarray:
            by_type = np.einsum("ckv,ktv->ctv", in_log_weights, block.slopes(fit))
            return by_type.reshape(-1, by_type.shape[2])

        return self.delta_method(effects)

    def _pooled_scale(self, fit: Fitted) -> np.ndarray | float:
        """The root mean square of the types' factors on u, with their shares taken as known."""
        variance = fit.variance_factor
        if self.model.has(TypeScales):
            variance = variance * (fit.shares[:, 0].real @ np.exp(2 * fit.of_kind(TypeScales)))
        return np.sqrt(variance)

    def error_moments(self, order: int) -> Estimates:
        """Those of u over all types, from the first to this order, in working units."""
        if not self.model.has(Normals):
            return Estimates(np.full(order, np.nan), np.full((order, order), np.nan))

        def moments(fit: Fitted) -> np.ndarray:
            central = moments_of_u(fit.of_kind(Normals), order)
            return np.array([m * self._pooled_scale(fit) ** r for r, m in enumerate(central, 1)])

        return self.delta_method(moments)

    def unit_of_u(self, shares: np.ndarray) -> float:
        """The root mean square of the factors on u, over types with these shares."""
        places = self.model.places.items()
        variance = math.prod(block.variance_factor(self.theta[own]) for block, own in places)
        if self.model.has(TypeScales):
            variance *= shares @ np.exp(2 * self.theta[self.model.place(TypeScales)])
        return math.sqrt(variance)

    def density(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights, means and scales of any normals of u, over types with these shares."""
        model, theta = self.model, self.theta
        unit = self.frame.sd * self.unit_of_u(shares)
        return (
            softmax(theta[model.log_weights]),
            unit * (theta[model.means] - model.mean_of_u(theta)),
            unit * np.exp(theta[model.log_scales]),
        )
