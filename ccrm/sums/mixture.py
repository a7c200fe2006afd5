"""The compiled pass of the likelihood: the chain rule around the generated kernel.

A model is a table of entries. Each adds parameter * column to one of a cell's indices: its log
weight, its mean, and its log scale or a family's parameter. The last parameters are those of any
normals, three for each.

With p the posterior weight of a component f, a row's score is s = sum p f'/f, and its Hessian is
sum p f''/f - s s'. The kernel gives these in the indices; this file takes them to the parameters.
"""

from collections.abc import Iterable, Sequence
from operator import add
from typing import NamedTuple

import numpy as np

from ccrm.indices import ALL_CELLS
from momentgen.runtime import (
    BLOCK,
    CELLS,
    CONSTANT,
    INDICES,
    INDICES_IN_USE,
    LOG_DENSITY,
    MEAN,
    NORMAL_INDICES,
    NORMALS,
    OUTCOME,
    PER_NORMAL,
    ROW,
    ROW_WEIGHT,
    SPARE,
    TAIL,
    FamilyForm,
    Task,
    call,
    compiled,
    fetch_add,
    inner,
    likelihood_addresses,
    task_for,
    zeros,
)

from .blocks import column_table, load, load_weights, run, wait
from .threads import CLAIMED, FINISHED

NORMAL_SUMS = 6  # for each normal: the lower triangle of its three parameters
_PARAMETER, _CELL, _INDEX, _COLUMN = range(4)  # the fields of an entry
_POSTERIOR, _DERIVATIVES, _CROSSED = range(3)  # the kernel's functions
_TILE = 4  # products of scores are taken in tiles of 2 by 4, so arrays are padded to this
NOTHING_KEPT = np.zeros((0, 0))


class Entry(NamedTuple):
    """The parameter, times the column, is added to this index of the cell."""

    parameter: int
    cell: int  # or ALL_CELLS
    index: int  # type: ignore[assignment]  # WEIGHT, MEAN or SCALE
    column: int


class Table(NamedTuple):
    """A model as the compiled pass takes it."""

    entries: np.ndarray  # (entries, 4); the cell after the last stands for all
    sizes: np.ndarray  # as in `mixture_layout`
    component: str | FamilyForm = ROW  # whose kernels the pass calls

    @classmethod
    def of(
        cls, entries: Iterable[Entry], n_cells: int, n_normals: int,
        component: str | FamilyForm = ROW,
    ) -> "Table":  # fmt: skip
        rows = np.array(list(entries), np.int64).reshape(-1, len(Entry._fields))
        rows[rows[:, _CELL] == ALL_CELLS, _CELL] = n_cells
        in_use = 1 + rows[:, _INDEX].max(initial=MEAN)
        if isinstance(component, FamilyForm):
            n_indices, per_normal = MEAN + 1 + len(component.parameters), 0
        else:
            n_indices, per_normal = NORMAL_INDICES, NORMAL_INDICES
        sizes = np.array([n_cells, n_normals, n_indices, in_use, per_normal], float)
        return cls(rows, sizes, component)

    def given(self, *numbers: float) -> "Table":
        """With the numbers that its component is given."""
        return self._replace(sizes=np.append(self.sizes, numbers))

    def censored(self, side: int) -> "Table":
        """The same model, for rows that are censored on this side."""
        return self.given(side)._replace(component=TAIL)

    @property
    def n_cells(self) -> int:
        return int(self.sizes[0])


