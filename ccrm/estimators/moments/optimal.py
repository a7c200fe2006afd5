"""GMM on the conditions P(x)' V(x)^-1 rho, with a guarded covariance.

rho = e^r - P(x) c(theta), so the conditions are M (c_hat - c(theta)), with M the mean of
P' V^-1 P. One pass gives c_hat and its covariance, and the rest is minimum distance.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ccrm.data.sample import Sample
from ccrm.gmm import solver
from ccrm.gmm.problem import Distance, Features, unconstrained
from ccrm.gmm.weighting import whiten
from ccrm.grid import Grid
from ccrm.sums.second_pass import power_sums
from ccrm.sums.statistics import Statistics, corrected, expansion, loadings_of
from momentgen.runtime import Kernel, Specification, instrument_kernel, locate, model_kernel

from .distribution_stage import DistributionStage, estimate_distribution
from .moment_stage import estimate_moments
from .paper import Fit
from .working_law import flat, floor_share, working_law

# The second round is spared when the first moved no probability or effect by more than this.
_SETTLED = 0.01
_THIN = 0.03


def fit_optimal(sample: Sample, pilot: Fit, threads: int) -> Fit:
    fit, paper, spec = pilot, pilot.statistics, replace(pilot.spec, S=None)
    for _ in range(2):
        stage = _usable(fit)
        statistics = _instrument(sample, spec, fit._replace(stage=stage), threads)
        moments = estimate_moments(statistics, spec, fit.moments.solution.theta)
        found = estimate_distribution(statistics, spec, moments, stage.theta)
        fit = Fit("optimal", spec, statistics, moments, found, paper)
        moved = fit.effects(found.theta) - fit.effects(stage.theta)
        if np.abs(moved[: Grid.of(spec).places.size]).max() < _SETTLED:
            break
    return fit


def _usable(fit: Fit) -> DistributionStage:
    """The fit's distribution; or if a category is thin or far out, a neutral one."""
    spec, stage, grid = fit.spec, fit.stage, Grid.of(fit.spec)
    where, theta = grid.places, np.zeros(len(stage.theta))
    thinnest = min(matrix.dot(stage.theta[where.tables]).min() for matrix in where.marginals)
    reach = np.abs(fit.effects(stage.theta)[where.points.start : where.size]).max()
    known = np.sqrt(np.abs(stage.inference.cov.diagonal()[where.tables])).max() < thinnest / 4
    if (thinnest > _THIN or known) and reach * thinnest**0.5 < 1.5:
        return stage
    theta[where.tables] = np.concatenate(
        [np.full(n, 1 / n) for n in (np.prod(grid.shape(axes)) for axes in grid.stored)]
    )
    moments, explained = fit.moments.solution.theta, 0.0
    for points, own, rms in zip(where.support, spec.own_moments, fit.statistics.rms, strict=True):
        spread = np.arange(points.start, points.stop) - (points.start + points.stop - 1) / 2
        if len(spread) > 1:
            variance = np.clip(
                (moments[own[1]] - moments[own[0]] ** 2) * rms**2, 0.02, 0.8 / spec.p
            )
            theta[points], explained = (
                spread / spread.std() * variance**0.5 / rms,
                explained + variance,
            )
    theta[len(theta) - spec.order + 1 :][:1] = 1 - explained
    inference = stage.inference._replace(cov=0 * stage.inference.cov)
    return stage._replace(theta=theta, inference=inference)


@lru_cache(maxsize=16)
def _positions(model: Kernel, kernel: Kernel) -> tuple[np.ndarray, ...]:
    """Where M stands in the sums; and for each entry of rho, a term and a feature of the model."""
    exponents = [(r, q[1:]) for r, own in enumerate(model.module.INSTRUMENTS, 1) for q in own]
    orders, powers = (np.array(column) for column in zip(*exponents, strict=True))
    wanted = np.zeros((len(orders), len(orders), kernel.n_variables), int)
    wanted[..., 1 : kernel.n_inputs] = powers[:, None] + powers
    for r, s, variable in kernel.module.WEIGHTS:
        pairs = np.outer(orders == r, orders == s)
        wanted[pairs | pairs.T, variable] = 1
    terms = model.term_starts[orders - 1, None] + np.arange(model.rho_shape[1])
    last = np.diff(model.term_starts)[orders - 1] - 1  # the slot of e^r
    features = locate(np.insert(powers, 0, 0, axis=1), model.module.FEATURES)
    return (
        locate(wanted, kernel.module.SUMS),
        terms.clip(0, model.term_starts[-1] - 1),
        features,
        last,
    )


def _instrument(sample: Sample, spec: Specification, pilot: Fit, threads: int) -> Statistics:
    """The paper's statistics, with the optimal conditions in place of its own."""
    paper, model, kernel = pilot.paper, model_kernel(spec), instrument_kernel(spec.p, spec.order)
    products, terms, features, last = _positions(model, kernel)
    rho = expansion(model, loadings_of(model, paper.centre))[terms, features[:, None]]
    rho[np.arange(rho.shape[1]) >= last[:, None]] = 0.0
    if spec.identifies_joint:
        entry, theta = "distribution_moments_entry", pilot.stage.theta
    else:
        entry, theta = "moments_entry", pilot.moments.solution.theta
    polynomials = solver.linearise(
        model.address(entry), theta, rho, np.eye(len(rho)), unconstrained(len(theta))
    )[0]

    law = flat(working_law(paper, spec, pilot.stage), spec.order, polynomials.tolist())
    sums = sample.total(power_sums, paper.first, kernel, threads, law)
    found = corrected(
        sums, paper.first, kernel, paper.layout, paper.centre, first_step_cov=paper.first_step_cov
    )
    own, n = slice(-len(rho), None), found.features.n
    M, floor = found.sums[products], found.squared[products] * floor_share(n)
    guard = guarded_whitener(found.features.corrected_cov[own, own], floor)
    whitener = guard @ M
    back = np.linalg.pinv(whitener)
    rho[np.arange(len(rho)), last] = polynomials + back @ guard @ found.features.mean[own]
    unit = np.eye(len(guard))
    return paper._replace(
        features=Features(n, np.zeros(len(unit)), unit, unit),
        with_first_step=guard @ found.with_first_step[own],
        first_step_cov=found.first_step_cov,
        distance=Distance(model.address, rho, -back, whitener),
    )


def guarded_whitener(cov: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The whitener of `cov`, raised to `floor` in any direction where it falls below it."""
    whitener = whiten(floor)[0]
    ratios, axes = np.linalg.eigh(whitener @ cov @ whitener.T)
    return (axes / np.sqrt(np.maximum(ratios, 1.0))).T @ whitener
