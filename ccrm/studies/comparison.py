"""Whether the types are real: one regression's rival explanations, on one criterion."""

import os
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ccrm.api import job_for, without_instruments
from ccrm.data.files import as_table, opened
from ccrm.data.frames import is_partitioned
from ccrm.data.partitions import sample_of
from ccrm.data.sample import Layout, Rows
from ccrm.errors import CCRMError, DataError
from ccrm.estimators.effects.absorbing import without_effects
from ccrm.estimators.effects.units import Panel
from ccrm.estimators.likelihood.model.frame import Frame, frame_of
from ccrm.estimators.likelihood.posing import posed
from ccrm.estimators.likelihood.search.subsamples import some_rows
from ccrm.estimators.panels import one_slope_of
from ccrm.grid import INTERCEPT
from ccrm.options import AUTO
from ccrm.progress import progress_bar
from ccrm.records import record_of
from ccrm.reports.plots import plot_comparison
from ccrm.results.display import WIDTH, Displayed, Figures, Part, Ranking, Summary, Text
from ccrm.results.result import Result
from ccrm.results.saved_tables import described_fits
from ccrm.results.storage import COMPARISON_FORMAT, plain, to_json, write_file
from momentgen.runtime import whole_number

from .bounds import SlopeBounds, bounds_content, bounds_of, for_moments
from .contest import Contest
from .rival_terms import terms_of
from .rivals import ONE_SLOPE, rivals_of
from .separation import detectable_gap
from .verdict import CLEAR, Standing, answer_in, best_in, verdict_of

