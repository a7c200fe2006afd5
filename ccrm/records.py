"""The plain values that estimators return: estimates with their covariances, tests, findings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Layout
from ccrm.grid import INTERCEPT, Grid, Places, label
from momentgen.runtime import Specification

EMPTY = 1e-6  # a probability below this has no standard error
# With these the reported distribution is not an interior optimum.
DEGENERATE = frozenset(
    {
        "merged_categories",
        "empty_category",
        "support_at_bound",
        "probability_at_floor",
        "collapsed_type",
        "singular",
        "not_converged",
    }
)


@dataclass(frozen=True)
class TestResult:
    """A test of `null`. Where there is none, `stat` and `pvalue` are NaN and `reason` says why.

    `df` is None for a statistic that is standard normal under the null, and 0 for one whose
    distribution was simulated.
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
        name = "z" if self.df is None else f"chi2({self.df})" if self.df else "statistic"
        pvalue = "p < 0.0001" if self.pvalue < 1e-4 else f"p = {self.pvalue:.4f}"
        return f"{name} = {self.stat:.2f}, {pvalue}"


@dataclass(frozen=True)
class Diagnostic:
    """A reason for care. `code` is stable, for programs; `message` is for people."""

    code: str
    message: str

    def __str__(self) -> str:
        return self.message


def with_jacobian(
    function: Callable[[np.ndarray], Any], point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A function's values and, by complex steps, their derivatives."""
    steps = 1e-30 * np.where(point == 0, 1.0, np.abs(point))
    with np.errstate(all="ignore"):
        moved = [np.ravel(function(point + 1j * step)).imag for step in np.diag(steps)]
        return np.ravel(function(point)), np.array(moved).T / steps


class Estimates(NamedTuple):
    values: np.ndarray
    cov: np.ndarray

    def delta(self, function: Callable[[np.ndarray], Any], used: int | None = None) -> Estimates:
        """The delta method for a function of the first `used` values."""
        values, derivative = with_jacobian(function, self.values[:used])
        with np.errstate(all="ignore"):
            return Estimates(values, derivative @ self.cov[:used, :used] @ derivative.T)

    def part(self, span: slice) -> Estimates:
        return Estimates(self.values[span], self.cov[span, span])

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.abs(self.cov.diagonal()))


