"""Whether the types are real: one regression's rival explanations, on one criterion."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from ccrm.api import job_for
from ccrm.data.files import as_table, opened
from ccrm.data.frames import is_partitioned
from ccrm.data.partitions import sample_of
from ccrm.data.request import Request
from ccrm.data.sample import Rows, Sample
from ccrm.errors import CCRMError, DataError
from ccrm.estimators.diagnostics import LEVEL
from ccrm.estimators.methods import estimate
from ccrm.grid import INTERCEPT
from ccrm.options import Options
from ccrm.progress import progress_bar
from ccrm.records import DEGENERATE, record_of
from ccrm.reports.plots import plot_comparison
from ccrm.results.prediction import mixture_of
from ccrm.results.result import Result
from ccrm.results.summary import WIDTH, Summary
from ccrm.sums.threads import in_parallel
from momentgen.runtime import whole_number

from .rival_terms import RivalTerms, terms_of
from .rivals import ONE_SLOPE, Kinds, Rival, rivals_of
from .selection import criterion, with_its_intervals
from .verdict import CLEAR, Standing, best_in, supports_types, verdict_of

_MOST_SIDE_BY_SIDE = 200_000  # rows
# With one slope, top-coding even 1.5% of the rows lets types win.
_UNSOUND = DEGENERATE | {"nearly_empty_category", "heaped_outcome"}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`table` has a row for each rival, by its criterion, and `results` has its fit.

    A rival with types is not `sound` if it is degenerate, has a nearly empty type, shows no
    difference in slopes, or has an outcome that looks censored. `failures` maps a rival that could
    not be fitted to the reason.
    """

    table: pd.DataFrame
    results: dict[str, Result]
    failures: dict[str, str]
    verdict: str

    @property
    def best(self) -> Result:
        """The sound fit with the lowest criterion."""
        return self.results[best_in(self.table)]

    @property
    def supports_types(self) -> bool | None:
        """None if the data cannot tell."""
        return supports_types(self.table)

    def plot(self) -> Any:
        """A matplotlib figure of how far each rival is behind the best."""
        return plot_comparison(self.table, CLEAR)

    def summary(self) -> Summary:
        shown = self.table[["loglik", "parameters", "criterion", "behind"]].rename_axis(None)
        shown.index = shown.index + self.table["sound"].map({True: "", False: " *"})
        lines = [shown.to_string(float_format="{:,.1f}".format)]
        lines.append("criterion: BIC at its best number of normals, net of any design effect")
        if not self.table["sound"].all():
            lines.append(
                "* degenerate; or a nearly empty type, equal slopes, or a censored outcome"
            )
        return Summary("\n".join([*lines, "", textwrap.fill(self.verdict, WIDTH)]))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _is_sound(result: Result) -> bool:
    """Whether a fit with types may count as evidence for them."""
    varies = any(test.pvalue <= LEVEL for test in result.homogeneity_tests)
    return varies and _UNSOUND.isdisjoint(finding.code for finding in result.diagnostics)


