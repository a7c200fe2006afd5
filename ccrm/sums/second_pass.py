"""The second pass over the data: sums of monomials, which add up over pieces of a sample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows
from momentgen.runtime import Kernel

from . import blocks
from .clusters import ClusterTotals, indicator
from .effects import NetRows
from .first_step import FirstStep

if TYPE_CHECKING:
    from .effect_sums import EffectSums

_CHUNK_FLOATS = 1 << 20
_WIDTH_WITH_EFFECTS = 180  # gives runs of rows whose features and scores stay in the cache
_NO_LAW = np.zeros(0)


@dataclass(frozen=True)
class Sums:
    """The output of `blocks.power_sums`, under the weights and under their squares."""

    plain: np.ndarray
    squared: np.ndarray | None
    # Of the features, then of the scores (1, t, z) e. Sparse dummies are not centred or scaled.
    clusters: ClusterTotals | None
    effects: EffectSums | None = None

    def __add__(self, other: Sums) -> Sums:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Sums(*(None if a is None else a + b for a, b in pairs))  # type: ignore[arg-type]


class _Pass(NamedTuple):
    transform: np.ndarray  # as in `blocks.power_sums`
    factor: float  # of the weights
    kernel: Kernel
    law: np.ndarray
    threads: int


def power_sums(
    rows: Rows, first: FirstStep, kernel: Kernel, threads: int, law: np.ndarray = _NO_LAW
) -> Sums:
    layout = rows.layout
    transform = np.zeros((3, len(first.shift)))
    transform[0], transform[1], transform[2, 1:] = first.shift, 1 / first.scale, first.loadings
    task = _Pass(transform, first.weight_factor, kernel, law, threads)
    sums = _dense_sums if rows.dummies is None else _sums_with_dummies
    survey = layout.weight_type == "survey"
    plain, squared = sums(rows, task, False), sums(rows, task, True) if survey else None
    if isinstance(rows, NetRows):
        effects = _with_effects(rows, task, first)
        return Sums(plain, squared, effects.clusters, effects)
    return Sums(plain, squared, _cluster_totals(rows, task) if layout.clustered else None)


def _dense_sums(rows: Rows, task: _Pass, squared: bool) -> np.ndarray:
    transform, factor, kernel, law, threads = task
    description = (
        kernel.address("power_sums"),
        kernel.address("control_sums") if len(rows.columns) > kernel.n_inputs else 0,
        kernel.address("derive") if len(law) else 0,
        kernel.n_inputs,
        kernel.n_variables,
        kernel.module.WORK_ROWS,
        len(kernel.sums),
        len(kernel.control_sums),
    )
    return blocks.power_sums(
        rows.columns, rows.weights, transform, factor, squared, description, law, threads
    )


def _working_chunks(
    rows: Rows, task: _Pass, width: int
) -> Iterator[tuple[Rows, np.ndarray, np.ndarray]]:
    """Short runs of rows, with their dense columns in working units and their weights."""
    (shift, inverse_scale, loadings), factor = task[:2]
    dense, size = len(rows.columns), max(256, _CHUNK_FLOATS // width)
    for start in range(0, len(rows), size):
        part = rows.take(slice(start, start + size))
        values = (np.array(part.columns) - shift[:dense, None]) * inverse_scale[:dense, None]
        values[0] -= np.einsum("j,ji->i", loadings[1:dense], values[1:])
        if part.dummies is not None:
            effects = (loadings * inverse_scale)[dense:]
            values[0] -= part.dummies @ effects - shift[dense:] @ effects
        yield part, values, np.ones(len(part)) if part.weights is None else part.weights * factor


def evaluate_monomials(values: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """(monomials, rows), from the first rows of `values`."""
    result = np.ones((len(exponents), values.shape[1]))
    for variable, wanted in zip(values, exponents.T, strict=False):
        power = np.ones_like(variable)
        for k in range(1, wanted.max(initial=0) + 1):
            power *= variable
            for row in np.flatnonzero(wanted == k):
                result[row] *= power
    return result


def _monomials(values: np.ndarray, task: _Pass, exponents: np.ndarray) -> np.ndarray:
    variables = task.kernel.derive(values[: task.kernel.n_inputs], task.law)
    return evaluate_monomials(variables, exponents)


def _sums_with_dummies(rows: Rows, task: _Pass, squared: bool) -> np.ndarray:
    """The same output as `_dense_sums`, with the controls' share done by sparse products."""
    from scipy import sparse

    transform, kernel = task.transform, task.kernel
    variables, dense = kernel.n_inputs, len(rows.columns)
    size = 1 + transform.shape[1] - variables
    unchanged = np.array([[0.0], [1.0], [0.0]]).repeat(variables, axis=1)
    sums = np.zeros(len(kernel.sums))
    controls, meat = np.zeros((size, len(kernel.control_sums))), np.zeros((size, size))
    for part, values, weights in _working_chunks(rows, task, controls.shape[1]):
        own = Rows(rows.layout, list(values[:variables]), weights=weights)
        sums += _dense_sums(own, task._replace(transform=unchanged, factor=1.0), squared)
        leading = sparse.csr_array(np.vstack([np.ones(len(part)), values[variables:]]).T)
        design = sparse.hstack([leading, part.dummies], format="csr")
        weighted = design.T.multiply(weights**2 if squared else weights).tocsr()
        controls += weighted @ _monomials(values, task, kernel.control_sums).T
        meat += (weighted.multiply(values[0] ** 2) @ design).toarray()
    working = dummy_standardiser(size, transform[0, dense:], transform[1, dense:])
    meat = (working @ (working @ meat).T)[1:, 1:]
    return np.concatenate([sums, (working @ controls)[1:].ravel(), meat.ravel()])


