"""From the starts to the minimum, with the weights renewed on the way."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.estimators.assessment import BOUND
from ccrm.estimators.spectral import spectral_types
from ccrm.gmm.problem import TOLERANCE, unconstrained
from ccrm.gmm.smooth import descend
from ccrm.gmm.solver import GROUP, LOWER, UPPER
from ccrm.grid import Grid
from momentgen.runtime import conditional_module

from .forms import Cells, Cumulants, Form, FreeMoments
from .marginals import marginals_of
from .problem import Local, Problem
from .weighting import ErrorLaw, Weighting, of_rows
from .working import Run, Working

_START_ROWS, _ROWS_A_PARAMETER = 20_000, 200
_ROUGH, _ROUGH_STEPS = 1.0, 25  # standard errors by which a first descent may stop short
_SCREENED = 0.1  # the same, where starts are compared
_MOST_STEPS = 100
_LINEAR_STEPS = 30
_CONTRACTION = 0.3  # the most of a step's length that the next may have, under an old curvature
_SPREAD_STARTS = 6
_SD_OF_LOG_SHARES = 0.7  # in the starts that are drawn
_THIN = 0.03  # a share
_FIRST_EXPLAINED = 0.5  # the share of the residual's variance that the slopes take, in a start
# The excess kurtosis of u in the first weights. With a normal u's, one far row leads about one
# descent in fifty astray; anything from 3 to 13 serves.
_FIRST_KURTOSIS = 8.0
_PSEUDO_ROWS = 30.0  # with which a stratum's law is drawn towards that of all


class Found(NamedTuple):
    problem: Problem
    theta: np.ndarray
    converged: bool
    others: list[np.ndarray]  # where other starts led


def limits_of(form: Cells, working: Working) -> np.ndarray:
    """As for the paper's GMM. Types' slopes on collinear regressors can offset one another."""
    places = form.grid.places
    limits = unconstrained(places.size)
    limits[LOWER, places.tables] = limits[GROUP, places.tables] = 0.0
    limits[UPPER, places.points.start :] = BOUND * reach_of(form.grid, working)
    limits[LOWER, places.points.start :] = -limits[UPPER, places.points.start :]
    return limits


def reach_of(grid: Grid, working: Working) -> np.ndarray:
    """For each coefficient, how much larger than its effect on the outcome it may be."""
    reach = np.ones(grid.places.size - grid.places.points.start)
    if grid.types:
        random, spread = slice(1, 1 + len(grid.K)), working.spread
        gaps = spread.mean[random] - working.shift
        second = spread.products[random, random] / spread.weight + np.outer(gaps, gaps)
        lengths = np.sqrt(np.linalg.inv(second).diagonal()) * working.sizes
        reach[: sum(grid.K)] = lengths.repeat(grid.types)
    return reach


def minimise(
    problem: Problem, start: np.ndarray, aim: float, steps: int
) -> tuple[np.ndarray, float, float]:
    """The theta; the criterion there; and the standard errors that are left to go."""
    if isinstance(problem.form, Cells):
        limits = limits_of(problem.form, problem.working)
        start = start.clip(limits[LOWER], limits[UPPER])
        found = descend(problem.linearised, start, limits, problem.n, aim, steps)
        return found.theta, problem.n * found.objective, found.distance
    return _nearly_linear(problem, start, aim)


def _nearly_linear(
    problem: Problem, start: np.ndarray, aim: float
) -> tuple[np.ndarray, float, float]:
    """Gauss-Newton steps with no limits. The curvature is costly, so it is kept while it serves."""
    theta, distance = start, math.inf
    for _ in range(_LINEAR_STEPS):
        conditions, before = problem.linearised(theta).conditions, distance
        if np.linalg.norm(conditions[:-1]) * math.sqrt(problem.n) > _CONTRACTION * before:
            problem.curvature = None
            conditions = problem.linearised(theta).conditions
        if problem.curvature is None or not np.isfinite(conditions).all():
            return theta, 0.0, math.inf
        roots, axes = problem.curvature[-2:]
        theta = theta + axes @ (conditions[: len(roots)] / roots)
        problem.curvature = problem.curvature._replace(theta=theta)
        if (distance := math.sqrt(problem.n) * np.linalg.norm(conditions[:-1])) < aim:
            break
    return theta, 0.0, float(distance)


def first_problem(
    rows: Sample, working: Working, form: Form, theta: np.ndarray, order: int, n_strata: int
) -> Problem:
    """Weighted as if u had heavy tails, and the variance that the slopes leave."""
    weight, explained = working.total(rows, _explained, form, theta)
    variances = np.full(n_strata, max(1 - explained / weight, 0.1))
    law = ErrorLaw(np.zeros(n_strata), variances, excess_kurtosis=_FIRST_KURTOSIS)
    moments = law.moments(2 * order)
    return Problem(rows, working, Weighting(form, theta, moments), moments[:, : 1 + order])


def _explained(run: Run, form: Form, theta: np.ndarray) -> np.ndarray:
    return np.array([run.weights.sum(), form.for_weights(theta, run.x, 2)[2] @ run.weights])


def _law_sums(local: Local, form: Form, theta: np.ndarray, errors: np.ndarray) -> tuple:
    """Each stratum's weight; and those of a regression of what e^4 has beyond this law."""
    run, kernel = local.run, conditional_module()
    of_t, of_u = form.for_weights(theta, run.x, 4), of_rows(errors, run)
    scale = (of_u[2] - of_u[1] ** 2) ** 2
    weights = run.weights * scale / kernel.MOMENT[2](of_t, of_u) ** 4
    excess = (run.e**2) ** 2 - kernel.MOMENT[4](of_t, of_u)
    counts = local.by_stratum(np.ones(len(run.e)), len(errors))
    return counts, np.array([weights @ excess, (weights * scale).sum()])


