"""Constraints as equations in what a fit reports, whatever the method."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ccrm.errors import SpecificationError
from ccrm.estimates import EMPTY, Estimates, with_jacobian
from ccrm.expressions import linear_equation
from ccrm.grid import Grid
from ccrm.options import Quadrature
from ccrm.records import Imposed, Record

_ROUNDING = 1e-9  # in an equation whose largest coefficient is one
_NO_WEIGHT = 1e-13  # of one equation in another
_LEAST_SHARE = 1e-10  # stands for zero, which no log weight can give


class Equations(NamedTuple):
    """rows @ values = targets, for values laid out as in `Distribution.estimates`.

    No row follows from the others, or from the probabilities' adding up to one.
    """

    grid: Grid
    rows: np.ndarray  # (equations, values)
    targets: np.ndarray  # (equations,)
    independent: bool = False  # whether the table is also the product of its marginals

    @classmethod
    def none(cls, record: Record) -> "Equations":
        fitted = record.distribution
        return cls(fitted.grid, np.zeros((0, len(fitted.estimates.values))), np.zeros(0))

    def plus(self, row: np.ndarray, target: float) -> "Equations":
        return self._replace(
            rows=np.vstack([self.rows, row]), targets=np.append(self.targets, target)
        )

    def _dependent_cells(self) -> list[tuple[int, ...]]:
        """Those whose probabilities follow from the rest, if the slopes are independent."""
        if not self.independent:
            return []
        return [cell for cell in np.ndindex(self.grid.K) if np.count_nonzero(cell) > 1]

    def gaps(self, values: np.ndarray) -> np.ndarray:
        """What is zero where all of them hold. The values may be complex."""
        gaps = self.rows @ values - self.targets
        if not self.independent:
            return gaps
        grid, table = self.grid, values[self.grid.places.tables]
        product = reduce(np.multiply.outer, [matrix @ table for matrix in grid.places.marginals])
        excess = table.reshape(grid.K) - product
        return np.append(gaps, [excess[cell] for cell in self._dependent_cells()])

    def tangent(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and targets of linear equations that agree with all of them near the values."""
        if not self.independent:
            return self.rows, self.targets
        gaps, rows = with_jacobian(self.gaps, values)
        return rows, rows @ values - gaps

    def gaps_in_logs(self, values: np.ndarray) -> np.ndarray:
        """`gaps` for several values, on a last axis, in the form that is most nearly linear in the
        cells' log weights: a share's is in its log odds, and independence is in log odds ratios.
        """
        tables = self.grid.places.tables
        values = values[: self.rows.shape[1]]
        gaps = list(self.rows @ values - self.targets[:, None])
        for k, (row, target) in enumerate(zip(self.rows, self.targets, strict=True)):
            if not row[tables.stop :].any():
                above, below = (_positive(sign * (row[tables] - target)) for sign in (1, -1))
                gaps[k] = np.log(above @ values[tables] / (below @ values[tables]))
        for cell in self._dependent_cells():
            logs = np.log(values[tables]).reshape(*self.grid.K, -1)
            corner = logs[(0,) * len(cell)]
            main_effects = sum(logs[tuple(edge)] - corner for edge in np.diag(cell))
            gaps.append(logs[cell] - corner - main_effects)
        return np.array(gaps).reshape(len(gaps), values.shape[1])

    def with_total(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and targets, and that the probabilities add up to one."""
        total = np.zeros(self.rows.shape[1])
        total[self.grid.places.tables] = 1.0
        return np.vstack([self.rows, total]), np.append(self.targets, 1.0)

    def _addends(self, rows: np.ndarray) -> np.ndarray:
        """(rows, equations): what each target adds to a row's value; NaN if that is left open."""
        known, targets = self.with_total()
        weights = np.linalg.lstsq(known.T, rows.T)[0].T
        follows = np.abs(weights @ known - rows).max(axis=1, initial=0) < _ROUNDING
        weights[np.abs(weights) < _NO_WEIGHT] = 0.0  # or targets in larger units would leak in
        return np.where(follows[:, None], weights * targets, np.nan)

    def implied(self, rows: np.ndarray) -> np.ndarray:
        """For each of these rows, the value that the linear equations give it; else NaN."""
        return self._addends(rows).sum(axis=1)

    def excess(self, rows: np.ndarray, targets: np.ndarray | float, rounding: float) -> np.ndarray:
        """`implied` less these targets; zero within this share of the numbers that give it."""
        addends = self._addends(rows)
        excess = addends.sum(axis=1) - targets
        return np.where(np.abs(excess) <= rounding * np.abs(addends).sum(axis=1), 0.0, excess)

    def exactly(self, estimates: Estimates) -> Estimates:
        """The estimates, with what the equations fix at just its value, and with no variance."""
        values, cov = estimates.values.copy(), estimates.cov.copy()
        named = np.flatnonzero(self.with_total()[0].any(axis=0))
        implied = self.implied(1.0 * (named[:, None] == np.arange(self.rows.shape[1])))
        fixed = named[~np.isnan(implied)]
        values[fixed] = [_rounded(value, self.targets) for value in implied[~np.isnan(implied)]]
        cov[fixed] = cov[:, fixed] = 0.0
        return Estimates(values, cov)

    @property
    def concern_cells(self) -> bool:
        """Whether they restrict a probability, a random coefficient, or how types differ in u."""
        return self.independent or bool(self.rows[:, : self.grid.places.size].any())


def _positive(weights: np.ndarray) -> np.ndarray:
    """Their positive part. If there is none, a trace of those that are zero stands for it."""
    return weights.clip(0) if weights.max() > 0 else _LEAST_SHARE * (weights == 0)


def _rounded(value: float, targets: np.ndarray) -> float:
    """Without the rounding error of solving for it."""
    if abs(value) <= 1e-14 * np.abs(targets).max(initial=1e-300):
        return 0.0
    return float(f"{value:.14g}")


def equations_for(record: Record, texts: Sequence[str], independent: bool) -> Equations:
    """Those that the texts give for a fit like this one. Contradictions are refused."""
    grid = record.distribution.grid
    if not grid.joint:
        raise SpecificationError(
            "Constraints need the joint table, which these moments do not identify. Raise order to "
            f'{record.spec.joint_order}, or use method="likelihood".'
        )
    equations = Equations.none(record)._replace(independent=independent)
    labels, n_reported = record.labels, len(grid.to_reported)
    for text in texts:
        in_labels, target = linear_equation(text, labels)
        row = np.append(in_labels[:n_reported] @ grid.to_reported, in_labels[n_reported:])
        largest = row[np.abs(row).argmax()] or 1.0
        row, target = row / largest, target / largest
        (excess,) = equations.excess(row[None], target, _ROUNDING)
        if np.isnan(excess):
            equations = equations.plus(row, target)
        elif excess:
            raise SpecificationError(
                f"The constraint {text!r} contradicts itself, those before it, or the "
                "probabilities' adding up to one. Correct it, or leave it out."
            )
    _require_feasible(equations, record)
    return equations


def equations_on(quadrature: Quadrature, grid: Grid) -> Equations:
    """Those that make a grid's types the quadrature's points. They name only the cells' values."""
    from scipy.linalg import null_space

    identity, weights = np.eye(grid.places.size), np.array(quadrature.weights)
    commonest = weights.argmax()
    shares = identity[grid.places.tables] - np.outer(weights / weights.max(), identity[commonest])
    rows = [np.delete(shares, commonest, axis=0)]
    terms = np.column_stack([np.ones(len(weights)), quadrature.points])
    for places in grid.places.cells.T:
        is_first_slope = places[0] == grid.places.points.start
        rows.append(null_space((terms[:, :2] if is_first_slope else terms).T).T @ identity[places])
    return Equations(grid, np.vstack(rows), np.zeros(sum(map(len, rows))))


def _require_feasible(equations: Equations, record: Record) -> None:
    """Probabilities and standard deviations cannot be negative, and categories must ascend."""
    from scipy.optimize import linprog

    rows, targets = equations.with_total()
    grid, size = equations.grid, rows.shape[1]
    lower = np.full(size, -np.inf)
    lower[grid.places.tables] = 0.0
    lower[record.places.type_sds] = EMPTY * record.residual_sd
    bounds = np.column_stack([lower, np.full(size, np.inf)])

    def has_solution(at_least_zero: np.ndarray) -> bool:
        """The solver's tolerance is absolute, so what the equations fix is also checked itself."""
        if (equations.excess(at_least_zero, 0.0, _NO_WEIGHT) < 0).any():
            return False
        zeros = np.zeros(len(at_least_zero))
        tight = {"primal_feasibility_tolerance": _LEAST_SHARE}
        problem = np.zeros(size), -at_least_zero, zeros, rows, targets, bounds
        return linprog(*problem, options=tight).success

    if not has_solution(_probabilities(grid, size)):
        raise SpecificationError(
            "The constraints put a probability outside [0, 1], or a standard deviation at or below "
            "zero. Correct them."
        )
    if not has_solution(grid.gaps(size)):
        raise SpecificationError(
            "The constraints contradict the numbering of the categories, whose slopes ascend, as "
            "in b_1 <= b_2. Number them the other way round."
        )


def _probabilities(grid: Grid, size: int) -> np.ndarray:
    """The rows that give each cell's and each marginal probability, from `size` values."""
    cells = np.eye(grid.n_cells, size)
    return np.vstack([cells, *(marginal @ cells for marginal in grid.places.marginals)])


def unmet() -> SpecificationError:
    return SpecificationError(
        "No fit was found that meets the constraints. They contradict independence, or put a slope "
        "implausibly far from that of least squares. Check their values and units."
    )


def excess_variance(
    rows: np.ndarray, gaps: np.ndarray, cov: np.ndarray, naive: np.ndarray
) -> float:
    """What the rise in a criterion must be divided by, to be chi-square where `rows` have `gaps`.

    The rise is about the Wald statistic under the `naive` covariance, which the criterion's own
    curvature gives. So this is its ratio to the Wald statistic under the true one.
    """
    units = np.sqrt(np.abs(((rows @ cov) * rows).sum(axis=1)))
    if not (np.isfinite(units).all() and units.all() and gaps.any()):
        return 1.0
    rows, gaps = rows / units[:, None], gaps / units
    under_naive, under_true = (
        gaps @ np.linalg.pinv(rows @ matrix @ rows.T, hermitian=True) @ gaps
        for matrix in (naive, cov)
    )
    return float(under_naive / under_true) if under_naive > 0 < under_true else 1.0


def imposed_on(
    free: Record, equations: Equations, texts: Sequence[str], statistic: float, least: float
) -> Imposed:
    """The record of the constraints, given the statistics of their test."""
    n_cells, size = equations.grid.n_cells, equations.rows.shape[1]
    anywhere = np.zeros(size)
    marginals = [np.sqrt(np.arange(2.0, 2 + K)) for K in equations.grid.shape(equations.grid.whole)]
    table = reduce(np.multiply.outer, marginals).ravel()
    anywhere[:n_cells] = table / table.sum()
    rows = np.vstack([equations.tangent(anywhere)[0], equations.with_total()[0][-1]])
    return Imposed(
        tuple(texts),
        equations.independent,
        int(np.linalg.matrix_rank(rows, _ROUNDING)) - 1,
        max(statistic, 0.0),
        max(min(statistic, least), 0.0),
        _is_on_boundary(equations, free),
        free.distribution.estimates.values,
    )


def _is_on_boundary(equations: Equations, record: Record) -> bool:
    """Whether they empty a cell, or give two cells the same coefficients."""
    grid, identity = equations.grid, np.eye(equations.rows.shape[1])
    if (equations.implied(_probabilities(grid, len(identity))) < EMPTY).any():
        return True
    places = grid.places.cells
    if record.type_sd_labels:
        places = np.column_stack([places, np.r_[record.places.type_sds]])
    return any(
        (equations.excess(identity[first] - identity[second], 0.0, _ROUNDING) == 0).all()
        for first, second in combinations(places, 2)
    )