def dummy_standardiser(
    size: int, shift: np.ndarray, inverse_scale: np.ndarray, constant: int = 0
) -> Any:
    """Centres and scales the last entries of a vector, using its entry `constant` as the one."""
    from scipy.sparse import csr_array

    every, last = np.arange(size), np.arange(size - len(shift), size)
    values = np.concatenate([np.ones(size - len(shift)), inverse_scale, -shift * inverse_scale])
    return csr_array((values, (np.r_[every, last], np.r_[every, 0 * last + constant])))


def _cluster_totals(rows: Rows, task: _Pass) -> ClusterTotals:
    from scipy import sparse

    groups, width = len(rows.cluster_labels), len(task.kernel.features) + len(rows.columns)
    dense, residuals = np.zeros((groups, width)), [np.zeros(0)]
    for part, values, weights in _working_chunks(rows, task, width):
        assert part.clusters is not None
        present, codes = np.unique(part.clusters, return_inverse=True)
        both = np.vstack(
            [_monomials(values, task, task.kernel.features), values[0], values[1:] * values[0]]
        )
        dense[present] += indicator(codes, len(present), weights) @ both.T
        if rows.dummies is not None:
            residuals.append(weights * values[0])
    dummies = None
    if rows.dummies is not None and rows.clusters is not None:
        by_cluster = indicator(rows.clusters, groups, np.concatenate(residuals))
        dummies = sparse.csr_array(by_cluster @ rows.dummies)
    return ClusterTotals(rows.cluster_labels, dense, dummies)


def _with_effects(rows: NetRows, task: _Pass, first: FirstStep) -> EffectSums:
    from .effect_sums import effect_sums

    def runs(exponents: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        start = 0
        for part, values, weights in _working_chunks(rows, task, _WIDTH_WITH_EFFECTS):
            span = slice(start, start + len(part))
            yield span, values, weights, _monomials(values, task, exponents)
            start = span.stop

    return effect_sums(rows, task.kernel, runs, first.n, task.factor, first.scale[1:])
