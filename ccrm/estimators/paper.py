"""The paper's GMM estimator, one call a step."""

from __future__ import annotations

import numpy as np

from ccrm.data.sample import Layout, Sample
from ccrm.gmm.inference import infer
from ccrm.records import Estimates, assess
from ccrm.results.result import Record, Result
from ccrm.sums.statistics import Statistics, gamma_positions, summarise
from momentgen.runtime import Specification, model_kernel

from . import diagnostics
from .distribution_stage import DistributionStage, estimate_distribution
from .hypotheses import Diagnostic, j_test
from .moment_stage import MomentStage, estimate_moments


def fit_gmm(sample: Sample, spec: Specification, threads: int) -> Result:
    kernel, layout = model_kernel(spec), sample.layout
    statistics = summarise(sample, kernel, threads)
    rms = np.hypot(1.0, statistics.first.centre[: spec.p])
    moments = estimate_moments(statistics, kernel, spec, layout)
    distribution = estimate_distribution(statistics, kernel, spec, layout, moments, rms)
    return _report(statistics, spec, layout, moments, distribution, rms)


def _report(
    statistics: Statistics,
    spec: Specification,
    layout: Layout,
    moments: MomentStage,
    stage: DistributionStage,
    rms: np.ndarray,
) -> Result:
    """Go back from working units to the user's, and collect the findings."""
    first, p, inference = statistics.first, spec.p, stage.inference
    slope_units = first.scale[0] / first.scale[1 : 1 + p]
    size = len(stage.theta) - spec.order
    points = slice(size - sum(spec.K), size)
    gamma = gamma_positions(layout)

    units = np.ones(size + len(gamma))
    units[points] = slope_units.repeat(spec.K)
    values = np.concatenate([stage.theta[:size], first.coefficients[gamma]]) * units
    values[points] += first.coefficients[1 : 1 + p].repeat(spec.K)
    cov = statistics.joint_cov(inference.influence[:size], inference.cov[:size, :size], gamma)
    restrained = []
    if stage.runaway:
        share, slope = stage.runaway[0], first.coefficients[1] + slope_units[0] * stage.runaway[1]
        floor = values[: spec.K[0]].min()
        restrained = diagnostics.restrained(layout.random[0], share, slope, floor)
    distribution, findings = assess(
        spec.K,
        spec.identifies_joint,
        Estimates(values, cov * units * units[:, None]),
        stage.theta[points] * rms.repeat(spec.K),
        inference.unidentified > 0,
        layout.random,
        first.n,
        restrained,
    )

    tests = moments.homogeneity
    earlier: list[Diagnostic] = []
    for j, name in enumerate(layout.random):
        if spec.K[j] > 1:
            earlier += diagnostics.homogeneity(name, tests[j])
        if not stage.invertible[j]:
            earlier.append(diagnostics.invalid_moments(name, spec.K[j]))
    at_optimum = stage.converged or (stage.stationary and any(distribution.collapsed))
    if not (at_optimum and moments.solution.converged):
        earlier.insert(0, diagnostics.NOT_CONVERGED)
    # On a boundary J is not chi-square, so the conditions are tested with the moments left free.
    tested = infer(moments.problem, moments.solution) if any(distribution.collapsed) else inference
    overidentification = j_test(tested.j_stat, tested.j_df)
    findings += diagnostics.misspecification(overidentification, first.n, spec.order)
    if spec.order > 1:
        if stage.theta[size + 1] < stage.theta[size] ** 2:
            findings.append(diagnostics.NEGATIVE_ERROR_VARIANCE)
        square = model_kernel(spec).module.FEATURES.index((2, *[0] * p))
        findings += diagnostics.tails(statistics.second_moments[square, square])
    if moments.lost_conditions:
        findings.append(diagnostics.lost_conditions(moments.lost_conditions))
    if not spec.identifies_joint:
        findings.append(diagnostics.joint_not_identified(spec.order, spec.joint_order))
    findings += diagnostics.cluster_count(statistics.clusters)
    findings += diagnostics.sample_size(first.n, spec, "gmm")

    count = len(spec.moment_exponents)
    return Result(
        Record(
            spec=spec,
            layout=layout,
            nobs=first.n,
            dropped=first.dropped,
            clusters=statistics.clusters,
            distribution=distribution,
            least_squares=Estimates(first.coefficients, statistics.first_step_cov),
            residual_sd=float(first.scale[0]),
            slope_units=slope_units,
            moments=Estimates(
                moments.solution.theta[:count], moments.inference.cov[:count, :count]
            ),
            errors=Estimates(stage.theta[size:], inference.cov[size:, size:]),
            j_test=overidentification,
            misfit=inference.misfit,
            homogeneity_tests=tests,
            diagnostics=(*earlier, *findings),
        )
    )
