"""One fit for each group of rows."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ccrm.data import frames
from ccrm.data.files import as_table
from ccrm.data.labels import labels
from ccrm.data.request import Request, build, gather, term_list
from ccrm.errors import CCRMError, CCRMWarning, DataError
from ccrm.estimators.diagnostics import warn
from ccrm.estimators.methods import checked, estimate
from ccrm.reports.tables import table
from ccrm.results.result import Result
from ccrm.results.storage import GROUPS_FORMAT, described, plain, to_json, write_file

MOST_GROUPS = 5000


class GroupResults(Mapping[Any, Result]):
    """Results by group, in sorted order.

    `failures` maps each group that could not be fitted to the reason. `n_ungrouped` counts the
    rows whose group is missing.
    """

    def __init__(
        self, results: dict[Any, Result], failures: dict[Any, str], n_ungrouped: int
    ) -> None:
        self._results, self.failures, self.n_ungrouped = results, failures, n_ungrouped

    def __getitem__(self, group: Any) -> Result:
        return self._results[group]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_json(self) -> str:
        """The text that `save` writes."""
        groups = [{"group": plain(key)} | described(fit._record) for key, fit in self.items()]
        failures = [{"group": plain(key), "reason": why} for key, why in self.failures.items()]
        content = {"groups": groups, "failures": failures, "ungrouped": self.n_ungrouped}
        return to_json(GROUPS_FORMAT, content)

    def save(self, path: str | os.PathLike) -> None:
        """Write all the results as JSON, atomically. `ccrm.load` reads them."""
        write_file(path, self.to_json() + "\n")

    def __repr__(self) -> str:
        return str(table(self))

    def _repr_html_(self) -> str:
        return table(self).to_html()


def fit_groups(
    formula: str,
    data: Any,
    random: str | Sequence[str],
    *,
    by: str | Sequence[str],
    K: int | Sequence[int] = 2,
    S: int | None = None,
    order: int | None = None,
    method: str = "gmm",
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    threads: int | None = None,
) -> GroupResults:
    """`fit` within each value of the column, or each combination of the columns, `by`."""
    terms = term_list(random)
    request = Request(formula, terms, checked(locals(), len(terms)))
    source = as_table(data)
    keys = [by] if isinstance(by, str) else list(by)
    request = request.spelt_out(partial(frames.column_names, source), keys)
    columns = gather(request, source)
    members, ungrouped = _members(source, keys)
    results, failures = {}, {}
    for group, rows in members.items():
        try:
            sample = build(request, {name: column.iloc[rows] for name, column in columns.items()})
            results[group] = Result(estimate(sample, request.options))
        except CCRMError as error:
            failures[group] = str(error)
    if not results:
        raise DataError(
            f"No group could be fitted. The first said: {next(iter(failures.values()))}"
        )
    for group, result in results.items():
        warn(result.diagnostics, prefix=f"Group {group!r}: ")
    for group, reason in failures.items():
        warnings.warn(f"Group {group!r} could not be fitted: {reason}", CCRMWarning, stacklevel=2)
    return GroupResults(results, failures, ungrouped)


def _members(source: Any, by: list[str]) -> tuple[dict[Any, np.ndarray], int]:
    keys = frames.take_columns(source, by)
    complete = np.flatnonzero(np.all([key.notna().to_numpy() for key in keys.values()], axis=0))
    if not by or not len(complete):
        raise DataError("by must name a column that has values. Check the column.")
    for name, column in keys.items():
        frames.warn_if_rounded(name, column)
    labelled = pd.DataFrame({name: labels(key.iloc[complete]) for name, key in keys.items()})
    grouped = labelled.groupby(list(keys), observed=True)
    if grouped.ngroups > MOST_GROUPS:
        raise DataError(
            f"by gives {grouped.ngroups:,} groups, and the limit is {MOST_GROUPS:,}. Bin it."
        )
    members = {}
    for values, part in grouped:
        key = tuple(value.item() if isinstance(value, np.generic) else value for value in values)
        members[key[0] if len(key) == 1 else key] = complete[part.index]
    return members, len(source) - len(complete)
