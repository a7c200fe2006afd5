"""From a system and a sample to a GMM problem: on power sums, row by row, or optimal."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample, require_finite
from ccrm.errors import SpecificationError
from ccrm.estimators.moments.checks import widening
from ccrm.estimators.moments.paper import Fit, fit_gmm
from ccrm.gmm.problem import AnyProblem
from ccrm.gmm.smooth import Moments, SmoothProblem
from ccrm.gmm.solver import LOWER, UPPER
from ccrm.options import Options
from ccrm.records import Record
from ccrm.sums.first_step import measure, require_rows, standardise
from ccrm.sums.own_columns import summarise_derived
from ccrm.sums.row_conditions import RowConditions, moments_at
from ccrm.sums.statistics import summarise_plain
from momentgen.runtime import Kernel, RowKernel, system_kernel

from .limits import limits_of
from .optimal import optimal_problem

if TYPE_CHECKING:
    from momentgen import MomentSystem


class Posed(NamedTuple):
    problem: AnyProblem
    constants: np.ndarray  # they follow the parameters in theta
    defaults: dict[str, float]  # starting values, by name
    n_conditions: int
    nobs: int
    dropped: int
    clusters: Callable[[], int | None]  # row by row, they are known only after a pass
    means: np.ndarray  # of the data's columns
    sizes: np.ndarray  # their usual distances from those
    widening: float = 1.0  # as in `checks.widening`, of the paper's conditions in this sample
    # After least squares the mean residual is zero, so the corrected conditions have next to no
    # variance in one direction, and S would be erratic. If set, this problem has some there.
    for_tests: AnyProblem | None = None
    may_be_short: bool = False  # whether it is solved even with fewer conditions than parameters


@lru_cache(maxsize=32)
def _kernel_of(template: MomentSystem) -> Kernel | RowKernel:
    return system_kernel(template)


def posed(system: MomentSystem, sample: Sample, options: Options) -> Posed:
    if system._model is None:
        return _own(system, sample, options)
    model, layout = system._model, sample.layout
    if (layout.p, len(layout.terms("further"))) != (model.p, len(system.data) - 1 - model.p):
        raise SpecificationError(
            f"The system has {model.p} random slope(s); random must too. Its data must be numbers."
        )
    sizes = {"types": model.types, "S": model.S, "order": model.order}
    K = 2 if model.types else model.K
    free = fit_gmm(sample, Options(model.p, bool(model.a), K=K, threads=options.threads, **sizes))
    limits = limits_of(system)
    if not layout.intercept and model.sigma[1] in system.parameters:
        limits[[LOWER, UPPER], list(system.parameters).index(model.sigma[1])] = 0.0
    return _derived(system, sample, options, free, limits)


def _own(system: MomentSystem, sample: Sample, options: Options) -> Posed:
    """A system that has no first step."""
    template, numbers = system._template()
    kernel, limits, constants = _kernel_of(template), limits_of(system), np.array(numbers)
    if isinstance(kernel, Kernel):
        statistics = summarise_plain(sample, kernel, options.n_threads)
        first, problem = statistics.first, statistics.problem("moments_entry", limits)
        counts = kernel.n_conditions, first.n, first.dropped, lambda: statistics.clusters
        return Posed(problem, constants, {}, *counts, first.shift, first.scale)
    spread = sample.total(measure, options.n_threads)
    require_rows(spread, sample.layout, kernel.n_conditions + 1)
    n = spread.observations(sample.layout)
    sd, is_constant = standardise(spread)
    rows = _RowByRow(
        sample, RowConditions(kernel, n / spread.weight, None, options.n_threads), n, limits
    )
    return Posed(
        rows,
        constants,
        {},
        kernel.n_conditions,
        n,
        spread.dropped,
        rows.count_clusters,
        spread.mean,
        np.where(is_constant, np.inf, sd),
    )


def _derived(
    system: MomentSystem, sample: Sample, options: Options, free: Fit, limits: np.ndarray
) -> Posed:
    """A system that was made from the paper's, whose `free` fit gives its start."""
    first, model, threads = free.paper.first, system._model, options.n_threads
    counts = first.n, first.dropped, lambda: free.paper.clusters, first.shift, first.scale
    if options.method == "optimal":
        optimal, fit, n_conditions = optimal_problem(system, sample, free, limits, threads)
        return Posed(optimal, np.zeros(0), _values_in(fit.record(), model), n_conditions, *counts)

    template, numbers = system._template()
    kernel = _kernel_of(template)
    problem: AnyProblem
    for_tests = None
    if isinstance(kernel, Kernel):
        statistics = summarise_derived(sample, first, kernel, threads)
        problem = statistics.problem("moments_entry", limits)
        if sample.layout.intercept:
            for_tests = statistics.with_a_shift().problem("moments_entry", limits)
    else:
        sample.total(_require_finite_columns)
        conditions = RowConditions(kernel, first.weight_factor, first, threads)
        problem = _RowByRow(sample, conditions, first.n, limits)
    record = free.record()
    factor = 1.0
    if free.spec.most > 1 and not all(record.distribution.collapsed):
        factor = widening(free.statistics, free.spec, free.stage)
    constants = np.r_[first.coefficients[1 : 1 + model.p], numbers]
    start = _values_in(record, model)
    return Posed(problem, constants, start, kernel.n_conditions, *counts, factor, for_tests)


def _require_finite_columns(rows: Rows) -> int:
    require_finite(rows.layout.terms("further"), rows.further)
    return 0


class _RowByRow(SmoothProblem):
    """Each theta costs a pass over the sample."""

    def __init__(
        self, sample: Sample, conditions: RowConditions, n: int, limits: np.ndarray
    ) -> None:
        super().__init__(self._passed, float(n), limits)
        self._sample, self._conditions = sample, conditions
        self._clusters: int | None = None

    def _passed(self, theta: np.ndarray) -> Moments:
        size = self.limits.shape[1]
        moments, self._clusters = moments_at(self._sample, self._conditions, self.n, size, theta)
        return moments

    def count_clusters(self) -> int | None:
        return self._clusters


def _values_in(record: Record, model: Any) -> dict[str, float]:
    """The fit's estimates, by the names of the model's symbols."""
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
    if model._has_free_moments and d.grid.joint:
        values |= zip(model.m.values(), d.moments(list(model.m), d.estimates.values), strict=True)
    intercepts = d.estimates.values[d.places.intercepts] - record.least_squares.values[0]
    values |= zip(model.a, intercepts, strict=True)
    return {symbol.name: float(value) for symbol, value in values.items()}
