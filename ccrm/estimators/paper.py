"""The paper's GMM estimator, one call a step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Sample
from ccrm.gmm.inference import infer
from ccrm.options import Options
from ccrm.records import Diagnostic, Distribution, Estimates, Record, TestResult, places
from ccrm.sums.statistics import Statistics, summarise
from momentgen.runtime import Specification, model_kernel

from . import diagnostics
from .assessment import assess
from .distribution_stage import DistributionStage, estimate_distribution
from .hypotheses import j_test
from .moment_stage import MomentStage, estimate_moments


def fit_gmm(sample: Sample, options: Options) -> Record:
    spec = options.spec
    statistics = summarise(sample, model_kernel(spec), options.n_threads)
    moments = estimate_moments(statistics, spec)
    stage = estimate_distribution(statistics, spec, moments)
    return _Fit(spec, statistics, moments, stage).record()


class _Fit(NamedTuple):
    """The output of the steps, in working units."""

    spec: Specification
    statistics: Statistics
    moments: MomentStage
    stage: DistributionStage

    def record(self) -> Record:
        spec, statistics, moments, stage = self
        first, (distribution, findings) = statistics.first, self.distribution()
        test, sigmas = self.j_test(distribution), slice(-spec.order, None)
        errors = Estimates(stage.theta, stage.inference.cov).part(sigmas)
        return Record(
            method="gmm",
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
                slice(-spec.order)
            ),
            errors=errors,
            j_test=test,
            misfit=stage.inference.misfit,
            homogeneity_tests=moments.homogeneity,
            diagnostics=(
                *self.stage_findings(distribution),
                *findings,
                *self.model_findings(test, errors.values),
            ),
        )

    def in_user_units(self) -> Estimates:
        """The tables, the supports and gamma."""
        spec, statistics, _, (theta, inference, *_) = self
        where, ols = places(spec.K, spec.identifies_joint), statistics.first.coefficients
        own = slice(where.size)
        values = np.concatenate([theta[own], ols[statistics.layout.gamma_positions]])
        units = np.ones(len(values))
        units[where.points] = statistics.slope_units.repeat(spec.K)
        values *= units
        values[where.points] += ols[1 : 1 + spec.p].repeat(spec.K)
        cov = statistics.with_gamma(inference.influence[own], inference.cov[own, own])
        return Estimates(values, cov * units * units[:, None])

    def distribution(self) -> tuple[Distribution, list[Diagnostic]]:
        spec, statistics, _, stage = self
        where, names = places(spec.K, spec.identifies_joint), statistics.layout.random
        estimates, effects, restrained = self.in_user_units(), stage.theta.copy(), []
        effects[where.points] *= statistics.rms.repeat(spec.K)
        if stage.runaway:
            share, floor = stage.runaway[0], stage.theta[where.tables].min()
            slope = statistics.first.coefficients[1] + statistics.slope_units[0] * stage.runaway[1]
            restrained = diagnostics.restrained(names[0], share, slope, floor)
        singular, n = stage.inference.unidentified > 0, statistics.first.n
        return assess(
            spec.K, spec.identifies_joint, estimates, effects, singular, names, n, restrained
        )

    def j_test(self, distribution: Distribution) -> TestResult:
        """On a boundary J is not chi-square, so there the moments are left free."""
        tested = self.stage.inference
        if any(distribution.collapsed):
            tested = infer(self.moments.problem, self.moments.solution)
        return j_test(tested.j_stat, tested.j_df)

    def stage_findings(self, distribution: Distribution) -> Iterator[Diagnostic]:
        spec, statistics, moments, stage = self
        at_optimum = stage.converged or (stage.stationary and any(distribution.collapsed))
        if not (at_optimum and moments.solution.converged):
            yield diagnostics.NOT_CONVERGED
        for j, name in enumerate(statistics.layout.random):
            if spec.K[j] > 1:
                yield from diagnostics.homogeneity(name, moments.homogeneity[j])
            if not stage.invertible[j]:
                yield diagnostics.invalid_moments(name, spec.K[j])

    def model_findings(self, test: TestResult, sigma: np.ndarray) -> Iterator[Diagnostic]:
        spec, statistics, moments, _ = self
        yield from diagnostics.misspecification(test, statistics.first.n, spec.order)
        if spec.order > 1:
            if sigma[1] < sigma[0] ** 2:
                yield diagnostics.NEGATIVE_ERROR_VARIANCE
            square = statistics.kernel.module.FEATURES.index((2, *[0] * spec.p))
            yield from diagnostics.tails(statistics.second_moments[square, square])
        if moments.lost_conditions:
            yield diagnostics.lost_conditions(moments.lost_conditions)
        if not spec.identifies_joint:
            yield diagnostics.joint_not_identified(spec.order, spec.joint_order)
        yield from diagnostics.cluster_count(statistics.clusters)
        yield from diagnostics.sample_size(statistics.first.n, spec, "gmm")
