"""The cells of a distribution of coefficients: where its parameters stand, and their names."""

from __future__ import annotations

from functools import lru_cache
from itertools import accumulate, combinations
from math import prod
from typing import NamedTuple

import numpy as np

from momentgen.runtime import Specification

INTERCEPT = "Intercept"
Axes = tuple[int, ...]  # the slopes, numbered from zero, that a table of probabilities is over


def label(stem: str, *indices: int) -> str:
    """Such as b_1_2."""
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

    K: tuple[int, ...]  # the number of values of each slope
    joint: bool = True
    types: int = 0
    intercept: bool = False  # whether each type has its own
    product: bool = False  # whether the slopes are independent, so that only the marginals stand
    marginals_only: bool = False  # whether they stand alone because the data identify no more

    @classmethod
    def of(cls, spec: Specification, joint: bool = False) -> Grid:
        """That of a specification; with `joint`, its whole table even if moments do not give it."""
        joint, alone = joint or spec.identifies_joint, spec.widest_table == 1
        return cls(spec.K, joint, spec.types, spec.intercept, spec.independent, alone)

    @property
    def has_pairs(self) -> bool:
        """Whether the table of each pair of slopes is estimated."""
        return not (self.product or self.marginals_only)

    @property
    def n_cells(self) -> int:
        return self.types or prod(self.K)

    @property
    def places(self) -> Places:
        return _places(self)

    @property
    def whole(self) -> Axes:
        """The axes of the table of all cells. That of types is a vector, with no slope's axis."""
        return () if self.types else tuple(range(len(self.K)))

    @property
    def stored(self) -> list[Axes]:
        """The tables that are parameters."""
        if self.joint:
            return [self.whole]
        slopes = range(len(self.K))
        return [*combinations(slopes, 1), *(combinations(slopes, 2) if self.has_pairs else ())]

    @property
    def reported(self) -> list[Axes]:
        """The stored tables, and the marginals if those are not among them."""
        if self.joint and len(self.K) > 1:
            return self.stored + [(j,) for j in self.whole]
        return self.stored

    def shape(self, axes: Axes) -> tuple[int, ...]:
        """That of the table over these axes."""
        return tuple(self.K[j] for j in axes) or (self.types,)

    def of_one_cell(self) -> Grid:
        """The grid in which nothing varies."""
        return self._replace(K=(1,) * len(self.K), types=min(self.types, 1))

    def matrix(self, axes: Axes) -> np.ndarray:
        """The matrix that gives the flattened table over `axes` from the stored tables."""
        return _matrix(self, axes)

    @property
    def to_reported(self) -> np.ndarray:
        """The matrix that gives the `reported` tables from the stored ones."""
        return np.vstack([self.matrix(axes) for axes in self.reported])

    def table_labels(self, axes: Axes) -> list[str]:
        """pi_1_2 for a cell of the joint table, lambda_j_k for a marginal, pi_1_x_2 for a pair."""
        if self.types:
            return [label("pi", k + 1) for k in range(self.types)]
        if len(axes) == 1 and len(self.K) > 1:
            return [label("lambda", axes[0] + 1, k + 1) for k in range(self.K[axes[0]])]
        labels = []
        for cell in np.ndindex(self.shape(axes)):
            indices = ["x"] * len(self.K)
            for j, k in zip(axes, cell, strict=True):
                indices[j] = str(k + 1)
            labels.append("_".join(["pi", *indices]))
        return labels

    @property
    def cell_labels(self) -> list[int] | list[str]:
        """Types are numbered from 1. A cell of a grid goes by the label of its probability."""
        if self.types:
            return list(range(1, self.types + 1))
        return self.table_labels(self.whole)

    @property
    def point_labels(self) -> list[str]:
        """Of the supports, as b_k for one slope and b_j_k for several; then the intercepts, a_k."""
        if len(self.K) == 1:
            labels = [label("b", k + 1) for k in range(self.K[0])]
        else:
            labels = [label("b", j + 1, k + 1) for j, K in enumerate(self.K) for k in range(K)]
        if self.intercept:
            labels += [label("a", k + 1) for k in range(self.types)]
        return labels

    def summary_label(self, stem: str, j: int) -> str:
        """Of slope j's "mean" or "sd", which is numbered only if there are several slopes."""
        return stem if len(self.K) == 1 else label(stem, j + 1)

    def ratio_label(self, j: int) -> str:
        """Of slope j's last value over its first, as in "b_2 / b_1"."""
        points = self.point_labels[sum(self.K[:j]) :]
        return f"{points[self.K[j] - 1]} / {points[0]}"

    @property
    def sorted_by(self) -> list[slice]:
        """The runs of coefficients that ascend. Types go by their first slope, or if they have none
        by their intercept.
        """
        places = self.places
        return (places.support[:1] or [places.intercepts]) if self.types else places.support

    def gaps(self, size: int) -> np.ndarray:
        """(gaps, size): the matrix that gives each of those coefficients less the one before."""
        return _gaps(self, size)

    def ascending(self, theta: np.ndarray) -> np.ndarray | None:
        """The reordering that sorts the categories of a vector laid out as in `Places`; None if
        they are sorted.
        """
        places, keys = self.places, self.sorted_by
        values = theta.tolist()
        if all(values[key] == sorted(values[key]) for key in keys):
            return None
        orders = [np.argsort(theta[key], kind="stable") for key in keys]
        if self.types:  # the vector is then made of runs with one number for each type
            parts = [start + orders[0] for start in range(0, places.size, self.types)]
        else:
            parts = [np.arange(self.n_cells).reshape(self.K)[np.ix_(*orders)].ravel()]
            parts += [key.start + order for key, order in zip(keys, orders, strict=True)]
        return np.concatenate([*parts, np.arange(places.size, len(theta))])


