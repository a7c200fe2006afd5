"""The blocks that all cells share: the intercept, controls, scale terms, normals and dummies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ccrm.estimators.moments.inversion import normal_moments
from ccrm.grid import INTERCEPT
from ccrm.records import scale_labels
from ccrm.sums.mixture import ALL_CELLS, CONSTANT, OUTCOME, Entry
from ccrm.sums.parameter_terms import SCALE_PENALTY, Term
from momentgen.runtime import MEAN, ROW, SCALE, UNIT, WEIGHT

from .block import Block, Fitted, Spreading, Values, softmax
from .frame import Frame

# In a start from given values, u has this share of the residual's standard deviation.
_FIRST_SCALE = 0.85


@dataclass(frozen=True)
class Intercept(Block):
    """A shift of every cell's mean. Sparse dummies need its score even where it is not `free`."""

    free: bool

    @property
    def size(self) -> int:
        return 1

    def entries(self) -> list[Entry]:
        return [Entry(0, ALL_CELLS, MEAN, CONSTANT)]

    def labels(self, frame: Frame) -> list[str]:
        return [INTERCEPT] if self.free else []

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        return fit.frame.sd * fit[self] + fit.level if self.free else fit[self][:0]

    @property
    def n_redundant(self) -> int:
        return 0 if self.free else 1

    def normalised(self, values: np.ndarray, commonest_cell: int, penalised: bool) -> list[int]:
        return [] if self.free else [0]


@dataclass(frozen=True)
class Controls(Block):
    """The dense controls' coefficients, gamma, as gaps from least squares."""

    columns: range

    @property
    def size(self) -> int:
        return len(self.columns)

    def entries(self) -> Iterator[Entry]:
        return (Entry(j, ALL_CELLS, MEAN, column) for j, column in enumerate(self.columns))

    def labels(self, frame: Frame) -> list[str]:
        return list(frame.controls.names)

    def _gaps(self, fit: Fitted) -> np.ndarray:
        return fit.frame.sd * fit.frame.controls.to_user @ fit[self]

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        own = slice(self.columns.start - OUTCOME, self.columns.stop - OUTCOME)
        return fit.frame.least_squares.coefficients[own, None] + self._gaps(fit)

    def level(self, fit: Fitted) -> np.ndarray:
        return -fit.frame.controls.shift @ self._gaps(fit)


@dataclass(frozen=True)
class Dummies(Block):
    """The sparse dummies' coefficients, as gaps from least squares.

    They have no entries: the passes take them out of the outcome, and derive their derivatives
    from those of the `Intercept`. They stand last in theta.
    """

    count: int

    @property
    def size(self) -> int:
        return self.count

    def entries(self) -> list[Entry]:
        return []

    def labels(self, frame: Frame) -> list[str]:
        return list(frame.layout.names[-self.count :])

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        return fit.frame.dummy_origin[:, None] + fit.frame.dummy_units[:, None] * fit[self]


@dataclass(frozen=True)
class GroupEffects(Dummies):
    """The dummies of absorbed groups, which are not reported. Their mean stays at zero."""

    free: int  # the levels that the intercept and the others do not imply

    def labels(self, frame: Frame) -> list[str]:
        return []

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        return fit[self][:0]

    @property
    def n_redundant(self) -> int:
        return self.count - self.free


@dataclass(frozen=True)
class ScaleTerms(Block):
    """The coefficients of the terms of `scale`, in the log scale of u."""

    columns: range

    @property
    def size(self) -> int:
        return len(self.columns)

    def entries(self) -> Iterator[Entry]:
        return (Entry(j, ALL_CELLS, SCALE, column) for j, column in enumerate(self.columns))

    def labels(self, frame: Frame) -> list[str]:
        return scale_labels(frame.scale.names)

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        return fit.frame.scale.to_user @ fit[self]


@dataclass(frozen=True)
class Normals(Block):
    """The density of u: each normal's log weight, mean and log scale, one normal after another.

    They have no entries, since the kernel takes them as they are. Only differences count among
    their weights, and among their means: the mean of u belongs to the intercept.
    """

    count: int
    centred: bool = False  # whether u is held at mean zero even if an intercept could take its mean
    component: ClassVar[str] = ROW

    @property
    def size(self) -> int:
        return 3 * self.count

    def entries(self) -> list[Entry]:
        return []

    def labels(self, frame: Frame) -> list[str]:
        return []

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        return fit[self][:0]

    def level(self, fit: Fitted) -> np.ndarray:
        return fit.frame.sd * mean_of_u(fit[self])

    def bounds(self, frame: Frame, floor: float) -> tuple[Values, Values]:
        lower = np.full(self.size, -np.inf)
        lower[SCALE::3] = math.log(floor)
        return lower, np.inf

    def penalty(self, typical_scale: float) -> Iterator[Term]:
        """It weighs as two rows do, and stops a narrow normal from fitting a few stray ones."""
        for place in range(SCALE, self.size, 3):
            yield Term(SCALE_PENALTY, [place], offset=-math.log(typical_scale))

    @property
    def n_redundant(self) -> int:
        return 2

    def normalised(self, values: np.ndarray, commonest_cell: int, penalised: bool) -> list[int]:
        heaviest = 3 * int(values[WEIGHT::3].argmax())
        return [heaviest + WEIGHT, heaviest + MEAN]

    def _all_of_scale(self, scale: float) -> np.ndarray:
        return np.array([0.0, 0.0, math.log(scale)] * self.count)

    def spread_start(self, scores: np.ndarray, spreading: Spreading) -> np.ndarray:
        return self._all_of_scale(math.sqrt(1 - spreading.explained))

    def start_from(self, reported: np.ndarray, frame: Frame) -> np.ndarray:
        return self._all_of_scale(_FIRST_SCALE)


@dataclass(frozen=True)
class VarianceClasses(Normals):
    """For units without their means: normals of mean zero, of which each unit draws one."""

    degrees: int = 1  # of freedom, in a typical unit
    component: ClassVar[str] = UNIT

    @property
    def n_redundant(self) -> int:
        return 1 + self.count

    def normalised(self, values: np.ndarray, commonest_cell: int, penalised: bool) -> list[int]:
        return [3 * int(values[WEIGHT::3].argmax()) + WEIGHT, *range(MEAN, self.size, 3)]


def mean_of_u(normals: np.ndarray) -> np.ndarray:
    """From the values of `Normals`, which may have a further axis."""
    return (softmax(normals[WEIGHT::3]) * normals[MEAN::3]).sum(axis=0)


def moments_of_u(normals: np.ndarray, order: int) -> list[np.ndarray]:
    """The central moments from the first to this order, from the values of `Normals`."""
    weights = softmax(normals[WEIGHT::3])
    means = normals[MEAN::3] - mean_of_u(normals)
    of_each = normal_moments(means, np.exp(2 * normals[SCALE::3]), order)
    return [(weights * moment).sum(axis=0) for moment in of_each[1:]]
