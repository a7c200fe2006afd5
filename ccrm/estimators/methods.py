"""The one place where a method plugs in. Estimators are imported on use, since numba is slow."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ccrm.capabilities import require_served
from ccrm.errors import IdentificationError, choose
from ccrm.options import INDEPENDENT, MOST_NORMALS, Options, keywords_in
from momentgen.runtime import MAX_INDEX_ORDER, Specification, helpers, whole_number

if TYPE_CHECKING:
    from ccrm.data.sample import Sample
    from ccrm.records import OneSlope, Record

_MOST_STARTS = 10_000


class Method(NamedTuple):
    label: str  # in tables and legends
    title: str  # in the heading of a summary
    estimate: Callable[[Sample, Options, OneSlope | None], Record]


def _for_moments(sample: Sample) -> Sample:
    if not sample.layout.within:
        return sample
    from .effects.differences import differences
    from .effects.units import Panel

    assert isinstance(sample, Panel)
    return differences(sample)


def _is_by_pair(sample: Sample, options: Options) -> bool:
    """Whether each pair of periods gets its own moments of u."""
    is_wanted = options.dependence != INDEPENDENT and options.S is None and options.spec.most > 1
    return is_wanted and sample.layout.period is not None and options.spec.order <= MAX_INDEX_ORDER


def _is_in_indices(sample: Sample, options: Options) -> bool:
    has_instruments = options.instruments is not None
    return options.spec.in_indices or has_instruments or _is_by_pair(sample, options)


def _spec_in_indices(options: Options) -> Specification:
    return replace(options, in_indices=True, order=options.spec.order).spec


def _in_indices(
    sample: Sample, spec: Specification, options: Options, one_slope: OneSlope | None
) -> Record:
    from .conditional.estimate import fit_conditional
    from .effects.differences import differences_by_pair
    from .effects.units import Panel

    n_strata = 1
    if isinstance(sample, Panel):
        sample, n_strata = differences_by_pair(sample, _is_by_pair(sample, options))
    return fit_conditional(sample, spec, options, one_slope, n_strata)


def _past_the_rank_condition(sample: Sample, options: Options) -> Specification | None:
    """What can be fitted in indices where the paper's conditions fail; None if nothing can."""
    if options.p < 2 or options.S is not None or options.spec.order > MAX_INDEX_ORDER:
        return None
    from .conditional.estimate import as_identified
    from .conditional.identification import identified_in

    spec = replace(options, in_indices=True, order=max(options.spec.order, 3)).spec
    return as_identified(spec, identified_in(sample, spec, options.n_threads), options)


def _by_moments(sample: Sample, options: Options, one_slope: OneSlope | None) -> Record:
    """The paper's GMM, or optimal GMM. Where the paper's conditions do not serve, they are one."""
    if _is_in_indices(sample, options):
        return _in_indices(sample, _spec_in_indices(options), options, one_slope)
    from .moments.constrained import record_for
    from .moments.paper import fit_gmm

    rows = _for_moments(sample)
    try:
        fit = fit_gmm(rows, options)
    except IdentificationError:
        if (spec := _past_the_rank_condition(rows, options)) is None:
            raise
        return _in_indices(sample, spec, options, one_slope)
    if options.method == "gmm":
        return record_for(fit, options, one_slope)
    from .moments.optimal import fit_optimal
    from .next_moment import with_next_moment

    record = record_for(fit_optimal(rows, fit, options.n_threads), options, one_slope)
    return with_next_moment(record, rows, fit.paper.first, options)


def _likelihood(sample: Sample, options: Options, one_slope: OneSlope | None) -> Record:
    from .likelihood.estimate import fit_likelihood

    return fit_likelihood(sample, options, one_slope=one_slope)


def _check_likelihood(options: Options) -> None:
    if options.normals is not None:
        whole_number("normals", options.normals, most=MOST_NORMALS)
    if options.starts is not None:
        whole_number("starts", options.starts, 0, _MOST_STARTS)
    if (
        not options.p
        and options.spec.types > 1
        and not options.given(["normals", "unit", "shares", "family"])
    ):
        raise IdentificationError(
            "Types that differ only in their intercept cannot be told from the shape of u. Add a "
            "random slope, fix normals, or give unit."
        )


METHODS = {
    "gmm": Method("GMM", "GMM", _by_moments),
    "optimal": Method("optimal GMM", "GMM with optimal instruments", _by_moments),
    "likelihood": Method("likelihood", "maximum likelihood", _likelihood),
}


def checked(arguments: Mapping[str, Any], p: int, random_intercept: bool = False) -> Options:
    """The options among `arguments`, for p random slopes."""
    keywords = keywords_in(arguments)
    choose("method", keywords.get("method", "gmm"), METHODS)
    options = Options(p, random_intercept, **keywords)
    require_served(options)
    _check_likelihood(options)
    return options


def _upcoming(options: Options) -> list:
    from .first_run import upcoming

    return upcoming(options)


def for_columns(options: Options, sample: Sample) -> Options:
    """With a random slope for each column, since a term may have several."""
    if options.p == sample.layout.p:
        return options
    options = replace(options, p=sample.layout.p)
    require_served(options)
    return options


def estimate(sample: Sample, options: Options, one_slope: OneSlope | None = None) -> Record:
    """Several fits of one panel may share their `one_slope`."""
    options = for_columns(options, sample)
    if options.instruments is None:
        return _estimate(sample, options, one_slope)
    from ccrm.data.sample import Rows

    from .control_function import estimate_with_instruments

    assert isinstance(sample, Rows)
    if options.is_least_squares:  # which is then two-stage least squares
        options = replace(options, method="likelihood", normals=1)
    return estimate_with_instruments(_estimate, sample, options)


def _estimate(sample: Sample, options: Options, one_slope: OneSlope | None = None) -> Record:
    helpers.plan = partial(_upcoming, options)
    try:
        if options.unit is None and options.absorb is None:
            return METHODS[options.method].estimate(sample, options, None)
        from .panels import estimate_in_groups

        return estimate_in_groups(METHODS[options.method].estimate, sample, options, one_slope)
    finally:
        helpers.plan = None
