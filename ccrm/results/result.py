"""The result of a fit."""

from __future__ import annotations

import os
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.records import Diagnostic, TestResult

from .quantities import Quantities
from .storage import FORMAT, described, reading, record_of, to_json, write_file
from .summary import Summary, summary_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Result(Quantities):
    """An estimated distribution of slopes. Immutable: every array that it hands out is a copy.

    Made by `fit`, `fit_arrays` and `load`. See docs/interface.md for all attributes.
    """

    @property
    def K(self) -> tuple[int, ...]:
        """The number of categories of each random slope."""
        return self._record.spec.K

    @property
    def S(self) -> int | None:
        """The highest degree of a condition; None for s = 0..r."""
        return self._record.spec.S

    @property
    def order(self) -> int:
        """The highest power of the outcome."""
        return self._record.spec.order

    @property
    def method(self) -> str:
        return self._record.method

    @property
    def formula(self) -> str | None:
        """None after `fit_arrays`."""
        return self._record.layout.formula

    @property
    def outcome(self) -> str:
        return self._record.layout.names[0]

    @property
    def random(self) -> tuple[str, ...]:
        """The names of the regressors with random slopes."""
        return self._record.layout.random

    @property
    def nobs(self) -> int:
        """Observations used; their total under frequency weights."""
        return self._record.nobs

    @property
    def n_dropped(self) -> int:
        """Rows dropped for missing values."""
        return self._record.dropped

    @property
    def n_clusters(self) -> int | None:
        return self._record.clusters

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Reasons for care; empty when all is well."""
        return self._record.diagnostics

    @property
    def j_test(self) -> TestResult:
        """The test of the overidentifying moment conditions."""
        return self._record.j_test

    @property
    def homogeneity_tests(self) -> tuple[TestResult, ...]:
        """One-sided, for each slope."""
        return self._record.homogeneity_tests

    @property
    def gmm(self) -> Result | None:
        """The GMM fit that a likelihood fit started from."""
        return None if self._record.gmm is None else Result(self._record.gmm)

    @property
    def loglik(self) -> float | None:
        return None if self._record.mixture is None else self._record.mixture.loglik

    def summary(self) -> Summary:
        """The estimates, tests and diagnostics, as a string that displays as it prints."""
        return summary_of(self._record)

    def posterior(
        self, data: Any = None, *, y: Any = None, x: Any = None, z: Any = None
    ) -> pd.DataFrame:
        """Each row's probability of each category, given its outcome. Likelihood fits only.

        Pass `data` after `fit`, or `y`, `x` and `z` after `fit_arrays`. The rows may be new.
        """
        from .prediction import posterior

        return posterior(self._record, data, y, x, z)

    def error_density(self, u: Any) -> np.ndarray:
        """The estimated density of the error, which has mean zero. Likelihood fits only."""
        from .prediction import error_density

        return error_density(self._record, u)

    def save(self, path: str | os.PathLike) -> None:
        """Write the result as JSON, atomically. `ccrm.load` reads it."""
        write_file(path, self.to_json() + "\n")

    def to_json(self) -> str:
        """The text that `save` writes."""
        return to_json(FORMAT, described(self._record))

    def __reduce__(self) -> tuple:
        # Pickles go through the versioned format, so they too outlive changes to these classes.
        return from_json, (self.to_json(), "The pickle", self._record.layout.trusted)

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        codes = [finding.code for finding in self.diagnostics]
        return (
            f"<ccrm.Result: {self.method}, random={self.random}, K={self.K}, nobs={self.nobs}, "
            f"diagnostics={codes}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    # maketables reads these, but ignores them on an object that has `bse`: never define that.
    __maketables_default_stat_keys__ = ("N", "j_pvalue")
    __maketables_stat_labels__ = MappingProxyType({"j_pvalue": "J test, p-value"})

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "z": "t", "pvalue": "p"}
        names |= {"lower": "ci95l", "upper": "ci95u"}
        return self.tidy().rename(columns=names).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self.outcome

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        if self.n_clusters is None:
            return {"vcov_type": "hetero", "clustervar": None}
        return {"vcov_type": "cluster", "clustervar": self._record.layout.cluster_name}

    def __maketables_stat__(self, key: str) -> Any:
        return {"N": self.nobs, "j_pvalue": self.j_test.pvalue, "ll": self.loglik}.get(key)


def from_json(text: str, source: str, trusted: bool) -> Result:
    """Pickles name this function, so it keeps its name and its module."""
    with reading(text, source) as document:
        return Result(record_of(document["fit"], trusted))
