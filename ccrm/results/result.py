"""The result of a fit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.options import INDEPENDENT
from ccrm.records import Diagnostic, TestResult

from .exported import Exported
from .first_stages import exogeneity_test
from .parameters import check_alpha
from .quantities import Quantities
from .storage import FORMAT, described, reading, restored, to_json
from .summary import Summary, summary_of

if TYPE_CHECKING:
    import pandas as pd

    from .type_means import TypeMeans


@dataclass(frozen=True, eq=False, repr=False)
class Result(Quantities, Exported):
    """An estimated distribution of slopes. Immutable: every array that it hands out is a copy.

    Made by `fit`, `fit_arrays` and `load`. See docs/interface.md for all attributes.
    """

    @property
    def K(self) -> tuple[int, ...]:
        """The number of categories of each random slope."""
        return self._record.spec.K

    @property
    def types(self) -> int | None:
        """The number of types; None for the paper's grid of categories."""
        return self._record.spec.types or None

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
    def family(self) -> str | None:
        """The name of the outcome's family; None for an index plus an error u."""
        form = self._record.layout.family
        return None if form is None else form.name

    @property
    def dependence(self) -> str:
        """How the likelihood took a unit's errors to go together: "none", "ar1" or "free"."""
        cov = self._record.unit_covariance
        return INDEPENDENT if cov is None else cov.kind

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
        """Rows dropped for missing values, as `n_singletons`, or in levels all censored."""
        return self._record.dropped

    @property
    def n_singletons(self) -> int:
        """Rows that were alone in an absorbed level, and were dropped."""
        return self._record.singletons

    @property
    def n_censored(self) -> tuple[int, int]:
        """The observations at the lower and at the upper limit, by their weight."""
        mixture = self._record.mixture
        below, above = (0, 0) if mixture is None else mixture.censored
        return round(below), round(above)

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each absorbed column, the effect of each level. They have no standard errors."""
        from .effects import effects_by_column

        return effects_by_column(self._record)

    @property
    def n_clusters(self) -> int | None:
        """With two ways, the smaller number."""
        return self._record.clusters

    @property
    def constraints(self) -> tuple[str, ...]:
        """What was imposed, as text."""
        return () if self._record.imposed is None else self._record.imposed.texts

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
        """For each slope, that it is the same for everyone."""
        return self._record.homogeneity_tests

    @property
    def gmm(self) -> Result | None:
        """Beside a likelihood fit, the paper's GMM on the same model, where it applies."""
        return None if self._record.gmm is None else Result(self._record.gmm)

    @property
    def first_stages(self) -> dict[str, Result]:
        """For each instrumented regressor, its least squares on the instruments and controls."""
        return {own.layout.names[0]: Result(own) for own, _ in self._record.first_stages}

    @property
    def first_stage_f(self) -> dict[str, float]:
        """The instruments' robust F for each. Among several, it is given the others."""
        return {own.layout.names[0]: f for own, f in self._record.first_stages}

    @property
    def exogeneity_test(self) -> TestResult:
        """That the first stages' residuals move neither the outcome nor the shares."""
        return exogeneity_test(self._record)

    @property
    def loglik(self) -> float | None:
        return None if self._record.mixture is None else self._record.mixture.loglik

    @property
    def n_parameters(self) -> int | None:
        """Those that are free in the likelihood, the normals' included."""
        return None if self._record.mixture is None else self._record.mixture.n_parameters

    def _criterion(self, price: float) -> float | None:
        mixture = self._record.mixture
        return None if mixture is None else price * mixture.n_parameters - 2 * mixture.loglik

    @property
    def aic(self) -> float | None:
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        """With n the number of observations. Lower is better."""
        return self._criterion(math.log(self.nobs))

    @property
    def entropy(self) -> float | None:
        """One less the posterior's mean entropy over its largest: 1 if every row's type is sure."""
        return None if self._record.mixture is None else self._record.mixture.entropy

    @property
    def maxima(self) -> pd.DataFrame | None:
        """The maxima that the search found, this one first.

        `gap` is how far each is below the best, on the `nobs` rows where it was last climbed.
        """
        import pandas as pd

        mixture, grid = self._record.mixture, self._fitted.grid
        if mixture is None or not mixture.maxima.size:
            return None
        labels = ["gap", "nobs", *grid.table_labels(grid.whole), *grid.point_labels]
        return pd.DataFrame(mixture.maxima, columns=labels, copy=True).astype({"nobs": int})

    def summary(self) -> Summary:
        """The estimates, tests and diagnostics, as a string that displays as it prints."""
        return summary_of(self._record)

    def predict(
        self, data: Any = None, *, by_type: bool = False, mean: str = "latent", **arrays: Any
    ) -> Any:
        """The expected outcome of each row; `by_type`, a column for each row of `coefficients`.

        The rows may be new, and need no outcome. After `fit_arrays`, pass its arrays by name.
        After `censored`, the `mean` is that of the "latent" outcome or of the "observed" one, and
        the result's name says which. A level of `absorb` that the fit did not have gives NaN.
        Under a family it is on the outcome's scale, unless the `mean` is that of the "index".
        """
        from .prediction import predict

        return predict(self._record, data, arrays, by_type, mean, residuals=False)

    def residuals(
        self, data: Any = None, *, by_type: bool = False, mean: str = "latent", **arrays: Any
    ) -> Any:
        """The outcome less `predict`."""
        from .prediction import predict

        return predict(self._record, data, arrays, by_type, mean, residuals=True)

    def posterior(
        self, data: Any = None, *, y: Any = None, x: Any = None, z: Any = None, **arrays: Any
    ) -> pd.DataFrame:
        """Each row's probability of each type, given its outcome. Likelihood fits only.

        Pass `data` after `fit`, or the arrays by name after `fit_arrays`. The rows may be new.
        """
        from .prediction import posterior

        return posterior(self._record, data, {"y": y, "x": x, "z": z, **arrays})

    def classify(self, data: Any = None, **arrays: Any) -> pd.Series:
        """Each row's most probable type, as a label of `coefficients`. Likelihood fits only."""
        import pandas as pd

        table = self.posterior(data, **arrays)
        codes = np.where(table.isna().any(axis=1), -1, table.to_numpy().argmax(axis=1))
        return pd.Series(pd.Categorical.from_codes(codes, table.columns), table.index, name="type")

    def unit_coefficients(self, data: Any = None, **arrays: Any) -> pd.DataFrame:
        """Each unit's expected coefficients, given its rows: those of its likely types, plus any
        random effects of `within_type`. Likelihood fits only.
        """
        from .prediction import unit_coefficients

        return unit_coefficients(self._record, data, arrays)

    def type_means(self, data: Any = None, columns: Any = None, **given: Any) -> TypeMeans:
        """Each type's mean of variables outside the model, and a test that they are equal.

        They are corrected for misclassification and for this fit's error, and the types stay as
        they are. `data` are the rows that were fitted. `columns` names some, with "C(g)" for a
        factor that is coded by numbers; or it is a table of its own. A variable may be missing in
        some rows. Weights, clusters and units are the fit's, unless they are `given` again.
        Likelihood fits only.
        """
        from .type_means import type_means

        return type_means(self._record, data, columns, given)

    def share_changes(self, data: Any = None, alpha: float = 0.05, **arrays: Any) -> pd.DataFrame:
        """`share_effects` for 0/1 terms, as the average change from 0 to 1 in these rows.

        It is `tidy` by term and type. A level of a factor is set against the first.
        """
        from .share_changes import share_changes

        check_alpha(alpha)
        return share_changes(self._record, data, arrays, alpha)

    def error_density(self, u: Any) -> np.ndarray:
        """The estimated density of the error, which has mean zero. Likelihood fits only."""
        from .prediction import error_density

        return error_density(self._record, u)

    def _described(self) -> dict[str, Any]:
        return described(self._record)

    def to_json(self) -> str:
        """The text that `save` writes."""
        return to_json(FORMAT, self._described())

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

    @property
    def _table_heading(self) -> tuple[str, str | None, float | None]:
        return self.outcome, self._record.layout.cluster_name, self.loglik

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._record.layout.absorbed) or None


def from_json(text: str, source: str, trusted: bool) -> Result:
    """Pickles name this function, so it keeps its name and its module."""
    with reading(text, source) as document:
        return Result(restored(document["fit"], trusted))
