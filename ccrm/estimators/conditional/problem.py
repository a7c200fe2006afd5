"""The conditions D' V^-1 rho, as the least squares that they are the gradient of.

rho holds the powers of e less their conditional means, and D is the Jacobian of those means. With
V fixed, the conditions hold where the sum of rho' V^-1 rho is least. The means are linear in the
moments of u, so those are solved for at every step, stratum by stratum.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.gmm.problem import Linearised
from ccrm.sums.clusters import indicator
from ccrm.sums.pieces import combined
from ccrm.sums.threads import stop_if_cancelled
from momentgen.runtime import conditional_module

from .forms import Channel, Form, Moments, powers_of
from .weighting import Weighting, of_rows, weighted, whitened
from .working import Run, Working

_STALE = 0.1  # a move in theta after which the curvature is computed again
_NO_CURVATURE = 1e-13  # of the largest
_UNSEEN = 1e-6  # of the square of a combination, which may lie where there is no curvature


class Local(NamedTuple):
    """One run at one theta."""

    run: Run
    root: np.ndarray  # as `Weighting.root`
    of_t: Moments
    channels: list[Channel]
    rho: np.ndarray  # (order, rows), whitened, as is the next
    in_errors: np.ndarray  # (order, order, rows): the derivatives in the moments of u

    @classmethod
    def of(
        cls, run: Run, root: np.ndarray, form: Form, theta: np.ndarray, sigma: np.ndarray
    ) -> "Local":
        """`sigma` is (strata, 1 + order)."""
        kernel, order, of_u = conditional_module(), len(root), of_rows(sigma, run)
        of_t, channels = form.local(theta, run.x, of_u)
        both = np.zeros((order, 1 + order, len(run.e)))
        for r, power in enumerate(powers_of(run.e, order)[1:], 1):
            both[r - 1, 0] = power - kernel.MOMENT[r](of_t, of_u)
            for q, rate in enumerate(kernel.IN_ERRORS[r](of_t), 1):
                both[r - 1, q] = rate
        both = whitened(root, both)
        return cls(run, root, of_t, channels, both[:, 0], both[:, 1:])

    def along(self, white: np.ndarray, size: int) -> np.ndarray:
        """(parameters, rows): D' V^-1 times the values whose whitened form this is."""
        pulls, found = weighted(self.root, white), np.zeros((size, len(self.run.e)))
        for rates, columns, places, _ in self.channels:
            found[places] = np.einsum("ri,ri->i", rates, pulls) * columns
        return found

    def total_along(self, white: np.ndarray, size: int) -> np.ndarray:
        """The weighted sum of `along` over the rows."""
        pulls, found = weighted(self.root, white) * self.run.weights, np.zeros(size)
        for rates, columns, places, _ in self.channels:
            pull = np.einsum("ri,ri->i", rates, pulls)
            found[places] = columns @ pull if columns.shape[1] == len(pull) else pull.sum()
        return found

    def by_stratum(self, values: np.ndarray, n_strata: int) -> np.ndarray:
        """(strata, ..): the weighted totals of (.., rows)."""
        run = self.run
        if run.strata is None:
            return (values @ run.weights)[None]
        totals = indicator(run.strata, n_strata, run.weights) @ values.reshape(-1, len(run.e)).T
        return totals.reshape(n_strata, *values.shape[:-1])

    def curvature(self, size: int, n_strata: int) -> tuple[np.ndarray, np.ndarray]:
        """The sums of D' V^-1 D: in theta; and with u's moments, (strata, order, parameters)."""
        order, root_weights = len(self.root), np.sqrt(self.run.weights)
        rates = whitened(self.root, np.stack([own.rates for own in self.channels], axis=1))
        rates *= root_weights
        own, crossed = np.zeros((size, size)), np.zeros((n_strata, order, size))
        jacobian = np.empty((size, len(root_weights)))
        for r in range(order):
            moved = np.zeros(size, bool)
            for rate, (_, columns, places, lowest) in zip(rates[r], self.channels, strict=True):
                if lowest <= r + 1:
                    jacobian[places], moved[places] = rate * columns, True
            used = slice(moved.sum())  # parameters stand in the order of their `lowest`
            own[used, used] += jacobian[used] @ jacobian[used].T
            for q, rate in enumerate(self.in_errors[r, : r + 1] * root_weights):
                if self.run.strata is None:
                    crossed[0, q, used] += jacobian[used] @ rate
                else:
                    crossed[:, q, used] += (
                        indicator(self.run.strata, n_strata, rate) @ jacobian[used].T
                    )
        return own, crossed


def _sums(local: Local, size: int, n_strata: int, with_curvature: bool) -> tuple:
    rho, in_errors = local.rho, local.in_errors
    return (
        np.einsum("ri,ri->i", rho, rho) @ local.run.weights,
        local.total_along(rho, size),
        local.by_stratum(np.einsum("rqi,ri->qi", in_errors, rho), n_strata),
        local.by_stratum(np.einsum("rqi,rsi->qsi", in_errors, in_errors), n_strata),
        local.curvature(size, n_strata) if with_curvature else None,
    )