def reweighted(problem: Problem, theta: np.ndarray, sample: Sample) -> Problem:
    """The problem on the `sample`, with the weights that this theta and its residuals give."""
    form, order, sigma = problem.form, problem.weighting.order, problem.sigma
    means, variances = sigma[:, 1], sigma[:, 2] - sigma[:, 1] ** 2
    plain = ErrorLaw(means, variances).moments(4)
    counts, (excess, weight) = problem.total(theta, _law_sums, form, theta, plain)
    pooled = max(counts @ variances / counts.sum(), 0.0)
    own = counts / (counts + _PSEUDO_ROWS)
    variances = own * variances.clip(pooled / 10) + (1 - own) * pooled
    third = 0.0
    if order > 2:
        third = counts @ (sigma[:, 3] - 3 * means * sigma[:, 2] + 2 * means**3)
    skewness = third / max(counts @ variances**1.5, 1e-3 * counts.sum())
    if len(sigma) == 1:
        own = np.ones(1)
    law = ErrorLaw(own * means, variances, skewness, excess / weight)
    return Problem(sample, problem.working, Weighting(form, theta, law.moments(2 * order)), sigma)


def _spread_starts(grid: Grid, count: int) -> Iterator[np.ndarray]:
    """Equal shares and evenly spaced slopes; then others, from a fixed seed."""
    places, rng, p = grid.places, np.random.default_rng(0), len(grid.K)
    for number in range(count):
        theta = np.zeros(places.size)
        log_weights = _SD_OF_LOG_SHARES * rng.normal(size=grid.n_cells)
        weights = np.exp(log_weights) if number else np.ones(grid.n_cells)
        theta[places.tables] = weights / weights.sum()
        for j, points in enumerate(places.support):
            values = rng.normal(size=grid.K[j]) if number else np.arange(float(grid.K[j]))
            shares = grid.matrix((j,)) @ theta[places.tables]
            values = values if grid.types else np.sort(values)
            values -= shares @ values
            spread = math.sqrt(shares @ values**2) or 1.0
            theta[points] = values / spread * math.sqrt(_FIRST_EXPLAINED / p)
        yield theta


def arbitrary_cells(grid: Grid) -> np.ndarray:
    """A theta in general position."""
    return list(_spread_starts(grid, 2))[1]


def _spectral_start(grid: Grid, working: Working, some: Rows) -> np.ndarray:
    runs = list(working.runs(some))
    e, x, weights = (
        np.concatenate([getattr(r, n) for r in runs], -1) for n in ("e", "x", "weights")
    )
    types = spectral_types(e, x[int(grid.intercept) :], weights, grid.types)
    levels = types.levels if grid.intercept else np.zeros(0)
    return np.concatenate([types.shares, types.slopes.T.ravel(), levels])


