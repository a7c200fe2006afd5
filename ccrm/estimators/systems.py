"""GMM on a researcher's own moment conditions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.data.sample import Rows
from ccrm.errors import IdentificationError, SpecificationError, quoted, suggestion
from ccrm.gmm.inference import infer
from ccrm.gmm.problem import Problem, estimate, unconstrained
from ccrm.gmm.solver import GROUP, LOWER, SHARE, UPPER
from ccrm.options import Options
from ccrm.records import Diagnostic, Estimates, Record, SystemRecord, TestResult
from ccrm.sums.statistics import summarise, summarise_plain
from momentgen.runtime import Kernel, system_kernel

from . import diagnostics
from .hypotheses import j_test
from .paper import fit_gmm

if TYPE_CHECKING:
    from momentgen import MomentSystem


def estimate_system(
    system: MomentSystem, rows: Rows, options: Options, start: Mapping, steps: int | None
) -> SystemRecord:
    limits, kernel, model = _limits(system), system_kernel(system), system._model
    if model is None:
        statistics = summarise_plain(rows, kernel, options.n_threads)
        defaults, constants = {}, np.zeros(0)
    else:
        if rows.layout.p != model.p:
            raise SpecificationError(f"The system has {model.p} random slope(s); random must too.")
        statistics = summarise(rows, kernel, options.n_threads, user_units=True)
        constants = statistics.first.coefficients[1 : 1 + model.p]
        unrestricted = replace(options, p=model.p, K=model.K, S=model.S, order=model.order)
        defaults = _unrestricted(fit_gmm(rows, unrestricted), model)
        if not rows.layout.intercept and model.sigma[1] in system.parameters:
            limits[[LOWER, UPPER], list(system.parameters).index(model.sigma[1])] = 0.0

    labels = tuple(symbol.name for symbol in system.parameters)
    theta = np.concatenate([_start(system, defaults, start, limits), constants])
    problem = statistics.problem("moments_entry", limits)
    estimates, test, findings = _solve(problem, kernel, theta, labels, steps)
    n, clusters = statistics.first.n, statistics.clusters
    findings += diagnostics.cluster_count(clusters)
    return SystemRecord(labels, estimates, n, rows.dropped, clusters, test, tuple(findings))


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
    if d.joint:
        values |= zip(model.pi.values(), d.table(tuple(slopes)).ravel(), strict=True)
    return {symbol.name: float(value) for symbol, value in values.items()}


def _start(
    system: MomentSystem,
    defaults: Mapping[str, float],
    given: Mapping[Any, float],
    limits: np.ndarray,
) -> np.ndarray:
    names = [symbol.name for symbol in system.parameters]
    chosen = {str(key): float(value) for key, value in given.items()}
    if unknown := [name for name in chosen if name not in names]:
        raise SpecificationError(
            f"start names {unknown[0]!r}, which is no parameter. {suggestion(unknown[0], names)}"
        )
    theta = np.array([chosen.get(name, defaults.get(name, 0.0)) for name in names])
    theta = theta.clip(limits[LOWER], limits[UPPER])
    for shares, total in _simplexes(system):
        members = list(shares)
        theta[members] = np.maximum(theta[members], 1e-3)
        theta[members] *= total / (theta[members] @ list(shares.values()))
    if ((theta < limits[LOWER]) | (theta > limits[UPPER])).any():
        raise SpecificationError(
            "The starting probabilities break their bounds. Give start= values."
        )
    return theta
