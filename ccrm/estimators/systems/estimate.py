"""GMM on a researcher's own moment conditions, one call a step."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccrm.data.sample import Sample
from ccrm.errors import IdentificationError, SpecificationError, quoted, suggestion
from ccrm.estimators import diagnostics
from ccrm.estimators.hypotheses import j_test
from ccrm.gmm.inference import infer
from ccrm.gmm.problem import estimate
from ccrm.gmm.solver import GROUP, LOWER, UPPER
from ccrm.options import PROFILE, WALD, Options
from ccrm.records import DEGENERATE, Diagnostic, Estimates, Nesting, SystemRecord, TestResult
from ccrm.sums.fingerprint import fingerprint

from .intervals import SCriterion, profiles_of, unsafe
from .limits import chains_in_boxes, feasible, in_order, simplexes_of, sums_of_gaps
from .posing import Posed, posed

if TYPE_CHECKING:
    from momentgen import MomentSystem

_GAPS = (1.0, 0.3, 3.0, 0.1, 10.0)  # between ordered parameters that start out equal
_MOST_SORTINGS = 3


class _Solved(NamedTuple):
    theta: np.ndarray  # over gaps, with the constants
    cov: np.ndarray
    j_test: TestResult
    findings: list[Diagnostic]


def estimate_system(
    system: MomentSystem, sample: Sample, options: Options, steps: int | None
) -> SystemRecord:
    labels, sums = tuple(symbol.name for symbol in system.parameters), sums_of_gaps(system)
    found = posed(system, sample, options)
    limits, simplexes = found.problem.limits, simplexes_of(system)
    start = np.linalg.solve(sums, _given(labels, found.defaults, options.start))
    starts = [
        np.r_[feasible(own, limits, simplexes), found.constants] for own in _spread(start, sums)
    ]
    best = _best_in_order(found, starts, chains_in_boxes(system), labels, steps)
    estimates = _from_gaps(best, sums)

    criterion = SCriterion(
        found.for_tests or found.problem, best.theta, sums, _n_free(limits), found.widening**2
    )
    doubtful = unsafe(criterion, estimates, _moved_by_a_shift(system))
    profiles = {}
    is_lost = not np.isfinite(criterion.least) or any(
        finding in (diagnostics.NOT_CONVERGED, diagnostics.SINGULAR) for finding in best.findings
    )
    if options.intervals == PROFILE or (doubtful and options.intervals != WALD):
        profiles = dict(profiles_of(criterion, estimates, labels, is_lost))
    findings = [
        *best.findings,
        *diagnostics.unsafe_wald([] if is_lost else [labels[j] for j in doubtful], bool(profiles)),
        *diagnostics.narrow_intervals(found.widening),
        *diagnostics.cluster_count(found.clusters()),
    ]
    return SystemRecord(
        labels,
        estimates,
        found.nobs,
        found.dropped,
        found.clusters(),
        best.j_test,
        tuple(findings),
        options.method,
        profiles,
        _nesting(system, sample, found, criterion),
    )


def _best_in_order(
    found: Posed, starts: list[np.ndarray], chains: list[list[int]], labels: Sequence[str],
    steps: int | None,
) -> _Solved:  # fmt: skip
    """The best solution. Any of the `chains` that ends out of order is sorted for a new start."""
    limits = found.problem.limits
    for _ in range(_MOST_SORTINGS):
        solved = [_solve(found, in_order(theta, limits, chains), labels, steps) for theta in starts]
        ascending = [
            own for own in solved if all((np.diff(own.theta[chain]) >= 0).all() for chain in chains)
        ]
        if ascending:
            return min(ascending, key=_badness)
        starts = [own.theta for own in solved]
    raise IdentificationError(
        f"Within their bounds, the data put {quoted(labels[j] for own in chains for j in own)} out "
        "of order. Restrict them to be equal, or change the order."
    )


def _moved_by_a_shift(system: MomentSystem) -> list[int]:
    """The raw moments of u, but the second. S allows for a shift in u, and their errors do not."""
    moments = {} if system._model is None else system._model.sigma
    moved = {symbol for r, symbol in moments.items() if r != 2}
    return [j for j, symbol in enumerate(system.parameters) if symbol in moved]


def _spread(start: np.ndarray, sums: np.ndarray) -> Iterator[np.ndarray]:
    """The start; or since equal values would hide an order, several around where they were."""
    closed = (start <= 0) & (sums.sum(axis=1) > 1)
    for gap in _GAPS if closed.any() else _GAPS[:1]:
        moved = np.where(closed, gap, start)
        is_first = sums.sum(axis=1) == 1
        yield moved - np.where(is_first, sums.T @ sums @ (moved - start) / sums.sum(axis=0), 0.0)


def _from_gaps(solved: _Solved, sums: np.ndarray) -> Estimates:
    known = np.isfinite(solved.cov.diagonal())
    cov = sums @ np.nan_to_num(solved.cov) @ sums.T
    cov[~known] = cov[:, ~known] = np.nan
    return Estimates(sums @ solved.theta[: len(sums)], cov)


def _badness(solved: _Solved) -> tuple[bool, float]:
    failed = any(d.code in DEGENERATE or d.code == "parameter_at_bound" for d in solved.findings)
    return failed, round(np.nan_to_num(solved.j_test.stat), 3)


def _n_free(limits: np.ndarray) -> int:
    return int(np.count_nonzero(limits[LOWER] < limits[UPPER])) - len(set(limits[GROUP]) - {-1})


def _nesting(system: MomentSystem, sample: Sample, found: Posed, criterion: SCriterion) -> Nesting:
    history = system._as_written
    sizes = found.sizes
    if system._model is None:  # a restriction may add columns, which the other fit lacks
        used = set().union(*(g.free_symbols for g in history.unrestricted.values()))
        sizes = np.where([symbol in used for symbol in system.data], sizes, np.inf)
    return Nesting(
        _digest(tuple(history.unrestricted.values())),
        tuple(f"{s} = {_shown(v)}" for values in history.restrictions for s, v in values.items()),
        criterion.least,
        criterion.df,
        found.means,
        fingerprint(sample, found.means, sizes),
    )


def _shown(value: Any) -> str:
    from sympy import sstr

    return sstr(value, full_prec=False)


@lru_cache(maxsize=32)
def _digest(conditions: tuple) -> str:
    from sympy import sstr

    return hashlib.sha256(sstr(conditions, order="none").encode(errors="replace")).hexdigest()[:16]


def _solve(found: Posed, start: np.ndarray, labels: Sequence[str], steps: int | None) -> _Solved:
    problem = found.problem
    limits = problem.limits
    matrix, whitener = problem.weigh(start)
    if not np.isfinite(matrix).all():
        raise SpecificationError("The conditions are undefined at the start. Give start= values.")
    free = _n_free(limits)
    if len(whitener) < free:
        raise IdentificationError(
            f"There are {free} free parameters but only {len(whitener)} distinct conditions at the "
            "start. Add conditions, restrict parameters, or give other start= values."
        )
    solution = estimate(problem, start, whitener, steps)
    inference, theta = infer(problem, solution), solution.theta[: len(labels)]
    test, cov = j_test(inference.j_stat, inference.j_df), inference.cov

    findings = [] if solution.converged else [diagnostics.NOT_CONVERGED]
    if inference.unidentified:
        findings.append(diagnostics.SINGULAR)
        cov[:] = np.nan
    at_bound = (limits[LOWER] < limits[UPPER]) & (
        (theta <= limits[LOWER]) | (theta >= limits[UPPER])
    )
    if at_bound.any():
        cov[at_bound] = cov[:, at_bound] = np.nan
        names = quoted(np.array(labels)[at_bound].tolist())
        message = f"{names} ended on a bound, where there is no standard error."
        findings.append(Diagnostic("parameter_at_bound", message))
    if thin := [
        labels[j]
        for j in np.flatnonzero(limits[GROUP] >= 0).tolist()
        if 0 < theta[j] < diagnostics.NEARLY_EMPTY
    ]:
        message = (
            f"The probability {quoted(thin)} is tiny. A few outliers can produce such a category."
        )
        findings.append(Diagnostic("nearly_empty_category", message))
    if redundant := found.n_conditions - len(solution.whitener):
        message = (
            f"{redundant} condition(s) follow from the others in these data, and were dropped."
        )
        findings.append(Diagnostic("redundant_conditions", message))
    return _Solved(solution.theta, cov, test, [*findings, *diagnostics.misspecification(test)])


def _given(names: Sequence[str], defaults: Mapping[str, float], start: Any) -> np.ndarray:
    try:
        given = {} if start is None else dict(getattr(start, "params", start))
        chosen = {str(key): float(value) for key, value in given.items()}
    except (TypeError, ValueError):
        raise SpecificationError("start must be a result, or numbers by symbol or name.") from None
    if unknown := [name for name in chosen if name not in names]:
        raise SpecificationError(
            f"start names {unknown[0]!r}, which is no parameter. {suggestion(unknown[0], names)}"
        )
    return np.array([chosen.get(name, defaults.get(name, 0.0)) for name in names])
