"""Each slope's own moments, by optimal GMM with no law imposed on them."""

from collections.abc import Iterator
from math import comb
from typing import NamedTuple

import numpy as np

from ccrm.data.periods import with_period
from ccrm.data.sample import Layout, Sample
from ccrm.errors import IdentificationError
from ccrm.estimates import Estimates
from ccrm.estimators import diagnostics
from ccrm.estimators.conditional.forms import FreeMoments
from ccrm.estimators.conditional.inference import infer
from ccrm.estimators.conditional.search import find_minimum
from ccrm.estimators.conditional.working import Working
from ccrm.estimators.effects.absorbing import absorb
from ccrm.estimators.effects.differences import differences_by_pair
from ccrm.estimators.effects.dynamics import findings_of_lags
from ccrm.estimators.effects.units import Panel
from ccrm.estimators.moments.moment_stage import by_least_squares
from ccrm.estimators.moments.optimal import fit_optimal
from ccrm.estimators.moments.paper import fit_gmm
from ccrm.options import Options
from ccrm.records import Diagnostic, TestResult
from ccrm.sums.effects import NetRows
from ccrm.sums.heaps import Glimpse
from momentgen.runtime import MAX_FREE_MOMENTS, limit


class SlopeMoments(NamedTuple):
    """All that bounds need of the data."""

    names: tuple[str, ...]
    centres: np.ndarray  # (p,): the least-squares slopes
    units: np.ndarray  # (p,)
    moments: tuple[Estimates, ...]  # for each slope, those of (beta - centre) / unit
    # Its first two again, with no help from higher powers. If the slope has a long tail, a sample
    # understates those, and drags the efficient variance down with them.
    plain: tuple[Estimates, ...]
    nobs: int
    dropped: int
    clusters: int | None
    j_test: TestResult
    diagnostics: tuple[Diagnostic, ...]


def slope_moments(sample: Sample, options: Options) -> SlopeMoments:
    """Up to `options.order`. Any random intercept may depend on the slopes in any way."""
    if not sample.layout.absorbed:
        return _estimated(sample, options, 1)
    given, net, left_out = absorb(with_period(sample, options), options)
    findings = list(diagnostics.outcome(Glimpse.of(given).shape(), has_categories=True))
    if isinstance(net, Panel):
        pairs, n_strata = differences_by_pair(net, net.periods is not None)
        found = _estimated(pairs, options, n_strata)
        nobs = len(given) if given.frequencies is None else round(given.frequencies.sum())
        found = found._replace(nobs=nobs)
        findings += findings_of_lags(given)
    else:
        assert isinstance(net, NetRows)
        found = _estimated(net, options, 1)
        findings += diagnostics.incidental_parameters(
            net.layout, found.nobs, net.projection.n_levels
        )
    own = [
        f for f in found.diagnostics if f.code not in {*diagnostics.OF_THE_OUTCOME, "small_groups"}
    ]
    return found._replace(dropped=given.dropped + sum(left_out), diagnostics=(*own, *findings))


def _estimated(sample: Sample, options: Options, n_strata: int) -> SlopeMoments:
    """By the listed conditions for one slope, which are faster; else in indices."""
    if sample.layout.p == 1 and not (options.random_intercept or sample.layout.within):
        return _by_listed_conditions(sample, options)
    return _in_indices(sample, options, n_strata)


def _by_listed_conditions(sample: Sample, options: Options) -> SlopeMoments:
    pilot = fit_gmm(sample, options)
    fit = fit_optimal(sample, pilot, options.n_threads)
    stage, statistics, order = fit.moments, fit.statistics, options.spec.order
    first, theta = statistics.first, stage.solution.theta
    test = fit.j_test_of_free_moments()
    findings = _findings(
        statistics.layout,
        first.n,
        statistics.clusters,
        test,
        stage.solution.converged,
        theta[order:],
    )
    return SlopeMoments(
        statistics.layout.random,
        first.coefficients[1:2],
        statistics.slope_units,
        (Estimates(theta, stage.inference.cov).part(slice(order)),),
        (by_least_squares(pilot.statistics, pilot.moments).part(slice(2)),),
        first.n,
        first.dropped,
        statistics.clusters,
        test,
        (*findings, *diagnostics.outcome(statistics.outcome, has_categories=True)),
    )


def _findings(
    layout: Layout, n: int, clusters: int | None, j_test: TestResult, has_converged: bool,
    of_u: np.ndarray | None,
) -> Iterator[Diagnostic]:  # fmt: skip
    """`of_u` are the raw moments of u, if they are identified."""
    if not has_converged:
        yield diagnostics.NOT_CONVERGED
    yield from diagnostics.misspecification(j_test)
    if of_u is not None and of_u[1] < of_u[0] ** 2:
        yield diagnostics.NEGATIVE_ERROR_VARIANCE
    yield from diagnostics.cluster_count(clusters)
    yield from diagnostics.incidental_parameters(layout, n, None)


def _in_indices(sample: Sample, options: Options, n_strata: int) -> SlopeMoments:
    layout, order, has_intercept = sample.layout, options.spec.order, options.random_intercept
    form = FreeMoments(has_intercept + layout.p, order)
    limit("moments of its slopes", comb(form.p + order, order) - 1, MAX_FREE_MOMENTS)
    working = Working.of(sample, has_intercept, form.size + order, options.n_threads)
    found = find_minimum(sample, working, form, order, n_strata)
    own_places = form.own_places[int(has_intercept) :]
    for name, places in zip(layout.random, own_places, strict=True):
        if not (known := found.problem.determines(np.eye(form.size)[places])).all():
            raise IdentificationError(
                f"The values of {name!r} cannot identify its slope's moment of order "
                f"{1 + known.argmin()}. A lone binary regressor must be coded 0/1, and with a "
                "random intercept a regressor needs more values than order. Recode it, lower "
                "order, or name fewer terms in random."
            )
    inference = infer(found.problem, found.theta)
    free = Estimates(found.theta, inference.cov[: form.size, : form.size])
    low = FreeMoments(form.p, 2)
    of_low = find_minimum(sample, working, low, low.order, n_strata)
    plain = Estimates(of_low.theta, infer(of_low.problem, of_low.theta).cov[: low.size, : low.size])
    clusters, of_u = inference.joint.clusters, None if has_intercept else inference.errors
    findings = (
        *_findings(layout, working.n, clusters, inference.j_test, found.converged, of_u),
        *diagnostics.outcome(working.spread.glimpse.shape(), has_categories=True),
        *diagnostics.rows_for_parameters(clusters or working.n, form.size),
    )
    return SlopeMoments(
        layout.random,
        working.first.coefficients[1 : 1 + layout.p],
        working.slope_units,
        tuple(free.part(places) for places in own_places),
        tuple(plain.part(places) for places in low.own_places[int(has_intercept) :]),
        working.n,
        working.first.dropped,
        clusters,
        inference.j_test,
        findings,
    )
