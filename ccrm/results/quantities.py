"""The quantities that a user reads off a fit, by name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccrm.estimates import Distribution, Estimates
from ccrm.estimators.hypotheses import bonferroni, unavailable, wald
from ccrm.grid import INTERCEPT
from ccrm.records import HoldsRecord, TestResult, record_of

from . import vectors
from .intervals import Intervals, Quantity
from .parameters import Labelled, Parameters

if TYPE_CHECKING:
    import pandas as pd

OVER_ALL = "all"  # beside the labels of the types


@dataclass(frozen=True, eq=False, repr=False)
class Quantities(HoldsRecord, Parameters):
    """Each name with `_se` gives standard errors, which are NaN where none exist."""

    @property
    def _fitted(self) -> Distribution:
        return self._record.distribution

    @property
    def _slopes(self) -> tuple[int, ...]:
        return tuple(range(self._record.spec.p))

    @property
    def support(self) -> tuple[np.ndarray, ...]:
        """For each slope, its values: in ascending order, or one for each type."""
        return tuple(self._fitted.support(j).copy() for j in self._slopes)

    @property
    def support_se(self) -> tuple[np.ndarray, ...]:
        d, errors = self._fitted, self._fitted.estimates.errors
        return tuple(d.support(j, errors) * (np.nan if d.collapsed[j] else 1) for j in self._slopes)

    @property
    def marginals(self) -> tuple[np.ndarray, ...]:
        """For each slope, the probabilities of its values."""
        return tuple(self._fitted.table((j,)) for j in self._slopes)

    @property
    def marginals_se(self) -> tuple[np.ndarray, ...]:
        return tuple(self._fitted.table_errors((j,)) for j in self._slopes)

    @property
    def probabilities(self) -> np.ndarray | None:
        """The joint table, of shape (K_1, .., K_p); None where it is not identified.

        For types it is the vector of their shares.
        """
        d = self._fitted
        return d.table(d.grid.whole) if d.grid.joint else None

    @property
    def probabilities_se(self) -> np.ndarray | None:
        d = self._fitted
        return d.table_errors(d.grid.whole) if d.grid.joint else None

    @property
    def shares(self) -> np.ndarray | None:
        """For each row of `coefficients`, its share of the sample, or of the units."""
        return None if self.probabilities is None else self.probabilities.ravel()

    @property
    def shares_se(self) -> np.ndarray | None:
        return None if self.probabilities_se is None else self.probabilities_se.ravel()

    def _by_cell(self, values: np.ndarray, columns: Sequence[str]) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(
            values, pd.Index(self._fitted.grid.cell_labels, name="type"), list(columns)
        )

    def _coefficients(self, values: np.ndarray) -> pd.DataFrame | None:
        d, names = self._fitted, self._record.layout.random
        columns = [INTERCEPT] * d.grid.intercept + list(names)
        return self._by_cell(values[d.places.cells], columns) if d.grid.joint else None

    @property
    def coefficients(self) -> pd.DataFrame | None:
        """A row for each type, or each cell of the grid, and a column for each random term."""
        is_infinite = vectors.undetermined(self._record)
        return self._coefficients(np.where(is_infinite, np.nan, self._fitted.estimates.values))

    @property
    def coefficients_se(self) -> pd.DataFrame | None:
        return self._coefficients(
            np.where(vectors.undefined(self._record), np.nan, self._fitted.estimates.errors)
        )

    def _share_effects(self, errors: bool) -> pd.DataFrame | None:
        mixture, terms = self._record.mixture, self._record.layout.share_terms
        if mixture is None or not mixture.share_effects.values.size:
            return None
        values = mixture.share_effects.values
        if errors:
            values = mixture.share_effects.errors * (np.nan if self._fitted.collapsed[0] else 1)
        return self._by_cell(values.reshape(-1, len(terms)).copy(), terms)

    @property
    def share_effects(self) -> pd.DataFrame | None:
        """The average derivative of each type's probability in each term of `shares`.

        For a 0/1 term, `share_changes` gives the change from 0 to 1.
        """
        return self._share_effects(False)

    @property
    def share_effects_se(self) -> pd.DataFrame | None:
        return self._share_effects(True)

    def _marginal_effects(self, which: int) -> pd.DataFrame | None:
        import pandas as pd

        if (found := vectors.marginal_effects(self._record)) is None:
            return None
        names, effects = found
        index = pd.Index([*self._fitted.grid.cell_labels, OVER_ALL], name="type")
        return pd.DataFrame(effects[which], index, names)

    @property
    def marginal_effects(self) -> pd.DataFrame | None:
        """Under a family, the average derivative of the outcome's mean in each regressor.

        There is a row for each type, and one for "all". The shares are held where they are.
        """
        return self._marginal_effects(0)

    @property
    def marginal_effects_se(self) -> pd.DataFrame | None:
        return self._marginal_effects(1)

    def _each_pair(self, table: Callable) -> dict[tuple[str, str], np.ndarray]:
        names = self._record.layout.random
        return {(names[j], names[k]): table((j, k)) for j, k in combinations(self._slopes, 2)}

    @property
    def pairwise(self) -> dict[tuple[str, str], np.ndarray]:
        """The table of each pair of slopes, keyed by their two names."""
        return self._each_pair(self._fitted.table)

    @property
    def pairwise_se(self) -> dict[tuple[str, str], np.ndarray]:
        return self._each_pair(self._fitted.table_errors)

    def _each_slope(self, function: Callable[[int, np.ndarray], Any]) -> np.ndarray:
        """A row of values, and one of standard errors."""
        found = self._fitted.delta(lambda values: [function(j, values) for j in self._slopes])
        collapsed = self._fitted.collapsed[: len(self._slopes)]
        return np.array([found.values, np.where(collapsed, np.nan, found.errors)])

    @property
    def mean(self) -> np.ndarray:
        """The mean of each slope. A degenerate moment fit gives that of its moment stage."""
        return self._record.mean_slopes

    @property
    def mean_se(self) -> np.ndarray:
        """A degenerate distribution takes the error of the moment stage, or of least squares."""
        record, errors, p = self._record, self._each_slope(self._fitted.mean)[1], len(self._slopes)
        other = record.moments.errors[:p] * record.slope_units
        if vectors.has_own_moments(self._record):
            other = record.least_squares.errors[1 : 1 + p]
        return np.where(self._fitted.collapsed[:p], other, errors)

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation of each slope's distribution."""
        return self._each_slope(self._fitted.sd)[0]

    @property
    def sd_se(self) -> np.ndarray:
        return self._each_slope(self._fitted.sd)[1]

    @property
    def ratio(self) -> np.ndarray:
        """b_K / b_1 for each slope."""
        return self._each_slope(self._fitted.ratio)[0]

    @property
    def ratio_se(self) -> np.ndarray:
        return self._each_slope(self._fitted.ratio)[1]

    def _correlations(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        import pandas as pd

        d, names = self._fitted, list(self._record.layout.random)
        values, errors = np.full((2, len(names), len(names)), np.nan)
        varying = [
            j
            for j in self._slopes
            if (d.grid.K[j] > 1 or (j, j) in d.normal_places) and not d.collapsed[j]
        ]
        values[varying, varying], errors[varying, varying] = 1.0, 0.0
        for j, k in combinations(varying, 2):
            found = d.delta(partial(d.correlation, j, k))
            values[[j, k], [k, j]], errors[[j, k], [k, j]] = found.values, found.errors
        return pd.DataFrame(values, names, names), pd.DataFrame(errors, names, names)

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation matrix of the slopes; NaN for a slope that is constant or degenerate."""
        return self._correlations()[0]

    @property
    def correlation_se(self) -> pd.DataFrame:
        return self._correlations()[1]

    @property
    def moments(self) -> pd.Series:
        """E(prod beta_j^q_j), labelled m_q, by degree. Under GMM they are the moment stage's."""
        return vectors.moments(self._record).values

    @property
    def moments_se(self) -> pd.Series:
        return vectors.moments(self._record).errors

    def _kappa2(self) -> Estimates:
        spec = self._record.spec
        if spec.order < 2 or not spec.p:
            return Estimates(np.full(spec.p, np.nan), np.full((spec.p, spec.p), np.nan))
        own, moments = spec.own_moments, vectors.moments(self._record)
        return moments.estimates.delta(lambda m: [m[i[0]] ** 2 / m[i[1]] for i in own])

    @property
    def kappa2(self) -> np.ndarray:
        """E(beta)^2 / E(beta^2) for each slope, from `moments`; 1 for a constant slope."""
        return self._kappa2().values

    @property
    def kappa2_se(self) -> np.ndarray:
        return self._kappa2().errors

    @property
    def error_moments(self) -> pd.Series:
        """The central moments of u, labelled sigma_r, from r = 2."""
        return vectors.error_moments(self._record).values

    @property
    def error_moments_se(self) -> pd.Series:
        return vectors.error_moments(self._record).errors

    @property
    def gamma(self) -> pd.Series:
        """The common intercept, if there is one, and the coefficients of the controls."""
        return vectors.gamma(self._record).values

    @property
    def gamma_se(self) -> pd.Series:
        return vectors.gamma(self._record).errors

    @property
    def ols(self) -> pd.Series:
        """All least-squares coefficients. Those of the random regressors are mean slopes.

        Under a family, they are those of its fit with one type.
        """
        return vectors.ols(self._record).values

    @property
    def ols_se(self) -> pd.Series:
        return vectors.ols(self._record).errors

    @property
    def homogeneity_test(self) -> TestResult:
        """That no slope varies; for the likelihood's types, that there is one type."""
        tests = self._record.homogeneity_tests or [unavailable("no slope varies", "none is random")]
        return self._record.types_test or bonferroni([t for t in tests if not t.reason] or tests)

    @property
    def independence_test(self) -> TestResult:
        """That the slopes are independent."""
        d = self._fitted
        null = f"the slopes are {'' if d.grid.joint else 'pairwise '}independent"
        if sum(size > 1 for size in d.grid.K) < 2:
            return unavailable(null, "it needs two slopes that vary")
        if d.grid.types:
            return unavailable(
                null, "types move their slopes together; fit a grid with K to test it"
            )
        if self._record.imposed is not None and self._record.imposed.independent:
            return unavailable(null, "it was imposed; lr_test tests it")
        if d.grid.marginals_only:
            return unavailable(null, "the regressors identify only the marginals")
        if any(d.collapsed):
            return unavailable(null, "a slope's distribution is degenerate")
        return wald(null, *d.delta(d.dependence))

    @cached_property
    def _parameters(self) -> Labelled:
        return vectors.parameters(self._record)

    @cached_property
    def _vocabulary(self) -> Labelled:
        return vectors.vocabulary(self._record, self._parameters)

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals.of(self._record)


class SlopeSummaries(NamedTuple):
    mean: Quantity
    sd: Quantity
    ratio: Quantity


def slope_summaries(fit: Quantities, j: int) -> SlopeSummaries:
    """Those of slope j, each with any profile. A ratio is NaN if its denominator may be zero."""
    record = record_of(fit)
    grid, intervals = record.distribution.grid, Intervals.of(record)
    ratio = intervals.quantity(grid.ratio_label(j), fit.ratio[j], fit.ratio_se[j])
    first = grid.point_labels[sum(grid.K[:j])]
    denominator = intervals.quantity(first, fit.support[j][0], fit.support_se[j][0])
    if any(lower <= 0 <= upper for lower, upper in denominator.confidence_set()):
        ratio = ratio._replace(estimate=np.nan, error=np.nan)
    return SlopeSummaries(
        intervals.quantity(grid.summary_label("mean", j), fit.mean[j], fit.mean_se[j]),
        intervals.quantity(grid.summary_label("sd", j), fit.sd[j], fit.sd_se[j]),
        ratio,
    )
