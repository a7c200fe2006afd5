"""A panel's rows, unit by unit and in the order of time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

_PART_FLOATS, _FEWEST_IN_A_PART = 1 << 19, 16


class Batch(NamedTuple):
    """The units of one length."""

    units: np.ndarray | slice
    rows: np.ndarray | slice  # theirs, one unit after another
    length: int

    def of(self, values: np.ndarray) -> np.ndarray:
        """(units, length, ..): their part of an array whose first axis has all the rows."""
        return values[self.rows].reshape(-1, self.length, *values.shape[1:])


class Patterns(NamedTuple):
    """The sets of periods in which units are seen."""

    of_units: np.ndarray  # (units,): each one's number
    examples: np.ndarray  # (patterns,): a unit that has it


@dataclass(frozen=True, eq=False)
class Histories:
    columns: np.ndarray  # (rows, columns): the first is the constant
    sizes: np.ndarray  # (units,): their rows, at least one
    periods: np.ndarray  # (rows,): positions in `times`; zeros if the periods are unknown
    times: np.ndarray  # (periods,)
    _on_bases: dict[bytes, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, columns: Sequence[np.ndarray] | np.ndarray, units: np.ndarray, periods: np.ndarray,
        times: np.ndarray,
    ) -> Histories:  # fmt: skip
        """From rows in any order. Every unit, numbered from zero, must have one."""
        order = order_of(units, periods)
        return cls(
            np.ascontiguousarray(np.transpose(columns)[order]),
            np.bincount(units),
            periods[order],
            times,
        )

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> np.ndarray:
        """(units,): the position of each one's first row."""
        return self.sizes.cumsum() - self.sizes

    @cached_property
    def units(self) -> np.ndarray:
        """(rows,): the unit of each."""
        return np.arange(len(self)).repeat(self.sizes)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """By unit, along the first axis."""
        return np.add.reduceat(values, self.starts)

    def rows_of(self, units: np.ndarray | slice) -> np.ndarray:
        sizes = self.sizes[units]
        return (self.starts[units] - (sizes.cumsum() - sizes)).repeat(sizes) + np.arange(
            sizes.sum()
        )

    def take(self, units: np.ndarray | slice) -> Histories:
        rows: np.ndarray | slice
        if isinstance(units, slice):
            first = self.starts[units][:1].sum()
            rows = slice(first, first + self.sizes[units].sum())
        else:
            rows = self.rows_of(units)
        return Histories(self.columns[rows], self.sizes[units], self.periods[rows], self.times)

    @cached_property
    def batches(self) -> list[Batch]:
        lengths = np.unique(self.sizes).tolist()
        if len(lengths) == 1:
            return [Batch(slice(None), slice(None), lengths[0])]
        members = [np.flatnonzero(self.sizes == length) for length in lengths]
        return [Batch(own, self.rows_of(own), T) for own, T in zip(members, lengths, strict=True)]

    @cached_property
    def patterns(self) -> Patterns:
        """A set of periods is known by the sum of a random 64-bit word for each."""
        words = np.random.default_rng(0).integers(2**64, size=len(self.times), dtype=np.uint64)
        _, examples, numbers = np.unique(self.totals(words[self.periods]), True, True)
        return Patterns(numbers, examples)

    def by_period(self, values: np.ndarray) -> np.ndarray:
        """(units, periods, k) from (rows, k), with zeros where a unit is not seen."""
        shape = len(self), len(self.times), values.shape[1]
        if len(values) == shape[0] * shape[1]:
            return values.reshape(shape)
        table = np.zeros(shape)
        table[self.units, self.periods] = values
        return table

    @cached_property
    def parts(self) -> list[tuple[slice, Histories]]:
        """Runs of units whose arrays stay in the cache."""
        count = max(_FEWEST_IN_A_PART, _PART_FLOATS * len(self) // self.columns.size)
        if count >= len(self):
            return [(slice(None), self)]
        spans = [slice(start, start + count) for start in range(0, len(self), count)]
        return [(span, self.take(span)) for span in spans]

    def on_basis(self, basis: np.ndarray) -> np.ndarray:
        """(dimension, columns, units): the columns, times this basis of the periods. It is kept."""
        if (key := basis.tobytes()) not in self._on_bases:
            self._on_bases[key] = np.tensordot(
                basis.T, self.by_period(self.columns).transpose(1, 2, 0), 1
            )
        return self._on_bases[key]

    def products_with(self, values: np.ndarray) -> np.ndarray:
        """(columns, k, units): each unit's cross products of its columns with (rows, k) values."""
        products = np.empty((self.columns.shape[1], values.shape[1], len(self)))
        for batch in self.batches:
            own = batch.of(self.columns).swapaxes(1, 2) @ batch.of(values)
            products[..., batch.units] = np.moveaxis(own, 0, 2)
        return products

    @cached_property
    def products(self) -> np.ndarray:
        """(columns, columns, units)."""
        return self.products_with(self.columns)


def order_of(units: np.ndarray, periods: np.ndarray) -> np.ndarray | slice:
    """That which sorts rows by unit, and then by period."""
    keys = units.astype(np.int64) * (periods.max(initial=0) + 1) + periods
    return slice(None) if (keys[1:] >= keys[:-1]).all() else keys.argsort(kind="stable")
