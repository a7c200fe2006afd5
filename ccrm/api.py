"""The public entry points for a fit: check the request, load, estimate, wrap.

Modules that need pandas are imported on use, so that `fit_arrays` does without it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ccrm.data.arrays import from_arrays
from ccrm.errors import SpecificationError
from ccrm.estimators.diagnostics import warn
from ccrm.estimators.methods import METHODS, checked, estimate
from ccrm.estimators.systems import estimate_system
from ccrm.results.result import Result
from ccrm.results.system import SystemResult
from momentgen.runtime import whole_number

if TYPE_CHECKING:
    from momentgen import MomentSystem


def fit(
    formula: str,
    data: Any,
    random: str | Sequence[str],
    *,
    K: int | Sequence[int] = 2,
    S: int | None = None,
    order: int | None = None,
    method: str = "gmm",
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    threads: int | None = None,
) -> Result:
    """Estimate y = x'beta + z'gamma + u, where each slope in beta takes K values across rows.

    formula: the one that you would give to least squares, such as "y ~ x + I(z**2) + C(g)".
    data: a pandas, polars, Arrow or Dask table, a path, or `ccrm.scan(path)`. Rows with missing
        values are dropped and counted.
    random: the term or terms with random slopes.
    K: the number of categories, or one number for each random slope.
    S: use the conditions E[x^s (E(y^r | x) - y^r)] = 0 with s <= S - r. The default is
        S = order + 1 for one slope, and s <= r for several.
    order: the highest r; by default 2 max(K) - 1.
    method: "gmm", the paper's estimator, or "likelihood", which refines it.
    weights, cluster: a column name, or one value for each row.
    weight_type: "survey" for sampling weights, or "frequency" for counts of identical rows.
    threads: by default, all cores. The result does not depend on it.
    """
    from ccrm.data.partitions import sample_of
    from ccrm.data.request import Request, term_list

    terms = term_list(random)
    options = checked(locals(), len(terms))
    sample = sample_of(Request(formula, terms, options), data, METHODS[method].streams)
    record = estimate(sample, options)
    warn(record.diagnostics)
    return Result(record)


def fit_arrays(
    y: Any,
    x: Any,
    z: Any = None,
    *,
    K: int | Sequence[int] = 2,
    S: int | None = None,
    order: int | None = None,
    method: str = "gmm",
    intercept: bool = True,
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    threads: int | None = None,
) -> Result:
    """`fit` for arrays: y is (n,), x is (n,) or (n, p), and the controls z are (n,) or (n, k).

    float64 input is read in place, in any memory order. Missing values are an error.
    """
    rows = from_arrays(y, x, z, intercept, weights, weight_type, cluster)
    record = estimate(rows, checked(locals(), rows.layout.p))
    warn(record.diagnostics)
    return Result(record)


def fit_system(
    system: MomentSystem,
    data: Any,
    *,
    start: Mapping[Any, float] | None = None,
    formula: str | None = None,
    random: str | Sequence[str] | None = None,
    steps: int | None = None,
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    threads: int | None = None,
) -> SystemResult:
    """Estimate a `momentgen.MomentSystem` by GMM.

    A system of your own reads each data symbol from the column of the same name. One that comes
    from `momentgen.derive(...).system()` needs `formula` and `random`, as in `fit`.

    start: values by symbol or name. The default is zero, or the unrestricted fit.
    steps: the number of minimisations; the first is weighted at `start`. By default the weights
        are iterated until they settle, so that the result does not depend on `start`.
    """
    from ccrm.data.request import Request, from_columns, from_table, term_list
    from momentgen import MomentSystem

    if not isinstance(system, MomentSystem):
        raise SpecificationError("system must be a momentgen.MomentSystem. For a formula, use fit.")
    options = checked(locals(), 1)
    steps = None if steps is None else whole_number("steps", steps)
    if (system._model is None) != (formula is None) or (formula is None) != (random is None):
        raise SpecificationError(
            "Give formula= and random= if, and only if, the system comes from momentgen.derive."
        )
    if formula is None:
        rows = from_columns([symbol.name for symbol in system.data], data, options)
    else:
        rows = from_table(Request(formula, term_list(random), options), data)
    record = estimate_system(system, rows, options, start or {}, steps)
    warn(record.diagnostics)
    return SystemResult(*record)
