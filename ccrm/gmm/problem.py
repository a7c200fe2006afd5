"""A GMM problem, and its estimation by repeated weighting."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple, Protocol

import numpy as np

from . import solver
from .weighting import instrumented_means, weigh, whiten

# A minimisation has converged when the remaining step is shorter than this, in standard errors.
TOLERANCE = 1e-3
_ITERATIONS = 2000
_SCREENING_ITERATIONS = 60
_MOST_REWEIGHTINGS = 200
_UNCONSTRAINED = np.array([[-np.inf], [np.inf], [-1.0], [1.0]])


class Features(NamedTuple):
    """The mean of f over n observations, and n times the covariance of that mean.

    `cov` gives the weights. `corrected_cov` also allows for a first step, and gives inference.
    """

    n: float
    mean: np.ndarray
    cov: np.ndarray
    corrected_cov: np.ndarray


class Solution(NamedTuple):
    """`whitener` is refreshed at `theta`, where C(theta) is `matrix`."""

    theta: np.ndarray
    matrix: np.ndarray
    whitener: np.ndarray
    converged: bool
    stationary: bool  # the weaker test, for a singular Jacobian


class Linearised(NamedTuple):
    """Whitened conditions at one theta. n times their sum of squares is the criterion."""

    conditions: np.ndarray  # (rank,)
    jacobian: np.ndarray  # (rank, parameters)


def unconstrained(size: int) -> np.ndarray:
    """Limits, in the solver's layout, that constrain nothing."""
    return _UNCONSTRAINED.repeat(size, axis=1)


class Problem:
    """`address` is the kernel's. C(theta) is a sum of loading * coefficient over `entries`.

    Entries of theta past the last column of `limits` are constants.
    """

    def __init__(
        self,
        address: int,
        entries: np.ndarray,
        loadings: np.ndarray,
        rho_shape: tuple[int, int],
        features: Features,
        limits: np.ndarray,
    ) -> None:
        self.address, self.entries, self.loadings = address, entries, loadings
        self.features, self.limits = features, limits
        self.rho = instrumented_means(entries, loadings, features.mean, *rho_shape)

    def with_limits(self, limits: np.ndarray) -> Problem:
        problem = copy(self)
        problem.limits = limits
        return problem

    def weigh(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """C(theta), and the whitener of the centred conditions there, less redundant ones."""
        matrix, cov = weigh(
            self.address, theta, self.rho, self.entries, self.loadings, self.features.cov
        )
        return matrix, whiten(cov)[0]

    def minimise(
        self, start: np.ndarray, whitener: np.ndarray, iterations: int = _ITERATIONS
    ) -> tuple:
        n = self.features.n
        return solver.minimise(self.address, start, self.rho, whitener, self.limits, n, iterations)

    @property
    def n(self) -> float:
        return self.features.n

    def linearise(self, theta: np.ndarray, whitener: np.ndarray) -> tuple:
        """As `solver.linearise`."""
        return solver.linearise(self.address, theta, self.rho, whitener, self.limits)

    def corrected_cov(self, theta: np.ndarray) -> np.ndarray:
        """That of the features which `weigh` gives the matrix for."""
        return self.features.corrected_cov

    def carried_by(self, theta: np.ndarray) -> np.ndarray | float:
        """No theta can make a few rows stand out in a polynomial of fixed degree."""
        return np.inf

    def conditions(self, theta: np.ndarray, rho: np.ndarray | None = None) -> tuple:
        """Their mean and its Jacobian, for the sample or for other means `rho`."""
        rho = self.rho if rho is None else rho
        return solver.conditions(self.address, theta, rho, self.limits.shape[1])

    def updated(self, theta: np.ndarray) -> Linearised:
        """Whitened by their own covariance at theta, as in the continuously updated criterion.

        The Jacobian is taken at the nearest means of f that meet the conditions. That makes it
        independent of them (Kleibergen, 2005), and gives the criterion's exact gradient.
        """
        _, mean, _, cov = self.features
        matrix, variance = weigh(self.address, theta, self.rho, self.entries, self.loadings, cov)
        whitener = whiten(variance)[0]
        whitened = whitener.dot(matrix)
        conditions = whitened.dot(mean)
        nearest = mean - cov.dot(conditions.dot(whitened))
        rho = instrumented_means(self.entries, self.loadings, nearest, *self.rho.shape)
        return Linearised(conditions, whitener.dot(self.conditions(theta, rho)[1]))


class _FixedProblem(Problem):
    def __init__(
        self, distance: Distance, address: int, features: Features, limits: np.ndarray
    ) -> None:
        self.address, self.rho, self.features, self.limits = address, distance.rho, features, limits
        self.weights = distance.matrix, distance.whitener

    def weigh(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.weights


class Distance(NamedTuple):
    """Conditions c(theta) + matrix f, whose covariance and so whose weights are fixed."""

    address: Callable[[str], int]  # of a kernel's function, by name
    rho: np.ndarray
    matrix: np.ndarray
    whitener: np.ndarray

    def problem(self, entry: str, features: Features, limits: np.ndarray) -> Problem:
        return _FixedProblem(self, self.address(entry), features, limits)


class AnyProblem(Protocol):
    """What `estimate` and `infer` ask of a `Problem`. A `SmoothProblem` has it too."""

    limits: np.ndarray

    @property
    def n(self) -> float: ...

    def weigh(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def minimise(self, start: np.ndarray, whitener: np.ndarray, iterations: int = ...) -> tuple: ...

    def linearise(self, theta: np.ndarray, whitener: np.ndarray) -> tuple: ...

    def corrected_cov(self, theta: np.ndarray) -> np.ndarray: ...

    def updated(self, theta: np.ndarray) -> Linearised: ...

    def carried_by(self, theta: np.ndarray) -> np.ndarray | float:
        """For each condition g, the rows that carry its variance: (sum g^2)^2 / sum g^4."""


def best_start(problem: Problem, starts: Sequence[np.ndarray], whitener: np.ndarray) -> np.ndarray:
    """The lowest point reached by a short run from each start; the earlier one in a tie."""
    if len(starts) == 1:
        return starts[0]
    runs = [problem.minimise(start, whitener, _SCREENING_ITERATIONS) for start in starts]
    lowest = min(run[1] for run in runs)
    return next(run[0] for run in runs if run[1] <= lowest * (1 + 1e-6))


def estimate(
    problem: AnyProblem, start: np.ndarray, whitener: np.ndarray | None, steps: int | None
) -> Solution:
    """Minimise `steps` times, refreshing the weights after each; with None, until they settle."""
    theta = start
    if whitener is None:
        whitener = problem.weigh(theta)[1]
    settled = steps is not None
    for step in range(steps or _MOST_REWEIGHTINGS):
        if steps is None and step and problem.minimise(theta, whitener, 0)[2] < 1e-7:
            settled = True
            break
        theta, _, distance, slope = problem.minimise(theta, whitener)
        matrix, whitener = problem.weigh(theta)
    if not settled:
        settled = problem.minimise(theta, whitener, 0)[2] < TOLERANCE
    return Solution(
        theta, matrix, whitener, settled and distance < TOLERANCE, settled and slope < TOLERANCE
    )
