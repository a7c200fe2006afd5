"""The penalised log-likelihood with two derivatives, in working units."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.errors import SpecificationError
from ccrm.estimators.constraints import Equations
from ccrm.estimators.likelihood.model.block import softmax
from ccrm.estimators.likelihood.model.common_blocks import Dummies
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.free import FreeParameters
from ccrm.estimators.likelihood.model.model import Model
from ccrm.estimators.likelihood.model.restriction import Restriction
from ccrm.estimators.likelihood.model.user_units import Linear, places_reported
from ccrm.options import FULL_EFFORT, Effort
from ccrm.sums.parameter_terms import Terms, add_terms, through_centring
from ccrm.sums.pieces import total

from .bordered import Bordered
from .draws import prior_totals, sums_over
from .passes import Evaluation, PlainScores, Read

LEAST_FLOOR = 1e-3


class Position(NamedTuple):
    """A model at one theta, where nothing has been evaluated yet."""

    model: Model
    theta: np.ndarray


class Point(NamedTuple):
    """A model at one theta, with the objective and its derivatives there."""

    model: Model
    theta: np.ndarray
    objective: float  # the log-likelihood plus `penalty`
    gradient: np.ndarray
    hessian: Bordered
    penalty: float  # at most zero
    normal_sums: np.ndarray  # as `Derivatives.normals`
    mean_gradient: np.ndarray | None = None  # that of the mean of u, if it is held at zero
    scores: PlainScores | None = None  # as `Sums.scores`

    @property
    def loglik(self) -> float:
        return self.objective - self.penalty

    @property
    def nobs(self) -> float:
        """The observations, as the sum of all posterior weights."""
        return float(self.normal_sums[:, 0].sum())

    @property
    def is_collapsed(self) -> bool:
        return self.model.is_collapsed(self.theta, self.nobs)

    def sorted(self) -> "Point":
        """The same point, with its categories in ascending order."""
        order = self.model.ascending(self.theta)
        scores = self.scores
        if scores is not None:
            scores = scores._replace(total=scores.total[order], outer=scores.outer[order][:, order])
        return self._replace(
            scores=scores,
            theta=self.theta[order],
            gradient=self.gradient[order],
            hessian=self.hessian.take(order[self.model.dense]),
        )

    def centring(self) -> np.ndarray:
        """The Jacobian of taking the mean of u from each normal's, over the dense parameters."""
        jacobian = np.eye(self.model.dense.stop)
        if self.mean_gradient is not None:
            jacobian[self.model.means] -= self.mean_gradient
        return jacobian


class _Tables(NamedTuple):
    """What a likelihood needs of a model at every step."""

    terms: Terms
    lower: np.ndarray
    upper: np.ndarray
    held: list[int]


