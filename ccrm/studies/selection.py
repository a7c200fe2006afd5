"""Choosing the number of categories, or of types."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd

from ccrm.api import job_for
from ccrm.capabilities import RATIO_TEST, require_served
from ccrm.data.request import from_table
from ccrm.data.sample import Sample
from ccrm.errors import CCRMWarning, DataError, IdentificationError, SpecificationError
from ccrm.estimators.hypotheses import ratio_statistic
from ccrm.estimators.intervals.choice import without_tracing
from ccrm.estimators.methods import estimate, for_columns
from ccrm.options import DEFAULT_METHOD, WALD, Options
from ccrm.records import DEGENERATE, TestResult, record_of
from ccrm.results.display import Displayed, Figures, Summary, Text
from ccrm.results.result import Result
from ccrm.results.saved_tables import described_fits
from ccrm.results.storage import SELECTION_FORMAT, plain, to_json, write_file
from momentgen.runtime import whole_number

from .rank import rank_test_of
from .ratio_test import ratio_test
from .replications import MOST_REPLICATIONS

Choice = int | tuple[int, ...]
_DEFAULT_MOST = 3
_RANK_LEVEL = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Displayed):
    """`K` minimises the criterion in `table`. `results` maps each K tried to its fit.

    A K is one number if all slopes have it, and otherwise a tuple. `tests` maps K to the bootstrap
    test of it against K + 1, if that was asked for.
    """

    K: Choice
    table: pd.DataFrame
    results: dict[Choice, Result]
    _tests: dict[int, TestResult] | None = field(default=None)

    @property
    def best(self) -> Result:
        return self.results[self.K]

    @property
    def tests(self) -> dict[int, TestResult]:
        return dict(self._tests or {})

    def summary(self) -> Summary:
        lines = ["", f"Chosen: {'types' if self.best.types else 'K'} = {self.K}"]
        if record_of(self.best).spec.most == max(
            record_of(fit).spec.most for fit in self.results.values()
        ):
            lines.append("That is the largest K tried; a larger one may fit better.")
        lines += [f"Bootstrap test of {K} against {K + 1}: {t}" for K, t in self.tests.items()]
        lines += [f"! {finding}" for finding in self.best.diagnostics]
        return Summary.of([Figures(self.table, "{:.3f}"), Text(lines)])

    def to_json(self) -> str:
        """The text that `save` writes."""
        tests = [[K, asdict(test)] for K, test in self.tests.items()]
        content = described_fits(self.table, self.results) | plain({"K": self.K, "tests": tests})
        return to_json(SELECTION_FORMAT, content)

    def save(self, path: str | os.PathLike) -> None:
        """Write the table and every fit as JSON, atomically. `ccrm.load` reads them."""
        write_file(path, self.to_json() + "\n")


def criterion(result: Result, design_effect: float) -> float:
    """BIC at the best number of normals, with the rows counted as so many independent ones."""
    mixture = record_of(result).mixture
    assert mixture is not None
    if design_effect == 1:
        return mixture.lowest_bic
    price = mixture.n_parameters * math.log(result.nobs / design_effect)
    return price - ratio_statistic(mixture.loglik, design_effect)


def _row(result: Result, smallest: Result) -> dict[str, Any]:
    record, simplest = record_of(result), record_of(smallest).mixture
    if record.mixture is not None and simplest is not None:
        row: dict[str, Any] = {"criterion": criterion(result, simplest.design_effect)}
        row["loglik"] = result.loglik
        if record.layout.family is None:
            row["normals"] = len(record.mixture.weights)
    else:
        # Andrews (1999): on common conditions, J - df log n ranks as J + parameters log n does.
        common = record.layout.intercept and not record.spec.intercept
        parameters = record.distribution.places.size - 1 + result.order - 1 + common
        row = {"criterion": record.misfit + parameters * math.log(result.nobs)}
        row |= {"J": result.j_test.stat, "df": result.j_test.df, "pvalue": result.j_test.pvalue}
    return row | {"degenerate": any(d.code in DEGENERATE for d in result.diagnostics)}


def _with_its_intervals(chosen: Result, sample: Sample, options: Options) -> Result:
    """The chosen fit, which is made again if it needs profiles."""
    if options.method == "gmm" or options.intervals == WALD:
        return chosen
    record = without_tracing(record_of(chosen), options.intervals)
    return Result(estimate(sample, options) if record is None else record)


def _sized(largest: Options, K: Choice) -> Options:
    order = (
        None
        if largest.method == "likelihood"
        else max(largest.spec.order, largest.spec.joint_order)
    )
    if largest.spec.in_indices:
        largest, order = replace(largest, in_indices=True), None
    if largest.types is None:
        return replace(largest, K=K, order=order)
    assert isinstance(K, int)
    return largest.with_types(K, order)


def _descend(judge: Callable[[Choice], float], K_max: int, slopes: int) -> Choice:
    """From the best K for all slopes, change that of one slope at a time while it helps."""
    best: Choice = min(range(1, K_max + 1), key=judge)
    while slopes > 1:
        own = (best,) * slopes if isinstance(best, int) else best
        near = [(*own[:j], K, *own[j + 1 :]) for j in range(slopes) for K in range(1, K_max + 1)]
        found = min([best, *(K[0] if len(set(K)) == 1 else K for K in near)], key=judge)
        if found == best:
            break
        best = found
    return best


def _rank_tests(sample: Sample, largest: Options) -> dict[int, TestResult]:
    """For each number of types; none unless the slopes are several and the moments hold."""
    if (
        not largest.types
        or largest.p < 2
        or largest.beyond_moments
        or largest.given(["unit", "instruments"])
    ):
        return {}
    try:
        return {K: rank_test_of(sample, largest, K) for K in range(1, largest.spec.types + 1)}
    except DataError:  # the rows are too few for the regressors' products
        if largest.spec.in_indices:
            raise
        return {}


def _by_rank(ranks: dict[int, TestResult]) -> int:
    """The fewest types that the rank test does not reject."""
    if reason := ranks[1].reason:
        raise IdentificationError(
            f'The types cannot be counted: {reason}. Use method="likelihood".'
        )
    return next((K for K, test in ranks.items() if not test.pvalue < _RANK_LEVEL), max(ranks))


def select_k(
    formula: str,
    data: Any,
    random: str | Sequence[str],
    *,
    K_max: int = _DEFAULT_MOST,
    types: int | None = None,
    S: int | None = None,
    method: str = DEFAULT_METHOD,
    shares: Any = None,
    scale: Any = None,
    scale_by_type: bool = False,
    unit: Any = None,
    period: Any = None,
    dependence: str = "auto",
    within_type: str | Sequence[str] | None = None,
    normals: int | None = None,
    starts: int | None = None,
    intervals: str = "auto",
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    absorb: Any = None,
    censored: Any = None,
    family: Any = None,
    offset: Any = None,
    trials: Any = None,
    instruments: Any = None,
    threads: int | None = None,
    replications: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Selection:
    """Choose each slope's K from 1..K_max; or with `types`, the number of types up to that.

    Moment fits all share the conditions of the largest, and are ranked by J + parameters * log(n).
    Likelihood fits are ranked by BIC, each at its best number of normals. With `replications`,
    such as 199, each K is also tested against K + 1 by a bootstrap of the likelihood ratio.

    Types with several slopes also get `rank_test`. For optimal GMM in indices it makes the choice.

    Only the chosen fit gets the `intervals` of `fit`. The others have Wald intervals.
    """
    arguments = dict(locals())
    if types is True:
        arguments["types"] = K_max
    elif types is None:
        arguments["K"] = whole_number("K_max", K_max)
    elif K_max not in (_DEFAULT_MOST, types):
        warnings.warn(
            f"types={types} is itself the most that are tried, so K_max={K_max} has no effect. "
            "Give types=True with K_max, or types alone.",
            CCRMWarning,
            stacklevel=2,
        )
    job = job_for(arguments)
    largest, K_max = job.request.options, job.request.options.spec.most
    if largest.instruments is not None and largest.method != "likelihood":
        raise SpecificationError('With instruments, select_k needs method="likelihood". Use that.')
    if replications is not None:
        whole_number("replications", replications, 19, MOST_REPLICATIONS)
        require_served(largest, RATIO_TEST)
    sample = job.sample(data) if replications is None else from_table(job.request, data)
    largest = for_columns(largest, sample)
    ranks = _rank_tests(sample, largest)
    if largest.spec.in_indices and not ranks:
        raise SpecificationError(
            "With so many slopes, optimal GMM chooses by the rank test, so among types of rows. "
            'Give types and no unit, or use method="likelihood".'
        )
    results: dict[Choice, Result] = {}

    def judge(K: Choice) -> float:
        if K not in results:
            try:
                results[K] = Result(estimate(sample, _sized(largest, K).in_bulk()))
            except IdentificationError as error:
                raise IdentificationError(
                    f"K_max = {K_max} asks too much of these data. {error}"
                ) from None
        return _row(results[K], results[1])["criterion"]

    best = _descend(judge, K_max, 0 if largest.types else largest.p)
    if largest.spec.in_indices:
        best = _by_rank(ranks)
    results[best] = _with_its_intervals(results[best], sample, _sized(largest, best))
    table = pd.DataFrame(
        [_row(fit, results[1]) for fit in results.values()],
        pd.Index(list(results), name="K", tupleize_cols=False),
    )
    if ranks:
        table["rank_pvalue"] = [ranks[K].pvalue for K in table.index]
    if largest.spec.in_indices:  # each fit has its own weights, so their J cannot be ranked
        del table["criterion"]
    tests = {
        K: ratio_test(
            record_of(results[K]),
            sample,
            _sized(largest, K),
            _sized(largest, K + 1),
            replications,
            seed,
            progress,
        )
        for K in range(1, K_max)
        if replications is not None
    }
    return Selection(best, table, results, tests)
