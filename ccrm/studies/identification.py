"""The identification report, with or without data."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.api import job_for
from ccrm.data.arrays import named_columns
from ccrm.data.sample import Layout, Rows, require_finite
from ccrm.errors import DataError, IdentificationError, SpecificationError, quoted
from ccrm.estimators.conditional.identification import Identified, identified_in
from ccrm.estimators.moments.moment_stage import describe_collinear
from ccrm.estimators.systems.estimate import given_values, solution_of
from ccrm.sums.first_step import first_step, measure
from ccrm.sums.second_pass import evaluate_monomials
from ccrm.sums.subsample import drawn
from momentgen.runtime import MAX_INDEX_ORDER, Specification, of_degree, specify, up_to_degree

from .designs import Design, sample_from

if TYPE_CHECKING:
    from momentgen import IdentificationReport, MomentSystem

_CHUNK_ROWS = 10_000
_ROWS = 200_000  # that are drawn from a design, and about the most that are read of data


def identify(
    K: int | Sequence[int] | MomentSystem = 2,
    *,
    types: int | None = None,
    intercept: bool = False,
    p: int | None = None,
    S: int | None = None,
    order: int | None = None,
    x: Any = None,
    data: Any = None,
    at: Mapping[Any, float] | None = None,
    formula: str | None = None,
    random: str | Sequence[str] | None = None,
) -> IdentificationReport:
    """What a specification, or a `MomentSystem` in the place of K, identifies. Print the report.

    Args:
        types: In place of K. With `intercept`, each type has its own.
        x: For a specification, the random regressors. The report is then for their values.
        data: For a system: a table, a `Design`, or a function(rng, n) that draws a table. The rank
            is taken where the conditions hold, and counts only what stands out from sampling
            error. Without data, only what holds for all data is claimed.
        at: The values of the system's parameters at which to take it. By default they are fitted.
        formula: With `random`, as in `fit_system`.
    """
    named = [] if x is None else named_columns("x", x)
    subject: Any = K
    if hasattr(K, "conditions"):
        if named or intercept or (p, S, order, types) != (None,) * 4:
            raise SpecificationError("A system sets its own model. Give identify the system alone.")
        return _of_system(subject, data, at, formula, random)
    if any(given is not None for given in (data, at, formula, random)):
        raise SpecificationError(
            "data and at are for a system. For a specification, give its regressors as x."
        )
    spec = specify(subject, len(named) or p, S, order, types, intercept)
    from momentgen import identification_report

    if not named:
        return identification_report(spec)
    names, values = tuple(name for name, _ in named), np.array([c for _, c in named])
    require_finite(names, values)
    if not values.size:
        raise DataError("x has no rows. Give the data, or leave x out.")
    if not (problems := tuple(_broken_ranks(spec, names, values))):
        return identification_report(spec)
    return _in_data(identification_report(spec), _identified_by(spec, names, values), problems)


def _broken_ranks(spec: Specification, names: tuple[str, ...], x: np.ndarray) -> Iterator[str]:
    """Where the regressors break the rank condition of Theorems 1 and 6."""
    if spec.intercept:
        x = x - x.mean(axis=1, keepdims=True)
    x = x / np.abs(x).max(axis=1, keepdims=True).clip(1e-300)
    for r in range(1, spec.order + 1):
        exponents = up_to_degree(r, spec.p)
        if not spec.intercept:
            exponents = [(0,) * spec.p, *of_degree(r, spec.p)]
        gram = np.zeros((len(exponents),) * 2)
        for start in range(0, x.shape[1], _CHUNK_ROWS):
            terms = evaluate_monomials(x[:, start : start + _CHUNK_ROWS], np.array(exponents))
            gram += terms @ terms.T
        if problem := describe_collinear(gram, exponents, names):
            yield problem


def _identified_by(spec: Specification, names: tuple[str, ...], x: np.ndarray) -> Identified:
    """As a fit would find. The ranks do not depend on the outcome, so any will do."""
    nothing = Identified(False, False, False)
    if spec.p < 2 or spec.S is not None or not 3 <= spec.order <= MAX_INDEX_ORDER:
        return nothing
    x = np.tile(x, -(-_CHUNK_ROWS // x.shape[1]))
    outcome = np.random.default_rng(0).standard_normal(x.shape[1:])
    try:
        return identified_in(Rows(Layout(("y", *names), spec.p, True), [outcome, *x]), spec, 1)
    except (DataError, IdentificationError):  # they are collinear or constant
        return nothing


def _in_data(
    report: IdentificationReport, known: Identified, problems: tuple[str, ...]
) -> IdentificationReport:
    """The report for regressors in general position, less what these ones leave open."""
    holds = {
        "the support and the marginal probabilities": known.marginals,
        "every pairwise table": known.pairs,
    }
    kept: list[str] = []
    lost: list[str] = []
    for item in report.identified:
        is_moments = item.startswith("the moments")
        (kept if holds.get(item, known.table and not is_moments) else lost).append(item)
    if known.marginals:  # the fit goes ahead, so no remedy is needed
        problems = tuple(problem.partition(" Give a random slope")[0] for problem in problems)
        lost = ["some cross moments of beta" if "moments" in item else item for item in lost]
    lost = [f"{item}; the regressors take too few values" for item in lost]
    return replace(
        report,
        identified=tuple(kept),
        not_identified=(*lost, *report.not_identified),
        data_problems=problems,
    )


def _of_system(
    system: MomentSystem, data: Any, at: Any, formula: Any, random: Any
) -> IdentificationReport:
    from momentgen import system_report

    names = [symbol.name for symbol in system.parameters]
    values = given_values(names, dict.fromkeys(names, math.nan), at, "at")
    point = {
        s: v for s, v in zip(system.parameters, values.tolist(), strict=True) if not math.isnan(v)
    }
    if data is None:
        return system_report(system, point)
    if at is not None and (missing := [s.name for s in system.parameters if s not in point]):
        raise SpecificationError(f"at lacks {quoted(missing, 6)}. Give every parameter, or none.")
    if isinstance(data, Design):
        data = sample_from(data, np.random.default_rng(0), _ROWS)
    elif callable(data):
        data = data(np.random.default_rng(0), _ROWS)
    job = job_for({"system": system, "formula": formula, "random": random})
    sample = job.sample(data)
    spread = sample.total(measure, job.request.options.n_threads)
    share = min(_ROWS / spread.rows, 1.0)
    rows = (
        sample
        if isinstance(sample, Rows) and share == 1
        else drawn(sample, spread.rows, share).rows
    )
    doubt = None
    if at is None:
        values, is_sound = solution_of(system, rows, job.request.options)
        point = dict(zip(system.parameters, values.tolist(), strict=True))
        if not is_sound:
            doubt = "The fit did not end at an ordinary solution. Give the values as at=."
    columns = list(rows.columns)
    if system._model is not None:  # its conditions are on the least-squares residual
        coefficients = first_step(rows, rows.total(measure, 1)).coefficients
        residuals = rows.combine(np.r_[1.0, -coefficients[1:]]) - coefficients[0]
        columns = [residuals, *columns[1 : 1 + rows.layout.p], *rows.further]
        point |= zip(system._constants, coefficients[1:].tolist(), strict=False)
    return system_report(system, point, np.array(columns), doubt)
