"""Optimal GMM in indices, one call a step."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Sample
from ccrm.errors import SpecificationError
from ccrm.estimates import Distribution, Estimates
from ccrm.estimators import diagnostics
from ccrm.estimators.assessment import assess
from ccrm.estimators.constraints import Equations, equations_for, imposed_on, unmet
from ccrm.estimators.hypotheses import bonferroni, unavailable, upper_tail, wald
from ccrm.estimators.intervals.choice import with_intervals, without_tracing
from ccrm.estimators.next_moment import with_next_moment
from ccrm.gmm.problem import TOLERANCE
from ccrm.grid import Grid
from ccrm.options import Options
from ccrm.records import Diagnostic, Imposed, OneSlope, Record, TestResult
from momentgen.runtime import Specification

from .criterion import ConditionalCriterion
from .forms import Cells, Cumulants, Form, FreeMoments
from .identification import Identified, identified_in, moments_identified
from .inference import Inference, infer, of_theta_and_coefficients
from .marginals import distribution_from, own_moments
from .rank import spans_too_little
from .search import Found, find_minimum, reach_of
from .working import Working


def form_for(spec: Specification) -> Form:
    if spec.identifies_joint:
        return Cells(Grid.of(spec))
    return (Cumulants if spec.independent else FreeMoments)(spec.p, spec.order)


def as_identified(spec: Specification, known: Identified, options: Options) -> Specification | None:
    """The specification, with no table that the regressors leave open; None if it cannot be had."""
    if spec.types:
        return spec if known.table else None
    if not known.marginals:
        return None
    if known.table and spec.identifies_joint:
        return spec
    return spec if options.independent else replace(spec, widest_table=2 if known.pairs else 1)


def fit_conditional(
    sample: Sample, spec: Specification, options: Options, one_slope: OneSlope | None = None,
    n_strata: int = 1,
) -> Record:  # fmt: skip
    """With several strata, the sample's `periods` say which each row is in."""
    form = form_for(spec)
    if options.equations and not isinstance(form, Cells):
        raise SpecificationError(
            "Constraints need the joint table, and this model has only its marginals. Leave them "
            "out and use wald_test, or fit types."
        )
    working = Working.of(sample, spec.intercept, form.size + spec.order, options.n_threads)
    found = find_minimum(sample, working, form, spec.order, n_strata)
    inference = infer(found.problem, found.theta)
    if inference.is_singular and isinstance(form, FreeMoments):
        marginals, pairs = moments_identified(found.problem, spec)
        if marginals:
            spec = replace(spec, widest_table=2 if pairs else 1)
            inference = inference._replace(is_singular=False)
    elif inference.is_singular and isinstance(form, Cells) and spec.p > 1 and not spec.types:
        narrower = as_identified(spec, identified_in(sample, spec, options.n_threads), options)
        if narrower is not None and narrower != spec:
            return fit_conditional(sample, narrower, options, one_slope, n_strata)
    fit = _Fit(options.method, spec, found, inference, one_slope)
    record = fit.record()
    if isinstance(form, Cells):
        record = with_next_moment(record, sample, working.first, options)
    if not isinstance(form, Cells):
        return without_tracing(record, options.intervals) or record
    criterion = fit.criterion(Equations.none(record))
    if options.is_constrained:
        record, criterion = _constrained(fit, record, options)
    means = working.spread.mean[1 : 1 + spec.p]
    return with_intervals(record, options.intervals, criterion.equations, means, lambda: criterion)