_MOST_SIDE_BY_SIDE = 200_000  # rows
_SHOWN_OF_EACH_SIDE = 3
_MOST_BOUNDED = 3  # slopes; with more, bounds would take longer than the rivals
_UNSOUND = (
    "* does not count: degenerate, equal slopes, or only a curve, a changing skew or censoring"
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """`table` has a row for each rival, by its criterion, and `results` has its fit.

    A rival with types is not `sound` if it is degenerate, has a nearly empty type, shows no
    difference in slopes, has types that do not coexist, only mimics a changing shape of u, or has
    an outcome that looks censored. `failures` maps a rival that could not be fitted to the reason.

    Unless types are supported, `bounds` has `slope_bounds` for the same formula. It is None where
    those cannot be had: under a family or censoring, or with more than three slopes.
    """

    table: pd.DataFrame
    results: dict[str, Result]
    failures: dict[str, str]
    verdict: str
    _answer: tuple[bool | None] | None = None  # older pickles have none, and go by their table
    bounds: SlopeBounds | None = None

    @property
    def best(self) -> Result:
        """The sound fit with the lowest criterion."""
        return self.results[best_in(self.table)]

    @property
    def supports_types(self) -> bool | None:
        """None if the data cannot tell."""
        return answer_in(self.table) if self._answer is None else self._answer[0]

    def to_json(self) -> str:
        """The text that `save` writes."""
        own = {"failures": self.failures, "verdict": self.verdict, "answer": self.supports_types}
        content = described_fits(self.table, self.results) | plain(own)
        return to_json(
            COMPARISON_FORMAT, content | (bounds_content(self.bounds) if self.bounds else {})
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the verdict, the table and every fit as JSON. `ccrm.load` reads them."""
        write_file(path, self.to_json() + "\n")

    def plot(self) -> Any:
        """A matplotlib figure of how far each rival is behind the best."""
        return plot_comparison(self.table, CLEAR)

    def summary(self, full: bool = False) -> Summary:
        """The verdict, and the few best rivals; or if `full`, all of them. Names are as in
        `results`.
        """
        parts: list[Part] = [Text([textwrap.fill(self.verdict, WIDTH), ""])]
        if full:
            shown = self.table
            parts += [_all_rivals(shown), Text(["criterion: BIC, net of any design effect"])]
        else:
            shown = self.table.groupby("types").head(_SHOWN_OF_EACH_SIDE)
            rest = f"All {len(self.table)} models: see table, or summary(full=True)."
            parts += [_best_rivals(shown), Text([rest])]
        if not shown["sound"].all():
            parts.append(Text([_UNSOUND]))
        return Summary.of(parts)


def _all_rivals(table: pd.DataFrame) -> Figures:
    shown = table[["loglik", "parameters", "criterion", "behind"]].rename_axis(None)
    shown.index = shown.index + table["sound"].map({True: "", False: " *"})
    return Figures(shown, "{:,.1f}")


def _best_rivals(table: pd.DataFrame) -> Ranking:
    rows = zip(table["behind"], table["sound"], table.index, strict=True)
    return Ranking(
        ("behind", "the best models, with types and without (BIC)"),
        [(f"{behind:,.0f}", name if sound else f"{name} *") for behind, sound, name in rows],
    )


def compare(
    formula: str,
    data: Any,
    random: str | Sequence[str],
    *,
    K: int = 2,
    unit: Any = None,
    period: Any = None,
    dependence: str = "auto",
    intervals: str = "auto",
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    absorb: Any = None,
    censored: Any = None,
    family: Any = None,
    offset: Any = None,
    trials: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit K types and their rival explanations, and say what the data support.

    All fits are by likelihood, and are ranked by BIC. Under survey weights, clusters or units the
    log-likelihood and n are first divided by the design effect. The arguments are those of `fit`.
    Under a `family`, the rivals include one slope with extra spread.

    A best model with types is then fitted in full, with its `intervals`. The others have Wald
    intervals, and only the normals that BIC pays for.
    """
    arguments = dict(locals(), method="likelihood")
    whole_number("K", K, 2)
    if isinstance(random, list | tuple):
        arguments["random"] = [term for term in random if term != INTERCEPT]
    base = without_instruments(job_for(arguments | {"K": 1}), "compare").request
    job_for(arguments | {"K": 2, "types": K})  # refuses too many before anything is fitted
    data = opened(data, base.label_columns())
    if not is_partitioned(data):
        data = as_table(data)
    base = base.for_data(data)
    sample = sample_of(base, data)
    net = without_effects(sample, base.options)
    frame = frame_of(net, base.options) if family is None else posed(net, base.options)[1]
    rows = some_rows(_with_own_regressors(net, frame) if isinstance(net, Panel) else net, frame)
    terms = terms_of(base, sample, rows, frame)
    one_slope = one_slope_of(sample, replace(base.options, K=2, types=K))
    terms.has_periods = one_slope is not None
    rivals = rivals_of(terms, K)
    # Small fits gain more from running side by side than from threads of their own.
    side_by_side = isinstance(sample, Rows) and len(sample) < _MOST_SIDE_BY_SIDE
    with progress_bar(len(rivals), "rivals", progress) as bar:
        contest = Contest(base, data, terms, K, side_by_side, bar, one_slope)
        contest.run([ONE_SLOPE])
        if ONE_SLOPE not in contest.results:
            raise DataError(contest.failures[ONE_SLOPE.name])
        contest.run(rivals)
        if not any(rival.has_types for rival in contest.results):
            reason = next(
                why for name, why in contest.failures.items() if contest.rivals[name].has_types
            )
            raise DataError(f"No model with types could be fitted. {reason}")
        contest.try_skews()
        contest.try_bends()
    table = contest.table()
    results = {name: contest.results[contest.rivals[name]] for name in table.index}
    winner = contest.rivals[best_in(table)]
    if winner.has_types:
        best = results[winner.name] = contest.refit(winner)
        table.loc[winner.name, ["loglik", "parameters"]] = best.loglik, best.n_parameters
    standing = _standing(contest, table, results[winner.name], rows)
    if not standing.answer:
        standing = replace(standing, bounds=_bounds(arguments, data, sample.layout))
    verdict, answer = verdict_of(standing), (standing.answer,)
    return Comparison(table, results, contest.failures, verdict, answer, standing.bounds)


def _bounds(arguments: dict[str, Any], data: Any, layout: Layout) -> SlopeBounds | None:
    if layout.family is not None or layout.limits or layout.p > _MOST_BOUNDED:
        return None
    try:
        job = job_for(for_moments(arguments | {"dependence": AUTO}))
        return bounds_of(job.sample(data), job.request.options)
    except CCRMError:  # the regressors take too few values, or the clusters are too few
        return None


def _with_own_regressors(panel: Panel, frame: Frame) -> Rows:
    """With the random regressors as the formula has them, but the same residuals."""
    random = slice(1, 1 + frame.layout.p)
    level = frame.least_squares.coefficients[random] @ panel.means[random]
    outcome = panel.columns[0] + level[panel.units]
    return replace(panel, columns=[outcome, *panel.regressors, *panel.columns[random.stop :]])


def _standing(contest: Contest, table: pd.DataFrame, best: Result, rows: Rows) -> Standing:
    winner, one_slope = contest.rivals[best_in(table)], record_of(contest.results[ONE_SLOPE])
    gaps = {}
    if one_slope.layout.family is None:  # the formula for them is that of a normal error
        for j, name in enumerate(one_slope.layout.random):
            gaps[name] = detectable_gap(one_slope, rows, j, CLEAR)
    return Standing(
        table,
        contest.rivals,
        best,
        flaws={name: flaw for name in table.index if (flaw := contest.flaw(contest.rivals[name]))},
        failed=list(contest.failures),
        left_out=contest.terms.left_out,
        classified=contest.separation(winner).classified if winner.has_types else None,
        gaps=gaps,
    )
