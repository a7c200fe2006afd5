"""The paper's GMM estimator, one call a step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Sample
from ccrm.estimates import Distribution, Estimates
from ccrm.estimators import diagnostics
from ccrm.estimators.assessment import assess
from ccrm.estimators.hypotheses import bonferroni, j_test
from ccrm.gmm.inference import infer
from ccrm.grid import Grid
from ccrm.options import Options
from ccrm.records import Diagnostic, Record, TestResult
from ccrm.sums.first_step import FirstStep, Spread
from ccrm.sums.statistics import Statistics, summarise
from momentgen.runtime import Specification, model_kernel

from .checks import common_intercept, widening
from .distribution_stage import DistributionStage, estimate_distribution
from .moment_stage import MomentStage, estimate_moments


def fit_gmm(sample: Sample, options: Options, known: tuple[Spread, FirstStep] | None = None) -> Fit:
    """Least squares may already be `known`."""
    spec = options.spec
    statistics = summarise(sample, model_kernel(spec), options.n_threads, spec.intercept, known)
    moments = estimate_moments(statistics, spec)
    stage = estimate_distribution(statistics, spec, moments)
    return Fit("gmm", spec, statistics, moments, stage, statistics)


class Fit(NamedTuple):
    """The output of the steps, in working units."""

    method: str
    spec: Specification
    statistics: Statistics
    moments: MomentStage
    stage: DistributionStage
    paper: Statistics  # the power sums, which other methods replace in `statistics`
    constrained: Estimates | None = None  # under constraints, what stands for `in_user_units`

    def record(self) -> Record:
        method, spec, statistics, moments, stage, *_ = self
        first, (distribution, findings) = statistics.first, self.distribution()
        test, sigmas = self.j_test(distribution), slice(-spec.order, None)
        errors = Estimates(stage.theta, stage.inference.cov).part(sigmas)
        return Record(
            method=method,
            spec=spec,
            layout=statistics.layout,
            nobs=first.n,
            dropped=first.dropped,
            clusters=statistics.clusters,
            distribution=distribution,
            least_squares=Estimates(first.coefficients, statistics.first_step_cov),
            residual_sd=float(first.scale[0]),
            slope_units=statistics.slope_units,
            moments=Estimates(moments.solution.theta, moments.inference.cov).part(
                slice(len(spec.moment_exponents))
            ),
            errors=errors,
            j_test=test,
            misfit=stage.inference.misfit,
            homogeneity_tests=moments.homogeneity,
            diagnostics=(
                *self.stage_findings(distribution),
                *findings,
                *self.model_findings(test, errors.values, distribution),
            ),
        )

    def in_user_units(self) -> Estimates:
        """The tables, the supports, any random intercepts and gamma."""
        if self.constrained is not None:
            return self.constrained
        statistics, inference = self.statistics, self.stage.inference
        cells = slice(Grid.of(self.spec).places.size)
        cov = statistics.with_gamma(inference.influence[cells], inference.cov[cells, cells])
        return Estimates(self.reported(self.stage.theta), self.to_user(self.to_user(cov).T))

    def reported(self, theta: np.ndarray, gamma_moved: np.ndarray | float = 0.0) -> np.ndarray:
        """The values of `in_user_units` at theta, with gamma this far from least squares."""
        spec, first, where = self.spec, self.statistics.first, Grid.of(self.spec).places
        ols = first.coefficients
        gamma = ols[self.statistics.layout.gamma_positions] + gamma_moved
        values = self.to_user(np.concatenate([theta[: where.size], gamma])[:, None])[:, 0]
        if spec.intercept:
            values[where.intercepts] += ols[0] + ols[1 + spec.p :] @ first.shift[1 + spec.p :]
        values[where.points] += ols[1 : 1 + spec.p].repeat(spec.K)
        return values

    def to_user(self, changes: np.ndarray) -> np.ndarray:
        """What each column's change in the cells' parameters and in gamma does to `reported`."""
        spec, first, where = self.spec, self.statistics.first, Grid.of(self.spec).places
        units = np.ones(len(changes))
        units[where.points] = self.statistics.slope_units.repeat(spec.K)
        units[where.intercepts] = first.scale[0]
        changes = changes * units[:, None]
        if not spec.intercept:
            return changes
        # So far they are at the means of x and z, and the common intercept gives way to them.
        of_x, of_z = np.split(first.shift[1:], [spec.p])
        changes[where.intercepts] -= of_x @ changes[where.cells[:, 1:]]
        changes[where.intercepts] -= of_z @ changes[where.size + 1 :]
        return np.delete(changes, where.size, axis=0)

    def effects(self, theta: np.ndarray) -> np.ndarray:
        """With each slope as its effect on the outcome, in standard deviations of the residual."""
        effects = theta.copy()
        effects[Grid.of(self.spec).places.points] *= self.statistics.rms.repeat(self.spec.K)
        return effects

    def distribution(self) -> tuple[Distribution, list[Diagnostic]]:
        _, spec, statistics, _, stage, *_ = self
        grid, names, restrained = Grid.of(spec), statistics.layout.random, []
        if stage.runaway:
            share, floor = stage.runaway[0], stage.theta[grid.places.tables].min()
            slope = statistics.first.coefficients[1] + statistics.slope_units[0] * stage.runaway[1]
            restrained = diagnostics.restrained(names[0], share, slope, floor)
        singular, n = stage.inference.unidentified > 0, statistics.first.n
        return assess(
            grid, self.in_user_units(), self.effects(stage.theta), singular, names, n, restrained
        )

    def j_test(self, distribution: Distribution) -> TestResult:
        """On a boundary J is not chi-square, so there the moments are left free."""
        if any(distribution.collapsed):
            return self.j_test_of_free_moments()
        tested = self.stage.inference
        return j_test(tested.j_stat, tested.j_df - self._met_by_symmetry())

    def j_test_of_free_moments(self) -> TestResult:
        tested = infer(self.moments.problem, self.moments.solution)
        return j_test(tested.j_stat, tested.j_df - self._met_by_symmetry())

    def _met_by_symmetry(self) -> int:
        """Differences within units are symmetric, so conditions of odd degree test nothing."""
        if not self.statistics.layout.within:
            return 0
        instruments = model_kernel(self.spec).module.INSTRUMENTS
        odd = sum((r + sum(s)) % 2 for r, own in enumerate(instruments, 1) for s in own)
        return odd - (self.spec.order - 1) // 2  # the free odd moments of u use up some

    def stage_findings(self, distribution: Distribution) -> Iterator[Diagnostic]:
        _, spec, statistics, moments, stage, *_ = self
        at_optimum = stage.converged or (stage.stationary and any(distribution.collapsed))
        if not (at_optimum and moments.solution.converged):
            yield diagnostics.NOT_CONVERGED
        if spec.types:
            overall = bonferroni(moments.homogeneity)
            yield from diagnostics.types(spec, statistics.layout, moments.homogeneity, overall)
        for j, name in enumerate(statistics.layout.random):
            if spec.K[j] > 1 and not spec.types:
                yield from diagnostics.homogeneity(name, moments.homogeneity[j])
            if not stage.invertible[j]:
                yield diagnostics.invalid_moments(name, spec.K[j])

    def model_findings(
        self, test: TestResult, sigma: np.ndarray, distribution: Distribution
    ) -> Iterator[Diagnostic]:
        method, spec, statistics, moments, stage, *_ = self
        yield from diagnostics.misspecification(
            test, statistics.first.n, spec.order * (method == "gmm")
        )
        varying = spec.most > 1
        # J is about as large as any test within it, so a small one spares the work.
        if varying and statistics.layout.intercept and not spec.intercept and test.stat > 4:
            yield from diagnostics.intercepts(common_intercept(self.paper))
        if spec.order > 1:
            if sigma[1] < sigma[0] ** 2:
                yield diagnostics.NEGATIVE_ERROR_VARIANCE
            square = statistics.kernel.module.FEATURES.index((2, *[0] * spec.p))
            yield from diagnostics.tails(statistics.second_moments[square, square])
        yield from diagnostics.outcome(statistics.outcome, varying)
        if moments.lost_conditions:
            yield diagnostics.lost_conditions(moments.lost_conditions)
        if not spec.identifies_joint:
            yield diagnostics.joint_not_identified(spec.order, spec.joint_order)
        yield from diagnostics.cluster_count(statistics.clusters)
        cancelling = statistics.clusters if statistics.residuals_cancel else None
        yield from diagnostics.fixed_effects(cancelling)
        if varying:
            n = statistics.first.n
            yield from diagnostics.incidental_parameters(statistics.layout, n, cancelling)
        if method == "gmm" and varying and not all(distribution.collapsed):
            yield from diagnostics.narrow_intervals(widening(statistics, spec, stage))
