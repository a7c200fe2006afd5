"""The blocks that tell cells apart: their probabilities, coefficients, log odds and scales."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ccrm.estimators.assessment import BOUND
from ccrm.grid import Grid
from ccrm.records import odds_labels, type_sd_labels
from ccrm.sums.mixture import Entry
from ccrm.sums.parameter_terms import LOG_TOTAL, NORMAL_PRIOR, SCALE_PENALTY, Term
from momentgen.runtime import CONSTANT, MEAN, SCALE, WEIGHT

from .block import Block, Fitted, Spreading, Values
from .components import Normals, moments_of_u
from .frame import Frame

# How widely the starts vary, as standard deviations. They were tuned on the paper's designs.
_LOG_WEIGHT_SPREAD = 0.5
_LOG_WEIGHT_SPREAD_IN_A_TABLE = 0.9  # of several slopes, whose marginals average it out
_LOG_GAP_SPREAD = 0.7  # of the gaps between a slope's values
_LOG_SCALE_SPREAD = 0.3
_THINNEST_START = 0.02  # of an equal share; a start is pulled off the boundary by this much
_NARROWEST_START = 0.02  # of the residual's standard deviation

_STEEPEST_ODDS = 30.0  # in log odds, for one standard deviation of a term
_ODDS_PRIOR_SD = 5.0  # in the same units
_LOG_NARROWEST_TYPE = math.log(0.01)  # its scale, against the commonest type's
# A type has collapsed if it is this much narrower than the commonest, and has this few rows.
_LOG_NARROW_TYPE = math.log(0.25)
_FEW_ROWS_PER_PARAMETER = 10


@dataclass(frozen=True)
class Shares(Block):
    """The log weight of each cell. Only their differences count."""

    grid: Grid
    by_cell = True

    @property
    def size(self) -> int:
        return self.grid.n_cells

    def entries(self) -> Iterator[Entry]:
        return (Entry(cell, cell, WEIGHT, CONSTANT) for cell in range(self.size))

    def labels(self, frame: Frame) -> list[str]:
        return self.grid.table_labels(self.grid.whole)

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        return fit.shares

    def penalty(self, typical_scale: float) -> Iterator[Term]:
        """The log of each marginal probability, as if each category had one more row.

        It is zero where they are equal.
        """
        marginals = self.grid.places.marginals
        for matrix in marginals:
            for members in matrix:
                yield Term(LOG_TOTAL, np.flatnonzero(members), offset=math.log(len(matrix)))
        yield Term(LOG_TOTAL, range(self.size), factor=-sum(map(len, marginals)))

    @property
    def n_redundant(self) -> int:
        return 1

    def normalised(self, values: np.ndarray, commonest_cell: int, penalised: bool) -> list[int]:
        return [commonest_cell]

    def log_weights(self, scores: np.ndarray) -> np.ndarray:
        """Those of a start with these scores."""
        is_table = not self.grid.types and len(self.grid.K) > 1
        return scores * (_LOG_WEIGHT_SPREAD_IN_A_TABLE if is_table else _LOG_WEIGHT_SPREAD)

    def spread_start(self, scores: np.ndarray, spreading: Spreading) -> np.ndarray:
        return self.log_weights(scores)

    def start_from(self, reported: np.ndarray, frame: Frame) -> np.ndarray:
        """Cells with no given probability share what is left."""
        rest = (1 - np.nansum(reported)) / max(1, np.isnan(reported).sum())
        return np.log(
            np.where(np.isnan(reported), rest, reported).clip(_THINNEST_START / self.size)
        )

    def on_grid(self, grid: Grid) -> "Shares":
        return Shares(grid)


@dataclass(frozen=True)
class Coefficients(Block):
    """Each slope's values, then any random intercepts, as gaps from least squares."""

    grid: Grid
    columns: range  # the random regressors'
    by_cell = True

    @property
    def size(self) -> int:
        return self.grid.places.size - self.grid.n_cells

    @property
    def of_cells(self) -> np.ndarray:
        """(cells, coefficients): each cell's intercept, if it has one, then its slopes."""
        return self.grid.places.cells - self.grid.n_cells

    @property
    def _n_slopes(self) -> int:
        return sum(self.grid.K)

    def entries(self) -> Iterator[Entry]:
        columns = [CONSTANT, *self.columns] if self.grid.intercept else list(self.columns)
        for cell, parameters in enumerate(self.of_cells.tolist()):
            for parameter, column in zip(parameters, columns, strict=True):
                yield Entry(parameter, cell, MEAN, column)

    def labels(self, frame: Frame) -> list[str]:
        return self.grid.point_labels

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        frame, K = fit.frame, self.grid.K
        units = frame.sd * frame.slopes.to_user.diagonal().repeat(K)
        gaps = units[:, None] * fit[self][: self._n_slopes]
        slopes = frame.least_squares.coefficients[1 : 1 + len(K)].repeat(K)[:, None] + gaps
        if not self.grid.intercept:
            return slopes
        # In working units a type's intercept is its level at the means of the regressors.
        gaps_by_slope = gaps.reshape(len(K), self.grid.types, gaps.shape[1])
        at_means = frame.sd * fit[self][self._n_slopes :] + fit.level
        return np.vstack([slopes, at_means - np.tensordot(frame.slopes.shift, gaps_by_slope, 1)])

    def reach(self, frame: Frame) -> np.ndarray:
        """For each parameter, how much larger than its effect on the outcome it may be.

        That is over one for types' slopes on collinear regressors, which can offset one another.
        """
        reach = np.ones(self.size)
        if self.grid.types:
            lengths = np.sqrt((frame.effects_to_slopes**2).sum(axis=1))
            reach[: self._n_slopes] = lengths.repeat(self.grid.K)
        return reach

    def bounds(self, frame: Frame, floor: float) -> tuple[Values, Values]:
        upper = BOUND * self.reach(frame)
        upper[self._n_slopes :] *= 2  # intercepts may also have to offset the mean of u
        return -upper, upper

    def spread_start(self, scores: np.ndarray, spreading: Spreading) -> np.ndarray:
        """Their mean is least squares, and their effects have the variance that is `explained`."""
        if self.grid.types and not (spreading.is_neutral and self.grid.K):
            return self._types_in_any_direction(scores, spreading)
        return self._ascending_slopes(scores, spreading)

    def _types_in_any_direction(self, scores: np.ndarray, spreading: Spreading) -> np.ndarray:
        shares = spreading.probabilities
        effects = scores[self.of_cells]
        if spreading.is_neutral:  # these types have intercepts alone
            effects = np.arange(float(self.grid.types))[:, None]
        effects = effects - shares @ effects
        effects *= _scaling(shares @ (effects**2).sum(axis=1), spreading.explained)
        slopes = slice(int(self.grid.intercept), None)
        effects[:, slopes] = effects[:, slopes] @ spreading.frame.effects_to_slopes.T
        values = np.zeros(self.size)
        values[self.of_cells] = effects
        return values

    def _ascending_slopes(self, scores: np.ndarray, spreading: Spreading) -> np.ndarray:
        shares = spreading.probabilities
        values = np.zeros(self.size)
        first = 0
        for j, K in enumerate(self.grid.K):
            points = np.exp(_LOG_GAP_SPREAD * scores[first : first + K]).cumsum()
            values[first : first + K] = points - self.grid.matrix((j,)) @ shares @ points
            first += K
        slopes = values[self.of_cells[:, int(self.grid.intercept) :]]
        effects = np.linalg.solve(spreading.frame.effects_to_slopes, slopes.T)
        return values * _scaling(shares @ (effects**2).sum(axis=0), spreading.explained)

    def reordering(self, cells: np.ndarray) -> np.ndarray:
        order = np.arange(self.size)
        order[self.of_cells] = self.of_cells[cells]
        return order

    def on_grid(self, grid: Grid) -> "Coefficients":
        return replace(self, grid=grid)


