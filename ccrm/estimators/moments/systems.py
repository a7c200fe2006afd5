"""GMM on a researcher's own moment conditions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.data.sample import Sample
from ccrm.errors import IdentificationError, SpecificationError, quoted, suggestion
from ccrm.estimators import diagnostics
from ccrm.estimators.hypotheses import j_test
from ccrm.gmm.inference import infer
from ccrm.gmm.problem import Problem, estimate, unconstrained
from ccrm.gmm.solver import GROUP, LOWER, SHARE, UPPER
from ccrm.options import Options
from ccrm.records import DEGENERATE, Diagnostic, Estimates, Record, SystemRecord, TestResult
from ccrm.sums.own_columns import summarise_derived
from ccrm.sums.statistics import summarise_plain
from momentgen.runtime import Kernel, system_kernel

from .paper import fit_gmm

if TYPE_CHECKING:
    from momentgen import MomentSystem


_GAPS = (1.0, 0.3, 3.0, 0.1, 10.0)  # between ordered parameters that start out equal


@lru_cache(maxsize=16)
def _prepared(system: MomentSystem) -> tuple[Kernel, np.ndarray, np.ndarray, list]:
    """The kernel and limits over gaps, the matrix from gaps to parameters, and the simplexes."""
    by_gaps, sums = system._by_gaps(), np.eye(len(system.parameters))
    for chain in system.ordered:
        places = [list(system.parameters).index(symbol) for symbol in chain]
        sums[np.ix_(places, places)] = np.tri(len(places))
    return system_kernel(by_gaps), _limits(by_gaps), sums, _simplexes(system)


def estimate_system(
    system: MomentSystem, sample: Sample, options: Options, steps: int | None
) -> SystemRecord:
    (kernel, limits, sums, simplexes), model, layout = (
        _prepared(system),
        system._model,
        sample.layout,
    )
    limits, labels = limits.copy(), tuple(symbol.name for symbol in system.parameters)
    if model is None:
        statistics = summarise_plain(sample, kernel, options.n_threads)
        defaults, constants = {}, np.zeros(0)
    else:
        if (layout.p, len(layout.scale_terms)) != (model.p, len(system.data) - 1 - model.p):
            raise SpecificationError(
                f"The system has {model.p} random slope(s); random must too. Its data must be "
                "numbers."
            )
        sizes = {"types": model.types, "S": model.S, "order": model.order}
        K = 2 if model.types else model.K
        unrestricted = fit_gmm(
            sample, Options(model.p, bool(model.a), K=K, threads=options.threads, **sizes)
        )
        statistics = summarise_derived(sample, unrestricted.paper.first, kernel, options.n_threads)
        defaults, constants = (
            _unrestricted(unrestricted.record(), model),
            statistics.first.coefficients[1 : 1 + model.p],
        )
        if not layout.intercept and model.sigma[1] in system.parameters:
            limits[[LOWER, UPPER], labels.index(model.sigma[1].name)] = 0.0

    start = np.linalg.solve(sums, _given(labels, defaults, options.start))
    problem, fits = statistics.problem("moments_entry", limits), []
    closed = (start <= 0) & (sums.sum(axis=1) > 1)
    for gap in _GAPS if closed.any() else _GAPS[:1]:
        # Equal values would hide the order, so they are spread around where they were.
        moved = np.where(closed, gap, start)
        moved -= (sums.sum(axis=1) == 1) * (sums.T @ sums @ (moved - start)) / sums.sum(axis=0)
        theta = np.concatenate([_feasible(moved, limits, simplexes), constants])
        fits.append(_solve(problem, kernel, theta, labels, steps))
    (values, cov), test, findings = min(fits, key=_badness)
    known = np.isfinite(cov.diagonal())
    cov = sums @ np.nan_to_num(cov) @ sums.T
    cov[~known] = cov[:, ~known] = np.nan
    first, clusters = statistics.first, statistics.clusters
    findings += diagnostics.cluster_count(clusters)
    return SystemRecord(
        labels,
        Estimates(sums @ values, cov),
        first.n,
        first.dropped,
        clusters,
        test,
        tuple(findings),
    )


def _badness(fit: tuple[Estimates, TestResult, list[Diagnostic]]) -> tuple[bool, float]:
    failed = any(d.code in DEGENERATE or d.code == "parameter_at_bound" for d in fit[2])
    return failed, round(np.nan_to_num(fit[1].stat), 3)


def _solve(
    problem: Problem, kernel: Kernel, start: np.ndarray, labels: Sequence[str], steps: int | None
) -> tuple[Estimates, TestResult, list[Diagnostic]]:
    limits = problem.limits
    matrix, whitener = problem.weigh(start)
    if not np.isfinite(matrix).all():
        raise SpecificationError("The conditions are undefined at the start. Give start= values.")
    free = np.count_nonzero(limits[LOWER] < limits[UPPER]) - len(set(limits[GROUP]) - {-1})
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
    if redundant := kernel.n_conditions - len(solution.whitener):
        message = (
            f"{redundant} condition(s) follow from the others in these data, and were dropped."
        )
        findings.append(Diagnostic("redundant_conditions", message))
    return Estimates(theta, cov), test, [*findings, *diagnostics.misspecification(test)]


def _simplexes(system: MomentSystem) -> list[tuple[dict[int, float], float]]:
    """Each simplex as shares by parameter position, and what they add up to."""
    import sympy as sp

    position = {symbol: j for j, symbol in enumerate(system.parameters)}
    found = []
    solved: dict[sp.Symbol, sp.Expr] = {}
    # Later simplexes may make an earlier one hold identically, as independence does.
    for group in reversed(system.simplexes):
        total = sp.expand(sp.Add(*group).xreplace(solved))
        if not total.free_symbols and abs(float(total) - 1) < 1e-9:
            continue
        shares = total.as_coefficients_dict()
        rest = 1 - float(shares.pop(sp.S.One, 0))
        linear = shares and all(s in position and c > 0 for s, c in shares.items())
        if not linear or rest <= 0 or sp.Add(*group).free_symbols & solved.keys():
            raise SpecificationError(
                f"The probabilities {list(group)} cannot be kept adding up to one. Restrict them "
                "to numbers or multiples of each other, or declare new ones with simplexes=."
            )
        first = next(iter(shares))
        solved[first] = first + (1 - total) / shares[first]
        found.append(({position[s]: float(c) for s, c in shares.items()}, rest))
    return found


def _limits(system: MomentSystem) -> np.ndarray:
    limits = unconstrained(len(system.parameters))
    for group, (shares, _) in enumerate(_simplexes(system)):
        for j, share in shares.items():
            limits[[LOWER, GROUP, SHARE], j] = 0.0, group, share
    for symbol, (lower, upper) in system.bounds.items():
        j = list(system.parameters).index(symbol)
        limits[LOWER, j] = max(limits[LOWER, j], -np.inf if lower is None else lower)
        limits[UPPER, j] = np.inf if upper is None else upper
        if limits[LOWER, j] > limits[UPPER, j]:
            raise SpecificationError(f"The bounds of {symbol} are (lower, upper); swap them.")
    return limits


def _unrestricted(record: Record, model: Any) -> dict[str, float]:
    d, slopes = record.distribution, range(model.p)
    values = {
        s: v * record.residual_sd**r
        for (r, s), v in zip(model.sigma.items(), record.errors.values, strict=True)
    }
    for j in slopes:
        values |= zip(model.b[j], d.support(j), strict=True)
        values |= zip(model.marginals[j], d.table((j,)), strict=True)
    if d.grid.joint:
        values |= zip(model.pi.values(), d.table(d.grid.whole).ravel(), strict=True)
    intercepts = d.estimates.values[d.places.intercepts] - record.least_squares.values[0]
    values |= zip(model.a, intercepts, strict=True)
    return {symbol.name: float(value) for symbol, value in values.items()}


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


def _feasible(theta: np.ndarray, limits: np.ndarray, simplexes: list) -> np.ndarray:
    theta = theta.clip(limits[LOWER], limits[UPPER])
    for shares, total in simplexes:
        members = list(shares)
        theta[members] = np.maximum(theta[members], 1e-3)
        theta[members] *= total / (theta[members] @ list(shares.values()))
    if ((theta < limits[LOWER]) | (theta > limits[UPPER])).any():
        raise SpecificationError(
            "The starting probabilities break their bounds. Give start= values."
        )
    return theta
