"""Asymptotic standard errors and power under a design, from a few large samples."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccrm.errors import CCRMError, CCRMWarning, SpecificationError, choose
from ccrm.estimators.hypotheses import upper_tail
from ccrm.estimators.intervals.choice import is_well_separated
from ccrm.options import DEFAULT_METHOD, Options
from ccrm.profiles import USUAL_ALPHA
from ccrm.records import DEGENERATE, TestResult, record_of
from ccrm.results.parameters import parameters_of
from ccrm.results.result import Result
from ccrm.results.system import SystemResult
from ccrm.sums.threads import in_parallel
from momentgen.runtime import whole_number

from .designs import MOST_ROWS, Design, generator, rows_to_draw
from .trials import DesignTrial, FunctionTrial, trial_for

if TYPE_CHECKING:
    import pandas as pd


class _Plan(NamedTuple):
    """Large samples that take about a second in all."""

    rows: int
    samples: int


_FOR_MOMENTS = _Plan(3_000_000, 4)  # high powers make their standard errors converge slowly
_FOR_LIKELIHOOD = _Plan(1_000_000, 1)
_FOR_POLYNOMIALS = _Plan(1_000_000, 4)
_FOR_OTHER_CONDITIONS = _Plan(50_000, 2)  # whose every step is a pass
_MOST_AT_ONCE = 2  # which bounds the memory
_MOST_NOISE = 0.05  # in a standard error, as a share of it
_MOST_TRIALS = 5
_DOUBTFUL = DEGENERATE | {"small_sample", "weak_identification", "parameter_at_bound"}
_CLEAR_PVALUE = 1e-4  # above this, the large sample's statistic may be noise
_SMALL_SHARE = 0.01  # of the large sample: in so few rows that noise moves the power by under 0.04
_HOMOGENEITY = "homogeneity"

Fit = Result | SystemResult
Trial = DesignTrial | FunctionTrial


def precision(
    design: Design | Callable[[np.random.Generator, int], Any],
    n: int,
    *,
    wanted: float | Mapping[Any, float] | None = None,
    K: int | Sequence[int] | None = None,
    types: int | None = None,
    S: int | None = None,
    order: int | None = None,
    method: str = DEFAULT_METHOD,
    scale_by_type: bool = False,
    normals: int | None = None,
    start: Any = None,
    starts: int | None = None,
    constraints: str | Sequence[str] | None = None,
    independent: bool = False,
    unit: str | None = None,
    period: Any = None,
    dependence: str = "auto",
    within_type: str | Sequence[str] | None = None,
    cluster: Any = None,
    absorb: Any = None,
    censored: Any = None,
    family: Any = None,
    offset: Any = None,
    trials: Any = None,
    instruments: Any = None,
    system: Any = None,
    formula: str | None = None,
    random: str | Sequence[str] | None = None,
    rows: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> pd.DataFrame:
    """The standard errors that a fit to n rows of a design would have, with no Monte Carlo run.

    The arguments are those of `montecarlo`. It fits up to four large samples, of `rows` rows
    each, and scales what it finds to n.
    It warns if trial fits show that n is too small for that to hold.

    Returns a row for each parameter, with its `value` in the large samples and its `std_error`.
    With `wanted`, a standard error or one for each of some labels, `n_needed` is the n that gives
    it. A last row, "homogeneity", has the `power` of that test at 5%; a custom system has none.
    """
    arguments = dict(locals(), threads=1)
    import pandas as pd

    n = whole_number("n", n, most=MOST_ROWS)
    plan = _plan_for(method if family is None else "likelihood", system)
    rows = plan.rows if rows is None else rows_to_draw("rows", rows)
    at_once = min(Options(threads=threads).n_threads, plan.samples, _MOST_AT_ONCE)
    trial = trial_for(design, rows, arguments if at_once > 1 else arguments | {"threads": threads})
    large = in_parallel(partial(_fit, trial, seed), range(plan.samples), at_once)
    labels = parameters_of(large[0]).labels
    values = np.array([parameters_of(fit).estimates.values for fit in large])
    errors = np.array([parameters_of(fit).estimates.errors for fit in large])
    table = pd.DataFrame(
        {"value": values.mean(axis=0), "std_error": np.sqrt((errors**2).mean(axis=0) * rows / n)},
        pd.Index(list(labels), name="term"),
    )
    if wanted is not None:
        targets = pd.Series(_targets(wanted, labels), dtype=float)
        table["n_needed"] = np.ceil(n * (table["std_error"] / targets) ** 2)
    tests = [fit.homogeneity_test for fit in large if isinstance(fit, Result)]
    if tests and not any(test.reason for test in tests):
        table.loc[_HOMOGENEITY, "power"] = np.mean([_power(test, n / rows) for test in tests])
    if message := _doubt_of_design(trial, large, errors) or _doubt_of_size(trial, n, seed):
        warnings.warn(message, CCRMWarning, stacklevel=2)
    return table


def _plan_for(method: str, system: Any) -> _Plan:
    if system is None:
        return _FOR_LIKELIHOOD if method == "likelihood" else _FOR_MOMENTS
    return _FOR_POLYNOMIALS if getattr(system, "_is_polynomial", True) else _FOR_OTHER_CONDITIONS


def _fit(trial: Trial, seed: int, i: int) -> Fit:
    return trial.fit(trial.draw(generator(seed, i)))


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


def _doubt_of_design(trial: Trial, large: Sequence[Fit], errors: np.ndarray) -> str | None:
    """Why the large samples' figures cannot be trusted; None if they can."""
    if 2 * sum(map(_is_doubtful, large)) > len(large):
        return (
            f"Even {trial.n:,} rows identify this design only weakly, so these figures are rough. "
            "Check that the model is identified, give more rows=, or use ccrm.montecarlo."
        )
    if len(large) > 1:
        noise = errors.std(axis=0, ddof=1) / math.sqrt(len(large))
        if (noise > _MOST_NOISE * errors.mean(axis=0)).any():
            return (
                f"The standard errors differ widely between samples of {trial.n:,} rows, as under "
                "heavy tails, so these figures are rough. Give more rows=, or use ccrm.montecarlo."
            )
    return None


def _doubt_of_size(trial: Trial, n: int, seed: int) -> str | None:
    """Why n is too small, if trial fits show that. Near the large samples' size they need not."""
    count, small, doubtful = min(_MOST_TRIALS, trial.n // (2 * n)), trial._replace(n=n), 0
    for i in range(count):
        try:
            doubtful += _is_doubtful(_fit(small, seed, i))
        except CCRMError:
            doubtful += 1
    if 2 * doubtful <= count:
        return None
    return (
        f"n = {n:,} is too small for these asymptotic figures: in {doubtful} of {count} trial fits "
        "the standard errors could not be trusted. Use ccrm.montecarlo, or a larger n."
    )
