"""The penalised log-likelihood with two derivatives, in working units."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Sample

from .frame import Frame, total
from .passes import Task, derivatives
from .shape import Model, Shape, softmax

LEAST_FLOOR = 1e-3
_ODDS_PRECISION = 1 / 25  # of the penalty on a coefficient of `shares`, for a standardised term
_identity = cache(np.eye)


def centring(shape: Shape, theta: np.ndarray) -> np.ndarray:
    """The Jacobian of taking the mixture's mean from each normal's, where that mean is zero."""
    shares, jacobian = softmax(theta[shape.weights]), np.eye(len(theta))
    jacobian[shape.means, shape.means] -= shares
    jacobian[shape.means, shape.weights] -= shares * theta[shape.means]
    return jacobian


def _through_centring(
    shape: Shape, theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
) -> None:
    own, shares = shape.normals, softmax(theta[shape.weights])
    pulls, slope = shares * theta[shape.means], gradient[shape.means].sum()
    jacobian = centring(shape, theta[: own.stop])[own, own]
    hessian[own] = jacobian.T.dot(hessian[own])
    hessian[:, own] = hessian[:, own].dot(jacobian)
    gradient[own] = gradient[own].dot(jacobian)
    crossed = slope * (np.diag(shares) - shares[:, None] * shares)
    hessian[shape.weights, shape.means] -= crossed
    hessian[shape.means, shape.weights] -= crossed
    both = pulls[:, None] * shares
    hessian[shape.weights, shape.weights] -= slope * (np.diag(pulls) - both - both.T)


class Point(NamedTuple):
    shape: Shape
    theta: np.ndarray
    objective: float  # the log-likelihood plus `penalty`
    gradient: np.ndarray
    hessian: np.ndarray
    normals: np.ndarray  # as in `Derivatives`
    penalty: float

    @property
    def loglik(self) -> float:
        return self.objective - self.penalty

    @property
    def nobs(self) -> float:
        return float(self.normals[:, 0].sum())

    def shape_statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each normal: its rows' count, and the skewness and excess kurtosis left in them."""
        count, _, _, scale, mean_scale, scale_scale = self.normals.T
        count = count.clip(1e-9)
        third = mean_scale * np.exp(self.theta[self.shape.scales])
        return count, third / count, (scale_scale - 2 * scale) / count

    def sorted(self) -> "Point":
        order = self.shape.ascending(self.theta)
        hessian = self.hessian.take(order, 0).take(order, 1)
        return self._replace(
            theta=self.theta[order], gradient=self.gradient[order], hessian=hessian
        )


@dataclass(frozen=True)
class Likelihood:
    """On a sample, or on a part of it in which the columns `rare` are too thin to estimate by."""

    sample: Sample
    frame: Frame
    model: Model
    threads: int
    normals: int | None = None  # their number, if it is fixed
    typical_scale: float = 1.0  # what the penalty draws the normals' scales towards
    floor: float = LEAST_FLOOR  # of those scales
    rare: frozenset[int] = frozenset()

    @property
    def penalised(self) -> bool:
        return self.normals != 1

    def at_floor(self, point: Point) -> np.ndarray:
        """Which normals are as narrow as is allowed."""
        return point.theta[point.shape.scales] <= math.log(self.floor)

    def at(self, shape: Shape, theta: np.ndarray) -> Point:
        if shape.centred:
            theta = theta.copy()
            theta[shape.means] -= softmax(theta[shape.weights]).dot(theta[shape.means])
        task = Task(self.frame, shape, theta, self.threads)
        loglik, gradient, hessian, normals = total(self.sample, derivatives, task)
        for logits in (shape.weights,) if shape.has_odds else (shape.weights, shape.cells):
            # The unnormalised gradient adds up to the number of draws.
            values, count = theta[logits].tolist(), sum(gradient[logits].tolist())
            top = max(values)
            normaliser = top + math.log(sum(math.exp(value - top) for value in values))
            shares = np.exp(theta[logits] - normaliser)
            loglik -= count * normaliser
            gradient[logits] -= count * shares
            hessian[logits, logits] += (count * shares)[:, None] * (shares - _identity(len(values)))
        penalty = self._penalise(shape, theta, gradient, hessian) if self.penalised else 0.0
        if shape.centred:
            _through_centring(shape, theta, gradient, hessian)
        return Point(shape, theta, float(loglik + penalty), gradient, hessian, normals, penalty)

    def _penalise(
        self, shape: Shape, theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
    ) -> float:
        """Add the penalty's derivatives, and return its value, which is at most zero.

        It weighs as much as one row in each category and two in each scale. That is nothing in
        the limit, but it stops a thin category or a narrow normal from fitting a few stray rows.
        """
        value, diagonal = 0.0, np.einsum("ii->i", hessian)
        if shape.C > 1:
            table = softmax(theta[shape.cells]) + 1e-200
            marginals = shape.margins.dot(table)
            within = shape.margins * table / marginals[:, None]
            pull = within.sum(axis=0) - len(marginals) * table
            gradient[shape.cells] += pull
            diagonal[shape.cells] += pull
            hessian[shape.cells, shape.cells] += len(marginals) * table[
                :, None
            ] * table - within.T.dot(within)
            balanced = sum(len(m) * math.log(len(m)) for m in shape.places.marginals)
            value += sum(map(math.log, marginals.tolist())) + balanced
        for scales, typical in [(shape.scales, self.typical_scale), (shape.type_scales, 1.0)][
            : 1 + shape.has_type_scales
        ]:
            log_ratio = 2 * (math.log(typical) - theta[scales])
            excess = np.expm1(log_ratio)
            gradient[scales] += 2 * excess
            diagonal[scales] -= 4 * excess + 4
            value -= sum((excess - log_ratio).tolist())
        if shape.has_odds:
            ridge = _ODDS_PRECISION * np.kron(
                _identity(shape.C) - 1 / shape.C, self.frame.roots[1].T @ self.frame.roots[1]
            )
            pull = ridge.dot(theta[shape.odds])
            gradient[shape.odds] -= pull
            hessian[shape.odds, shape.odds] -= ridge
            value -= pull.dot(theta[shape.odds]) / 2
        return float(value)
