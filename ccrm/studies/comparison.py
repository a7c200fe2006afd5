"""Whether the types are real: one regression's rival explanations, on one criterion."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from ccrm.api import job_for
from ccrm.data.files import as_table
from ccrm.data.frames import is_partitioned
from ccrm.data.partitions import opened
from ccrm.data.sample import Rows
from ccrm.errors import CCRMError, DataError
from ccrm.estimators.methods import estimate
from ccrm.grid import INTERCEPT
from ccrm.progress import progress_bar
from ccrm.records import DEGENERATE
from ccrm.reports.plots import plot_comparison
from ccrm.results.prediction import mixture_of
from ccrm.results.result import Result
from ccrm.results.summary import WIDTH, Summary
from ccrm.sums.threads import in_parallel
from momentgen.runtime import whole_number

from .rivals import CURVED, ONE_SLOPE, TWO_LEVELS, Rival, Terms, rivals_of, terms_of
from .selection import criterion
from .verdict import CLEAR, supports_types, verdict_of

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
        return self.results[_best(self.table)]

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


def _best(table: pd.DataFrame) -> str:
    return table.index[table["sound"]][0]


def _is_sound(result: Result) -> bool:
    varies = any(test.pvalue <= 0.05 for test in result.homogeneity_tests)
    return varies and _UNSOUND.isdisjoint(finding.code for finding in result.diagnostics)


class _Contest:
    """The rivals that have been tried, and their fits."""

    def __init__(self, shared: dict[str, Any], data: Any, lanes: int, bar: Any) -> None:
        self.shared, self.data, self.lanes, self.bar = shared, data, lanes, bar
        self.rivals: dict[str, Rival] = {}
        self.results: dict[str, Result] = {}
        self.failures: dict[str, str] = {}

    def _fit(self, rival: Rival, threads: Any) -> Result | str:
        own = (
            self.shared
            | rival.options
            | {"formula": self.shared["formula"] + rival.curve, "threads": threads}
        )
        if parents := [self.results[name] for name in rival.parents if name in self.results]:
            own |= {"start": min(parents, key=lambda fit: fit.aic or 0), "starts": 0}
        # `fit` refuses levels alone as not identified, but their likelihood is well defined.
        unchecked = rival.name.startswith(TWO_LEVELS)
        try:
            job = job_for(own | {"normals": 1} if unchecked else own)
            return Result(
                estimate(job.sample(self.data), replace(job.request.options, normals=None))
            )
        except CCRMError as error:
            return str(error)
        finally:
            self.bar.update()

    def run(self, rivals: list[Rival]) -> None:
        """Each after its parents."""
        self.rivals |= {rival.name: rival for rival in rivals}
        self.bar.total = max(self.bar.total, len(self.rivals))
        while rivals:
            waiting = {rival.name for rival in rivals}
            ready = [rival for rival in rivals if waiting.isdisjoint(rival.parents)]
            lanes = min(self.lanes, len(ready))
            fit = partial(self._fit, threads=self.shared["threads"] if lanes == 1 else 1)
            for rival, found in zip(ready, in_parallel(fit, ready, lanes), strict=True):
                outcomes: dict = self.failures if isinstance(found, str) else self.results
                outcomes[rival.name] = found
            rivals = [rival for rival in rivals if rival not in ready]

    def table(self) -> pd.DataFrame:
        design_effect = mixture_of(self.results[ONE_SLOPE]._record, "").design_effect
        rows = {
            name: {
                "types": self.rivals[name].has_types,
                "sound": not self.rivals[name].has_types or _is_sound(fit),
                "loglik": fit.loglik,
                "parameters": fit.n_parameters,
                "criterion": criterion(fit, design_effect),
            }
            for name, fit in self.results.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").sort_values("criterion", kind="stable")
        return table.assign(
            behind=table["criterion"] - table["criterion"][_best(table)]
        ).rename_axis("model")


def _try_curves(contest: _Contest, table: pd.DataFrame, terms: Terms) -> None:
    """The best of each side gets a curve. If that wins, a spread may only have been the curve."""
    leaders = (
        table.sort_values("sound", ascending=False, kind="stable").groupby("types").head(1).index
    )
    others = [r for r in contest.rivals.values() if not (r.has_types or r.name in leaders)]
    contest.run([contest.rivals[name].bent(terms) for name in leaders])
    if _best(contest.table()).endswith(CURVED):
        contest.run([r.bent(terms) for r in others if not r.name.endswith(("by x", "by both"))])


def compare(
    formula: str,
    data: Any,
    random: str | Sequence[str],
    *,
    K: int = 2,
    unit: Any = None,
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit one slope, a changing spread, K categories and K types, and say what the data support.

    All fits are by likelihood, and are ranked by BIC. Under survey weights, clusters or units the
    log-likelihood and n are first divided by the design effect. The arguments are those of `fit`.
    """
    shared = {
        name: value for name, value in locals().items() if name not in ("data", "K", "progress")
    }
    shared["method"] = "likelihood"
    whole_number("K", K, 2)
    if isinstance(random, list | tuple):
        shared["random"] = [term for term in random if term != INTERCEPT]
    job = job_for(shared | {"K": 1})
    job_for(shared | {"types": K})  # refuses too many before anything is fitted
    data = data if is_partitioned(data := opened(data)) else as_table(data)
    sample = job.sample(data)
    shared["formula"] = sample.layout.formula  # with any "." spelt out
    request = job_for(shared | {"K": 1}).request
    terms = terms_of(request, sample)
    rivals = list(rivals_of(request, terms, K))
    # Small fits gain more from running side by side than from threads of their own.
    small = isinstance(sample, Rows) and len(sample) < _MOST_SIDE_BY_SIDE
    with progress_bar(len(rivals), "rivals", progress) as bar:
        contest = _Contest(shared, data, request.options.n_threads if small else 1, bar)
        contest.run(rivals[:1])
        if ONE_SLOPE in contest.failures:
            raise DataError(contest.failures[ONE_SLOPE])
        contest.run(rivals[1:])
        if not (table := contest.table())["types"].any():
            reason = next(reversed(contest.failures.values()))
            raise DataError(f"No model with types could be fitted. {reason}")
        if terms.curve:
            _try_curves(contest, table, terms)
    table = contest.table()
    results, name = {name: contest.results[name] for name in table.index}, _best(table)
    verdict = verdict_of(
        table, results[name], name, terms.left_out, contest.failures, unit is not None
    )
    return Comparison(table, results, contest.failures, verdict)
