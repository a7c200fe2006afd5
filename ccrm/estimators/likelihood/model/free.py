"""The one map from the parameters that may move to all of them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np


@lru_cache(maxsize=256)
def _axes(marks: bytes) -> np.ndarray:
    """The columns of the identity matrix that these truth values mark."""
    return np.eye(len(marks))[:, np.frombuffer(marks, bool)]


class FreeParameters(NamedTuple):
    """theta = offset + basis @ free, for all parameters but the sparse dummies, which always move.

    It takes away normalisations, parameters that are pressed against a bound, and those that a
    stage holds. Whatever optimises theta, or inverts its Hessian, does so through this map.
    """

    offset: np.ndarray  # (parameters,)
    basis: np.ndarray  # (parameters, free parameters), with orthonormal columns

    @classmethod
    def around(cls, theta: np.ndarray, moving: np.ndarray) -> "FreeParameters":
        """With the parameters that are marked as `moving` free, and the others as in theta."""
        return cls(theta, _axes(moving.tobytes()))

    def theta(self, free: np.ndarray) -> np.ndarray:
        return self.offset + self.basis.dot(free)

    def gradient(self, in_theta: np.ndarray) -> np.ndarray:
        return in_theta.dot(self.basis)

    def hessian(self, in_theta: np.ndarray) -> np.ndarray:
        return self.basis.T.dot(in_theta).dot(self.basis)

    def reversed(self) -> "FreeParameters":
        """The same, with the last free parameter first."""
        return FreeParameters(self.offset, self.basis[:, ::-1])
