"""The one place where a method plugs in. Estimators are imported on use, since numba is slow."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from ccrm.errors import choose
from ccrm.options import Options, keywords_in

if TYPE_CHECKING:
    from ccrm.data.sample import Sample
    from ccrm.records import Record


class Method(NamedTuple):
    label: str  # in tables and legends
    title: str  # in the heading of a summary
    streams: bool  # whether it can read the data in pieces
    estimate: Callable[[Sample, Options], Record]


def _gmm(sample: Sample, options: Options) -> Record:
    from .paper import fit_gmm

    return fit_gmm(sample, options)


def _likelihood(sample: Sample, options: Options) -> Record:
    from .likelihood.refine import fit_likelihood

    return fit_likelihood(sample, options)


METHODS = {
    "gmm": Method("GMM", "GMM", True, _gmm),
    "likelihood": Method("likelihood", "maximum likelihood", False, _likelihood),
}


def checked(arguments: Mapping[str, Any], p: int) -> Options:
    """The options among `arguments`, for p random slopes."""
    options = Options(p, **keywords_in(arguments))
    choose("method", options.method, METHODS)
    return options


def estimate(sample: Sample, options: Options) -> Record:
    return METHODS[options.method].estimate(sample, options)
