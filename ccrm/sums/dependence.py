"""How the errors of a unit go together, and cross products that are weighted for it.

Their covariance is s^2 (R + Z B Z'). R is *serial*: the identity, AR(1) plus noise, or free. Z
holds the columns with normal random effects. An absorbed unit's own effect is one more of them, of
infinite variance. P is the inverse of R + Z B Z'. Time and memory are linear in the rows.
"""

from typing import NamedTuple

import numpy as np

from ccrm.options import AR1, FREE, INDEPENDENT

from .histories import Histories

_NOTHING = np.zeros((0, 0))


class UnitCovariance(NamedTuple):
    """R + Z B Z'. Under AR(1), R = (1 - noise) rho^gap / (1 - rho^2) + noise I."""

    kind: str = INDEPENDENT
    absorbed: bool = False
    rho: float = 0.0
    noise: float = 0.0
    matrix: np.ndarray = _NOTHING  # (periods, periods): R, if it is free
    loadings: np.ndarray = _NOTHING  # (columns, effects): Z is the columns times this
    root: np.ndarray = _NOTHING  # (effects, effects): B = root root'


class Weighted(NamedTuple):
    values: np.ndarray
    log_dets: np.ndarray  # (units,): of the covariance; if absorbed, of orthonormal contrasts


def _autoregression(histories: Histories, cov: UnitCovariance) -> tuple[np.ndarray, np.ndarray]:
    """For each row, its coefficient on the one before, and the variance of what that leaves."""
    gaps = np.diff(histories.times[histories.periods], prepend=0.0)
    gaps[histories.starts] = 1.0
    links = cov.rho ** (np.rint(gaps) if cov.rho < 0 else gaps)
    links[histories.starts] = 0.0
    return links, (1 - cov.noise) * (1 - links**2) / (1 - cov.rho**2)


def _through_ar1(histories: Histories, cov: UnitCovariance, values: np.ndarray) -> Weighted:
    """The AR(1)'s inverse Q is tridiagonal, and that of R is (I + noise Q)^-1 Q."""
    from scipy.linalg.lapack import dpttrf, dpttrs

    links, variances = _autoregression(histories, cov)
    beside = (-links / variances)[1:]
    diagonal = 1 / variances
    diagonal[:-1] -= beside * links[1:]
    product = diagonal[:, None] * values
    product[1:] += beside[:, None] * values[:-1]
    product[:-1] += beside[:, None] * values[1:]
    if len(values) == 1:
        return Weighted(product / (1 + cov.noise * diagonal), np.log(variances + cov.noise))
    pivots, below, _ = dpttrf(1 + cov.noise * diagonal, cov.noise * beside)
    log_dets = histories.totals(np.log(pivots * variances))
    return Weighted(dpttrs(pivots, below, product)[0], log_dets)


def free_precisions(histories: Histories, cov: UnitCovariance) -> Weighted:
    """P for each pattern, (patterns, periods, periods), with zeros where it has no row."""
    examples = histories.take(histories.patterns.examples)
    seen = examples.by_period(np.ones((len(examples.periods), 1)))
    both = seen * seen.swapaxes(1, 2)
    matrices = np.where(both, cov.matrix, np.eye(len(cov.matrix)))
    precisions, log_dets = np.linalg.inv(matrices) * both, np.linalg.slogdet(matrices)[1]
    if cov.absorbed:
        sums = precisions.sum(axis=2, keepdims=True)
        totals = sums.sum(axis=1, keepdims=True)
        precisions -= sums * sums.swapaxes(1, 2) / totals
        log_dets += np.log(totals.ravel() / examples.sizes)
    return Weighted(precisions, log_dets[histories.patterns.of_units])


def by_pattern(histories: Histories, matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(units, periods, k): the matrix of each unit's pattern, times its (rows, k) values."""
    own = matrices if len(matrices) == 1 else matrices[histories.patterns.of_units]
    return own @ histories.by_period(values)


def times_precision(histories: Histories, cov: UnitCovariance, values: np.ndarray) -> np.ndarray:
    """P times the (rows, k) values, for a covariance without random effects."""
    if cov.kind == FREE:
        found = by_pattern(histories, free_precisions(histories, cov).values, values)
        return found[histories.units, histories.periods]
    found = np.column_stack([histories.columns[:, 0], values])
    if cov.kind == AR1:
        found = _through_ar1(histories, cov, found).values
    if cov.absorbed:
        totals = histories.totals(found)
        found = found - found[:, :1] * (totals / totals[:, :1])[histories.units]
    return found[:, 1:]


def weighted_products(histories: Histories, cov: UnitCovariance, mix: np.ndarray) -> Weighted:
    """W'P W mix, (columns, k, units), where W holds a unit's columns and `mix` is (columns, k)."""
    width, k = mix.shape
    if cov.kind == FREE:
        precisions, log_dets = free_precisions(histories, cov)
        weighted = by_pattern(histories, precisions, histories.columns @ mix)
        products = histories.by_period(histories.columns).swapaxes(1, 2) @ weighted
        return Weighted(np.moveaxis(products, 0, 2), log_dets)

    # The effects' columns, made independent and of variance one. An absorbed effect comes first.
    effects = np.eye(width, int(cov.absorbed))
    if cov.root.size:
        effects = np.hstack([effects, cov.loadings @ cov.root])
    both = np.hstack([mix, effects])
    if cov.kind == AR1:
        weighted, log_dets = _through_ar1(histories, cov, histories.columns @ both)
        products = histories.products_with(weighted)
    else:
        products, log_dets = both.T @ histories.products, np.zeros(len(histories))
    for j, effect in enumerate(effects.T):  # Woodbury's identity, for one effect at a time
        row = np.tensordot(effect, products, 1)
        if cov.absorbed and j == 0:
            pivot = row[k]
            log_dets = log_dets - np.log(histories.totals(histories.columns[:, 0] ** 2))
        else:
            pivot = 1 + row[k + j]
        log_dets = log_dets + np.log(pivot)
        products = products - products[:, k + j, None] * (row / pivot)
    return Weighted(products[:, :k], log_dets)


def drawn_errors(histories: Histories, cov: UnitCovariance, rng: np.random.Generator) -> np.ndarray:
    """(rows,): normal errors with this covariance, apart from any absorbed effect."""
    errors = rng.standard_normal(len(histories.periods))
    if cov.kind == FREE:
        paths = (
            rng.standard_normal((len(histories), len(cov.matrix)))
            @ np.linalg.cholesky(cov.matrix).T
        )
        errors = paths[histories.units, histories.periods]
    elif cov.kind == AR1:
        from scipy.linalg import solve_banded

        links, variances = _autoregression(histories, cov)
        bands = np.array([np.ones(len(links)), np.append(-links[1:], 0.0)])
        errors = solve_banded((1, 0), bands, np.sqrt(variances) * errors)
        errors += np.sqrt(cov.noise) * rng.standard_normal(len(errors))
    if cov.root.size:
        effects = rng.standard_normal((len(histories), len(cov.root))) @ cov.root.T
        errors += (histories.columns @ cov.loadings * effects[histories.units]).sum(axis=1)
    return errors