class _Contest:
    """The rivals that have been tried, and their fits. `base` is the request for one slope."""

    def __init__(
        self, base: Request, data: Any, terms: RivalTerms, K: int, side_by_side: bool, bar: Any
    ) -> None:
        self.base = base
        self.data = data
        self.terms = terms
        self.K = K
        self.most_at_once = base.options.n_threads if side_by_side else 1
        self.bar = bar
        self.rivals: dict[str, Rival] = {}  # by name
        self.results: dict[Rival, Result] = {}
        self.failures: dict[str, str] = {}

    def _posed(self, rival: Rival, threads: int) -> tuple[Sample, Options]:
        request = rival.request(self.base, self.terms, self.K)
        options = replace(request.options, threads=threads)
        if parents := [self.results[p] for p in rival.parents if p in self.results]:
            options = replace(options, start=min(parents, key=lambda fit: fit.aic or 0), starts=0)
        return sample_of(request, self.data), options

    def _fit(self, rival: Rival, threads: int) -> Result | str:
        """The rival's fit, or the reason why there is none."""
        try:
            sample, options = self._posed(rival, threads)
            return Result(estimate(sample, options.in_bulk()))
        except CCRMError as error:
            return str(error)
        finally:
            self.bar.update()

    def add_intervals(self, rival: Rival) -> None:
        posed = self._posed(rival, self.base.options.n_threads)
        self.results[rival] = with_its_intervals(self.results[rival], *posed)

    def run(self, rivals: list[Rival]) -> None:
        """Fit each after its parents."""
        self.rivals |= {rival.name: rival for rival in rivals}
        self.bar.total = max(self.bar.total, len(self.rivals))
        while rivals:
            ready = [rival for rival in rivals if set(rivals).isdisjoint(rival.parents)]
            at_once = min(self.most_at_once, len(ready))
            fit = partial(self._fit, threads=self.base.options.n_threads if at_once == 1 else 1)
            for rival, found in zip(ready, in_parallel(fit, ready, at_once), strict=True):
                if isinstance(found, str):
                    self.failures[rival.name] = found
                else:
                    self.results[rival] = found
            rivals = [rival for rival in rivals if rival not in ready]

    def table(self) -> pd.DataFrame:
        """`Comparison.table`, for the rivals so far."""
        design_effect = mixture_of(record_of(self.results[ONE_SLOPE]), "").design_effect
        rows = {
            rival.name: {
                "types": rival.has_types,
                "sound": not rival.has_types or _is_sound(fit),
                "loglik": fit.loglik,
                "parameters": fit.n_parameters,
                "criterion": criterion(fit, design_effect),
            }
            for rival, fit in self.results.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").sort_values("criterion", kind="stable")
        table["behind"] = table["criterion"] - table["criterion"][best_in(table)]
        return table.rename_axis("model")

    def try_curves(self) -> None:
        """The best of each side gets a curve. If that wins, a spread may only have been a curve."""
        sound_first = self.table().sort_values("sound", ascending=False, kind="stable")
        leaders = [self.rivals[name] for name in sound_first.groupby("types").head(1).index]
        others = [
            rival
            for rival in self.rivals.values()
            if not (rival.has_types or rival.spread_follows_x or rival in leaders)
            and rival.kinds is not Kinds.TAIL
        ]
        self.run([replace(rival, curved=True) for rival in leaders])
        if self.rivals[best_in(self.table())].curved:
            self.run([replace(rival, curved=True) for rival in others])


def compare(
    formula: str,
    data: Any,
    random: str | Sequence[str],
    *,
    K: int = 2,
    unit: Any = None,
    intervals: str = "auto",
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit one slope, a changing spread, K categories and K types, and say what the data support.

    All fits are by likelihood, and are ranked by BIC. Under survey weights, clusters or units the
    log-likelihood and n are first divided by the design effect. The arguments are those of `fit`.
    Only a best fit with types gets the `intervals`. The others have Wald intervals.
    """
    arguments = dict(locals(), method="likelihood")
    whole_number("K", K, 2)
    if isinstance(random, list | tuple):
        arguments["random"] = [term for term in random if term != INTERCEPT]
    base = job_for(arguments | {"K": 1}).request
    job_for(arguments | {"K": 2, "types": K})  # refuses too many before anything is fitted
    data = opened(data, base.label_columns())
    if not is_partitioned(data):
        data = as_table(data)
    base = base.for_data(data)
    sample = sample_of(base, data)
    terms = terms_of(base, sample)
    rivals = list(rivals_of(base, terms))
    # Small fits gain more from running side by side than from threads of their own.
    side_by_side = isinstance(sample, Rows) and len(sample) < _MOST_SIDE_BY_SIDE
    with progress_bar(len(rivals), "rivals", progress) as bar:
        contest = _Contest(base, data, terms, K, side_by_side, bar)
        contest.run([ONE_SLOPE])
        if ONE_SLOPE not in contest.results:
            raise DataError(contest.failures[ONE_SLOPE.name])
        contest.run([rival for rival in rivals if rival != ONE_SLOPE])
        if not any(rival.has_types for rival in contest.results):
            reason = next(reversed(contest.failures.values()))
            raise DataError(f"No model with types could be fitted. {reason}")
        if terms.curve:
            contest.try_curves()
    table = contest.table()
    if (winner := contest.rivals[best_in(table)]).has_types:
        contest.add_intervals(winner)
    results = {name: contest.results[contest.rivals[name]] for name in table.index}
    standing = Standing(
        table,
        contest.rivals,
        best=results[best_in(table)],
        left_out=terms.left_out,
        n_failures=len(contest.failures),
        has_units=unit is not None,
    )
    return Comparison(table, results, contest.failures, verdict_of(standing))
