"""The plain values that estimators return: estimates with their covariances, tests, findings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import combinations
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Layout
from momentgen.runtime import Specification

EMPTY = 1e-6  # a probability below this has no standard error
# With these the reported distribution is not an interior optimum.
DEGENERATE = frozenset(
    {
        "merged_categories",
        "empty_category",
        "support_at_bound",
        "probability_at_floor",
        "singular",
        "not_converged",
    }
)


@dataclass(frozen=True)
class TestResult:
    """A test of `null`. Where there is none, `stat` and `pvalue` are NaN and `reason` says why.

    `df` is None for a statistic that is standard normal under the null.
    """

    __test__ = False  # not for pytest to collect

    null: str
    stat: float
    pvalue: float
    df: int | None = None
    reason: str | None = None

    def __str__(self) -> str:
        if self.reason:
            return f"not available: {self.reason}"
        name = "z" if self.df is None else f"chi2({self.df})"
        pvalue = "p < 0.0001" if self.pvalue < 1e-4 else f"p = {self.pvalue:.4f}"
        return f"{name} = {self.stat:.2f}, {pvalue}"


@dataclass(frozen=True)
class Diagnostic:
    """A reason for care. `code` is stable, for programs; `message` is for people."""

    code: str
    message: str

    def __str__(self) -> str:
        return self.message


class Estimates(NamedTuple):
    values: np.ndarray
    cov: np.ndarray

    def delta(self, function: Callable[[np.ndarray], Any], used: int | None = None) -> Estimates:
        """The delta method for a function of the first `used` values, by complex steps."""
        values, cov = self.values[:used], self.cov[:used, :used]
        steps = 1e-30 * np.where(values == 0, 1.0, np.abs(values))
        with np.errstate(all="ignore"):
            moved = [np.ravel(function(values + 1j * step)).imag for step in np.diag(steps)]
            derivative = np.array(moved).T / steps
            return Estimates(np.ravel(function(values)), derivative @ cov @ derivative.T)

    def part(self, span: slice) -> Estimates:
        return Estimates(self.values[span], self.cov[span, span])

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.abs(self.cov.diagonal()))


def grid_moment(table: np.ndarray, support: Sequence[np.ndarray], q: Sequence[int]) -> Any:
    """E(prod beta_j^q_j) under a table of probabilities."""
    return (table * reduce(np.multiply.outer, map(np.power, support, q))).sum()


class Places(NamedTuple):
    """Where things stand in a vector of the tables, the supports, then other parameters."""

    tables: slice
    points: slice
    size: int  # of those two together
    support: list[slice]  # for each slope
    marginals: list[np.ndarray]  # for each slope, the matrix that sums the tables


def table_axes(K: tuple[int, ...], joint: bool) -> list[tuple[int, ...]]:
    """The slopes that each stored table covers."""
    slopes = range(len(K))
    return [tuple(slopes)] if joint else [*combinations(slopes, 1), *combinations(slopes, 2)]


@lru_cache(maxsize=256)
def table_matrix(K: tuple[int, ...], joint: bool, axes: tuple[int, ...]) -> np.ndarray:
    """The matrix that gives the table of the slopes `axes` from the stored tables."""
    stored = table_axes(K, joint)
    sizes = [prod(K[j] for j in held) for held in stored]
    i = next(i for i, held in enumerate(stored) if set(axes) <= set(held))
    rows = np.eye(sum(sizes))[sum(sizes[:i]) :][: sizes[i]].reshape(*(K[j] for j in stored[i]), -1)
    others = tuple(a for a, j in enumerate(stored[i]) if j not in axes)
    return rows.sum(axis=others).reshape(-1, sum(sizes))


@lru_cache(maxsize=64)
def places(K: tuple[int, ...], joint: bool) -> Places:
    marginals = [table_matrix(K, joint, (j,)) for j in range(len(K))]
    edges = [marginals[0].shape[1] + sum(K[:j]) for j in range(len(K) + 1)]
    support = list(map(slice, edges, edges[1:]))
    return Places(slice(edges[0]), slice(edges[0], edges[-1]), edges[-1], support, marginals)


@dataclass(frozen=True)
class Distribution:
    """The tables, the supports and gamma.

    `collapsed` marks the slopes whose points and probabilities have no standard errors. Their
    entries of `estimates.cov` are finite but meaningless.
    """

    K: tuple[int, ...]
    joint: bool
    estimates: Estimates
    collapsed: tuple[bool, ...]

    @property
    def places(self) -> Places:
        return places(self.K, self.joint)

    def table(self, axes: tuple[int, ...], values: np.ndarray | None = None) -> np.ndarray:
        matrix = table_matrix(self.K, self.joint, axes)
        values = self.estimates.values if values is None else values
        return matrix.dot(values[: matrix.shape[1]]).reshape([self.K[j] for j in axes])

    def table_errors(self, axes: tuple[int, ...]) -> np.ndarray:
        matrix = table_matrix(self.K, self.joint, axes)
        size, table = matrix.shape[1], self.table(axes)
        variances = (matrix.dot(self.estimates.cov[:size, :size]) * matrix).sum(axis=1)
        errors = np.sqrt(np.abs(variances)).reshape(table.shape)
        errors[(table < EMPTY) | any(self.collapsed[j] for j in axes)] = np.nan
        return errors

    def support(self, j: int, values: np.ndarray | None = None) -> np.ndarray:
        return (self.estimates.values if values is None else values)[self.places.support[j]]

    def mean(self, j: int, values: np.ndarray) -> Any:
        return self.table((j,), values) @ self.support(j, values)

    def covariance(self, j: int, k: int, values: np.ndarray) -> Any:
        first, second = (self.support(a, values) - self.mean(a, values) for a in (j, k))
        if j == k:
            return self.table((j,), values) @ first**2
        return first @ self.table((j, k), values) @ second

    def sd(self, j: int, values: np.ndarray) -> Any:
        return np.sqrt(self.covariance(j, j, values)) if self.K[j] > 1 else 0 * values[0]

    def ratio(self, j: int, values: np.ndarray) -> Any:
        return self.support(j, values)[-1] / self.support(j, values)[0]

    def correlation(self, j: int, k: int, values: np.ndarray) -> Any:
        return self.covariance(j, k, values) / (self.sd(j, values) * self.sd(k, values))

    def dependence(self, values: np.ndarray) -> list:
        """Central cross moments less the products of their factors: all zero if and only if the
        slopes are independent. A Wald test on them holds its level better than one on the cells.
        """
        gaps = []
        for axes in table_axes(self.K, self.joint):
            excess = self.table(axes, values) - reduce(
                np.multiply.outer, [self.table((j,), values) for j in axes]
            )
            centred = [self.support(j, values) - self.mean(j, values) for j in axes]
            gaps += [
                grid_moment(excess, centred, q)
                for q in np.ndindex(excess.shape)
                if np.count_nonzero(q) > 1
            ]
        return gaps

    def delta(self, function: Callable[[np.ndarray], Any]) -> Estimates:
        return self.estimates.delta(function, self.places.size)


class Mixture(NamedTuple):
    """The normal mixture that models u, and the maximised likelihood."""

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    loglik: float
    n_parameters: int
    lowest_bic: float  # over the numbers of components that were tried


class Record(NamedTuple):
    """All that a fit found. None of it grows with the number of rows."""

    method: str
    spec: Specification
    layout: Layout
    nobs: int
    dropped: int
    clusters: int | None
    distribution: Distribution
    least_squares: Estimates  # the intercept (zero if there is none), then every slope
    residual_sd: float
    slope_units: np.ndarray
    moments: Estimates  # of (beta - least-squares slope) / slope_units
    errors: Estimates  # raw moments of (u + a constant) / residual_sd
    j_test: TestResult
    misfit: float
    homogeneity_tests: tuple[TestResult, ...]
    diagnostics: tuple[Diagnostic, ...]
    mixture: Mixture | None = None
    gmm: Record | None = None


class SystemRecord(NamedTuple):
    """What the fit of a researcher's own conditions found."""

    labels: tuple[str, ...]
    estimates: Estimates
    nobs: int
    dropped: int
    clusters: int | None
    j_test: TestResult
    diagnostics: tuple[Diagnostic, ...]
