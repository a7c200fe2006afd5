"""The nonparametric bootstrap, by row or by cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ccrm.api import job_for
from ccrm.data.request import from_table
from ccrm.data.sample import Rows
from ccrm.errors import CCRMError, DataError
from ccrm.estimators.diagnostics import warn
from ccrm.options import DEFAULT_METHOD
from ccrm.progress import progress_bar
from ccrm.records import DEGENERATE, record_of
from ccrm.results.display import Displayed, Figures, Summary, Text
from ccrm.results.matching import matched
from ccrm.results.parameters import check_alpha, parameters_of
from ccrm.results.result import Result
from ccrm.results.system import SystemResult
from momentgen.runtime import whole_number

from .designs import generator
from .replications import MOST_REPLICATIONS


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Displayed):
    """`draws` has a row for each replication, and a column for each of `result.params`.

    Each draw's types are numbered to match the result's, by all their coefficients.
    Degenerate replications stay in it. Those that raised an error are NaN, and in `failures`.
    """

    result: Result | SystemResult
    draws: pd.DataFrame
    n_degenerate: int
    failures: dict[int, str]

    @property
    def std_errors(self) -> pd.Series:
        return self.draws.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals."""
        check_alpha(alpha)
        return self.draws.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(
            ["lower", "upper"], axis=1
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        columns = pd.DataFrame({"estimate": self.result.params, "std_error": self.std_errors})
        return columns.join(self.conf_int(alpha))

    def summary(self) -> Summary:
        unit = "row" if self.result.n_clusters is None else "cluster"
        outcomes = (
            f"Bootstrap by {unit}: {len(self.draws)} replications, {self.n_degenerate} degenerate, "
            f"{len(self.failures)} failed"
        )
        return Summary.of([Text([outcomes]), Figures(self.tidy(), "{:.4g}")])


def _resample_two_ways(rows: Rows, rng: np.random.Generator) -> Rows:
    """Each way is resampled alone: the pigeonhole bootstrap (Owen, 2007), which errs wide."""
    assert rows.clusters is not None
    copies = np.ones(len(rows.cluster_labels), int)
    for codes, level in zip(rows.cluster_labels.codes, rows.cluster_labels.levels, strict=True):
        copies *= np.bincount(rng.integers(len(level), size=len(level)), None, len(level))[codes]
    if rows.units is None:
        return rows.take(np.arange(len(rows)).repeat(copies[rows.clusters]))
    copies = copies[rows.clusters]  # each copy of a unit is a unit of its own
    positions = np.arange(len(rows)).repeat(copies)
    copy = np.arange(len(positions)) - (copies.cumsum() - copies)[positions]
    labels, units = np.unique(
        copy * len(rows.unit_labels) + rows.units[positions], return_inverse=True
    )
    return replace(rows.take(positions), units=units, unit_labels=labels)


def _resample(rows: Rows, rng: np.random.Generator) -> Rows:
    if rows.layout.two_way:
        return _resample_two_ways(rows, rng)
    if rows.clusters is not None:
        # A cluster that is drawn twice is two clusters.
        sizes = np.bincount(rows.clusters)
        drawn = rng.integers(len(sizes), size=len(sizes))
        codes = np.arange(len(drawn)).repeat(sizes[drawn])
        first, offset = sizes.cumsum() - sizes, sizes[drawn].cumsum() - sizes[drawn]
        positions = (first[drawn] - offset)[codes] + np.arange(len(codes))
        rows = replace(rows.take(rows.clusters.argsort(kind="stable")[positions]), clusters=codes)
        if rows.units is None:
            return rows
        labels, units = np.unique(codes * len(rows.unit_labels) + rows.units, return_inverse=True)
        return replace(
            rows,
            units=units,
            unit_labels=labels,
            clusters=units if len(labels) == len(sizes) else codes,
        )
    if rows.weights is not None and rows.layout.weight_type == "frequency":
        total = rows.weights.sum()
        return replace(rows, weights=rng.multinomial(round(total), rows.weights / total) * 1.0)
    return rows.take(rng.integers(len(rows), size=len(rows)))


def bootstrap(
    formula: Any,
    data: Any,
    random: str | Sequence[str] | None = None,
    *,
    replications: int = 499,
    seed: int = 0,
    progress: bool | None = None,
    K: int | Sequence[int] = 2,
    types: int | None = None,
    S: int | None = None,
    order: int | None = None,
    method: str = DEFAULT_METHOD,
    shares: Any = None,
    scale: Any = None,
    scale_by_type: bool = False,
    unit: Any = None,
    period: Any = None,
    dependence: str = "auto",
    within_type: str | Sequence[str] | None = None,
    normals: int | None = None,
    start: Any = None,
    starts: int | None = None,
    constraints: str | Sequence[str] | None = None,
    independent: bool = False,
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
    system: Any = None,
) -> Bootstrap:
    """Refit, first step included, on resamples of the rows, or of the clusters if there are any.

    The options are those of `fit`. A `system`, or one in place of the formula, is fitted as by
    `fit_system`.
    """
    job = job_for(locals())
    replications = whole_number("replications", replications, 2, MOST_REPLICATIONS)
    rows = from_table(job.request, data)
    result = job.run(rows)
    warn(result.diagnostics)
    labels = parameters_of(result).labels
    estimates = result.params.to_dict()
    draws, degenerate, failures = np.full((replications, len(labels)), np.nan), 0, {}
    with progress_bar(replications, "bootstrap", progress) as bar:
        for i in range(replications):
            sample = _resample(rows, generator(seed, i))
            try:
                refit = job.run_in_bulk(sample)
            except CCRMError as error:
                failures[i] = str(error)
            else:
                if isinstance(refit, Result):
                    refit = Result(matched(record_of(refit), estimates))
                draws[i] = parameters_of(refit).estimates.values
                degenerate += any(finding.code in DEGENERATE for finding in refit.diagnostics)
            bar.update()
    if len(failures) > replications / 2:
        raise DataError(
            f"{len(failures)} of {replications} resamples could not be fitted. The first said: "
            f"{next(iter(failures.values()))} Merge rare categories, or use the analytic errors."
        )
    return Bootstrap(result, pd.DataFrame(draws, columns=labels), degenerate, failures)
