"""From the maximum to the record, with its standard errors and tests."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.estimators.assessment import assess
from ccrm.estimators.hypotheses import chi_square, unavailable, wald
from ccrm.gmm.weighting import whiten
from ccrm.grid import Grid
from ccrm.options import Options
from ccrm.records import Distribution, Estimates, Mixture, Record, TestResult
from ccrm.sums.first_step import require_noise
from ccrm.sums.statistics import CANCELLED

from .closing import Closing, close
from .findings import COLLAPSED_TYPE, findings_of
from .frame import Frame, total
from .newton import bounds, movable
from .objective import Likelihood, Point, centring
from .passes import Task
from .search import collapsed
from .shape import shape_of, softmax
from .stages import Ascent, gain_over
from .units import error_moments, in_units, linear_part, share_effects


class Moments(NamedTuple):
    """The fits of the moment methods, or the `reason` why there are none."""

    paper: Record | None = None
    optimal: Record | None = None
    reason: str = ""


def covariance(
    likelihood: Likelihood, point: Point, meat: np.ndarray, kind: str
) -> tuple[np.ndarray, bool]:
    """The covariance of theta, and whether the cells' part of the information is singular.

    `kind` is "information" (observed), "outer" (product of scores), "sandwich", or "envelope": the
    sandwich, raised to the information wherever it falls below it for the cells' parameters, plus
    the square of the floor's bias. A fit reports the last; benchmarks/likelihood_errors.py compares
    the four.
    """
    shape = point.shape
    if shape.centred:
        jacobian = centring(shape, point.theta)
        meat = jacobian.T @ meat @ jacobian
    # The normals come first, so that a redundancy among them costs the slopes nothing.
    free = movable(likelihood, point, *bounds(likelihood, shape))[::-1]
    if shape.has_type_scales:
        free = free[free != shape.type_scales.start + point.theta[shape.cells].argmax()]
    chosen = np.ix_(free, free)
    whitener, kept = whiten(-point.hessian[chosen])
    meat = whitener @ meat[chosen] @ whitener.T
    if kind == "envelope":
        basis = np.linalg.qr(whitener[:, kept[free[kept] < shape.head]])[0]
        effects, axes = np.linalg.eigh(basis.T @ meat @ basis)
        meat += (basis @ axes * (1 - effects).clip(0)) @ (basis @ axes).T
    elif kind != "sandwich":
        meat = np.linalg.pinv(meat) if kind == "outer" else np.eye(len(meat))
    cov = np.zeros(point.hessian.shape)
    cov[chosen] = whitener.T @ meat @ whitener
    if kind == "envelope":  # the bias from a blurred jump is about d theta / d log(floor)
        bias = np.zeros(shape.size)
        bias[shape.scales] = likelihood.at_floor(point)
        bias[free] += whitener.T @ (whitener @ (point.hessian[free] @ bias))
        cov += np.outer(bias, bias)
    return cov, bool((np.delete(free, kept) < shape.head).any())


def _design_effect(closing: Closing) -> float:
    """The mean factor by which weights and clusters raise the variance of a score."""
    if closing.independent is None:
        return 1.0
    whitener = whiten(closing.independent, 1e-8)[0]
    dense = slice(len(closing.independent))
    return max(
        1.0, float(np.mean(((whitener @ closing.meat[dense, dense]) * whitener).sum(axis=1)))
    )


def _squares(rows: Rows, frame: Frame) -> float:
    residuals = (
        rows.combine(np.r_[1.0, -frame.first.coefficients[1:]]) - frame.first.coefficients[0]
    )
    return residuals @ (residuals if rows.weights is None else residuals * rows.weights)


def _least_squares(sample: Sample, likelihood: Likelihood) -> tuple[Estimates, bool]:
    """Its robust covariance: least squares is the likelihood with one type and one normal."""
    frame, (K, _, _, intercept) = likelihood.frame, likelihood.model.grid
    model = frame.model._replace(grid=Grid((1,) * len(K), True, 1, intercept))
    shape, first, spread = shape_of(model, 1), frame.first, frame.spread
    task = Task(frame, shape, np.zeros(shape.size), likelihood.threads)
    meat = close(sample, task).meat
    require_noise(spread, sample.layout, math.sqrt(total(sample, _squares, frame) / spread.weight))
    cancel = sample.layout.clustered and meat[shape.means, shape.means].item() < CANCELLED * first.n
    constant = [shape.places.intercepts.start if intercept else shape.location] * model.intercept
    own = np.r_[constant, shape.places.points, shape.controls, shape.dummies].astype(int)
    rows = np.r_[
        [1 + len(K)] * model.intercept, 1 : 1 + len(K), 1 + len(K) + model.intercept : 1 + len(own)
    ].astype(int)
    # From the scores in working units to those of the user's columns, then through least squares.
    scores = np.linalg.inv(linear_part(shape, frame)[0][np.ix_(rows, own)]).T * frame.sd**2
    used = slice(1 - model.intercept, None)
    bread = (
        first.to_units(first.to_units(first.bread).T)[used, used] / (frame.sd**2 * first.n) @ scores
    )
    cov = np.zeros(first.bread.shape)
    cov[used, used] = bread @ meat[np.ix_(own, own)] @ bread.T
    return Estimates(first.coefficients, cov), cancel


def _ratio_test(null: str, ascent: Ascent, grid: Grid, design_effect: float) -> TestResult:
    gain, extra = gain_over(ascent, grid)
    return chi_square(null, 2 * gain / design_effect, extra)


def _homogeneity(
    ascent: Ascent, d: Distribution, names: tuple[str, ...], design_effect: float
) -> tuple[list[TestResult], TestResult | None]:
    """For each slope, that it is constant; and for types, that there is just one."""
    grid, tests, overall = d.grid, [], None
    if grid.types > 1:
        one = Grid((1,) * len(names), True, 1, grid.intercept)
        overall = _ratio_test("there is one type", ascent, one, design_effect)
    for j, name in enumerate(names):
        null, (values, cov) = (
            f"the slope on {name!r} is the same for everyone",
            d.estimates.part(d.places.support[j]),
        )
        if grid.K[j] == 1:
            tests.append(unavailable(null, "the model holds it constant"))
        elif overall is None:
            smaller = grid._replace(K=(*grid.K[:j], 1, *grid.K[j + 1 :]))
            tests.append(_ratio_test(null, ascent, smaller, design_effect))
        else:  # a slope can differ between types only if there are types
            gaps = np.diff(np.eye(len(values)), axis=0)
            own = wald(null, gaps @ values, gaps @ cov @ gaps.T)
            alone = ascent.best.shape.head == 2 * grid.types or d.collapsed[0]
            tests.append(
                replace(overall, null=null) if alone or not own.pvalue >= overall.pvalue else own
            )
    return tests, overall


def _maxima(ascent: Ascent, estimates: Estimates) -> np.ndarray:
    """A row for the best and each rival: its gap, its rows, then the cells' parameters."""
    rows, size = (
        [np.r_[0.0, round(ascent.best.nobs), estimates.values[: ascent.best.shape.places.size]]],
        ascent.best.shape.places.size,
    )
    for gap, point in sorted(ascent.rivals, key=lambda rival: (-round(rival[1].nobs), rival[0])):
        shape, theta = point.shape, point.theta[point.shape.ascending(point.theta)]
        theta[:size] = shape.outline(theta)
        matrix, offset = linear_part(shape, ascent.likelihoods[0].frame)
        if not collapsed(point):
            rows.append(
                np.r_[
                    gap,
                    round(point.nobs),
                    theta[shape.cells],
                    (matrix @ theta + offset)[shape.points],
                ]
            )
    return np.array(rows)


