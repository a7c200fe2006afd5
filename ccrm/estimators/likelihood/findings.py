"""Findings that are particular to the likelihood method."""

from collections.abc import Iterator

import numpy as np

from ccrm.estimators import diagnostics
from ccrm.options import MOST_NORMALS
from ccrm.records import Diagnostic, Record

from .stages import Ascent

# These findings of the moment fit are about the data or the model, so they carry over.
_INHERITED = {"j_test_rejects", "outliers", "intercepts_differ"}
# By degree, the gap in the optimal method's standard errors at which two moments disagree.
_DISAGREEMENT = {1: 4.0, 2: 4.0, 3: 4.5}
_CLOSE = 3.0  # in log-likelihood: about what a 5% test on two parameters allows
_FAR_FROM_NORMAL = 4  # normals
_SEPARATED = 8.0  # in log odds, for one standard deviation of a term

COLLAPSED_TYPE = Diagnostic(
    "collapsed_type",
    "A type with its own scale has shrunk onto a few rows or onto tied values, which raises the "
    "likelihood without limit. It is no finding, and has no standard errors. Fit fewer types, or "
    "leave out scale_by_type or normals=1.",
)


def findings_of(
    record: Record, ascent: Ascent, moments: Record | None, cancel: bool
) -> Iterator[Diagnostic]:
    spec, layout, tests = record.spec, record.layout, record.homogeneity_tests
    if not ascent.converged:
        yield diagnostics.NOT_CONVERGED
    if record.types_test is not None:
        absent = list(diagnostics.types(spec, layout, tests, record.types_test))
    else:
        absent = [
            d
            for name, test in zip(layout.random, tests, strict=True)
            for d in diagnostics.homogeneity(name, test)
        ]
    yield from absent
    if not any(finding.code == "no_heterogeneity" for finding in absent):
        yield from _rival(record)
    yield from diagnostics.sample_size(record.nobs, spec)
    if moments is not None:
        yield from _disagreement(record, moments)
    yield from _limits(ascent)
    yield from diagnostics.cluster_count(record.clusters)
    cancelling = record.clusters if cancel else None
    yield from diagnostics.fixed_effects(cancelling)
    if spec.most > 1:
        yield from diagnostics.incidental_parameters(layout, record.nobs, cancelling)
    yield from (d for d in (moments.diagnostics if moments else ()) if d.code in _INHERITED)


def _limits(ascent: Ascent) -> Iterator[Diagnostic]:
    (shape, theta, *_), likelihood = ascent.best, ascent.likelihoods[-1]
    if ascent.ties.heap:
        yield Diagnostic(
            "heaped_outcome",
            f"{ascent.ties.heap:.1%} of the rows share an extreme value of the outcome, as under "
            "top-coding. No method here models censoring, so the slopes may be biased.",
        )
    if likelihood.at_floor(ascent.best).any():
        yield Diagnostic(
            "scale_at_floor",
            "A normal in the density of u is as narrow as is allowed. Rounding, heaping, a sharp "
            "edge or a lone outlier causes this. It can bias the estimates, so the standard errors "
            "include how far they depend on that limit.",
        )
    if shape.L == MOST_NORMALS and not likelihood.normals:
        yield Diagnostic(
            "many_normals",
            f"The density of u took the most normals allowed ({MOST_NORMALS}), and may need more.",
        )
    if shape.has_type_scales and shape.model.grid.intercept and shape.L >= _FAR_FROM_NORMAL:
        yield Diagnostic(
            "loose_intercepts",
            "Each type has its own intercept and scale, and u is far from normal. These can stand "
            "in for one another, so read the intervals of the intercepts and scales as too narrow.",
        )
    odds = (
        theta[shape.logits[:, 1:]] @ likelihood.frame.roots[1].T
        if shape.has_odds
        else theta[:1, None]
    )
    if np.linalg.norm(odds[:, None] - odds, axis=2).max() > _SEPARATED:
        yield Diagnostic(
            "separated_shares",
            "A term of shares all but decides the type, so its coefficient is barely finite and "
            "its interval unreliable. Report share_effects, or fit those groups apart.",
        )


def _rival(record: Record) -> Iterator[Diagnostic]:
    assert record.mixture is not None
    (_, n, *best), *others = record.mixture.maxima
    errors = record.distribution.estimates.errors[: len(best)]
    for gap, rows, *values in others:
        apart = (np.abs(np.subtract(values, best)) > 2 * errors).any()
        if rows == n and gap < _CLOSE * record.mixture.design_effect and apart:
            yield Diagnostic(
                "rival_maximum",
                f"Another maximum, with clearly different estimates, is only {max(gap, 0):.1f} "
                "lower in log-likelihood. The data cannot choose between them, and the intervals "
                "cover only this one. See maxima.",
            )
            return


def _disagreement(record: Record, other: Record) -> Iterator[Diagnostic]:
    """Compare the moments of beta that the two methods give.

    Under the model the likelihood is efficient, so GMM's variance bounds that of the difference.
    """
    d, exponents = record.distribution, [q for q in other.spec.moment_exponents if sum(q) <= 3]
    anchor = other.least_squares.values[1 : 1 + other.spec.p]
    implied = d.moments(exponents, d.estimates.values, anchor, other.slope_units)
    gaps = {}
    for q, own, value, error in zip(
        exponents, implied, other.moments.values, other.moments.errors, strict=False
    ):
        if abs(value - own) > _DISAGREEMENT[sum(q)] * error > 0:
            gaps[abs(value - own) / error] = sum(q)
    if gaps:
        what = ("mean", "spread", "skew")[gaps[max(gaps)] - 1]
        yield Diagnostic(
            "methods_disagree",
            f"The likelihood and optimal GMM differ on the slopes' {what} by {max(gaps):.1f} "
            "standard errors, which is beyond sampling error. Both assume that u is independent "
            "of the regressors, and the likelihood leans on that harder. ccrm.compare tests "
            "other explanations.",
        )
