"""Findings that are particular to the likelihood method."""

from collections.abc import Iterator

import numpy as np

from ccrm.estimators import diagnostics
from ccrm.estimators.likelihood.model.cell_blocks import ShareTerms, TypeScales
from ccrm.estimators.likelihood.search.stages import Ascent
from ccrm.options import MOST_NORMALS
from ccrm.records import Diagnostic, Record
from ccrm.sums.heaps import Shape

from .constant_shares import shares_follow_x
from .family_findings import findings_of_family

# These findings of the moment fit are about the data or the model, so they carry over.
_INHERITED = {"j_test_rejects", "outliers", "intercepts_differ"}
# By degree, the gap in the optimal method's standard errors at which two moments disagree.
_DISAGREEMENT = {1: 4.0, 2: 4.0, 3: 4.5}
_CLOSE = 3.0  # in log-likelihood: about what a 5% test on two parameters allows
_APART = 2.0  # standard errors between the estimates of two maxima
_FAR_FROM_NORMAL = 4  # normals
_SEPARATED = 8.0  # in log odds, for one standard deviation of a term

COLLAPSED_TYPE = Diagnostic(
    "collapsed_type",
    "A type with its own scale has shrunk onto a few rows or onto tied values, which raises the "
    "likelihood without limit. It is no finding, and has no standard errors. Fit fewer types, "
    "give them one scale, or leave out normals=1.",
)


def findings_of(
    record: Record, ascent: Ascent, pilot: Record | None, residuals_cancel: bool
) -> Iterator[Diagnostic]:
    """All findings but those of `assess`. The `pilot` is any fit by optimal GMM."""
    spec, layout = record.spec, record.layout
    if not ascent.converged:
        yield diagnostics.NOT_CONVERGED
    no_differences = list(_no_differences(record))
    yield from no_differences
    if not any(finding.code == "no_heterogeneity" for finding in no_differences):
        yield from _rival_maximum(record)
    if ascent.likelihood.restriction is None and ascent.likelihood.effort.checks_itself:
        yield from shares_follow_x(record, ascent)
    yield from diagnostics.sample_size(record.nobs, spec)
    if pilot is not None:
        yield from _disagreement(record, pilot)
    yield from _limits(ascent)
    yield from diagnostics.undetermined(record.undetermined_labels, layout)
    if layout.family is not None:
        yield from findings_of_family(record, ascent)
    yield from diagnostics.cluster_count(record.clusters)
    cancelling = record.clusters if residuals_cancel else None
    yield from diagnostics.fixed_effects(cancelling)
    if spec.most > 1:
        yield from diagnostics.incidental_parameters(layout, record.nobs, cancelling)
    if pilot is not None:
        yield from (finding for finding in pilot.diagnostics if finding.code in _INHERITED)


def _no_differences(record: Record) -> Iterator[Diagnostic]:
    """Where the tests find no evidence of types, or of a slope that varies."""
    tests = record.homogeneity_tests
    if record.types_test is not None:
        yield from diagnostics.types(record.spec, record.layout, tests, record.types_test)
    elif record.spec.intercept:  # the types may differ in level all the same
        yield from diagnostics.common_slopes(record.layout, tests)
    else:
        for name, test in zip(record.layout.random, tests, strict=True):
            yield from diagnostics.homogeneity(name, test)


def _limits(ascent: Ascent) -> Iterator[Diagnostic]:
    """Where the fit presses against what the model can describe."""
    model, likelihood = ascent.best.model, ascent.likelihood
    frame = likelihood.frame
    shape = Shape(frame.spread.glimpse.support(), ascent.ties.heap or ascent.ties.band)
    if frame.layout.family is None:
        yield from diagnostics.outcome(shape, model.n_cells > 1)
    yield from diagnostics.unreached_limits(frame.layout, frame.censored.tolist())
    if likelihood.at_floor(ascent.best).any():
        yield Diagnostic(
            "scale_at_floor",
            "A normal in the density of u is as narrow as is allowed. Rounding, heaping, a sharp "
            "edge or a lone outlier causes this. It can bias the estimates, so the standard errors "
            "include how far they depend on that limit.",
        )
    if model.n_normals == MOST_NORMALS and not likelihood.normals:
        yield Diagnostic(
            "many_normals",
            f"The density of u took the most normals allowed ({MOST_NORMALS}), and may need more.",
        )
    if model.has(TypeScales) and model.grid.intercept and model.n_normals >= _FAR_FROM_NORMAL:
        yield Diagnostic(
            "loose_intercepts",
            "Each type has its own intercept and scale, and u is far from normal. These can stand "
            "in for one another, so their standard errors are too small.",
        )
    odds = ascent.best.theta[model.place(ShareTerms)]
    if odds.size and model.block(ShareTerms).steepest(odds) > _SEPARATED:
        yield Diagnostic(
            "separated_shares",
            "A term of shares all but decides the type, so its coefficient is barely finite and "
            "its interval unreliable. Report share_effects, or fit those groups apart.",
        )


def _rival_maximum(record: Record) -> Iterator[Diagnostic]:
    """Whether another maximum on all rows is nearly as high, and far from this one."""
    assert record.mixture is not None
    (_, nobs, *best), *others = record.mixture.maxima
    errors = record.distribution.estimates.errors[: len(best)]
    for gap, own_nobs, *values in others:
        apart = (np.abs(np.subtract(values, best)) > _APART * errors).any()
        if own_nobs == nobs and gap < _CLOSE * record.mixture.design_effect and apart:
            yield Diagnostic(
                "rival_maximum",
                f"Another maximum, with clearly different estimates, is only {max(gap, 0):.1f} "
                "lower in log-likelihood. The data cannot choose between them, and standard "
                "errors describe only this one. See maxima.",
            )
            return


def _disagreement(record: Record, pilot: Record) -> Iterator[Diagnostic]:
    """Compare the moments of beta that the two methods give.

    Under the model the likelihood is efficient, so GMM's variance bounds that of the difference.
    """
    fitted = record.distribution
    exponents = [q for q in pilot.spec.moment_exponents if sum(q) in _DISAGREEMENT]
    mean_slopes = pilot.least_squares.values[1 : 1 + pilot.spec.p]
    ours = fitted.moments(exponents, fitted.estimates.values, mean_slopes, pilot.slope_units)
    theirs = pilot.moments.part(slice(len(exponents)))
    degree_by_gap = {}
    for q, gap, error in zip(exponents, np.abs(ours - theirs.values), theirs.errors, strict=True):
        if gap > _DISAGREEMENT[sum(q)] * error > 0:
            degree_by_gap[gap / error] = sum(q)
    if degree_by_gap:
        widest = max(degree_by_gap)
        what = {1: "mean", 2: "spread", 3: "skew"}[degree_by_gap[widest]]
        yield Diagnostic(
            "methods_disagree",
            f"The likelihood and optimal GMM differ on the slopes' {what} by {widest:.1f} "
            "standard errors, which is beyond sampling error. Both assume that u is independent "
            "of the regressors, and the likelihood leans on that harder. ccrm.compare tests "
            "other explanations.",
        )
