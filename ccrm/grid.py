"""The cells of a distribution of coefficients: where its parameters stand, and their names."""

from __future__ import annotations

from functools import lru_cache
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from momentgen.runtime import Specification

INTERCEPT = "Intercept"
Axes = tuple[int, ...]


def label(stem: str, *indices: int) -> str:
    return "_".join([stem, *map(str, indices)])


class Places(NamedTuple):
    """Where things stand in a vector of the tables, the supports, any intercepts, then others."""

    tables: slice
    points: slice
    intercepts: slice
    size: int  # of those three together
    support: list[slice]  # for each slope
    marginals: list[np.ndarray]  # the matrices that sum the tables: for each slope, or the types'
    cells: np.ndarray  # for each cell, its intercept if it has one, then its slopes


class Grid(NamedTuple):
    """Every combination of the slopes' values; or with `types`, only the diagonal.

    Where the `joint` table is not identified, the marginals and the pairs stand for it.
    """

    K: tuple[int, ...]
    joint: bool = True
    types: int = 0
    intercept: bool = False

    @classmethod
    def of(cls, spec: Specification, joint: bool = False) -> Grid:
        return cls(spec.K, joint or spec.identifies_joint, spec.types, spec.intercept)

    @property
    def places(self) -> Places:
        return _places(self)

    @property
    def whole(self) -> Axes:
        """The axes of the table of all cells. That of types is a vector, with no slope's axis."""
        return () if self.types else tuple(range(len(self.K)))

    @property
    def stored(self) -> list[Axes]:
        slopes = range(len(self.K))
        return [self.whole] if self.joint else [*combinations(slopes, 1), *combinations(slopes, 2)]

    @property
    def reported(self) -> list[Axes]:
        """The stored tables, and the marginals if those are not among them."""
        return self.stored + [(j,) for j in self.whole if self.joint and len(self.K) > 1]

    def shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(self.K[j] for j in axes) or (self.types,)

    def matrix(self, axes: Axes) -> np.ndarray:
        """The matrix that gives the table of the slopes `axes` from the stored tables."""
        return _matrix(self, axes)

    def table_labels(self, axes: Axes) -> list[str]:
        """pi_1_2 for a cell of the joint table, lambda_j_k for a marginal, pi_1_x_2 for a pair."""
        K = self.K
        if self.types:
            return [label("pi", k + 1) for k in range(self.types)]
        if len(axes) == 1 < len(K):
            return [label("lambda", axes[0] + 1, k + 1) for k in range(K[axes[0]])]
        cells = (dict(zip(axes, cell, strict=True)) for cell in np.ndindex(self.shape(axes)))
        return [
            "_".join(["pi", *(str(cell[j] + 1) if j in cell else "x" for j in range(len(K)))])
            for cell in cells
        ]

    @property
    def cell_labels(self) -> list:
        """Types are numbered from 1. A cell of a grid goes by the label of its probability."""
        return list(range(1, self.types + 1)) or self.table_labels(self.whole)

    @property
    def point_labels(self) -> list[str]:
        """Of the supports, then the intercepts."""
        slopes = [()] if len(self.K) == 1 else [(j + 1,) for j in range(len(self.K))]
        support = [
            label("b", *j, k + 1) for j, n in zip(slopes, self.K, strict=True) for k in range(n)
        ]
        return support + [label("a", k + 1) for k in range(self.types * self.intercept)]

    def ascending(self, theta: np.ndarray) -> np.ndarray | None:
        """The reordering of such a vector that sorts the categories; None if they are sorted."""
        where, values = self.places, theta.tolist()
        keys = [*where.support, where.intercepts][:1] if self.types else where.support
        if all(values[points] == sorted(values[points]) for points in keys):
            return None
        orders = [np.argsort(theta[points], kind="stable") for points in keys]
        if self.types:
            head = [start + orders[0] for start in range(0, where.size, self.types)]
        else:
            head = [np.arange(where.tables.stop).reshape(self.K)[np.ix_(*orders)].ravel()]
            head += [points.start + order for points, order in zip(keys, orders, strict=True)]
        return np.concatenate([*head, np.arange(where.size, len(theta))])


@lru_cache(maxsize=512)
def _matrix(grid: Grid, axes: Axes) -> np.ndarray:
    if grid.types:
        table = np.zeros((*grid.shape(axes), grid.types))
        table[(np.arange(grid.types),) * table.ndim] = 1.0
        return table.reshape(-1, grid.types)
    stored = grid.stored
    sizes = [prod(grid.shape(held)) for held in stored]
    i = next(i for i, held in enumerate(stored) if set(axes) <= set(held))
    rows = np.eye(sum(sizes))[sum(sizes[:i]) :][: sizes[i]].reshape(*grid.shape(stored[i]), -1)
    others = tuple(a for a, j in enumerate(stored[i]) if j not in axes)
    return rows.sum(axis=others).reshape(-1, sum(sizes))


@lru_cache(maxsize=64)
def _places(grid: Grid) -> Places:
    K, types = grid.K, grid.types
    marginals = [grid.matrix(axes) for axes in ([()] if types else combinations(grid.whole, 1))]
    edges = [marginals[0].shape[1] + sum(K[:j]) for j in range(len(K) + 1)]
    size = edges[-1] + types * grid.intercept
    if types:
        cells = np.arange(types)[:, None] + (edges[-1:] * grid.intercept + edges[:-1])
    else:
        cells = (
            np.array(list(np.ndindex(K)) if grid.joint else [], int).reshape(-1, len(K))
            + edges[:-1]
        )
    spans = slice(edges[0]), slice(edges[0], edges[-1]), slice(edges[-1], size)
    return Places(*spans, size, list(map(slice, edges, edges[1:])), marginals, cells)
