"""GMM on a researcher's own moment conditions, one call a step."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccrm.data.sample import Sample
from ccrm.errors import IdentificationError, SpecificationError, quoted, suggestion
from ccrm.estimates import Estimates
from ccrm.estimators import diagnostics
from ccrm.estimators.hypotheses import j_test
from ccrm.gmm.inference import infer
from ccrm.gmm.problem import estimate
from ccrm.gmm.solver import GROUP, LOWER, UPPER
from ccrm.options import PROFILE, WALD, Options
from ccrm.records import DEGENERATE, Diagnostic, Nesting, SystemRecord, TestResult
from ccrm.sums.fingerprint import fingerprint

from .intervals import SCriterion, profiles_of, unsafe
from .limits import chains_in_boxes, feasible, in_order, simplexes_of, sums_of_gaps
from .posing import Posed, posed

if TYPE_CHECKING:
    from momentgen import MomentSystem

_GAPS = (1.0, 0.3, 3.0, 0.1, 10.0)  # between ordered parameters that start out equal
_MOST_SORTINGS = 3
_REACHES = (1.0, 0.5, 1.0, 2.0, 2.0, 5.0)  # of further starts, in the sizes of the first
_AMISS = DEGENERATE | {"parameter_at_bound"}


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
    limits, best = found.problem.limits, _searched(system, found, options.start, steps)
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


def solution_of(system: MomentSystem, sample: Sample, options: Options) -> tuple[np.ndarray, bool]:
    """Parameters that fit best, though the conditions be too few; and whether nothing is amiss."""
    found = posed(system, sample, options)._replace(may_be_short=True)
    best = _searched(system, found, None, None)
    is_sound = not any(d.code in _AMISS | {"nearly_empty_category"} for d in best.findings)
    return _from_gaps(best, sums_of_gaps(system)).values, is_sound


def _searched(system: MomentSystem, found: Posed, given: Any, steps: int | None) -> _Solved:
    """From the start. It may be a stationary point, so if that fails, from others around it."""
    labels, sums = [symbol.name for symbol in system.parameters], sums_of_gaps(system)
    limits, simplexes = found.problem.limits, simplexes_of(system)
    first = np.linalg.solve(sums, given_values(labels, found.defaults, given))

    def solved(start: np.ndarray) -> _Solved:
        starts = [
            np.r_[feasible(s, limits, simplexes), found.constants] for s in _spread(start, sums)
        ]
        return _best_in_order(found, starts, chains_in_boxes(system), labels, steps)

    solutions, refusals = [], []
    for start in _starts_around(first, limits):
        try:
            solutions.append(solved(start))
        except (IdentificationError, SpecificationError) as error:
            refusals.append(error)
            continue
        if start is first and not _has_failed(solutions[0]):
            break
    if not solutions:
        raise refusals[-1]
    return min(solutions, key=_misfit)


def _starts_around(start: np.ndarray, limits: np.ndarray) -> Iterator[np.ndarray]:
    """The start itself; then ever further ones, from a fixed seed. None lies on a bound."""
    yield start
    rng, (lower, upper) = np.random.default_rng(0), limits[[LOWER, UPPER]]
    inside = start.clip(lower, upper)
    for number, reach in enumerate(_REACHES):
        draws = rng.uniform(0.3, 1.0, len(start))
        signs = rng.choice([-1, 1], len(start)) if number else 1
        step = reach * draws * signs * np.where(inside == 0, 1.0, np.abs(inside))
        moved = inside + step
        moved = np.where((lower < moved) & (moved < upper), moved, inside - step)
        is_boxed = ((moved <= lower) | (moved >= upper)) & np.isfinite(upper - lower)
        moved[is_boxed] = lower[is_boxed] + (draws[is_boxed] - 0.15) * (upper - lower)[is_boxed]
        yield moved


def _has_failed(solved: _Solved) -> bool:
    return any(finding.code in _AMISS for finding in solved.findings)


def _misfit(solved: _Solved) -> tuple[bool, float]:
    """By J. Where that is about equal, a solution that has standard errors is the better."""
    statistic = float(np.nan_to_num(solved.j_test.stat))
    return diagnostics.NOT_CONVERGED in solved.findings, round(statistic + _has_failed(solved), 2)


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
    return _has_failed(solved), round(np.nan_to_num(solved.j_test.stat), 3)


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
        raise SpecificationError(
            "The conditions are undefined at every start that was tried. Give start= values."
        )
    free = _n_free(limits)
    if len(whitener) < (1 if found.may_be_short else free):
        raise IdentificationError(
            f"There are {free} free parameters but only {len(whitener)} distinct conditions at "
            "any start that was tried. Add conditions or restrict parameters; ccrm.identify says "
            "which."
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


def given_values(
    names: Sequence[str], defaults: Mapping[str, float], start: Any, what: str = "start"
) -> np.ndarray:
    """One for each name, from a result or a mapping; else its default, or zero."""
    try:
        given = {} if start is None else dict(getattr(start, "params", start))
        chosen = {str(key): float(value) for key, value in given.items()}
    except (TypeError, ValueError):
        raise SpecificationError(
            f"{what} must be a result, or numbers by symbol or name."
        ) from None
    if unknown := [name for name in chosen if name not in names]:
        raise SpecificationError(
            f"{what} names {unknown[0]!r}, which is no parameter. {suggestion(unknown[0], names)}"
        )
    return np.array([chosen.get(name, defaults.get(name, 0.0)) for name in names])
