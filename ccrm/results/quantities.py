"""The quantities that follow from a record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from math import comb, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.estimators.hypotheses import unavailable, wald
from ccrm.estimators.inversion import shift_moments
from ccrm.records import Distribution, Estimates, Record, TestResult, table_matrix
from momentgen.runtime import divisors

from .labels import INTERCEPT, label, reported_tables, support_labels, table_labels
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
        """For each slope, its values in ascending order."""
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
        """The joint table, of shape (K_1, .., K_p); None where it is not identified."""
        return self._fitted.table(self._slopes) if self._fitted.joint else None

    @property
    def probabilities_se(self) -> np.ndarray | None:
        return self._fitted.table_errors(self._slopes) if self._fitted.joint else None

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
        return np.array([found.values, np.where(self._fitted.collapsed, np.nan, found.errors)])

    @property
    def mean(self) -> np.ndarray:
        """The mean of each slope's distribution."""
        return self._each_slope(self._fitted.mean)[0]

    @property
    def mean_se(self) -> np.ndarray:
        """A degenerate distribution takes the moment stage's error."""
        record, errors = self._record, self._each_slope(self._fitted.mean)[1]
        unrestricted = record.moments.errors[: record.spec.p] * record.slope_units
        return np.where(self._fitted.collapsed, unrestricted, errors)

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
        varying = [j for j in self._slopes if d.K[j] > 1 and not d.collapsed[j]]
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
        estimates = Estimates(matrix[:, 0] + slope @ values, slope @ cov @ slope.T)
        return Labelled([label("m", *q) for q in exponents], estimates)

    @property
    def moments(self) -> pd.Series:
        """The moment stage's E(prod beta_j^q_j), labelled m_q, by degree from degree 1."""
        return self._moments.values

    @property
    def moments_se(self) -> pd.Series:
        return self._moments.errors

    def _kappa2(self) -> Estimates:
        spec = self._record.spec
        if spec.order < 2:
            return Estimates(np.full(spec.p, np.nan), np.full((spec.p, spec.p), np.nan))
        own = spec.own_moments
        return self._moments.estimates.delta(lambda m: [m[i[0]] ** 2 / m[i[1]] for i in own])

    @property
    def kappa2(self) -> np.ndarray:
        """E(beta)^2 / E(beta^2) for each slope, from the moment stage; 1 for a constant slope."""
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
        layout, rest = self._record.layout, slice(self._fitted.places.size, None)
        labels = [INTERCEPT] * layout.intercept + list(layout.controls)
        return Labelled(labels, self._fitted.estimates.part(rest))

    @property
    def gamma(self) -> pd.Series:
        """The intercept and the coefficients of the controls."""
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
        """That no slope varies."""
        tests = self._record.homogeneity_tests
        if len(tests) == 1 or tests[0].reason:
            return tests[0]
        strongest = min(tests, key=lambda test: test.pvalue)
        pvalue = min(1.0, len(tests) * strongest.pvalue)
        return TestResult("no slope varies (Bonferroni)", strongest.stat, pvalue)

    @property
    def independence_test(self) -> TestResult:
        """That the slopes are independent."""
        d = self._fitted
        null = f"the slopes are {'' if d.joint else 'pairwise '}independent"
        if sum(size > 1 for size in d.K) < 2:
            return unavailable(null, "it needs two slopes that vary")
        if any(d.collapsed):
            return unavailable(null, "a slope's distribution is degenerate")
        return wald(null, *d.delta(d.dependence))

    @cached_property
    def _parameters(self) -> Labelled:
        """Tables, supports and gamma."""
        d = self._fitted
        tables = reported_tables(d.K, d.joint)
        labels = [name for axes in tables for name in table_labels(d.K, axes)] + support_labels(d.K)
        for name in self._gamma.labels:
            labels.append(f"gamma[{name}]" if name in labels else name)
        sums = np.vstack([table_matrix(d.K, d.joint, axes) for axes in tables])

        def expand(rows: np.ndarray) -> np.ndarray:
            return np.concatenate([sums @ rows[: sums.shape[1]], rows[sums.shape[1] :]])

        cov = expand(expand(d.estimates.cov).T)
        errors = np.concatenate([*(d.table_errors(a).ravel() for a in tables), *self.support_se])
        undefined = np.flatnonzero(np.isnan(errors))
        cov[undefined] = cov[:, undefined] = np.nan
        return Labelled(labels, Estimates(expand(d.estimates.values), cov))
