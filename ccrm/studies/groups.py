"""One fit for each group of rows."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ccrm.api import job_for
from ccrm.data.groups import samples_by
from ccrm.errors import CCRMError, CCRMWarning, DataError
from ccrm.estimators.diagnostics import warn
from ccrm.options import DEFAULT_METHOD
from ccrm.reports.tabulate import table
from ccrm.results.exported import content_of
from ccrm.results.result import Result
from ccrm.results.storage import GROUPS_FORMAT, plain, to_json, write_file


class GroupResults(Mapping[Any, Result]):
    """Results by group, in sorted order.

    `failures` maps each group that could not be fitted to the reason. `n_ungrouped` counts the
    rows whose group is missing, and `by` names the columns.
    """

    by: tuple[str, ...] = ()  # for pickles from before it was kept

    def __init__(
        self,
        results: dict[Any, Result],
        failures: dict[Any, str],
        n_ungrouped: int,
        by: tuple[str, ...] = (),
    ) -> None:
        self._results, self.failures, self.n_ungrouped = results, failures, n_ungrouped
        self.by = by

    def __getitem__(self, group: Any) -> Result:
        return self._results[group]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_json(self) -> str:
        """The text that `save` writes."""
        groups = [{"group": plain(key)} | content_of(fit) for key, fit in self.items()]
        failures = [{"group": plain(key), "reason": why} for key, why in self.failures.items()]
        content = {
            "groups": groups,
            "failures": failures,
            "ungrouped": self.n_ungrouped,
            "by": self.by,
        }
        return to_json(GROUPS_FORMAT, content)

    def save(self, path: str | os.PathLike) -> None:
        """Write all the results as JSON, atomically. `ccrm.load` reads them."""
        write_file(path, self.to_json() + "\n")

    def __repr__(self) -> str:
        return str(table(self))

    def _repr_html_(self) -> str:
        return table(self)._repr_html_()


def fit_groups(
    formula: Any,
    data: Any,
    random: str | Sequence[str] | None = None,
    *,
    by: str | Sequence[str],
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
) -> GroupResults:
    """`fit` within each value of the column, or each combination of the columns, `by`.

    A `system`, or one in place of the formula, is fitted as by `fit_system`.
    """
    job = job_for(locals())
    keys = [by] if isinstance(by, str) else list(by)
    samples, ungrouped = samples_by(job.request, data, keys)
    results, failures = {}, {}
    for group, sample in samples:
        try:
            results[group] = job.run(sample())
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
    return GroupResults(results, failures, ungrouped, tuple(keys))