def _of_run(
    run: Run, weighting: Weighting, theta: np.ndarray, sigma: np.ndarray, function: Callable,
    arguments: tuple,
) -> Any:  # fmt: skip
    return function(Local.of(run, weighting.root(run), weighting.form, theta, sigma), *arguments)


class Curvature(NamedTuple):
    theta: np.ndarray  # where it was computed
    matrix: np.ndarray  # over n, with the moments of u solved for
    crossed: np.ndarray  # (strata, order, parameters)
    roots: np.ndarray  # of the matrix's eigenvalues that count
    axes: np.ndarray  # (parameters, roots)


class Problem:
    """On one sample, under one weighting.

    Attributes:
        sigma: (strata, 1 + order): the raw moments of u that were best at the last theta.
        inverses: (strata, order, order): the inverse curvature in them.
    """

    def __init__(
        self, sample: Sample, working: Working, weighting: Weighting, sigma: np.ndarray
    ) -> None:
        self.sample, self.working, self.weighting, self.sigma = sample, working, weighting, sigma
        self.form, self.n = weighting.form, float(working.n)
        # A common intercept, or the effects of the periods, leave the mean of u free.
        layout = working.layout
        self.has_free_mean = (layout.intercept and not working.has_intercept) or len(sigma) > 1
        self.curvature: Curvature | None = None
        self.inverses = np.zeros(0)
        self._kept = None
        if isinstance(sample, Rows):
            self._kept = [(run, weighting.root(run)) for run in working.runs(sample)]
            self.n = sum(run.weights.sum() for run, _ in self._kept)

    def total(self, theta: np.ndarray, function: Callable[..., Any], *arguments: Any) -> Any:
        """function(local, *arguments), `combined` over all runs."""
        if self._kept is None:
            given = self.weighting, theta, self.sigma, function, arguments
            return self.working.total(self.sample, _of_run, *given)
        stop_if_cancelled()

        def of_run(kept: tuple[Run, np.ndarray]) -> Any:
            return function(Local.of(*kept, self.form, theta, self.sigma), *arguments)

        return reduce(combined, map(of_run, self._kept))

    def linearised(self, theta: np.ndarray) -> Linearised:
        """Conditions with the criterion's value and gradient here, and its curvature near by."""
        known = self.curvature
        afresh = known is None or np.abs(theta - known.theta).max() > _STALE
        value, pull, on_errors, of_errors, found = self.total(
            theta, _sums, self.form.size, len(self.sigma), afresh
        )
        if not math.isfinite(value + pull.sum() + of_errors.sum()):
            return Linearised(np.full(1, math.inf), np.zeros((1, len(theta))))
        free = slice(0 if self.has_free_mean else 1, None)
        self.inverses = np.zeros_like(of_errors)
        self.inverses[:, free, free] = np.linalg.pinv(
            of_errors[:, free, free], 1e-13, hermitian=True
        )
        if afresh:
            self.curvature = self._decomposed(theta, *found)
        assert self.curvature is not None
        _, _, crossed, roots, axes = self.curvature
        step = np.einsum("sqr,sr->sq", self.inverses, on_errors)
        self.sigma = self.sigma + np.pad(step, [(0, 0), (1, 0)])
        conditions = (pull - np.tensordot(step, crossed, 2)) @ axes / roots / self.n
        left = (value - np.vdot(step, on_errors)) / self.n - conditions @ conditions
        conditions = np.append(conditions, math.sqrt(max(left, 0.0)))
        # A constant pads it to one length, whatever the rank.
        jacobian = np.zeros((len(theta) + 1, len(theta)))
        jacobian[: len(roots)] = -(axes * roots).T
        return Linearised(np.insert(conditions, -1, np.zeros(len(theta) - len(roots))), jacobian)

    def determines(self, combinations: np.ndarray) -> np.ndarray:
        """For each row, whether that combination of theta is identified, where it last stood."""
        assert self.curvature is not None
        seen = ((combinations @ self.curvature.axes) ** 2).sum(axis=1)
        return seen > (1 - _UNSEEN) * (combinations**2).sum(axis=1)

    def _decomposed(self, theta: np.ndarray, own: np.ndarray, crossed: np.ndarray) -> Curvature:
        solved = self.inverses @ crossed
        matrix = (own - np.tensordot(crossed, solved, ([0, 1], [0, 1]))) / self.n
        values, axes = np.linalg.eigh(matrix)
        counts = values > _NO_CURVATURE * max(values[-1], own.diagonal().max() / self.n)
        return Curvature(theta.copy(), matrix, crossed, np.sqrt(values[counts]), axes[:, counts])
