"""The quantities that follow from a record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from math import comb, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.estimators.hypotheses import bonferroni, unavailable, wald
from ccrm.estimators.moments.inversion import shift_moments
from ccrm.grid import INTERCEPT, label
from ccrm.records import Distribution, Estimates, Record, TestResult, with_jacobian
from momentgen.runtime import divisors

from .parameters import Labelled, Parameters

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Quantities(Parameters):
    """Each name with `_se` gives standard errors, which are NaN where none exist."""

    _record: Record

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
        return self._coefficients(self._fitted.estimates.values)

    @property
    def coefficients_se(self) -> pd.DataFrame | None:
        return self._coefficients(np.where(self._undefined, np.nan, self._fitted.estimates.errors))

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
        """The average derivative of each type's probability in each term of `shares`."""
        return self._share_effects(False)

    @property
    def share_effects_se(self) -> pd.DataFrame | None:
        return self._share_effects(True)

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
        """The mean of each slope's distribution."""
        return self._each_slope(self._fitted.mean)[0]

    @property
    def mean_se(self) -> np.ndarray:
        """A degenerate distribution takes the error of the moment stage, or of least squares."""
        record, errors, p = self._record, self._each_slope(self._fitted.mean)[1], len(self._slopes)
        other = record.moments.errors[:p] * record.slope_units
        if self._own_moments:
            other = record.least_squares.errors[1 : 1 + p]
        return np.where(self._fitted.collapsed[:p], other, errors)

    @property
    def _own_moments(self) -> bool:
        """Whether the moments are those of the fitted distribution, not of a moment stage."""
        return self._record.mixture is not None and not self._record.borrowed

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
        varying = [j for j in self._slopes if d.grid.K[j] > 1 and not d.collapsed[j]]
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
    def _moments(self) -> Labelled:
        """By the binomial theorem, from the moments in working units."""
        record, exponents = self._record, self._record.spec.moment_exponents
        anchor, units, p = record.least_squares.values[1:], record.slope_units, record.spec.p
        position = {q: i for i, q in enumerate([(0,) * p, *exponents])}
        matrix = np.zeros((len(exponents), len(position)))
        for row, q in enumerate(exponents):
            for part in divisors(q, [True] * p):
                matrix[row, position[part]] = prod(
                    comb(q[j], k) * units[j] ** k * anchor[j] ** (q[j] - k)
                    for j, k in enumerate(part)
                )
        (values, cov), slope = record.moments, matrix[:, 1:]
        cov = cov * np.nan if self._own_moments and any(self._fitted.collapsed) else cov
        estimates = Estimates(matrix[:, 0] + slope @ values, slope @ cov @ slope.T)
        return Labelled([label("m", *q) for q in exponents], estimates)

    @property
    def moments(self) -> pd.Series:
        """E(prod beta_j^q_j), labelled m_q, by degree. Under GMM they are the moment stage's."""
        return self._moments.values

    @property
    def moments_se(self) -> pd.Series:
        return self._moments.errors

    def _kappa2(self) -> Estimates:
        spec = self._record.spec
        if spec.order < 2 or not spec.p:
            return Estimates(np.full(spec.p, np.nan), np.full((spec.p, spec.p), np.nan))
        own = spec.own_moments
        return self._moments.estimates.delta(lambda m: [m[i[0]] ** 2 / m[i[1]] for i in own])

    @property
    def kappa2(self) -> np.ndarray:
        """E(beta)^2 / E(beta^2) for each slope, from `moments`; 1 for a constant slope."""
        return self._kappa2().values

    @property
    def kappa2_se(self) -> np.ndarray:
        return self._kappa2().errors

    @property
    def _error_moments(self) -> Labelled:
        sd, powers = self._record.residual_sd, np.arange(2, self._record.spec.order + 1)
        central = self._record.errors.delta(lambda m: shift_moments(m, -m[0])[1:] * sd**powers)
        return Labelled([label("sigma", r) for r in powers.tolist()], central)

    @property
    def error_moments(self) -> pd.Series:
        """The central moments of u, labelled sigma_r, from r = 2."""
        return self._error_moments.values

    @property
    def error_moments_se(self) -> pd.Series:
        return self._error_moments.errors

    @property
    def _gamma(self) -> Labelled:
        labels, first = self._record.gamma_labels, self._fitted.places.size
        return Labelled(labels, self._fitted.estimates.part(slice(first, first + len(labels))))

    @property
    def gamma(self) -> pd.Series:
        """The common intercept, if there is one, and the coefficients of the controls."""
        return self._gamma.values

    @property
    def gamma_se(self) -> pd.Series:
        return self._gamma.errors

    @property
    def _ols(self) -> Labelled:
        record, used = self._record, slice(0 if self._record.layout.intercept else 1, None)
        labels = [INTERCEPT, *record.layout.names[1:]]
        return Labelled(labels[used], record.least_squares.part(used))

    @property
    def ols(self) -> pd.Series:
        """All least-squares coefficients. Those of the random regressors are mean slopes."""
        return self._ols.values

    @property
    def ols_se(self) -> pd.Series:
        return self._ols.errors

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
        if any(d.collapsed):
            return unavailable(null, "a slope's distribution is degenerate")
        return wald(null, *d.delta(d.dependence))

    @property
    def _undefined(self) -> np.ndarray:
        """The entries of the distribution that have no standard errors, apart from its tables."""
        d, extras = self._fitted, self._record.extra_labels
        marks = np.zeros(len(d.estimates.values), bool)
        marks[d.places.points] = np.repeat(d.collapsed[: len(d.grid.K)], d.grid.K)
        marks[d.places.intercepts] = d.collapsed[0]
        marks[len(marks) - len(extras) :] = [
            d.collapsed[0] and name[:5] != "scale" for name in extras
        ]
        return marks

    def _expanded(self, rows: np.ndarray) -> np.ndarray:
        """From the distribution's entries to the parameters, which include the marginals."""
        sums = np.vstack(list(map(self._fitted.grid.matrix, self._fitted.grid.reported)))
        return np.concatenate([sums @ rows[: sums.shape[1]], rows[sums.shape[1] :]])

    @cached_property
    def _parameters(self) -> Labelled:
        """Tables, supports, intercepts, gamma, then those of shares and scales."""
        d, grid, extras = self._fitted, self._fitted.grid, self._record.extra_labels
        labels = [
            name for axes in grid.reported for name in grid.table_labels(axes)
        ] + grid.point_labels
        taken = {*labels, *extras}
        for name in self._gamma.labels:
            labels.append(f"gamma[{name}]" if name in taken else name)
            taken.add(name)
        cov = self._expanded(self._expanded(d.estimates.cov).T)
        tables = [np.isnan(d.table_errors(axes).ravel()) for axes in grid.reported]
        undefined = np.concatenate([*tables, self._undefined[d.places.points.start :]])
        cov[undefined] = cov[:, undefined] = np.nan
        return Labelled(labels + extras, Estimates(self._expanded(d.estimates.values), cov))

    @cached_property
    def _vocabulary(self) -> Labelled:
        """Also each slope's mean and s.d., and the moments.

        Those of a moment stage have no covariance with the rest.
        """
        d, p, moments = self._fitted, len(self._slopes), self._moments
        endings = [(j, f"_{j + 1}") for j in self._slopes] + [(0, "")] * (p == 1)
        names = [stem + ending for _, ending in endings for stem in ("mean", "sd")]
        exponents = self._record.spec.moment_exponents if self._own_moments else ()

        def derived(values: np.ndarray) -> list:
            own = [function(j, values) for j, _ in endings for function in (d.mean, d.sd)]
            return [*own, *d.moments(exponents, values)] if exponents else own

        values, slopes = with_jacobian(derived, d.estimates.values[: d.places.size])
        slopes = np.nan_to_num(slopes.reshape(len(values), d.places.size))
        cross = d.estimates.cov[:, : d.places.size] @ slopes.T
        own, (labels, (params, cov)) = slopes @ cross[: d.places.size], self._parameters
        lost = [d.collapsed[j] for j, _ in endings for _ in "ms"] + [any(d.collapsed)] * len(
            exponents
        )
        own[lost, lost], cross = np.nan, self._expanded(cross)
        values, cov = np.concatenate([params, values]), np.block([[cov, cross], [cross.T, own]])
        if not self._own_moments:
            unknown = np.full((len(values), len(moments.labels)), np.nan)
            values = np.concatenate([values, moments.estimates.values])
            cov = np.block([[cov, unknown], [unknown.T, moments.estimates.cov]])
        return Labelled([*labels, *names, *moments.labels], Estimates(values, cov))
