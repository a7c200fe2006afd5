"""The terms of the likelihood that involve no row, added to its sums by compiled code.

Their derivatives are generated. This file holds only the chain rule around them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momentgen.runtime import Task, compiled, likelihood_module, task_for, zeros

# The kinds of term, with x = weights . theta + offset for the last two:
NORMALISER = 0  # -count * log sum exp(theta), which makes the probabilities add up to one
LOG_TOTAL = 1  # factor * (log sum exp(theta) + offset)
SCALE_PENALTY = 2  # factor * -(q - log q - 1), with q = exp(-2 x)
NORMAL_PRIOR = 3  # factor * -x**2 / 2

_log_total = likelihood_module().log_total
_scale_penalty = likelihood_module().scale_penalty
_normal_prior = likelihood_module().normal_prior
_mixture_mean = likelihood_module().mixture_mean
_FIRST, _SAME_NORMAL, _OTHER_NORMAL = 0, 2, 6  # where `_mixture_mean` puts its derivatives


class Term(NamedTuple):
    """A function of the parameters at `places`. All but a normaliser belong to the penalty."""

    kind: int
    places: Sequence[int] | np.ndarray
    weights: np.ndarray | float = 1.0
    offset: float = 0.0
    factor: float = 1.0


class Terms(NamedTuple):
    """Terms as the compiled code takes them, the normalisers first."""

    kinds: np.ndarray
    weights: np.ndarray  # (terms, parameters)
    offsets: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, terms: Sequence[Term], size: int) -> "Terms":
        ordered = sorted(terms, key=lambda term: term.kind)
        weights = np.zeros((len(ordered), size))
        for row, term in zip(weights, ordered, strict=True):
            row[term.places] = term.weights
        return cls(
            np.array([term.kind for term in ordered], np.int64),
            weights,
            np.array([term.offset for term in ordered], float),
            np.array([term.factor for term in ordered], float),
        )


@compiled("the likelihood")
def add_terms(
    kinds: np.ndarray, weights: np.ndarray, offsets: np.ndarray, factors: np.ndarray,
    theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray,
) -> tuple[float, float]:  # fmt: skip
    """Add the derivatives of `Terms` to those of the rows. Returns the normalisers' value, and the
    penalty's.
    """
    size = len(hessian)
    normalisers = 0.0
    penalty = 0.0
    for t in range(len(kinds)):
        factor = factors[t]
        if kinds[t] > LOG_TOTAL:
            x = offsets[t]
            for a in range(size):
                x += weights[t, a] * theta[a]
            value, first, second = (
                _scale_penalty(x) if kinds[t] == SCALE_PENALTY else _normal_prior(x)
            )
            penalty += factor * value
            for a in range(size):
                if weights[t, a] != 0.0:
                    gradient[a] += factor * first * weights[t, a]
                    for b in range(size):
                        hessian[a, b] += factor * second * weights[t, a] * weights[t, b]
            continue

        largest = -math.inf
        count = 0.0  # the gradient in log weights that are not normalised adds up to it
        for a in range(size):
            if weights[t, a] != 0.0:
                largest = theta[a] if theta[a] > largest else largest
                count += gradient[a]
        total = 0.0
        for a in range(size):
            if weights[t, a] != 0.0:
                total += math.exp(theta[a] - largest)
        log_total = largest + math.log(total)
        if kinds[t] == NORMALISER:
            factor = -count
            normalisers += factor * log_total
        else:
            penalty += factor * (log_total + offsets[t])
        for a in range(size):
            for b in range(size if weights[t, a] != 0.0 else 0):
                if weights[t, b] != 0.0:
                    first, same, other = _log_total(
                        math.exp(theta[a] - log_total), math.exp(theta[b] - log_total)
                    )
                    hessian[a, b] += factor * (same if a == b else other)
                    if a == b:
                        gradient[a] += factor * first
    return normalisers, penalty


@compiled("the likelihood")
def through_centring(
    shares: np.ndarray, theta: np.ndarray, gradient: np.ndarray, hessian: np.ndarray
) -> np.ndarray:
    """Make the derivatives those of a likelihood that first takes m, the mean of u, from each
    normal's mean. At theta m is zero, and `shares` are the normals'. Returns the gradient of m.
    """
    size = len(hessian)
    first_normal = size - 3 * len(shares)
    means = range(first_normal + 1, size, 3)

    # The derivatives in a common shift of the normals' means.
    slope = 0.0
    curvature = 0.0
    crossed = zeros(size)
    for a in means:
        slope += gradient[a]
        for b in range(size):
            crossed[b] += hessian[a, b]
    for a in means:
        curvature += crossed[a]

    pull = zeros(size)
    for k in range(len(shares)):
        a = first_normal + 3 * k
        for j in range(len(shares)):
            b = first_normal + 3 * j
            of_mean = _mixture_mean(shares[k], theta[a + 1], shares[j], theta[b + 1])
            start = _SAME_NORMAL if j == k else _OTHER_NORMAL
            for i in range(2):
                pull[a + i] = of_mean[_FIRST + i]
                hessian[a + i, b] -= slope * of_mean[start + 2 * i]
                hessian[a + i, b + 1] -= slope * of_mean[start + 2 * i + 1]
    for a in range(size):
        gradient[a] -= slope * pull[a]
        for b in range(size):
            hessian[a, b] += (curvature * pull[a] - crossed[a]) * pull[b] - pull[a] * crossed[b]
    return pull


def terms_task() -> Task:
    """Compiling `add_terms`, for a helper."""
    vector, matrix = np.zeros(1), np.zeros((1, 1))
    return task_for(
        add_terms, np.zeros(1, np.int64), matrix, vector, vector, vector, vector, matrix
    )
