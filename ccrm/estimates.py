"""Estimates with their covariance, and the distribution of slopes that they describe."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ccrm.grid import Axes, Grid, Places

EMPTY = 1e-6  # a probability below this has no standard error
_COMPLEX_STEP = 1e-30


def with_jacobian(
    function: Callable[[np.ndarray], Any], point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A function's values, (m,), and by complex steps their derivatives, (m, len(point))."""
    steps = _COMPLEX_STEP * np.where(point == 0, 1.0, np.abs(point))
    with np.errstate(all="ignore"):
        moved = [np.ravel(function(point + 1j * step)).imag for step in np.diag(steps)]
        return np.ravel(function(point)), np.array(moved).T / steps


class Estimates(NamedTuple):
    values: np.ndarray  # (k,)
    cov: np.ndarray  # (k, k)

    def delta(self, function: Callable[[np.ndarray], Any], used: int | None = None) -> Estimates:
        """The delta method for a function of the first `used` values."""
        values, derivative = with_jacobian(function, self.values[:used])
        with np.errstate(all="ignore"):
            return Estimates(values, derivative @ self.cov[:used, :used] @ derivative.T)

    def part(self, span: slice | np.ndarray) -> Estimates:
        """These of the values, with their covariance."""
        return Estimates(self.values[span], self.cov[span][:, span])

    @property
    def errors(self) -> np.ndarray:
        """The standard errors."""
        return np.sqrt(np.abs(self.cov.diagonal()))


NO_ESTIMATES = Estimates(np.zeros(0), np.zeros((0, 0)))


@lru_cache(maxsize=32)
def _factors(exponents: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """(monomials, degree): the variable in each factor of each monomial, or else -1."""
    factors = np.full((len(exponents), max(map(sum, exponents), default=0)), -1)
    for row, q in zip(factors, exponents, strict=True):
        row[: sum(q)] = np.arange(len(q)).repeat(q)
    return factors


@dataclass(frozen=True)
class Distribution:
    """The tables, the supports, any random intercepts, gamma, then `Record.extra_labels`.

    `collapsed` marks the slopes whose points and probabilities have no standard errors. Their
    entries of `estimates.cov` are finite but meaningless. Types collapse together, and have one
    mark even if they have no slope.

    Methods that take `values` compute from those in place of the estimates. They may be complex,
    which is how `delta` gets its derivatives. Slopes are numbered j and k, from zero.
    """

    grid: Grid
    estimates: Estimates
    collapsed: tuple[bool, ...]
    # For slopes that are also normal within types: by pair, where their standard deviation or
    # their correlation stands, counted from the end of the values.
    normal_places: Mapping[tuple[int, int], int] = field(default_factory=dict)

    @property
    def n_used(self) -> int:
        """How many of the first values describe the slopes."""
        return len(self.estimates.values) if self.normal_places else self.places.size

    @property
    def places(self) -> Places:
        return self.grid.places

    def table(self, axes: Axes, values: np.ndarray | None = None) -> np.ndarray:
        """The probabilities of the slopes `axes`, with an axis for each."""
        values = self.estimates.values if values is None else values
        if self.grid.marginals_only and len(axes) > 1:
            return np.full(self.grid.shape(axes), np.nan)
        if self.grid.product and len(axes) > 1:
            return reduce(np.multiply.outer, [self.table((j,), values) for j in axes])
        matrix = self.grid.matrix(axes)
        return matrix.dot(values[: matrix.shape[1]]).reshape(self.grid.shape(axes))

    def table_errors(self, axes: Axes) -> np.ndarray:
        """The standard errors of `table`; NaN for an empty cell or a collapsed slope."""
        table = self.table(axes)
        if self.grid.marginals_only and len(axes) > 1:
            return table
        if self.grid.product and len(axes) > 1:
            of_tables = self.estimates.values[self.places.tables]
            matrix = with_jacobian(partial(self.table, axes), of_tables)[1]
        else:
            matrix = self.grid.matrix(axes)
        size = matrix.shape[1]
        variances = (matrix.dot(self.estimates.cov[:size, :size]) * matrix).sum(axis=1)
        errors = np.sqrt(np.abs(variances)).reshape(table.shape)
        errors[table < EMPTY] = np.nan
        slopes = axes or (0,)  # the table of types has no slope's axis, and they have one mark
        if any(self.collapsed[j] for j in slopes):
            errors[...] = np.nan
        return errors

    def support(self, j: int, values: np.ndarray | None = None) -> np.ndarray:
        """The values that slope j takes."""
        return (self.estimates.values if values is None else values)[self.places.support[j]]

    def moments(
        self,
        exponents: Sequence[Sequence[int]],
        values: np.ndarray,
        shift: Any = 0.0,
        unit: Any = 1.0,
    ) -> np.ndarray:
        """E(prod ((beta_j - shift_j) / unit_j)^q_j) for each q, from the table of all cells."""
        slopes = (values[self.places.cells[:, int(self.grid.intercept) :]] - shift) / unit
        with_one = np.vstack([slopes.T, np.ones(len(slopes))])
        factors = _factors(tuple(map(tuple, exponents)))
        return with_one[factors].prod(axis=1) @ values[self.places.tables]

    def mean(self, j: int, values: np.ndarray) -> Any:
        """E(beta_j)."""
        return self.table((j,), values) @ self.support(j, values)

    def covariance(self, j: int, k: int, values: np.ndarray) -> Any:
        """cov(beta_j, beta_k), between the types and within them."""
        first, second = (self.support(a, values) - self.mean(a, values) for a in (j, k))
        if j == k:
            between = self.table((j,), values) @ first**2
        else:
            between = first @ self.table((j, k), values) @ second
        if (j, k) not in self.normal_places:
            return between
        own_j, own_k, both = (values[self.normal_places[pair]] for pair in [(j, j), (k, k), (j, k)])
        return between + own_j * own_k * (1 if j == k else both)

    def sd(self, j: int, values: np.ndarray) -> Any:
        """The standard deviation of slope j."""
        if self.grid.K[j] == 1 and (j, j) not in self.normal_places:
            return np.zeros_like(values[0])  # the root of zero would have no derivative
        return np.sqrt(self.covariance(j, j, values))

    def ratio(self, j: int, values: np.ndarray) -> Any:
        """The last value of slope j over its first."""
        return self.support(j, values)[-1] / self.support(j, values)[0]

    def correlation(self, j: int, k: int, values: np.ndarray) -> Any:
        """corr(beta_j, beta_k)."""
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
        """The delta method for a function of the tables, supports and intercepts."""
        return self.estimates.delta(function, self.n_used)
