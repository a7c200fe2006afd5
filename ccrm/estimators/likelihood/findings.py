"""Findings that are particular to the likelihood method."""

import math
from collections.abc import Iterator

from ccrm.data.sample import Rows
from ccrm.estimators import diagnostics
from ccrm.estimators.paper import fit_gmm
from ccrm.options import Options
from ccrm.records import Diagnostic, Record, grid_moment

from .model import Likelihood
from .search import MOST_NORMALS, Search
from .ties import Ties

# These findings of the GMM fit are about the data or the model, so they carry over.
_INHERITED = {"j_test_rejects", "few_clusters", "outliers"}
# By degree, the gap in GMM standard errors at which two moments disagree. These are far above 2
# because GMM's errors for high moments are too small in all but very large samples.
_DISAGREEMENT = {1: 4.0, 2: 4.5, 3: 7.0}


def findings_of(
    record: Record, likelihood: Likelihood, found: Search, ties: Ties
) -> Iterator[Diagnostic]:
    point, spec = found.best, record.spec
    if not found.converged:
        yield diagnostics.NOT_CONVERGED
    for name, test, K in zip(record.layout.random, record.homogeneity_tests, spec.K, strict=True):
        if K > 1:
            yield from diagnostics.homogeneity(name, test)
    yield from diagnostics.sample_size(record.nobs, spec, "likelihood")
    yield from _disagreement(record, likelihood.rows, likelihood.threads)
    if ties.heap:
        yield Diagnostic(
            "heaped_outcome",
            f"{ties.heap:.1%} of the rows share an extreme value of the outcome, as under "
            "top-coding. Neither method models censoring, so the slopes may be biased.",
        )
    if (point.theta[point.shape.scales] <= math.log(found.floor)).any():
        yield Diagnostic(
            "scale_at_floor",
            "A normal in the density of u is as narrow as is allowed. Rounding, heaping, a sharp "
            "edge or a lone outlier causes this; standard errors treat its width as known.",
        )
    if point.shape.L == MOST_NORMALS:
        yield Diagnostic(
            "many_normals",
            f"The density of u took the most normals allowed ({MOST_NORMALS}), and may need more.",
        )
    yield from (finding for finding in record.diagnostics if finding.code in _INHERITED)


def _disagreement(record: Record, rows: Rows, threads: int) -> Iterator[Diagnostic]:
    """Compare the moments of beta that the two methods give.

    Under the model the likelihood is efficient, so GMM's variance bounds that of the difference.
    """
    d, p, reference = record.distribution, record.spec.p, record
    if record.spec.order > 3:  # the errors from such high powers are too unreliable to judge by
        reference = fit_gmm(rows, Options(p, threads=threads))
    anchor = record.least_squares.values[1 : 1 + p]
    points = [(d.support(j) - anchor[j]) / record.slope_units[j] for j in range(p)]
    table = d.table(tuple(range(p)))
    gaps = {}
    values, errors = reference.moments.values, reference.moments.errors
    for q, value, error in zip(reference.spec.moment_exponents, values, errors, strict=True):
        implied = grid_moment(table, points, q)
        if abs(value - implied) > _DISAGREEMENT[sum(q)] * error > 0:
            gaps[abs(value - implied) / error] = sum(q)
    if gaps:
        what = ("mean", "spread", "skew")[gaps[max(gaps)] - 1]
        yield Diagnostic(
            "methods_disagree",
            f"The likelihood and GMM differ on the slopes' {what} by {max(gaps):.1f} standard "
            "errors, which is beyond sampling error. Both "
            "assume that u is independent of the regressors, and the likelihood leans on that "
            "harder. Trust neither until the difference is explained.",
        )
