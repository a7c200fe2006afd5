"""The identification report, with or without data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.data.arrays import named_columns
from ccrm.data.sample import require_finite
from ccrm.errors import DataError, SpecificationError
from ccrm.sums.second_pass import evaluate_monomials
from momentgen.runtime import of_degree, specify, up_to_degree

from .moment_stage import describe_collinear

if TYPE_CHECKING:
    from momentgen import IdentificationReport, MomentSystem

_CHUNK_ROWS = 10_000


def identify(
    K: int | Sequence[int] | MomentSystem = 2,
    *,
    types: int | None = None,
    intercept: bool = False,
    p: int | None = None,
    S: int | None = None,
    order: int | None = None,
    x: Any = None,
) -> IdentificationReport:
    """What a specification, or a `MomentSystem` in the place of K, identifies. Print the report.

    `types` stands in place of K, and with `intercept` each type has its own.

    With `x`, an array or a table of the random regressors, it also checks the rank condition of
    Theorems 1 and 6 in those data, and names the regressors that break it.
    """
    named = [] if x is None else named_columns("x", x)
    subject: Any = K
    if not hasattr(K, "conditions"):
        subject = spec = specify(subject, len(named) or p, S, order, types, intercept)
    elif named or intercept or (p, S, order, types) != (None,) * 4:
        raise SpecificationError("A system sets its own model. Give identify the system alone.")
    from momentgen import identification_report

    if not named:
        return identification_report(subject)
    names, values = tuple(name for name, _ in named), np.array([c for _, c in named])
    require_finite(names, values)
    if not values.size:
        raise DataError("x has no rows. Give the data, or leave x out.")
    values -= values.mean(axis=1, keepdims=True) * intercept
    values /= np.abs(values).max(axis=1, keepdims=True).clip(1e-300)
    problems = []
    for r in range(1, spec.order + 1):
        exponents = up_to_degree(r, spec.p) if intercept else [(0,) * spec.p, *of_degree(r, spec.p)]
        gram = np.zeros((len(exponents),) * 2)
        for start in range(0, values.shape[1], _CHUNK_ROWS):
            terms = evaluate_monomials(values[:, start : start + _CHUNK_ROWS], np.array(exponents))
            gram += terms @ terms.T
        if problem := describe_collinear(gram, exponents, names):
            problems.append(problem)
    return replace(identification_report(spec), data_problems=tuple(problems))
