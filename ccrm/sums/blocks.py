"""The compiled loops of the two data passes.

Columns arrive as (address, stride in floats) pairs, so that one compiled loop reads any memory
order and any data frame in place. Rows are cut into chunks that depend on the data's shape alone,
and each chunk has its own output: the totals have the same bits for any number of threads.
"""

from collections.abc import Callable, Sequence

import numpy as np

from momentgen.runtime import BLOCK, call, compiled, fetch_add, inner, pointer, zeros

from .threads import CLAIMED, FINISHED, share

_FEWEST_CHUNK_ROWS = 16 * BLOCK
_MOST_CHUNKS = 64
_FEWEST_THREAD_ROWS = 20_000
_MOST_OUTPUT = 1 << 21


@inner
def load(
    table: np.ndarray, j: int, start: int, count: int, shift: float, factor: float,
    out: np.ndarray, row: int,
) -> None:  # fmt: skip
    values, stride = pointer(table[j, 0] + 8 * start * table[j, 1]), table[j, 1]
    if stride == 1:
        for i in range(count):
            out[row, i] = (values[i] - shift) * factor
    elif stride == 2:  # a known stride lets the compiler load whole vectors and shuffle them
        for i in range(count):
            out[row, i] = (values[2 * i] - shift) * factor
    else:
        for i in range(count):
            out[row, i] = (values[i * stride] - shift) * factor
    for i in range(count, BLOCK):
        out[row, i] = 0.0


@inner
def load_weights(
    table: np.ndarray, start: int, count: int, factor: float, out: np.ndarray, row: int
) -> None:
    """The last column, or ones if it has no address. Padding has weight zero."""
    if table[-1, 0]:
        load(table, len(table) - 1, start, count, 0.0, factor, out, row)
    else:
        for i in range(BLOCK):
            out[row, i] = 1.0 if i < count else 0.0


@inner
def _add_products(
    left: np.ndarray, rows: np.ndarray, count: int, out: np.ndarray, offset: int
) -> None:
    """out[offset + k] += left . rows[k], for k < count. Pairs of rows share the loads."""
    for k in range(0, count - 1, 2):
        first = second = 0.0
        for i in range(BLOCK):
            first += left[i] * rows[k, i]
            second += left[i] * rows[k + 1, i]
        out[offset + k] += first
        out[offset + k + 1] += second
    if count % 2:
        last = 0.0
        for i in range(BLOCK):
            last += left[i] * rows[count - 1, i]
        out[offset + count - 1] += last


@inner
def wait(progress: np.ndarray, chunks: int, spins: int) -> None:
    for _ in range(spins):
        if fetch_add(progress, FINISHED, 0) == chunks:
            break


@compiled("the data passes")
def _gram(
    table: np.ndarray, n: int, chunk_rows: int, progress: np.ndarray, spins: int, out: np.ndarray,
    shift: np.ndarray,
) -> None:  # fmt: skip
    """The lower triangle of the weighted cross products of (1, columns - shift)."""
    size = len(shift) + 1
    rows, left = zeros((size + 1, BLOCK)), zeros(BLOCK)
    for i in range(BLOCK):
        rows[0, i] = 1.0
    for _ in range(len(out)):
        chunk = fetch_add(progress, CLAIMED, 1)
        if chunk >= len(out):
            break
        total = zeros(size * size)
        for start in range(chunk * chunk_rows, min(n, (chunk + 1) * chunk_rows), BLOCK):
            count, weighted = min(BLOCK, n - start), table[-1, 0] != 0
            for j in range(1, size + weighted):  # any weights follow the columns
                load(table, j - 1, start, count, shift[j - 1] if j < size else 0.0, 1.0, rows, j)
            total[0] += 0 if weighted else count
            for j in range(1 - weighted, size):
                for i in range(BLOCK * weighted):
                    left[i] = rows[size, i] * rows[j, i]
                _add_products(left if weighted else rows[j], rows, j + 1, total, j * size)
        for k in range(len(total)):
            out[chunk, k] = total[k]
        fetch_add(progress, FINISHED, 1)
    wait(progress, len(out), spins)