@dataclass(frozen=True)
class Distribution:
    """The tables, the supports, any random intercepts, gamma, then `Record.extra_labels`.

    `collapsed` marks the slopes whose points and probabilities have no standard errors. Their
    entries of `estimates.cov` are finite but meaningless. Types collapse together, and have one
    mark even if they have no slope.
    """

    grid: Grid
    estimates: Estimates
    collapsed: tuple[bool, ...]

    @property
    def places(self) -> Places:
        return self.grid.places

    def table(self, axes: tuple[int, ...], values: np.ndarray | None = None) -> np.ndarray:
        matrix = self.grid.matrix(axes)
        values = self.estimates.values if values is None else values
        return matrix.dot(values[: matrix.shape[1]]).reshape(self.grid.shape(axes))

    def table_errors(self, axes: tuple[int, ...]) -> np.ndarray:
        matrix = self.grid.matrix(axes)
        size, table = matrix.shape[1], self.table(axes)
        variances = (matrix.dot(self.estimates.cov[:size, :size]) * matrix).sum(axis=1)
        errors = np.sqrt(np.abs(variances)).reshape(table.shape)
        errors[(table < EMPTY) | any(self.collapsed[j] for j in axes or (0,))] = np.nan
        return errors

    def support(self, j: int, values: np.ndarray | None = None) -> np.ndarray:
        return (self.estimates.values if values is None else values)[self.places.support[j]]

    def moments(
        self,
        exponents: Sequence[Sequence[int]],
        values: np.ndarray,
        shift: Any = 0.0,
        unit: Any = 1.0,
    ) -> np.ndarray:
        """E(prod ((beta_j - shift_j) / unit_j)^q_j) for each q, from the table of all cells."""
        powers = np.array(exponents, int).reshape(len(exponents), 1, len(self.grid.K))
        slopes = (values[self.places.cells[:, int(self.grid.intercept) :]] - shift) / unit
        return (slopes**powers).prod(axis=2) @ values[self.places.tables]

    def mean(self, j: int, values: np.ndarray) -> Any:
        return self.table((j,), values) @ self.support(j, values)

    def covariance(self, j: int, k: int, values: np.ndarray) -> Any:
        first, second = (self.support(a, values) - self.mean(a, values) for a in (j, k))
        if j == k:
            return self.table((j,), values) @ first**2
        return first @ self.table((j, k), values) @ second

    def sd(self, j: int, values: np.ndarray) -> Any:
        return np.sqrt(self.covariance(j, j, values)) if self.grid.K[j] > 1 else 0 * values[0]

    def ratio(self, j: int, values: np.ndarray) -> Any:
        return self.support(j, values)[-1] / self.support(j, values)[0]

    def correlation(self, j: int, k: int, values: np.ndarray) -> Any:
        return self.covariance(j, k, values) / (self.sd(j, values) * self.sd(k, values))

    def dependence(self, values: np.ndarray) -> list:
        """Central cross moments less the products of their factors: all zero if and only if the
        slopes are independent. A Wald test on them holds its level better than one on the cells.
        """
        gaps = []
        for axes in self.grid.stored:
            excess = self.table(axes, values) - reduce(
                np.multiply.outer, [self.table((j,), values) for j in axes]
            )
            centred = [self.support(j, values) - self.mean(j, values) for j in axes]
            gaps += [
                (excess * reduce(np.multiply.outer, map(np.power, centred, q))).sum()
                for q in np.ndindex(excess.shape)
                if np.count_nonzero(q) > 1
            ]
        return gaps

    def delta(self, function: Callable[[np.ndarray], Any]) -> Estimates:
        return self.estimates.delta(function, self.places.size)


class Mixture(NamedTuple):
    """The normal mixture that models u, and what else only the likelihood has."""

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray  # where the terms of `scale` are at `scale_centre`, over all types
    loglik: float
    n_parameters: int
    lowest_bic: float  # over the numbers of components that were tried
    entropy: float | None = None
    design_effect: float = 1.0  # of weights and clusters on the variance of the estimates
    scale_by_type: bool = False
    scale_centre: np.ndarray = np.zeros(0)
    share_effects: Estimates = Estimates(np.zeros(0), np.zeros((0, 0)))  # by type, then term
    maxima: np.ndarray = np.zeros(0)  # rows of: gap, observations, then the cells' parameters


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
    borrowed: bool = False  # a likelihood fit of version 0.1 has the moments and tests of `gmm`
    types_test: TestResult | None = None  # the likelihood's, of one type against these

    @property
    def gamma_labels(self) -> list[str]:
        common = self.layout.intercept and not self.spec.intercept
        return [INTERCEPT] * common + list(self.layout.controls)

    @property
    def extra_labels(self) -> list[str]:
        by_type = self.mixture is not None and self.mixture.scale_by_type
        return extra_labels(self.layout, self.spec.types, by_type)


def extra_labels(layout: Layout, types: int, scale_by_type: bool) -> list[str]:
    """Each type's log odds against the first, the log scale of u, and its s.d. in each type."""
    odds = [INTERCEPT, *layout.share_terms] if layout.shares else []
    return [
        *(f"share_{k + 1}[{term}]" for k in range(1, types) for term in odds),
        *(f"scale[{term}]" for term in layout.scale_terms),
        *(label("u_sd", k + 1) for k in range(types * scale_by_type)),
    ]


class SystemRecord(NamedTuple):
    """What the fit of a researcher's own conditions found."""

    labels: tuple[str, ...]
    estimates: Estimates
    nobs: int
    dropped: int
    clusters: int | None
    j_test: TestResult
    diagnostics: tuple[Diagnostic, ...]
