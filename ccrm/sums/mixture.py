"""The compiled pass of the likelihood: the chain rule around the generated kernel.

A model is a table of entries (parameter, cell, index, column). Each adds parameter * column to the
cell's log weight, mean or log scale. The cell after the last stands for all of them, and column 0
is the constant. The last parameters are the normals' log weights, means and log scales.
"""

from collections.abc import Sequence
from functools import lru_cache
from operator import add
from typing import NamedTuple

import numpy as np

from momentgen.runtime import (
    BLOCK,
    Task,
    call,
    compiled,
    fetch_add,
    inner,
    likelihood_kernel,
    task_for,
    zeros,
)

from .blocks import column_table, load, load_weights, run, wait
from .threads import CLAIMED, FINISHED

WEIGHT, MEAN, SCALE = range(3)
_CELL_ROWS, _PAIRS = 10, 4  # the kernel's rows for a cell, and where its derivatives start
_NOTHING = np.zeros((0, 0))


@inner
def _add_lower_products(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out[a, b] += left[a] . right[b], for b <= a and a little above.

    Tiles of 2 by 4 share their loads. Both arrays are padded to whole tiles.
    """
    for a in range(0, len(left), 2):
        for b in range(0, min(a + 2, len(right)), 4):
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
            for i in range(BLOCK):
                u, v = left[a, i], left[a + 1, i]
                s0 += u * right[b, i]
                s1 += u * right[b + 1, i]
                s2 += u * right[b + 2, i]
                s3 += u * right[b + 3, i]
                t0 += v * right[b, i]
                t1 += v * right[b + 1, i]
                t2 += v * right[b + 2, i]
                t3 += v * right[b + 3, i]
            out[a, b] += s0
            out[a, b + 1] += s1
            out[a, b + 2] += s2
            out[a, b + 3] += s3
            out[a + 1, b] += t0
            out[a + 1, b + 1] += t1
            out[a + 1, b + 2] += t2
            out[a + 1, b + 3] += t3


@compiled("the likelihood")
def _mixture(
    table: np.ndarray, n: int, chunk_rows: int, progress: np.ndarray, spins: int, out: np.ndarray,
    transform: np.ndarray, weight_factor: float, entries: np.ndarray, theta: np.ndarray,
    sizes: np.ndarray, kernel: tuple, kept: np.ndarray,
) -> None:  # fmt: skip
    """Column j is read as (value - transform[0, j]) * transform[1, j], and enters every mean with
    the coefficient transform[2, j]. `kept` receives rows of: the log density, each cell's
    posterior, and each score. If it has only the first, no derivatives are taken.
    """
    C, L, size, inputs = int(sizes[0]), int(sizes[1]), len(theta), len(table) - 1
    padded, first = -(-size // 4) * 4, size - 3 * L
    columns, rows, work = zeros((inputs + 1, BLOCK)), zeros((3, BLOCK)), zeros((2 * C * L, BLOCK))
    cells, scores, weighted = (
        zeros((_CELL_ROWS * (C + 1), BLOCK)),
        zeros((padded, BLOCK)),
        zeros((padded, BLOCK)),
    )
    normals, entry = theta[first:], zeros(2)
    for i in range(BLOCK):
        columns[0, i] = 1.0
    for _ in range(len(out)):
        chunk = fetch_add(progress, CLAIMED, 1)
        if chunk >= len(out):
            break
        # The outer product, the sums of f''/f, the gradient, then the normals' own sums.
        total = zeros((2 * padded + 3, padded))
        for start in range(chunk * chunk_rows, min(n, (chunk + 1) * chunk_rows), BLOCK):
            count = min(BLOCK, n - start)
            load_weights(table, start, count, weight_factor, rows, 0)
            for k in range(len(cells)):
                for i in range(BLOCK if k % _CELL_ROWS < 7 or sizes[2] else 0):
                    cells[k, i] = 0.0
            for j in range(inputs):
                load(table, j, start, count, transform[0, j], transform[1, j], columns, j + 1)
                slope, target = transform[2, j], _CELL_ROWS * C + MEAN
                for i in range(BLOCK):
                    cells[target, i] += slope * columns[j + 1, i]
            for e in range(len(entries)):
                slope, column = theta[entries[e, 0]], entries[e, 3]
                target = _CELL_ROWS * entries[e, 1] + entries[e, 2]
                for i in range(BLOCK):
                    cells[target, i] += slope * columns[column, i]
            call(kernel[0], (sizes, normals, cells, work, rows))
            loglik = 0.0
            for i in range(BLOCK):
                loglik += rows[0, i] * rows[1, i]
            total[-1, -1] += loglik
            if len(kept):
                for i in range(count):
                    kept[0, start + i] = rows[1, i]
            if len(kept) == 1:
                continue

            for a in range(size):
                for i in range(BLOCK):
                    scores[a, i] = 0.0
            call(kernel[1], (sizes, normals, cells, work, rows, scores[first], total[-2]))
            for e in range(len(entries)):
                a, cell, index, column = entries[e, 0], entries[e, 1], entries[e, 2], entries[e, 3]
                source = _CELL_ROWS * cell + _PAIRS + index * (index + 1) // 2
                for i in range(BLOCK):
                    scores[a, i] += cells[source, i] * columns[column, i]
                    rows[2, i] = rows[0, i] * columns[column, i]
                entry[0], entry[1] = cell, index
                call(
                    kernel[2], (sizes, normals, cells, work, rows, entry, total[padded + a, first:])
                )
                for f in range(e + 1):
                    if cell == entries[f, 1] or max(cell, entries[f, 1]) == C:
                        high, low = max(index, entries[f, 2]), min(index, entries[f, 2])
                        source = (
                            _CELL_ROWS * min(cell, entries[f, 1])
                            + _PAIRS
                            + high * (high + 1) // 2
                            + low
                        )
                        other, value = entries[f, 3], 0.0
                        for i in range(BLOCK):
                            value += rows[2, i] * cells[source, i] * columns[other, i]
                        total[padded + a, entries[f, 0]] += value if f < e else value / 2
            for a in range(size):
                value = 0.0
                for i in range(BLOCK):
                    weighted[a, i] = product = rows[0, i] * scores[a, i]
                    value += product
                total[2 * padded, a] += value
            _add_lower_products(weighted, scores, total)
            for k in range(1, len(kept)):
                row = cells[_CELL_ROWS * (k - 1) + _PAIRS] if k <= C else scores[k - C - 1]
                for i in range(count):
                    kept[k, start + i] = row[i]
        for a in range(len(total)):
            for b in range(padded):
                out[chunk, a * padded + b] = total[a, b]
        fetch_add(progress, FINISHED, 1)
    wait(progress, len(out), spins)


class Table(NamedTuple):
    entries: np.ndarray
    sizes: np.ndarray  # the numbers of cells and of normals, and whether any entry is a log scale

    @classmethod
    def of(cls, entries: Sequence[tuple[int, ...]], cells: int, normals: int) -> "Table":
        scaled = any(entry[2] == SCALE for entry in entries)
        return cls(np.array(entries, np.int64), np.array([cells, normals, scaled], float))


class Derivatives(NamedTuple):
    """Of the sum of log densities, with weights that need not add up to one."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    normals: np.ndarray  # for each, its sums of p f''/f in the lower triangle of its parameters

    def __add__(self, other: "Derivatives") -> "Derivatives":  # type: ignore[override]
        return Derivatives(*map(add, self, other))


@lru_cache(maxsize=64)
def _triangles(size: int, L: int) -> tuple[np.ndarray, ...]:
    """The lower triangle with its diagonal halved, and the normals' own entries in it."""
    rows, columns = (size - 3 * L + 3 * np.arange(L)[:, None] + t for t in np.tril_indices(3))
    return np.tri(size) - np.eye(size) / 2, rows, columns, np.where(rows == columns, 0.5, 1.0)


def mixture_sums(
    columns: Sequence[np.ndarray], weights: np.ndarray | None, weight_factor: float,
    transform: np.ndarray, table: Table, theta: np.ndarray, threads: int,
    kept: np.ndarray = _NOTHING,
) -> Derivatives:  # fmt: skip
    size, L = len(theta), int(table.sizes[1])
    padded, kernel = -(-size // 4) * 4, tuple(entry.address for entry in likelihood_kernel())
    arguments = transform, weight_factor, table.entries, theta, table.sizes, kernel, kept
    total = run(
        _mixture, column_table(columns, weights), len(columns[0]), (2 * padded + 3) * padded,
        threads, *arguments, cost=size // 3,
    ).reshape(-1, padded)  # fmt: skip
    lower, rows, others, halves = _triangles(size, L)
    normals = total[-2:].ravel()[: 6 * L].reshape(L, 6)
    half = total[padded : padded + size, :size] - total[:size, :size] * lower
    half[rows, others] += normals * halves
    return Derivatives(total.item(-1), total[2 * padded, :size], half + half.T, normals)


def mixture_task() -> Task:
    vector, table = np.zeros(1), np.zeros((1, 1), np.int64)
    loop = table, 0, 0, table[0], 0, _NOTHING
    return task_for(_mixture, *loop, _NOTHING, 0.0, table, vector, vector, (0, 0, 0), _NOTHING)
