"""The likelihood as the criterion of a test of equations, and so of profiles."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccrm.estimators.constraints import Equations, excess_variance
from ccrm.estimators.hypotheses import as_ratio
from ccrm.estimators.intervals.choice import is_well_separated
from ccrm.estimators.intervals.tracing import Optimum
from ccrm.estimators.likelihood.evaluation.bordered import profiled
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point, Position
from ccrm.estimators.likelihood.model.common_blocks import Dummies
from ccrm.estimators.likelihood.model.user_units import (
    Linear,
    linearised,
    places_reported,
    reported,
)
from ccrm.estimators.likelihood.search.constrained import (
    climb_on_rows,
    maxima_with_one_more_normal,
)
from ccrm.estimators.likelihood.search.maxima import information_at
from ccrm.estimators.likelihood.search.stages import Ascent
from ccrm.records import Record

_MOST_PEAKS = 3
_LEAST_CURVATURE = 1.0  # so that a first guess does not run far along a flat ridge
_LONGEST_GUESS = 1.0  # in working units
_MOST_ALLOWANCE = 1.56  # the ratio of those two laws' 5% critical values
_BARELY, _FIRMLY = 15.0, 40.0  # likelihood ratios against homogeneity, tuned on the `card` designs
_NO_VALUES = np.zeros(0)


def allowance_for(record: Record) -> float:
    """A further divisor of the statistics of tests on the cells, from 1 to `_MOST_ALLOWANCE`.

    Where types are barely established, the free fit picks the best of a whole ridge of them, and a
    likelihood ratio is nearer chi-square(2) than chi-square(1). See Andrews and Cheng (2012).
    """
    tests = [record.types_test] if record.types_test else record.homogeneity_tests
    weakest = min((as_ratio(test) for test in tests if not test.reason), default=math.inf)
    return float(np.interp(weakest, [_BARELY, _FIRMLY], [_MOST_ALLOWANCE, 1.0]))


@dataclass(frozen=True)
class LikelihoodCriterion:
    """That of a fit which is under the `equations`. Rises are in the log-likelihood itself."""

    ascent: Ascent
    record: Record
    equations: Equations

    def rise(self, point: Point) -> float:
        if not math.isfinite(point.objective) or point.is_collapsed:
            return math.inf
        return 2 * (self.ascent.best.loglik - point.loglik)

    def peaks(self) -> list[Optimum]:
        """Well-separated types cannot stand in for a normal, so their null needs no more."""
        if is_well_separated(self.record):
            best = self.ascent.best
            maxima = [self._under_equations.at(*best.model.centred(best.theta))]
        else:
            maxima = maxima_with_one_more_normal(self.ascent, self.equations)
        found = [Optimum(self.rise(point), self._reported(point).values, point) for point in maxima]
        return sorted(found, key=lambda peak: peak.rise)[:_MOST_PEAKS]

    def _reported(self, point: Point) -> Linear:
        """With derivatives in the dense parameters. Sparse dummies are left at zero."""
        likelihood, model = self.ascent.likelihood, point.model.without(Dummies)
        theta = point.theta[model.dense]
        shares = likelihood.average_shares(model, theta) if model.shares_vary else None
        found = linearised(reported, model, likelihood.frame, theta, shares)
        if not point.model.as_reported.has(Dummies):
            return found
        dummies = point.model.block(Dummies)
        before = [places_reported(point.model, likelihood.frame)[dummies].start] * dummies.size
        return Linear(*(np.insert(part, before, 0.0, axis=0) for part in found))

    @cached_property
    def _under_equations(self) -> Likelihood:
        return self.ascent.likelihood.under(self.equations)

    def holding(self, row: np.ndarray, target: float, start: Optimum) -> Optimum:
        """Its `values` are left empty, since a profile reads those of the peaks alone."""
        likelihood = self.ascent.likelihood.under(self.equations.plus(row, target))
        guess = self._guess(likelihood, start.state)
        point = climb_on_rows(likelihood, self.ascent, guess, enough=self.ascent.best.loglik)
        return Optimum(self.rise(point), _NO_VALUES, point)

    def _guess(self, likelihood: Likelihood, point: Point) -> Position:
        """The move from the point that meets the newest equation at the least loss, if the
        objective were quadratic.
        """
        assert likelihood.restriction is not None
        model, theta = point.model, point.theta.copy()
        distances, rows = likelihood.restriction.distances(model, theta[model.dense])
        newest = len(self.equations.rows)
        free = self._under_equations.free_at(point)
        curvatures, axes = np.linalg.eigh(-free.hessian(profiled(point.hessian).hessian))
        axes = free.basis @ axes
        direction = axes @ (rows[newest] @ axes / (np.abs(curvatures) + _LEAST_CURVATURE))
        if (pace := rows[newest] @ direction) > 1e-12:
            move = -distances[newest] / pace * direction
            theta[model.dense] += move / max(1.0, np.abs(move).max() / _LONGEST_GUESS)
        return Position(model, theta)

    @cached_property
    def _naive_cov(self) -> np.ndarray | None:
        """The inverse information; None where it is the variance of the estimates."""
        likelihood, point, layout = self.ascent.likelihood, self.ascent.best, self.record.layout
        if layout.has_plain_errors and not likelihood.at_floor(point).any():
            return None
        information = information_at(likelihood, point, profiled(point.hessian).hessian)
        root = self._reported(point).jacobian @ information.factor.T
        return root @ root.T

    def excess_variance(self, row: np.ndarray) -> float:
        return self.excess_variance_of(row[None], np.ones(1)) * allowance_for(self.record)

    def excess_variance_of(self, rows: np.ndarray, gaps: np.ndarray) -> float:
        """That from weights, clusters, first stages and the floor's bias. It is at least one."""
        fitted, mixture = self.record.distribution, self.record.mixture
        assert mixture is not None
        if self._naive_cov is None or (
            any(fitted.collapsed) and not self.record.layout.n_residuals
        ):
            return mixture.design_effect
        return max(1.0, excess_variance(rows, gaps, fitted.estimates.cov, self._naive_cov))
