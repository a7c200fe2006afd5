"""The result of GMM on a researcher's own conditions."""

from dataclasses import dataclass

from ccrm.records import Diagnostic, Estimates, TestResult

from .parameters import Labelled, Parameters
from .summary import HEADINGS, WIDTH, Summary, block, findings, rows_of


@dataclass(frozen=True, eq=False, repr=False)
class SystemResult(Parameters):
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
