"""Asymptotic standard errors and power under a design, from one large sample."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.errors import CCRMError, CCRMWarning, SpecificationError, choose
from ccrm.estimators.hypotheses import upper_tail
from ccrm.estimators.intervals.choice import is_well_separated
from ccrm.profiles import USUAL_ALPHA
from ccrm.records import DEGENERATE, TestResult, record_of
from ccrm.results.parameters import parameters_of
from ccrm.results.result import Result
from ccrm.results.system import SystemResult
from momentgen.runtime import whole_number

from .designs import MOST_ROWS, Design, generator
from .trials import DesignTrial, FunctionTrial, trial_for

if TYPE_CHECKING:
    import pandas as pd

# Rows of the large sample. Each leaves about 1% of noise in a standard error, and takes a second.
_ROWS_FOR_MOMENTS = 4_000_000
_ROWS_FOR_LIKELIHOOD = 1_000_000
_ROWS_FOR_POLYNOMIALS = 2_000_000
_ROWS_FOR_OTHER_CONDITIONS = 200_000  # whose every step is a pass
_MOST_TRIALS = 5
_DOUBTFUL = DEGENERATE | {"small_sample", "weak_identification", "parameter_at_bound"}
_CLEAR_PVALUE = 1e-4  # above this, the large sample's statistic may be noise
_SMALL_SHARE = 0.01  # of the large sample: in so few rows that noise moves the power by under 0.04
_HOMOGENEITY = "homogeneity"

Fit = Result | SystemResult


def precision(
    design: Design | Callable[[np.random.Generator, int], Any],
    n: int,
    *,
    wanted: float | Mapping[Any, float] | None = None,
    K: int | Sequence[int] | None = None,
    types: int | None = None,
    S: int | None = None,
    order: int | None = None,
    method: str = "gmm",
    scale_by_type: bool = False,
    normals: int | None = None,
    start: Any = None,
    starts: int | None = None,
    constraints: str | Sequence[str] | None = None,
    independent: bool = False,
    unit: str | None = None,
    cluster: Any = None,
    absorb: Any = None,
    censored: Any = None,
    system: Any = None,
    formula: str | None = None,
    random: str | Sequence[str] | None = None,
    rows: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> pd.DataFrame:
    """The standard errors that a fit to n rows of a design would have, with no Monte Carlo run.

    The arguments are those of `montecarlo`. It fits one large sample, of `rows` rows, and scales
    what it finds to n. It warns if trial fits show that n is too small for that to hold.

    Returns a row for each parameter, with its `value` in the large sample and its `std_error`.
    With `wanted`, a standard error or one for each of some labels, `n_needed` is the n that gives
    it. A last row, "homogeneity", has the `power` of that test at 5%; a custom system has none.
    """
    arguments = dict(locals())
    import pandas as pd

    n = whole_number("n", n, most=MOST_ROWS)
    rows = (
        _usual_rows(method, system) if rows is None else whole_number("rows", rows, most=MOST_ROWS)
    )
    trial = trial_for(design, rows, arguments)
    large = trial.fit(trial.draw(generator(seed)))
    labels, estimates = parameters_of(large)
    table = pd.DataFrame(
        {"value": estimates.values, "std_error": estimates.errors * math.sqrt(rows / n)},
        pd.Index(list(labels), name="term"),
    )
    if wanted is not None:
        targets = pd.Series(_targets(wanted, labels), dtype=float)
        table["n_needed"] = np.ceil(n * (table["std_error"] / targets) ** 2)
    if isinstance(large, Result) and not large.homogeneity_test.reason:
        table.loc[_HOMOGENEITY, "power"] = _power(large.homogeneity_test, n / rows)
    if message := _doubt(trial, large, n, seed):
        warnings.warn(message, CCRMWarning, stacklevel=2)
    return table


def _usual_rows(method: str, system: Any) -> int:
    if system is None:
        return _ROWS_FOR_LIKELIHOOD if method == "likelihood" else _ROWS_FOR_MOMENTS
    is_polynomial = getattr(system, "_is_polynomial", True)
    return _ROWS_FOR_POLYNOMIALS if is_polynomial else _ROWS_FOR_OTHER_CONDITIONS


def _targets(wanted: float | Mapping[Any, float], labels: Sequence[str]) -> dict[str, float]:
    pairs = wanted.items() if isinstance(wanted, Mapping) else ((label, wanted) for label in labels)
    targets = {str(label): error for label, error in pairs}
    for label, error in targets.items():
        choose("parameter in wanted", label, labels)
        if not (isinstance(error, Real) and 0 < error < math.inf):
            raise SpecificationError(
                "wanted must be a positive standard error, or a dict of them by label."
            )
    return targets


def _power(test: TestResult, share: float) -> float:
    """In a sample that is this `share` of the one that gave the test. NaN if that was too small.

    A one-sided z has no degrees of freedom, and a likelihood ratio is a noncentral chi-square.
    """
    from scipy.special import chdtri, chndtr

    if test.pvalue > _CLEAR_PVALUE and share > _SMALL_SHARE:
        return math.nan
    if test.df is None:
        critical = NormalDist().inv_cdf(1 - USUAL_ALPHA)
        return upper_tail(critical - max(test.stat, 0.0) * math.sqrt(share))
    noncentrality = max(test.stat - test.df, 0.0) * share
    return 1 - float(chndtr(chdtri(test.df, USUAL_ALPHA), test.df, noncentrality))


def _is_doubtful(fit: Fit) -> bool:
    """By the rule with which a fit decides whether its Wald intervals hold."""
    if any(finding.code in _DOUBTFUL for finding in fit.diagnostics):
        return True
    if isinstance(fit, SystemResult) or record_of(fit).distribution.grid.n_cells == 1:
        return False
    return not is_well_separated(record_of(fit))


def _doubt(trial: DesignTrial | FunctionTrial, large: Fit, n: int, seed: int) -> str | None:
    """Why the figures cannot be trusted; None if they can."""
    if _is_doubtful(large):
        return (
            f"Even {trial.n:,} rows identify this design only weakly, so these figures are rough. "
            "Check that the model is identified, give more rows=, or use ccrm.montecarlo."
        )
    count, small, doubtful = min(_MOST_TRIALS, trial.n // (2 * n)), trial._replace(n=n), 0
    for i in range(1, count + 1):
        try:
            doubtful += _is_doubtful(small.fit(small.draw(generator(seed, i))))
        except CCRMError:
            doubtful += 1
    if 2 * doubtful <= count:
        return None
    return (
        f"n = {n:,} is too small for these asymptotic figures: in {doubtful} of {count} trial fits "
        "the standard errors could not be trusted. Use ccrm.montecarlo, or a larger n."
    )
