"""Test statistics and their p-values."""

import math
from collections.abc import Sequence

import numpy as np

from ccrm.gmm.weighting import whiten
from ccrm.records import TestResult


def unavailable(null: str, reason: str) -> TestResult:
    return TestResult(null, math.nan, math.nan, None, reason)


def upper_tail(z: float) -> float:
    return 0.5 * math.erfc(z / math.sqrt(2))


def chi_square(null: str, stat: float, df: int) -> TestResult:
    """The tail is a finite sum for whole df, which spares the command line a slow import."""
    half, tail = max(stat / 2, 1e-300), 2 * upper_tail(math.sqrt(stat)) * (df % 2)
    for twice in range(df % 2, df, 2):
        tail += math.exp(twice / 2 * math.log(half) - half - math.lgamma(twice / 2 + 1))
    return TestResult(null, stat, min(tail, 1.0), df)


def j_test(stat: float, df: int) -> TestResult:
    null = "all moment conditions hold"
    if df < 1:
        return TestResult(null, math.nan, math.nan, 0, "there are no more conditions than unknowns")
    return chi_square(null, stat, df)


def wald(null: str, values: np.ndarray, cov: np.ndarray) -> TestResult:
    """That `values` are zero. Restrictions that follow from earlier ones add no freedom."""
    if not (np.isfinite(cov).all() and np.isfinite(values).all()):
        return unavailable(null, "it involves an estimate that has no standard error")
    whitener, kept = whiten(cov, 1e-10)
    standardised = whitener @ values
    implied = cov @ whitener.T @ standardised
    slack = 1e-4 * np.sqrt(np.abs(cov.diagonal())) + 1e-12 + 1e-7 * np.abs(values)
    if not len(kept) or (np.abs(values - implied) > slack).any():
        return unavailable(null, "the restrictions contradict each other or have no variance")
    return chi_square(null, float(standardised @ standardised), len(kept))


def bonferroni(tests: Sequence[TestResult]) -> TestResult:
    """That no slope varies, from the test for each."""
    if len(tests) == 1 or tests[0].reason:
        return tests[0]
    strongest = min(tests, key=lambda test: test.pvalue)
    pvalue = min(1.0, len(tests) * strongest.pvalue)
    return TestResult("no slope varies (Bonferroni)", strongest.stat, pvalue, strongest.df)


def ratio_statistic(gain: float, inflation: float) -> float:
    """The likelihood ratio's, for this gain in log-likelihood.

    Weights and clusters raise a score's variance by the factor `inflation`, and the ratio with it
    (Rao and Scott, 1984). Every comparison of two likelihoods is scaled here.
    """
    return 2 * gain / inflation


def is_by_placebo(test: TestResult) -> bool:
    return test.df == 0 and not test.reason


def as_ratio(test: TestResult) -> float:
    """A test's statistic on the scale of a likelihood ratio. A placebo's is a z."""
    return max(test.stat, 0.0) ** 2 if is_by_placebo(test) else test.stat
