"""From a free moment fit to its record, under any constraints and with any profiles."""

import math

import numpy as np

from ccrm.estimates import Estimates
from ccrm.estimators.constraints import (
    Equations,
    equations_for,
    excess_variance,
    imposed_on,
    unmet,
)
from ccrm.estimators.intervals.choice import with_intervals
from ccrm.estimators.intervals.tracing import Optimum
from ccrm.gmm.inference import infer
from ccrm.options import Options
from ccrm.records import OneSlope, Record

from .checks import widening
from .criterion import HEAVY, MomentCriterion
from .paper import Fit


def record_for(fit: Fit, options: Options, one_slope: OneSlope | None = None) -> Record:
    """The paper's GMM keeps its Wald intervals."""
    if one_slope is not None:
        tests = one_slope.beside(fit.statistics.layout.random, fit.moments.homogeneity)
        fit = fit._replace(moments=fit.moments._replace(homogeneity=tests))
    record, estimate = fit.record(), None
    equations = Equations.none(record)
    if options.is_constrained:
        equations = equations_for(record, options.equations, options.independent)
        record, estimate = _constrained(fit, record, equations, options)
    if fit.method == "gmm":
        return record
    means = fit.statistics.first.shift[1 : 1 + fit.spec.p]
    return with_intervals(
        record,
        options.intervals,
        equations,
        means,
        lambda: MomentCriterion(fit, equations, estimate),
    )


def _constrained(
    fit: Fit, free: Record, equations: Equations, options: Options
) -> tuple[Record, Optimum]:
    """The record at the lowest minimum that meets the equations, and that minimum."""
    criterion = MomentCriterion(fit, equations)
    best = criterion.minimum(equations, criterion.peaks()[0].state.theta, HEAVY)
    if not math.isfinite(best.rise):
        raise unmet()
    # The weights were refreshed after the free fit's last step, so it may still go a little lower.
    rise = best.rise - min(0.0, criterion.minimum(Equations.none(free), fit.stage.theta).rise)

    values, cov = free.distribution.estimates
    naive_cov = criterion.to_user @ criterion.gamma_error.naive_cov @ criterion.to_user.T
    rows, _ = equations.tangent(values)
    statistic = rise / excess_variance(rows, equations.gaps(values), cov, naive_cov)
    if fit.method == "gmm" and equations.concern_cells and not all(free.distribution.collapsed):
        # A sample understates the variance of the paper's conditions; optimal GMM allows for that.
        statistic /= widening(fit.statistics, fit.spec, fit.stage) ** 2
    record = _fit_at(best, criterion).record()
    imposed = imposed_on(free, equations, options.equations, statistic, statistic)
    return record._replace(imposed=imposed, j_test=free.j_test), best


def _fit_at(best: Optimum, criterion: MomentCriterion) -> Fit:
    """A free estimate's errors there are projected onto the equations, as the criterion does."""
    fit, theta, to_user = criterion.fit, best.state.theta, criterion.to_user
    inference = infer(criterion.problem, criterion.solution_at(theta))
    naive_cov = criterion.gamma_error_at(theta).naive_cov
    rows = criterion.equations.tangent(best.values)[0] @ to_user
    rows /= np.sqrt(np.abs(((rows @ naive_cov) * rows).sum(axis=1, keepdims=True))).clip(1e-300)
    along = naive_cov @ rows.T @ np.linalg.pinv(rows @ naive_cov @ rows.T, 1e-12, hermitian=True)
    projection = np.eye(len(naive_cov)) - along @ rows
    cov = projection @ fit.statistics.with_gamma(inference.influence, inference.cov) @ projection.T

    of_theta = slice(len(theta))
    inference = inference._replace(
        cov=cov[of_theta, of_theta], influence=projection[of_theta, of_theta] @ inference.influence
    )
    converged = best.state.converged
    stage = fit.stage._replace(
        theta=theta, inference=inference, converged=converged, stationary=converged, runaway=None
    )
    estimates = criterion.equations.exactly(Estimates(best.values, to_user @ cov @ to_user.T))
    return fit._replace(stage=stage, constrained=estimates)
