"""GMM on conditions that Python evaluates, such as by a pass over the rows at every theta.

Each step minimises the linearised conditions, and the compiled solver does that: it takes them as
linear equations in theta, beside a kernel with no conditions. So bounds and simplexes are its job.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from momentgen.runtime import entry_point

from . import solver
from .problem import Linearised
from .weighting import whiten

# As in the solver, distances are in standard errors.
_AIM = 1e-8
_CLOSE = 1e-3
_MOST_STEPS = 300
_LINEAR_STEPS = 20  # for one linear problem, in which bounds may come and go
_FIRST_DAMPING, _MOST_DAMPING = 1e-4, 1e10
_REMEMBERED = 32  # points, so that a return to the estimate costs no pass
_NO_MEANS = np.zeros((0, 1))


def _no_conditions(theta: Any, rho: Any, c: Any, g: Any, jacobian: Any) -> None:
    pass


@cache
def _empty_kernel() -> Any:
    return entry_point(_no_conditions, "the GMM driver")


def _as_equations(local: Linearised, theta: np.ndarray) -> np.ndarray:
    """A whitener that holds the linearised conditions. theta may end with constants."""
    size = local.jacobian.shape[1]
    return np.column_stack([local.jacobian, local.conditions - local.jacobian.dot(theta[:size])])


class Descent(NamedTuple):
    theta: np.ndarray
    local: Linearised  # there
    distance: float  # the length of the Gauss-Newton step that remains

    @property
    def objective(self) -> float:
        value = float(self.local.conditions.dot(self.local.conditions))
        return value if math.isfinite(value) else math.inf


def _gain(point: Descent, trial: Descent) -> float:
    if len(trial.local.conditions) < len(point.local.conditions):
        return -math.inf  # a criterion that has lost a condition is lower for that reason alone
    return point.objective - trial.objective


def descend(
    linearised: Callable[[np.ndarray], Linearised], start: np.ndarray, limits: np.ndarray, n: float,
    aim: float = _AIM, steps: int = _MOST_STEPS,
) -> Descent:  # fmt: skip
    """Levenberg-Marquardt, until the step that remains is shorter than `aim`."""

    def best_after(point: Descent, damping: float, steps: int = _LINEAR_STEPS) -> tuple:
        local = point.local
        if damping:
            ridge = np.diag(np.sqrt(damping * (local.jacobian**2).sum(axis=0)))
            local = Linearised(
                np.append(local.conditions, np.zeros(len(ridge))),
                np.vstack([local.jacobian, ridge]),
            )
        equations = _as_equations(local, point.theta)
        address = _empty_kernel().address
        return solver.minimise(address, point.theta, _NO_MEANS, equations, limits, n, steps)

    def at(theta: np.ndarray) -> Descent:
        with np.errstate(all="ignore"):
            point = Descent(theta, linearised(theta), math.inf)
            if not math.isfinite(point.objective + point.local.jacobian.sum()):
                return point._replace(local=point.local._replace(conditions=np.full(1, math.inf)))
        return point._replace(distance=best_after(point, 0.0, 0)[2])

    point, damping = at(start), 0.0
    for _ in range(steps if math.isfinite(point.objective) else 0):
        if point.distance < aim or damping > _MOST_DAMPING:
            break
        theta, promised, *_ = best_after(point, damping)
        trial = at(theta)
        gain = _gain(point, trial)
        if point.distance < _CLOSE:  # the objective's change drowns in rounding
            if not (trial.distance < point.distance and n * gain > -(_CLOSE**2)):
                break
            point = trial
        elif gain > 0:
            share = gain / max(point.objective - promised, 1e-300)
            if n * gain < aim**2 and share > 1 / 2:
                return trial
            point = trial
            damping = damping / 10 if share > 1 / 2 else max(2 * damping, _FIRST_DAMPING**2)
        else:
            damping = max(10 * damping, _FIRST_DAMPING)
            halfway = at((point.theta + theta) / 2)
            if _gain(point, halfway) > 0:
                point = halfway
    return point


class Moments(NamedTuple):
    """The conditions at one theta. Covariances are n times those of their mean."""

    mean: np.ndarray  # (k,)
    jacobian: np.ndarray  # (k, parameters)
    cov: np.ndarray  # for the weights
    corrected_cov: np.ndarray  # which allows for a first step
    with_jacobian: np.ndarray | None = None  # (k, parameters, k); None if weights are fixed
    shift: np.ndarray | None = None  # (k,): `updated` adds its outer product to the covariance
    carried_by: np.ndarray | float = math.inf  # as `AnyProblem.carried_by`


class SmoothProblem:
    """As a `Problem` whose features are the conditions themselves."""

    def __init__(
        self, moments: Callable[[np.ndarray], Moments], n: float, limits: np.ndarray
    ) -> None:
        self._moments, self.n, self.limits = moments, n, limits
        self._recent: dict[bytes, Moments] = {}

    def at(self, theta: np.ndarray) -> Moments:
        key = theta.tobytes()
        if key not in self._recent:
            if len(self._recent) >= _REMEMBERED:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = self._moments(theta)
        return self._recent[key]

    def weigh(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moments = self.at(theta)
        is_defined = np.isfinite(moments.cov).all() and np.isfinite(moments.jacobian).all()
        return np.diag(np.full(len(moments.mean), 1.0 if is_defined else np.nan)), whiten(
            moments.cov
        )[0]

    def _whitened(self, theta: np.ndarray, whitener: np.ndarray) -> Linearised:
        moments = self.at(theta)
        return Linearised(whitener.dot(moments.mean), whitener.dot(moments.jacobian))

    def minimise(
        self, start: np.ndarray, whitener: np.ndarray, iterations: int = _MOST_STEPS
    ) -> tuple:
        found = descend(
            lambda theta: self._whitened(theta, whitener),
            start,
            self.limits,
            self.n,
            _AIM,
            iterations,
        )
        return found.theta, found.objective, found.distance, found.distance

    def linearise(self, theta: np.ndarray, whitener: np.ndarray) -> tuple:
        equations = _as_equations(self._whitened(theta, whitener), theta)
        return solver.linearise(_empty_kernel().address, theta, _NO_MEANS, equations, self.limits)

    def corrected_cov(self, theta: np.ndarray) -> np.ndarray:
        return self.at(theta).corrected_cov

    def carried_by(self, theta: np.ndarray) -> np.ndarray | float:
        return self.at(theta).carried_by

    def updated(self, theta: np.ndarray) -> Linearised:
        moments = self.at(theta)
        cov = moments.corrected_cov
        if moments.shift is not None:
            cov = cov + np.outer(moments.shift, moments.shift)
        whitener = whiten(cov)[0]
        conditions, jacobian = whitener.dot(moments.mean), moments.jacobian
        if moments.with_jacobian is not None:
            jacobian = jacobian - moments.with_jacobian.dot(conditions.dot(whitener))
        return Linearised(conditions, whitener.dot(jacobian))
