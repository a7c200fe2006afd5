"""The result of GMM on a researcher's own conditions."""

from dataclasses import dataclass
from typing import Any

from ccrm.records import Diagnostic, Estimates, SystemRecord, TestResult

from .exported import Exported
from .parameters import Labelled
from .storage import SYSTEM_FORMAT, described_system, to_json
from .summary import HEADINGS, WIDTH, Summary, block, findings, rows_of


@dataclass(frozen=True, eq=False, repr=False)
class SystemResult(Exported):
    """The fit of a `momentgen.MomentSystem`. Parameters are labelled by their symbols' names."""

    _labels: tuple[str, ...]
    _estimates: Estimates
    nobs: int
    n_dropped: int
    n_clusters: int | None
    j_test: TestResult
    diagnostics: tuple[Diagnostic, ...]

    @property
    def _parameters(self) -> Labelled:
        return Labelled(self._labels, self._estimates)

    def _described(self) -> dict[str, Any]:
        return described_system(SystemRecord(*vars(self).values()))

    def to_json(self) -> str:
        """The text that `save` writes: the estimates, but not the conditions."""
        return to_json(SYSTEM_FORMAT, self._described())

    def summary(self) -> Summary:
        rows = rows_of(self._labels, self.params, self.std_errors)
        lines = ["GMM on a custom moment system", "=" * WIDTH]
        lines.append(f"Observations:  {self.nobs:,} ({self.n_dropped:,} dropped)")
        lines += block("Parameters", HEADINGS, rows)
        lines += ["", f"J test: {self.j_test}", *findings(self.diagnostics)]
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
