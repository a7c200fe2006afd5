"""Whether the types are real: one regression's rival explanations, on one criterion."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ccrm.api import job_for
from ccrm.data.files import as_table
from ccrm.data.frames import is_partitioned
from ccrm.data.partitions import opened
from ccrm.errors import CCRMError, SpecificationError
from ccrm.grid import INTERCEPT
from ccrm.progress import progress_bar
from ccrm.records import DEGENERATE
from ccrm.reports.plots import plot_comparison
from ccrm.results.result import Result
from ccrm.results.summary import WIDTH, Summary
from momentgen.runtime import whole_number

from .rivals import CURVED, ONE_SLOPE, Rival, rivals_of, terms_of
from .selection import criterion
from .verdict import CLEAR, supports_types, verdict_of

_UNSOUND = DEGENERATE | {"nearly_empty_category"}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`table` has a row for each rival, by its criterion, and `results` has its fit.

    A rival with types is not `sound` if it is degenerate, has a nearly empty type, or shows no
    difference in slopes. `failures` maps a rival that could not be fitted to the reason.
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
        if not self.table["sound"].all():
            lines.append("* degenerate, with a nearly empty type, or with no difference in slopes")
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


def _table(rivals: dict[str, Rival], results: dict[str, Result]) -> pd.DataFrame:
    simplest = results[ONE_SLOPE]._record.mixture
    assert simplest is not None
    rows = {
        name: {
            "types": rivals[name].has_types,
            "sound": not rivals[name].has_types or _is_sound(fit),
            "loglik": fit.loglik,
            "parameters": fit.n_parameters,
            "criterion": criterion(fit, simplest.design_effect),
        }
        for name, fit in results.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("criterion", kind="stable")
    return table.assign(behind=table["criterion"] - table["criterion"][_best(table)]).rename_axis(
        "model"
    )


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
    data = data if is_partitioned(data := opened(data)) else as_table(data)
    sample = job.sample(data)
    formula = sample.layout.formula or formula
    request = job_for(shared | {"K": 1, "formula": formula}).request
    terms = terms_of(request, sample)
    rivals = {rival.name: rival for rival in rivals_of(request, terms, K)}
    results: dict[str, Result] = {}
    failures: dict[str, str] = {}

    def attempt(rival: Rival) -> None:
        rivals[rival.name] = rival
        try:
            own = job_for(shared | rival.options | {"formula": formula + rival.curve})
            results[rival.name] = own.run(own.sample(data))
        except CCRMError as error:
            if rival.name == ONE_SLOPE:
                raise
            failures[rival.name] = str(error)
        bar.update()

    with progress_bar(len(rivals) + 2 * bool(terms.curve), "rivals", progress) as bar:
        for rival in list(rivals.values()):
            attempt(rival)
        table = _table(rivals, results)
        if not table["types"].any():
            raise SpecificationError(
                f"No model with types could be fitted. {next(reversed(failures.values()))}"
            )
        # The best of each side gets a curve. If that wins, a spread may only have been the curve.
        leaders = (
            table.sort_values("sound", ascending=False, kind="stable").groupby("types").head(1)
        )
        for name in leaders.index if terms.curve else ():
            attempt(rivals[name].bent(terms))
        if _best(_table(rivals, results)).endswith(CURVED):
            plain = [r for r in rivals.values() if not (r.has_types or r.curve)]
            others = [
                r
                for r in plain
                if r.name not in leaders.index and not r.name.endswith(("by x", "by both"))
            ]
            bar.total += len(others)
            for rival in others:
                attempt(rival.bent(terms))

    table = _table(rivals, results)
    name = _best(table)
    verdict = verdict_of(table, results[name], name, terms.left_out, failures, unit is not None)
    return Comparison(table, {name: results[name] for name in table.index}, failures, verdict)
