"""GMM over the free moments of beta and u, started from the recursive solution."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ccrm.data.sample import Layout
from ccrm.errors import IdentificationError, quoted
from ccrm.estimates import Estimates
from ccrm.estimators.hypotheses import unavailable, upper_tail
from ccrm.gmm.inference import Inference, infer
from ccrm.gmm.problem import Problem, Solution, estimate, unconstrained
from ccrm.gmm.solver import LOWER, UPPER
from ccrm.gmm.weighting import RANK_TOLERANCE, whiten
from ccrm.records import TestResult
from ccrm.sums.statistics import Statistics
from momentgen.runtime import (
    Kernel,
    Specification,
    call,
    compiled,
    integers,
    locate,
    monomial_text,
    zeros,
)


class MomentStage(NamedTuple):
    """theta is the moments of beta, then sigma_1..sigma_order or the omegas, in working units."""

    problem: Problem
    solution: Solution
    inference: Inference
    lost_conditions: int  # dropped by rank although their instruments are not redundant
    homogeneity: tuple[TestResult, ...]


def sigma_limits(size: int, spec: Specification, free_mean: bool) -> np.ndarray:
    """Limits for parameters that end with the sigmas. sigma_1 stands for a common intercept."""
    limits = unconstrained(size)
    if not free_mean:
        limits[[LOWER, UPPER], size - spec.order] = 0.0
    return limits


def estimate_moments(
    statistics: Statistics, spec: Specification, start: np.ndarray | None = None
) -> MomentStage:
    kernel, layout = statistics.kernel, statistics.layout
    size = len(spec.moment_exponents) + (len(spec.mixed_exponents) or spec.order)
    limits = sigma_limits(size, spec, layout.intercept)
    problem = statistics.problem("moments_entry", limits)
    start = recursive_solution(statistics, problem) if start is None else start
    solution = estimate(problem, start, None, steps=2)
    inference = infer(problem, solution, test=not spec.identifies_joint)
    if inference.unidentified:
        raise IdentificationError(
            f"These data leave {inference.unidentified} moment(s) of the slope on "
            f"{quoted(layout.random)} unidentified: {len(solution.whitener)} of the "
            f"{kernel.n_conditions} conditions are distinct. The variables take too few values, or "
            "outliers swamp their high powers. Lower K, raise S, or remove the outliers."
        )
    lost = 0
    if len(solution.whitener) < kernel.n_conditions and statistics.distance is None:
        ranks = (len(whiten(statistics.second_moments[np.ix_(i, i)])[1]) for i in _sets(kernel))
        lost = max(0, sum(ranks) - len(solution.whitener))
    tests = [
        _homogeneity_test(solution.theta, inference.cov, own, name)
        for own, name in zip(spec.own_moments, layout.random, strict=True)
    ]
    return MomentStage(problem, solution, inference, lost, tuple(tests))


def by_least_squares(statistics: Statistics, stage: MomentStage) -> Estimates:
    """theta from regressions of the residual and of its square. Only moments to order two hold."""
    problem, theta = stage.problem, recursive_solution(statistics, stage.problem)
    first_two = _sets(statistics.kernel)[:2]
    whitener = block_diag(*(whiten(statistics.second_moments[np.ix_(i, i)])[0] for i in first_two))
    whitener = np.pad(whitener, [(0, 0), (0, statistics.kernel.n_conditions - whitener.shape[1])])
    solution = Solution(theta, problem.weigh(theta)[0], whitener, True, True)
    return Estimates(theta, infer(problem, solution, test=False).cov)


def _homogeneity_test(
    theta: np.ndarray, cov: np.ndarray, own: tuple[int, ...], name: str
) -> TestResult:
    """One-sided, on var(beta): the same null as kappa^2 = 1, but valid when the mean is zero."""
    null = f"the slope on {name!r} is the same for everyone"
    if len(own) < 2:
        return unavailable(null, "it needs order >= 2")
    a, b = own[:2]
    mean = theta.item(a)
    variance = cov.item(b, b) - 4 * mean * cov.item(a, b) + 4 * mean**2 * cov.item(a, a)
    if not variance > 0:
        return unavailable(null, "the slope's variance has no standard error")
    z = (theta.item(b) - mean**2) / math.sqrt(variance)
    return TestResult(null, z, upper_tail(z))


@lru_cache(maxsize=16)
def _sets(kernel: Kernel) -> list[np.ndarray]:
    """Each residual's instruments, as features."""
    return [locate(np.array(s), kernel.module.FEATURES) for s in kernel.module.INSTRUMENTS]


