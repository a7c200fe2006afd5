"""Testing the number of types without fitting them."""

from collections.abc import Sequence
from typing import Any

from ccrm.api import job_for, without_instruments
from ccrm.data.request import term_list
from ccrm.data.sample import Sample
from ccrm.errors import SpecificationError
from ccrm.estimators.conditional.rank import rank_of_slopes
from ccrm.estimators.effects.absorbing import without_effects
from ccrm.estimators.methods import for_columns
from ccrm.grid import INTERCEPT
from ccrm.options import Options
from ccrm.records import TestResult
from momentgen.runtime import whole_number


def rank_test(
    formula: str,
    data: Any,
    random: str | Sequence[str],
    *,
    types: int = 2,
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    absorb: Any = None,
    threads: int | None = None,
) -> TestResult:
    """Test that there are at most this many types, by the rank of the slopes' covariance.

    It counts dimensions, so types on one line count as two. A rejection says that the spread of the
    outcome follows x in more directions than these types allow; an error whose spread follows x
    does that too. The other arguments are those of `fit`.
    """
    arguments = dict(locals(), method="optimal", types=1)
    whole_number("types", types)
    arguments["random"] = [term for term in term_list(random) if term != INTERCEPT]
    if not arguments["random"]:
        raise SpecificationError("The rank is that of the slopes. Name one or more in random.")
    job = without_instruments(job_for(arguments), "rank_test")
    sample = job.sample(data)
    return rank_test_of(sample, for_columns(job.request.options, sample), types)


def rank_test_of(sample: Sample, options: Options, types: int) -> TestResult:
    """For rows that each draw their own type."""
    return rank_of_slopes(without_effects(sample, options), types, options.n_threads)
