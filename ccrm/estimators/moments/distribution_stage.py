"""From the moment stage to a distribution: categorical GMM, or the delta method."""

from math import prod
from typing import NamedTuple

import numpy as np

from ccrm.estimators.assessment import BOUND
from ccrm.gmm.inference import Inference, infer
from ccrm.gmm.problem import Problem, Solution, best_start, estimate
from ccrm.gmm.solver import GROUP, LOWER, UPPER
from ccrm.grid import Grid
from ccrm.sums.statistics import Statistics
from momentgen.runtime import Specification

from .inversion import quadrature, solve_table
from .moment_stage import MomentStage, sigma_limits
from .starts import Marginal, fallback_starts, feasible_table, reseeded, type_starts

# In a noisy sample the objective is nearly flat along a path on which one category thins out and
# its slope runs away. `_restrain` stops on that path at this probability, if the data allow:
# the objective may rise by the 0.1% critical value of chi-square(1).
_FLOOR = 0.1
_ACCEPTED_RISE = 10.83


class DistributionStage(NamedTuple):
    """theta is the tables, the supports, any intercepts, then the sigmas, in working units."""

    theta: np.ndarray
    inference: Inference
    converged: bool
    stationary: bool
    invertible: list[bool]  # for each slope, whether a K-point distribution has its moments
    runaway: tuple[float, float] | None = None  # the probability and slope that were restrained


def _invert(moments: np.ndarray, spec: Specification) -> list[Marginal]:
    values = moments.tolist()
    return [
        quadrature([values[i] for i in own], K)
        for own, K in zip(spec.own_moments, spec.K, strict=True)
    ]


def distribution_problem(statistics: Statistics, spec: Specification) -> Problem:
    """In the tables, the supports, any intercepts and the sigmas, each within its limits."""
    where = Grid.of(spec).places
    free_mean = statistics.layout.intercept and not spec.intercept
    limits = sigma_limits(where.size + spec.order, spec, free_mean)
    limits[LOWER, where.tables] = limits[GROUP, where.tables] = 0.0
    limits[UPPER, where.points] = (BOUND / statistics.rms).repeat(spec.K)
    limits[UPPER, where.intercepts] = BOUND
    limits[LOWER, where.points.start : where.size] = -limits[UPPER, where.points.start : where.size]
    return statistics.problem("distribution_moments_entry", limits)


def _starts(
    marginals: list[Marginal], moments: np.ndarray, spec: Specification, rms: np.ndarray
) -> list[np.ndarray]:
    """The inversion of the moments; if that fails or runs off, others in its place."""
    if spec.types and spec.p + spec.intercept > 1:
        return type_starts(marginals, moments, spec, rms)
    starts, support = [], [b for b, _ in marginals]
    if all(len(b) == K for b, K in zip(support, spec.K, strict=True)):
        starts.append(
            (support, marginals[0][1] if spec.p == 1 else feasible_table(support, moments, spec))
        )
    if not starts or any(max(-b[0], b[-1]) * s > BOUND for b, s in zip(support, rms, strict=True)):
        starts += fallback_starts(marginals, spec.K, rms)
    return [np.concatenate([table.ravel(), *points]) for points, table in starts]


def estimate_distribution(
    statistics: Statistics, spec: Specification, stage: MomentStage, known: np.ndarray | None = None
) -> DistributionStage:
    """`known` is one more start."""
    moments, grid = stage.solution.theta, Grid.of(spec)
    marginals = _invert(moments, spec)
    invertible = [len(b) == K for (b, _), K in zip(marginals, spec.K, strict=True)]
    if not spec.identifies_joint:
        return _by_delta_method(stage, spec, invertible)
    if spec.types:  # some slopes may be the same in several types
        invertible = [any(invertible) or spec.intercept] * spec.p

    rms, where, whitener = statistics.rms, grid.places, stage.solution.whitener
    problem = distribution_problem(statistics, spec)
    limits = problem.limits
    heads = _starts(marginals, moments, spec, rms)
    starts = [np.concatenate([head, moments[-spec.order :]]) for head in heads]
    starts = [
        np.minimum(np.maximum(start, limits[LOWER]), limits[UPPER])
        for start in (starts if known is None else [*starts, known])
    ]
    start = best_start(problem, starts, whitener)
    if spec.most > 2 and spec.n_cells == prod(spec.K) and not spec.intercept:
        start = problem.minimise(start, whitener)[0]
        start = best_start(problem, [start, *reseeded(start, spec.K, rms)], whitener)
    solution = estimate(problem, start, whitener, steps=2)
    inference, runaway = infer(problem, solution), None
    # With no evidence of any heterogeneity, a thin category is noise however well it fits.
    allowed = np.inf if stage.homogeneity[0].pvalue > 0.05 else _ACCEPTED_RISE
    if spec.p == 1 and (
        restrained := _restrain(problem, solution, inference, starts, spec.K[0], allowed)
    ):
        thinnest = solution.theta[where.tables].argmin()
        runaway = solution.theta[thinnest], solution.theta[where.points][thinnest]
        solution, inference = restrained, infer(problem, restrained)
    theta = solution.theta
    order = grid.ascending(theta)
    if order is not None:
        theta, cov = theta[order], inference.cov[np.ix_(order, order)]
        inference = inference._replace(influence=inference.influence[order], cov=cov)
    return DistributionStage(
        theta, inference, solution.converged, solution.stationary, invertible, runaway
    )


