"""The compiled pass that gathers rows into bins, and keeps two moments of each."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from momentgen.runtime import BLOCK, compiled, integers, zeros

from .blocks import load_weights
from .mixture import OUTCOME, ColumnTable, Loader, load_working
from .threads import in_parallel

_SLICE_ROWS = 1 << 18  # each is binned alone, so the sums do not depend on the threads
_MIXER = 0x61C8864680B583EB  # odd, and near 2**64 over the golden ratio squared (Knuth's hash)
_FURTHEST = 1e15  # bins from zero, so that their number is a whole float


@dataclass(frozen=True)
class Histogram:
    """The bins that hold rows, in the order of their keys. `sums` is None if they were too many."""

    keys: np.ndarray  # a hash of each bin's position
    sums: np.ndarray | None  # (bins, 1 + 2 axes): its weight, its sums on the axes, and of squares
    most_bins: int

    @classmethod
    def of(cls, keys: np.ndarray, sums: np.ndarray, most_bins: int) -> "Histogram":
        """From bins in any order, of which some may be the same."""
        distinct, codes = np.unique(keys, return_inverse=True)
        if len(distinct) > most_bins:
            return cls(keys[:0], None, most_bins)
        totals = [np.bincount(codes, column, len(distinct)) for column in sums.T]
        return cls(distinct, np.column_stack(totals), most_bins)

    def __add__(self, other: "Histogram") -> "Histogram":
        if self.sums is None or other.sums is None:
            return self if self.sums is None else other
        keys = np.concatenate([self.keys, other.keys])
        return Histogram.of(keys, np.vstack([self.sums, other.sums]), self.most_bins)


@compiled("the histogram")
def _bin(
    table: np.ndarray, first: int, last: int, shift: np.ndarray, factor: np.ndarray,
    mixing: np.ndarray, axes: np.ndarray, widths: np.ndarray, bits: int, keys: np.ndarray,
    sums: np.ndarray,
) -> int:  # fmt: skip
    """Fill `keys` and `sums` for the rows from first to last. Returns the number of bins, or -1 if
    they do not fit. They are found through a hash table of 2**bits slots, with linear probing.
    """
    columns = zeros((OUTCOME + len(shift), BLOCK))
    weights = zeros((1, BLOCK))
    row_keys = integers(BLOCK)
    slots = integers(1 << bits)  # each holds one more than a bin's number, or zero
    last_slot = len(slots) - 1
    used = 0
    for start in range(first, last, BLOCK):
        count = min(BLOCK, last - start)
        load_working(table, start, count, shift, factor, mixing, columns)
        load_weights(table, start, count, 1.0, weights, 0)
        for i in range(BLOCK):
            row_keys[i] = 0
        for a in range(len(axes)):
            axis, per_unit = axes[a], 1.0 / widths[a]
            for i in range(BLOCK):
                position = min(max(np.floor(columns[axis, i] * per_unit), -_FURTHEST), _FURTHEST)
                mixed = (row_keys[i] + int(position)) * _MIXER
                row_keys[i] = (mixed ^ (mixed >> 32)) * _MIXER + 1
        for i in range(count):
            if not weights[0, i] > 0.0:
                continue
            slot = (row_keys[i] >> (64 - bits)) & last_slot
            while slots[slot] != 0 and keys[slots[slot] - 1] != row_keys[i]:
                slot = (slot + 1) & last_slot
            if slots[slot] == 0:
                if used == len(keys):
                    return -1
                keys[used] = row_keys[i]
                used += 1
                slots[slot] = used
            found = slots[slot] - 1
            sums[found, 0] += weights[0, i]
            for a in range(len(axes)):
                value = columns[axes[a], i]
                sums[found, 1 + a] += weights[0, i] * value
                sums[found, 1 + len(axes) + a] += weights[0, i] * value * value
    return used


def histogram(
    columns: ColumnTable, loader: Loader, axes: np.ndarray, widths: np.ndarray, most_bins: int,
    threads: int,
) -> Histogram:  # fmt: skip
    """Of the rows with weight, along the kernel's columns `axes`, in bins of these `widths`."""
    table, n = columns.addresses, columns.n_rows
    room = min(most_bins, n, _SLICE_ROWS)
    bits = (2 * room).bit_length()  # the table stays under half full

    def of_slice(first: int) -> Histogram:
        keys, sums = np.empty(room, np.int64), np.zeros((room, 1 + 2 * len(axes)))
        last = min(n, first + _SLICE_ROWS)
        used = _bin(table, first, last, *loader, axes, widths, bits, keys, sums)
        if used < 0:
            return Histogram(keys[:0], None, most_bins)
        return Histogram.of(keys[:used], sums[:used], most_bins)

    firsts = range(0, n, _SLICE_ROWS)
    return reduce(add, in_parallel(of_slice, firsts, min(threads, len(firsts))))
