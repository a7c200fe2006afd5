"""The quantities that a result reports, each as (estimate, standard error)."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from math import comb, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.estimators.distribution_stage import table_axes
from ccrm.estimators.hypotheses import TestResult, unavailable, wald
from ccrm.estimators.inversion import shift_moments
from ccrm.records import Estimates, table_matrix
from momentgen.runtime import monomials

from .parameters import series

if TYPE_CHECKING:
    from .result import Record

Pair = tuple[Any, Any]
INTERCEPT = "Intercept"


def _slopes(record: Record) -> range:
    return range(record.spec.p)


def support(record: Record) -> Pair:
    """For each slope, its values in ascending order."""
    d = record.distribution
    errors = d.estimates.errors
    return (
        tuple(d.support(j).copy() for j in _slopes(record)),
        tuple(d.support(j, errors) * (np.nan if d.collapsed[j] else 1) for j in _slopes(record)),
    )


def marginals(record: Record) -> Pair:
    """For each slope, the probabilities of its values."""
    d, slopes = record.distribution, _slopes(record)
    return tuple(d.table((j,)) for j in slopes), tuple(d.table_errors((j,)) for j in slopes)


def probabilities(record: Record) -> Pair:
    """The joint table, of shape (K_1, .., K_p); None where it is not identified."""
    d, axes = record.distribution, tuple(_slopes(record))
    return (d.table(axes), d.table_errors(axes)) if d.joint else (None, None)


def pairwise(record: Record) -> Pair:
    """The table of each pair of slopes, keyed by their two names."""
    d, names = record.distribution, record.layout.random
    pairs = {(names[j], names[k]): (j, k) for j, k in combinations(_slopes(record), 2)}
    return (
        {key: d.table(axes) for key, axes in pairs.items()},
        {key: d.table_errors(axes) for key, axes in pairs.items()},
    )


def _each_slope(record: Record, function: Callable[[int, np.ndarray], Any]) -> Pair:
    d = record.distribution
    estimates = d.delta(lambda values: [function(j, values) for j in _slopes(record)])
    return estimates.values, np.where(d.collapsed, np.nan, estimates.errors)


def mean(record: Record) -> Pair:
    """The mean of each slope's distribution. A degenerate one takes the moment stage's error."""
    d = record.distribution
    values, errors = _each_slope(record, d.mean)
    unrestricted = record.moments.errors[: record.spec.p] * record.slope_units
    return values, np.where(d.collapsed, unrestricted, errors)


def sd(record: Record) -> Pair:
    """The standard deviation of each slope's estimated distribution."""
    d = record.distribution
    return _each_slope(
        record, lambda j, v: np.sqrt(d.covariance(j, j, v)) if d.K[j] > 1 else 0 * v[0]
    )


def ratio(record: Record) -> Pair:
    """b_K / b_1 for each slope."""
    d = record.distribution
    return _each_slope(record, lambda j, v: d.support(j, v)[-1] / d.support(j, v)[0])


def correlation(record: Record) -> Pair:
    """The correlation matrix of the slopes; NaN for a slope that is constant or degenerate."""
    import pandas as pd

    d, names = record.distribution, list(record.layout.random)
    values, errors = np.full((2, len(names), len(names)), np.nan)
    varying = [j for j in _slopes(record) if d.K[j] > 1 and not d.collapsed[j]]
    values[varying, varying], errors[varying, varying] = 1.0, 0.0
    for j, k in combinations(varying, 2):

        def value(v: np.ndarray, j: int = j, k: int = k) -> Any:
            return d.covariance(j, k, v) / np.sqrt(d.covariance(j, j, v) * d.covariance(k, k, v))

        estimate = d.delta(value)
        values[j, k] = values[k, j] = estimate.values[0]
        errors[j, k] = errors[k, j] = estimate.errors[0]
    return pd.DataFrame(values, names, names), pd.DataFrame(errors, names, names)


def raw_moments(record: Record) -> Estimates:
    """E(prod beta_j^q_j), by the binomial theorem from the moments in working units."""
    exponents, p = record.spec.moment_exponents, record.spec.p
    position = {q: i for i, q in enumerate([(0,) * p, *exponents])}
    anchor, units = record.least_squares.values[1 : 1 + p], record.slope_units
    matrix = np.zeros((len(exponents), len(position)))
    for row, q in enumerate(exponents):
        for part in monomials.divisors(q, [True] * p):
            matrix[row, position[part]] = prod(
                comb(q[j], k) * units[j] ** k * anchor[j] ** (q[j] - k) for j, k in enumerate(part)
            )
    values, cov = record.moments
    return Estimates(matrix[:, 0] + matrix[:, 1:] @ values, matrix[:, 1:] @ cov @ matrix[:, 1:].T)


def _labelled(estimates: Estimates, labels: list[str]) -> Pair:
    return series(estimates.values, labels), series(estimates.errors, labels)