@lru_cache(maxsize=64)
def _gaps(grid: Grid, size: int) -> np.ndarray:
    identity = np.eye(grid.places.size, size)
    return np.vstack([np.diff(identity[run], axis=0) for run in grid.sorted_by])


@lru_cache(maxsize=512)
def _matrix(grid: Grid, axes: Axes) -> np.ndarray:
    if grid.types:  # only the diagonal of any table has probability
        table = np.zeros((*grid.shape(axes), grid.types))
        table[(np.arange(grid.types),) * table.ndim] = 1.0
        return table.reshape(-1, grid.types)
    # Take the first stored table that has all these axes, and sum over its others.
    sizes = [prod(grid.shape(stored)) for stored in grid.stored]
    which = next(i for i, stored in enumerate(grid.stored) if set(axes) <= set(stored))
    source = grid.stored[which]
    first = sum(sizes[:which])
    picks = np.eye(sizes[which], sum(sizes), first).reshape(*grid.shape(source), -1)
    others = tuple(axis for axis, j in enumerate(source) if j not in axes)
    return picks.sum(axis=others).reshape(-1, sum(sizes))


@lru_cache(maxsize=64)
def _places(grid: Grid) -> Places:
    marginal_axes: list[Axes] = [()] if grid.types else [(j,) for j in grid.whole]
    marginals = [grid.matrix(axes) for axes in marginal_axes]
    n_probabilities = marginals[0].shape[1]
    *first_points, first_intercept = accumulate(grid.K, initial=n_probabilities)
    size = first_intercept + grid.types if grid.intercept else first_intercept
    if grid.types:
        of_first_type = [first_intercept, *first_points] if grid.intercept else first_points
        cells = np.arange(grid.types)[:, None] + of_first_type
    else:
        categories = list(np.ndindex(grid.K)) if grid.joint else []
        cells = np.array(categories, int).reshape(-1, len(grid.K)) + first_points
    return Places(
        tables=slice(n_probabilities),
        points=slice(n_probabilities, first_intercept),
        intercepts=slice(first_intercept, size),
        size=size,
        support=[slice(first, first + K) for first, K in zip(first_points, grid.K, strict=True)],
        marginals=marginals,
        cells=cells,
    )
