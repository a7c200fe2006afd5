"""From a GMM fit to the likelihood fit, with its standard errors and findings."""

import math
from functools import reduce

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.estimators.assessment import assess
from ccrm.estimators.distribution_stage import ascending
from ccrm.estimators.paper import fit_gmm
from ccrm.gmm.weighting import whiten
from ccrm.options import Options
from ccrm.records import Estimates, Mixture, Record

from .findings import findings_of
from .model import Likelihood, Point, softmax
from .newton import bounds, movable
from .search import Search, Start, neutral_start, search
from .ties import Ties, find_ties

_FRAGILE_BELOW = 2000  # rows


def _starts(record: Record, likelihood: Likelihood) -> list[Start]:
    """The GMM estimate, pulled off any boundary; and if it is fragile, a start that ignores it."""
    d, p = record.distribution, record.spec.p
    anchor, units = record.least_squares.values[1:], record.residual_sd / likelihood.scale
    marginals = [d.table((j,)) for j in range(p)]
    table = d.table(tuple(range(p))) if d.joint else reduce(np.multiply.outer, marginals)
    support = np.concatenate([(d.support(j) - anchor[j]) / units[j] for j in range(p)])
    starts = [] if any(d.collapsed) else [(table.clip(0.02 / table.size), support)]
    trouble = {f.code for f in record.diagnostics} - {"joint_not_identified", "small_sample"}
    if max(d.K) > 1 and (trouble or record.nobs < _FRAGILE_BELOW):
        starts.append(neutral_start(d.K))
    return starts


def covariance(
    likelihood: Likelihood, point: Point, floor: float, kind: str
) -> tuple[np.ndarray, bool]:
    """The covariance of theta, and whether the slopes' part of the information is singular.

    `kind` is "information" (observed), "outer" (product of scores), "sandwich", or "envelope": the
    sandwich, raised to the information wherever it falls below it for the slopes' distribution.
    A fit reports the last, and benchmarks/likelihood_errors.py compares the four.
    """
    # The normals come first, so that a redundancy among them costs the slopes nothing.
    free = movable(likelihood, point, *bounds(point.shape, len(point.theta), floor))[::-1]
    chosen = np.ix_(free, free)
    whitener, kept = whiten(-point.hessian[chosen])
    meat = whitener @ likelihood.score_covariance(point)[chosen] @ whitener.T
    if kind == "envelope":
        basis = np.linalg.qr(whitener[:, kept[free[kept] < point.shape.support.stop]])[0]
        effects, axes = np.linalg.eigh(basis.T @ meat @ basis)
        meat += (basis @ axes * (1 - effects).clip(0)) @ (basis @ axes).T
    elif kind != "sandwich":
        meat = np.linalg.pinv(meat) if kind == "outer" else np.eye(len(meat))
    cov = np.zeros(point.hessian.shape)
    cov[chosen] = whitener.T @ meat @ whitener
    lost = np.delete(free, kept)
    return cov, bool((lost < point.shape.support.stop).any())


def fit_likelihood(sample: Sample, options: Options) -> Record:
    assert isinstance(sample, Rows)
    gmm = fit_gmm(sample, options)
    return report(gmm, *climb(sample, gmm, options.n_threads), "envelope")


def climb(rows: Rows, gmm: Record, threads: int) -> tuple[Likelihood, Search, Ties]:
    likelihood = Likelihood(rows, gmm.least_squares.values, gmm.residual_sd, threads)
    ties = find_ties(rows)
    # Normals at least 0.6 grid steps wide add up to a flat density: the grid gains them nothing.
    grain = max(0.6 * ties.grid / gmm.residual_sd, 0.25 * (ties.heap > 0))
    return likelihood, search(likelihood, gmm.spec.K, _starts(gmm, likelihood), grain), ties


def _in_units(gmm: Record, likelihood: Likelihood, point: Point, cov: np.ndarray) -> Estimates:
    """The table, the supports, the intercept if there is one, and the controls."""
    shape, theta, layout, p = point.shape, point.theta, gmm.layout, gmm.spec.p
    ols, units = gmm.least_squares.values, gmm.residual_sd / likelihood.scale
    table, shares = softmax(theta[shape.cells]), softmax(theta[shape.weights])
    means = theta[shape.means]
    size, n_controls = shape.support.stop, len(units) - p

    derivative = np.zeros((size + 1 + n_controls, len(theta)))
    derivative[shape.cells, shape.cells] = np.diag(table) - np.outer(table, table)
    derivative[shape.support, shape.support] = np.diag(units[:p].repeat(shape.K))
    derivative[size, shape.weights] = gmm.residual_sd * shares * (means - shares @ means)
    derivative[size, shape.means] = gmm.residual_sd * shares
    derivative[size, shape.controls] = -(units * likelihood.shift)[p:]
    derivative[size + 1 :, shape.controls] = np.diag(units[p:])
    moved = theta[shape.controls] * units[p:]
    values = np.concatenate(
        [
            table,
            ols[1 : 1 + p].repeat(shape.K) + units[:p].repeat(shape.K) * theta[shape.support],
            [ols[0] + gmm.residual_sd * shares @ means - moved @ likelihood.shift[p:]],
            ols[1 + p :] + moved,
        ]
    )
    order = ascending(values, shape.K)
    order = np.arange(len(values)) if order is None else order
    order = order if layout.intercept else np.delete(order, size)
    return Estimates(values[order], derivative[order] @ cov @ derivative[order].T)


def _error_moments(point: Point, cov: np.ndarray, order: int) -> Estimates:
    span = slice(point.shape.weights.start, point.shape.scales.stop)

    def raw(values: np.ndarray) -> list:
        logits, means, log_scales = values.reshape(3, -1)
        moments = [1.0, means]
        for r in range(2, order + 1):
            moments.append(means * moments[-1] + (r - 1) * np.exp(2 * log_scales) * moments[-2])
        return [softmax(logits) @ moment for moment in moments[1:]]

    return Estimates(point.theta[span], cov[span, span]).delta(raw)


def report(gmm: Record, likelihood: Likelihood, found: Search, ties: Ties, kind: str) -> Record:
    point, layout, sd, n = found.best, gmm.layout, gmm.residual_sd, gmm.nobs
    shape, theta = point.shape, point.theta
    cov, singular = covariance(likelihood, point, found.floor, kind)
    order = ascending(theta, shape.K)
    effects = theta if order is None else theta[order]
    estimates = _in_units(gmm, likelihood, point, cov)
    distribution, findings = assess(shape.K, True, estimates, effects, singular, layout.random, n)

    shares, means = softmax(theta[shape.weights]), theta[shape.means]
    offset = -likelihood.total * math.log(sd)
    mixture = Mixture(
        shares,
        sd * (means - shares @ means),
        sd * np.exp(theta[shape.scales]),
        point.loglik + offset,
        point.n_parameters,
        min(p.n_parameters * math.log(n) - 2 * (p.loglik + offset) for p in [point, *found.path]),
    )
    record = gmm._replace(
        method="likelihood",
        distribution=distribution,
        errors=_error_moments(point, cov, gmm.spec.order),
        mixture=mixture,
        gmm=gmm,
    )
    findings += findings_of(record, likelihood, found, ties)
    return record._replace(diagnostics=tuple(findings))
