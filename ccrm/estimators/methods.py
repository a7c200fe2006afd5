"""The one place where a method plugs in. Estimators are imported on use, since numba is slow."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ccrm.capabilities import require_served
from ccrm.errors import IdentificationError, choose
from ccrm.options import INDEPENDENT, MOST_NORMALS, Options, keywords_in
from momentgen.runtime import MAX_INDEX_ORDER, helpers, whole_number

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
    return options.spec.in_indices or _is_by_pair(sample, options)


def _in_indices(sample: Sample, options: Options, one_slope: OneSlope | None) -> Record:
    from .conditional.estimate import fit_conditional
    from .effects.differences import differences_by_pair
    from .effects.units import Panel

    spec, n_strata = replace(options, in_indices=True, order=options.spec.order).spec, 1
    if isinstance(sample, Panel):
        sample, n_strata = differences_by_pair(sample, _is_by_pair(sample, options))
    return fit_conditional(sample, spec, options, one_slope, n_strata)


def _gmm(sample: Sample, options: Options, one_slope: OneSlope | None) -> Record:
    if _is_in_indices(sample, options):
        return _in_indices(sample, options, one_slope)
    from .moments.constrained import record_for
    from .moments.paper import fit_gmm

    return record_for(fit_gmm(_for_moments(sample), options), options, one_slope)


def _optimal(sample: Sample, options: Options, one_slope: OneSlope | None) -> Record:
    if _is_in_indices(sample, options):
        return _in_indices(sample, options, one_slope)
    from .moments.constrained import record_for
    from .moments.optimal import fit_optimal
    from .moments.paper import fit_gmm

    sample = _for_moments(sample)
    return record_for(
        fit_optimal(sample, fit_gmm(sample, options), options.n_threads), options, one_slope
    )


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
    "gmm": Method("GMM", "GMM", _gmm),
    "optimal": Method("optimal GMM", "GMM with optimal instruments", _optimal),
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
    helpers.plan = partial(_upcoming, options)
    try:
        if options.unit is None and options.absorb is None:
            return METHODS[options.method].estimate(sample, options, None)
        from .panels import estimate_in_groups

        return estimate_in_groups(METHODS[options.method].estimate, sample, options, one_slope)
    finally:
        helpers.plan = None
