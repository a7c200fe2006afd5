"""Linear equations in the levels of crossed columns, solved in a time that follows their entries.

The levels of one column share no row, so their block of the matrix is diagonal. The largest such
block is eliminated. What it leaves, the Schur complement, is solved by conjugate gradients, since
factorising it would fill it in. reghdfe also iterates in this way (Correia, 2017).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ccrm.errors import DataError
from momentgen.runtime import compiled, prefetch, zeros

from .threads import stop_if_cancelled

# Several sets of dummies are collinear. This share of the diagonal picks one of the solutions.
RIDGE = 1e-10
EXACT = 1e-11  # of the right side's length, that the residual may keep
ROUGH = 1e-7  # the same, where the solution only enters a variance or a Newton step
AHEAD = 12  # how early a loop asks for a level, since many levels do not fit in the cache
_MOST_FACTORISED = 200  # levels that remain: so few are factorised sooner than iterated
_MOST_STEPS = 20_000
# The complement is formed if that takes at most this many products for each entry of the matrix.
# It does when workers meet few firms, which is also when the steps are many.
_MOST_PRODUCTS_PER_ENTRY = 20
_LEAST_PIVOT = 1e-6  # of a level's own diagonal, for one that the eliminated levels explain


class NotDefinite(ArithmeticError):
    """The matrix curves the wrong way in some direction."""


class LevelSolver:
    """For a sparse symmetric matrix that is positive definite, if only by a `RIDGE`."""

    def __init__(self, matrix: sparse.sparray) -> None:
        matrix = sparse.csr_array(matrix)
        self._diagonal = matrix.diagonal()
        if not (self._diagonal > 0).all():
            raise NotDefinite
        self._apart = _longest_diagonal_block(matrix)
        self._rest = np.r_[: self._apart.start, self._apart.stop : len(self._diagonal)]
        self._roots = np.sqrt(self._diagonal[self._apart, None])
        of_rest = matrix[self._rest]
        self._corner = of_rest[:, self._rest]
        # The complement is corner - links @ links_back, of which each is the other's transpose.
        self._links = of_rest[:, self._apart]
        self._links.data /= self._roots[self._links.indices, 0]
        self._links_back = matrix[self._apart][:, self._rest]
        self._links_back.data /= self._roots[:, 0].repeat(np.diff(self._links_back.indptr))

    def solve(self, right: np.ndarray, tolerance: float = EXACT) -> np.ndarray:
        """The solution, shaped as `right` is: (levels,) or (levels, columns)."""
        if right.ndim == 1:
            return self.solve(right[:, None], tolerance)[:, 0]
        solution = np.empty(right.shape)
        scaled = right[self._apart] / self._roots
        if len(self._rest):
            reduced = right[self._rest] - self._links @ scaled
            if len(self._rest) <= max(_MOST_FACTORISED, right.shape[1]):
                of_rest = cho_solve(self._factor, reduced, check_finite=False)
            else:
                squared_lengths = (1 / self._diagonal) @ right**2
                of_rest = self._iterate(reduced, tolerance**2 * squared_lengths)
            solution[self._rest] = of_rest
            scaled = scaled - self._links_back @ of_rest
        solution[self._apart] = scaled / self._roots
        return solution

    @cached_property
    def _factor(self) -> tuple[np.ndarray, bool]:
        complement = self._corner - self._links @ self._links_back
        try:
            return cho_factor(complement.toarray(), check_finite=False)
        except LinAlgError:
            raise NotDefinite from None

    @cached_property
    def _complement(self) -> sparse.csr_array | None:
        """None where it would cost more than it saves."""
        neighbours = np.diff(self._links_back.indptr).astype(float)
        if neighbours @ neighbours > _MOST_PRODUCTS_PER_ENTRY * self._links.nnz:
            return None
        complement = self._corner - self._links @ self._links_back
        return complement if complement.nnz < 2 * self._links.nnz + self._corner.nnz else None

    @cached_property
    def _pivots(self) -> np.ndarray:
        """(levels, 1): the complement's diagonal."""
        own, back = self._diagonal[self._rest], self._links_back
        explained = np.bincount(back.indices, back.data**2, len(own))
        return np.maximum(own - explained, _LEAST_PIVOT * own)[:, None]

    def _times(self, values: np.ndarray) -> np.ndarray:
        if self._complement is not None:
            return self._complement @ values
        return self._corner @ values - _times(self._links, _times(self._links_back, values))

    def _iterate(self, right: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Conjugate gradients (Hestenes and Stiefel, 1952), scaled by the complement's diagonal.

        All columns share each product with the matrix, which scipy's `cg` cannot do. Each stops
        when its squared residual, over the matrix's diagonal, is no more than is `allowed`.
        """
        own, pivots = self._diagonal[self._rest], self._pivots
        solution = np.zeros(right.shape)
        columns = np.arange(right.shape[1])  # those that are still open
        found = np.zeros(right.shape)
        residual = right
        direction = residual / pivots
        alignment = _column_products(residual, direction)
        for _ in range(_MOST_STEPS):
            is_open = np.einsum("ij,ij,i->j", residual, residual, 1 / own) > allowed[columns]
            if not is_open.all():
                solution[:, columns] = found
                columns, alignment, found, residual, direction = (
                    part.compress(is_open, axis=-1)
                    for part in (columns, alignment, found, residual, direction)
                )
            if not len(columns):
                return solution
            stop_if_cancelled()
            image = self._times(direction)
            curvature = _column_products(direction, image)
            if not (curvature > 0).all():
                raise NotDefinite
            step = alignment / curvature
            found += step * direction
            residual = residual - step * image
            scaled = residual / pivots
            before = alignment
            alignment = _column_products(residual, scaled)
            direction = scaled + alignment / before * direction
        raise DataError(
            f"The fixed effects did not settle in {_MOST_STEPS:,} steps, since very few rows link "
            "their levels. Absorb coarser groups, or one column with a level for each pair."
        )


def _times(matrix: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """matrix @ values, for values that the cache cannot hold."""
    starts, columns = (
        part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices)
    )
    return _product(starts, columns, matrix.data, np.ascontiguousarray(values))


@compiled("fixed effects")
def _product(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, values: np.ndarray
) -> np.ndarray:
    out = zeros((len(starts) - 1, values.shape[1]))
    for row in range(len(out)):
        for k in range(starts[row], starts[row + 1]):
            prefetch(values, columns[min(k + AHEAD, len(columns) - 1)])
            entry, column = entries[k], columns[k]
            for j in range(values.shape[1]):
                out[row, j] += entry * values[column, j]
    return out


def _column_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", left, right)


def _longest_diagonal_block(matrix: sparse.csr_array) -> slice:
    """The longest run of levels of which no two have an entry in common."""
    rows = np.arange(matrix.shape[0])
    is_before = matrix.indices < rows.repeat(np.diff(matrix.indptr))
    last_before = np.maximum.reduceat(np.where(is_before, matrix.indices, -1), matrix.indptr[:-1])
    starts = np.maximum.accumulate(last_before + 1)  # of the longest run that ends at each level
    end = int((rows - starts).argmax())
    return slice(int(starts[end]), end + 1)
