"""What a fit stores: a few vectors with their covariances, in the user's units."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ccrm.estimators import diagnostics
from ccrm.estimators.distribution_stage import table_axes
from ccrm.estimators.hypotheses import Diagnostic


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

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.abs(self.cov.diagonal()))


class Places(NamedTuple):
    """Where things stand in the vector (tables, supports, gamma)."""

    support: list[slice]
    marginals: list[np.ndarray]  # matrices that sum the tables
    size: int  # all but gamma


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
    return Places(list(map(slice, edges, edges[1:])), marginals, edges[-1])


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
        errors[(table < diagnostics.EMPTY) | any(self.collapsed[j] for j in axes)] = np.nan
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
                (excess * reduce(np.multiply.outer, map(np.power, centred, q))).sum()
                for q in np.ndindex(excess.shape)
                if np.count_nonzero(q) > 1
            ]
        return gaps

    def delta(self, function: Callable[[np.ndarray], Any]) -> Estimates:
        return self.estimates.delta(function, self.places.size)


def assess(
    K: tuple[int, ...],
    joint: bool,
    estimates: Estimates,
    effects: np.ndarray,
    singular: bool,
    names: tuple[str, ...],
    n: int,
    restrained: Sequence[Diagnostic] = (),
) -> tuple[Distribution, list[Diagnostic]]:
    """Judge an estimated distribution. `effects` holds the supports in residual deviations."""
    where, (values, cov) = places(K, joint), estimates
    cells = where.support[0].start
    findings = list(restrained)
    collapsed = []
    for name, points, matrix in zip(names, where.support, where.marginals, strict=True):
        shares = matrix.dot(values[:cells])
        own = effects[points.start - cells : points.stop - cells]
        collapse = diagnostics.collapse(name, own.tolist(), shares.tolist())
        collapsed.append(collapse is not None or bool(restrained))
        if collapse:
            findings.append(collapse)
        elif len(shares) > 1 and not restrained:
            variances = matrix.dot(cov[:cells, :cells]).dot(matrix.T).diagonal()
            findings += diagnostics.fragility(
                name, values[points], shares, cov[points, points], variances, n
            )
    if singular and not any(collapsed):
        findings.append(diagnostics.SINGULAR)
        collapsed = [True] * len(K)
    distribution = Distribution(K, joint, estimates, tuple(collapsed))
    return distribution, findings + list(_empty_cells(distribution, names))


def _empty_cells(distribution: Distribution, names: tuple[str, ...]) -> Iterator[Diagnostic]:
    for axes in table_axes(distribution.K, distribution.joint):
        if len(axes) > 1 and not any(distribution.collapsed[j] for j in axes):
            cells = np.argwhere(distribution.table(axes) < diagnostics.EMPTY)
            if len(cells):
                yield diagnostics.empty_cells([names[j] for j in axes], cells)


class Mixture(NamedTuple):
    """The normal mixture that models u, and the maximised likelihood."""

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    loglik: float
    n_parameters: int
    lowest_bic: float  # over the numbers of components that were tried
