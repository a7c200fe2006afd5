"""What every kind of fit offers once it has labelled parameters and their covariance."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ccrm.errors import SpecificationError
from ccrm.estimators.hypotheses import upper_tail, wald
from ccrm.records import Estimates, TestResult

from .expressions import evaluate

if TYPE_CHECKING:
    import pandas as pd


class Labelled(NamedTuple):
    labels: Sequence[str]
    estimates: Estimates

    def _series(self, values: np.ndarray) -> pd.Series:
        import pandas as pd

        return pd.Series(values, list(self.labels), dtype=float, copy=True)

    @property
    def values(self) -> pd.Series:
        return self._series(self.estimates.values)

    @property
    def errors(self) -> pd.Series:
        return self._series(self.estimates.errors)


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, float) and 0 < alpha < 1):
        raise SpecificationError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")


def tidy_table(labels: Sequence[str], estimates: Estimates, alpha: float) -> pd.DataFrame:
    import pandas as pd

    check_alpha(alpha)
    values, errors = estimates.values, estimates.errors
    margin = NormalDist().inv_cdf(1 - alpha / 2) * errors
    z = values / np.where(errors > 0, errors, np.nan)
    columns = {
        "estimate": values,
        "std_error": errors,
        "z": z,
        "pvalue": [2 * upper_tail(abs(value)) for value in z],
        "lower": values - margin,
        "upper": values + margin,
    }
    return pd.DataFrame(columns, pd.Index(list(labels), name="term"), copy=True)


class Parameters:
    """Each pandas object is a fresh copy, so changing one never changes the fit."""

    @property
    def _parameters(self) -> Labelled:
        raise NotImplementedError

    @property
    def _vocabulary(self) -> Labelled:
        """What an expression may name."""
        return self._parameters

    @property
    def params(self) -> pd.Series:
        return self._parameters.values

    @property
    def std_errors(self) -> pd.Series:
        return self._parameters.errors

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, for the null that a parameter is zero."""
        return self.tidy()["pvalue"].rename(None).rename_axis(None)

    @property
    def cov(self) -> pd.DataFrame:
        import pandas as pd

        labels, estimates = self._parameters
        return pd.DataFrame(estimates.cov, list(labels), list(labels), copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals of level 1 - alpha, in the columns `lower` and `upper`."""
        return self.tidy(alpha)[["lower", "upper"]]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each parameter: estimate, std_error, z, pvalue, lower, upper."""
        return tidy_table(*self._parameters, alpha)

    def delta_method(self, expressions: str | Sequence[str], alpha: float = 0.05) -> pd.DataFrame:
        """`tidy` for expressions in the parameters, such as "b_2 / b_1"."""
        texts = [expressions] if isinstance(expressions, str) else list(expressions)
        return tidy_table(texts, evaluate(texts, *self._vocabulary), alpha)

    def wald_test(self, restrictions: str | Sequence[str]) -> TestResult:
        """Test equations in the parameters jointly, such as ["pi_1 = 0.5", "b_2 = 2 * b_1"]."""
        texts = [restrictions] if isinstance(restrictions, str) else list(restrictions)
        return wald(", ".join(texts), *evaluate(texts, *self._vocabulary))


def parameters_of(result: Parameters) -> Labelled:
    """How the rest of the package reads any fit's `params` and `cov`, without pandas."""
    return result._parameters