def _scaling(variance: float, wanted: float) -> float:
    """The factor that gives effects the wanted variance. Constant ones stay at zero."""
    return math.sqrt(wanted / variance) if variance > 1e-12 else 0.0


@dataclass(frozen=True)
class ShareTerms(Block):
    """Each type's coefficients on the terms of `shares`, in its log weight."""

    types: int
    columns: range
    by_cell = True

    @property
    def size(self) -> int:
        return self.types * len(self.columns)

    def entries(self) -> Iterator[Entry]:
        for parameter, (cell, term) in enumerate(np.ndindex(self.types, len(self.columns))):
            yield Entry(parameter, cell, WEIGHT, self.columns[term])

    def labels(self, frame: Frame) -> list[str]:
        return odds_labels(self.types, frame.shares.names)

    def slopes(self, fit: Fitted) -> np.ndarray:
        """(later types, terms, values of theta): the slopes of the log odds against type 1."""
        working = fit[self].reshape(self.types, len(self.columns), -1)
        return fit.frame.shares.to_user @ (working[1:] - working[0])

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        log_weights = fit.of_kind(Shares)
        slopes = self.slopes(fit)
        intercepts = log_weights[1:] - log_weights[0] - fit.frame.shares.shift @ slopes
        return np.concatenate([intercepts[:, None], slopes], axis=1).reshape(-1, slopes.shape[2])

    def bounds(self, frame: Frame, floor: float) -> tuple[Values, Values]:
        return -_STEEPEST_ODDS, _STEEPEST_ODDS

    def penalty(self, typical_scale: float) -> Iterator[Term]:
        """A normal prior on each coefficient's gap from its mean over the types."""
        gaps_from_mean = np.eye(self.types) - 1 / self.types
        for of_term in np.arange(self.size).reshape(self.types, -1).T:
            for gap in gaps_from_mean:
                yield Term(NORMAL_PRIOR, of_term, gap / _ODDS_PRIOR_SD)

    @property
    def n_redundant(self) -> int:
        return len(self.columns)

    def normalised(self, values: np.ndarray, commonest_cell: int, penalised: bool) -> range:
        return range(commonest_cell * len(self.columns), (commonest_cell + 1) * len(self.columns))

    def steepest(self, values: np.ndarray) -> float:
        """The most that one standard deviation of any mix of the terms moves some log odds."""
        by_type = values.reshape(self.types, -1)
        return float(np.linalg.norm(by_type[:, None] - by_type, axis=2).max())