def recursive_solution(statistics: Statistics, problem: Problem) -> np.ndarray:
    """Theorems 1 and 6: for r = 2, 3, .., make residual r orthogonal to (1, tau_r(x))."""
    kernel = statistics.kernel
    expansion = statistics.expansion()
    gram = expansion.dot(statistics.second_moments).dot(expansion.T)
    theta = np.zeros(problem.limits.shape[1])
    failed = _recurse(
        problem.address, theta, problem.rho, gram, kernel.recursion, kernel.term_starts
    )
    if failed:
        raise IdentificationError(_rank_failure(gram, failed, kernel, statistics.layout))
    return theta


@compiled("the recursive solution")
def _recurse(
    address: int, theta: np.ndarray, rho: np.ndarray, gram: np.ndarray, recursion: np.ndarray,
    starts: np.ndarray,
) -> int:  # fmt: skip
    """Least squares has already solved r = 1. Returns the residual whose rank fails, or 0."""
    c, g, jacobian = zeros(rho.size), zeros(len(rho)), zeros((len(rho), len(theta)))
    new = integers(len(recursion))
    for r in range(1, len(starts) - 1):
        call(address, (theta, rho, c, g, jacobian))
        size = 0
        for k in range(len(recursion)):
            if recursion[k, 0] == r:
                new[size] = k
                size += 1
        system = zeros((size, size + 1))
        for a in range(size):
            row = starts[r] + recursion[new[a], 1]
            for b in range(size):
                system[a, b] = gram[row, starts[r] + recursion[new[b], 1]]
            for term in range(starts[r], starts[r + 1]):
                system[a, size] -= gram[row, term] * c[term]
        for a in range(size):
            row = starts[r] + recursion[new[a], 1]
            if not system[a, a] > RANK_TOLERANCE * gram[row, row]:
                return r
            for b in range(size):
                if b != a:
                    ratio = system[b, a] / system[a, a]
                    for k in range(size + 1):
                        system[b, k] -= ratio * system[a, k]
        for a in range(size):
            theta[recursion[new[a], 2]] = system[a, size] / system[a, a] / recursion[new[a], 3]
    return 0


def _rank_failure(gram: np.ndarray, r: int, kernel: Kernel, layout: Layout) -> str:
    slots = kernel.recursion[kernel.recursion[:, 0] == r, 1]
    rows = kernel.term_starts[r] + slots
    exponents = [kernel.module.RESIDUALS[r][k][1:] for k in slots]
    return describe_collinear(gram[np.ix_(rows, rows)], exponents, layout.random) or (
        f"The powers of {quoted(layout.random)} are too nearly collinear. Lower K."
    )


def describe_collinear(
    gram: np.ndarray, exponents: list[tuple[int, ...]], names: tuple[str, ...]
) -> str | None:
    whitener, kept = whiten(gram)
    if len(kept) == len(gram):
        return None
    redundant = int(np.setdiff1d(np.arange(len(gram)), kept)[0])
    sizes = np.sqrt(np.abs(gram.diagonal()))
    weights = np.abs(whitener.T @ whitener @ gram[:, redundant]) * sizes
    used = [exponents[k] for k in np.flatnonzero(weights > 1e-6 * sizes[redundant])]
    guilty = [n for j, n in enumerate(names) if any(q[j] for q in [exponents[redundant], *used])]
    others = ", ".join(monomial_text(q, names) for q in used)
    relation = f"a linear combination of {others}" if used else "zero"
    return (
        f"The values of {quoted(guilty)} cannot identify the moments of order "
        f"{sum(exponents[redundant])}: in these data {monomial_text(exponents[redundant], names)} "
        f"is {relation}, which breaks the rank condition. Give a random slope to fewer regressors, "
        "or to ones that take more values. A lone binary regressor must be coded 0/1, and with a "
        'random intercept it needs method="likelihood".'
    )