class Loader(NamedTuple):
    """From the data's columns, the outcome first, to the kernel's.

    Column j becomes (value - shift[j]) * factor[j], and then gains mixing[j, k] times each
    finished column k. They are finished in order, but the outcome last: so it can become a
    residual, and others uncorrelated. A column whose factor is zero is not read.
    """

    shift: np.ndarray
    factor: np.ndarray
    mixing: np.ndarray

    def only(self, columns: Iterable[int]) -> "Loader":
        """With zeros in place of all but these of the kernel's columns, and those they mix in."""
        wanted = np.zeros(len(self.shift), bool)
        wanted[[column - OUTCOME for column in columns if column != CONSTANT]] = True
        for j in [0, *range(len(wanted) - 1, 0, -1)]:
            if wanted[j]:
                wanted |= self.mixing[j] != 0
        return Loader(self.shift, self.factor * wanted, self.mixing * wanted[:, None])

    def apply(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """The kernel's columns, the constant included, as an array (columns, rows)."""
        working = np.zeros((OUTCOME + len(columns), len(columns[0])))
        working[CONSTANT] = 1.0
        loaded = working[OUTCOME:]
        for j in [*range(1, len(columns)), 0]:
            if self.factor[j]:
                loaded[j] = (columns[j] - self.shift[j]) * self.factor[j]
                for k in np.flatnonzero(self.mixing[j]):
                    loaded[j] += self.mixing[j, k] * loaded[k]
        return working


class ColumnTable:
    """Columns and their weights by address, as a pass reads them. It keeps them alive."""

    def __init__(self, columns: Sequence[np.ndarray], weights: np.ndarray | None) -> None:
        self._arrays = columns, weights
        self.addresses = column_table(columns, weights)
        self.n_rows = len(columns[0])

    def __reduce__(self) -> tuple:
        return ColumnTable, self._arrays  # a copy has other addresses


class Derivatives(NamedTuple):
    """Of the weighted sum of log densities, whose log weights need not add up to one."""

    value: float
    gradient: np.ndarray  # (parameters,)
    hessian: np.ndarray  # (parameters, parameters)
    normals: np.ndarray  # (normals, 6): each one's sums of p f''/f, in its own three parameters
    outer: np.ndarray  # (parameters, parameters): the sum of s s'
    confusion: float  # the summed entropy of the posteriors over the cells

    def __add__(self, other: "Derivatives") -> "Derivatives":  # type: ignore[override]
        return Derivatives(*map(add, self, other))


@inner
def load_working(
    table: np.ndarray, start: int, count: int, shift: np.ndarray, factor: np.ndarray,
    mixing: np.ndarray, columns: np.ndarray,
) -> None:  # fmt: skip
    """Fill the kernel's `columns` from a block of rows, as a `Loader` says."""
    for turn in range(len(shift)):
        j = (turn + 1) % len(shift)  # the outcome comes last
        if factor[j] != 0.0:
            load(table, j, start, count, shift[j], factor[j], columns, OUTCOME + j)
        for k in range(len(shift)):
            slope = mixing[j, k]
            if slope != 0.0:
                for i in range(BLOCK):
                    columns[OUTCOME + j, i] += slope * columns[OUTCOME + k, i]


@inner
def _add_lower_products(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out[a, b] += left[a] . right[b], for b <= a and a little above.

    Tiles of 2 by 4 share their loads. Both arrays are padded to whole tiles.
    """
    for a in range(0, len(left), 2):
        for b in range(0, min(a + 2, len(right)), _TILE):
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
    shift: np.ndarray, factor: np.ndarray, mixing: np.ndarray, weight_factor: float,
    entries: np.ndarray, sizes: np.ndarray, theta: np.ndarray, kernel: tuple, kept: np.ndarray,
    with_hessian: bool,
) -> None:  # fmt: skip
    """Write each chunk's `Derivatives` into its row of `out`.

    The first six arguments are those of `blocks.run`, and the last two as in `mixture_sums`. It is
    one function, in steps, because every further one adds to the time of a first run.
    """
    C = int(sizes[CELLS])
    L = int(sizes[NORMALS])
    n_indices, in_use = int(sizes[INDICES]), int(sizes[INDICES_IN_USE])
    first_pair = n_indices + 1  # as in `mixture_layout`
    cell_rows = first_pair + n_indices * (n_indices + 1) // 2
    rows_in_use = first_pair + in_use * (in_use + 1) // 2
    size = len(theta)
    first_normal = size - int(sizes[PER_NORMAL]) * L
    padded = -(-size // _TILE) * _TILE
    normals = theta[first_normal:]

    # One block of rows at a time. Cell c's rows of `cells` start at cell_rows * c.
    columns = zeros((OUTCOME + len(shift), BLOCK))
    cells = zeros((cell_rows * (C + 1), BLOCK))
    work = zeros((3 * C * L, BLOCK))
    rows = zeros((3, BLOCK))
    scores = zeros((padded, BLOCK))
    weighted_scores = zeros((padded, BLOCK))
    of_normals = scores[first_normal:]
    cell_and_index = zeros(2)
    for i in range(BLOCK):
        columns[CONSTANT, i] = 1.0

    for _ in range(len(out)):
        chunk = fetch_add(progress, CLAIMED, 1)
        if chunk >= len(out):
            break
        loglik = 0.0
        gradient = zeros(size)
        outer = zeros((padded, padded))  # the lower triangle of the sum of s s'
        half = zeros((size, size))  # the sum of p f''/f is this plus its transpose
        normal_sums = zeros(NORMAL_SUMS * L + 1)  # the last is the confusion

        for start in range(chunk * chunk_rows, min(n, (chunk + 1) * chunk_rows), BLOCK):
            count = min(BLOCK, n - start)

            # 1. The columns, in working units.
            load_weights(table, start, count, weight_factor, rows, ROW_WEIGHT)
            load_working(table, start, count, shift, factor, mixing, columns)
            for j in range(len(columns)):  # zeros might be no outcome that the component allows
                for i in range(count, BLOCK):
                    columns[j, i] = columns[j, 0]

            # 2. Each cell's indices.
            for k in range(len(cells)):
                if k % cell_rows < rows_in_use:
                    for i in range(BLOCK):
                        cells[k, i] = 0.0
            for e in range(len(entries)):
                slope = theta[entries[e, _PARAMETER]]
                column = entries[e, _COLUMN]
                target = cell_rows * entries[e, _CELL] + entries[e, _INDEX]
                for i in range(BLOCK):
                    cells[target, i] += slope * columns[column, i]

            # 3. The log density, and the posterior weights.
            call(kernel[_POSTERIOR], (sizes, normals, cells, work, rows, columns))
            for i in range(BLOCK):
                loglik += rows[ROW_WEIGHT, i] * rows[LOG_DENSITY, i]
            if len(kept):
                for i in range(count):
                    kept[0, start + i] = rows[LOG_DENSITY, i]
            if len(kept) == 1:
                continue

            # 4. The derivatives in the indices, and the normals' scores.
            for a in range(size):
                for i in range(BLOCK):
                    scores[a, i] = 0.0
            call(
                kernel[_DERIVATIVES],
                (sizes, normals, cells, work, rows, columns, of_normals, normal_sums),
            )

            # 5. Each entry's score, and its second derivatives with the normals and other entries.
            for e in range(len(entries)):
                a = entries[e, _PARAMETER]
                cell = entries[e, _CELL]
                index = entries[e, _INDEX]
                column = entries[e, _COLUMN]
                source = cell_rows * cell + first_pair + index * (index + 1) // 2
                for i in range(BLOCK):
                    scores[a, i] += cells[source, i] * columns[column, i]
                    rows[SPARE, i] = rows[ROW_WEIGHT, i] * columns[column, i]
                if not with_hessian:
                    continue
                cell_and_index[0] = cell
                cell_and_index[1] = index
                if first_normal < size:
                    crossed = half[a, first_normal:]
                    call(
                        kernel[_CROSSED],
                        (sizes, normals, cells, work, rows, columns, cell_and_index, crossed),
                    )
                for f in range(e + 1):
                    other_cell = entries[f, _CELL]
                    if cell != other_cell and max(cell, other_cell) != C:
                        continue  # no component depends on both
                    high = max(index, entries[f, _INDEX])
                    pair = high * (high + 1) // 2 + min(index, entries[f, _INDEX])
                    source = cell_rows * min(cell, other_cell) + first_pair + pair
                    other_column = entries[f, _COLUMN]
                    total = 0.0
                    for i in range(BLOCK):
                        total += rows[SPARE, i] * cells[source, i] * columns[other_column, i]
                    half[a, entries[f, _PARAMETER]] += total if f < e else total / 2

            # 6. The gradient, and the outer product of the scores.
            for a in range(size):
                total = 0.0
                for i in range(BLOCK):
                    weighted_scores[a, i] = product = rows[ROW_WEIGHT, i] * scores[a, i]
                    total += product
                gradient[a] += total
            if with_hessian:
                _add_lower_products(weighted_scores, scores, outer)
            for k in range(1, len(kept)):
                row = cells[cell_rows * (k - 1) + first_pair] if k <= C else scores[k - C - 1]
                for i in range(count):
                    kept[k, start + i] = row[i]

        # 7. The chunk's totals, laid out as `mixture_sums` reads them.
        out[chunk, 0] = loglik
        for a in range(size):
            out[chunk, 1 + a] = gradient[a]
            normal, within = divmod(a - first_normal, 3)
            for b in range(a + 1):
                second = half[a, b] + half[b, a] - outer[a, b]
                if normal >= 0 and a - b <= within:  # both belong to one normal
                    pair = within * (within + 1) // 2 + within - (a - b)
                    second += normal_sums[NORMAL_SUMS * normal + pair]
                out[chunk, 1 + size * (1 + a) + b] = second
                out[chunk, 1 + size * (1 + b) + a] = second
                out[chunk, 1 + size * (1 + size + a) + b] = outer[a, b]
                out[chunk, 1 + size * (1 + size + b) + a] = outer[a, b]
        for k in range(len(normal_sums)):
            out[chunk, 1 + size * (1 + 2 * size) + k] = normal_sums[k]
        fetch_add(progress, FINISHED, 1)
    wait(progress, len(out), spins)


def mixture_sums(
    columns: ColumnTable, weight_factor: float, loader: Loader, table: Table, theta: np.ndarray,
    threads: int, kept: np.ndarray = NOTHING_KEPT, with_hessian: bool = True,
) -> Derivatives:  # fmt: skip
    """The log-likelihood of these rows at theta, with two derivatives.

    `kept`, of shape (1 + cells + parameters, rows), receives each row's log density, posterior
    probabilities and scores. If it has only room for the first, no derivatives are taken.
    Unless it is asked for `with_hessian`, the two matrices that come back mean nothing.
    """
    size = len(theta)
    matrices_end = 1 + size * (1 + 2 * size)
    n_outputs = matrices_end + NORMAL_SUMS * int(table.sizes[NORMALS]) + 1
    total = run(
        _mixture, columns.addresses, columns.n_rows, n_outputs, threads,
        *loader, weight_factor, table.entries, table.sizes, theta,
        likelihood_addresses(table.component), kept, with_hessian, cost=size // 3,
    )  # fmt: skip
    matrices = total[1 + size : matrices_end].reshape(2, size, size)
    normals = total[matrices_end:-1].reshape(-1, NORMAL_SUMS)
    return Derivatives(
        total.item(0), total[1 : 1 + size], matrices[0], normals, matrices[1], total.item(-1)
    )


def mixture_task() -> Task:
    """Compiling the pass, for a helper."""
    vector, matrix, table = np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1), np.int64)
    of_run = table, 0, 0, table[0], 0, matrix
    loader = vector, vector, matrix
    return task_for(
        _mixture, *of_run, *loader, 0.0, table, vector, vector, (0, 0, 0), NOTHING_KEPT, True
    )
