"""The conditional moments as the criterion of a test of equations, and so of profiles."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccrm.estimates import Estimates
from ccrm.estimators.constraints import Equations, excess_variance
from ccrm.estimators.intervals.tracing import Optimum
from ccrm.gmm.problem import Linearised
from ccrm.gmm.smooth import descend

from .forms import Cells
from .search import Found, limits_of

_HELD_TO = 1e-3  # standard errors, within which an equation is met
_MET = 1e-3  # in working units
_AIM, _MOST_STEPS = 0.03, 40  # standard errors by which a descent of a profile may stop short
_MOST_ROUNDS = 8  # of tying categories that have crossed
_DISTINCT = 0.1
_MOST_PEAKS = 3


class State(NamedTuple):
    theta: np.ndarray
    sigma: np.ndarray
    converged: bool


@dataclass(frozen=True)
class ConditionalCriterion:
    """Least squares is a further set of conditions, so that equations may name the controls.

    The reported values are `at_zero` + `to_user` @ (theta, the move from least squares).
    """

    found: Found
    at_zero: np.ndarray
    to_user: np.ndarray
    cov: np.ndarray  # of theta and least squares
    naive_theta_cov: np.ndarray
    equations: Equations
    estimate: Optimum | None = None  # under those equations

    @cached_property
    def naive_cov(self) -> np.ndarray:
        """That which the criterion's curvature gives."""
        size = len(self.found.theta)
        naive = np.zeros_like(self.cov)
        naive[:size, :size], naive[size:, size:] = self.naive_theta_cov, self.cov[size:, size:]
        return naive

    @cached_property
    def free(self) -> Optimum:
        """Its `rise` is the criterion itself."""
        problem, theta = self.found.problem, self.found.theta
        conditions = problem.linearised(theta).conditions
        values = self.at_zero + self.to_user[:, : len(theta)] @ theta
        return Optimum(
            problem.n * conditions @ conditions, values, State(theta, problem.sigma, True)
        )

    def _held(self, rows: np.ndarray, targets: np.ndarray, start: State, aim: float) -> Optimum:
        problem, size, level = self.found.problem, len(start.theta), self.free.rise
        assert isinstance(problem.form, Cells)
        in_working, gaps = rows @ self.to_user, targets - rows @ self.at_zero
        of_theta, of_coefficients = in_working[:, :size], in_working[:, size:]
        pulled = self.cov[size:, size:] @ of_coefficients.T
        lengths = np.linalg.norm(of_theta, axis=1)
        variance = problem.n * of_coefficients @ pulled + np.diag((_HELD_TO * lengths) ** 2)
        sizes = np.sqrt(variance.diagonal()).clip(1e-300)
        spreads, axes = np.linalg.eigh(variance / np.outer(sizes, sizes))
        weights = (axes / np.sqrt(spreads.clip(1e-12))).T / sizes

        def with_equations(theta: np.ndarray) -> Linearised:
            conditions, jacobian = problem.linearised(theta)
            return Linearised(
                np.append(conditions, weights @ (of_theta @ theta - gaps)),
                np.vstack([jacobian, weights @ of_theta]),
            )

        problem.sigma = start.sigma
        limits = limits_of(problem.form, problem.working)
        found = descend(with_equations, start.theta, limits, problem.n, aim, _MOST_STEPS)
        left = gaps - of_theta @ found.theta
        moved = problem.n * pulled @ (weights.T @ (weights @ left))
        is_met = (np.abs(left - of_coefficients @ moved) <= _MET * np.maximum(lengths, sizes)).all()
        return Optimum(
            problem.n * found.objective - level if is_met else math.inf,
            self.at_zero + self.to_user @ np.r_[found.theta, moved],
            State(found.theta, problem.sigma, found.distance < 10 * aim),
        )

    def minimum(self, equations: Equations, start: Optimum, aim: float = _AIM) -> Optimum:
        """That near the start, under the equations. Categories that would cross are tied."""
        gaps = equations.grid.gaps(len(self.at_zero))
        tied, found = np.zeros(len(gaps), bool), start
        for _ in range(_MOST_ROUNDS):
            rows, targets = equations.tangent(found.values)
            rows, targets = np.vstack([rows, gaps[tied]]), np.append(targets, np.zeros(tied.sum()))
            last, found = found, self._held(rows, targets, found.state, aim)
            crossed = ~tied & (gaps @ found.values < 0)
            tied |= crossed
            has_moved = np.abs(found.state.theta - last.state.theta).max() > _MET * aim
            if not (crossed.any() or (equations.independent and has_moved)):
                break
        return found

    def peaks(self) -> list[Optimum]:
        best = self.estimate or self.free._replace(rise=0.0)
        peaks, grid = [best], self.equations.grid
        for other in self.found.others:
            theta = other if (order := grid.ascending(other)) is None else other[order]
            if all(np.abs(theta - peak.state.theta).max() > _DISTINCT for peak in peaks):
                start = best._replace(state=best.state._replace(theta=theta))
                found = self.minimum(self.equations, start)
                if all(np.abs(found.state.theta - p.state.theta).max() > _DISTINCT for p in peaks):
                    peaks.append(found)
        peaks = [peak._replace(rise=peak.rise - best.rise) for peak in peaks]
        return sorted(peaks, key=lambda peak: peak.rise)[:_MOST_PEAKS]

    def holding(self, row: np.ndarray, target: float, start: Optimum) -> Optimum:
        found = self.minimum(self.equations.plus(row, target), start)
        return found._replace(rise=found.rise - (self.estimate.rise if self.estimate else 0.0))

    def excess_variance(self, row: np.ndarray) -> float:
        return self.excess_variance_of(row[None], np.ones(1))

    def excess_variance_of(self, rows: np.ndarray, gaps: np.ndarray) -> float:
        return excess_variance(rows @ self.to_user, gaps, self.cov, self.naive_cov)

    def estimates_at(self, best: Optimum) -> Estimates:
        """The free estimate's errors are projected onto the equations, as the criterion does."""
        rows = self.equations.tangent(best.values)[0] @ self.to_user
        rows /= np.sqrt(np.abs((rows @ self.naive_cov * rows).sum(axis=1, keepdims=True))).clip(
            1e-300
        )
        along = (
            self.naive_cov
            @ rows.T
            @ np.linalg.pinv(rows @ self.naive_cov @ rows.T, 1e-12, hermitian=True)
        )
        response = self.to_user - self.to_user @ along @ rows
        return self.equations.exactly(Estimates(best.values, response @ self.cov @ response.T))
