"""Intervals for a system that hold under weak identification, and the check that asks for them.

The criterion is Stock and Wright's (2000) S, whose weights are updated at every theta. With one
parameter held and the others at their best, it is chi-square however weakly that one is identified.
A set by S alone shrinks to nothing as the overidentifying conditions fail. So a value is also kept
if the rise of S above its minimum does not reject it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccrm.estimates import Estimates
from ccrm.estimators.hypotheses import chi_square
from ccrm.estimators.intervals.targets import Target
from ccrm.estimators.intervals.tracing import HIGHEST, Optimum, Tracer
from ccrm.gmm.problem import AnyProblem, Linearised
from ccrm.gmm.smooth import Descent, descend
from ccrm.gmm.solver import GROUP, LOWER, UPPER
from ccrm.profiles import LINEAR, LOGIT, USUAL_ALPHA, Profile, critical_value

# A Wald interval is safe if S rises at each of its ends by this share of the critical value.
_SAFE_RISE = 0.75
_AS_A_PARABOLA = 0.02  # an end that is this near to the critical value vouches for the other
_HELD_TO = 1e-4  # of a step
_AIM = 0.05  # in standard errors
_ROUGH_AIM = 0.5  # for the check
_MOST_STEPS = 40
_ERRORS_PER_STEP = 2.0
_LOGIT_STEP = 0.5
_FAR_STEPS = 24  # where a set that has closed is probed for a further piece
_HALVINGS = 8
_ENOUGH_ROWS = 2 * HIGHEST
_LEAST_PVALUE = 1e-300


@dataclass(frozen=True)
class SCriterion:
    """Values are the system's parameters: `sums` times the start of theta."""

    problem: AnyProblem
    theta: np.ndarray  # the estimate, with any constants
    sums: np.ndarray
    n_free: int  # parameters
    excess: float = 1.0  # the factor by which the sample understates the conditions' variance

    @cached_property
    def minimum(self) -> Descent:
        problem = self.problem
        return descend(
            problem.updated, self.theta, problem.limits, problem.n, _AIM / 10, _MOST_STEPS
        )

    @property
    def least(self) -> float:
        """S at its minimum."""
        return self.problem.n * self.minimum.objective / self.excess

    @property
    def df(self) -> int:
        """That of `least`."""
        return len(self.minimum.local.conditions) - self.n_free

    @cached_property
    def _fewest_rows(self) -> np.ndarray:
        """Where a few rows carry a condition, S cannot pass their number however false theta is.

        An exponential gets there at any steep slope. Such values of theta are left out.
        """
        return np.minimum(_ENOUGH_ROWS, self.problem.carried_by(self.theta) / 2)

    def _optimum(self, theta: np.ndarray, statistic: float) -> Optimum:
        return Optimum(statistic, self.sums @ theta[: len(self.sums)], theta)

    def peaks(self) -> list[Optimum]:
        return [self._optimum(self.minimum.theta, 0.0)]

    def held(
        self, row: np.ndarray, target: float, start: np.ndarray, step: float, aim: float = _AIM
    ) -> tuple:
        """The theta near `start` that minimises S where row @ values = target; and S there.

        It stops `aim` standard errors short, and counts what that last step would gain.
        """
        problem, size = self.problem, len(self.sums)
        weight = 1 / (_HELD_TO * step * math.sqrt(problem.n))
        equation = weight * row @ self.sums

        def with_equation(theta: np.ndarray) -> Linearised:
            conditions, jacobian = problem.updated(theta)
            if np.any(problem.carried_by(theta) < self._fewest_rows):
                conditions = np.full(len(conditions), np.inf)
            gap = equation @ theta[:size] - weight * target
            return Linearised(np.append(conditions, gap), np.vstack([jacobian, equation]))

        found = descend(with_equation, start, problem.limits, problem.n, aim, _MOST_STEPS)
        to_gain = found.distance**2 if found.distance < aim else 0.0
        return found.theta, max(problem.n * found.objective - to_gain, 0.0) / self.excess

    def statistic(self, S: float) -> float:
        """The lesser of the two tests' statistics, each as a chi-square with one degree."""
        if not math.isfinite(S):
            return math.inf
        pvalue = chi_square("", S, self.df + 1).pvalue
        return min(S - self.least, critical_value(min(max(pvalue, _LEAST_PVALUE), 1.0)))


