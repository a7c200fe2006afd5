"""The one place where a method plugs in. Estimators are imported on use, since numba is slow."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ccrm.capabilities import require_served
from ccrm.errors import IdentificationError, choose
from ccrm.options import MOST_NORMALS, Options, keywords_in
from momentgen.runtime import helpers, whole_number

if TYPE_CHECKING:
    from ccrm.data.sample import Sample
    from ccrm.records import Record

_MOST_STARTS = 10_000


class Method(NamedTuple):
    label: str  # in tables and legends
    title: str  # in the heading of a summary
    estimate: Callable[[Sample, Options], Record]


def _for_moments(sample: Sample) -> Sample:
    if not sample.layout.within:
        return sample
    from .effects.differences import differences
    from .effects.units import Panel

    assert isinstance(sample, Panel)
    return differences(sample)


def _gmm(sample: Sample, options: Options) -> Record:
    from .moments.constrained import record_for
    from .moments.paper import fit_gmm

    return record_for(fit_gmm(_for_moments(sample), options), options)


def _optimal(sample: Sample, options: Options) -> Record:
    from .moments.constrained import record_for
    from .moments.optimal import fit_optimal
    from .moments.paper import fit_gmm

    sample = _for_moments(sample)
    return record_for(fit_optimal(sample, fit_gmm(sample, options), options.n_threads), options)


def _likelihood(sample: Sample, options: Options) -> Record:
    from .likelihood.estimate import fit_likelihood

    return fit_likelihood(sample, options)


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


def estimate(sample: Sample, options: Options) -> Record:
    helpers.plan = partial(_upcoming, options)
    try:
        if options.absorb is None:
            return METHODS[options.method].estimate(sample, options)
        from .effects.absorbing import absorb, with_effects

        absorbed = absorb(sample, options)
        return with_effects(METHODS[options.method].estimate(absorbed.net, options), absorbed)
    finally:
        helpers.plan = None