def label(stem: str, *indices: int) -> str:
    return "_".join([stem, *map(str, indices)])


def moments(record: Record) -> Pair:
    """The moment stage's E(prod beta_j^q_j), labelled m_q, by degree from degree 1."""
    return _labelled(raw_moments(record), [label("m", *q) for q in record.spec.moment_exponents])


def kappa2(record: Record) -> Pair:
    """E(beta)^2 / E(beta^2) for each slope, from the moment stage; 1 for a constant slope."""
    if record.spec.order < 2:
        return np.full(record.spec.p, np.nan), np.full(record.spec.p, np.nan)
    own = record.spec.own_moments
    estimates = raw_moments(record).delta(lambda m: [m[i[0]] ** 2 / m[i[1]] for i in own])
    return estimates.values, estimates.errors


def error_moments(record: Record) -> Pair:
    """The central moments of u, labelled sigma_r, from r = 2."""
    powers = np.arange(2, record.spec.order + 1)
    estimates = record.errors.delta(
        lambda sigma: np.array(shift_moments(sigma, -sigma[0])[1:]) * record.residual_sd**powers
    )
    return _labelled(estimates, [label("sigma", r) for r in powers.tolist()])


def _gamma_labels(record: Record) -> list[str]:
    return [INTERCEPT] * record.layout.intercept + list(record.layout.controls)


def gamma(record: Record) -> Pair:
    """The intercept and the coefficients of the controls."""
    (values, cov), size = record.distribution.estimates, record.distribution.places.size
    return _labelled(Estimates(values[size:], cov[size:, size:]), _gamma_labels(record))


def ols(record: Record) -> Pair:
    """All least-squares coefficients. Those of the random regressors estimate the mean slopes."""
    values, errors = _labelled(record.least_squares, [INTERCEPT, *record.layout.names[1:]])
    start = 0 if record.layout.intercept else 1
    return values.iloc[start:], errors.iloc[start:]


def homogeneity_test(record: Record) -> TestResult:
    tests = record.homogeneity_tests
    if len(tests) == 1 or tests[0].reason:
        return tests[0]
    strongest = min(tests, key=lambda test: test.pvalue)
    pvalue = min(1.0, len(tests) * strongest.pvalue)
    return TestResult("no slope varies (Bonferroni)", strongest.stat, pvalue)


def independence_test(record: Record) -> TestResult:
    d = record.distribution
    null = f"the slopes are {'' if d.joint else 'pairwise '}independent"
    if sum(size > 1 for size in d.K) < 2:
        return unavailable(null, "it needs two slopes that vary")
    if any(d.collapsed):
        return unavailable(null, "a slope's distribution is degenerate")
    return wald(null, *d.delta(d.dependence))


def table_labels(K: tuple[int, ...], axes: tuple[int, ...]) -> list[str]:
    """pi_1_2 for a cell of the joint table, lambda_j_k for a marginal, pi_1_x_2 for a pair."""
    if len(axes) == 1 < len(K):
        return [label("lambda", axes[0] + 1, k + 1) for k in range(K[axes[0]])]
    cells = (dict(zip(axes, cell, strict=True)) for cell in np.ndindex(*(K[j] for j in axes)))
    return [
        "_".join(["pi", *(str(cell[j] + 1) if j in cell else "x" for j in range(len(K)))])
        for cell in cells
    ]


def support_labels(K: tuple[int, ...]) -> list[str]:
    if len(K) == 1:
        return [label("b", k + 1) for k in range(K[0])]
    return [label("b", j + 1, k + 1) for j, size in enumerate(K) for k in range(size)]


def reported_tables(K: tuple[int, ...], joint: bool) -> list[tuple[int, ...]]:
    """The stored tables, and the marginals if those are not among them."""
    return table_axes(K, joint) + [(j,) for j in range(len(K)) if joint and len(K) > 1]


def parameters(record: Record) -> tuple[list[str], Estimates]:
    """Tables, supports and gamma, with NaN for the standard errors that do not exist."""
    d = record.distribution
    tables = reported_tables(d.K, d.joint)
    labels = [name for axes in tables for name in table_labels(d.K, axes)] + support_labels(d.K)
    for name in _gamma_labels(record):
        labels.append(f"gamma[{name}]" if name in labels else name)
    sums = np.vstack([table_matrix(d.K, d.joint, axes) for axes in tables])

    def expand(rows: np.ndarray) -> np.ndarray:
        return np.concatenate([sums @ rows[: sums.shape[1]], rows[sums.shape[1] :]])

    cov = expand(expand(d.estimates.cov).T)
    errors = np.concatenate([*(d.table_errors(a).ravel() for a in tables), *support(record)[1]])
    undefined = np.flatnonzero(np.isnan(errors))
    cov[undefined] = cov[:, undefined] = np.nan
    return labels, Estimates(expand(d.estimates.values), cov)
