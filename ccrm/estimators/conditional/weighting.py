"""The optimal weights: the inverse covariance of e, e^2, .. given x, under a working law."""

from math import factorial
from typing import NamedTuple

import numpy as np

from momentgen.runtime import conditional_module

from .forms import Form, Moments
from .working import Run

_LEAST_VARIANCE = 0.02  # of u, as a share of the residual's
_WIDEST_JUMP = 1.5  # in standard deviations of u: this gives an excess kurtosis of 13.5
_RIDGE = 1e-10


class ErrorLaw(NamedTuple):
    """u as the difference of two gamma variables, which can have any skew and any heavy tails."""

    means: np.ndarray  # (strata,)
    variances: np.ndarray  # (strata,)
    skewness: float = 0.0
    excess_kurtosis: float = 0.0

    def moments(self, highest: int) -> np.ndarray:
        """(strata, 1 + highest): the raw ones."""
        sds = np.sqrt(self.variances.clip(_LEAST_VARIANCE))
        half_skew = np.clip(self.skewness / 2, -_WIDEST_JUMP, _WIDEST_JUMP)
        jump = min(np.sqrt(max(self.excess_kurtosis / 6, half_skew**2)), _WIDEST_JUMP)
        kappa = [0.0, self.means]
        for r in range(2, highest + 1):
            shape = half_skew * jump ** (r - 3) if r % 2 else jump ** (r - 2)
            kappa.append(factorial(r - 1) * shape * sds**r)
        moments = [conditional_module().FROM_CUMULANTS[r](kappa) for r in range(1, highest + 1)]
        return np.column_stack([np.ones(len(sds)), *moments])


def of_rows(table: np.ndarray, run: Run) -> Moments:
    """From (strata, orders), each order's value for the run's rows."""
    return table[0].tolist() if run.strata is None else list(table.T[:, run.strata])


class Weighting(NamedTuple):
    form: Form
    theta: np.ndarray
    errors: np.ndarray  # as `ErrorLaw.moments`, to twice the order

    @property
    def order(self) -> int:
        return self.errors.shape[1] // 2

    def root(self, run: Run) -> np.ndarray:
        """(order, order, rows): the lower Cholesky factor of each row's covariance."""
        kernel, order = conditional_module(), self.order
        of_t, of_u = self.form.for_weights(self.theta, run.x, 2 * order), of_rows(self.errors, run)
        mu = [1.0, *(kernel.MOMENT[r](of_t, of_u) for r in range(1, 2 * order + 1))]
        root = np.zeros((order, order, len(run.e)))
        for r in range(order):
            for s in range(r + 1):
                whole = kernel.covariance(mu, r + 1, s + 1)
                left = whole - (root[r, :s] * root[s, :s]).sum(axis=0)
                root[r, s] = (
                    left / root[s, s]
                    if s < r
                    else np.sqrt(np.maximum(left, _RIDGE * mu[2 * r + 2]))
                )
        return root


def whitened(root: np.ndarray, values: np.ndarray) -> np.ndarray:
    """root^-1 values, for each row. The values are (order, .., rows)."""
    found = np.empty(values.shape)
    for r in range(len(root)):
        left = values[r]
        for s in range(r):
            left = left - root[r, s] * found[s]
        np.divide(left, root[r, r], out=found[r])
    return found


def weighted(root: np.ndarray, white: np.ndarray) -> np.ndarray:
    """V^-1 values, from their `whitened` form."""
    return whitened(root[::-1, ::-1].swapaxes(0, 1), white[::-1])[::-1]