@dataclass(frozen=True)
class _Along:
    """The criterion as a `Tracer` asks for it, for one parameter."""

    criterion: SCriterion
    step: float  # a usual one, in the parameter's own units

    def peaks(self) -> list[Optimum]:
        return self.criterion.peaks()

    def holding(self, row: np.ndarray, target: float, start: Optimum) -> Optimum:
        theta, S = self.criterion.held(row, target, start.state, self.step)
        return self.criterion._optimum(theta, self.criterion.statistic(S))

    def excess_variance(self, row: np.ndarray) -> float:
        return 1.0


def _movable(criterion: SCriterion, estimates: Estimates) -> list[int]:
    limits = criterion.problem.limits
    has_room = criterion.sums @ (limits[LOWER] < limits[UPPER]) > 0
    return np.flatnonzero(has_room & (estimates.errors != 0)).tolist()


def unsafe(criterion: SCriterion, estimates: Estimates, unchecked: Sequence[int]) -> list[int]:
    """The parameters whose Wald intervals end where S does not yet reject, or that have none."""
    size, limits = len(criterion.sums), criterion.problem.limits
    critical, errors = critical_value(USUAL_ALPHA), estimates.errors
    to_gaps = np.linalg.inv(criterion.sums)

    def rise(j: int, way: int) -> float:
        """At one end, as a share of the critical value."""
        move = way * math.sqrt(critical) * np.nan_to_num(estimates.cov[j]) / errors[j]
        guess = criterion.theta.copy()
        guess[:size] += to_gaps @ move
        if ((guess[:size] < limits[LOWER]) | (guess[:size] > limits[UPPER])).any():
            guess = criterion.theta
        end = estimates.values[j] + move[j]
        _, S = criterion.held(np.eye(size)[j], end, guess, errors[j], _ROUGH_AIM)
        return (S - criterion.least) / critical

    def is_safe(j: int) -> bool:
        below = rise(j, -1)
        if abs(below - 1) < _AS_A_PARABOLA:
            return True
        return below > _SAFE_RISE and rise(j, 1) > _SAFE_RISE

    checked = (j for j in _movable(criterion, estimates) if j not in unchecked)
    return [j for j in checked if not (errors[j] > 0 and is_safe(j))]


def profiles_of(
    criterion: SCriterion, estimates: Estimates, labels: Sequence[str], is_lost: bool
) -> Iterator[tuple[str, Profile]]:
    """Of all parameters that may move, since one that is weakly identified distorts the others.

    Tracing is a local search. From an estimate that `is_lost` it can rule out no value.
    """
    limits, errors = criterion.problem.limits, estimates.errors
    for j in _movable(criterion, estimates):
        step = (
            _ERRORS_PER_STEP * errors[j] if errors[j] > 0 else (abs(estimates.values[j]) or 1) / 4
        )
        target = Target(labels[j], LINEAR, np.eye(len(labels))[j], step)
        if limits[GROUP, j] >= 0 or (limits[LOWER, j], limits[UPPER, j]) == (0, 1):
            target = target._replace(scale=LOGIT, step=_LOGIT_STEP)
        if is_lost:
            knots = target.coordinate(estimates.values) + np.array([-1.0, 1.0]) * target.step
            yield labels[j], Profile(target.scale, knots, np.zeros(2))
        else:
            yield labels[j], _profile(_Along(criterion, step), target, estimates)


def _profile(along: _Along, target: Target, estimates: Estimates) -> Profile:
    """Under weak identification a set may leave a gap, and go on beyond it."""
    (peak,) = along.peaks()
    origin = target.coordinate(peak.values)
    error = target.standard_error(peak.values, np.nan_to_num(estimates.cov))
    first_step = error if 0 < error < target.step else target.step
    tracer = Tracer(along, target, origin, first_step, 1.0, _HALVINGS)
    profile, further = tracer.profile([peak], []), []
    for way, end in ((-1, 0), (1, -1)) if target.scale == LINEAR else ():
        far = origin + way * _FAR_STEPS * target.step
        if profile.statistics[end] > HIGHEST and way * (far - profile.knots[end]) > 0:
            further.append(along.holding(*target.equation(far), peak))
    if any(optimum.rise < HIGHEST for optimum in further):
        return tracer.profile([peak, *further], [])
    return profile
