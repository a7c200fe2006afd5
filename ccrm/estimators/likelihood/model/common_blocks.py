"""The blocks that all cells share: the intercept, controls, dummies and scale terms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ccrm.grid import INTERCEPT
from ccrm.indices import ALL_CELLS
from ccrm.records import scale_labels
from ccrm.sums.mixture import Entry
from momentgen.runtime import CONSTANT, MEAN, OUTCOME, SCALE

from .block import Block, Fitted
from .frame import Frame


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
