"""A model as a table of parameters: which index, cells and column each belongs to."""

from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ccrm.grid import Grid
from ccrm.sums.mixture import MEAN, SCALE, WEIGHT, Table


def softmax(logits: np.ndarray) -> np.ndarray:
    shares = np.exp(logits - logits.real.max(axis=0))
    return shares / shares.sum(axis=0)


class Model(NamedTuple):
    """The columns are 1, y, the slopes' regressors, dense controls, `shares`, then `scale`."""

    grid: Grid
    intercept: bool
    controls: int
    shares: int
    scale: int
    dummies: int = 0
    scale_by_type: bool = False


class Shape:
    """Where each kind of parameter stands in a model with L normals.

    The `head` is all that differs between cells. Probabilities are logits, and scales logarithms.
    """

    def __init__(self, model: Model, L: int) -> None:
        self.model, self.L, self.places = model, L, model.grid.places
        self.C = C = len(self.places.cells)
        self.cells, self.points = self.places.tables, slice(C, self.places.size)
        by_type = C * (C > 1)
        sizes = [by_type * model.shares, by_type * model.scale_by_type, 1, model.scale]
        sizes += [model.controls, 3 * L, model.dummies]
        spans = [slice(*ends) for ends in pairwise(accumulate([self.places.size, *sizes]))]
        self.odds, self.type_scales, location, self.scale = spans[:4]
        self.controls, self.normals, self.dummies = spans[4:]
        self.head = self.location = location.start
        self.size = self.dummies.stop
        self.weights, self.means, self.scales = (
            slice(self.normals.start + i, self.normals.stop, 3) for i in range(3)
        )
        self.has_odds, self.has_type_scales = (size > 0 for size in sizes[:2])
        self.common_intercept = model.intercept and not model.grid.intercept
        # Otherwise the mean of u is free, and is moved into the intercept at the end.
        self.centred = not model.intercept or self.has_type_scales or model.scale > 0
        self.margins = np.vstack(self.places.marginals)
        self.logits = np.column_stack([np.arange(C), np.r_[self.odds].reshape(C, -1)])
        # Only differences count among the logits, the normals' weights and means, and type scales.
        unused = self.logits.shape[1] + 2 + self.has_type_scales + (not self.common_intercept)
        self.n_parameters = self.size - unused

    def __reduce__(self) -> tuple:
        return shape_of, (self.model, self.L)

    @cached_property
    def entries(self) -> list[tuple[int, int, int, int]]:
        model, C, p = self.model, self.C, len(self.model.grid.K)
        shares, scale = 2 + p + model.controls, 2 + p + model.controls + model.shares
        entries = [(self.location, C, MEAN, 0)] * (self.common_intercept or model.dummies > 0)
        entries += [(a, C, SCALE, scale + j) for j, a in enumerate(np.r_[self.scale])]
        entries += [(a, C, MEAN, 2 + p + j) for j, a in enumerate(np.r_[self.controls])]
        columns = [0] * model.grid.intercept + list(range(2, 2 + p))
        for c, own in enumerate(self.places.cells):
            entries += [(a, c, WEIGHT, j and shares + j - 1) for j, a in enumerate(self.logits[c])]
            entries += [(a, c, MEAN, column) for a, column in zip(own, columns, strict=True)]
            entries += [(self.type_scales.start + c, c, SCALE, 0)] * self.has_type_scales
        return entries

    @cached_property
    def table(self) -> Table:
        return Table.of(self.entries, self.C, self.L)

    @cached_property
    def odds_table(self) -> Table:
        """The logits alone, on the columns of `shares`. Its sums normalise the probabilities."""
        entries = [(a, c, WEIGHT, j) for a, (c, j) in enumerate(np.ndindex(self.logits.shape))]
        return Table.of(entries, self.C, 1)

    @cached_property
    def cell_tables(self) -> list[Table]:
        """Each cell's density alone."""
        own = [entry for entry in self.entries if entry[2] != WEIGHT]
        return [
            Table.of(
                [(a, cell != c, *rest) for a, cell, *rest in own if cell in (c, self.C)], 1, self.L
            )
            for c in range(self.C)
        ]

    def marginals(self, theta: np.ndarray) -> np.ndarray:
        """With `shares`, where its terms are at their means."""
        return self.margins.dot(softmax(theta[self.cells]))

    def ascending(self, theta: np.ndarray) -> np.ndarray:
        """The reordering of theta that sorts the categories."""
        order = self.model.grid.ascending(theta)
        if order is None:
            return np.arange(self.size)
        for span in (self.odds, self.type_scales):
            order[span] = order[span].reshape(self.C, -1)[order[self.cells]].ravel()
        return order

    def outline(self, theta: np.ndarray) -> np.ndarray:
        """The sorted probabilities and coefficients, by which two maxima are told apart."""
        head = theta[self.ascending(theta)[: self.places.size]]
        head[self.cells] = softmax(head[self.cells])
        if self.model.grid.intercept and not self.centred:
            head[self.places.intercepts] += softmax(theta[self.weights]).dot(theta[self.means])
        return head


@lru_cache(maxsize=256)
def shape_of(model: Model, L: int) -> Shape:
    return Shape(model, L)