@compiled("the data passes")
def _power_sums(
    table: np.ndarray, n: int, chunk_rows: int, progress: np.ndarray, spins: int, out: np.ndarray,
    transform: np.ndarray, weight_factor: float, squared: bool, kernel: tuple, law: np.ndarray,
) -> None:  # fmt: skip
    """The power sums, each control's sums, and the lower triangle of sum(w e^2 z z').

    Column j is read as (value - transform[0, j]) * transform[1, j]. The first then becomes the
    residual e: it loses transform[2, j] times each of the others. A kernel may derive further
    variables from the inputs and `law`.
    """
    sums_address, control_address, derive_address = kernel[:3]
    inputs, variables, work_rows, n_sums, n_control_sums = kernel[3:]
    n_controls = transform.shape[1] - inputs
    meat = n_sums + n_controls * n_control_sums
    work, controls = zeros((work_rows, BLOCK)), zeros((n_controls, BLOCK))
    left = zeros(BLOCK)
    for _ in range(len(out)):
        chunk = fetch_add(progress, CLAIMED, 1)
        if chunk >= len(out):
            break
        total = zeros(out.shape[1])
        for start in range(chunk * chunk_rows, min(n, (chunk + 1) * chunk_rows), BLOCK):
            count = min(BLOCK, n - start)
            for j in range(inputs):
                load(table, j, start, count, transform[0, j], transform[1, j], work, j)
                if j:
                    slope = transform[2, j]
                    for i in range(BLOCK):
                        work[0, i] -= slope * work[j, i]
            for k in range(n_controls):
                j = inputs + k
                load(table, j, start, count, transform[0, j], transform[1, j], controls, k)
                slope = transform[2, j]
                for i in range(BLOCK):
                    work[0, i] -= slope * controls[k, i]
            load_weights(table, start, count, weight_factor, work, variables)
            if squared:
                for i in range(BLOCK):
                    work[variables, i] *= work[variables, i]
            if derive_address:
                call(derive_address, (work, law))
            call(sums_address, (work, total))
            for k in range(n_controls):
                call(control_address, (work, controls[k], total[n_sums + k * n_control_sums :]))
                for i in range(BLOCK):
                    left[i] = work[variables, i] * work[0, i] ** 2 * controls[k, i]
                _add_products(left, controls, k + 1, total, meat + k * n_controls)
        for k in range(len(total)):
            out[chunk, k] = total[k]
        fetch_add(progress, FINISHED, 1)
    wait(progress, len(out), spins)


@compiled("the data passes")
def _rough_means(table: np.ndarray, n: int) -> np.ndarray:
    """Means of a few spread rows that count. Subtracting them keeps the cross products' digits."""
    means, used = zeros(len(table) - 1), 0
    row, jump = 0, max(1, n // 32)
    while row < n:
        if table[-1, 0] and not pointer(table[-1, 0])[row * table[-1, 1]] > 0.0:
            row += 1
            continue
        used += 1
        for j in range(len(means)):
            means[j] += (pointer(table[j, 0])[row * table[j, 1]] - means[j]) / used
        row += jump
    return means


@compiled("the data passes")
def _centre(lower: np.ndarray, shift: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    size, weight = len(shift), lower[0, 0]
    mean, products = zeros(size), zeros((size, size))
    if weight > 0.0:
        for j in range(size):
            gap = lower[j + 1, 0] / weight
            mean[j] = shift[j] + gap
            for k in range(j + 1):
                products[j, k] = products[k, j] = lower[j + 1, k + 1] - gap * lower[k + 1, 0]
    return weight, mean, products


def column_table(columns: Sequence[np.ndarray], weights: np.ndarray | None) -> np.ndarray:
    pairs = [
        (0, 0) if c is None else (c.ctypes.data, c.strides[0] // 8) for c in (*columns, weights)
    ]
    return np.array(pairs, np.int64)


def run(
    loop: Callable,
    table: np.ndarray,
    n: int,
    size: int,
    threads: int,
    *arguments: object,
    cost: int = 1,
) -> np.ndarray:
    """The total of a loop's `size` outputs. `cost` is that of a row, against the first pass's."""
    chunks = max(1, min(n * min(cost, 2) // _FEWEST_CHUNK_ROWS, _MOST_CHUNKS, _MOST_OUTPUT // size))
    chunk_rows = -(-n // (chunks * BLOCK)) * BLOCK
    out = np.empty((chunks, size))
    threads = min(threads, chunks, n * cost // _FEWEST_THREAD_ROWS)
    share(lambda *state: loop(table, n, chunk_rows, *state, out, *arguments), chunks, threads)
    return np.add.reduce(out) if chunks > 1 else out[0]


def centred_products(
    columns: Sequence[np.ndarray], weights: np.ndarray | None, threads: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The total weight, the means, and the sums of products around them."""
    table, n, size = column_table(columns, weights), len(columns[0]), len(columns) + 1
    shift = _rough_means(table, n)
    return _centre(run(_gram, table, n, size * size, threads, shift).reshape(size, size), shift)


def power_sums(
    columns: Sequence[np.ndarray],
    weights: np.ndarray | None,
    transform: np.ndarray,
    weight_factor: float,
    squared: bool,
    kernel: tuple[int, ...],
    law: np.ndarray,
    threads: int,
) -> np.ndarray:
    controls = len(columns) - kernel[3]
    size = kernel[6] + controls * (kernel[7] + controls)
    arguments = (transform, weight_factor, squared, kernel, law)
    return run(
        _power_sums, column_table(columns, weights), len(columns[0]), size, threads, *arguments
    )
