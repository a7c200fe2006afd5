"""A moment fit's criterion under linear equations, with its weights held as they are.

Least squares gave gamma before the conditions were formed. An equation that involves gamma is met
by minimum distance: with w the whitened conditions, gamma's error is B w + e, where e is
uncorrelated with w. So the equation is one more condition, with the variance that e gives it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccrm.estimators.constraints import Equations
from ccrm.estimators.intervals.tracing import Optimum
from ccrm.gmm.inference import infer
from ccrm.gmm.problem import TOLERANCE, Solution
from ccrm.gmm.solver import LOWER, UPPER
from ccrm.grid import Grid

from .distribution_stage import distribution_problem
from .paper import Fit

# The weight of an equation, against conditions whose Jacobian is about one. It then misses by a
# share of 1 / weight^2 of the way. A light one lets the solver move along it more easily.
LIGHT, HEAVY = 1e2, 1e5
_MET = 1e-3  # in working units: an equation that misses by more cannot be met
_SETTLED = 1e-9  # the same: when independence has been linearised often enough
_MOST_ROUNDS = 30
_ITERATIONS = 200
_DISTINCT = 0.05  # between two optima, in a probability or an effect
_MOST_PEAKS = 4
# Further starts give one category this share, and put it this many residual deviations away.
_OTHER_STARTS = ((0.05, 2.0), (0.05, -2.0), (0.3, 0.5), (0.3, -0.5))


class Minimum(NamedTuple):
    theta: np.ndarray
    gamma_moved: np.ndarray  # from least squares
    converged: bool


class GammaError(NamedTuple):
    """Gamma's error is `regression` @ w, plus something with the `residual_cov`."""

    regression: np.ndarray  # (gamma, whitened conditions)
    residual_cov: np.ndarray  # (gamma, gamma)
    naive_cov: np.ndarray  # of theta and gamma, if the weights inverted the covariance of w