def _restrain(
    problem: Problem,
    free: Solution,
    inference: Inference,
    starts: list[np.ndarray],
    K: int,
    allowed: float,
) -> Solution | None:
    """The fit with a floor under the probabilities, if a category is too thin to tell from none."""
    floor, thinnest = min(_FLOOR, 3 * _FLOOR / K), int(free.theta[:K].argmin())
    share = free.theta[thinnest]
    if share >= floor / 2:
        return None
    interior = (np.abs(free.theta[K : 2 * K]) < problem.limits[UPPER, K : 2 * K]).all()
    if interior and share**2 > 4 * inference.cov[thinnest, thinnest] > 0:
        return None
    floored = problem.with_limits(problem.limits.copy())
    floored.limits[LOWER, :K] = floor
    starts = [start.copy() for start in (free.theta, *starts)]
    for start in starts:
        shares, support = start[:K], start[K : 2 * K]
        spare = (shares - floor).clip(0)
        raised = floor + (1 - K * floor) * spare / spare.sum()
        support *= np.sqrt(np.minimum(shares / raised, 1.0))  # keeps the variance
        shares[:] = raised
    start = best_start(floored, starts, free.whitener)
    rise = (
        floored.minimise(start, free.whitener)[1]
        - problem.minimise(free.theta, free.whitener, 0)[1]
    )
    if problem.features.n * rise > allowed:
        return None
    return estimate(floored, start, free.whitener, steps=2)


def _tables_from_moments(moments: np.ndarray, spec: Specification, sizes: list[int]) -> np.ndarray:
    """Marginals, pairs, supports and sigmas. A slope short of points repeats its last one."""
    inverted = [
        quadrature(moments[list(own)], size)
        for own, size in zip(spec.own_moments, sizes, strict=True)
    ]
    known = dict(zip(spec.moment_exponents, moments, strict=False))
    tables = []
    for axes in Grid.of(spec).stored:
        own = {
            tuple(q[j] for j in axes): m
            for q, m in known.items()
            if sum(q[j] for j in axes) == sum(q)
        }
        table = solve_table([inverted[j][0] for j in axes], own)
        padding = [(0, spec.K[j] - size) for j, size in zip(axes, table.shape, strict=True)]
        tables.append(np.pad(table, padding).ravel())
    supports = [
        np.pad(b, (0, K - len(b)), "edge") for (b, _), K in zip(inverted, spec.K, strict=True)
    ]
    return np.concatenate([*tables, *supports, moments[-spec.order :]])


def _by_delta_method(
    stage: MomentStage, spec: Specification, invertible: list[bool]
) -> DistributionStage:
    moments, inference = stage.solution.theta, stage.inference
    sizes = [len(b) for b, _ in _invert(moments, spec)]
    steps = 1e-5 * np.sqrt(np.abs(inference.cov.diagonal())) + 1e-12
    derivative = np.column_stack(
        [
            _tables_from_moments(moments + step, spec, sizes)
            - _tables_from_moments(moments - step, spec, sizes)
            for step in np.diag(steps)
        ]
    ) / (2 * steps)
    inference = inference._replace(
        influence=derivative @ inference.influence, cov=derivative @ inference.cov @ derivative.T
    )
    theta = _tables_from_moments(moments, spec, sizes)
    return DistributionStage(theta, inference, True, True, invertible)
