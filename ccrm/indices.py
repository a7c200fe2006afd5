"""A fitted model, as it applies to any rows: each cell's log weight, mean and log scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Layout, Rows

ALL_CELLS = -1
_INDEX, _CELL, _COLUMN, _VALUE = range(4)


class Indices(NamedTuple):
    """Each index is linear in the columns: one, the regressors, then `shares` and `scale`.

    Fixed effects and any offset are added to the mean apart from this.
    """

    entries: np.ndarray  # (entries, 4): an index, a cell or ALL_CELLS, a column, its coefficient

    @classmethod
    def of(cls, table: np.ndarray) -> Indices:
        """From coefficients by (index, cell, column), where the last cell stands for all."""
        index, cell, column = np.nonzero(table)
        values = table[index, cell, column]
        cell[cell == table.shape[1] - 1] = ALL_CELLS
        return cls(np.column_stack([index, cell, column, values]))

    def _of(self, index: int) -> np.ndarray:
        return self.entries[self.entries[:, _INDEX] == index]

    def roles_in(self, layout: Layout, *indices: int) -> set[str]:
        """Which of "shares" and "scale" have columns in any of these indices."""
        columns = np.concatenate([self._of(index)[:, _COLUMN] for index in indices])
        first, second = len(layout.names), len(layout.names) + len(layout.share_terms)
        used = {"shares": (first <= columns) & (columns < second), "scale": second <= columns}
        return {role for role, marks in used.items() if marks.any()}

    def values(self, index: int, rows: Rows, layout: Layout, n_cells: int) -> np.ndarray:
        """(cells, rows), or (cells, 1) if it is the same in all rows. `layout` is the fit's."""
        entries = self._of(index)
        values = np.zeros((n_cells, len(rows) if entries[:, _COLUMN].any() else 1))
        first_sparse, first_share = len(rows.columns), len(layout.names)
        columns = {0: 1.0, **dict(enumerate(rows.columns[1:], 1))}
        columns |= dict(enumerate(rows.shares, first_share))
        columns |= dict(enumerate(rows.scale, first_share + len(layout.share_terms)))
        of_dummies = np.zeros(first_share - first_sparse)
        common = np.zeros(values.shape[1])
        for _, cell, column, coefficient in entries.tolist():
            if first_sparse <= column < first_share:
                of_dummies[int(column) - first_sparse] = coefficient
            elif cell == ALL_CELLS:
                common += coefficient * columns[int(column)]
            else:
                values[int(cell)] += coefficient * columns[int(column)]
        if rows.dummies is not None and of_dummies.any():
            common += rows.dummies @ of_dummies
        return values + common

    def renumbered(self, order: np.ndarray) -> Indices:
        """With cell k as cell order[k] was."""
        entries = self.entries.copy()
        entries[:, _CELL] = np.append(np.argsort(order), ALL_CELLS)[entries[:, _CELL].astype(int)]
        return Indices(entries)

    def fits(self, layout: Layout, n_indices: int, n_cells: int) -> bool:
        """Whether every entry has a place in such a model, as damage to a file might prevent."""
        width = len(layout.names) + len(layout.share_terms) + len(layout.scale_terms)
        places = self.entries[:, :_VALUE]
        is_inside = (places >= [0, ALL_CELLS, 0]) & (places < [n_indices, n_cells, width])
        return bool(is_inside.all() and np.isfinite(self.entries).all())