def _from_marginals(grid: Grid, working: Working, some: Rows, n_strata: int) -> np.ndarray:
    """The product of the marginals that the free moments give."""
    form = FreeMoments(len(grid.K), 2 * max(grid.K) - 1)
    theta = normal_start(form)
    theta = minimise(
        first_problem(some, working, form, theta, form.order, n_strata), theta, _ROUGH, 1
    )[0]
    marginals = marginals_of(form, theta, grid.K)
    table = reduce(np.multiply.outer, [own.shares.clip(_THIN) for own in marginals]).ravel()
    return np.concatenate([table / table.sum(), *(own.points for own in marginals)])


def normal_start(form: FreeMoments | Cumulants) -> np.ndarray:
    """Uncorrelated slopes that share the first variance. It is for the first weights."""
    theta = np.zeros(form.size)
    theta[form.own_places[:, 1]] = _FIRST_EXPLAINED / form.p
    return theta


def _starts(
    grid: Grid, working: Working, some: Rows, n_strata: int
) -> tuple[list[np.ndarray], bool]:
    """With whether the first may stand alone, if it leads to types that are not thin."""
    spread = list(_spread_starts(grid, _SPREAD_STARTS if grid.n_cells > 1 else 1))
    if grid.n_cells == 1:
        return spread, True
    if grid.types and 1 < len(grid.K) >= grid.types - 1:
        return [_spectral_start(grid, working, some), *spread[1:]], True
    if grid.intercept or (grid.types and len(grid.K) > 1):
        return spread, False
    return [_from_marginals(grid, working, some, n_strata), *spread[: _SPREAD_STARTS // 2]], False


def _screened(
    form: Cells, working: Working, some: Rows, order: int, n_strata: int
) -> tuple[Problem, list[np.ndarray]]:
    """The rough minima on some rows, the best first, with a problem that is at that one."""
    starts, may_stand_alone = _starts(form.grid, working, some, n_strata)
    pilot = starts[0] if may_stand_alone else starts[min(1, len(starts) - 1)]
    problem = first_problem(some, working, form, pilot, order, n_strata)
    first_sigma = problem.sigma
    found: list[tuple[float, np.ndarray, np.ndarray]] = []
    for start in starts:
        problem.sigma = first_sigma
        is_alone = may_stand_alone and not found
        theta, value, distance = minimise(
            problem, start, _ROUGH if is_alone else _SCREENED, _ROUGH_STEPS
        )
        found.append((value, theta, problem.sigma))
        if is_alone and distance < _ROUGH and theta[form.grid.places.tables].min() > _THIN:
            break
    found.sort(key=lambda one: one[0])
    problem.sigma = found[0][2]
    return problem, [theta for _, theta, _ in found]


def _ascending(form: Form, theta: np.ndarray) -> np.ndarray:
    order = form.grid.ascending(theta) if isinstance(form, Cells) else None
    return theta if order is None else theta[order]


def find_minimum(
    sample: Sample, working: Working, form: Form, order: int, n_strata: int,
    start: np.ndarray | None = None,
) -> Found:  # fmt: skip
    """A rough minimum on some of the rows gives the weights for the last descent, on all."""
    some = working.some_rows(sample, max(_START_ROWS, _ROWS_A_PARAMETER * form.size))
    if isinstance(form, Cells) and start is None:
        problem, (theta, *others) = _screened(form, working, some, order, n_strata)
    else:
        if start is None:
            assert isinstance(form, FreeMoments | Cumulants)
            start = normal_start(form)
        problem, others = first_problem(some, working, form, start, order, n_strata), []
        theta = minimise(problem, start, _ROUGH, _ROUGH_STEPS)[0]
    problem = reweighted(problem, theta, sample)
    theta, _, distance = minimise(problem, _ascending(form, theta), TOLERANCE, _MOST_STEPS)
    theta = _ascending(form, theta)
    problem.linearised(theta)  # the moments of u catch up with it
    return Found(problem, theta, distance < 10 * TOLERANCE, others)