class _Fit(NamedTuple):
    method: str
    spec: Specification
    found: Found
    inference: Inference
    one_slope: OneSlope | None

    @property
    def working(self) -> Working:
        return self.found.problem.working

    @property
    def grid(self) -> Grid:
        return Grid.of(self.spec)

    def _to_user(self) -> tuple[np.ndarray, np.ndarray]:
        """The reported values at zero; and their derivatives in the cells' working values and in
        the least-squares coefficients.
        """
        working, places, p = self.working, self.grid.places, self.spec.p
        first, layout = working.first, working.layout
        gamma = layout.gamma_positions[int(self.spec.intercept) :]
        matrix = np.zeros((places.size + len(gamma), places.size + len(layout.names)))
        units = np.ones(places.size)
        units[places.points], units[places.intercepts] = (
            working.slope_units.repeat(self.spec.K),
            first.scale[0],
        )
        matrix[: places.size, : places.size] = np.diag(units)
        matrix[places.size + np.arange(len(gamma)), places.size + np.array(gamma, int)] = 1.0
        at_zero = np.r_[np.zeros(places.size), first.coefficients[gamma]]
        at_zero[places.points] = first.coefficients[1 : 1 + p].repeat(self.spec.K)
        if self.spec.intercept:  # so far they are at the means of x and z
            at_zero[places.intercepts] = first.coefficients[0]
            matrix[places.intercepts] -= working.shift @ matrix[places.cells[:, 1:]]
            matrix[places.intercepts, places.size + 1 + p :] = -working.spread.mean[1 + p :]
        return at_zero, matrix

    def _joint(self) -> Estimates:
        """theta, then the move from least squares."""
        zeros = np.zeros(len(self.working.layout.names))
        return of_theta_and_coefficients(self.inference, self.found.theta, zeros)

    def criterion(self, equations: Equations) -> ConditionalCriterion:
        return ConditionalCriterion(
            self.found, *self._to_user(), self._joint().cov, self.inference.naive_cov, equations
        )

    def record(self, constrained: tuple[np.ndarray, Estimates] | None = None) -> Record:
        """`constrained` holds another theta, and the estimates there."""
        working, spec, inference, form = (
            self.working,
            self.spec,
            self.inference,
            self.found.problem.form,
        )
        theta, (values, cov), are_exact = self.found.theta, self._joint(), [True] * spec.p
        at_zero, to_user = self._to_user()
        cells = theta
        if isinstance(form, FreeMoments | Cumulants):
            cells, jacobian, are_exact = distribution_from(form, theta, self.grid)
            at_zero = at_zero + to_user[:, : len(cells)] @ (cells - jacobian @ theta)
            to_user = np.hstack([to_user[:, : len(cells)] @ jacobian, to_user[:, len(cells) :]])
        estimates = Estimates(at_zero + to_user @ values, to_user @ cov @ to_user.T)
        if constrained is not None:
            cells, estimates = constrained
        effects = cells.copy()
        effects[self.grid.places.points.start :] /= reach_of(self.grid, working)
        layout, first = working.layout, working.first
        fitted, findings = assess(
            self.grid, estimates, effects, inference.is_singular, layout.random, first.n
        )
        of_errors, coefficients = (
            slice(form.size, form.size + spec.order),
            slice(form.size + spec.order, None),
        )
        record = Record(
            method=self.method,
            spec=spec,
            layout=layout,
            nobs=first.n,
            dropped=first.dropped,
            clusters=inference.joint.clusters,
            distribution=fitted,
            least_squares=Estimates(first.coefficients, inference.cov[coefficients, coefficients]),
            residual_sd=float(first.scale[0]),
            slope_units=working.slope_units,
            moments=self._moments(fitted),
            errors=Estimates(inference.errors, inference.cov[of_errors, of_errors]),
            j_test=inference.j_test,
            misfit=inference.j_test.stat if inference.j_test.df else 0.0,
            homogeneity_tests=(),
            diagnostics=(),
            by_pair=len(self.found.problem.sigma) > 1,
        )
        tests = tuple(self._homogeneity_tests(record))
        if self.one_slope is not None:
            tests = self.one_slope.beside(layout.random, tests)
        record = record._replace(homogeneity_tests=tests)
        if spec.independent:
            nothing = np.full_like(estimates.values, math.nan)
            record = record._replace(
                imposed=Imposed((), True, 0, math.nan, math.nan, False, nothing)
            )
        inexact = [
            diagnostics.invalid_moments(n, K)
            for n, K, exact in zip(layout.random, spec.K, are_exact, strict=True)
            if not exact
        ]
        return record._replace(diagnostics=(*inexact, *findings, *self._findings(record)))

    def _moments(self, fitted: Distribution) -> Estimates:
        """As `Record.moments`: the cells' own, or else those that were estimated freely."""
        working, form, exponents = self.working, self.found.problem.form, self.spec.moment_exponents
        if isinstance(form, Cells):
            slopes = working.first.coefficients[1 : 1 + self.spec.p]
            return fitted.delta(
                partial(fitted.moments, exponents, shift=slopes, unit=working.slope_units)
            )
        assert isinstance(form, FreeMoments | Cumulants)
        free = Estimates(self.found.theta, self.inference.cov[: form.size, : form.size])
        if isinstance(form, FreeMoments) and len(exponents) == form.size:
            return free
        powers, slopes = np.array(exponents), np.arange(form.p)
        return free.delta(
            lambda theta: np.c_[np.ones(form.p), own_moments(form, theta)][slopes, powers].prod(
                axis=1
            )
        )

    def _homogeneity_tests(self, record: Record) -> Iterator[TestResult]:
        """A slope can vary only if some slope does, so the weaker of two tests counts."""
        fitted, z = record.distribution, self.inference.variation
        for j, name in enumerate(record.layout.random):
            null = f"the slope on {name!r} is the same for everyone"
            overall = TestResult(null, z, upper_tail(z))
            if self.spec.K[j] == 1:
                yield unavailable(null, "the model holds it constant")
                continue
            if self.spec.types and not fitted.collapsed[0]:
                values, cov = fitted.estimates.part(fitted.places.support[j])
                gaps = np.diff(np.eye(len(values)), axis=0)
                own = wald(null, gaps @ values, gaps @ cov @ gaps.T)
            else:
                first, second = self.spec.own_moments[j][:2]
                variance = record.moments.part(np.array([first, second])).delta(
                    lambda m: m[1] - m[0] ** 2
                )
                ratio = float(variance.values[0] / max(variance.errors[0], 1e-300))
                own = TestResult(null, ratio, upper_tail(ratio))
            yield own if self.spec.p > 1 and own.pvalue > overall.pvalue else overall

    def _findings(self, record: Record) -> Iterator[Diagnostic]:
        spec, layout, tests = self.spec, record.layout, record.homogeneity_tests
        if not (self.found.converged or any(record.distribution.collapsed)):
            yield diagnostics.NOT_CONVERGED
        if spec.types:
            yield from diagnostics.types(spec, layout, tests, bonferroni(tests))
            if spans_too_little(record.distribution, spec, self.working):
                yield diagnostics.fewer_dimensions(spec.types)
        else:
            for name, test in zip(layout.random, tests, strict=True):
                yield from diagnostics.homogeneity(name, test)
        yield from diagnostics.misspecification(record.j_test)
        mean, square = self.inference.errors[:2]
        if square < mean**2:
            yield diagnostics.NEGATIVE_ERROR_VARIANCE
        yield from diagnostics.outcome(self.working.spread.glimpse.shape(), spec.most > 1)
        if spec.widest_table:
            yield diagnostics.table_not_in_data(has_pairs=spec.widest_table == 2)
        elif not (spec.identifies_joint or spec.independent):
            yield diagnostics.joint_not_identified(spec.order, spec.joint_order, spec.n_cells)
        yield from diagnostics.cluster_count(record.clusters)
        yield from diagnostics.rows_for_parameters(
            record.clusters or record.nobs, self.found.problem.form.size
        )
        has_cancelled = self.inference.joint.residuals_cancel and not layout.within
        cancelling = record.clusters if has_cancelled else None
        yield from diagnostics.fixed_effects(cancelling)
        yield from diagnostics.incidental_parameters(layout, record.nobs, cancelling)


def _constrained(fit: _Fit, free: Record, options: Options) -> tuple[Record, ConditionalCriterion]:
    equations = equations_for(free, options.equations, options.independent)
    criterion = fit.criterion(equations)
    best = criterion.minimum(equations, criterion.free, TOLERANCE)
    if not math.isfinite(best.rise):
        raise unmet()
    values = free.distribution.estimates.values
    statistic = best.rise / criterion.excess_variance_of(
        equations.tangent(values)[0], equations.gaps(values)
    )
    fit = fit._replace(found=fit.found._replace(converged=best.state.converged))
    record = fit.record((best.state.theta, criterion.estimates_at(best)))
    imposed = imposed_on(free, equations, options.equations, statistic, statistic)
    record = record._replace(imposed=imposed, homogeneity_tests=free.homogeneity_tests)
    return record, replace(criterion, estimate=best)