@dataclass(frozen=True)
class Likelihood:
    """The objective on one sample, for `model` and for those with other normals or fewer cells."""

    sample: Sample
    frame: Frame
    model: Model  # with one normal
    threads: int
    normals: int | None = None  # their number, if the user fixed it
    typical_scale: float = 1.0  # what the penalty draws the normals' scales towards
    floor: float = LEAST_FLOOR  # of those scales
    rare_columns: frozenset[int] = frozenset()  # too thin in this sample to estimate by
    restriction: Restriction | None = None
    effort: Effort = FULL_EFFORT
    _tables: dict[Model, _Tables] = field(default_factory=dict, init=False, repr=False)

    @property
    def penalised(self) -> bool:
        """With one normal there is nothing to guard against, and the fit is the textbook one."""
        return self.normals != 1

    @cached_property
    def nobs(self) -> float:
        """The observations in its sample, which may be a part of the frame's."""
        rows = self.sample
        if not isinstance(rows, Rows):
            return self.frame.n
        if rows.weights is None:
            return len(rows)
        return rows.weights.sum() * self.frame.least_squares.weight_factor

    def penalised_as(self, other: "Likelihood") -> "Likelihood":
        """The same, with the other's penalty and floor."""
        return replace(self, typical_scale=other.typical_scale, floor=other.floor)

    def under(self, equations: Equations) -> "Likelihood":
        """The same, but its climbs keep to these equations."""
        if self.model.has(Dummies):
            equations = equations._replace(rows=self._without_dummies(equations.rows))
        restriction = Restriction(equations, self.frame, self.average_shares)
        restricted = replace(self, restriction=restriction)
        vars(restricted).update(_tables=self._tables, _known_rows=self._known_rows)  # the same
        return restricted

    def _without_dummies(self, rows: np.ndarray) -> np.ndarray:
        of_dummies = places_reported(self.model, self.frame)[self.model.block(Dummies)]
        if rows[:, of_dummies].any():
            raise SpecificationError(
                "The likelihood cannot constrain one of very many dummies. Give that level a "
                "column of its own, or use wald_test."
            )
        return np.delete(rows, of_dummies, axis=1)

    def average_shares(self, model: Model, theta: np.ndarray) -> Linear:
        """The cells' probabilities, averaged over the draws, with their derivatives in theta."""
        evaluation = Evaluation(self.frame, model, theta, self.threads, self._known_rows)
        totals, derivatives = total(self.sample, prior_totals, evaluation)
        return Linear(totals / totals.sum(), derivatives / totals.sum())

    def model_like(self, other: Model) -> Model:
        """Its model with the other's normals and cells. The other may lack blocks, or have more."""
        model = self.model.with_density(other.component)
        return model if model.grid == other.grid else model.on_grid(other.grid)

    @cached_property
    def _known_rows(self) -> Read | None:
        """Rows in memory whose columns do not change with theta, as the passes read them."""
        rows = self.sample
        if not isinstance(rows, Rows) or rows.dummies is not None:
            return None
        return Read.of(rows, self.frame.columns(rows), rows.weights)

    def _tables_for(self, model: Model) -> _Tables:
        if model not in self._tables:
            terms = model.terms(self.typical_scale if self.penalised else None)
            lower, upper = model.bounds(self.frame, self.floor)
            self._tables[model] = _Tables(
                terms, lower, upper, model.parameters_on(self.rare_columns)
            )
        return self._tables[model]

    def within_bounds(self, model: Model, theta: np.ndarray) -> np.ndarray:
        """The nearest theta that keeps to the blocks' limits, and to any restriction."""
        tables = self._tables_for(model)
        theta = np.minimum(np.maximum(theta, tables.lower), tables.upper)
        if self.restriction is None:
            return theta
        return self.restriction.nearest(model, theta, tables.lower, tables.upper)

    def at_floor(self, point: Point) -> np.ndarray:
        """Which normals are as narrow as is allowed."""
        return point.theta[point.model.log_scales] <= math.log(self.floor)

    def free_at(self, point: Point, by_data_alone: bool = False) -> FreeParameters:
        """What may move from here. `by_data_alone` also holds what only the penalty settles."""
        model, theta = point.model, point.theta
        tables = self._tables_for(model)
        moving = np.where(point.gradient > 0, theta < tables.upper, theta > tables.lower)
        penalised = self.penalised and not by_data_alone
        for parameter in (*model.normalised(theta, penalised), *tables.held):
            moving[parameter] = False
        dense = model.dense
        if self.restriction is None:
            return FreeParameters.around(theta[dense], moving[dense])
        return self.restriction.free(model, theta[dense], moving[dense], point.gradient[dense])

    def at(self, model: Model, theta: np.ndarray) -> Point:
        """The point at theta, after one pass over the sample."""
        if model.is_centred:
            shares = softmax(theta[model.log_weights])
            theta = theta.copy()
            theta[model.means] -= shares.dot(theta[model.means])
        evaluation = Evaluation(self.frame, model, theta, self.threads, self._known_rows)
        sums = total(self.sample, sums_over, evaluation)
        gradient, hessian = sums.gradient, sums.hessian
        terms = self._tables_for(model).terms
        normalisers, penalty = add_terms(*terms, theta, gradient, hessian.dense)
        mean_gradient = None
        if model.is_centred:
            mean_gradient = through_centring(shares, theta, gradient, hessian.dense)
            if hessian.cross is not None:
                hessian.cross[...] -= np.outer(hessian.cross[:, model.means].sum(1), mean_gradient)
        objective = float(sums.value + normalisers + penalty)
        return Point(
            model,
            theta,
            objective,
            gradient,
            hessian,
            penalty,
            sums.normals,
            mean_gradient,
            sums.scores,
        )
