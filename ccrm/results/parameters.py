"""What every kind of fit offers once it has labelled parameters and their covariance."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ccrm.errors import CCRMWarning, SpecificationError, quoted
from ccrm.estimates import Estimates
from ccrm.estimators.hypotheses import wald
from ccrm.expressions import as_texts, evaluate, labels_in
from ccrm.profiles import Pieces
from ccrm.records import TestResult

from .intervals import Intervals, Quantity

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


def tidy_table(quantities: Sequence[tuple[str, Quantity]], alpha: float) -> pd.DataFrame:
    """A row for each named quantity. If any has a profile, a last column says which do."""
    import pandas as pd

    table = pd.DataFrame(
        [(q.estimate, q.error, q.z, q.pvalue, *q.ends(alpha)) for _, q in quantities],
        pd.Index([name for name, _ in quantities], name="term"),
        ["estimate", "std_error", "z", "pvalue", "lower", "upper"],
        dtype=float,
    )
    profiled = [int(quantity.profile is not None) for _, quantity in quantities]
    return table.assign(profile=profiled) if any(profiled) else table  # all columns stay numbers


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
    def _intervals(self) -> Intervals:
        return Intervals()

    def _quantities(self) -> dict[str, Quantity]:
        (labels, estimates), intervals = self._parameters, self._intervals
        rows = zip(labels, estimates.values, estimates.errors, strict=True)
        return {label: intervals.quantity(label, value, error) for label, value, error in rows}

    def _evaluated(self, texts: Sequence[str]) -> list[tuple[str, Quantity]]:
        found, intervals = evaluate(texts, *self._vocabulary), self._intervals
        labels = [intervals.label_for(text) for text in texts]
        self._warn_of_errors(
            [t for t, label in zip(texts, labels, strict=True) if label not in intervals.profiles]
        )
        return list(
            zip(texts, map(intervals.quantity, labels, found.values, found.errors), strict=True)
        )

    def _warn_of_errors(self, texts: Sequence[str]) -> None:
        """If these expressions rest on a standard error that a profile contradicts."""
        if not (texts and self._intervals.profiles):
            return
        named, known = labels_in(texts, self._vocabulary.labels), self._quantities()
        if doubtful := [name for name in named if name in known and known[name].error_misleads]:
            warnings.warn(
                f"This rests on the standard errors of {quoted(doubtful, 4)}, which their profiles "
                "show to be too small. Fit with constraints=, and use ccrm.lr_test.",
                CCRMWarning,
                stacklevel=3,
            )

    def _check_level(self, alpha: float) -> None:
        check_alpha(alpha)
        self._intervals.warn_if_untraced(alpha)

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
        """The outer ends of each set of level 1 - alpha, in the columns `lower` and `upper`."""
        return self.tidy(alpha)[["lower", "upper"]]

    def confidence_set(self, parameter: str, alpha: float = 0.05) -> Pieces:
        """The values that a test does not reject, as (lower, upper) pairs in ascending order.

        A profile may give several, or infinite ends. `parameter` may be a ratio, "b_2 / b_1".
        """
        self._check_level(alpha)
        ((_, quantity),) = self._evaluated(as_texts([parameter]))
        return quantity.confidence_set(alpha)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each parameter: estimate, std_error, z, pvalue, lower, upper.

        If some have profiles, their p-values and ends come from those, and a further column,
        `profile`, is 1 for them and 0 for those with Wald intervals.
        """
        self._check_level(alpha)
        return tidy_table(list(self._quantities().items()), alpha)

    def delta_method(self, expressions: str | Sequence[str], alpha: float = 0.05) -> pd.DataFrame:
        """`tidy` for expressions in the parameters, such as "b_2 / b_1", or in sympy."""
        self._check_level(alpha)
        return tidy_table(self._evaluated(as_texts(expressions)), alpha)

    def wald_test(self, restrictions: str | Sequence[str]) -> TestResult:
        """Test equations in the parameters jointly, such as ["pi_1 = 0.5", "b_2 = 2 * b_1"]."""
        texts = as_texts(restrictions)
        found = evaluate(texts, *self._vocabulary)
        test = wald(", ".join(texts), *found)
        self._warn_of_errors(texts)
        return test


def quantities_of(result: Parameters) -> dict[str, Quantity]:
    """How the rest of the package reads any fit's parameters with their intervals."""
    return result._quantities()


def profiled_quantities(result: Parameters) -> dict[str, Quantity]:
    """Those that have profiles, ratios of slopes among them."""
    labels = list(result._intervals.profiles)
    return dict(result._evaluated(labels)) if labels else {}


def parameters_of(result: Parameters) -> Labelled:
    """How the rest of the package reads any fit's `params` and `cov`, without pandas."""
    return result._parameters
