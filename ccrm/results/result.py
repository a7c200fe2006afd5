"""The result of a fit."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccrm.data.sample import Layout
from ccrm.estimators.hypotheses import Diagnostic, TestResult
from ccrm.records import Distribution, Estimates, Mixture
from momentgen.runtime import Specification

from . import quantities as derived
from .maketables import MakeTables
from .parameters import Parameters

if TYPE_CHECKING:
    import pandas as pd

    from .summary import Summary


class Record(NamedTuple):
    """All that a result holds. None of it grows with the number of rows."""

    spec: Specification
    layout: Layout
    nobs: int
    dropped: int
    clusters: int | None
    distribution: Distribution
    least_squares: Estimates  # the intercept (zero if there is none), then every slope
    residual_sd: float
    slope_units: np.ndarray
    moments: Estimates  # of (beta - least-squares slope) / slope_units
    errors: Estimates  # raw moments of (u + a constant) / residual_sd
    j_test: TestResult
    misfit: float
    homogeneity_tests: tuple[TestResult, ...]
    diagnostics: tuple[Diagnostic, ...]
    mixture: Mixture | None = None
    gmm: Record | None = None


def _pair(compute: Callable[[Record], tuple[Any, Any]]) -> tuple[Any, Any]:
    """Properties for a quantity and for its standard errors."""
    return (
        property(lambda self: compute(self._record)[0], doc=compute.__doc__),
        property(lambda self: compute(self._record)[1], doc="Standard errors; NaN if none exist."),
    )


def _field(read: Callable[[Record], Any], doc: str) -> Any:
    return property(lambda self: read(self._record), doc=doc)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Parameters, MakeTables):
    """An estimated distribution of slopes. Immutable: every array that it hands out is a copy.

    Made by `fit`, `fit_arrays` and `load`. See docs/interface.md for all attributes.
    """

    _record: Record

    K = _field(lambda r: r.spec.K, "The number of categories of each random slope.")
    S = _field(lambda r: r.spec.S, "The highest degree of a condition; None for s = 0..r.")
    order = _field(lambda r: r.spec.order, "The highest power of the outcome.")
    method = _field(lambda r: "gmm" if r.gmm is None else "likelihood", "The estimator.")
    formula = _field(lambda r: r.layout.formula, "The formula; None after `fit_arrays`.")
    outcome = _field(lambda r: r.layout.names[0], "The name of the outcome.")
    random = _field(lambda r: r.layout.random, "The names of the regressors with random slopes.")
    nobs = _field(lambda r: r.nobs, "Observations used; their total under frequency weights.")
    n_dropped = _field(lambda r: r.dropped, "Rows dropped for missing values.")
    n_clusters = _field(lambda r: r.clusters, "The number of clusters, or None.")
    diagnostics = _field(lambda r: r.diagnostics, "Reasons for care; empty when all is well.")
    j_test = _field(lambda r: r.j_test, "The test of the overidentifying moment conditions.")
    homogeneity_tests = _field(lambda r: r.homogeneity_tests, "One-sided, for each slope.")
    homogeneity_test = _field(derived.homogeneity_test, "That no slope varies.")
    independence_test = _field(derived.independence_test, "That the slopes are independent.")
    gmm = _field(lambda r: r.gmm and Result(r.gmm), "The GMM start of a likelihood fit, or None.")
    loglik = _field(lambda r: r.mixture and r.mixture.loglik, "The log-likelihood, or None.")

    support, support_se = _pair(derived.support)
    marginals, marginals_se = _pair(derived.marginals)
    probabilities, probabilities_se = _pair(derived.probabilities)
    pairwise, pairwise_se = _pair(derived.pairwise)
    mean, mean_se = _pair(derived.mean)
    sd, sd_se = _pair(derived.sd)
    ratio, ratio_se = _pair(derived.ratio)
    correlation, correlation_se = _pair(derived.correlation)
    moments, moments_se = _pair(derived.moments)
    kappa2, kappa2_se = _pair(derived.kappa2)
    error_moments, error_moments_se = _pair(derived.error_moments)
    gamma, gamma_se = _pair(derived.gamma)
    ols, ols_se = _pair(derived.ols)

    @cached_property
    def _parameters(self) -> tuple[list[str], Estimates]:
        return derived.parameters(self._record)

    def summary(self) -> Summary:
        """The estimates, tests and diagnostics, as a string that displays as it prints."""
        from .summary import summarise

        return summarise(self)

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
        from .storage import save

        save(self, path)

    def to_json(self) -> str:
        """The text that `save` writes."""
        from .storage import to_json

        return to_json(self)

    def __reduce__(self) -> tuple:
        # Pickles go through the versioned format, so they too outlive changes to these classes.
        from .storage import from_json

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
