"""The blocks that say how a unit's errors go together. They have no entries, since no index is
linear in them: each gives its part of a `UnitCovariance`.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ccrm.options import AR1, FREE
from ccrm.records import within_type_label
from ccrm.sums.dependence import UnitCovariance
from ccrm.sums.mixture import Entry

from .block import Block, Fitted, Spreading, Values
from .cell_blocks import TypeScales
from .components import Normals, moments_of_u
from .frame import Frame

_HIGHEST_RHO = 4.0  # as its inverse hyperbolic tangent: rho is then 0.9993
_LEAST_POSITIVE_RHO = 0.01
_MOST_NOISE = 0.999
_FIRST_AR1 = 0.7, 0.3  # those two parameters, in a start
_LEAST_ROOT = 1e-3  # on the diagonal of a free covariance's root, whose first entry is one
_RIDGE = 1e-9  # keeps such a covariance positive in spite of rounding
_FIRST_ROOT = 0.7  # on that of the random effects, in a start


@dataclass(frozen=True)
class Dependence(Block):
    def entries(self) -> list[Entry]:
        return []

    def labels(self, frame: Frame) -> list[str]:
        return []

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        return fit[self][:0]

    def spread_start(self, scores: np.ndarray, spreading: Spreading) -> Values:
        return self.origin(spreading.frame)

    def within(self, cov: UnitCovariance, values: np.ndarray, frame: Frame) -> UnitCovariance:
        """The covariance, with its own part at these values."""
        raise NotImplementedError


@dataclass(frozen=True)
class Autoregression(Dependence):
    """AR(1) plus noise: the inverse hyperbolic tangent of rho, and the noise's share of a shock."""

    length: int  # of a typical unit
    absorbed: bool

    @property
    def size(self) -> int:
        return 2

    def within(self, cov: UnitCovariance, values: np.ndarray, frame: Frame) -> UnitCovariance:
        return cov._replace(kind=AR1, rho=float(np.tanh(values[0])), noise=float(values[1]))

    def origin(self, frame: Frame) -> np.ndarray:
        return frame.own_origin if len(frame.own_origin) else np.array(_FIRST_AR1)

    def bounds(self, frame: Frame, floor: float) -> tuple[Values, Values]:
        """A negative rho has no fractional powers."""
        lowest = -_HIGHEST_RHO if frame.calendar.has_whole_gaps else _LEAST_POSITIVE_RHO
        return np.array([lowest, 0.0]), np.array([_HIGHEST_RHO, _MOST_NOISE])

    def variance_factor(self, values: np.ndarray) -> Values:
        """That of a row; or if absorbed, the mean one of a typical unit's contrasts."""
        rho, noise = np.tanh(values[0]), values[1]
        pairs = self.length * (self.length - 1) / 2
        lags = range(1, self.length) if self.absorbed else ()
        shared = sum((self.length - lag) * rho**lag / pairs for lag in lags)
        return (1 - noise) * (1 - shared) / (1 - rho**2) + noise


@dataclass(frozen=True)
class Root(Dependence):
    """A covariance L L', by the lower triangle of L."""

    dimension: int

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each parameter."""
        rows, columns = np.tril_indices(self.dimension)
        return rows, columns

    @property
    def size(self) -> int:
        return len(self.positions[0])

    def root(self, values: np.ndarray) -> np.ndarray:
        """L. The values may have a further axis, and then so has L."""
        root = np.zeros((self.dimension, self.dimension, *values.shape[1:]), values.dtype)
        root[0, 0] = 1.0
        root[self.positions] = values
        return root


@dataclass(frozen=True)
class FreeCovariance(Root):
    """That of the periods; or if absorbed, of their contrasts. L's first entry stays at one."""

    absorbed: bool

    @property
    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.tril_indices(self.dimension)
        return rows[1:], columns[1:]

    @property
    def basis(self) -> np.ndarray:
        """(periods, dimension), orthonormal: Helmert's contrasts, or else the identity."""
        if not self.absorbed:
            return np.eye(self.dimension)
        from scipy.linalg import helmert

        return helmert(self.dimension + 1).T

    def within(self, cov: UnitCovariance, values: np.ndarray, frame: Frame) -> UnitCovariance:
        root = self.basis @ self.root(values)
        matrix = root @ root.T + _RIDGE * np.eye(len(root))
        # A common part makes it invertible, and goes with the unit's effect.
        return cov._replace(kind=FREE, matrix=matrix + float(self.absorbed))

    def origin(self, frame: Frame) -> np.ndarray:
        return frame.own_origin if len(frame.own_origin) else np.equal(*self.positions) * 1.0

    def bounds(self, frame: Frame, floor: float) -> tuple[Values, Values]:
        return np.where(np.equal(*self.positions), _LEAST_ROOT, -np.inf), np.inf

    def variance_factor(self, values: np.ndarray) -> Values:
        return (1 + (values**2).sum(axis=0)) / self.dimension


@dataclass(frozen=True)
class WithinType(Root):
    """Normal random effects inside each type, on columns that are made orthonormal."""

    def within(self, cov: UnitCovariance, values: np.ndarray, frame: Frame) -> UnitCovariance:
        return cov._replace(loadings=frame.effects.loadings, root=self.root(values))

    def origin(self, frame: Frame) -> np.ndarray:
        return np.equal(*self.positions) * _FIRST_ROOT

    def start_from(self, reported: np.ndarray, frame: Frame) -> np.ndarray:
        return self.origin(frame)

    def labels(self, frame: Frame) -> list[str]:
        names = frame.layout.within_type
        pairs = [*zip(names, names, strict=True), *combinations(names, 2)]
        return [within_type_label(*pair) for pair in pairs]

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        """Their standard deviations over all units, then their correlations."""
        root = np.tensordot(fit.frame.effects.to_user, self.root(fit[self]), 1)
        cov = np.einsum("ajv,bjv->abv", root, root)
        sds = np.sqrt(np.einsum("aav->av", cov))
        _, variance = moments_of_u(fit.of_kind(Normals), 2)
        if any(isinstance(block, TypeScales) for block in fit.values):
            variance = variance * (fit.shares * np.exp(2 * fit.of_kind(TypeScales))).sum(axis=0)
        first, second = np.triu_indices(self.dimension, 1)
        correlations = cov[first, second] / (sds[first] * sds[second])
        return np.concatenate([fit.frame.sd * np.sqrt(variance) * sds, correlations])
