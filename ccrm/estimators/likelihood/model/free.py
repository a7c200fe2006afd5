"""The one map from the parameters that may move to all of them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

_NEGLIGIBLE = 1e-10  # in rows of length one


@lru_cache(maxsize=256)
def _axes(marks: bytes) -> np.ndarray:
    """The columns of the identity matrix that these truth values mark."""
    return np.eye(len(marks))[:, np.frombuffer(marks, bool)]


class FreeParameters(NamedTuple):
    """theta = offset + basis @ free, for all parameters but the sparse dummies, which always move.

    It takes away normalisations, parameters that are pressed against a bound, those that a
    stage holds, and what constraints forbid. Whatever optimises theta, or inverts its Hessian, does
    so through this map.
    """

    offset: np.ndarray  # (parameters,)
    basis: np.ndarray  # (parameters, free parameters), with orthonormal columns
    bending: np.ndarray | None = None  # what keeping to a curved surface adds to the Hessian

    @classmethod
    def around(cls, theta: np.ndarray, moving: np.ndarray) -> "FreeParameters":
        """With the parameters that are marked as `moving` free, and the others as in theta."""
        return cls(theta, _axes(moving.tobytes()))

    @classmethod
    def along(
        cls, theta: np.ndarray, moving: np.ndarray, rows: np.ndarray, n_of_cells: int
    ) -> "FreeParameters":
        """As `around`, but so that rows @ theta stays as it is. The free parameters that move any
        of the first `n_of_cells` still come first.
        """
        bound = moving & (np.abs(rows) > _NEGLIGIBLE).any(axis=0)
        if not bound.any():
            return cls.around(theta, moving)
        _, sizes, directions = np.linalg.svd(rows[:, bound])
        along = _axes(bound.tobytes()) @ directions[np.count_nonzero(sizes > _NEGLIGIBLE) :].T
        others = _axes((moving & ~bound).tobytes())
        first = np.count_nonzero((moving & ~bound)[:n_of_cells])
        return cls(theta, np.hstack([others[:, :first], along, others[:, first:]]))

    def theta(self, free: np.ndarray) -> np.ndarray:
        return self.offset + self.basis.dot(free)

    def gradient(self, in_theta: np.ndarray) -> np.ndarray:
        return in_theta.dot(self.basis)

    def hessian(self, in_theta: np.ndarray) -> np.ndarray:
        if self.bending is not None:
            in_theta = in_theta + self.bending
        return self.basis.T.dot(in_theta).dot(self.basis)

    def reversed(self) -> "FreeParameters":
        """The same, with the last free parameter first."""
        return self._replace(basis=self.basis[:, ::-1])
