"""The public entry points for a fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from ccrm.data.arrays import from_arrays
from ccrm.data.sample import Rows, Sample
from ccrm.errors import choose
from ccrm.estimators.diagnostics import warn
from ccrm.estimators.paper import fit_gmm
from ccrm.results.result import Result
from ccrm.sums.threads import thread_count
from momentgen.runtime import Specification, specify

METHODS = ("gmm", "likelihood")


def checked(K: Any, p: int, S: int | None, order: int | None, method: str) -> Specification:
    choose("method", method, METHODS)
    usual = all(value is None or type(value) is int for value in (K, S, order))
    return (_remembered if usual else _specify)(K, p, S, order)


def _specify(K: Any, p: int, S: int | None, order: int | None) -> Specification:
    spec = specify(K, p, S, order)
    spec.require_enough_conditions()
    return spec


_remembered = lru_cache(maxsize=256)(_specify)


def fit_sample(sample: Sample, spec: Specification, method: str, threads: int) -> Result:
    result = fit_gmm(sample, spec, threads)
    if method == "gmm":
        return result
    from ccrm.estimators.likelihood.refine import refine

    assert isinstance(sample, Rows)
    return refine(sample, result, threads)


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
    from ccrm.data.request import Request

    request = Request(formula, random, weights, weight_type, cluster)
    spec = checked(K, len(request.random_names), S, order, method)
    count = thread_count(threads)
    result = fit_sample(sample_of(request, data, method), spec, method, count)
    warn(result.diagnostics)
    return result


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
    spec = checked(K, rows.layout.p, S, order, method)
    result = fit_sample(rows, spec, method, thread_count(threads))
    warn(result.diagnostics)
    return result