class MomentCriterion:
    """That of the free `fit`, under the `equations`. Rises are from its value at `estimate`."""

    def __init__(self, fit: Fit, equations: Equations, estimate: Optimum | None = None) -> None:
        self.fit = fit
        self.equations = equations
        self.grid = Grid.of(fit.spec)
        self.problem = distribution_problem(fit.statistics, fit.spec)
        self.n = self.problem.features.n
        theta = fit.stage.theta
        self.whitener = self.problem.weigh(theta)[1]
        self.at_free_fit = self._conditions(theta)
        self.gamma_error = self.gamma_error_at(theta)
        self.estimate = theta if estimate is None else estimate.state.theta
        self.level = self.n * self.at_free_fit @ self.at_free_fit
        if estimate is not None:
            self.level += estimate.rise

        n_cells, n_gamma = self.grid.places.size, len(self.gamma_error.residual_cov)
        to_user = fit.to_user(np.eye(n_cells + n_gamma))
        self.of_theta = np.pad(to_user[:, :n_cells], [(0, 0), (0, len(theta) - n_cells)])
        self.of_gamma = to_user[:, n_cells:]
        self.at_zero = fit.reported(np.zeros(len(theta)))
        self.gaps = self.grid.gaps(len(self.at_zero))

    def _linearised(self, theta: np.ndarray) -> tuple:
        return self.problem.linearise(theta, self.whitener)

    def _conditions(self, theta: np.ndarray) -> np.ndarray:
        return self._linearised(theta)[0]

    def solution_at(self, theta: np.ndarray) -> Solution:
        return Solution(theta, self.problem.weigh(theta)[0], self.whitener, True, True)

    def gamma_error_at(self, theta: np.ndarray) -> GammaError:
        statistics, n = self.fit.statistics, self.n
        chosen = np.array(statistics.layout.gamma_positions, int)
        _, basis, response, _ = self._linearised(theta)
        # Only the part of w that moves the estimate is used, so that gamma stays at least squares.
        from_features = basis @ infer(self.problem, self.solution_at(theta), test=False).whitened
        variance = from_features @ statistics.features.corrected_cov @ from_features.T
        covariance = from_features @ statistics.with_first_step[:, chosen]
        slopes = np.linalg.lstsq(variance, covariance)[0].T
        residual_cov = statistics.first_step_cov[np.ix_(chosen, chosen)] - slopes @ covariance / n
        responses = np.vstack([response, slopes @ basis])
        naive_cov = responses @ responses.T / n
        naive_cov[len(theta) :, len(theta) :] += residual_cov
        return GammaError(slopes @ basis, residual_cov, naive_cov)

    def _minimum(
        self, rows: np.ndarray, targets: np.ndarray, start: np.ndarray, weight: float
    ) -> Optimum:
        """The minimum near `start` at which rows @ values = targets, in any order of categories."""
        regression, residual_cov, _ = self.gamma_error
        of_theta, of_gamma = rows @ self.of_theta, rows @ self.of_gamma
        of_conditions = -of_gamma @ regression
        constants = rows @ self.at_zero - targets - of_conditions @ self.at_free_fit
        variance = self.n * of_gamma @ residual_cov @ of_gamma.T
        sizes = np.sqrt(
            (of_theta**2).sum(axis=1) + (of_conditions**2).sum(axis=1) + np.abs(variance.diagonal())
        )
        spreads, axes = np.linalg.eigh(variance / np.outer(sizes, sizes))
        weights = (axes / np.sqrt(spreads.clip(0) + weight**-2)).T / sizes

        rank, width = self.whitener.shape
        whitener = np.zeros((rank + len(rows), width + len(start) + 1))
        whitener[:rank, :width] = self.whitener
        whitener[rank:] = weights @ np.column_stack(
            [of_conditions @ self.whitener, of_theta, constants]
        )
        theta, objective, distance, slope = self.problem.minimise(start, whitener, _ITERATIONS)

        conditions = self._conditions(theta)
        left_to_gamma = of_conditions @ conditions + of_theta @ theta + constants
        pull = self.n * weights.T @ (weights @ left_to_gamma)
        moved = regression @ (self.at_free_fit - conditions) - residual_cov @ (pull @ of_gamma)
        values = self.at_zero + self.of_theta @ theta + self.of_gamma @ moved
        is_met = (np.abs(rows @ values - targets) < _MET * sizes).all()
        rise = self.n * objective - self.level if is_met else math.inf
        return Optimum(rise, values, Minimum(theta, moved, min(distance, slope) < TOLERANCE))

    def minimum(self, equations: Equations, start: np.ndarray, weight: float = LIGHT) -> Optimum:
        """The minimum near `start` under the equations. Categories that would cross are tied."""
        tied = np.zeros(len(self.gaps), bool)
        theta = start
        for _ in range(_MOST_ROUNDS):
            rows, targets = equations.tangent(self.at_zero + self.of_theta @ theta)
            rows, targets = np.vstack([rows, self.gaps[tied]]), np.append(targets, 0.0 * tied[tied])
            found = self._minimum(rows, targets, theta, weight)
            crossed = ~tied & (self.gaps @ found.values < 0)
            if crossed.any():
                tied |= crossed
                continue
            moved, theta = np.abs(found.state.theta - theta).max(), found.state.theta
            if not equations.independent or moved < max(_SETTLED, weight**-2):
                break
        return found

    def starts(self) -> list[np.ndarray]:
        """The estimate; and others, where the ends of each slope take other shares and values."""
        places, limits, rms = self.grid.places, self.problem.limits, self.fit.statistics.rms
        starts = [self.estimate]
        for j, points in enumerate(places.support):
            members = places.marginals[0 if self.grid.types else j]
            for share, effect in _OTHER_STARTS if len(members) > 1 else ():
                end = 0 if effect < 0 else -1
                inside = members[end]
                theta = self.estimate.copy()
                theta[places.tables] = np.where(inside, share, 1 - share) / np.where(
                    inside, inside.sum(), (1 - inside).sum()
                )
                effects = np.linspace(-0.1, 0.1, len(members)) - effect * share
                effects[end] += effect
                theta[points] = effects / rms[j]
                theta[places.intercepts] = 0.0
                starts.append(np.clip(theta, limits[LOWER], limits[UPPER]))
        return starts

    def peaks(self) -> list[Optimum]:
        found = [self.minimum(self.equations, start) for start in self.starts()]
        distinct: list[Optimum] = []
        for optimum in sorted(found, key=lambda optimum: optimum.rise):
            if all(self._distance(optimum, better) > _DISTINCT for better in distinct):
                distinct.append(optimum)
        return distinct[:_MOST_PEAKS]

    def _distance(self, first: Optimum, second: Optimum) -> float:
        gaps = self.fit.effects(first.state.theta - second.state.theta)
        return np.abs(gaps[: self.grid.places.size]).max()

    def holding(self, row: np.ndarray, target: float, start: Optimum) -> Optimum:
        return self.minimum(self.equations.plus(row, target), start.state.theta)

    def excess_variance(self, row: np.ndarray) -> float:
        """Profiles are of optimal GMM, whose weights do invert the conditions' covariance."""
        return 1.0

    @cached_property
    def to_user(self) -> np.ndarray:
        """The derivatives of the reported values in theta, then in gamma."""
        return np.hstack([self.of_theta, self.of_gamma])
