"""The *component*: the block that says how an outcome follows from a cell's indices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ccrm.estimators.moments.inversion import normal_moments
from ccrm.indices import ALL_CELLS
from ccrm.sums.mixture import Entry
from ccrm.sums.parameter_terms import SCALE_PENALTY, Term
from momentgen.runtime import (
    CONSTANT,
    MEAN,
    ROW,
    SCALE,
    UNIT,
    VALUE,
    WEIGHT,
    FamilyForm,
    evaluate,
)

from .block import Block, Fitted, Spreading, Values, softmax
from .frame import Frame

# In a start from given values, u has this share of the residual's standard deviation.
_FIRST_SCALE = 0.85


@dataclass(frozen=True)
class Component(Block):
    """A model has one. Its parameters follow all others in theta, but for the sparse dummies."""

    @property
    def kernel(self) -> str | FamilyForm:
        """Which generated kernel has its log density and derivatives."""
        raise NotImplementedError

    @property
    def n_normals(self) -> int:
        """The terms of its density in each cell."""
        return 1

    def mean(self, values: np.ndarray) -> Values:
        """What it adds to every cell's mean, in working units."""
        return 0.0

    def variance(self, values: np.ndarray) -> float:
        """How far a cell's rows spread around its mean, in squared working units."""
        return 1.0


@dataclass(frozen=True)
class FamilyParameters(Component):
    """A family's own parameters, by their working values. Each is an index of all cells."""

    form: FamilyForm

    @property
    def kernel(self) -> FamilyForm:
        return self.form

    @property
    def size(self) -> int:
        return len(self.form.parameters)

    def entries(self) -> Iterator[Entry]:
        return (Entry(j, ALL_CELLS, MEAN + 1 + j, CONSTANT) for j in range(self.size))

    def labels(self, frame: Frame) -> list[str]:
        return [own.name for own in self.form.parameters]

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        return np.array(self.form.from_working(fit[self])).reshape(fit[self].shape)

    def origin(self, frame: Frame) -> np.ndarray:
        return frame.own_origin

    def spread_start(self, scores: np.ndarray, spreading: Spreading) -> np.ndarray:
        return self.origin(spreading.frame)

    def start_from(self, reported: np.ndarray, frame: Frame) -> np.ndarray:
        pairs = zip(self.form.parameters, reported, strict=True)
        working = np.array([evaluate(own.to_working, {VALUE: value}) for own, value in pairs])
        return np.where(np.isfinite(working), working, self.origin(frame))


@dataclass(frozen=True)
class Normals(Component):
    """The density of u: each normal's log weight, mean and log scale, one normal after another.

    They have no entries, since the kernel takes them as they are. Only differences count among
    their weights, and among their means: the mean of u belongs to the intercept.
    """

    count: int
    centred: bool = False  # whether u is held at mean zero even if an intercept could take its mean

    @property
    def kernel(self) -> str:
        return ROW

    @property
    def n_normals(self) -> int:
        return self.count

    def mean(self, values: np.ndarray) -> np.ndarray:
        return mean_of_u(values)

    def variance(self, values: np.ndarray) -> float:
        return float(moments_of_u(values, 2)[1])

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

    @property
    def kernel(self) -> str:
        return UNIT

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