@dataclass(frozen=True)
class TypeScales(Block):
    """The log of each type's factor on u. Only their differences count."""

    grid: Grid
    by_cell = True

    @property
    def size(self) -> int:
        return self.grid.types

    def entries(self) -> Iterator[Entry]:
        return (Entry(cell, cell, SCALE, CONSTANT) for cell in range(self.size))

    def labels(self, frame: Frame) -> list[str]:
        return type_sd_labels(self.size)

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        """Each type's standard deviation of u."""
        _, variance = moments_of_u(fit.of_kind(Normals), 2)
        return fit.frame.sd * np.exp(fit[self]) * np.sqrt(variance * fit.variance_factor)

    def bounds(self, frame: Frame, floor: float) -> tuple[Values, Values]:
        return _LOG_NARROWEST_TYPE, np.inf

    def penalty(self, typical_scale: float) -> Iterator[Term]:
        return (Term(SCALE_PENALTY, [cell]) for cell in range(self.size))

    @property
    def n_redundant(self) -> int:
        return 1

    def normalised(self, values: np.ndarray, commonest_cell: int, penalised: bool) -> list[int]:
        """The penalty, where there is one, settles their common level."""
        return [] if penalised else [commonest_cell]

    def spread_start(self, scores: np.ndarray, spreading: Spreading) -> np.ndarray:
        return _LOG_SCALE_SPREAD * scores

    def start_from(self, reported: np.ndarray, frame: Frame) -> np.ndarray:
        return np.log(np.nan_to_num(reported / frame.sd, nan=1.0).clip(_NARROWEST_START))

    def is_collapsed(self, values: np.ndarray, rows_by_cell: np.ndarray) -> bool:
        """A type can shrink onto a few rows, which raises the likelihood without limit."""
        narrow = values - values[rows_by_cell.argmax()] < _LOG_NARROW_TYPE
        parameters = self.grid.places.cells.shape[1] + 1
        few = rows_by_cell < _FEW_ROWS_PER_PARAMETER * parameters
        at_limit = values.min() <= _LOG_NARROWEST_TYPE or np.ptp(values) > -_LOG_NARROWEST_TYPE
        return bool((narrow & few).any() or at_limit)
