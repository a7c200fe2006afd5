"""Choosing the number of categories."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ccrm.data.request import Request, from_table, term_list
from ccrm.errors import IdentificationError
from ccrm.estimators.methods import checked, estimate
from ccrm.records import DEGENERATE
from ccrm.results.result import Result
from momentgen.runtime import whole_number


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """`K` minimises the criterion in `table`. `results` maps each K tried to its fit."""

    K: int
    table: pd.DataFrame
    results: dict[int, Result]

    @property
    def best(self) -> Result:
        return self.results[self.K]

    def __repr__(self) -> str:
        lines = [self.table.to_string(float_format="{:.3f}".format, na_rep="n/a"), ""]
        lines.append(f"Chosen: K = {self.K}")
        if max(self.results) == self.K:
            lines.append("That is the largest K tried; a larger one may fit better.")
        lines += [f"! {finding}" for finding in self.best.diagnostics]
        return "\n".join(lines)


def _row(result: Result) -> dict[str, Any]:
    record = result._record
    if record.mixture is not None:
        row: dict[str, Any] = {"criterion": record.mixture.lowest_bic, "loglik": result.loglik}
        row["normals"] = len(record.mixture.weights)
    else:
        # Andrews (1999): on common conditions, J - df log n ranks as J + parameters log n does.
        parameters = (
            record.spec.n_cells - 1 + sum(result.K) + result.order - 1 + record.layout.intercept
        )
        row = {"criterion": record.misfit + parameters * math.log(result.nobs)}
        row |= {"J": result.j_test.stat, "df": result.j_test.df, "pvalue": result.j_test.pvalue}
    return row | {"degenerate": any(d.code in DEGENERATE for d in result.diagnostics)}


def select_k(
    formula: str,
    data: Any,
    random: str | Sequence[str],
    *,
    K_max: int = 3,
    S: int | None = None,
    method: str = "gmm",
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    threads: int | None = None,
) -> Selection:
    """Fit K = 1..K_max, the same K for every random slope, and rank the fits.

    GMM fits all share the conditions of K_max, and are ranked by J + parameters * log(n).
    Likelihood fits are ranked by BIC, each at its best number of normals.
    """
    terms = term_list(random)
    largest = checked(locals() | {"K": whole_number("K_max", K_max)}, len(terms))
    rows = from_table(Request(formula, terms, largest), data)
    order = None if method == "likelihood" else max(largest.spec.order, largest.spec.joint_order)
    results = {}
    for K, options in {K: replace(largest, K=K, order=order) for K in range(1, K_max + 1)}.items():
        try:
            results[K] = Result(estimate(rows, options))
        except IdentificationError as error:
            raise IdentificationError(
                f"K_max = {K_max} asks too much of these data. {error}"
            ) from None
    table = pd.DataFrame.from_dict({K: _row(r) for K, r in results.items()}, orient="index")
    return Selection(int(table["criterion"].idxmin()), table.rename_axis("K"), results)
