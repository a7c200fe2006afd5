"""From the maximum to the record, one call a step."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Sample, positions_within_type
from ccrm.estimates import Distribution, Estimates
from ccrm.estimators.assessment import assess
from ccrm.estimators.constraints import Equations
from ccrm.estimators.effects.groups import labelled_effects
from ccrm.estimators.hypotheses import unavailable
from ccrm.estimators.likelihood.evaluation.last_pass import LastPass, last_pass
from ccrm.estimators.likelihood.evaluation.objective import Point
from ccrm.estimators.likelihood.model.cell_blocks import Coefficients, TypeScales
from ccrm.estimators.likelihood.model.common_blocks import Dummies
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.user_units import labels_of, linearised, reported
from ccrm.estimators.likelihood.search.stages import Ascent
from ccrm.options import Options
from ccrm.records import Diagnostic, FixedEffects, Mixture, OneSlope, Record
from ccrm.sums.dependence import UnitCovariance
from ccrm.sums.effects import NetRows

from .covariance import Covariance, Kind, covariance, design_effect
from .estimates import Maximum
from .family_findings import SEPARATED_TYPE, at_bounds, has_separated_type
from .findings import COLLAPSED_TYPE, findings_of
from .homogeneity import Homogeneity, homogeneity_tests
from .indices import indices_at
from .least_squares import LeastSquares, least_squares
from .marginal_effects import marginal_effects


class Pilots(NamedTuple):
    """The fits of the moment methods, or the `reason` why there are none."""

    paper: Record | None = None
    optimal: Record | None = None
    reason: str = ""
    findings: tuple[Diagnostic, ...] = ()  # about that reason
    least_squares: LeastSquares | None = None  # if the search's frame has another origin
    one_slope: OneSlope | None = None  # of a panel


def report(
    sample: Sample,
    options: Options,
    ascent: Ascent,
    pilots: Pilots,
    kind: Kind = Kind.ENVELOPE,
    tests: Homogeneity | None = None,
    equations: Equations | None = None,
) -> Record:
    """The record of the fit at the best point, with standard errors of this kind.

    A fit under `equations` cannot make its own `tests` of homogeneity, and is given them.
    """
    # The search may have run on a copy of the rows, which lacks their clusters.
    likelihood = replace(ascent.likelihood, sample=sample)
    point, spec = ascent.best, options.spec
    frame = likelihood.frame
    if pilots.optimal is None:
        ols = pilots.least_squares or least_squares(likelihood)
        j_test, misfit = unavailable("all moment conditions hold", pilots.reason), math.nan
    else:
        ols = LeastSquares.of(pilots.optimal)
        j_test, misfit = pilots.optimal.j_test, pilots.optimal.misfit

    last = last_pass(likelihood, point)
    cov = covariance(likelihood, point, last.meat, kind)
    model = point.model.as_reported
    maximum = Maximum(
        model, frame, point.theta[: model.size], cov.matrix, last.average, cov.reference
    )
    estimates = maximum.estimates() if equations is None else equations.exactly(maximum.estimates())
    fitted, findings = _assessed(point, frame, estimates, cov)
    mixture = _mixture(ascent, maximum, fitted, last)._replace(
        marginal_effects=marginal_effects(likelihood, point, maximum)
    )
    if tests is None and not options.effort.checks_itself and not spec.p:
        tests = Homogeneity((), None)  # nobody asks whether a rival's levels differ
    elif tests is None:
        tests = homogeneity_tests(ascent, fitted, mixture.design_effect, pilots.one_slope)

    mean_slopes = ols.estimates.values[1 : 1 + spec.p]
    slope_units = frame.sd / frame.least_squares.scale[1 : 1 + spec.p]
    record = Record(
        method="likelihood",
        spec=spec,
        layout=frame.layout,
        nobs=frame.nobs,
        dropped=frame.least_squares.dropped,
        clusters=last.clusters,
        distribution=fitted,
        least_squares=ols.estimates,
        residual_sd=frame.sd,
        slope_units=slope_units,
        moments=fitted.delta(
            lambda values: fitted.moments(spec.moment_exponents, values, mean_slopes, slope_units)
        ),
        errors=maximum.error_moments(spec.order),
        j_test=j_test,
        misfit=misfit,
        homogeneity_tests=tests.slopes,
        diagnostics=(),
        mixture=mixture,
        gmm=pilots.paper,
        types_test=tests.types,
        effects=_group_effects(sample, frame, point),
        undetermined=frame.undetermined,
        unit_covariance=_unit_covariance(point, frame),
        calendar=frame.calendar,
        indices=indices_at(
            point, frame, math.log(maximum.unit_of_u(estimates.values[model.shares]))
        ),
    )
    record = record._replace(
        other_labels=tuple(labels_of(model, frame)[record.places.others.start :])
    )
    record = record.with_normal_places()
    findings += findings_of(record, ascent, pilots.optimal, ols.residuals_cancel)
    return record._replace(diagnostics=(*findings, *pilots.findings))


def _unit_covariance(point: Point, frame: Frame) -> UnitCovariance | None:
    """On the user's columns; None if a unit's errors are independent."""
    if not point.model.has_dependence:
        return None
    cov, layout = point.model.unit_covariance(point.theta, frame), frame.layout
    if not layout.within_type:
        return cov
    columns = np.eye(1 + len(layout.names) - layout.effect_dummies)[
        :, positions_within_type(layout)
    ]
    return cov._replace(loadings=columns, root=frame.effects.to_user @ cov.root)


def _group_effects(sample: Sample, frame: Frame, point: Point) -> tuple[FixedEffects, ...]:
    if not isinstance(sample, NetRows):
        return ()
    moved = frame.dummy_units * point.theta[point.model.dummies]
    return labelled_effects(sample, frame.dummy_origin + moved)


def _assessed(
    point: Point, frame: Frame, estimates: Estimates, cov: Covariance
) -> tuple[Distribution, list[Diagnostic]]:
    """The distribution, and whatever makes its categories unfit to report."""
    model = point.model
    effects = model.outline(point.theta)
    effects[model.coefficients] /= model.block(Coefficients).reach(frame)
    if model.has(TypeScales):  # types that differ in scale are not merged
        effects[model.grid.places.cells[:, 0]] += point.theta[model.place(TypeScales)]
    voiding = [COLLAPSED_TYPE] if point.is_collapsed else []
    if has_separated_type(point, frame, cov.matrix):
        voiding.append(SEPARATED_TYPE)
    draws = frame.n_units or frame.n
    return assess(
        model.grid, estimates, effects, cov.is_singular, frame.layout.random, draws, voiding
    )


def _mixture(ascent: Ascent, maximum: Maximum, fitted: Distribution, last: LastPass) -> Mixture:
    best, frame = ascent.best, maximum.frame

    def loglik(point: Point) -> float:
        """For the outcome in the user's units."""
        return point.loglik + frame.loglik_constant

    tried = [best] if ascent.likelihood.normals else [best, *ascent.path]
    return Mixture(
        *maximum.density(fitted.estimates.values[best.model.shares]),
        loglik=loglik(best),
        n_parameters=best.model.n_parameters,
        lowest_bic=min(p.model.n_parameters * math.log(frame.nobs) - 2 * loglik(p) for p in tried),
        entropy=last.entropy,
        design_effect=design_effect(last),
        has_type_scales=best.model.has(TypeScales),
        scale_centre=frame.scale.shift,
        share_effects=maximum.share_effects(),
        maxima=_maxima(ascent, fitted),
        censored=frame.censored,
        at_bounds=at_bounds(best, frame),
    )


def _maxima(ascent: Ascent, fitted: Distribution) -> np.ndarray:
    """A row for the best and each other: its gap, its observations, then the cells' parameters."""
    of_cells = slice(fitted.places.size)
    rows = [np.r_[0.0, round(ascent.best.nobs), fitted.estimates.values[of_cells]]]
    for gap, point in sorted(
        ascent.others, key=lambda other: (-round(other.point.nobs), other.gap)
    ):
        if not point.is_collapsed:
            model = point.model.without(Dummies)
            theta = model.taking(point.model, point.sorted().theta)
            values, _ = linearised(reported, model, ascent.likelihood.frame, theta)
            rows.append(np.r_[gap, round(point.nobs), values[of_cells]])
    return np.array(rows)