def _mixture(ascent: Ascent, fitted: Estimates, estimates: Estimates, closing: Closing) -> Mixture:
    point, frame = ascent.best, ascent.likelihoods[0].frame
    shape, theta, n = point.shape, point.theta, frame.first.n
    weights, means, unit = softmax(theta[shape.weights]), theta[shape.means], frame.sd
    if shape.has_type_scales:
        unit *= math.sqrt(estimates.values[shape.cells] @ np.exp(2 * theta[shape.type_scales]))
    offset = -n * math.log(frame.sd)
    mixture = Mixture(
        weights,
        unit * (means - weights @ means),
        unit * np.exp(theta[shape.scales]),
        point.loglik + offset,
        shape.n_parameters,
        min(
            p.shape.n_parameters * math.log(n) - 2 * (p.loglik + offset)
            for p in [point, *ascent.path]
            if p is point or not ascent.likelihoods[0].normals
        ),
        closing.entropy,
        _design_effect(closing),
        shape.has_type_scales,
        frame.transform[0, frame.transform.shape[1] - shape.model.scale :],
        maxima=_maxima(ascent, estimates),
    )
    return (
        mixture._replace(share_effects=share_effects(shape, frame, fitted, closing))
        if shape.has_odds
        else mixture
    )


def report(
    sample: Sample, options: Options, ascent: Ascent, moments: Moments, kind: str = "envelope"
) -> Record:
    likelihood, point, layout, spec = (
        ascent.likelihoods[-1],
        ascent.best,
        sample.layout,
        options.spec,
    )
    frame, shape, other = likelihood.frame, point.shape, moments.optimal
    if other is None:
        least_squares, cancel = _least_squares(sample, likelihood)
    else:
        least_squares = other.least_squares
        cancel = any(finding.code == "levels_within_clusters" for finding in other.diagnostics)
    closing = close(sample, Task(frame, shape, point.theta, likelihood.threads))
    cov, singular = covariance(likelihood, point, closing.meat, kind)
    fitted, effects = Estimates(point.theta, cov), shape.outline(point.theta)
    estimates = in_units(shape, frame, fitted, closing)
    effects[shape.places.points] /= frame.reach.repeat(spec.K)
    if shape.has_type_scales:  # types that differ in scale are not merged
        effects[shape.places.cells[:, 0]] += point.theta[shape.type_scales]
    restrained = [COLLAPSED_TYPE] * collapsed(point)
    n = frame.n_units or frame.first.n
    d, findings = assess(
        shape.model.grid, estimates, effects, singular, layout.random, n, restrained
    )
    mixture = _mixture(ascent, fitted, estimates, closing)
    tests, overall = _homogeneity(ascent, d, layout.random, mixture.design_effect)

    anchor, units = (
        frame.first.coefficients[1 : 1 + spec.p],
        frame.sd / frame.first.scale[1 : 1 + spec.p],
    )
    record = Record(
        method="likelihood",
        spec=spec,
        layout=layout,
        nobs=frame.first.n,
        dropped=frame.first.dropped,
        clusters=closing.clusters,
        distribution=d,
        least_squares=least_squares,
        residual_sd=frame.sd,
        slope_units=units,
        moments=d.delta(lambda values: d.moments(spec.moment_exponents, values, anchor, units)),
        errors=error_moments(shape, fitted, estimates.values[shape.cells], spec.order),
        j_test=unavailable("all moment conditions hold", moments.reason)
        if other is None
        else other.j_test,
        misfit=math.nan if other is None else other.misfit,
        homogeneity_tests=tuple(tests),
        diagnostics=(),
        mixture=mixture,
        gmm=moments.paper,
        types_test=overall,
    )
    return record._replace(diagnostics=(*findings, *findings_of(record, ascent, other, cancel)))
