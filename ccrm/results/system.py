"""The result of GMM on a researcher's own conditions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ccrm.estimates import Estimates
from ccrm.profiles import Profile
from ccrm.records import Diagnostic, Nesting, SystemRecord, TestResult

from .display import Blocks, Displayed, Facts, Heading, Summary, Text
from .exported import Exported
from .intervals import Intervals
from .parameters import Labelled
from .storage import SYSTEM_FORMAT, described_system, to_json
from .summary import HEADINGS, estimate_cells, findings, imposed_facts, kinds_of_interval


@dataclass(frozen=True, eq=False, repr=False)
class SystemResult(Exported, Displayed):
    """The fit of a `momentgen.MomentSystem`. Parameters are labelled by their symbols' names."""

    _labels: tuple[str, ...]
    _estimates: Estimates
    nobs: int
    n_dropped: int
    n_clusters: int | None
    j_test: TestResult
    diagnostics: tuple[Diagnostic, ...]
    # Older pickles lack the rest.
    method: str = "gmm"
    _profiles: Mapping[str, Profile] | None = None
    _nesting: Nesting | None = None

    @property
    def constraints(self) -> tuple[str, ...]:
        """The system's restrictions, as text."""
        return () if self._nesting is None else self._nesting.restrictions

    @property
    def _parameters(self) -> Labelled:
        return Labelled(self._labels, self._estimates)

    @property
    def _intervals(self) -> Intervals:
        return Intervals(self._profiles or {})

    def _described(self) -> dict[str, Any]:
        return described_system(system_record_of(self))

    def to_json(self) -> str:
        """The text that `save` writes: the estimates, but not the conditions."""
        return to_json(SYSTEM_FORMAT, self._described())

    def summary(self) -> Summary:
        rows = [(label, estimate_cells(quantity)) for label, quantity in self._quantities().items()]
        title = "Optimal GMM" if self.method == "optimal" else "GMM"
        facts = [("Observations", f"{self.nobs:,} ({self.n_dropped:,} dropped)")]
        return Summary.of(
            [
                Heading(f"{title} on a custom moment system"),
                Facts([*facts, *imposed_facts(self.constraints)]),
                Blocks(HEADINGS, {"Parameters": rows}),
                *kinds_of_interval(self._intervals.profiles),
                Text(["", f"J test: {self.j_test}"]),
                findings(self.diagnostics),
            ]
        )


def system_record_of(result: SystemResult) -> SystemRecord:
    """How the rest of the package reads a system's fit."""
    return SystemRecord(
        result._labels,
        result._estimates,
        result.nobs,
        result.n_dropped,
        result.n_clusters,
        result.j_test,
        result.diagnostics,
        result.method,
        result._profiles or {},
        result._nesting,
    )
